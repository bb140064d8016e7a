"""Linear-quadratic gains: `feedback="lqr"`, and the first reference wherever gains are optimised.

The weights follow Bryson's rule. The target and each waypoint weigh by the inverse of their
covariance, and each cell of a constraint by the inverse square of the room that the path leaves it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gmlib.model.goals import Goal
from gmlib.program.subproblem import Iterate, Subproblem, Term
from gmlib.scvx import Step
from gmlib.search.terms.one_law import OneLaw
from gmlib.support.linalg import Array, deviations, riccati, root
from gmlib.verification.recheck import spread_error

LEAST_ROOM = 0.1  # of a face's unit: a path that rides a bound can be moved that far from it
# The goals' weight is sought on a grid of decades below the largest, and then on a finer one.
LARGEST_WEIGHT, DECADES, GRID = 1e8, 16, 8
STIFFENING = 30.0  # of a violated cell's weight, which narrows its spread a few times
AIM = 0.02  # the share by which the spreads stay inside the goals', if the gains can do that


@dataclass(frozen=True, eq=False)
class Regulator(Term):
    """A cell whose margin took all its room at each step adds `constraint_weight` costs."""

    constraint_weight: float = 0.0
    stiffness: Sequence[Array] = ()  # for each constraint, what its cells weigh beyond that

    def designed(self, subproblem: Subproblem) -> Subproblem:
        """With the gentlest gains that meet the goals' covariances, or else come nearest."""
        return subproblem.with_gains(_gains(subproblem, *self._weights(subproblem))).with_term(self)

    def moved(self, subproblem: Subproblem, iterate: Iterate, step: Step | None) -> Subproblem:
        return retuned(subproblem)

    def _weights(self, subproblem: Subproblem) -> tuple[Array, Array]:
        """Q (K, N + 1, n, n) and R (K, N, m, m): those of the cost, and those of the cells."""
        (Q, R, *_), units, n = subproblem.quadratic, subproblem.units, subproblem.model.shape[1]
        each = np.ones((len(subproblem.weights), 1, 1, 1))
        weights = {"state": each * Q, "control": each * R}
        cost_of_a_step = np.mean(deviations(R) * units.control) ** 2
        weighed = subproblem.cells if self.constraint_weight or self.stiffness else ()
        for c, cells in enumerate(weighed):
            room = np.maximum(cells.clearance(subproblem.reference.moments).margins, 0)
            room = room + LEAST_ROOM * subproblem.cell_units[c]
            weight = self.constraint_weight + (self.stiffness[c] if self.stiffness else 0)
            share = np.sqrt(weight) * cells.quantiles(subproblem.risks[c]).max(axis=-1) / room
            G = share[..., None, None] * cells.slopes
            parts = {"state": G[..., :n], "control": G[..., n:]} if cells.fit else {cells.on: G}
            for on, part in parts.items():
                steps = np.minimum(cells.steps, weights[on].shape[1] - 1)
                squares = cost_of_a_step * np.sum(part.mT @ part, axis=2)
                np.add.at(weights[on].swapaxes(0, 1), steps, squares.swapaxes(0, 1))
        return weights["state"], weights["control"]


def retuned(subproblem: Subproblem) -> Subproblem:
    """Where a new model has a regulator's gains miss a goal, they are designed anew."""
    if subproblem.problem.linear or (term := subproblem.term(Regulator)) is None:
        return subproblem
    errors = (spread_error(goal, subproblem.reference.moments) for goal in subproblem.goals)
    return term.designed(subproblem) if max(errors, default=0) > 0 else subproblem


def stiffened(iterate: Iterate) -> Regulator | None:
    """Its regulator, with more weight on the cells that it violates. None if there are none."""
    regulator = iterate.subproblem.term(Regulator) or Regulator()
    broken = [slack < 0 for slack in iterate.subproblem.slacks(iterate.moments)]
    each = zip(broken, regulator.stiffness or [np.zeros(1)] * len(broken), strict=True)
    stiffness = [np.where(b, STIFFENING * np.maximum(w, 1), w) for b, w in each]
    return replace(regulator, stiffness=stiffness) if any(map(np.any, broken)) else None


def _gains(subproblem: Subproblem, Q: Array, R: Array) -> Array:
    """(K, N, m, n), under these weights and the least that will do on the goals."""
    model, reference, kernels = subproblem.model, subproblem.reference, subproblem.routes.kernels
    x, u, aim = subproblem.units.state, subproblem.units.control, AIM
    if model.has_execution_errors:
        # The means can move a burn whose error is too large. So the gains are designed as if there
        # were no burns, and leave those half of the room that they could.
        plain, aim = model.without_growth(), 1.0
        none = 0 * reference.moments.controls[..., 0]
        model = plain.under(root(kernels.covariances), reference.gains, none)
    errors = model.error_columns @ model.error_columns.mT / np.outer(x, x)
    Q, R, model = Q * np.outer(x, x), R * np.outer(u, u), model.in_units(x, u)
    goals = [replace(goal, whitening=goal.whitening * x) for goal in subproblem.goals if goal.pools]
    ends = np.zeros_like(Q)
    for goal in goals:
        ends[:, goal.step] += goal.whitening.mT @ goal.whitening
    start, noise = kernels.covariances / np.outer(x, x), model.D @ model.D.mT
    if one_law := subproblem.term(OneLaw):  # which has to bring the kernels' means together too
        apart = (kernels.means - kernels.mean) / x
        start = start + apart[:, :, None] * apart[:, None]

    def tried(weights: Array) -> tuple[Array, Array]:
        gains = riccati(model.A, model.B, Q + weights[:, None, None, None, None] * ends, R)
        if one_law:
            gains = 0 * gains + np.einsum("k,tk...->t...", kernels.weights, gains)[:, None]
        closed, covariances = model.A + model.B @ gains, [start]
        for k in range(model.shape[0]):
            covariances.append(closed[:, :, k] @ covariances[k] @ closed[:, :, k].mT + noise[:, k])
        spreads = [_spread(goal, covariances[goal.step] + errors[:, goal.step]) for goal in goals]
        return gains, np.max([0 * weights, *spreads], axis=0)

    weight = LARGEST_WEIGHT * (R.max() + Q.max()) / (ends.max() or 1)
    allowed = None
    for stride in (DECADES / GRID, DECADES / GRID**2):
        gains, spreads = tried(weights := weight / 10 ** (stride * np.arange(GRID)))
        least = np.nanmin(spreads)
        allowed = allowed or max(1 - aim, (1 + least) / 2, least * (1 + AIM * (least > 1)))
        weight = weights[best := np.flatnonzero(spreads <= max(allowed, least))[-1]]
    return u[:, None] * gains[best] / x


def _spread(goal: Goal, covariances: Array) -> Array:
    """The widest of the goal's pools in its deviations, for covariances (trials, K, n, n)."""
    whitened = np.nan_to_num(goal.whitening @ covariances @ goal.whitening.mT)
    pooled = [np.einsum("k,tkij->tij", shares, whitened[:, pool]) for pool, shares in goal.pools]
    return np.sqrt(np.abs(np.linalg.eigvalsh(pooled)[..., -1]).max(axis=0))
