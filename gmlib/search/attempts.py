"""One whole attempt at a problem that is not convex: a local search for each pairing of kernels."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from math import inf

from gmlib.model.goals import Routes, require_inside
from gmlib.model.problem import Problem
from gmlib.paper.algorithm_1 import IRA, algorithm_1
from gmlib.program.planner import Planner
from gmlib.program.subproblem import Iterate
from gmlib.scvx import Settings
from gmlib.search import stages
from gmlib.search.local import NotFoundError, Search, best, or_not_found
from gmlib.search.options import Options
from gmlib.search.record import Record
from gmlib.search.relaxations import generous, lower_bound
from gmlib.search.starts.pairing import pairings
from gmlib.search.terms import ending, zones
from gmlib.search.terms.risks import FreeRisks
from gmlib.support.errors import InfeasibleError, SolverError
from gmlib.support.linalg import Array

CLOSE = 0.01  # a violation, in units, that the covariance layout's own error could explain
# With exact programs, the search over the risks can go on until only the solver's error is left.
RISK_TOLERANCE = 3e-6


def attempt(problem: Problem, options: Options, any_policy: bool = False) -> Record:
    """The record is empty if no policy was found. With `any_policy`, the first one ends it."""
    failed, refusal = [], None
    for routes in pairings(problem, options):
        ending.require_reachable(problem, routes, options.feedforward == "shared")
        try:
            options.risks(problem, routes)
        except ValueError as error:  # the user's risks may be for the routes of another pairing
            refusal = refusal or error
            continue
        failed.append(record := _on_routes(problem, routes, options, any_policy))
        close = record.best is None and _is_close(record.failure) and not any_policy
        if close and options.can_fall_back(problem):
            record = _on_routes(problem, routes, replace(options, factors=True), any_policy)
        if record.best is not None:
            return record
    if refusal and not failed:
        raise refusal
    return failed[0]


def allocated(start: Search, options: Options, any_policy: bool) -> Record:
    """Solve from a start, then reallocate its risks, unless `any_policy` will do."""
    if (method := options.method) == "optimized":
        return _optimized(start, options, any_policy)
    record = Record(start.subproblem.routes)
    record.follow(_until(zones.round_zones(start), inf if any_policy else -inf))
    if isinstance(method, IRA) and record.point and not (any_policy or record.failure):
        accuracy = start.settings.tolerance * options.is_local(start.subproblem.problem)
        with record.noting_failure():
            _ira(record, record.point, method, accuracy)
    return record


def _is_close(failure: Exception | None) -> bool:
    """Whether a search failed for want of accuracy, as it can on the edge of feasibility."""
    if isinstance(failure, NotFoundError):
        return failure.iterate.violation < CLOSE
    return isinstance(failure, SolverError)


def _on_routes(problem: Problem, routes: Routes, options: Options, any_policy: bool) -> Record:
    subproblem, failures = options.subproblem(problem, routes), []
    try:
        require_inside(subproblem.goals, subproblem.cells)
        for start in stages.starts(subproblem, options, Settings()):
            if problem.terminal == "exact":
                start = _with_ending(start, options)
            if (record := allocated(start, options, any_policy)).best is not None:
                return record
            failures.append(record.failure)
    except (InfeasibleError, SolverError) as failure:
        failures.append(failure)
    return Record(routes, failure=failures[0])


def _with_ending(start: Search, options: Options) -> Search:
    try:
        return ending.with_ending(start)
    except (InfeasibleError, SolverError):
        if options.method != "optimized":
            raise
        found = ending.with_ending(start.but(risks=generous(start.subproblem)))
        return found.but(risks=start.subproblem.risks)


def _ira(record: Record, point: Search, settings: IRA, accuracy: float) -> None:
    """Algorithm 1, with a local search in place of each convex program."""

    def solve(risks: Sequence[Array]) -> Iterate:
        nonlocal point
        if (found := best(_until(point.but(risks=risks).points(), inf))).feasible:
            record.keep(found.iterate, point := found)
        return point.iterate  # after a failure the cost is as it was, which ends the algorithm

    algorithm_1(settings, point.iterate, solve, accuracy)


def _optimized(start: Search, options: Options, any_policy: bool) -> Record:
    """Descend from generous risks. That is a local method, so IRA gets its turn as well."""
    subproblem, settings = start.subproblem, start.settings
    relaxed = zones.optimum(start.but(risks=generous(subproblem)))
    if not (local := options.is_local(subproblem.problem)):
        settings = replace(settings, tolerance=RISK_TOLERANCE, remainder=inf)
    least = relaxed.iterate.cost
    enough = inf if any_policy else least + settings.tolerance * abs(least)

    def descent(point: Search) -> Iterator[Search]:
        free = replace(point, settings=settings).adding(FreeRisks())
        return _until(or_not_found(free.points()), enough)

    record = Record(subproblem.routes)
    if subproblem.problem.linear and not subproblem.problem.terms and not any_policy:
        record.lower_bound = lower_bound(relaxed.iterate, options, local or bool(subproblem.terms))
    record.follow(descent(relaxed))
    if record.best is None or record.best.cost > enough:
        anew = replace(start, planner=Planner(options.solver, options.log, many_risks=True))
        rival = allocated(anew, replace(options, allocation=IRA()), any_policy).point
        if rival and (record.best is None or rival.iterate.objective < record.best.objective):
            record.follow([rival]).follow(descent(rival))
    return record


def _until(points: Iterable[Search], enough: float) -> Iterator[Search]:
    """The points up to the first feasible one that costs no more than `enough`."""
    for point in points:
        yield point
        if point.feasible and point.iterate.cost <= enough:
            return
