"""Solving a request that is not one convex program: which revisions it needs, and from where."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gmlib.program.forms import has_zones
from gmlib.program.planner import Plan, Planner, Revision
from gmlib.program.request import Request
from gmlib.scp import tangents
from gmlib.scp.obstacles import Sides
from gmlib.scp.outer_loop import NotFoundError, Stop, descend, revised
from gmlib.support.errors import InfeasibleError, SolverError
from gmlib.verification import recheck

TOLERANCE = 2e-4  # the share of the cost that a pass has to gain for another to follow
FIRST_PRICE, LAST_PRICE = 30.0, 1e4  # of a unit of breach, against a cost of about 1
FIRST_GRIP, LAST_GRIP = 1e-3, 1.0
DETOUR = 0.02  # zones that add less than this share to the cost are not worth a second start
FAVOUR = 1.002  # of an earlier start, so that rounding does not choose between mirror images
ALIKE = 1.2  # the ratio within which two breaches are taken to have one cause


def revisions(planner: Planner, request: Request, start: Sides | None = None) -> list[Revision]:
    """What has to be made convex anew about each plan. For the paper's problems, nothing."""
    needed: list[Revision] = [_repriced, *planner.revisions()] if planner.local else []
    if has_zones(planner.problem):
        needed.append(start or _sides(planner, request))
    if planner.covariances:
        needed += [tangents.follow, _gripped]
    return needed


def plans(planner: Planner, request: Request, tolerance: float = TOLERANCE) -> Iterator[Plan]:
    """Safe plans under the request's own risks. If it is convex, there is one: the optimum."""
    if planner.local:
        request = replace(request, price=request.price or FIRST_PRICE)
    if planner.covariances and request.anchor is None:
        request = tangents.anchored(planner, request)
    first, stop = planner.solve(request), Stop(tolerance, budgets=False)
    if not first.breach and not first.misfit:
        yield first
    if all(cells.convex for cells in request.cells):
        yield from descend(planner, first, revisions(planner, request), stop)
    else:
        yield from _round_zones(planner, first, stop)


def best(planner: Planner, request: Request, tolerance: float = TOLERANCE) -> Plan:
    """The best of `plans`."""
    return cheapest(plans(planner, request, tolerance))


def cheapest(search: Iterator[Plan]) -> Plan:
    """The best plan of a search. A failure after the first loses nothing."""
    found: list[Plan] = []
    try:
        found.extend(search)
    except (InfeasibleError, SolverError):
        if not found:
            raise
    return min(found, key=lambda plan: plan.score)


def _round_zones(planner: Planner, first: Plan, stop: Stop) -> Iterator[Plan]:
    """From a plan that ignores the zones: open each start, and follow the one that opens best."""
    openings, failures = [], []
    for start in _sides(planner, first.request).starts(first, planner.shared):
        try:
            openings.append(plan := _opening(planner, first, start))
        except (InfeasibleError, SolverError) as failure:
            failures.append(failure)
            continue
        if not plan.breach and not plan.misfit:
            yield plan
        if not plan.breach and (plan.score < (1 + DETOUR) * first.score or first.request.gives):
            break
    for plan in _promising(openings):
        try:
            yield from descend(planner, plan, revisions(planner, plan.request), stop)
            return
        except NotFoundError as failure:
            failures.append(failure)
    raise failures[-1]


def _opening(planner: Planner, plan: Plan, start: Sides) -> Plan:
    """Make passes from a start for as long as each halves the breach."""
    needed = revisions(planner, plan.request, start)
    while True:
        before, plan = plan.breach, planner.solve(revised(plan, needed))
        if not 0 < plan.breach < before / 2:
            return plan


def _promising(openings: list[Plan]) -> list[Plan]:
    """The best, and one to fall back on. Stuck on about the same breach, that would fail too."""
    ranks = {p: (p.breach * FAVOUR**i, p.score * FAVOUR**i) for i, p in enumerate(openings)}
    ranked = sorted(ranks, key=ranks.__getitem__)
    others = [plan for plan in ranked[1:] if plan.breach >= ALIKE * ranked[0].breach]
    return ranked[:1] + others[:1]


def _sides(planner: Planner, request: Request) -> Sides:
    return Sides(planner.problem.cells, planner.scaling(request).state_unit)


def _repriced(request: Request, plan: Plan) -> Request:
    """Keep the price of a breach above what it would gain, but not so far as to swamp the cost."""
    breached = 0 < plan.breach < np.inf
    price = float(np.clip(4 * plan.answer.worth, FIRST_PRICE, LAST_PRICE))
    if (price, breached) == (request.price, request.breached):
        return request
    return replace(request, price=price, breached=breached)


def _gripped(request: Request, plan: Plan) -> Request:
    """Charge more for the control's variance if an exact target was missed.

    Where the cost leaves some of it free, the program fills the target with variance that no gain
    makes. Once all of it has a price, gains are the cheaper way.
    """
    target, anchor = request.goals[0], request.anchor
    if anchor is None or not target.exact:
        return request
    if recheck.spread_error(target, plan.moments) <= recheck.TERMINAL_TOLERANCE:
        return request
    grip = float(np.clip(10 * anchor.grip, FIRST_GRIP, LAST_GRIP))
    return replace(request, anchor=replace(anchor, grip=grip))
