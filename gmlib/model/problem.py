"""The steering problem, checked as a whole."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from copy import copy
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import product, repeat
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gmlib.model.constraints.cells import Cells
from gmlib.model.constraints.chance import ChanceConstraint
from gmlib.model.constraints.outputs import LinearOutput, Output, takes_control
from gmlib.model.constraints.waypoints import Waypoint
from gmlib.model.costs import Cost, QuadraticCost
from gmlib.model.distributions.gaussian import Distribution, Gaussian, GaussianMixture
from gmlib.model.system.dynamics import Dynamics
from gmlib.model.system.execution import Gates
from gmlib.model.system.linear import LinearSystem, System
from gmlib.model.system.linear_model import LinearModel
from gmlib.model.system.navigation import Navigation
from gmlib.model.system.nonlinear import NonlinearSystem
from gmlib.model.system.user_function import Unsaved
from gmlib.support import display, inputs
from gmlib.support.linalg import Array, Indices, Mask, is_definite, spectral_norm, whitening

CONTROL_ENERGY = QuadraticCost()
NEEDS_TIME = "needs a system made from continuous time, as by from_continuous"


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Problem:
    r"""A covariance steering problem: from an initial distribution to a target, at least cost.

    .. math:: \min \; \text{cost} \quad \text{such that} \quad E[x_N] = \mu_f, \quad
        \operatorname{cov}(x_N) \preceq \Sigma_f, \quad \text{and each chance constraint holds}

    Every kernel ends on the target's mean. A problem and its parts are frozen, so make a variant
    with `dataclasses.replace`.

    Parameters
    ----------
    system : LinearSystem or NonlinearSystem
        The dynamics, with n states and m controls.
    horizon : int
        The number of steps, N.
    initial : Gaussian or GaussianMixture
        The distribution of the true initial state.
    target : Gaussian, GaussianMixture or None
        Where to end. With None, chance constraints on the last step can say that instead.
    cost : QuadraticCost, NormCost, FuelCost or FunctionCost, default QuadraticCost()
        What is minimised. Costs add, and scale by a positive number: ``fuel + 0.1 * effort``.
    constraints : list of HalfPlanes, NormBound, Cone, KeepOut or KeepOutPolytope, optional
        The chance constraints, each with a risk of its own.
    terminal : {"pooled", "each", "exact"}, default "pooled"
        Whether the weighted sum of the kernels' covariances is at most the target's, as in the
        paper; or each kernel's is; or each kernel's equals it, which makes the end Gaussian.
    waypoints : list of Waypoint, optional
        Means and covariances to meet on the way.
    target_coordinates : sequence of int, optional
        The coordinates that the target describes. The others end freely.
    navigation : Navigation, optional
        The sensors. By default the controller sees the state itself.
    control_steps : sequence of int, optional
        The steps, from 0 to N-1, that may have a control. On the others it is zero, and has no
        execution error. By default, all may.
    execution_error : Gates, optional
        How the delivered control differs from the commanded one.
    duration : (float, float), optional
        The least and the longest final time, which `solve` then chooses, once for all runs. The
        system has to be made from continuous time. Its `dt` is the first guess, and its steps keep
        their proportions.

    Raises
    ------
    ValueError
        If the parts do not fit together, the problem is above the size limit, or the target is
        tighter than the noise of the last step.

    Examples
    --------
    >>> import gmlib as gm
    >>> gm.Problem(gm.LinearSystem(1, 1), 5, gm.Gaussian(0, 1), gm.Gaussian(3, 0.25))
    Problem(1 state, 1 control, 5 steps, 1 kernel, 0 constraints)
    """

    system: LinearSystem | NonlinearSystem
    horizon: int
    initial: Gaussian | GaussianMixture
    target: Gaussian | GaussianMixture | None
    cost: Cost
    constraints: tuple[ChanceConstraint, ...]
    terminal: str
    waypoints: tuple[Waypoint, ...]
    target_coordinates: Indices | None
    navigation: Navigation | None
    control_steps: Indices | None
    execution_error: Gates | None
    duration: Array | None

    def __init__(
        self,
        system: LinearSystem | NonlinearSystem,
        horizon: int,
        initial: Gaussian | GaussianMixture,
        target: Gaussian | GaussianMixture | None,
        cost: Cost = CONTROL_ENERGY,
        constraints: Iterable[ChanceConstraint] | ChanceConstraint = (),
        terminal: str = "pooled",
        *,
        waypoints: Iterable[Waypoint] | Waypoint = (),
        target_coordinates: ArrayLike | None = None,
        navigation: Navigation | None = None,
        control_steps: ArrayLike | None = None,
        execution_error: Gates | None = None,
        duration: ArrayLike | None = None,
    ) -> None:
        inputs.store(
            self,
            system=system,
            horizon=inputs.as_count("horizon", horizon, inputs.MAX_HORIZON),
            initial=initial,
            target=target,
            cost=cost,
            constraints=tuple(constraints) if isinstance(constraints, Iterable) else (constraints,),
            terminal=inputs.as_choice("terminal", terminal, ("pooled", "each", "exact")),
            waypoints=tuple(waypoints) if isinstance(waypoints, Iterable) else (waypoints,),
            navigation=navigation,
            execution_error=execution_error,
            duration=None if duration is None else inputs.as_vector("duration", duration, 2),
        )
        self._check_types()
        horizon, n, _ = self.shape
        if target_coordinates is not None:
            given = inputs.as_indices("target_coordinates", target_coordinates, n - 1)
            target_coordinates = np.array(given)
        if control_steps is not None:
            given = inputs.as_indices("control_steps", control_steps, horizon - 1, -horizon)
            control_steps = np.unique(np.mod(given, horizon))
        inputs.store(self, target_coordinates=target_coordinates, control_steps=control_steps)
        self._check_times()
        self._check_shapes()
        self._check_target()
        self.labels()

    @cached_property
    def linear(self) -> bool:
        """Whether one linear model serves every policy.

        It does not with any function of the user's, nor with execution errors or a free duration.
        """
        given = [*(c.on for c in self.constraints), *(point.G for point in self.waypoints)]
        curved = any(map(callable, [*given, self.navigation and self.navigation.C]))
        plain = self.execution_error is None and self.duration is None
        plain = plain and self.cost.convex and not curved
        return isinstance(self.system, LinearSystem) and plain

    @property
    def has_zones(self) -> bool:
        """Whether any constraint is a keep-out."""
        return not all(constraint.convex for constraint in self.constraints)

    @property
    def convex(self) -> bool:
        """Whether it is linear, and every constraint allows a convex set."""
        return self.linear and not self.has_zones

    @cached_property
    def model(self) -> LinearModel:
        """What the program steers: the system over the horizon, or its filter's estimate."""
        if not (self.linear and isinstance(self.system, LinearSystem)):
            raise ValueError("a nonlinear problem has no one linear model; each policy has its own")
        model = self.system.model(self.horizon)
        return model if self.navigation is None else self.navigation.filtered(model)

    @cached_property
    def dynamics(self) -> Dynamics:
        """The steps as a function of the state and the control."""
        return self.dynamics_of(self.system)

    def dynamics_of(self, system: System) -> Dynamics:
        """Those of any system. Within a step, white noise needs more terms than at its end."""
        steps = system.dynamics_over(self.horizon, bool(self.shares) or self.duration is not None)
        return replace(steps, terms=2 * steps.terms) if self.shares else steps

    @cached_property
    def objective(self) -> Cost:
        """The cost on the system's own steps."""
        return self.cost.timed(self.system.dt)

    @property
    def terms(self) -> tuple[Any, ...]:
        """Those that its parts bring to every program."""
        return tuple(term for weight, part in self.objective.parts for term in part.terms(weight))

    @property
    def span(self) -> float:
        """The time that all the steps take."""
        return float(self.system.times(self.horizon)[-1])

    def timed(self, span: float) -> Problem:
        """With the steps stretched to this duration, if that is free."""
        if self.duration is None:
            return self
        system = self.system.timed(np.asarray(self.system.dt) * (span / self.span))
        inputs.store(timed := copy(self), system=system, objective=self.cost.timed(system.dt))
        vars(timed).pop("dynamics", None)
        return timed

    @cached_property
    def outputs(self) -> tuple[Output | None, ...]:
        """For each constraint and then each waypoint, what it looks at, unless that is plain."""
        found = [cells.output for cells in self.cells]
        for index, point in enumerate(self.waypoints):
            with inputs.naming(f"waypoints[{index}], {point!r}"):
                found.append(point.output(self.horizon, self.initial.mean, self.shape[2]))
        return tuple(found)

    @cached_property
    def fits(self) -> tuple[LinearOutput | None, ...]:
        """How each of those follows from the state and the control, as far as that is known."""
        points = self.outputs[len(self.cells) :]
        rest = (None if each is None else each.unfitted(*self.shape[1:]) for each in points)
        return *(cells.fit for cells in self.cells), *rest

    def fitted(self, fits: Sequence[LinearOutput | None]) -> Problem:
        """With its outputs linearised about a policy. Without `fits`, it stays as it is."""
        if not fits:
            return self
        cells = tuple(cells.but(fit=fit) for cells, fit in zip(self.cells, fits, strict=False))
        inputs.store(fitted := copy(self), cells=cells, fits=tuple(fits))
        return fitted

    @cached_property
    def shares(self) -> list[float]:
        """Of a step, at which any constraint holds within it."""
        return sorted({share for each in self.outputs if each for share in each.shares if share})

    @property
    def batched(self) -> bool:
        """Whether all its functions have so far taken whole arrays, so that runs are cheap."""
        parts = (each.function for each in (*self.outputs, self.navigation) if each)
        functions = [*parts, *self.cost.functions]
        return self.dynamics.batched and all(each.layouts for each in functions if each)

    @cached_property
    def start(self) -> Gaussian | GaussianMixture:
        """The law of what the controller is first called with: x_0, or its estimate."""
        return self.initial if self.navigation is None else self.navigation.estimate(self.initial)

    @cached_property
    def target_rows(self) -> Array:
        """The rows of the identity that pick the target's coordinates."""
        everything = np.eye(self.system.state_dimension)
        chosen = slice(None) if self.target_coordinates is None else self.target_coordinates
        return everything[:0] if self.target is None else everything[chosen]

    @property
    def target_weights(self) -> Array:
        """The share of the runs that each ending gets. Without a target, there is one ending."""
        return np.ones(1) if self.target is None else self.target.weights

    @property
    def shape(self) -> tuple[int, int, int]:
        """N, n and m."""
        return self.horizon, self.system.state_dimension, self.system.control_dimension

    @cached_property
    def controlled(self) -> Mask:
        """For each step, whether the control may be other than zero."""
        steps = np.arange(self.horizon)
        return np.isin(steps, steps if self.control_steps is None else self.control_steps)

    @cached_property
    def cells(self) -> tuple[Cells, ...]:
        """Each constraint, laid out on this problem's steps."""
        found, (horizon, _, m), system = [], self.shape, self.system
        for index, constraint in enumerate(self.constraints):
            with inputs.naming(self.label(index)):
                cells = Cells(constraint, horizon, self.initial.mean, m, self.control_steps)
                if cells.output and cells.output.shares.any() and not system.continuous:
                    raise ValueError(f"between= {NEEDS_TIME}")
            if cells.output and self.linear and isinstance(system, LinearSystem):
                exact = system.within(horizon, cells.steps, cells.output.shares)
                cells.fit = LinearOutput(*(part[None] for part in exact))
            found.append(cells)
        return tuple(found)

    @cached_property
    def control_ranges(self) -> tuple[Array, Array]:
        """The least and the most of each control alone, as far as the convex constraints say."""
        low, high = np.outer([-np.inf, np.inf], np.ones(self.shape[2]))
        for c in (cells for cells in self.cells if cells.on == "control" and cells.convex):
            start, slope = np.broadcast_arrays(c.g[..., None, :], c.G.mT)
            least, most = c.geometry.safe_interval(start, slope, c.bounds[..., None])
            says = c.G.any(axis=-2) & (least < most)
            low = np.maximum(low, np.where(says, least, -np.inf).max(axis=1).min(axis=0))
            high = np.minimum(high, np.where(says, most, np.inf).min(axis=1).max(axis=0))
        return low, np.maximum(low, high)

    def without_noise(self) -> Problem:
        """The problem of the same start, or estimate, if nothing disturbed it on the way."""
        system, rates = replace(self.system, D=None), getattr(self.system, "rates", None)
        inputs.store(system, rates=rates and replace(rates, noise_intensity=None))
        return replace(self, system=system, initial=self.start, navigation=None)

    def without_code(self) -> Problem:
        """What a file keeps of its outputs' functions: their shapes."""

        def bare(part: Any, name: str, output: Output | None) -> Any:
            if output is None or not callable(function := getattr(part, name)):
                return part
            return replace(part, **{name: Unsaved(output.size, takes_control(function))})

        points = map(bare, self.waypoints, repeat("G"), self.outputs[len(self.cells) :])
        constraints = map(bare, self.constraints, repeat("on"), self.outputs)
        inputs.store(other := copy(self), constraints=tuple(constraints), waypoints=tuple(points))
        return other

    def label(self, index: int) -> str:
        """How messages refer to a constraint."""
        return f"constraints[{index}], {self.constraints[index]!r}"

    def labels(self) -> inputs.Labels:
        """The names of the states and the controls, on which all the parts have to agree."""
        found: inputs.Labels = {}

        def add(name: str, part: object, own: str, axis: str, among: inputs.Labels = found) -> None:
            own = "p" if own == "y" and getattr(part, "G", ()) is None else own
            source, labels = getattr(part, "_labels", {}).get(own, ("", ()))
            inputs.check_labels(among, f"{name}'s {source}", labels, axis)

        parts = [(name, getattr(self, name)) for name in ("system", "initial", "navigation")]
        parts += [("cost", part) for _, part in self.cost.parts]
        for (name, part), axis in product(parts, "xu"):
            add(name, part, axis, axis)
        for i, point in enumerate(self.waypoints):
            add(f"waypoints[{i}]", point, "y", "x")
        for i, each in enumerate(self.constraints):
            if not callable(each.on):
                add(f"constraints[{i}]", each, "y", "x" if each.on == "state" else "u")
        if (chosen := self.target_coordinates) is None or "x" not in found:
            add("target", self.target, "x", "x" if chosen is None else "t")
        else:
            source, names = found["x"]
            add("target", self.target, "x", "x", {"x": (source, tuple(names[i] for i in chosen))})
        return found

    def _check_types(self) -> None:
        inputs.check_type("system", self.system, System, "a LinearSystem or a NonlinearSystem")
        inputs.check_type("initial", self.initial, Distribution, "a Gaussian or a GaussianMixture")
        targets = "a Gaussian, a GaussianMixture or None"
        inputs.check_type("target", self.target, Distribution | None, targets)
        costs = "QuadraticCost(), NormCost(), FuelCost() or a FunctionCost"
        inputs.check_type("cost", self.cost, Cost, costs)
        for index, constraint in enumerate(self.constraints):
            kinds = "a HalfPlanes, NormBound, Cone, KeepOut or KeepOutPolytope"
            inputs.check_type(f"constraints[{index}]", constraint, ChanceConstraint, kinds)
        for index, waypoint in enumerate(self.waypoints):
            inputs.check_type(f"waypoints[{index}]", waypoint, Waypoint, "a Waypoint")
        inputs.check_type("navigation", self.navigation, Navigation | None, "a Navigation")
        inputs.check_type("execution_error", self.execution_error, Gates | None, "a Gates")

    def _check_times(self) -> None:
        self.system.check_horizon(self.horizon)
        if self.duration is None:
            return
        if not 0 < self.duration[0] <= self.duration[1]:
            raise ValueError(f"duration must be (least, longest), above zero; got {self.duration}")
        if not self.system.continuous:
            raise ValueError(f"duration= {NEEDS_TIME}")

    def _check_shapes(self) -> None:
        horizon, n, m = self.shape
        if self.initial.dimension != n:
            raise ValueError(
                f"initial has dimension {self.initial.dimension}; the system has {n} states"
            )
        kernels = len(self.initial.weights) + len(self.target_weights) - 1
        columns = 1 + n  # what no machine could solve; `solve` knows what this one can
        self.fits  # noqa: B018 (this lays out the constraints and the waypoints, or refuses them)
        rows = max(n + m, sum(cells.g.size for cells in self.cells) // horizon)
        if (size := kernels * horizon * rows * columns) > inputs.MAX_MOMENT_ENTRIES:
            raise ValueError(
                f"the problem is above the size limit: {kernels} kernels x a horizon of {horizon} "
                f"x {rows} rows x {columns} columns is {size:,}, and at most "
                f"{inputs.MAX_MOMENT_ENTRIES:,} fit; use fewer kernels, faces or steps"
            )
        for _, part in self.objective.parts:
            part.quadratic(horizon, n, m)
        if self.navigation is not None:
            self.navigation.check(self.initial, horizon)

    def _check_target(self) -> None:
        if self.target is None:
            if self.terminal == "exact" or self.target_coordinates is not None:
                name = 'terminal="exact"' if self.terminal == "exact" else "target_coordinates"
                raise ValueError(f"{name} needs a target; got target=None")
            return
        if self.target_rows.sum(0).max() > 1:
            raise ValueError(f"target_coordinates names one twice: {self.target_coordinates}")
        if self.target.dimension != (p := len(self.target_rows)):
            expected = f"target_coordinates has {p}"
            if self.target_coordinates is None:
                expected = f"the system has {p} states, and target_coordinates= can leave some free"
            raise ValueError(f"target has dimension {self.target.dimension}; {expected}")
        if not is_definite(self.target.covariances):
            raise ValueError("target has a singular covariance; expected a positive definite one")
        if not self.linear or not self.model.D.size:
            return
        inverse = whitening(self.target.covariances[self.target.weights > 0])
        unanswered = np.hstack([self.model.D[0, -1], self.model.error_columns[0, -1]])
        if (ratio := spectral_norm(inverse @ self.target_rows @ unanswered).max() ** 2) > 1 + 1e-9:
            noise, cure = "process noise", "shorten the last step"
            if self.navigation is not None:
                noise, cure = "process noise and navigation error", "improve the navigation"
            raise ValueError(
                f"target is tighter than the last step's {noise}, which no control can answer: "
                f"that is {ratio:.4g} times the target covariance in some direction; "
                f"widen the target or {cure}"
            )

    def __repr__(self) -> str:
        n, m = self.system.state_dimension, self.system.control_dimension
        sizes = {"state": n, "control": m, "step": self.horizon}
        sizes |= {"kernel": len(self.initial.weights), "constraint": len(self.constraints)}
        return f"Problem({', '.join(display.count(size, noun) for noun, size in sizes.items())})"

    def _repr_html_(self) -> str:
        given = ((field.name, getattr(self, field.name)) for field in fields(self))
        rows = [row for row in given if not isinstance(row[1], tuple | None) or row[0] == "target"]
        rows += [(f"waypoints[{i}]", point) for i, point in enumerate(self.waypoints)]
        rows += [(f"constraints[{i}]", c) for i, c in enumerate(self.constraints)]
        return display.table("Problem", ("part", "value"), rows)
