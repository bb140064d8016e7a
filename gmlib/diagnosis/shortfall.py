"""By how much requirements have to give, read from the moments of a plan in which they may."""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from gmlib import allocation
from gmlib.constraints.cells import Cells
from gmlib.program.back_off import FIRST_HAIR
from gmlib.program.planner import Plan, Planner
from gmlib.program.request import Request
from gmlib.scp import local_search
from gmlib.scp.outer_loop import Stop, descend
from gmlib.scp.risk_search import free_risks
from gmlib.support.errors import InfeasibleError, SolverError
from gmlib.support.linalg import Array
from gmlib.targets.exact import with_ending
from gmlib.verification import recheck

Requirement = int | str  # a constraint, by its index, or the covariance of a goal, by its name

# Of a face's unit. A bound that can just be touched has to give by the hair that is kept from it.
NEGLIGIBLE, LITTLE_ROOM, TIGHT = FIRST_HAIR / 2, 1e-5, 1e-2
ROUGH, CLOSE = 3e-2, 2e-3  # how well a search settles the give, if it is local and if it is not


@dataclass(frozen=True, eq=False)
class Shortfall:
    """A plan, and what it leaves of each requirement: (kernels, steps, faces), in `units`.

    A goal counts as one face, whose bound is its deviations.
    """

    plan: Plan
    slacks: dict[Requirement, Array]
    units: dict[Requirement, Array]

    @property
    def broken(self) -> list[Requirement]:
        """What has to give."""
        return [r for r in self.plan.request.gives if self.breaks(r).any()]

    @property
    def tight(self) -> list[Requirement]:
        """What holds the plan back. The rest could be dropped and nothing would change."""
        return [r for r, slack in self.slacks.items() if slack.min() < TIGHT]

    def breaks(self, requirement: Requirement) -> Array:
        """Whether the plan breaks each cell."""
        least = NEGLIGIBLE if isinstance(requirement, int) else -recheck.TERMINAL_TOLERANCE
        return np.asarray(self.slacks[requirement] < least)

    def touches(self, requirement: Requirement) -> bool:
        """Whether it is broken by no more than a hair."""
        return bool(self.slacks[requirement].min() > -LITTLE_ROOM)

    def amounts(self, requirement: Requirement, margin: float = 0.0) -> Array:
        """How far each face has to give. A `margin` adds about that share, for a search's sake."""
        give = np.maximum(FIRST_HAIR - self.slacks[requirement], LITTLE_ROOM)
        give = (give + margin * (give + 0.1)) * self.units[requirement]
        return np.asarray(np.max(give * self.breaks(requirement), axis=(0, 1)))


def requirements(request: Request) -> list[Requirement]:
    """All that can give."""
    return [*range(len(request.cells)), *(goal.name for goal in request.goals if goal.pools)]


def shortfall(
    planner: Planner, request: Request, gives: Sequence[Requirement], optimized: bool = False
) -> Shortfall:
    """The least that these must give, under the request's risks or under `optimized` ones."""
    request, tolerance = replace(request, gives=tuple(gives)), ROUGH if planner.local else CLOSE
    if optimized:
        with suppress(InfeasibleError, SolverError):
            generous = replace(request, risks=planner.request(allocation.generous).risks)
            plan = _plan(planner, generous, tolerance)
            revisions = [*local_search.revisions(planner, plan.request), _free_risks]
            plans = descend(planner, plan, revisions, Stop(tolerance, passes=20))
            return _measured(planner, local_search.cheapest(plans))
    return _measured(planner, _plan(planner, request, tolerance))


def is_ruled_out(planner: Planner, request: Request) -> bool:
    """Whether a convex request is infeasible for certain, and by more than a hair."""
    units = map(planner.decisions(request).units, request.cells)
    roomy = [_raised(c, LITTLE_ROOM * u.max(0)) for c, u in zip(request.cells, units, strict=True)]
    try:
        planner.solve(replace(request, cells=roomy))
    except InfeasibleError:
        return True
    except SolverError:  # a solver can stumble where it should say "infeasible"
        with suppress(InfeasibleError, SolverError):
            found = shortfall(planner, request, request.gives or requirements(request))
            return not request.gives and not all(map(found.touches, found.broken))
    return False


def _plan(planner: Planner, request: Request, tolerance: float) -> Plan:
    """An exact target is met if it can be. If it is too narrow, it stays a bound."""
    plan = local_search.best(planner, request, tolerance)
    if planner.goals[0].exact and "target" not in _measured(planner, plan).broken:
        rest = replace(request, gives=tuple(r for r in request.gives if r != "target"))
        with suppress(InfeasibleError, SolverError):
            return local_search.best(planner, with_ending(planner, rest, tolerance), tolerance)
    return plan


def _measured(planner: Planner, plan: Plan) -> Shortfall:
    request, decisions = plan.request, planner.decisions(plan.request)
    slacks: dict[Requirement, Array] = {}
    units: dict[Requirement, Array] = {}
    for c, (cells, risks) in enumerate(zip(request.cells, plan.answer.risks, strict=True)):
        units[c] = decisions.units(cells)
        slacks[c] = cells.slack(cells.clearance(plan.moments), risks) / units[c]
    for goal in (goal for goal in request.goals if goal.pools):
        units[goal.name] = np.ones((1, 1, 1))
        slacks[goal.name] = -recheck.spread_error(goal, plan.moments) * units[goal.name]
    return Shortfall(plan, slacks, units)


def _free_risks(request: Request, plan: Plan) -> Request:
    """`free_risks`, within the bounds as they gave."""
    given = [_raised(cells, plan.answer.give.get(c, 0.0)) for c, cells in enumerate(request.cells)]
    return replace(free_risks(replace(request, cells=given), plan), cells=request.cells)


def _raised(cells: Cells, amounts: Array | float) -> Cells:
    raised = copy(cells)
    raised.bounds = cells.bounds + amounts
    return raised
