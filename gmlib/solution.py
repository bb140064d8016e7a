"""A solved problem, and all that follows from its policy."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gmlib.io import matlab, storage
from gmlib.model.constraints.cells import Cells, faced
from gmlib.model.constraints.outputs import LinearOutput
from gmlib.model.costs import fuel_bounds
from gmlib.model.distributions.gaussian import GaussianMixture
from gmlib.model.fingerprint import Fingerprint
from gmlib.model.moments import Moments
from gmlib.model.problem import Problem
from gmlib.model.system.linear import LinearSystem, System
from gmlib.model.system.navigation import Navigation
from gmlib.model.system.nonlinear import NonlinearSystem
from gmlib.paper.moments import propagate
from gmlib.policy import Policy
from gmlib.search.options import takes_covariances
from gmlib.support import display, inputs
from gmlib.support.linalg import Array, Mask
from gmlib.support.progress import TABLE
from gmlib.verification.flown import Flown
from gmlib.verification.resolution import resolution_of
from gmlib.verification.simulation import Runs, resolved_runs

if TYPE_CHECKING:
    import pandas as pd


DEFAULT_SAMPLES = 1000  # enough for a plot, and for a mean to 0.03 of a deviation


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """A checked policy for a problem, as `solve` and `load` return it.

    If there is a `flown`, the cost, the distributions and the risks here are those of each kernel's
    linearised model, which errs on the safe side.

    Attributes
    ----------
    problem : Problem
        What was solved. If its duration was free, its system has the steps that were chosen.
    policy : Policy
        The control law. ``policy.controller()`` applies it.
    cost : float
        The problem's cost under that policy.
    history : numpy.ndarray
        The cost of each iteration that was feasible and improved on those before.
    allocation : tuple of numpy.ndarray
        For each constraint, the risk given to each (kernel, step, face), over its own steps.
    lower_bound : float or None
        On the cost under any allocation. It comes with "optimized" on a linear problem.
    solves : int
        How many convex programs it took, with those that only prepare or cross-check.
    flown : Flown or None
        The results of the Monte Carlo check, on a problem with any function of yours, execution
        errors or a free duration. Other problems need none, since their moments are exact.

    Examples
    --------
    >>> import gmlib as gm
    >>> solution = gm.solve(gm.examples.paper(horizon=5))
    >>> solution.states[-1].mean.round(3)[:2]
    array([8. , 5.5])
    """

    problem: Problem
    policy: Policy
    cost: float
    history: Array  # the cost at each iteration
    allocation: tuple[Array, ...]  # the paper's delta and gamma
    lower_bound: float | None  # on the cost under any allocation; given with "optimized"
    solves: int  # how many convex problems it took
    # For each keep-out, the side (kernels, steps, zones, p) of the plane that guards each cell.
    sides: tuple[Array | None, ...] = ()
    # On a nonlinear system, the moments and risks here are those of each kernel's linear model.
    flown: Flown | None = None  # what runs on the true dynamics showed
    fingerprint: Fingerprint | None = None  # by which `load` knows those dynamics again
    log: NDArray[np.void] | None = None  # the rows of `iterations`
    fits: tuple[LinearOutput | None, ...] = ()  # of the outputs of a problem that is not linear

    def __post_init__(self) -> None:
        inputs.store(self, **vars(self))

    @cached_property
    def _moments(self) -> Moments[Array]:
        return propagate(self.policy)

    @cached_property
    def _cells(self) -> list[Cells]:
        return faced(self._fitted.cells, self.sides)

    @cached_property
    def _fitted(self) -> Problem:
        return self.problem.fitted(self.fits)

    @property
    def duration(self) -> float:
        """The final time, which `solve` chose if it was free. Without a `dt`, it is the horizon."""
        span, limits = self.problem.span, self.problem.duration  # the steps' sum has its rounding
        return span if limits is None else float(np.clip(span, *limits))

    @property
    def iterations(self) -> pd.DataFrame:
        """A row for each iteration of the search, from 1 on. A file from before them has none.

        `stage` says what was optimised, and `violation` by how much of its own size a constraint or
        a step of the dynamics was missed. On nonlinear dynamics, `step_ratio` is the actual
        decrease of the merit function over the predicted one, `trust_region` is the radius that the
        step had, in sizes of the path, and `accepted` says whether the step was taken.

        A local search may have several starts: guesses of a path, and ways round the zones. `start`
        names the one that a row descends from, and `stop` says why the loop ended at that row. A
        start is taken up again in each later stage.
        """
        import pandas as pd  # slow to import

        rows = np.zeros(0, TABLE) if self.log is None else self.log
        return pd.DataFrame(rows, index=pd.RangeIndex(1, len(rows) + 1, name="iteration"))

    @cached_property
    def states(self) -> tuple[GaussianMixture, ...]:
        """The distribution of the true state, as a mixture for each of the steps 0..N."""
        return self._mixtures(self._moments.states)

    @cached_property
    def controls(self) -> tuple[GaussianMixture, ...]:
        """The distribution of the commanded control, as a mixture for each of the steps 0..N-1."""
        return self._mixtures(self._moments.controls)

    @cached_property
    def nominal(self) -> Array:
        """The (N + 1, n) path from the initial mean under the feedforward alone.

        On a nonlinear system each kernel has its own, and this is their weighted mean.
        """
        if not self.problem.linear:
            means = self._moments.states[..., 0]
            return inputs.frozen(np.tensordot(self._moments.weights, means, 1))
        start, feedforward = self.problem.initial.mean, self.policy.feedforward[:, None, :, None]
        states = self.policy.model.propagate(start[None, :, None], lambda k, _: feedforward[k])[0]
        return inputs.frozen(states[0, ..., 0])

    @cached_property
    def fuel_bounds(self) -> tuple[float, float]:
        """A lower and an upper bound on the mean of ``runs.fuel``."""
        return fuel_bounds(self._moments, self.problem.objective.fuel_weights(self.problem.horizon))

    @cached_property
    def risk_in_use(self) -> tuple[Array, ...]:
        """For each constraint, the least risk with which each (kernel, step, face) would hold."""
        risks = (cells.risk_in_use(cells.clearance(self._moments)) for cells in self._cells)
        return tuple(inputs.frozen(self._live * each) for each in risks)

    @cached_property
    def active(self) -> tuple[Mask, ...]:
        """For each constraint, whether it is active in each (kernel, step, face)."""
        live, rough = self._live, not self.problem.convex or takes_covariances(self.problem, True)
        each = zip(self._cells, (np.where(live, r, 0.5) for r in self.allocation), strict=True)
        found = (cells.active(cells.clearance(self._moments), r, rough) for cells, r in each)
        return tuple(inputs.frozen(live & mask) for mask in found)

    def simulate(
        self,
        samples: int | None = None,
        seed: inputs.Seed = None,
        *,
        initial_states: ArrayLike | None = None,
        system: LinearSystem | NonlinearSystem | None = None,
    ) -> Runs:
        """Simulate the closed loop, with its noise, its filter and its execution errors.

        Parameters
        ----------
        samples : int, optional
            The number of runs. The default is 1000, or the number of `initial_states`.
        seed : int or numpy.random.Generator, optional
            Of all the draws. By default each call differs.
        initial_states : array_like, (S, n) or (n,), optional
            Your own true initial states, in place of draws. A single one is run `samples` times.
        system : LinearSystem or NonlinearSystem, optional
            A plant that the policy was not designed for, with its own noise. The sensors and the
            execution errors stay the problem's. The guarantees do not cover it.

        Returns
        -------
        Runs
            The states and the commanded controls of every run.

        Raises
        ------
        ValueError
            If a shape is wrong, the runs would not fit in memory, or a loaded solution lacks its
            functions.

        Examples
        --------
        >>> import gmlib as gm
        >>> solution = gm.solve(gm.examples.paper(horizon=5))
        >>> solution.simulate(100, seed=0).states.shape
        (100, 6, 4)
        """
        problem, rng, (horizon, n, m) = self._fitted, inputs.as_generator(seed), self.problem.shape
        if system is not None:
            inputs.check_type("system", system, System, "a LinearSystem or a NonlinearSystem")
            if (system.state_dimension, system.control_dimension) != (n, m):
                raise ValueError(f"system must have {n} states and {m} controls; got {system!r}")
            system.check_horizon(horizon)
            if problem.duration is not None and system.continuous:
                system = system.timed(np.asarray(problem.system.dt))
        start = self._initial_states(samples, initial_states, rng)
        return resolved_runs(problem, self.policy, start, rng, system)[0]

    def save(self, path: str | PathLike[str]) -> None:
        """Write the solution and its problem to one .npz file, which `load` reads.

        The file holds no code. An older file is replaced only once the new one is whole.

        Parameters
        ----------
        path : str or path-like
            The file, whose name is taken as it is.

        Raises
        ------
        OSError
            If the file cannot be written.
        ValueError
            If the path ends in .mat, or the problem has a class that the format does not know.

        Examples
        --------
        >>> import gmlib as gm
        >>> solution = gm.solve(gm.examples.paper(horizon=5))
        >>> solution.save("policy.npz")
        """
        storage.write(path, **{name: getattr(self, name) for name in self.__dataclass_fields__})

    def export_mat(self, path: str | PathLike[str]) -> None:
        """Write the policy alone to a .mat file, for MATLAB or Octave.

        The manual's page on files gives the layout, and a listing that applies the policy.

        Parameters
        ----------
        path : str or path-like
            The file. An older one is replaced only once the new one is whole.

        Raises
        ------
        OSError
            If the file cannot be written.

        Examples
        --------
        >>> import gmlib as gm
        >>> solution = gm.solve(gm.examples.paper(horizon=5))
        >>> solution.export_mat("policy.mat")
        """
        matlab.write(path, self.policy)

    @property
    def _live(self) -> Mask:
        return self._moments.weights[:, None, None] > 0

    def _initial_states(self, samples: int | None, given: Any, rng: np.random.Generator) -> Array:
        problem, (horizon, n, m) = self.problem, self.problem.shape
        per_step = m + n * (1 + bool(problem.navigation) + len(problem.shares))
        width = (horizon + 1) * per_step + 3 * len(self.policy.centers)  # the numbers in one run
        if given is None:
            if samples is not None and np.size(samples) > 1:
                raise ValueError("samples must be a count; pass an array as initial_states=")
            samples = DEFAULT_SAMPLES if samples is None else samples
            return problem.initial.sample(inputs.as_rows("samples", samples, width), rng)
        inputs.check_labels(problem.labels(), "initial_states", given, "sx")
        start = inputs.as_points("initial_states", given, n).reshape(-1, n)
        if len(start) == 1 and samples is not None:
            start = np.tile(start, (inputs.as_rows("samples", samples, width), 1))
        if samples not in (None, inputs.as_rows("the number of initial_states", len(start), width)):
            raise ValueError(f"samples is {samples}, but there are {len(start)} initial_states")
        return start

    def _mixtures(self, columns: Array) -> tuple[GaussianMixture, ...]:
        means, factors = columns[..., 0].swapaxes(0, 1), columns[..., 1:].swapaxes(0, 1)
        law = partial(GaussianMixture, self._moments.weights)
        return tuple(map(law, means, factors @ factors.mT))

    def __repr__(self) -> str:
        bound = "" if self.lower_bound is None else f", lower_bound={self.lower_bound:.6g}"
        line = f"Solution(cost={self.cost:.6g}{bound}, {display.count(self.solves, 'solve')})"
        return line if self.flown is None else f"{line}\n{self.flown!r}"

    def _repr_html_(self) -> str:
        rows, each = [], zip(self._cells, self.risk_in_use, self.active, strict=True)
        for cells, used, active in each:
            constraint, times = cells.constraint, cells.times[active.any(axis=(0, 2))]
            steps = np.unique(np.ceil(times)).astype(int)
            on = "a function" if callable(constraint.on) else f"the {constraint.on}"
            name = constraint.name or f"{type(constraint).__name__} on {on}"
            share = cells.spent(self._moments.weights, used).max() / constraint.risk
            in_use = f"{round(share, 3) * constraint.risk:.2g} ({share:.0%})"
            rows.append((name, constraint.risk, in_use, display.spans(steps) or "none"))
        header = ("constraint", "budget", "risk in use", "active steps")
        flown = "" if self.flown is None else self.flown._repr_html_()
        return display.table(repr(self).partition("\n")[0], header, rows) + flown


def load(
    path: str | PathLike[str],
    system: LinearSystem | NonlinearSystem | None = None,
    *,
    navigation: Navigation | None = None,
    problem: Problem | None = None,
) -> Solution:
    """Read what `Solution.save` wrote, in this release or an earlier one, and check it again.

    A file holds no code. Its controller works as it is, but `simulate` needs any nonlinear
    functions back. Those that you give are checked to be the ones that were solved for.

    Parameters
    ----------
    path : str or path-like
        The .npz file.
    system : NonlinearSystem or LinearSystem, optional
        Restores nonlinear dynamics.
    navigation : Navigation, optional
        Restores a sensor that is a function.
    problem : Problem, optional
        The problem as it was posed, which restores all of its functions at once.

    Returns
    -------
    Solution
        With its problem and its policy.

    Raises
    ------
    ValueError
        If the file is damaged, foreign or too new, if its policy fails the check, or if `system`,
        `navigation` or `problem` is another one.

    Examples
    --------
    >>> import gmlib as gm
    >>> gm.solve(gm.examples.paper()).save("policy.npz")
    >>> gm.load("policy.npz")
    Solution(cost=194.546, 1 solve)
    """
    solution = Solution(**storage.read(path))
    inputs.check_type("problem", problem, Problem | None, "a Problem")
    inputs.check_type("system", system, System | None, "a NonlinearSystem or a LinearSystem")
    inputs.check_type("navigation", navigation, Navigation | None, "a Navigation")
    given: dict[str, Any] = {"system": system, "navigation": navigation}
    given = {name: part for name, part in given.items() if part is not None}
    if problem is None and not given:
        return solution
    saved, whole = solution.problem, ("system", "navigation")
    given = {name: getattr(problem, name) for name in whole if getattr(problem, name, None)} | given
    if saved.duration is not None and "system" in given and given["system"].continuous:
        given["system"] = given["system"].timed(saved.system.dt)
    for name, part in given.items():
        if difference := _difference(solution, part):
            raise ValueError(f"{name} is not the one that {path} was solved for: {difference}")
    restored = replace(problem or saved, **given)
    if problem is not None and (difference := _difference(solution, restored)):
        raise ValueError(f"problem is not the one that {path} was solved for: {difference}")
    return replace(solution, problem=restored, policy=replace(solution.policy, **given))


def _difference(solution: Solution, part: System | Navigation | Problem) -> str | None:
    """How a part differs from the solution's, in its numbers or in what its functions give."""
    problem, saved, fingerprint = solution.problem, solution.problem.system, solution.fingerprint
    if isinstance(part, Problem | Navigation):
        ours = problem if isinstance(part, Problem) else problem.navigation
        numbers = storage.difference(ours, part)
        same = numbers or fingerprint is None or fingerprint.has_functions(part)
        return numbers or (None if same else "a function of it gives other values")
    if isinstance(part, NonlinearSystem) and isinstance(saved, NonlinearSystem) and fingerprint:
        return fingerprint.difference(part, resolution_of(solution._fitted, solution.policy))
    if not (isinstance(part, LinearSystem) and isinstance(saved, LinearSystem)):
        return f"that was a {type(saved).__name__}"
    return storage.difference(saved.model(problem.horizon), part.model(problem.horizon))
