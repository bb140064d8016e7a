"""From a request to a checked policy: solve, fly the moments in NumPy, and retry if need be."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gmlib.constraints.cells import Cells, Clearance
from gmlib.goals import goals
from gmlib.policy import Policy, propagate
from gmlib.problem import Problem
from gmlib.program import back_off, size
from gmlib.program.assembly import Answer, Program
from gmlib.program.covariance_form import CovarianceDecisions
from gmlib.program.decisions import Decisions, Law
from gmlib.program.forms import is_local, takes_covariances
from gmlib.program.request import Request
from gmlib.program.scaling import Scaling
from gmlib.program.solvers import ATTEMPTS, DIVERGED, Solver
from gmlib.program.working_set import WorkingSet
from gmlib.routes import Routes
from gmlib.support import memory
from gmlib.support.errors import SolverError
from gmlib.support.linalg import Array
from gmlib.support.moments import Moments
from gmlib.system.linear_model import LinearModel
from gmlib.verification import recheck

Allocate = Callable[[Cells, Array], Array]  # from a constraint and the weights to its risks
Revision = Callable[[Request, "Plan"], Request]


@dataclass(frozen=True, eq=False)
class Plan:
    """A policy that meets its request, with `answer.risks` and after `answer.give`."""

    request: Request
    answer: Answer
    policy: Policy
    moments: Moments[Array]
    cost: float
    score: float  # what the program minimises: the cost, and the price of any give
    clearances: list[Clearance]
    breach: float = 0.0  # by how many units it breaks a request that has a price
    # With nonlinear dynamics: the model about this plan, and how much worse the plan does on it.
    refit: LinearModel | None = None
    misfit: float = 0.0

    @property
    def sides(self) -> tuple[Array | None, ...]:
        """For each constraint that is a keep-out, those of its tangent planes."""
        return tuple(cells.sides for cells in self.request.cells)

    @property
    def excess(self) -> float:
        """The breach, and the share by which a budget is overspent. At zero the policy is safe."""
        spent = recheck.overspending(self.request.cells, self.moments.weights, self.answer.risks)
        return self.breach + spent


class Planner:
    """Solves requests on one problem. The working set and the back-off carry over."""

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
        """The model of a first request."""
        return self.problem.model

    def revisions(self) -> list[Revision]:
        """What the model needs from pass to pass. A linear system's needs nothing."""
        return []

    def forget(self) -> None:
        """Start the working set and the back-off anew."""
        self._hair = back_off.first_hair(self.covariances)
        self._working = WorkingSet([(len(self.weights), *c.shape) for c in self.problem.cells])
        self._guess: Moments[Array] | None = None

    def for_problem(self, problem: Problem) -> "Planner":
        """A planner like this one, for another problem with the same kernels."""
        return Planner(problem, self.routes, self.shared, self.solver, self._tick)

    def request(self, allocate: Allocate | Sequence[Array]) -> Request:
        """Problem 2 under this allocation. An exact target is taken as a bound."""
        cells = self.problem.cells
        bounds = [replace(goal, exact=False) for goal in self.goals]
        risks = [allocate(c, self.weights) for c in cells] if callable(allocate) else allocate
        return Request(self.model, bounds, cells, risks)

    def scaling(self, request: Request) -> Scaling:
        """The units for a request. They serve for as long as the model stays."""
        if self._scaling is None or self._scaling.model is not request.model:
            kernels = self.routes.kernels
            self._scaling = Scaling(self.problem, kernels, request.model, self.goals, request.cells)
        return self._scaling

    def decisions(self, request: Request) -> Decisions:
        """The variables for a request. They serve for as long as its model and its anchor stay."""
        old, scaling = self._decisions, self.scaling(request)
        if old is None or old.scaling is not scaling or old.anchor is not request.anchor:
            given = (
                self.routes.kernels,
                self.problem.cost,
                scaling,
                self.shared,
                self.solver.quadratic,
            )
            anchor = request.anchor
            old = Decisions(*given) if anchor is None else CovarianceDecisions(*given, anchor)
        self._decisions = old
        return old

    def solve(self, request: Request) -> Plan:
        """The optimal plan. Raises InfeasibleError, or SolverError if every attempt fails."""
        self.solves += 1
        decisions = self.decisions(request)
        units = [decisions.units(cells) for cells in request.cells]
        if request.spreads is not None:  # a risk can move only in a cell that the program holds
            each = zip(request.risks, request.cells, strict=True)
            self._working.include(
                [(risks > cells.least_risk) & cells.convex for risks, cells in each]
            )
        if request.anchor is not None:  # beside the covariances, cells cost less than a new solve
            self._working.include([np.array(cells.convex) for cells in request.cells])
        guess = [cells.clearance(self._guess or decisions.reference) for cells in request.cells]
        self._working.grow(_slacks(request.cells, guess, request.risks, units))
        for attempt in range(ATTEMPTS):
            hair = self._hair
            try:
                return self._attempt(request, units, attempt)
            except SolverError:
                if attempt == ATTEMPTS - 1 and self._hair == hair:
                    raise
        return self._attempt(request, units, ATTEMPTS - 1)  # with the hair that it asked for

    def _attempt(self, request: Request, units: Sequence[Array], attempt: int) -> Plan:
        while True:
            plan = self._plan(request, attempt)
            slacks = _slacks(request.cells, plan.clearances, plan.answer.risks, units)
            if not self._working.grow(slacks):
                break
        if request.price:
            plan = self._measured(plan, slacks)
        elif not request.gives:  # the other requests only ask how much must give
            self._check(plan, slacks, attempt)
        self._guess = plan.moments
        self._working.prune(slacks)
        return plan

    def _plan(self, request: Request, attempt: int) -> Plan:
        decisions, form = self.decisions(request), (request, self._working.masks, self._hair)
        if attempt or self._program is None or not self._program.serves(*form):
            count, solver = len(self.weights), self.solver.name
            held = [mask.sum() / count for mask in self._working.masks]
            needed = size.needed(self.problem, self.covariances, held, count, solver)
            size.require(self.problem, needed, self._room)
            self._program = Program(decisions, self.problem.cost, *form)
        answer = self._program.solve(self.solver, request.risks, attempt)
        self._tick()
        if not np.abs(answer.values).max() < DIVERGED:
            raise SolverError("the solver diverged")
        policy = self._policy(decisions.law(answer.values, request.goals), request.model)
        cost = self.problem.cost
        moments = propagate(policy, joint=not cost.by_step)
        clearances = [cells.clearance(moments) for cells in request.cells]
        for c, give in answer.give.items():
            clearances[c] = replace(clearances[c], margins=clearances[c].margins + give)
        score = cost.score(moments) + answer.paid
        return Plan(request, answer, policy, moments, cost.value(moments), score, clearances)

    def _measured(self, plan: Plan, slacks: Sequence[Array]) -> Plan:
        """The plan with its true breach. What the program did not know of calls for more hair."""
        goals, moments = plan.request.goals, plan.moments
        if fault := recheck.goal_fault([replace(g, pools=[], exact=False) for g in goals], moments):
            raise SolverError(f"the solver's policy was rejected: {fault}")
        errors = [
            recheck.spread_error(g, moments) for g in goals if g.name not in plan.request.gives
        ]
        breaches = [back_off.TOUCHING - slack.min() for slack in slacks]
        breach = max([0, *breaches, *(error - recheck.TERMINAL_TOLERANCE for error in errors)])
        if not all(cells.convex for cells in plan.request.cells):
            return replace(plan, breach=np.inf)
        if breach > 2 * plan.answer.breach:
            self._hair = back_off.widened(self._hair, -breach, plan.answer.values)
        return replace(plan, breach=float(breach))

    def _check(self, plan: Plan, slacks: Sequence[Array], attempt: int) -> None:
        fault = recheck.goal_fault(plan.request.goals, plan.moments)
        for c, slack in enumerate(slacks):
            if slack.min() < back_off.TOUCHING:
                fault = f"it breaks {self.problem.label(c)}"
                if attempt:  # a wider hair costs something, so other settings are tried first
                    self._hair = back_off.widened(self._hair, slack.min(), plan.answer.values)
        if fault and (growth := self.decisions(plan.request).scaling.growth) > np.log(1e6):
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
