"""Monte Carlo flights, through the same controller that a user would call."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from gmlib.policy import Policy
from gmlib.problem import Problem
from gmlib.support import display, inputs
from gmlib.support.linalg import Array, Indices
from gmlib.system.linear import LinearSystem

DEFAULT_SAMPLES = 1000


@dataclass(frozen=True, eq=False, repr=False)
class Runs:
    """Sampled flights of a policy."""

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
        paths = {"state": self.states, "control": self.controls}
        rates = [c.broken(paths[c.constraint.on]).mean(0).max() for c in self.problem.cells]
        return inputs.frozen(np.array(rates))

    @cached_property
    def fuel(self) -> Array:
        """sum_k |u_k| of each run."""
        return inputs.frozen(np.linalg.norm(self.controls, axis=2).sum(axis=1))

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
    limit = inputs.MAX_SAMPLED_NUMBERS // (
        (horizon + 1) * (n + m + n * bool(problem.navigation)) + 3 * len(policy.centers)
    )
    if initial_states is None:
        if samples is not None and np.size(samples) > 1:
            raise ValueError("samples must be a count; pass an array as initial_states=")
        count = inputs.as_count("samples", DEFAULT_SAMPLES if samples is None else samples, limit)
        start = problem.initial.sample(count, rng)
    else:
        start = inputs.as_points("initial_states", initial_states, n).reshape(-1, n)
        if len(start) == 1 and samples is not None:
            start = np.tile(start, (inputs.as_count("samples", samples, limit), 1))
        count = inputs.as_count("the number of initial_states", len(start), limit)
        if samples not in (None, count):
            raise ValueError(f"samples is {samples}, but there are {count} initial_states")

    return fly(problem, policy, start, rng)


def fly(problem: Problem, policy: Policy, start: Array, rng: np.random.Generator) -> Runs:
    """Fly these true initial states on the problem's own system."""
    (horizon, n, m), count, navigation = problem.shape, len(start), problem.navigation
    states, controls = np.empty((horizon + 1, count, n)), np.empty((horizon, count, m))
    states[0], controller, truth = start, policy.controller(rng), _true_step(problem, rng)
    seen, estimates = start, []
    if navigation is not None:
        seen, (C, noise) = (
            navigation.draw_estimates(problem.initial, start, rng),
            navigation.sensors(horizon),
        )
    for k in range(horizon):
        controls[k] = controller(seen)
        seen = states[k + 1] = truth(k, states[k], controls[k])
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


def _true_step(problem: Problem, rng: np.random.Generator) -> Callable[[int, Array, Array], Array]:
    """Step k of the system itself, from states and controls, with its noise."""
    system = problem.system
    if isinstance(system, LinearSystem):
        model = system.model(problem.horizon)
        return lambda k, x, u: model.step(k, x, u, np.zeros(len(x), int), rng)
    return lambda k, x, u: system.advance(
        k, x, u, rng.standard_normal((len(x), system.channels(x[0], u[0])))
    )
