"""One whole attempt at a problem: pair the kernels, fix the ending, and search over the risks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import inf

from numpy.typing import ArrayLike

from gmlib.allocation import IRA, generous, given, uniform
from gmlib.goals import EDGE
from gmlib.problem import Problem
from gmlib.program.forms import can_fall_back, has_zones
from gmlib.program.planner import Planner
from gmlib.program.solvers import Solver
from gmlib.program.subproblem import Subproblem
from gmlib.routes import Routes
from gmlib.scp.guess import for_routes
from gmlib.scp.obstacles import Sides
from gmlib.scp.outer_loop import NotFoundError, Record
from gmlib.scp.risk_search import search
from gmlib.support.errors import InfeasibleError, SolverError
from gmlib.support.linalg import Array
from gmlib.support.moments import Moments
from gmlib.targets import exact as exact_terminal
from gmlib.targets.pairing import pairings

CLOSE = 0.01  # a violation, in units


@dataclass(frozen=True, eq=False)
class Options:
    """What `solve` was told beside the problem."""

    allocation: str | IRA | Sequence[ArrayLike]
    feedforward: str | None
    solver: Solver
    tick: Callable[[], object]
    guess: Moments[Array] | None = None  # mean paths, where a local search is to start
    factors: bool = False  # whether to take the exact program, however long the noise

    @property
    def own_risks(self) -> bool:
        """Whether the allocation is the user's own arrays."""
        return not isinstance(self.allocation, str | IRA)

    @property
    def method(self) -> str | IRA:
        """How the risks move on from those of `subproblem`."""
        return self.allocation if isinstance(self.allocation, str | IRA) else "uniform"

    def planner(self, problem: Problem, routes: Routes) -> Planner:
        """A planner with these options."""
        shared, searching = self._is_shared(problem, routes), self.method == "optimized"
        return Planner(problem, routes, shared, self.solver, self.tick, searching, self.factors)

    def subproblem(self, planner: Planner) -> Subproblem:
        """Problem 2 under the risks that the allocation starts from."""
        problem, routes = planner.problem, planner.routes
        if isinstance(self.allocation, str | IRA):
            subproblem = planner.subproblem(uniform)
        else:
            subproblem = planner.subproblem(given(problem, routes, self.allocation))
        if has_zones(problem) and (guess := self.guess_for(problem, routes)) is not None:
            return Sides(problem.cells, planner.scaling(subproblem).state_unit).along(
                subproblem, guess
            )
        return subproblem

    def guess_for(self, problem: Problem, routes: Routes) -> Moments[Array] | None:
        """The guess, with a path for each of these routes."""
        return None if self.guess is None else for_routes(self.guess, problem, routes)

    def _is_shared(self, problem: Problem, routes: Routes) -> bool:
        if self.feedforward is None:
            one_end = len(set(routes.destinations)) == 1 and problem.terminal != "exact"
            return one_end or len(routes.origins) == 1
        if self.feedforward == "shared" and problem.terminal == "exact":
            exact_terminal.require_sharing(problem, routes)
        return self.feedforward == "shared"


def attempt(problem: Problem, options: Options, any_policy: bool = False) -> tuple[Planner, Record]:
    """The record has no best iterate if none was found. With `any_policy`, the first one ends it."""
    if problem.terminal == "exact":
        exact_terminal.require_reachable(problem)
    uneven, failed = options.own_risks or options.method == "optimized", []
    for routes in pairings(problem, uneven, replace(options, feedforward=None).planner):
        planner = options.planner(problem, routes)
        if (record := _search(planner, options, any_policy)).best is not None:
            return planner, record
        failed.append((planner, record))
        if not any_policy and planner.covariances and _is_close(record) and can_fall_back(problem):
            planner = replace(options, factors=True).planner(problem, routes)
            if (record := _search(planner, options, any_policy)).best is not None:
                return planner, record
    return failed[0]


def _is_close(record: Record) -> bool:
    """Whether a search failed for want of accuracy, as it can on the edge of feasibility."""
    if isinstance(record.failure, NotFoundError):
        return record.failure.iterate.excess < CLOSE
    return isinstance(record.failure, SolverError)


def least_margin(planner: Planner) -> float:
    """By how many deviations the goals' means clear the constraints."""
    pairs = product(planner.goals, planner.problem.cells)
    return min((goal.margin(cells) for goal, cells in pairs), default=inf)


def _search(planner: Planner, options: Options, any_policy: bool) -> Record:
    subproblem = options.subproblem(planner)
    try:
        # Only the solver's error could take a mean that is fixed on a bound to its safe side.
        if least_margin(planner) <= EDGE:
            raise InfeasibleError("the mean of a goal is not inside the constraints")
        if planner.problem.terminal == "exact":
            subproblem = _exact(planner, subproblem, options.method)
        return search(planner, subproblem, options.method, any_policy)
    except (InfeasibleError, SolverError) as failure:
        return Record(planner.problem, failure=failure)


def _exact(planner: Planner, subproblem: Subproblem, method: str | IRA) -> Subproblem:
    try:
        return exact_terminal.with_ending(planner, subproblem)
    except (InfeasibleError, SolverError):
        if method != "optimized":
            raise
        ending = exact_terminal.with_ending(planner, planner.subproblem(generous))
        return replace(ending, risks=subproblem.risks)
