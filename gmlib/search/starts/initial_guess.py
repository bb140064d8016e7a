"""Rough mean paths for a local search to start from. They need not obey the dynamics."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.optimize import least_squares

from gmlib.model.goals import Goal
from gmlib.model.moments import Moments
from gmlib.model.problem import Problem
from gmlib.model.system.dynamics import Dynamics
from gmlib.model.system.linear import LinearSystem
from gmlib.model.system.user_function import DynamicsError
from gmlib.program.subproblem import Subproblem
from gmlib.program.units import Units
from gmlib.search.differences import SHARE, jacobians
from gmlib.search.terms import dynamics as nonlinear
from gmlib.support.linalg import Array, nonzero_or

# A vehicle at rest cannot be steered, and zero is a stationary point of |u| and of u^2. So a guess
# without controls is moved by this many units, which is too little to choose a basin.
NUDGE = 3e-3
NO_BOUND = 1e12  # a number that people write for none, and that says nothing of a control's size
LEAST_UNITS = 1e-2  # of the first ones, which a start far from the dynamics can overstate so much
SIZINGS = 5  # each comes two thirds of the way, in decades, so these bridge any choice of units
# The sizes at which a control is tried. It has saturated if its effect grows by less than GROWTH
# from one to the next, where a square root gives 3.2. One below FAINT of a defect may be rounding.
LADDER, GROWTH, FAINT = np.logspace(-12, 12, 25), 2.0, 1e-6
LARGEST_UNSEEN = 100  # which finds a size of 1e8, and spares the user's function absurd controls
NEWTON_STEPS = 3  # from the line through the last two states, which is close enough for a guess


def sized(subproblem: Subproblem, term: nonlinear.NonlinearDynamics) -> Subproblem:
    """With the dynamics as a term, and first units: those of a jump from the start to the goals.

    The differences need units too, so that is repeated from small ones until the two agree. If the
    cost does not limit a control, its unit is its span.
    """
    problem, rest = subproblem.problem, subproblem.reference.moments.means()
    x, u = rest.states.copy(), 0 * rest.controls + steady(problem, False)[:, None]
    term.dynamics.at(Moments(rest.weights, x, u).points[:1, :1])  # which learns its precision
    x[:, -1, :, 0], units = bent(subproblem, x[..., 0])[:, -1], subproblem.units
    jump = np.maximum(units.state, np.ptp(x[..., 0], axis=1).max(0))
    spans = units.control / units.control.max()
    if not problem.cost.convex:
        spans = _spans(subproblem.with_term(term), Moments(rest.weights, x, u))
    if not any(part.convex for _, part in problem.cost.parts):  # so nothing else compares controls
        R = subproblem.quadratic.R / np.outer(spans, spans)
        subproblem = replace(subproblem, quadratic=subproblem.quadratic._replace(R=R))
    units = Units(jump, 1e-2 * spans, 1.0)
    for _ in range(SIZINGS):
        probe = Moments(rest.weights, x, u + SHARE * units.control[:, None])
        subproblem = nonlinear.about_path(subproblem.with_term(term, units=units), probe)
        ratio = subproblem.units.control / units.control
        if np.allclose(ratio, SHARE, 0.9, 0):  # that is the probe: nothing calls for a control
            ratio = np.ones(1)
        if np.abs(np.log10(ratio)).max() < 3:
            break
        # The slope of u^2 grows with the probe, so a full step would swing to and fro.
        units = replace(subproblem.units, control=units.control * ratio ** (2 / 3))
    control = units.control * ratio
    if nonlinear.is_flat_in_control(subproblem):
        control = spans
        u = 0 * u + (steady(problem, True) + NUDGE * control)[:, None]
        units = replace(subproblem.units, control=control)
        subproblem = replace(subproblem, units=units).placed()
        subproblem = nonlinear.about_path(subproblem, replace(probe, controls=u))
    unreached = subproblem.model.reach(units.control) == 0  # only the noise gives those a size
    by_noise = unreached * nonlinear.with_noise(subproblem).units.state
    state = np.maximum(subproblem.units.state, by_noise)
    term = replace(nonlinear.of(subproblem), least_units=LEAST_UNITS * state)
    return subproblem.with_term(term, units=Units(state, control, 1.0))


def _spans(subproblem: Subproblem, path: Moments[Array]) -> Array:
    """For each control, half its range, or else the size that the dynamics give it, or else 1.

    A vehicle at rest cannot be steered, so each has a second turn, with the others at work.
    """
    half = np.ptp(subproblem.problem.control_ranges, axis=0) / 2
    spans, axes = np.where(half < NO_BOUND, half, 0), np.eye(path.points.shape[-1])[-len(half) :]
    for share, j in product((0, 0.3), range(len(spans))):
        spans[j] = spans[j] or _span(subproblem, path, share * spans @ axes, axes[j])
    return nonzero_or(spans)


def _span(subproblem: Subproblem, path: Moments[Array], others: Array, axis: Array) -> float:
    """The size at which a control has done enough in most of the coordinates that it moves, or 0.

    It has if it makes up for the path's defects, as a thrust does, or saturates, as an angle does.
    """
    step, points = nonlinear.of(subproblem).dynamics.impatient().at, path.points[:1, :, None]
    span, before, done = 0.0, np.zeros(()), np.zeros((), bool)
    with suppress(DynamicsError):
        for size in LADDER:
            idle, driven = step(points + others + np.outer([0, size], axis))[0].swapaxes(0, 1)
            gaps, effects = np.abs([idle - path.states[0, 1:, :, 0], driven - idle]).sum(axis=1)
            seen = (gaps > subproblem.units.state) & (effects > FAINT * gaps)
            newly = seen & ~done & ((effects > gaps) | (effects < GROWTH * before))
            span, before, done = size / 3 if newly.any() else span, effects, done | newly
            if 2 * done.sum() > seen.sum() or (size >= LARGEST_UNSEEN and not seen.any()):
                break
    return span


def steady(problem: Problem, middle: bool) -> Array:
    """A control to start from: zero, or just inside its bounds, or their `middle`."""
    low, high = np.clip(problem.control_ranges, -NO_BOUND, NO_BOUND)
    nearest = np.clip(0, low, high)
    inside = nearest + np.sign(nearest) * np.minimum(np.abs(nearest), (high - low) / 2)
    return np.where(middle & (high - low < NO_BOUND), (low + high) / 2, inside)


def candidates(subproblem: Subproblem, guess: Moments[Array] | None) -> list[Moments[Array]]:
    """The user's guess, or else our own, less those on which the dynamics fail.

    A straight line suits a vehicle. An orbit needs a coast, retimed to end where it passes the
    target, once round or once more.
    """
    problem, starts, units = subproblem.problem, subproblem.routes.kernels.means, subproblem.units
    horizon, dynamics = problem.horizon, nonlinear.of(subproblem).dynamics
    idle = steady(problem, nonlinear.is_flat_in_control(subproblem))
    rest = np.tile(idle, (len(starts), horizon, 1))

    def paths(states: Array, controls: Array = rest) -> Moments[Array]:
        states = bent(subproblem, states)
        if controls is rest or not controls.any():
            states[:, 1:-1] += NUDGE * units.state
            controls = controls + NUDGE * units.control
        return Moments(subproblem.weights, states[..., None], controls[..., None])

    if guess is not None:
        return [paths(guess.states[..., 0], guess.controls[..., 0])]
    found = [starts[:, None].repeat(horizon + 1, axis=1)]
    if isinstance(problem.system, LinearSystem):  # whose means have one optimum
        return [paths(found[0])]
    if problem.cost.convex and (cost := subproblem.quadratic).tracked.any():
        found.append(np.where(cost.Q.any(axis=(0, 1)), cost.tracked, found[0]))
    with suppress(DynamicsError):
        coast = dynamics.path(starts, rest)
        if problem.target is None:
            found.append(coast)
        else:
            found += _retimed(dynamics.impatient(), coast, rest[:, 0], subproblem.goals[0])
    distinct: list[Moments[Array]] = []
    for each in map(paths, found):
        if all(units.distance(each, other) > 10 * NUDGE for other in distinct):
            distinct.append(each)
    return distinct


def others(subproblem: Subproblem, guess: Moments[Array], u: Array) -> list[Moments[Array]]:
    """Variants of a guess, for when the best path, which has the controls u, gives no policy.

    At rest, a vehicle's first step chooses between forward and reverse, so two are under steady
    controls of that size, each way. A coast that is bent far can graze the centre of its orbit, so
    one is a blend of two coasts. Seeds 1215 and 5144 of tests/feasible_nonlinear.py need them.
    """
    size = np.sqrt(np.mean(u[..., :1] ** 2, axis=1, keepdims=True))
    size = np.maximum(size, subproblem.units.control[:, None] / 2)
    found = [replace(guess, controls=guess.controls + sign * size) for sign in (1, -1)]
    with suppress(DynamicsError, np.linalg.LinAlgError):
        found.append(replace(guess, states=_blended(subproblem, guess.controls[..., 0])[..., None]))
    return found


def bent(subproblem: Subproblem, states: Array) -> Array:
    """The paths (K, N + 1, n), bent so that they leave the starts and meet the goals' means."""
    starts, scale = subproblem.routes.kernels.means, subproblem.units.state
    steps, last = np.arange(states.shape[1]), 0
    states = states + np.linspace(1, 0, len(steps))[:, None] * (starts - states[:, 0])[:, None]
    for goal in sorted(subproblem.goals, key=lambda goal: goal.step):
        lengths = nonzero_or(np.linalg.norm(goal.G * scale, axis=-1))
        inverse = np.linalg.pinv(goal.G * scale / lengths[..., None])
        move = -scale * np.matvec(inverse, goal.misses(states) / lengths)
        if goal.output:
            move = np.array([_onto(goal, x, scale) for x in states[:, goal.step]])
        share = np.interp(steps, [min(last, goal.step - 1), goal.step], [0, 1])
        states, last = states + share[:, None] * move[:, None], goal.step
    return states


def _onto(goal: Goal, x: Array, scale: Array) -> Array:
    """A short move that takes a state onto a waypoint whose G is a function.

    That may be flat at x, as an energy is at rest. So the steps start short and grow, and a slight
    gain does not end them.
    """

    def misses(move: Array) -> Array:
        y = goal.output.of((x + scale * move)[None], x[None])  # type: ignore[union-attr]
        return goal.scaling[0] @ (y - goal.means - goal.offsets)[0]

    stops = {"ftol": None, "gtol": None, "xtol": 1e-3, "max_nfev": 60}
    with suppress(DynamicsError), np.errstate(all="ignore"):
        return scale * least_squares(misses, NUDGE + 0 * x, diff_step=1e-2, **stops).x
    return 0 * x


def _blended(subproblem: Subproblem, u: Array) -> Array:
    """The coast out of the start, fading into that into the goal, which Newton's method finds."""
    dynamics, n = nonlinear.of(subproblem).dynamics.impatient(), subproblem.problem.shape[1]
    coast = dynamics.path(subproblem.routes.kernels.means, u)
    back, steps = [bent(subproblem, coast)[:, -1]] * 2, SHARE * subproblem.units.both
    for k in reversed(range(u.shape[1])):
        x, step = 2 * back[-1] - back[-2], partial(dynamics.at, steps=k)
        for _ in range(NEWTON_STEPS):
            ends, slopes = jacobians(step, steps, np.hstack([x, u[:, k]])[:, None])
            x += np.matvec(np.linalg.inv(slopes[:, 0, 0, :, :n]), back[-1] - ends[:, 0, 0])
        back.append(x)
    share = np.linspace(0, 1, coast.shape[1])[:, None]
    return bent(subproblem, (1 - share) * coast + share * np.stack(back[:0:-1], axis=1))


def _retimed(dynamics: Dynamics, coast: Array, rest: Array, target: Goal) -> list[Array]:
    """The coast, made to end at its last pass of the target within the horizon, and at the next."""
    horizon, states = coast.shape[1] - 1, list(coast.swapaxes(0, 1))
    with suppress(DynamicsError):
        for _ in range(horizon):
            states.append(dynamics.flow(states[-1][None], rest[None], first=horizon - 1)[0])
    unit = np.maximum(np.ptp(coast, axis=1).max(axis=0), np.asarray(dynamics.scale))
    unit = np.linalg.norm(target.G[0] * unit, axis=1)
    retimed = np.empty((2, *coast.shape))
    for i, path in enumerate(np.stack(states, axis=1)):
        distances = np.linalg.norm((path @ target.G[0].T - target.means[i]) / unit, axis=-1)
        passes = np.flatnonzero(np.diff(np.sign(np.diff(distances))) > 1) + 1
        early, late = passes[passes <= horizon], passes[passes > horizon]
        ends = max(early, default=horizon), min(late, default=horizon)
        line = make_interp_spline(np.arange(len(path)), path, k=1)
        retimed[:, i] = line(np.linspace(0, ends, horizon + 1).T)
    return list(retimed)
