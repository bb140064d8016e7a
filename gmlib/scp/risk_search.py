"""The three ways to allocate the risk, each as a run of the outer loop."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from math import inf

from gmlib import allocation
from gmlib.allocation import IRA
from gmlib.program.planner import Convexification, Iterate, Planner
from gmlib.program.subproblem import Subproblem
from gmlib.scp import local_search
from gmlib.scp.lower_bound import lower_bound
from gmlib.scp.outer_loop import Record, Stop, descend
from gmlib.verification import recheck

IRA_TOLERANCE = 5e-5  # of the cost
DESCENT_TOLERANCE = 3e-6


def search(
    planner: Planner, subproblem: Subproblem, method: str | IRA, any_policy: bool = False
) -> Record:
    """Solve `subproblem`, then reallocate its risks by this method, unless `any_policy` will do."""
    if method == "optimized":
        return _optimize(planner, subproblem, any_policy)
    iterates = local_search.iterates(planner, subproblem)
    if any_policy:
        return Record(planner.problem).follow(islice(iterates, 1))
    record = Record(planner.problem).follow(iterates)
    if method != "uniform" and record.best is not None and record.failure is None:
        record.follow(_ira(planner, record.best, method if isinstance(method, IRA) else IRA()))
    return record


def _ira(planner: Planner, iterate: Iterate, settings: IRA) -> Iterator[Iterate]:
    """Algorithm 1, after its first solve."""
    relative = local_search.TOLERANCE if planner.local else IRA_TOLERANCE
    stop = Stop(
        relative=0 if settings.tolerance else relative,
        absolute=settings.tolerance or 0,
        passes=settings.max_iterations - 1,
        late=f"IRA had not converged at max_iterations={settings.max_iterations}",
    )
    convexifications = [
        _reallocation(settings.beta),
        *local_search.convexifications(planner, iterate.subproblem),
    ]
    return descend(planner, iterate, convexifications, stop)


def _reallocation(beta: float) -> Convexification:
    def revise(subproblem: Subproblem, iterate: Iterate) -> Subproblem:
        each = list(
            zip(iterate.subproblem.cells, iterate.clearances, iterate.answer.risks, strict=True)
        )
        rough = bool(iterate.subproblem.price)
        active = [cells.active(clearance, risks, rough) for cells, clearance, risks in each]
        if iterate.violation or all(mask.all() or not mask.any() for mask in active):
            return subproblem
        risks = [
            allocation.reallocated(cells, iterate.moments.weights, risks, clearance, mask, beta)
            for (cells, clearance, risks), mask in zip(each, active, strict=True)
        ]
        return replace(subproblem, risks=risks)

    return revise


def _optimize(planner: Planner, subproblem: Subproblem, any_policy: bool) -> Record:
    """Descend from generous risks. That is a local method, so IRA gets its turn as well."""
    generous = replace(subproblem, risks=planner.subproblem(allocation.generous).risks)
    relaxed = local_search.best(planner, generous)
    tolerance = local_search.TOLERANCE if planner.local else DESCENT_TOLERANCE
    stop = Stop(tolerance, enough=inf if any_policy else relaxed.cost * (1 + tolerance))
    convexifications = [*local_search.convexifications(planner, relaxed.subproblem), free_risks]
    bounded = planner.problem.linear and not any_policy
    record = Record(planner.problem, lower_bound=lower_bound(planner, relaxed) if bounded else None)
    record.follow(descend(planner, relaxed, convexifications, stop))
    if record.best is None or record.best.cost > stop.enough:
        planner.forget()
        rival = search(planner, subproblem, IRA(), any_policy).best
        if rival is not None and (record.best is None or rival.score < record.best.score):
            record.follow([rival]).follow(descend(planner, rival, convexifications, stop))
    return record


def free_risks(subproblem: Subproblem, iterate: Iterate) -> Subproblem:
    """Make the risks variables about those that the iterate needs. Over budget, they may stay so."""
    weights, clearances = (
        iterate.moments.weights,
        [c.clearance(iterate.moments) for c in subproblem.cells],
    )
    each = zip(subproblem.cells, clearances, strict=True)
    risks = [allocation.needed(cells, weights, clearance) for cells, clearance in each]
    return replace(
        subproblem,
        risks=risks,
        spreads=[clearance.spreads for clearance in clearances],
        overspend=recheck.overspending(subproblem.cells, weights, risks) > 0,
    )
