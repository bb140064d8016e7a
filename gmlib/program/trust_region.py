"""A price on moving the means far from the paths about which the model was made."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from gmlib.program.decisions import Decisions
from gmlib.support.linalg import Array
from gmlib.support.moments import Moments


@dataclass(frozen=True, eq=False)
class Tether:
    """Each kernel pays its `stiffness` times the mean square of its move, in units."""

    paths: Moments[Array]
    stiffness: Array  # (K,)
    move: Array | None = None  # (K, N + 1, n): of the states, from the paths before these
    # Of the iterate that these paths are from, and how many iterates in a row had a misfit.
    scores: tuple[float, float] = np.inf, np.inf  # the one before it too
    misfit: float = np.inf
    strain: int = 0

    def penalty(self, decisions: Decisions) -> cp.Expression:
        """That price, against a cost of about 1."""
        scaling, moments = decisions.scaling, decisions.moments
        share = np.sqrt(moments.weights * self.stiffness / moments.shape[0])[:, None, None]
        moves = (
            (share / (scaling.mean_size * scaling.unit(on)))
            * (moments.of(on)[..., 0] + -self.paths.of(on)[..., 0])
            for on in ("state", "control")
        )
        return cp.sum([move.sum_squares() for move in moves])
