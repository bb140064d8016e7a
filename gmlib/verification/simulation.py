"""Monte Carlo runs, through the same controller that a user would call."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.random import Generator

from gmlib.model.constraints.outputs import Output
from gmlib.model.distributions.gaussian import draw_kernels
from gmlib.model.moments import Moments
from gmlib.model.problem import Problem
from gmlib.model.system.dynamics import Dynamics
from gmlib.model.system.linear import LinearSystem, System
from gmlib.model.system.linear_model import LinearModel
from gmlib.policy import Controller, Policy
from gmlib.support import display, inputs
from gmlib.support.linalg import Array, Indices, Mask, apply_each, root
from gmlib.verification.plant import Draws, Plant, Source
from gmlib.verification.rare import Sample, rare_sample
from gmlib.verification.resolution import resolution_of, resolved

if TYPE_CHECKING:
    import pandas as pd

Followed = int | Callable[["Runs"], Array]  # a constraint by its index, or any margins of the runs


@dataclass(frozen=True, eq=False, repr=False)
class Runs:
    """Simulated runs of a policy, as `Solution.simulate` returns them.

    Attributes
    ----------
    states : numpy.ndarray, (S, N + 1, n)
        The true states.
    controls : numpy.ndarray, (S, N, m)
        The commanded controls, before any execution error.
    kernels : numpy.ndarray, (S,)
        The kernel that the controller drew. Under one law it draws none, and this is the kernel
        that the run started in.
    estimates : numpy.ndarray, (S, N + 1, n), or None
        The filter's estimates, if the problem has navigation.
    obstacles : dict of int to numpy.ndarray, (S, steps, p)
        For each `KeepOut` whose centre is a law, by its index among the constraints: the centre in
        each run at each of its steps. A run keeps its kernel and its normal draw over the steps.

    Examples
    --------
    >>> import gmlib as gm
    >>> solution = gm.solve(gm.examples.paper(horizon=5))
    >>> solution.simulate(100, seed=0)
    Runs(100 runs, 5 steps)
    """

    problem: Problem
    states: Array  # (S, N + 1, n)
    controls: Array  # (S, N, m)
    kernels: Indices  # (S,): the kernel that the controller drew
    estimates: Array | None = None  # (S, N + 1, n): the filter's, with navigation
    within: Array | None = None  # (N, shares, S, n): the states at the problem's times within steps
    obstacles: dict[int, Array] = field(default_factory=dict)

    @cached_property
    def violation_rates(self) -> Array:
        """For each constraint, the share of runs that break it at any step, by a plain >.

        Under `scope="step"` it is the share at the worst step, which is what `risk` then bounds.
        """
        rates = [counts.max() / len(self.states) for counts in self.violations()]
        return inputs.frozen(np.array(rates))

    def violations(self) -> list[Array]:
        """For each constraint, how many runs violate the cells of each of its budgets."""
        return [self.broken(c).sum(axis=0) for c in range(len(self.problem.cells))]

    def broken(self, c: int) -> Mask:
        """Whether each run breaks each budget of a constraint: (runs, budgets)."""
        return np.concatenate([self.margins(c, part).min(axis=2) < 0 for part in self.blocks(c)])

    def blocks(self, c: int) -> list[slice]:
        """Parts of the runs, whose margins to a constraint stay in a cache of 512 kB."""
        size = 1 + 2**16 // self.problem.cells[c].g.size
        return [slice(first, first + size) for first in range(0, len(self.states), size)]

    def margins(self, c: int, part: slice = slice(None)) -> Array:
        """Those of some runs to a constraint: (runs, budgets, cells of a budget)."""
        cells = self.problem.cells[c]
        if cells.output:
            y = self.of(cells.output, part)
        else:  # to read the runs is most of the work, so only the coordinates that G sees are read
            seen = cells.G.any(axis=(0, 1, 2))
            plain = (self.controls if cells.on == "control" else self.states)[part]
            y = plain.transpose(1, 2, 0)[np.ix_(cells.steps, seen)].mT
            cells = cells.but(G=cells.G[..., seen])
        found = cells.margins(y, self.obstacles[c][part] if c in self.obstacles else None)
        return found if cells.constraint.scope == "step" else found.reshape(len(found), 1, -1)

    def of(self, output: Output, part: slice = slice(None)) -> Array:
        """The true values of an output in some runs: (rows, runs, size)."""
        x, inner = self.states[part].swapaxes(0, 1)[output.steps], output.shares > 0
        if inner.any():
            which = np.searchsorted(self.problem.shares, output.shares[inner])
            x[inner] = np.asarray(self.within)[output.steps[inner], which, part]
        return output.of(x, self.controls[part].swapaxes(0, 1).take(output.steps, 0, mode="clip"))

    @cached_property
    def fuel(self) -> Array:
        """sum_k |u_k| of each run, with the weights of a `FuelCost` that has some."""
        weights = self.problem.objective.fuel_weights(self.problem.horizon)
        return inputs.frozen(np.sum(weights * np.linalg.norm(self.controls, axis=2), axis=1))

    @property
    def function_costs(self) -> Array:
        """What each run costs by the user's own functions."""
        if self.problem.cost.convex:
            return np.zeros(len(self.states))
        z = Moments(np.ones(1), self.states[..., None], self.controls[..., None]).of("both")
        costs = self.problem.objective.at(z[None, ..., 0].swapaxes(1, 2), self.states.shape[2])
        return costs[0].sum(0)

    def to_frame(self) -> pd.DataFrame:
        """Put the runs in a table, with one row for each run and each step from 0 to N.

        Returns
        -------
        pandas.DataFrame
            The columns `run`, `step`, `time` and `kernel`, then the states, the controls and any
            estimates under the system's names, or else as x0, x1, ... and u0, u1, ... The controls
            of step N are NaN. If the system uses one of our four names, ours gets an underscore.

        Examples
        --------
        >>> import gmlib as gm
        >>> solution = gm.solve(gm.examples.paper(horizon=5))
        >>> solution.simulate(10, seed=0).to_frame().shape
        (60, 10)
        """
        import pandas as pd  # slow to import

        system, (count, steps, n), m = self.problem.system, self.states.shape, self.problem.shape[2]
        states = system.state_names or [f"x{i}" for i in range(n)]
        names = [*states, *(system.control_names or (f"u{j}" for j in range(m)))]
        controls = np.pad(self.controls, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan)
        values = np.concatenate([self.states, controls], axis=2)
        if self.estimates is not None:
            names += [f"{name} (estimate)" for name in states]
            values = np.concatenate([values, self.estimates], axis=2)
        (run, step), times = np.divmod(np.arange(count * steps), steps), system.times(steps - 1)
        own = {"run": run, "step": step, "time": times[step], "kernel": self.kernels[run]}
        frame = pd.DataFrame(values.reshape(count * steps, -1), columns=names)
        for place, (name, column) in enumerate(own.items()):
            while name in frame:  # the system's own names go first
                name += "_"
            frame.insert(place, name, column)
        return frame

    def __repr__(self) -> str:
        runs, steps = self.controls.shape[:2]
        return f"Runs({display.count(runs, 'run')}, {display.count(steps, 'step')})"


def resolved_runs(
    problem: Problem, policy: Policy, start: Array, rng: Generator, system: System | None = None
) -> tuple[Runs, Plant]:
    """Runs from these true initial states, on the problem's own system or on another.

    Continuous dynamics are integrated as finely as the runs turn out to need.
    """

    def runs_on(steps: Dynamics | LinearModel) -> tuple[Runs, Plant]:
        sensors = problem.navigation
        seen = start if sensors is None else sensors.draw_estimates(problem.initial, start, rng)
        plant, kernels = Plant(problem, steps), draw_kernels(policy.kernels, seen, rng)
        return _closed_loop(policy, plant, kernels, start, seen, rng), plant

    if isinstance(system := system or problem.system, LinearSystem) and not problem.shares:
        return runs_on(system.model(problem.horizon))
    dynamics = replace(problem.dynamics_of(system), scale=resolution_of(problem, policy))
    runs, plant = runs_on(dynamics)
    finer = resolved(dynamics, runs.states, runs.controls)
    return (runs, plant) if finer is dynamics else runs_on(finer)


def drawn_runs(policy: Policy, plant: Plant, kernels: Indices, draws: Source) -> Runs:
    """Runs that draw these kernels. Those of one kernel start exactly with its Gaussian law."""
    laws, problem = policy.kernels, plant.problem
    shape = len(kernels), laws.dimension
    offsets = apply_each(root(laws.covariances), draws.standard_normal(shape), kernels)
    start = seen = laws.means[kernels] + offsets
    if problem.navigation is not None:
        start = seen + draws.standard_normal(shape) @ root(problem.navigation.initial_error).T
    return _closed_loop(policy, plant, kernels, start, seen, draws)


def rare_runs(
    policy: Policy, plant: Plant, c: Followed, floor: float, size: int, rng: Generator
) -> Sample:
    """`rare_sample` for the margins of a constraint, or for any others.

    Each kernel of the start is a stratum, with each kernel of the constraint's obstacle.
    """
    problem, cuts = plant.problem, np.array([0.0, 1])
    if isinstance(c, int) and problem.cells[c].scatter.size:
        cuts = np.union1d(0, problem.cells[c].weights.cumsum(axis=1).round(12))
    weights = np.outer(policy.kernels.weights, np.diff(cuts))
    kernels, ranks = np.nonzero(weights)

    def margins(strata: Indices, draws: Draws) -> Array:
        middles = (cuts[:-1] + cuts[1:])[ranks[strata]] / 2
        runs = drawn_runs(policy, replace(plant, ranks=middles), kernels[strata], draws)
        return runs.margins(c) if isinstance(c, int) else c(runs)

    return rare_sample(margins, weights[kernels, ranks], floor, size, rng)


def _closed_loop(
    policy: Policy, plant: Plant, kernels: Indices, start: Array, seen: Array, rng: Source
) -> Runs:
    """From these true initial states, and from what the controller has `seen` of them."""
    problem, controller = plant.problem, Controller(policy, 0, kernels)
    (horizon, n, m), count, navigation = problem.shape, len(start), problem.navigation
    # The runs come last in memory, as the integrator and the margins of each constraint take them.
    states, controls = np.empty((horizon + 1, n, count)).mT, np.empty((horizon, m, count)).mT
    states[0], estimates, within = start, [], []
    if navigation is not None:
        noise, measured = navigation.noise_factors(horizon), navigation.measured(horizon)
    for k in range(horizon):
        u = controls[k] = controller(seen)
        if problem.execution_error is not None and problem.controlled[k]:
            u = plant.execute(k, u, rng.standard_normal(u.shape), kernels)
        *inner, seen = plant.step(k, states[k], u, kernels, rng)
        states[k + 1] = seen
        within.append(inner)
        if navigation is not None:
            errors = rng.standard_normal((count, len(noise[k]))) @ noise[k].T
            seen = errors + (plant.measure(k, seen, kernels) if measured[k] else np.nan)
            estimates.append(np.asarray(controller.estimate))
    known = None if navigation is None else np.stack([*estimates, controller._filter(seen)], axis=1)
    uncertain = (c for c, cells in enumerate(problem.cells) if cells.scatter.size)
    obstacles = {c: plant.centers(c, count, rng) for c in uncertain}
    paths = states.swapaxes(0, 1), controls.swapaxes(0, 1)
    return Runs(problem, *paths, kernels, known, np.array(within), obstacles)
