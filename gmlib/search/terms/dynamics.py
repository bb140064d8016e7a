"""Nonlinear dynamics: a linear model about each kernel's path, its defects, and a trust region."""

from dataclasses import dataclass, field, replace

import numpy as np

from gmlib.model.constraints.cells import faced
from gmlib.model.moments import Moments
from gmlib.model.problem import Problem
from gmlib.model.system.dynamics import Dynamics
from gmlib.model.system.linear_model import LinearModel
from gmlib.model.system.varying_noise import VaryingNoise
from gmlib.program.assembly import Program
from gmlib.program.layouts.means import Path
from gmlib.program.subproblem import Iterate, Subproblem, Term
from gmlib.program.units import Reference, measured, regulated
from gmlib.scvx import State, Step
from gmlib.search import linearization
from gmlib.search.differences import mean_change
from gmlib.search.terms.duration import by_stretch
from gmlib.search.terms.local_cost import LocalCost
from gmlib.support.linalg import Array
from gmlib.verification.recheck import spread_error
from gmlib.verification.resolution import resolution

PATH_TOLERANCE = 1e-5  # in units: a hundred such defects move the cost by a tenth of a percent
PATH_RESOLUTION = 1e-2  # in units, until there is a policy: the integrator errs by less than that
CONTROL_FALL = 0.3  # of its unit in one renewal, which is just enough to count as a change
SLIGHT_MOVE = 0.03  # in units: too little to change them by a factor of e
# A policy holds if, on the model about its own path, its means move by no more than this many of a
# goal's deviations and its spreads by no more than this share. Each is half of what the Monte Carlo
# check allows. Its cost may rise by the same share as its spreads.
MEAN_TOLERANCE, SPREAD_TOLERANCE = 0.02, 2.5e-3
LEAST_COST = 1e-2  # in units: below it, the cost counts as nothing, and not by its own digits
HEADROOM = 1.2  # the program plans for this many times the linearisation error that it is judged by
# A coordinate that ends freely may hardly move, as a mass does. Its defects then count by what they
# do to the others, down to this many times less than by its own motion.
LOOSEST = 30.0


@dataclass(frozen=True, eq=False)
class NonlinearDynamics(Term):
    """x_{k+1} = A x_k + B u_k + drift - xi_k for the means. Arrays have the shape (K, N, n)."""

    dynamics: Dynamics
    inflation: float  # of the covariance of the linearisation error
    free_gains: bool  # whether covariances will be unknowns, so that the error grows with them
    least_units: Array | float = 0.0  # of the state: rounding is no measure of what hardly moves
    defects: Array = field(default_factory=lambda: Term.defects)
    defect_units: Array = field(default_factory=lambda: Term.defects)
    stretch_slopes: Array | float = 0.0  # of each step's end in a free duration
    error: float = np.inf

    def of(self, problem: Problem) -> Dynamics:
        """The dynamics on that problem's steps, which may have been stretched."""
        return replace(self.dynamics, dt=problem.system.dt)

    def fitted(self, subproblem: Subproblem) -> Subproblem:
        points = subproblem.reference.moments.points
        slopes = by_stretch(subproblem, lambda problem: self.of(problem).at(points))
        return subproblem.with_term(replace(self, stretch_slopes=slopes))

    def add_to(self, program: Program) -> None:
        subproblem, (xi, correction) = program.subproblem, program.virtual[type(self)]
        drift = -1.0 * xi + (self.defects + correction)
        if program.stretch is not None:
            drift += program.stretched(self.stretch_slopes)
        program.drift.append(drift)
        share = np.sqrt(program.state.trust_weight / self.defects[..., 0].size)
        for on in ("state", "control"):
            before = subproblem.reference.moments.of(on)[..., 0]
            step = program.layout.moments.of(on)[..., 0] - before
            program.squares.append((share / subproblem.units.of(on)) * step)

    def true_defects(self, iterate: Iterate, subproblem: Subproblem) -> Array:
        """Those of its means, if it keeps the reference's spreads. Mere rounding does not count."""
        old, new = subproblem.reference.moments, iterate.moments
        xi, ends = iterate.defects[type(self)], new.states[:, 1:, :, 0]
        before = after = self.of(iterate.subproblem.problem).impatient().at
        if subproblem.layout is Path:
            return xi + self.dynamics.beyond_rounding(after(new.points) - ends - xi, ends)
        if subproblem.problem.system is not iterate.subproblem.problem.system:  # it was stretched
            before = self.of(subproblem.problem).at
        change = mean_change(before, after, old, new, np.s_[:-1])
        found = self.defects + change - (ends - old.states[:, 1:, :, 0])
        return xi + self.dynamics.beyond_rounding(found - xi, ends)

    def lagrangian(self, subproblem: Subproblem, problem: Problem, z: Array, lam: Array) -> Array:
        steps = np.matvec(self.of(problem).impatient().at(z[:, :-1]), lam)
        return np.pad(steps, [(0, 0), (0, 1), (0, 0)])

    def moved(self, subproblem: Subproblem, iterate: Iterate, step: Step | None) -> Subproblem:
        if subproblem.layout is Path:
            return about_path(subproblem, iterate.moments, iterate)
        reference = Reference(np.asarray(iterate.policy.noise_gains), iterate.moments)
        return about_policy(replace(subproblem, reference=reference), iterate)

    def placed(self, subproblem: Subproblem) -> Subproblem:
        model, paths, unit = subproblem.model, subproblem.reference.moments, subproblem.units.state
        defects = model.defects(paths.states[..., 0], paths.controls[..., 0])
        free = ~np.any([goal.G.any(axis=(0, 1)) for goal in subproblem.goals], axis=0)
        effects = (np.abs(model.A - np.eye(len(unit))).sum(axis=1) / unit[:, None]).max(axis=(0, 1))
        if cost := subproblem.term(LocalCost):
            # A slope of the cost buys a virtual control of slope / w. Were that more than a unit,
            # the next unit would be larger for it, and a cost that is a state would fall for ever.
            slopes = np.abs(cost.slopes[..., : len(unit)]).sum(axis=(0, 1)) * unit
            shares = slopes / (slopes.sum() or 1)
            effects = np.maximum(effects, np.sqrt(shares / State.defect_weight) / unit)
        unit = np.maximum(unit, free / np.maximum(effects, 1 / (LOOSEST * unit)))
        units = np.broadcast_to(unit * np.sqrt(len(defects) / model.shape[0]), defects.shape)
        return subproblem.with_term(replace(self, defects=defects, defect_units=units))


def of(subproblem: Subproblem) -> NonlinearDynamics:
    """The term of a problem that is not linear."""
    term = subproblem.term(NonlinearDynamics)
    assert term is not None
    return term


def is_flat_in_control(subproblem: Subproblem) -> bool:
    """Whether the cost has no curvature in the control, and leaves it to its bounds."""
    return not subproblem.cost.convex and np.ndim(subproblem.quadratic.slopes) == 0


def remeasured(subproblem: Subproblem, least_control: Array | float = 0.0) -> Subproblem:
    """With the units about its reference."""
    problem, model = subproblem.problem, subproblem.model.without_growth()
    regulator = regulated(subproblem.quadratic, subproblem.routes.kernels, model, subproblem.goals)
    moments = subproblem.reference.moments
    least = (0.0 if problem.linear else of(subproblem).least_units), least_control
    units = measured(problem, subproblem.quadratic, model, regulator, moments, *least)
    return replace(subproblem, units=units)


def about_path(
    subproblem: Subproblem, paths: Moments[Array], planned: Iterate | None = None
) -> Subproblem:
    """The plain linearisation about mean paths, which need not obey the dynamics.

    If a search `planned` them, the units are renewed only when they are off by a factor of e, so
    that the merit function stays the same. The control's may then fall only slowly, since the
    virtual control may be doing its work, and not at all while a slack is.
    """
    term, units, problem = of(subproblem), subproblem.units, subproblem.problem
    paths = replace(paths, controls=paths.controls * problem.controlled[:, None, None]).certain()
    term = replace(term, dynamics=replace(term.of(problem), scale=PATH_RESOLUTION * units.state))
    model = linearization.expected(term.dynamics, paths.points, units)[0]
    model = model.controlled_on(problem.controlled)
    moved = np.abs((paths.points - subproblem.reference.moments.points) / units.both).max()
    reference = Reference(0 * model.B.mT, paths)
    subproblem = subproblem.with_term(term, layout=Path, model=model, reference=reference).fitted()
    if planned is None:
        subproblem = remeasured(subproblem, units.control * is_flat_in_control(subproblem))
    elif moved > SLIGHT_MOVE:
        renewed = remeasured(subproblem, units.control * (1 if planned.violation else CONTROL_FALL))
        if np.abs(np.log(renewed.units.both / units.both)).max() > 1:
            subproblem = renewed
    x = paths.states[..., 0]
    real = term.dynamics.beyond_rounding(model.defects(x, paths.controls[..., 0]), x[:, 1:])
    error = np.abs(real / subproblem.units.state).max() / PATH_TOLERANCE
    return subproblem.with_term(replace(of(subproblem), error=float(error))).placed()


def with_noise(subproblem: Subproblem) -> Subproblem:
    """A subproblem about a path, with the system's own noise and sensors along it."""
    if subproblem.problem.linear:
        return subproblem
    paths, gains = subproblem.reference.moments, subproblem.reference.gains
    model = replace(subproblem.model, D=of(subproblem).dynamics.noise(paths.points)[0])
    none = paths.certain(model.shape[1])
    fit = linearization.Fit.of(subproblem.problem, none, gains, model, subproblem.units)
    return remeasured(replace(subproblem, model=fit.inflated(0)))


def about_policy(subproblem: Subproblem, planned: Iterate | None = None) -> Subproblem:
    """With the statistical linearisation about its reference, which may be a `planned` policy.

    If it is not, a stage begins. Only then is all of the noise known, so the units are renewed.
    """
    problem, moments = subproblem.problem, subproblem.reference.moments
    if problem.linear:
        return remeasured(subproblem)
    term, gains, exact = of(subproblem), subproblem.reference.gains, problem.terminal == "exact"
    scale = resolution(problem, subproblem.goals, subproblem.model, gains, moments)
    term = replace(term, dynamics=replace(term.of(problem), scale=scale), error=np.inf)
    fit = linearization.fitted(problem, term.dynamics, moments, gains, subproblem.units)
    inflation = term.inflation * (1 if exact else HEADROOM)  # an exact target needs all its noise
    model = fit.inflated(inflation)
    found = _on_model(model, gains, moments, joint=not subproblem.cost.by_step)
    found = moments.means().beside(found.states[..., 1:], found.controls[..., 1:])
    noise = None if exact else model.varying
    if term.free_gains and not exact:
        growth = fit.growth(term.dynamics, inflation, found)
        noise = replace(noise or VaryingNoise(model.D), growth=growth)
    model, reference = replace(model, varying=noise), Reference(gains, found)
    subproblem = subproblem.with_term(term, model=model, reference=reference).fitted()
    if planned is None:
        return remeasured(subproblem).placed()
    judged = _on_model(fit.inflated(term.inflation), gains, moments)
    term = replace(of(subproblem), error=_error(planned, subproblem, judged))
    return subproblem.with_term(term).placed()


def _on_model(
    model: LinearModel, K: Array, own: Moments[Array], joint: bool = False
) -> Moments[Array]:
    """The moments on `model` of a policy that expects its `own`, and answers the rest by K."""
    x, u = (each[..., : 1 + model.shape[1]] for each in (own.states, own.controls))
    states, controls = model.propagate(x[:, 0], lambda k, now: u[:, k] + K[:, k] @ (now - x[:, k]))
    return Moments(own.weights, *model.with_noise(states, controls, K, joint))


def _error(iterate: Iterate, fitted: Subproblem, found: Moments[Array]) -> float:
    """By how many tolerances the means and the spreads that are found are worse than planned."""
    planned, spreads = iterate.moments, [0.0]
    offsets = found.states[..., 0] - planned.states[..., 0]
    means = [np.abs(offsets[:, -1] / planned.tolerances(-1, np.eye(planned.shape[1]))).max()]
    for before, goal in zip(iterate.subproblem.goals, fitted.goals, strict=True):
        allowed = 1 + max(spread_error(before, planned), 0)
        misses = np.matvec(goal.measured(planned).scaling, goal.misses(found.states[..., 0]))
        means.append(np.linalg.norm(misses, axis=1).max() / allowed)
        spreads.append((1 + spread_error(goal, found)) / allowed - 1)
    # The feedback can hide a defect from all of those, at a cost that the plan does not count.
    spent = found.means().beside(planned.states[..., 1:], planned.controls[..., 1:])
    excess = fitted.cost.value(spent) - fitted.cost.value(planned)
    spreads.append(excess / (abs(iterate.cost) + LEAST_COST * fitted.cost_unit))
    sides = [cells.sides for cells in iterate.cells]
    each = zip(iterate.cells, faced(fitted.problem.cells, sides), iterate.risks, strict=True)
    for cells, true, risks in each:
        if cells.convex:
            slack = true.slack(new := true.clearance(found), risks)
            short = np.minimum(cells.slack(cells.clearance(planned), risks), 0)
            needed = np.maximum(new.margins - slack - short, 1e-200)
            spreads.append(np.max((short - slack) / needed))
    return float(max(max(means) / MEAN_TOLERANCE, max(spreads) / SPREAD_TOLERANCE))
