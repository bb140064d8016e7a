"""Monte Carlo runs, through the same controller that a user would call."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from gmlib.policy import Policy
from gmlib.problem import Problem
from gmlib.support import display, inputs
from gmlib.support.linalg import Array, Indices
from gmlib.system.dynamics import Dynamics
from gmlib.system.linear import LinearSystem
from gmlib.system.linear_model import LinearModel
from gmlib.verification.resolution import resolved

DEFAULT_SAMPLES = 1000  # enough for a plot, and for a mean to 0.03 of a deviation

Plant = Callable[[int, Array, Array, np.random.Generator], Array]  # x_{k+1} from k, x_k and u_k


@dataclass(frozen=True, eq=False, repr=False)
class Runs:
    """Sampled runs of a policy."""

    problem: Problem
    states: Array  # (S, N + 1, n)
    controls: Array  # (S, N, m)
    kernels: Indices  # (S,): the kernel that the controller drew
    estimates: Array | None = None  # (S, N + 1, n): the filter's, with navigation

    @cached_property
    def violation_rates(self) -> Array:
        """For each constraint, the share of runs that break it at any step, by a plain >.

        Under `scope="step"` it is the share at the worst step, which is what `risk` then bounds.
        """
        rates = [counts.max() / len(self.states) for counts in self.violations()]
        return inputs.frozen(np.array(rates))

    def violations(self) -> list[Array]:
        """For each constraint, how many runs violate the cells of each of its budgets."""
        paths = {"state": self.states, "control": self.controls}
        return [c.broken(paths[c.constraint.on]).sum(0) for c in self.problem.cells]

    @cached_property
    def fuel(self) -> Array:
        """sum_k |u_k| of each run, with the weights of a `FuelCost` that has some."""
        weights = self.problem.cost.fuel_weights(self.problem.horizon)
        return inputs.frozen(np.sum(weights * np.linalg.norm(self.controls, axis=2), axis=1))

    def __repr__(self) -> str:
        runs, steps = self.controls.shape[:2]
        return f"Runs({display.count(runs, 'run')}, {display.count(steps, 'step')})"


def simulate(
    problem: Problem,
    policy: Policy,
    samples: int | None,
    seed: inputs.Seed,
    initial_states: ArrayLike | None,
) -> Runs:
    """See `Solution.simulate`."""
    (horizon, n, m), rng = problem.shape, inputs.as_generator(seed)
    width = (horizon + 1) * (n + m + n * bool(problem.navigation)) + 3 * len(policy.centers)
    if initial_states is None:
        if samples is not None and np.size(samples) > 1:
            raise ValueError("samples must be a count; pass an array as initial_states=")
        count = inputs.as_rows("samples", DEFAULT_SAMPLES if samples is None else samples, width)
        start = problem.initial.sample(count, rng)
    else:
        start = inputs.as_points("initial_states", initial_states, n).reshape(-1, n)
        if len(start) == 1 and samples is not None:
            start = np.tile(start, (inputs.as_rows("samples", samples, width), 1))
        count = inputs.as_rows("the number of initial_states", len(start), width)
        if samples not in (None, count):
            raise ValueError(f"samples is {samples}, but there are {count} initial_states")

    return next(simulated(problem, policy, [start], rng))


def simulated(
    problem: Problem, policy: Policy, starts: Iterable[Array], rng: np.random.Generator
) -> Iterator[Runs]:
    """Runs from each batch of true initial states, on the problem's own system.

    Continuous dynamics are integrated as finely as the first runs turn out to need.
    """
    if (dynamics := problem.dynamics) is None:
        assert isinstance(problem.system, LinearSystem)
        plant = linear_plant(problem.system.model(problem.horizon))
    for batch, start in enumerate(starts):
        if dynamics is None:
            yield closed_loop(problem, policy, start, plant, rng)
            continue
        runs = closed_loop(problem, policy, start, nonlinear_plant(dynamics), rng)
        if not batch and (finer := resolved(dynamics, runs.states, runs.controls)) is not dynamics:
            runs = closed_loop(problem, policy, start, nonlinear_plant(dynamics := finer), rng)
        yield runs


def batches(problem: Problem, samples: int) -> list[int]:
    """Sizes that add up to `samples`, each of which takes some tens of megabytes."""
    horizon, n, m = problem.shape
    size = int(np.clip(4e6 / (horizon * (n + m)), 256, 4000))
    return [min(size, samples - first) for first in range(0, samples, size)]


def closed_loop(
    problem: Problem, policy: Policy, start: Array, plant: Plant, rng: np.random.Generator
) -> Runs:
    """The policy's controller and a plant, from these true initial states."""
    (horizon, n, m), count, navigation = problem.shape, len(start), problem.navigation
    states, controls = np.empty((horizon + 1, count, n)), np.empty((horizon, count, m))
    states[0], controller = start, policy.controller(rng)
    seen, estimates = start, []
    if navigation is not None:
        seen, (C, noise) = (
            navigation.draw_estimates(problem.initial, start, rng),
            navigation.sensors(horizon),
        )
    for k in range(horizon):
        controls[k] = controller(seen)
        seen = states[k + 1] = plant(k, states[k], controls[k], rng)
        if navigation is not None:
            seen = seen @ C[k].T + rng.standard_normal((count, len(C[k]))) @ noise[k].T
            estimates.append(np.asarray(controller.estimate))
    known = None if navigation is None else np.stack([*estimates, controller._filter(seen)], axis=1)
    return Runs(
        problem,
        states.swapaxes(0, 1),
        controls.swapaxes(0, 1),
        np.asarray(controller.kernel),
        known,
    )


def linear_plant(model: LinearModel, kernels: Indices | None = None) -> Plant:
    """If the model differs by kernel, `kernels` has that of each run."""
    return lambda k, x, u, rng: model.step(
        k, x, u, np.zeros(len(x), int) if kernels is None else kernels, rng
    )


def nonlinear_plant(dynamics: Dynamics) -> Plant:
    """With its noise."""

    def plant(k: int, x: Array, u: Array, rng: np.random.Generator) -> Array:
        w = rng.standard_normal((1, len(x), dynamics.channels(x[0], u[0])))
        return dynamics.advance(x[None], u[None], w, k)[0]

    return plant
