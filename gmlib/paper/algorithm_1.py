"""Algorithm 1: solve, move risk from the cells that leave it unused to the others, and repeat."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gmlib.model.constraints.cells import Cells, Clearance
from gmlib.model.constraints.chance import MAX_RISK
from gmlib.model.moments import Moments
from gmlib.support import inputs
from gmlib.support.errors import SolverError
from gmlib.support.linalg import Array, Mask, nonzero_or

RELATIVE_TOLERANCE = 5e-5  # of the cost; on the paper's example, that is its epsilon of 1e-2


@dataclass(frozen=True, init=False)
class IRA:
    r"""Iterative risk allocation, Algorithm 1 of the paper, as an `allocation` of `solve`.

    After each solve, the risk of every inactive kernel, step and face moves towards what it uses,

    .. math:: \delta \leftarrow \beta \delta + (1 - \beta) \, \delta_\text{used},

    and the active ones get what is freed. The problem must be feasible under uniform risk.

    Parameters
    ----------
    beta : float, default 0.7
        Between 0 and 1. A smaller one takes larger steps.
    tolerance : float, optional
        The fall of the cost at which it stops, which is the paper's epsilon. The default is 5e-5 of
        the cost, which has no units, and on the paper's example equals its 1e-2.
    max_iterations : int, default 100
        After so many, `solve` warns and returns the best policy so far.

    Raises
    ------
    ValueError
        If an argument is out of range.

    Examples
    --------
    >>> import gmlib as gm
    >>> round(gm.solve(gm.examples.paper(), gm.IRA(beta=0.7)).cost, 1)
    183.5
    """

    beta: float
    tolerance: float | None
    max_iterations: int

    def __init__(
        self, beta: float = 0.7, tolerance: float | None = None, max_iterations: int = 100
    ) -> None:
        beta = inputs.as_number("beta", beta)
        if not 0 < beta < 1:
            raise ValueError(f"beta must be between 0 and 1, exclusive; got {beta:g}")
        tolerance = None if tolerance is None else inputs.as_positive("tolerance", tolerance)
        max_iterations = inputs.as_count("max_iterations", max_iterations, 100_000)
        inputs.store(self, beta=beta, tolerance=tolerance, max_iterations=max_iterations)


class Solved(Protocol):
    """What Algorithm 1 needs of a solution of Problem 2."""

    @property
    def cells(self) -> Sequence[Cells]: ...
    @property
    def risks(self) -> Sequence[Array]: ...
    @property
    def moments(self) -> Moments[Array]: ...
    @property
    def objective(self) -> float: ...


def algorithm_1(
    settings: IRA, iterate: Solved, solve: Callable[[list[Array]], Solved], accuracy: float = 0.0
) -> None:
    """Go on from a first iterate. `solve` gives the next one for new risks, and keeps the best.

    If that is a local search, `accuracy` is the share of the cost to which it converges.
    """
    for _ in range(settings.max_iterations - 1):
        moments, risks, mixed = iterate.moments, [], False
        for cells, delta in zip(iterate.cells, iterate.risks, strict=True):
            active = cells.active(clearance := cells.clearance(moments), delta, bool(accuracy))
            mixed |= bool(active.any() and not active.all())
            delta = reallocated(cells, moments.weights, delta, clearance, active, settings.beta)
            risks.append(delta)
        if not mixed:  # there is no risk to move, or nowhere to move it
            return
        before, iterate = iterate, solve(risks)
        epsilon = settings.tolerance or (accuracy or RELATIVE_TOLERANCE) * abs(iterate.objective)
        if abs(before.objective - iterate.objective) <= epsilon:
            return
    raise SolverError(f"IRA had not converged at max_iterations={settings.max_iterations}")


def reallocated(
    cells: Cells, weights: Array, risks: Array, clearance: Clearance, active: Mask, beta: float
) -> Array:
    """One iteration of Algorithm 1 over one constraint."""
    # In an inactive cell, delta <- beta delta + (1 - beta) (the risk that it has in use).
    risks = np.where(active, risks, beta * risks + (1 - beta) * cells.risk_in_use(clearance))
    # The active cells get what that leaves of the budget, Delta - sum alpha_i delta_ijk.
    residual = np.maximum(cells.constraint.risk - cells.spent(weights, risks), 0)[:, None]
    counts = cells.totals(active)
    kernels = np.count_nonzero(counts, axis=0)
    # As published, the first case ignores the weights and leaves some risk unspent.
    weighted = weights[:, None, None] * counts * kernels
    shares = np.where(kernels == len(weights), counts.sum(0), weighted)
    extra = residual / nonzero_or(shares)
    return np.clip(risks + active * extra, np.finfo(float).tiny, MAX_RISK)
