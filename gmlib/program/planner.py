"""From a subproblem to a checked policy: solve, fly the moments in NumPy, and retry if need be."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gmlib.constraints.cells import Cells, Clearance
from gmlib.goals import goals
from gmlib.policy import Policy, propagate
from gmlib.problem import Problem
from gmlib.program import size
from gmlib.program.assembly import Answer, Program
from gmlib.program.back_off import TOUCHING, first_back_off, widened
from gmlib.program.covariance_form import CovarianceDecisions
from gmlib.program.decisions import Decisions, Law
from gmlib.program.forms import is_local, takes_covariances
from gmlib.program.scaling import Scaling
from gmlib.program.solvers import ATTEMPTS, DIVERGED, Solver
from gmlib.program.subproblem import Subproblem
from gmlib.program.working_set import WorkingSet
from gmlib.routes import Routes
from gmlib.support import memory
from gmlib.support.errors import SolverError
from gmlib.support.linalg import Array
from gmlib.support.moments import Moments
from gmlib.system.linear_model import LinearModel
from gmlib.verification import recheck

Allocate = Callable[[Cells, Array], Array]  # from a constraint and the weights to its risks
Convexification = Callable[[Subproblem, "Iterate"], Subproblem]


@dataclass(frozen=True, eq=False)
class Iterate:
    """A policy that meets its subproblem, with `answer.risks` and after `answer.give`."""

    subproblem: Subproblem
    answer: Answer
    policy: Policy
    moments: Moments[Array]
    cost: float
    score: float  # what the program minimises: the cost, and the price of any give
    clearances: list[Clearance]
    violation: float = 0.0  # by how many units it breaks a subproblem that has a price
    # With nonlinear dynamics: the model about this iterate, and how much worse the iterate does on it.
    refit: LinearModel | None = None
    misfit: float = 0.0

    @property
    def sides(self) -> tuple[Array | None, ...]:
        """For each constraint that is a keep-out, those of its tangent planes."""
        return tuple(cells.sides for cells in self.subproblem.cells)

    @property
    def excess(self) -> float:
        """The violation, and the share by which a budget is overspent. At zero the policy is safe."""
        spent = recheck.overspending(self.subproblem.cells, self.moments.weights, self.answer.risks)
        return self.violation + spent


class Planner:
    """Solves subproblems on one problem. The working set and the back-off carry over."""

    def __init__(
        self,
        problem: Problem,
        routes: Routes,
        shared: bool,
        solver: Solver,
        tick: Callable[[], object],
        searching: bool = False,
        factors: bool = False,
    ) -> None:
        self.problem, self.routes, self.shared, self.solver = problem, routes, shared, solver
        self.weights, self.goals, self._tick = routes.kernels.weights, goals(problem, routes), tick
        self.covariances = not factors and takes_covariances(problem, searching)
        self.local = not factors and is_local(problem, searching)
        self.solves, self._room = 0, memory.available()
        self._scaling: Scaling | None = None
        self._decisions: Decisions | None = None
        self._program: Program | None = None
        self.forget()

    @property
    def model(self) -> LinearModel:
        """The model of a first subproblem."""
        return self.problem.model

    def convexifications(self) -> list[Convexification]:
        """What the model needs from pass to pass. A linear system's needs nothing."""
        return []

    def forget(self) -> None:
        """Start the working set and the back-off anew."""
        self._back_off = first_back_off(self.covariances)
        self._working = WorkingSet([(len(self.weights), *c.shape) for c in self.problem.cells])
        self._guess: Moments[Array] | None = None

    def for_problem(self, problem: Problem) -> "Planner":
        """A planner like this one, for another problem with the same kernels."""
        return Planner(problem, self.routes, self.shared, self.solver, self._tick)

    def subproblem(self, allocate: Allocate | Sequence[Array]) -> Subproblem:
        """Problem 2 under this allocation. An exact target is taken as a bound."""
        cells = self.problem.cells
        bounds = [replace(goal, exact=False) for goal in self.goals]
        risks = [allocate(c, self.weights) for c in cells] if callable(allocate) else allocate
        return Subproblem(self.model, bounds, cells, risks)

    def scaling(self, subproblem: Subproblem) -> Scaling:
        """The units for a subproblem. They serve for as long as the model stays."""
        if self._scaling is None or self._scaling.model is not subproblem.model:
            kernels = self.routes.kernels
            self._scaling = Scaling(
                self.problem, kernels, subproblem.model, self.goals, subproblem.cells
            )
        return self._scaling

    def decisions(self, subproblem: Subproblem) -> Decisions:
        """The variables for a subproblem. They serve for as long as its model and its reference stay."""
        old, scaling = self._decisions, self.scaling(subproblem)
        if old is None or old.scaling is not scaling or old.reference is not subproblem.reference:
            given = (
                self.routes.kernels,
                self.problem.cost,
                scaling,
                self.shared,
                self.solver.quadratic,
            )
            reference = subproblem.reference
            old = Decisions(*given) if reference is None else CovarianceDecisions(*given, reference)
        self._decisions = old
        return old

    def solve(self, subproblem: Subproblem) -> Iterate:
        """The optimal iterate. Raises InfeasibleError, or SolverError if every attempt fails."""
        self.solves += 1
        decisions = self.decisions(subproblem)
        units = [decisions.units(cells) for cells in subproblem.cells]
        if subproblem.spreads is not None:  # a risk can move only in a cell that the program holds
            each = zip(subproblem.risks, subproblem.cells, strict=True)
            self._working.include(
                [(risks > cells.least_risk) & cells.convex for risks, cells in each]
            )
        if (
            subproblem.reference is not None
        ):  # beside the covariances, cells cost less than a new solve
            self._working.include([np.array(cells.convex) for cells in subproblem.cells])
        guess = [cells.clearance(self._guess or decisions.origin) for cells in subproblem.cells]
        self._working.grow(_slacks(subproblem.cells, guess, subproblem.risks, units))
        for attempt in range(ATTEMPTS):
            back_off = self._back_off
            try:
                return self._attempt(subproblem, units, attempt)
            except SolverError:
                if attempt == ATTEMPTS - 1 and self._back_off == back_off:
                    raise
        return self._attempt(subproblem, units, ATTEMPTS - 1)  # with the back_off that it asked for

    def _attempt(self, subproblem: Subproblem, units: Sequence[Array], attempt: int) -> Iterate:
        while True:
            iterate = self._plan(subproblem, attempt)
            slacks = _slacks(subproblem.cells, iterate.clearances, iterate.answer.risks, units)
            if not self._working.grow(slacks):
                break
        if subproblem.price:
            iterate = self._measured(iterate, slacks)
        elif not subproblem.relaxed:  # the other subproblems only ask how much must give
            self._check(iterate, slacks, attempt)
        self._guess = iterate.moments
        self._working.prune(slacks)
        return iterate

    def _plan(self, subproblem: Subproblem, attempt: int) -> Iterate:
        decisions, form = (
            self.decisions(subproblem),
            (subproblem, self._working.masks, self._back_off),
        )
        if attempt or self._program is None or not self._program.serves(*form):
            count, solver = len(self.weights), self.solver.name
            held = [mask.sum() / count for mask in self._working.masks]
            needed = size.needed(self.problem, self.covariances, held, count, solver)
            size.require(self.problem, needed, self._room)
            self._program = Program(decisions, self.problem.cost, *form)
        answer = self._program.solve(self.solver, subproblem.risks, attempt)
        self._tick()
        if not np.abs(answer.values).max() < DIVERGED:
            raise SolverError("the solver diverged")
        policy = self._policy(decisions.law(answer.values, subproblem.goals), subproblem.model)
        cost = self.problem.cost
        moments = propagate(policy, joint=not cost.by_step)
        clearances = [cells.clearance(moments) for cells in subproblem.cells]
        for c, give in answer.give.items():
            clearances[c] = replace(clearances[c], margins=clearances[c].margins + give)
        score = cost.score(moments) + answer.paid
        return Iterate(subproblem, answer, policy, moments, cost.value(moments), score, clearances)

    def _measured(self, iterate: Iterate, slacks: Sequence[Array]) -> Iterate:
        """The iterate with its true violation. What the program did not know of calls for more back_off."""
        goals, moments = iterate.subproblem.goals, iterate.moments
        if fault := recheck.goal_fault([replace(g, pools=[], exact=False) for g in goals], moments):
            raise SolverError(f"the solver's policy was rejected: {fault}")
        errors = [
            recheck.spread_error(g, moments)
            for g in goals
            if g.name not in iterate.subproblem.relaxed
        ]
        breaches = [TOUCHING - slack.min() for slack in slacks]
        violation = max([0, *breaches, *(error - recheck.TERMINAL_TOLERANCE for error in errors)])
        if not all(cells.convex for cells in iterate.subproblem.cells):
            return replace(iterate, violation=np.inf)
        if violation > 2 * iterate.answer.violation:
            self._back_off = widened(self._back_off, -violation, iterate.answer.values)
        return replace(iterate, violation=float(violation))

    def _check(self, iterate: Iterate, slacks: Sequence[Array], attempt: int) -> None:
        fault = recheck.goal_fault(iterate.subproblem.goals, iterate.moments)
        for c, slack in enumerate(slacks):
            if slack.min() < TOUCHING:
                fault = f"it breaks {self.problem.label(c)}"
                if attempt:  # a wider back_off costs something, so other settings are tried first
                    self._back_off = widened(self._back_off, slack.min(), iterate.answer.values)
        if fault and (growth := self.decisions(iterate.subproblem).scaling.growth) > np.log(1e6):
            fault += (
                f". A multiplies every rounding error by 1e{growth / np.log(10):.0f} over the "
                "horizon: shorten it, or close an inner loop that stabilises A"
            )
        if fault:
            raise SolverError(f"the solver's policy was rejected: {fault}")

    def _policy(self, law: Law, model: LinearModel) -> Policy:
        kernels = self.routes.kernels
        return Policy(
            system=self.problem.system,
            kernels=kernels,
            routes=np.column_stack([self.routes.origins, self.routes.destinations]),
            feedforward=law.V,
            offsets=np.zeros_like(law.shifts) if self.shared else law.shifts,
            gains=law.L,
            centers=np.tile(kernels.mean, (len(law.L), 1)) if self.shared else kernels.means,
            noise_gains=law.K,
            navigation=self.problem.navigation,
        )


def _slacks(
    cells: Sequence[Cells],
    clearances: Sequence[Clearance],
    risks: Sequence[Array],
    units: Sequence[Array],
) -> list[Array]:
    """In units. A zone that has no sides yet is left out."""
    each = zip(cells, clearances, risks, units, strict=True)
    return [
        np.where(one.convex, one.slack(clearance, risk) / unit, np.inf)
        for one, clearance, risk, unit in each
    ]
