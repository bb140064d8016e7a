"""The planner for nonlinear dynamics: it fits the model anew about each iterate, and judges by it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gmlib.allocation import uniform
from gmlib.policy import Policy, on_model
from gmlib.problem import Problem
from gmlib.program.decisions import Law
from gmlib.program.planner import Convexification, Iterate, Planner
from gmlib.program.solvers import Solver
from gmlib.program.subproblem import Subproblem
from gmlib.program.trust_region import Tether
from gmlib.routes import Routes
from gmlib.scp import tangents
from gmlib.scp.first_path import FirstPath, bend, extent
from gmlib.scp.jacobians import linearized
from gmlib.scp.local_search import TOLERANCE
from gmlib.scp.misfit import misfit
from gmlib.scp.pilot import Fit, fitted
from gmlib.support.errors import InfeasibleError, SolverError
from gmlib.support.linalg import Array, compressed, root
from gmlib.support.moments import Moments
from gmlib.system.linear_model import LinearModel
from gmlib.system.nonlinear import NonlinearSystem
from gmlib.system.user_function import DynamicsError

# The model of the next pass has this much more caution than it is judged by, so that it can settle.
HEADROOM = 1.2
STRAIGHT, TRUST = 1e-7, 0.15  # a bend below the first is rounding, and above the second too much
FIRST_STIFFNESS, STIFFNESSES = 0.03, (1e-6, 1e5)
GRIPS = 1e-3, 0.3
LARGE_MISFIT = 30.0
PATIENCE = 12  # passes with a misfit, after which the iterate is brought to rest
PILOT_SAMPLES = 4096  # in all; a function that takes one state at a time gets a sixteenth


class RelinearizingPlanner(Planner):
    """`caution` multiplies the noise that stands for the model's error, and the pilot's samples."""

    def __init__(
        self,
        problem: Problem,
        routes: Routes,
        solver: Solver,
        tick: Callable[[], object],
        guess: Moments[Array] | None = None,
        caution: float = 1.0,
    ) -> None:
        super().__init__(problem, routes, False, solver, tick)
        assert isinstance(problem.system, NonlinearSystem)
        self.system, self._caution, self._failures = problem.system, caution, 0
        # An exact target needs the noise that the program counts on, and no less.
        self._varies = self.covariances and problem.terminal != "exact"
        self._paths = FirstPath(problem, self.system, routes.kernels, self.goals).find(guess)
        x, u = self._paths.states[..., 0], self._paths.controls[..., 0]
        model = linearized(self.system, x, u, problem.state_scale)
        self._model = replace(model, D=compressed(model.D))
        with suppress(DynamicsError):  # an iterate's own flights may keep clear of that state
            self._model = self._under_regulator().model(caution, self._varies)

    @property
    def model(self) -> LinearModel:
        return self._model

    def convexifications(self) -> list[Convexification]:
        return [self._relinearized]

    def solve(self, subproblem: Subproblem) -> Iterate:
        if subproblem.tether is None:
            stiffness = np.full(len(self.weights), FIRST_STIFFNESS)
            subproblem = replace(subproblem, tether=Tether(self._paths, stiffness))
        try:
            iterate = super().solve(subproblem)
        except (InfeasibleError, SolverError):
            if subproblem.model.varying is None:
                raise
            # Far from the iterate that it was measured on, a noise that varies can run away.
            iterate = super().solve(
                replace(subproblem, model=replace(subproblem.model, varying=None))
            )
        try:
            fit = self._fit(iterate.moments, np.asarray(iterate.policy.noise_gains))
        except DynamicsError:  # the step may have been too long
            self._failures += 1
            if self._failures > 4:
                raise
            return replace(iterate, misfit=np.inf)
        return replace(
            iterate,
            misfit=misfit(iterate, fit.model(self._caution)),
            refit=fit.model(HEADROOM * self._caution, self._varies),
        )

    def _under_regulator(self) -> Fit:
        """The fit about the first paths, before there is an iterate to give the gains."""
        reference = tangents.anchored(self, self.subproblem(uniform)).reference
        assert reference is not None
        start, columns = (
            root(self.routes.kernels.covariances),
            [(0, 0)] * 3 + [(0, self.system.states)],
        )
        x, u = np.pad(self._paths.states, columns), np.pad(self._paths.controls, columns)
        x[:, 0, :, 1:], u[:, 0, :, 1:] = start, reference.gains[:, 0] @ start
        return self._fit(
            on_model(self._model, reference.gains, Moments(self.weights, x, u)), reference.gains
        )

    def _fit(self, moments: Moments[Array], gains: Array) -> Fit:
        each = min(PILOT_SAMPLES // len(self.weights), 2048) // (
            1 if self.system.dynamics.batched else 16
        )
        samples = 2 * int(np.clip(self._caution, 1, 4) * max(each, 64, 8 * self.system.states) / 2)
        return fitted(self.system, moments, gains, self.problem.state_scale, samples)

    def _policy(self, law: Law, model: LinearModel) -> Policy:
        model = model.under(
            root(self.routes.kernels.covariances), np.asarray(law.K), law.V + law.shifts
        )
        return replace(super()._policy(law, model), linearization=model)

    def _relinearized(self, subproblem: Subproblem, iterate: Iterate) -> Subproblem:
        """Take the model about the iterate, and hold the next iterate as tightly as is called for."""
        tether, reference = iterate.subproblem.tether, subproblem.reference
        assert tether is not None
        if iterate.refit is None:
            stiffness = np.maximum(30 * tether.stiffness, 1)
            return replace(subproblem, tether=replace(tether, stiffness=stiffness))
        # The residual depends on the gains, and the program sees only part of that. If neither the
        # score nor the misfit is falling, they are chasing the rest.
        falling = iterate.score < min(tether.scores) * (1 - TOLERANCE) and tether.strain < PATIENCE
        chasing = not falling and iterate.misfit > tether.misfit / 2
        if reference is not None:
            proximal_weight = (
                np.clip(2 * reference.proximal_weight, *GRIPS)
                if chasing
                else reference.proximal_weight / (1 + falling)
            )
            reference = replace(reference, proximal_weight=float(proximal_weight))
        tether = _moved(tether, iterate, iterate.refit, self.problem.state_scale)
        return replace(subproblem, model=iterate.refit, tether=tether, reference=reference)


def _moved(tether: Tether, iterate: Iterate, new: LinearModel, scale: Array) -> Tether:
    """The tether at the iterate: stiffer for a kernel that outran its model, or turned back."""
    old, unit = iterate.subproblem.model, extent(iterate.moments.states[..., 0], scale)
    move = iterate.moments.states[..., 0] - tether.paths.states[..., 0]
    push = iterate.moments.controls[..., 0] - tether.paths.controls[..., 0]
    error = (np.matvec(new.A - old.A, move[:, :-1]) + np.matvec(new.B - old.B, push)) / 2
    error = bend(error, move, unit)
    back = np.sum(move * (move if tether.move is None else tether.move) / unit**2, axis=(1, 2)) < 0
    strain = tether.strain + 1 if iterate.misfit else 0
    too_far = back | (error > TRUST) | (strain > PATIENCE)
    worse = iterate.misfit > max(tether.misfit, LARGE_MISFIT)
    change = np.select([error < STRAIGHT, too_far, worse], [0.01, 4, 2], 0.5)
    stiffness = np.clip(change * tether.stiffness, *STIFFNESSES)
    return Tether(
        iterate.moments, stiffness, move, (tether.scores[1], iterate.score), iterate.misfit, strain
    )
