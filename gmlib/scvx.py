"""The loop of sequential convex programming, based on SCvx* (Oguri, arXiv 2304.14564).

It knows nothing of steering. It solves

    minimise J(z)   such that   g(z) = 0,   h(z) <= 0,

and sees that problem only through a `Convexification`: a convex model of it about one point, the
*reference*. In the model the *defects* g are variables xi, the virtual control, so it can always be
solved. Each iteration minimises the model of the merit function

    J + lambda' g + w |g|^2 / 2 + tau sum max(h, 0),

plus a trust-region term on the step. The ratio of the actual decrease to the predicted one decides
whether the step is taken. A problem without defects must be convexified from the inside, so that
every step is good. The loop is then the penalty convex-concave procedure.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

from gmlib.support.linalg import Array


@dataclass(frozen=True)
class Settings:
    """When the loop stops, and how its weights change."""

    # The aim is 0.2% of a local optimum, and the iteration converges linearly, so the last step has
    # to gain a tenth of that.
    tolerance: float = 2e-4
    # The gains that are still to come, as a geometric series, may add up to this many tolerances.
    remainder: float = 3.0
    allowed_error: float = 1.0  # of a point that counts as feasible; see `Convexification.error`
    # A model that is fitted anew after each step moves the optimum, so the cost may wander and
    # never settle. This many feasible points in a row may be dearer than an earlier one by chance.
    max_setbacks: int = 2
    max_iterations: int = 200  # room for the slowest random problem, seed 1219, by a half

    # The ratio test has the thresholds of SCvx*: reject below the first, narrow the trust region
    # below the second, and widen it above the third.
    rho: tuple[float, float, float] = (0.0, 0.25, 0.7)
    narrowing: float = 4.0  # of the trust weight, which halves the radius as SCvx* does
    widening: float = 3.0  # less than that, so that the two do not cycle
    # Below the first, the trust weight changes nothing. Above the second, no step is worth taking.
    trust_weights: tuple[float, float] = (1e-6, 1e8)
    max_failures: int = 8  # in a row, by which the radius has fallen 256 times

    beta: float = 7.0  # the growth of w. From 3 to 10, the random problems take as many programs.
    largest_defect_weight: float = 1e12  # beyond it, the cost is lost in the solver's rounding

    # tau rises tenfold whenever an iteration removes less than this share of the violation.
    progress: float = 0.05
    max_stalls: int = 3  # by then, the cost no longer counts against the violation


@dataclass(frozen=True, eq=False)
class State:
    """What the loop carries from one iteration to the next.

    The weights are against a cost of one unit, and distances that are in their units too. The
    multipliers are in the problem's own terms, so they stay right when the units change.
    """

    trust_weight: float = 1.0  # of the squared step: one as large as the path doubles the cost
    defect_weight: float = 10.0  # w: at first, a tenth of the way may be virtual control
    penalty: float = 30.0  # tau, which exceeds most multipliers from the start
    multipliers: Array | float = 0.0  # lambda
    correction: Array | float = 0.0  # added to the linearised defects, when a step is solved again


class Value(NamedTuple):
    """J, g and sum max(h, 0) at one point."""

    cost: float
    defects: Array
    violation: float


class Trial(NamedTuple):
    """The solution of a convex model, as the model saw it and as it truly is."""

    point: Any
    predicted: Value
    actual: Value


class Step(NamedTuple):
    """A trial, and how it compares with the reference."""

    trial: Trial
    state: State  # under which it was found
    ratio: float  # rho: the actual decrease of the merit over the predicted one
    accepted: bool
    decrease: float  # of the merit
    change: float  # of the Lagrangian, in tolerances
    stationary: bool  # whether the cost has little left to gain
    multipliers: Array  # lambda + w xi: those of the convex model's own defects


class Convexification(Protocol):
    """A problem, made convex about a reference."""

    @property
    def value(self) -> Value | None:
        """That of the reference. With None, the first step is taken whatever it gives."""

    @property
    def units(self) -> tuple[float, Array]:
        """How much the cost, and each defect, change over a step of one unit."""

    @property
    def error(self) -> float:
        """How far the reference is from what its own model promised, in tolerances."""

    @property
    def final(self) -> bool:
        """Whether this is the very model that the reference is the optimum of."""

    def solve(self, state: State) -> Trial:
        """Minimise the model of the merit."""

    def about(self, step: Step) -> Self:
        """The same problem about the point of an accepted step."""


class Stop(StrEnum):
    """Why the loop ended."""

    CONVERGED = "converged"
    SETBACKS = "the cost stopped falling"
    STALLED = "the violation stopped falling"
    DEFECTS = "the defects did not vanish"
    TRUST_REGION = "the trust region collapsed"
    ITERATIONS = "out of iterations"


Model = TypeVar("Model", bound=Convexification)


@dataclass
class Loop(Generic[Model]):
    """Iterate over it for each step. At the last one, `stop` says why.

    `model` is about the last point that was accepted. If one of the `failures` is raised on a
    problem with defects, the step is taken to have been too long.
    """

    model: Model
    state: State = State()
    settings: Settings = Settings()
    failures: tuple[type[Exception], ...] = ()
    stop: Stop | None = None

    def __iter__(self) -> Iterator[Step]:
        settings, last, stalls, failed = self.settings, None, 0, 0
        held_back = False  # whether the step before was rejected as too long
        costs: list[float] = []  # of the feasible points
        for iterations_left in reversed(range(settings.max_iterations)):
            here = self.model
            try:
                step = self._step(np.inf if last is None else last.change)
                self.model, failed = here.about(step) if step.accepted else here, 0
            except self.failures:
                if not here.units[1].size or (failed := failed + 1) > settings.max_failures:
                    raise
                self._scale_trust(settings.narrowing)
                continue
            if step.ratio >= settings.rho[2]:
                self._scale_trust(1 / settings.widening)
            elif not step.ratio >= settings.rho[1]:
                self._scale_trust(settings.narrowing)
            if step.accepted:
                if last is not None and self._has_stalled(step, last, here.units[0]):
                    stalls = stalls + 1
                    self.state = replace(self.state, penalty=10 * self.state.penalty)
                self._update_multipliers(last := step, here.units, held_back)
                if self._is_feasible(step):
                    costs.append(step.trial.actual.cost)
            held_back = not step.accepted
            self.stop = self._reason(step, stalls, costs, iterations_left)
            yield step
            if self.stop:
                return

    def _step(self, last_change: float) -> Step:
        """Solve the convex model, and apply the ratio test."""
        model, state, settings = self.model, self.state, self.settings
        trial, unit = model.solve(state), model.units[0]
        before = np.full(3, np.inf) if model.value is None else self._merit(model.value)
        predicted, actual = self._merit(trial.predicted), self._merit(trial.actual)
        # A constant may make up most of the cost. The solver resolves no less than the second term.
        tolerance = settings.tolerance * min(abs(trial.actual.cost), unit) + 1e-8 * unit
        expected = max(abs(before.sum() - predicted.sum()), tolerance)
        ratio = 1 - (actual - predicted).sum() / expected
        # A step that only the quadratic term spoils (the Maratos effect) is solved again, with the
        # error that its defects had: a second-order correction.
        if ratio < settings.rho[1] <= ratio + (actual - predicted)[1] / expected:
            error = trial.actual.defects - trial.predicted.defects
            second = model.solve(replace(state, correction=error))
            if self._merit(second.actual).sum() < actual.sum():
                trial, actual = second, self._merit(second.actual)
                ratio = 1 - (actual - predicted).sum() / expected
        change = abs(before[0] - actual[0]) / tolerance
        rate = min(change / max(last_change, 1e-9), 0.95) if change <= 1 else 0.0
        stationary = change <= 1 and change * rate / (1 - rate) <= settings.remainder
        decrease = before.sum() - actual.sum()
        w_xi = state.defect_weight * unit * trial.predicted.defects / model.units[1] ** 2
        judged = ratio, ratio > settings.rho[0], decrease, change, stationary
        return Step(trial, state, *judged, state.multipliers + w_xi)

    def _merit(self, value: Value) -> Array:
        """Its three parts: J + lambda' g, w |g|^2 / 2 and tau sum max(h, 0)."""
        state, units = self.state, self.model.units
        lagrangian = value.cost + np.sum(state.multipliers * value.defects)
        penalty = state.penalty * units[0] * value.violation
        return np.array([lagrangian, _quadratic(value.defects, state, units), penalty])

    def _scale_trust(self, factor: float) -> None:
        weight = np.clip(factor * self.state.trust_weight, *self.settings.trust_weights)
        self.state = replace(self.state, trust_weight=float(weight))

    def _has_stalled(self, step: Step, last: Step, unit: float) -> bool:
        """Whether a step that leaves a violation has done little about it, or about the merit."""
        violation, progress = step.trial.actual.violation, self.settings.progress
        idle = abs(step.decrease) <= progress * step.state.penalty * unit * violation
        stuck = violation > (1 - progress) * last.trial.actual.violation
        return stuck and (step.stationary or idle)

    def _update_multipliers(self, step: Step, units: tuple[float, Array], held_back: bool) -> None:
        """Once a step gains less than the defects cost: lambda <- lambda + w xi, and w <- beta w.

        It takes xi and not g, which also holds the linearisation error of a long step. If the step
        was `held_back`, its gain says nothing of w, and a larger one would outrun the trust region.
        """
        state, xi, weight = step.state, step.trial.predicted.defects, step.state.defect_weight
        left = _quadratic(xi, state, units)
        if not step.stationary and abs(step.decrease) > left:
            return
        if self.model.error > self.settings.allowed_error and self.model.value is not None:
            unforeseen = _quadratic(self.model.value.defects - xi, state, units)
            # If the linearisation error dominates, a larger w would only make the steps crawl.
            if 2 * left > unforeseen and not held_back:
                weight *= self.settings.beta ** (1 + step.stationary)
        self.state = replace(self.state, multipliers=step.multipliers, defect_weight=weight)

    def _is_feasible(self, step: Step) -> bool:
        return not step.trial.actual.violation and self.model.error <= self.settings.allowed_error

    def _reason(self, step: Step, stalls: int, costs: list[float], left: int) -> Stop | None:
        settings, state = self.settings, self.state
        if step.accepted and self._is_feasible(step) and (step.stationary or self.model.final):
            return Stop.CONVERGED
        if not step.accepted and state.trust_weight >= settings.trust_weights[1]:
            return Stop.TRUST_REGION
        if costs and len(costs) - 1 - np.argmin(costs) > settings.max_setbacks:
            return Stop.SETBACKS
        if stalls > settings.max_stalls:
            return Stop.STALLED
        if state.defect_weight > settings.largest_defect_weight:
            return Stop.DEFECTS
        return None if left else Stop.ITERATIONS


def _quadratic(defects: Array, state: State, units: tuple[float, Array]) -> float:
    """w |g|^2 / 2."""
    return float(state.defect_weight * units[0] * np.sum((defects / units[1]) ** 2) / 2)
