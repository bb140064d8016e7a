"""A path for each kernel's mean that obeys the dynamics and meets the goals, to linearise about.

It is found by Gauss-Newton steps, each of which is the linear-quadratic tracker's flight on the
last path's model. Chance constraints are left to the outer loop.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gmlib.costs import QuadraticCost
from gmlib.distributions.gaussian import GaussianMixture
from gmlib.goals import Goal
from gmlib.problem import Problem
from gmlib.program.scaling import Scaling
from gmlib.scp.jacobians import advanced, control_nudges, linearized
from gmlib.support.linalg import Array
from gmlib.support.moments import Moments
from gmlib.system.linear_model import LinearModel
from gmlib.system.nonlinear import NonlinearSystem
from gmlib.system.user_function import DynamicsError

PASSES = 40
CLOSE = 1e-2  # of the path's extent: a step this small ends the search
HOPELESS = 3.0  # a start that promises this many times the best cost so far is not tried
CONTRACTION = 0.15  # of a step: the most by which the model's error on it may move the aim


@dataclass(frozen=True)
class FirstPath:
    """The search for one problem's kernels."""

    problem: Problem
    system: NonlinearSystem
    kernels: GaussianMixture
    goals: Sequence[Goal]

    def find(self, guess: Moments[Array] | None) -> Moments[Array]:
        """Near the guess, if there is one. Otherwise each kernel takes the best of some starts:
        a straight line is a poor one for an orbit, and coasting is a poor one for a vehicle."""
        if guess is not None:
            return self._refined(guess, guess.controls)
        starts: list[tuple[Array, Moments[Array]]] = []
        errors: list[DynamicsError] = []
        for make in (
            partial(self._spiral, False),
            partial(self._spiral, True),
            self._line,
            self._coast,
        ):
            try:
                paths = make()
                if not any(np.array_equal(paths.states, other.states) for _, other in starts):
                    starts.append((self._promise(paths), paths))
            except DynamicsError as error:
                errors.append(error)
        found: list[Moments[Array]] = []
        least = np.full(len(self.kernels.weights), np.inf)
        for promise, paths in sorted(starts, key=lambda start: start[0].sum()):
            try:
                if np.any(promise < HOPELESS * least):
                    found.append(self._refined(paths, None))
                    gaps, costs = np.transpose(self._ranks(found[-1]))
                    least = np.minimum(least, np.where(gaps <= 10 * CLOSE, costs, np.inf))
            except DynamicsError as error:
                errors.append(error)
        if not found:
            raise errors[0]
        ranks = zip(*map(self._ranks, found), strict=True)
        chosen = [found[rank.index(min(rank))] for rank in ranks]
        return self._paths(
            np.array([paths.states[i, ..., 0] for i, paths in enumerate(chosen)]),
            np.array([paths.controls[i, ..., 0] for i, paths in enumerate(chosen)]),
        )

    def _paths(self, states: Array, controls: Array) -> Moments[Array]:
        return Moments(self.kernels.weights, states[..., None], controls[..., None])

    def _coast(self) -> Moments[Array]:
        horizon, _, m = self.problem.shape
        controls = np.zeros((len(self.kernels.weights), horizon, m))
        return self._paths(self.system.path(self.kernels.means, controls), controls)

    def _spiral(self, later: bool) -> Moments[Array]:
        """The coast, retimed to end at its last pass of the target or the next, and bent to it."""
        horizon, coast = self.problem.horizon, self._coast()
        path, rest, target = (
            list(coast.states[..., 0].swapaxes(0, 1)),
            coast.controls[:, 0, :, 0],
            self.goals[0],
        )
        with suppress(DynamicsError):
            for _ in range(horizon if later else 1):
                path.append(self.system.advance(horizon - 1, path[-1], rest))
        x = np.stack(path, axis=1)
        unit = np.linalg.norm(target.G * extent(x, self.problem.state_scale), axis=1)
        distances = np.linalg.norm((x @ target.G.T - target.means[:, None]) / unit, axis=-1)
        retimed = []
        for own, distance in zip(x, distances, strict=True):
            passes = np.flatnonzero(np.diff(np.sign(np.diff(distance))) > 1) + 1
            passes = passes[(passes > horizon) == later]
            end = min(passes, key=lambda k: abs(k - horizon), default=horizon)
            times = np.linspace(0, end, horizon + 1)
            retimed.append(
                np.column_stack([np.interp(times, np.arange(len(own)), each) for each in own.T])
            )
        return self._bent(np.array(retimed))

    def _line(self) -> Moments[Array]:
        return self._bent(np.repeat(self.kernels.means[:, None], self.problem.horizon + 1, axis=1))

    def _bent(self, states: Array) -> Moments[Array]:
        """Through the goals, and a little off, since a vehicle at rest cannot be steered."""
        (horizon, _, m), scale, last = self.problem.shape, self.problem.state_scale, 0
        for goal in sorted(self.goals, key=lambda goal: goal.step):
            miss = goal.means - states[:, goal.step] @ goal.G.T
            move = scale * (miss @ np.linalg.pinv(goal.G * scale).T)
            share = np.interp(np.arange(horizon + 1), [min(last, goal.step - 1), goal.step], [0, 1])
            states, last = states + share[:, None] * move[:, None], goal.step
        states[:, 1:-1] += 0.3 * np.minimum(scale, extent(states, 0.1 * scale))
        controls = np.zeros((len(states), horizon, m))
        return self._paths(states, controls + control_nudges(self.system, states, controls, scale))

    def _refined(self, paths: Moments[Array], near: Array | None) -> Moments[Array]:
        """The paths of least cost, or with the controls nearest to `near`."""
        x, u, scale = paths.states[..., 0], paths.controls[..., 0], self.problem.state_scale
        length, before = np.ones(len(x)), 0 * x
        for _ in range(PASSES):
            model = linearized(self.system, x, u, scale)
            dx, du = (aim - now for aim, now in zip(self._aim(model, near), (x, u), strict=True))
            unit = extent(x, scale)
            if np.abs(dx / unit).max() < CLOSE:
                return self._paths(x + dx, u + du)
            back = np.sum(dx * before / unit**2, axis=(1, 2)) < 0
            length = np.where(back, length / 2, np.minimum(3 * length, 1))
            length = np.minimum(length, 1 / np.maximum(np.abs(dx / unit).max(axis=(1, 2)), 1))
            for trial in range(8):
                step, push = length[:, None, None] * dx, length[:, None, None] * du
                try:
                    ends = advanced(self.system, x + step, u + push)
                except DynamicsError:
                    if trial == 7:
                        raise
                    length = length / 3
                    continue
                expected = np.matvec(model.A, (x + step)[:, :-1]) + np.matvec(model.B, u + push)
                aim = self._aim(replace(model, drift=ends - expected), near)[0]
                error = bend(aim - x - dx, step, unit)
                if error.max() <= CONTRACTION:
                    break
                length = length / np.where(error > CONTRACTION, 1.4 * error / CONTRACTION, 1)
            x, u, before = x + step, u + push, dx
        return self._paths(x, u)

    def _aim(self, model: LinearModel, near: Array | None) -> tuple[Array, Array]:
        problem = self.problem
        if near is not None:
            problem = replace(
                problem, cost=QuadraticCost(R=problem.cost.quadratic_weights(*problem.shape)[1])
            )
            model = replace(model, drift=model.drift + (model.B @ near)[..., 0])
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            aim = Scaling(problem, self.kernels, model, self.goals, ()).means
            if np.isfinite(aim.states).all():
                return aim.states[..., 0], (aim.controls + (0 if near is None else near))[..., 0]
        raise DynamicsError("the dynamics diverge so fast along the first path that it is no use")

    def _ranks(self, paths: Moments[Array]) -> list[tuple[float, float]]:
        """For each kernel, how far its path is from a true one to the goals, and then its cost."""
        x, u = paths.states[..., 0], paths.controls[..., 0]
        unit = extent(x, self.problem.state_scale)
        gaps = [np.abs((advanced(self.system, x, u) - x[:, 1:]) / unit).max(axis=(1, 2))]
        for goal in self.goals:
            miss = (x[:, goal.step] @ goal.G.T - goal.means) / np.linalg.norm(goal.G * unit, axis=1)
            gaps.append(np.abs(miss).max(axis=1))
        return list(zip(np.maximum(np.max(gaps, axis=0), CLOSE), self._costs(paths), strict=True))

    def _promise(self, paths: Moments[Array]) -> Array:
        """What each kernel would cost, if the model about its path were true."""
        x, u = paths.states[..., 0], paths.controls[..., 0]
        model = linearized(self.system, x, u, self.problem.state_scale)
        return self._costs(self._paths(*self._aim(model, None)))

    def _costs(self, paths: Moments[Array]) -> Array:
        Q, R = self.problem.cost.quadratic_weights(*paths.shape)
        x, u = paths.states[:, :-1], paths.controls
        return np.sum(x * (Q @ x), axis=(1, 2, 3)) + np.sum(u * (R @ u), axis=(1, 2, 3))


def extent(states: Array, scale: Array) -> Array:
    """How far the paths (K, N + 1, n) range in each coordinate, or else `scale`."""
    return np.maximum(np.ptp(states, axis=1).max(axis=0), scale)


def bend(error: Array, step: Array, unit: Array) -> Array:
    """For each path, a linear model's error as a share of the step that left its own path."""
    error, step = (np.linalg.norm(each / unit, axis=(1, 2)) for each in (error, step))
    return error / np.maximum(step, 1e-6)
