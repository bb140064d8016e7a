"""The three ways to allocate the risk, each as a run of the outer loop."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice
from math import inf

from gmlib import allocation
from gmlib.allocation import IRA
from gmlib.program.planner import Plan, Planner, Revision
from gmlib.program.request import Request
from gmlib.scp import local_search
from gmlib.scp.lower_bound import lower_bound
from gmlib.scp.outer_loop import Record, Stop, descend
from gmlib.verification import recheck

IRA_TOLERANCE = 5e-5  # of the cost
DESCENT_TOLERANCE = 3e-6


def search(planner: Planner, request: Request, method: str | IRA, any_plan: bool = False) -> Record:
    """Solve `request`, then reallocate its risks by this method, unless `any_plan` will do."""
    if method == "optimized":
        return _optimize(planner, request, any_plan)
    plans = local_search.plans(planner, request)
    if any_plan:
        return Record(planner.problem).follow(islice(plans, 1))
    record = Record(planner.problem).follow(plans)
    if method != "uniform" and record.best is not None and record.failure is None:
        record.follow(_ira(planner, record.best, method if isinstance(method, IRA) else IRA()))
    return record


def _ira(planner: Planner, plan: Plan, settings: IRA) -> Iterator[Plan]:
    """Algorithm 1, after its first solve."""
    relative = local_search.TOLERANCE if planner.local else IRA_TOLERANCE
    stop = Stop(
        relative=0 if settings.tolerance else relative,
        absolute=settings.tolerance or 0,
        passes=settings.max_iterations - 1,
        late=f"IRA had not converged at max_iterations={settings.max_iterations}",
    )
    revisions = [_reallocation(settings.beta), *local_search.revisions(planner, plan.request)]
    return descend(planner, plan, revisions, stop)


def _reallocation(beta: float) -> Revision:
    def revise(request: Request, plan: Plan) -> Request:
        each = list(zip(plan.request.cells, plan.clearances, plan.answer.risks, strict=True))
        rough = bool(plan.request.price)
        active = [cells.active(clearance, risks, rough) for cells, clearance, risks in each]
        if plan.breach or all(mask.all() or not mask.any() for mask in active):
            return request
        risks = [
            allocation.reallocated(cells, plan.moments.weights, risks, clearance, mask, beta)
            for (cells, clearance, risks), mask in zip(each, active, strict=True)
        ]
        return replace(request, risks=risks)

    return revise


def _optimize(planner: Planner, request: Request, any_plan: bool) -> Record:
    """Descend from generous risks. That is a local method, so IRA gets its turn as well."""
    generous = replace(request, risks=planner.request(allocation.generous).risks)
    relaxed = local_search.best(planner, generous)
    tolerance = local_search.TOLERANCE if planner.local else DESCENT_TOLERANCE
    stop = Stop(tolerance, enough=inf if any_plan else relaxed.cost * (1 + tolerance))
    revisions = [*local_search.revisions(planner, relaxed.request), free_risks]
    bounded = planner.problem.linear and not any_plan
    record = Record(planner.problem, lower_bound=lower_bound(planner, relaxed) if bounded else None)
    record.follow(descend(planner, relaxed, revisions, stop))
    if record.best is None or record.best.cost > stop.enough:
        planner.forget()
        rival = search(planner, request, IRA(), any_plan).best
        if rival is not None and (record.best is None or rival.score < record.best.score):
            record.follow([rival]).follow(descend(planner, rival, revisions, stop))
    return record


def free_risks(request: Request, plan: Plan) -> Request:
    """Make the risks variables about those that the plan needs. Over budget, they may stay so."""
    weights, clearances = plan.moments.weights, [c.clearance(plan.moments) for c in request.cells]
    each = zip(request.cells, clearances, strict=True)
    risks = [allocation.needed(cells, weights, clearance) for cells, clearance in each]
    return replace(
        request,
        risks=risks,
        spreads=[clearance.spreads for clearance in clearances],
        overspend=recheck.overspending(request.cells, weights, risks) > 0,
    )
