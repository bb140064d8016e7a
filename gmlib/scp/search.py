"""A local search from one start: which convexifications it needs, and which side of each zone."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

from gmlib.program.forms import has_zones
from gmlib.program.iterate import Iterate
from gmlib.program.planner import Planner
from gmlib.program.subproblem import Subproblem
from gmlib.scp import dynamics, regulator
from gmlib.scp.keep_outs import Hyperplanes
from gmlib.scp.loop import Convexification, NotFoundError, scvx
from gmlib.scp.multistart import best, multistart
from gmlib.scp.settings import Settings
from gmlib.scp.square_root import Tangents
from gmlib.support.linalg import Array


def iterates(planner: Planner, start: Subproblem, settings: Settings) -> Iterator[Iterate]:
    """The iterates from a start. Raises NotFoundError if none of them is feasible."""
    if all(cells.convex for cells in start.cells):
        yield from or_not_found(run(planner, start, settings))
        return
    rough = settings.for_screening()
    yield from or_not_found(iter([first := round_zones(planner, planner.solve(start), rough)[0]]))
    if rough.tolerance > settings.tolerance:
        yield from resumed(planner, first, settings)


def optimum(planner: Planner, start: Subproblem, settings: Settings) -> Iterate:
    """The best of `iterates`."""
    return best(iterates(planner, start, settings))


def run(planner: Planner, subproblem: Subproblem, settings: Settings) -> Iterator[Iterate]:
    """The loop, with the convexifications that this subproblem needs."""
    return scvx(planner, subproblem, convexifications(planner, subproblem, settings), settings)


def resumed(
    planner: Planner,
    iterate: Iterate,
    settings: Settings,
    *more: Convexification,
    risks: Sequence[Array] | None = None,
) -> Iterator[Iterate]:
    """The iterates that follow this one, with `more` convexifications or with other `risks`."""
    needed = [*convexifications(planner, iterate.subproblem, settings), *more]
    subproblem = convexified(iterate, needed)
    subproblem = subproblem if risks is None else replace(subproblem, risks=risks)
    return scvx(planner, subproblem, needed, settings, iterate)


def convexifications(
    planner: Planner, subproblem: Subproblem, settings: Settings, sides: Hyperplanes | None = None
) -> list[Convexification]:
    """What has to be made convex anew about each iterate.

    Zones that have no hyperplanes yet are ignored, unless `sides` says how to choose them.
    """
    needed: list[Convexification] = [] if planner.problem.linear else [dynamics.relinearized]
    if sides or (has_zones(planner.problem) and all(cells.convex for cells in subproblem.cells)):
        needed.append(sides or hyperplanes(planner, subproblem))
    if planner.covariances and subproblem.form != "path":
        needed.append(Tangents(settings))
    if not planner.problem.linear and subproblem.form == "means":
        needed.append(partial(regulator.retuned, planner))
    return needed


def convexified(iterate: Iterate, needed: Sequence[Convexification]) -> Subproblem:
    """The subproblem about an iterate."""
    subproblem = iterate.subproblem
    for convexify in needed:
        subproblem = convexify(subproblem, iterate)
    return subproblem


def or_not_found(search: Iterator[Iterate]) -> Iterator[Iterate]:
    """The same iterates, and then a NotFoundError if none of them was feasible."""
    found, last = False, []
    for iterate in search:
        found, last = found or iterate.feasible, [iterate]
        yield iterate
    if not found:
        raise NotFoundError(best(iter(last)))


def round_zones(planner: Planner, free: Iterate, settings: Settings) -> list[Iterate]:
    """From an iterate that ignores the zones, the ways round them, best first."""

    def search(sides: Hyperplanes) -> Iterator[Iterate]:
        needed = convexifications(planner, free.subproblem, settings, sides)
        yield from scvx(planner, convexified(free, needed), needed, settings)

    def enough(iterate: Iterate) -> bool:
        slight = iterate.objective < (1 + settings.slight_detour) * free.objective
        return slight or bool(free.subproblem.relaxed)

    starts = hyperplanes(planner, free.subproblem).starts(free, planner.setup.shared)
    return multistart(map(search, starts), enough, settings.alike)


def hyperplanes(planner: Planner, subproblem: Subproblem) -> Hyperplanes:
    """The convexification of the zones, in the subproblem's units if it has a model yet."""
    if planner.problem.linear or subproblem.virtual_control:
        return Hyperplanes(planner.problem.cells, planner.scaling(subproblem).state_unit)
    return Hyperplanes(planner.problem.cells, planner.problem.state_scale)
