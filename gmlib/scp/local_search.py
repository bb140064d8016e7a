"""Solving a subproblem that is not one convex program: which convexifications it needs, and from where."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gmlib.program.forms import has_zones
from gmlib.program.planner import Convexification, Iterate, Planner
from gmlib.program.subproblem import Subproblem
from gmlib.scp import tangents
from gmlib.scp.obstacles import Sides
from gmlib.scp.outer_loop import NotFoundError, Stop, descend, revised
from gmlib.support.errors import InfeasibleError, SolverError
from gmlib.verification import recheck

TOLERANCE = 2e-4  # the share of the cost that a pass has to gain for another to follow
FIRST_PRICE, LAST_PRICE = 30.0, 1e4  # of a unit of violation, against a cost of about 1
FIRST_GRIP, LAST_GRIP = 1e-3, 1.0
DETOUR = 0.02  # zones that add less than this share to the cost are not worth a second start
FAVOUR = 1.002  # of an earlier start, so that rounding does not choose between mirror images
ALIKE = 1.2  # the ratio within which two breaches are taken to have one cause


def convexifications(
    planner: Planner, subproblem: Subproblem, start: Sides | None = None
) -> list[Convexification]:
    """What has to be made convex anew about each iterate. For the paper's problems, nothing."""
    needed: list[Convexification] = (
        [_repriced, *planner.convexifications()] if planner.local else []
    )
    if has_zones(planner.problem):
        needed.append(start or _sides(planner, subproblem))
    if planner.covariances:
        needed += [tangents.follow, _gripped]
    return needed


def iterates(
    planner: Planner, subproblem: Subproblem, tolerance: float = TOLERANCE
) -> Iterator[Iterate]:
    """Safe iterates under the subproblem's own risks. If it is convex, there is one: the optimum."""
    if planner.local:
        subproblem = replace(subproblem, price=subproblem.price or FIRST_PRICE)
    if planner.covariances and subproblem.reference is None:
        subproblem = tangents.anchored(planner, subproblem)
    first, stop = planner.solve(subproblem), Stop(tolerance, budgets=False)
    if not first.violation and not first.misfit:
        yield first
    if all(cells.convex for cells in subproblem.cells):
        yield from descend(planner, first, convexifications(planner, subproblem), stop)
    else:
        yield from _round_zones(planner, first, stop)


def best(planner: Planner, subproblem: Subproblem, tolerance: float = TOLERANCE) -> Iterate:
    """The best of `iterates`."""
    return cheapest(iterates(planner, subproblem, tolerance))


def cheapest(search: Iterator[Iterate]) -> Iterate:
    """The best iterate of a search. A failure after the first loses nothing."""
    found: list[Iterate] = []
    try:
        found.extend(search)
    except (InfeasibleError, SolverError):
        if not found:
            raise
    return min(found, key=lambda iterate: iterate.score)


def _round_zones(planner: Planner, first: Iterate, stop: Stop) -> Iterator[Iterate]:
    """From an iterate that ignores the zones: open each start, and follow the one that opens best."""
    openings, failures = [], []
    for start in _sides(planner, first.subproblem).starts(first, planner.shared):
        try:
            openings.append(iterate := _opening(planner, first, start))
        except (InfeasibleError, SolverError) as failure:
            failures.append(failure)
            continue
        if not iterate.violation and not iterate.misfit:
            yield iterate
        if not iterate.violation and (
            iterate.score < (1 + DETOUR) * first.score or first.subproblem.relaxed
        ):
            break
    for iterate in _promising(openings):
        try:
            yield from descend(
                planner, iterate, convexifications(planner, iterate.subproblem), stop
            )
            return
        except NotFoundError as failure:
            failures.append(failure)
    raise failures[-1]


def _opening(planner: Planner, iterate: Iterate, start: Sides) -> Iterate:
    """Make passes from a start for as long as each halves the violation."""
    needed = convexifications(planner, iterate.subproblem, start)
    while True:
        before, iterate = iterate.violation, planner.solve(revised(iterate, needed))
        if not 0 < iterate.violation < before / 2:
            return iterate


def _promising(openings: list[Iterate]) -> list[Iterate]:
    """The best, and one to fall back on. Stuck on about the same violation, that would fail too."""
    ranks = {p: (p.violation * FAVOUR**i, p.score * FAVOUR**i) for i, p in enumerate(openings)}
    ranked = sorted(ranks, key=ranks.__getitem__)
    others = [iterate for iterate in ranked[1:] if iterate.violation >= ALIKE * ranked[0].violation]
    return ranked[:1] + others[:1]


def _sides(planner: Planner, subproblem: Subproblem) -> Sides:
    return Sides(planner.problem.cells, planner.scaling(subproblem).state_unit)


def _repriced(subproblem: Subproblem, iterate: Iterate) -> Subproblem:
    """Keep the price of a violation above what it would gain, but not so far as to swamp the cost."""
    violated = 0 < iterate.violation < np.inf
    price = float(np.clip(4 * iterate.answer.worth, FIRST_PRICE, LAST_PRICE))
    if (price, violated) == (subproblem.price, subproblem.violated):
        return subproblem
    return replace(subproblem, price=price, violated=violated)


def _gripped(subproblem: Subproblem, iterate: Iterate) -> Subproblem:
    """Charge more for the control's variance if an exact target was missed.

    Where the cost leaves some of it free, the program fills the target with variance that no gain
    makes. Once all of it has a price, gains are the cheaper way.
    """
    target, reference = subproblem.goals[0], subproblem.reference
    if reference is None or not target.exact:
        return subproblem
    if recheck.spread_error(target, iterate.moments) <= recheck.TERMINAL_TOLERANCE:
        return subproblem
    proximal_weight = float(np.clip(10 * reference.proximal_weight, FIRST_GRIP, LAST_GRIP))
    return replace(subproblem, reference=replace(reference, proximal_weight=proximal_weight))
