"""The least relaxation of the requirements that gives a policy, read from an iterate's moments."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gmlib.program.planner import FIRST_BACK_OFF, Planner
from gmlib.program.subproblem import Iterate, Requirement, Subproblem
from gmlib.scvx import Settings
from gmlib.search import stages
from gmlib.search.local import FAILURES, Search, best
from gmlib.search.options import Options
from gmlib.search.relaxations import generous
from gmlib.search.terms.ending import with_ending
from gmlib.search.terms.relaxation import Relaxed
from gmlib.search.terms.risks import FreeRisks
from gmlib.search.terms.zones import optimum
from gmlib.support.errors import InfeasibleError, SolverError
from gmlib.support.linalg import Array
from gmlib.verification import recheck

# Of a face's unit. A bound that can just be touched has to be relaxed by its back-off.
NEGLIGIBLE, LITTLE_ROOM, TIGHT = FIRST_BACK_OFF / 2, 1e-5, 1e-2
ROUGH, CLOSE = 3e-2, 2e-3  # the tolerance of the search, if it is local and if it is not


class Relaxation:
    """An iterate, and what it leaves of each requirement: (kernels, steps, faces), in `units`.

    A goal counts as one face, whose bound is its deviations.
    """

    def __init__(self, iterate: Iterate) -> None:
        self.iterate, subproblem, moments = iterate, iterate.subproblem, iterate.moments
        self.units: dict[Requirement, Array] = dict(enumerate(subproblem.cell_units))
        self.slacks: dict[Requirement, Array] = dict(enumerate(subproblem.slacks(moments)))
        for goal in (goal for goal in subproblem.goals if goal.pools):
            self.units[goal.name] = np.ones((1, 1, 1))
            self.slacks[goal.name] = -recheck.spread_error(goal, moments) * np.ones((1, 1, 1))

    @property
    def broken(self) -> list[Requirement]:
        """What has to be relaxed."""
        term = self.iterate.subproblem.term(Relaxed)
        return [r for r in (term.requirements if term else self.slacks) if self.breaks(r).any()]

    @property
    def tight(self) -> list[Requirement]:
        """What holds the iterate back. The rest could be dropped and nothing would change."""
        return [r for r, slack in self.slacks.items() if slack.min() < TIGHT]

    def breaks(self, requirement: Requirement) -> Array:
        """Whether the iterate breaks each cell."""
        least = NEGLIGIBLE if isinstance(requirement, int) else -recheck.TERMINAL_TOLERANCE
        return np.asarray(self.slacks[requirement] < least)

    def touches(self, requirement: Requirement) -> bool:
        """Whether it is broken by no more than a back-off."""
        return bool(self.slacks[requirement].min() > -LITTLE_ROOM)

    def amounts(self, requirement: Requirement, margin: float = 0.0) -> Array:
        """How far to relax each face. A `margin` adds about that share, for a search's sake."""
        amount = np.maximum(FIRST_BACK_OFF - self.slacks[requirement], LITTLE_ROOM)
        amount = (amount + margin * (amount + 0.1)) * self.units[requirement]
        return np.asarray(np.max(amount * self.breaks(requirement), axis=(0, 1)))


def requirements(subproblem: Subproblem) -> list[Requirement]:
    """All that can be relaxed."""
    return [*range(len(subproblem.cells)), *(goal.name for goal in subproblem.goals if goal.pools)]


def least_relaxation(
    subproblem: Subproblem, options: Options, relaxed: Sequence[Requirement]
) -> Relaxation:
    """Of the `relaxed` requirements, under the subproblem's risks or under optimized ones."""
    settings = Settings(ROUGH if options.is_local(subproblem.problem) else CLOSE, remainder=np.inf)
    start = next(stages.starts(subproblem.with_term(Relaxed(tuple(relaxed))), options, settings))
    if options.method == "optimized":
        with suppress(*FAILURES):
            first = _optimum(start.but(risks=generous(subproblem)))
            brief = replace(first, settings=replace(first.settings, max_iterations=20))
            if (found := best(brief.adding(FreeRisks()).points())).feasible:
                return Relaxation(found.iterate)
    return Relaxation(_optimum(start).iterate)


def is_ruled_out(subproblem: Subproblem, options: Options, relaxed: Sequence[Requirement]) -> bool:
    """Whether a convex subproblem is infeasible for certain, and by more than a back-off."""
    each = zip(subproblem.cells, subproblem.cell_units, strict=True)
    roomy = replace(subproblem, cells=[c.raised(LITTLE_ROOM * unit.max(0)) for c, unit in each])
    roomy = roomy.with_term(Relaxed(tuple(relaxed))) if relaxed else roomy
    try:
        Planner(options.solver, options.log).solve(roomy)
    except InfeasibleError:
        return True
    except SolverError:  # a solver can stumble where it should say "infeasible"
        with suppress(InfeasibleError, SolverError):
            if not relaxed:
                found = least_relaxation(subproblem, options, requirements(subproblem))
                sound = recheck.mean_fault(subproblem.goals, found.iterate.moments) is None
                return sound and not all(map(found.touches, found.broken))
    return False


def _optimum(start: Search) -> Search:
    """An exact target is met if it can be. If it is too narrow, it stays a bound."""
    found, term = optimum(start), start.subproblem.term(Relaxed)
    exact = start.subproblem.problem.terminal == "exact"
    if term and exact and "target" not in Relaxation(found.iterate).broken:
        rest = Relaxed(tuple(r for r in term.requirements if r != "target"))
        with suppress(InfeasibleError, SolverError):
            return optimum(with_ending(start.adding(rest)))
    return found
