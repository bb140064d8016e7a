"""The table of iterations, and the progress line that follows it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Row(NamedTuple):
    """One iteration. On linear dynamics, the last three fields keep their defaults."""

    stage: str
    cost: float
    violation: float
    step_ratio: float = 1.0
    trust_region: float = np.inf
    accepted: bool = True


TABLE = np.dtype(list(zip(Row._fields, ("U8", float, float, float, float, bool), strict=True)))


class Log:
    """What one call of `solve` has done so far."""

    def __init__(self, tick: Callable[[], object], show: Callable[[str], object] = str) -> None:
        self.tick, self._show = tick, show  # after each call of the solver, and each iteration
        self.solves = 0
        self.rows: list[Row] = []

    def record(self, row: Row) -> None:
        """Add an iteration to the table, and show it."""
        self.rows.append(row)
        self._show(f"{row.stage}: cost {row.cost:.6g}, violation {row.violation:.1e}")
