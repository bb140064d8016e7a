"""How far each thing moves, measured on a cheap reference policy.

The solver sees departures from that reference, in these units. Its data are then of order one, and
change neither with the user's units or origin, nor with a loose target or a bound that is far away.
(How finely a thing matters is another quantity: see `verification/resolution.py`.)
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gmlib.model.constraints.cells import Cells
from gmlib.model.costs import Quadratic
from gmlib.model.distributions.gaussian import GaussianMixture
from gmlib.model.goals import Goal
from gmlib.model.moments import Moments
from gmlib.model.problem import Problem
from gmlib.model.system.linear_model import LinearModel
from gmlib.support.linalg import Array, deviations, log_growth, nonzero_or, riccati, root

GOAL_WEIGHT = 1e6  # against a control of one unit: the regulator misses a goal by a millionth
# On a long trip, a back-off of the whole motion could close a box that the spread fits. So a cell's
# unit is narrowed towards this many spreads, as far as the solver's accuracy can bear it.
WIDEST_UNIT, MOST_NARROWING = 1e5, 100
# A guess that is all but uncontrollable, such as a car at rest, calls for a control far beyond its
# bounds. The state's unit follows no more than this many times the bounds.
MOST_DEMAND = 10.0
# A satellite that dodges by metres travels for thousands of kilometres. In units of that range, the
# dodge would be within every tolerance. So the ranges count up to this many times the part that
# the policy moves, in the median coordinate: a clock is moved by nothing.
MOST_DRIFT = 20.0


@dataclass(frozen=True, eq=False)
class Reference:
    """A policy's gains on the state, and its moments on the subproblem's model."""

    gains: Array  # (K, N, m, n)
    moments: Moments[Array]

    @classmethod
    def of(
        cls,
        model: LinearModel,
        kernels: GaussianMixture,
        paths: Moments[Array],
        gains: Array,
        joint: bool = False,
    ) -> tuple[LinearModel, Reference]:
        """That of these mean paths and gains, and the model with the noise that they lead to."""
        gains = np.broadcast_to(gains, (len(kernels.weights), *gains.shape[-3:]))
        model = model.under(start := root(kernels.covariances), gains, paths.controls[..., 0])
        return model, cls(gains, paths.means().beside(*model.factors(start, gains, joint)))


@dataclass(frozen=True, eq=False)
class Units:
    """A mean control is about `control`, and such controls move the state by about `state`."""

    state: Array
    control: Array
    factor: float  # the share of those that answers the spread

    @property
    def both(self) -> Array:
        """Those of [x, u]."""
        return np.r_[self.state, self.control]

    def of(self, on: str) -> Array:
        """Those of the state, of the control or of both."""
        return self.both if on == "both" else self.state if on == "state" else self.control

    def distance(self, first: Moments[Array], second: Moments[Array]) -> float:
        """The largest between the mean states of two policies."""
        return float(np.abs((first.states[..., 0] - second.states[..., 0]) / self.state).max())

    def finest(self, moments: Moments[Array]) -> Array:
        """For each kernel, the least deviation that these moments leave each coordinate."""
        spreads = np.linalg.norm(moments.states[..., 1:], axis=-1)
        least = np.maximum(spreads[:, 1:].min(axis=1), 1e-4 * spreads.max(axis=1))
        return nonzero_or(least, 1e-3 * self.factor * self.state)

    def of_cells(self, cells: Cells, moments: Moments[Array], narrowed: bool) -> Array:
        """How far each face moves over one unit, or has to move: (kernels, steps, faces)."""
        unit, clearance = cells.unit(self.of(cells.on)), cells.clearance(moments)
        units = np.linalg.norm(cells.G * unit, axis=(-2, -1))
        lacking = (clearance.spreads.sum(-1) - clearance.margins) / nonzero_or(units, np.inf)
        units = units * np.maximum(lacking.max(axis=(0, 1)), 1)
        if narrowed:
            widest = np.linalg.norm(moments.of(cells.on)[..., 1:], axis=-1).max((0, 1))
            spreads = np.linalg.norm(cells.G * cells.unit(widest), axis=(-2, -1))
            units = np.clip(WIDEST_UNIT * spreads, units / MOST_NARROWING, units)
        return np.broadcast_to(nonzero_or(units), clearance.margins.shape)


def regulated(
    cost: Quadratic, kernels: GaussianMixture, model: LinearModel, goals: Sequence[Goal]
) -> Reference:
    """The linear-quadratic policy that passes close to the goals' means, with no constraints."""
    (horizon, n, _), count = model.shape, len(kernels.weights)
    Q, R, tracked, slopes = cost
    slowed = model.A / np.exp(max(0, *map(log_growth, model.A)) / horizon)
    reach = replace(model, A=slowed).reach(1 / deviations(R).mean(0))
    # With a 1 as a further state, the drift and the places to aim at are part of A and Q.
    A = np.zeros((count, horizon, n + 1, n + 1))
    B = np.pad(model.B, [(0, 0), (0, 0), (0, 1), (0, 0)])
    A[..., :n, :n], A[..., :n, n], A[..., n, n] = model.A, model.drift, 1
    errors = _less(np.eye(n), tracked)
    weights = np.zeros((count, horizon + 1, n + 1, n + 1))
    weights[:] = errors.mT @ Q @ errors
    weights[..., :n, n] += slopes / 2
    weights[..., n, :n] += slopes / 2
    weight = GOAL_WEIGHT * (1 + np.max(Q * np.outer(reach, reach)))
    for goal in goals:
        rows = _less(goal.G, goal.means)
        rows /= nonzero_or(np.linalg.norm(goal.G * reach, axis=-1, keepdims=True), np.inf)
        weights[:, goal.step] += weight * rows.mT @ rows
    K, v = np.split(riccati(A, B, weights, R), [n], axis=-1)
    paths = model.propagate(kernels.means[..., None], lambda k, x: K[:, k] @ x + v[:, k])
    return Reference.of(model, kernels, Moments(kernels.weights, *paths), K)[1]


def _less(G: Array, aims: Array) -> Array:
    """The rows that take [x, 1] to G x less each of the aims."""
    return np.concatenate([np.broadcast_to(G, (*aims.shape, G.shape[-1])), -aims[..., None]], -1)


def measured(
    problem: Problem,
    cost: Quadratic,
    model: LinearModel,
    regulator: Reference,
    moments: Moments[Array],
    least_state: Array | float = 0.0,
    least_control: Array | float = 0.0,
) -> Units:
    """The units about a policy with these moments, whose means need not obey the model.

    The control's is the largest of its own size, the regulator's answer to the spread, and what it
    takes to get inside the constraints or to mend the defects. The state's is how far that moves it
    while the regulator holds it, or else its own range.
    """
    shape = 1 / deviations(cost.R).mean(0)
    reach = model.reach(shape, regulator.gains)

    def size(controls: Array) -> float:
        return float(np.linalg.norm(controls / shape[:, None]) / np.sqrt(controls[..., 0, 0].size))

    start = regulator.moments.states[:, 0, :, 1 : 1 + len(reach)]
    noise = np.broadcast_to(root(np.sum(model.D @ model.D.mT, axis=1)), start.shape)
    effort = size(model.closed_loop(np.concatenate([start, noise], axis=-1), regulator.gains)[1])
    if problem.terminal == "exact":  # a kernel may have to be widened
        widths = deviations(problem.target.covariances).max(0) @ problem.target_rows  # type: ignore[union-attr]
        effort = max(effort, _control_for(widths, reach, model))
    detours, moves = [], Units(reach, shape, 1.0)
    for cells in problem.cells:
        on_state, clearance = cells.on != "control", cells.clearance(moments)
        slack = cells.slack(clearance, np.array(cells.even_risk)) if on_state else clearance.margins
        leverage = np.linalg.norm(cells.G * cells.unit(moves.of(cells.on)), axis=(-2, -1))
        detours.append(np.max(-slack / nonzero_or(leverage, np.inf)))
    x, u = moments.states[..., 0], moments.controls[..., :1]
    spreads = np.linalg.norm(regulator.moments.states[..., 1:], axis=-1).max(axis=(0, 1))
    effort = effort or _control_for(spreads, reach, model)
    defects, extent = model.defects(x, u[..., 0]), np.ptp(x, axis=1).max(axis=0)
    gaps = np.abs(defects).sum(axis=1).max(axis=0)
    mending = 2 * _control_for(gaps, reach, model, 30 * size(u))
    wanted = size(regulator.moments.controls[..., :1])
    if problem.target or problem.waypoints:  # a guess may be all but uncontrollable
        wanted = min(wanted, 10 * mending)
    mean = max(size(u), effort, *detours, wanted, mending, np.max(least_control / shape)) or 1.0
    control = mean * shape
    if not problem.linear:  # about a guess, the model may call for more than the bounds allow
        control = np.minimum(control, nonzero_or(np.ptp(problem.control_ranges, 0) / 2, np.inf))
    state = nonzero_or(min(mean, MOST_DEMAND * np.max(control / shape)) * reach, spreads)
    if not problem.linear:  # a virtual control also moves what no control can
        moved = np.maximum(state, np.linalg.norm(moments.states[..., 1:], axis=-1).max(axis=(0, 1)))
        extent = np.maximum(extent, least_state)
        share = np.sort(moved / nonzero_or(extent, np.inf))[len(moved) // 2] or 1.0
        state = np.max([state, min(MOST_DRIFT * share, 1) * extent, gaps], axis=0)
    return Units(moments.at_least_rounding(state), control, effort / mean or 1.0)


def _control_for(moves: Array, reach: Array, model: LinearModel, above: float = 0) -> float:
    """The size of a steady control that makes these moves. One coordinate may be hard to move."""
    sizes = np.sort(moves / nonzero_or(reach, np.inf)) / np.sqrt(model.shape[0])
    sizes = sizes[sizes > above]
    return float(sizes[(len(sizes) - 1) // 2]) if sizes.size else 0.0
