"""A local search: a subproblem as `gmlib.scvx` sees it, and the choice among several searches."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from gmlib.model.system.user_function import DynamicsError
from gmlib.program.planner import Planner
from gmlib.program.subproblem import Iterate, Subproblem, Term, total
from gmlib.scvx import Loop, Settings, State, Step, Stop, Trial, Value
from gmlib.support.errors import InfeasibleError, SolverError
from gmlib.support.linalg import Array
from gmlib.support.progress import Row

FAILURES = (InfeasibleError, SolverError, DynamicsError)
# A start is followed this far before it is compared with the others: to 1% of the cost, and for
# twice the iterations that one in the right basin usually takes.
SCREENING = Settings(tolerance=1e-2, remainder=np.inf, max_iterations=50)
# Results this close are one optimum, or mirror images: rounding is not to choose between them.
ALIKE = 2e-3


class NotFoundError(InfeasibleError):
    """A local search found no policy, which does not prove that there is none."""

    def __init__(self, iterate: Iterate) -> None:
        self.iterate = iterate  # the last that it accepted
        super().__init__("a local search found no policy")


@dataclass(frozen=True, eq=False)
class Search:
    """A search that has got as far as `last`. Its subproblem is convex about that iterate."""

    planner: Planner
    subproblem: Subproblem
    settings: Settings = field(default_factory=Settings)
    state: State = field(default_factory=State)
    last: Iterate | None = None
    origin: str = "first start"  # for the table of iterations
    stop: Stop | None = None  # of a search that `points` yields: why the loop ended there

    @property
    def iterate(self) -> Iterate:
        """`last`, once there is one."""
        assert self.last is not None
        return self.last

    @property
    def feasible(self) -> bool:
        """Whether that meets every requirement."""
        return not self.iterate.violation and self.error <= self.settings.allowed_error

    def but(self, **changes: Any) -> Search:
        """With changes to the subproblem."""
        return replace(self, subproblem=replace(self.subproblem, **changes))

    def adding(self, term: Term) -> Search:
        """With one more term, which is made convex about the last iterate if there is one."""
        subproblem = self.subproblem.with_term(term)
        subproblem = term.moved(subproblem, self.last, None) if self.last else subproblem
        return replace(self, subproblem=subproblem)

    def points(self) -> Iterator[Search]:
        """Run the loop: the search after each step that it accepts."""
        log, loop = self.planner.log, Loop(self, self.state, self.settings, FAILURES)
        row: int | None = None
        for step in loop:
            if row is not None:
                log.stopped(row, "")
            row = log.record(self._row(step)._replace(stop=loop.stop or "no more was needed of it"))
            if step.accepted:
                yield replace(loop.model, state=loop.state, stop=loop.stop)
            log.stopped(row, loop.stop or "the next program failed")  # unless another step comes

    def stepped(self) -> Search:
        """After one program, whatever that gives."""
        return replace(self, last=self.planner.solve(self.subproblem, self.state)).after()

    def after(self, step: Step | None = None) -> Search:
        """With every term moved to the last iterate."""
        subproblem = self.iterate.subproblem
        for index in range(len(subproblem.terms)):
            subproblem = subproblem.terms[index].moved(subproblem, self.iterate, step)
        return replace(self, subproblem=subproblem)

    # The rest is `scvx.Convexification`.

    @cached_property
    def value(self) -> Value | None:
        subproblem, last = self.subproblem, self.last
        if not (defects := _joined(term.defects for term in subproblem.terms)).size:
            return Value(last.objective, defects, last.violation) if last else None
        objective, shortfalls = subproblem.judged(subproblem.reference.moments)
        return Value(objective, defects, total(shortfalls))

    @cached_property
    def units(self) -> tuple[float, Array]:
        return self.subproblem.cost_unit, _joined(t.defect_units for t in self.subproblem.terms)

    @property
    def error(self) -> float:
        return max((term.error for term in self.subproblem.terms), default=0.0)

    @property
    def final(self) -> bool:
        return self.subproblem is self.iterate.subproblem

    def solve(self, state: State) -> Trial:
        found = self.planner.solve(self.subproblem, state)
        foreseen = sum(term.foreseen(found, self.subproblem) for term in self.subproblem.terms)
        g = _joined(term.true_defects(found, self.subproblem) for term in self.subproblem.terms)
        xi, actual = _joined(found.defects.values()), Value(found.objective, g, found.violation)
        return Trial(found, Value(found.objective + foreseen, xi, found.violation), actual)

    def about(self, step: Step) -> Search:
        return replace(self, last=step.trial.point).after(step)

    def _row(self, step: Step) -> Row:
        found, defects = step.trial.point, step.trial.actual.defects
        row = Row(found.subproblem.stage, found.cost, found.violation)
        if defects.size:  # whose units are those of a sum over the steps
            each = np.sqrt(found.moments.controls.shape[1] / len(found.moments.weights))
            units = each * _joined(term.defect_units for term in found.subproblem.terms)
            violation = max(found.violation, np.abs(defects / units).max())
            radius = step.state.trust_weight**-0.5
            row = Row(row.stage, row.cost, violation, step.ratio, radius, step.accepted)
        return row._replace(start=self.origin)


def _joined(arrays: Iterable[Array]) -> Array:
    return np.concatenate([np.zeros(0), *arrays], axis=None)


def or_not_found(points: Iterable[Search]) -> Iterator[Search]:
    """The same points, and then a NotFoundError if none of them was feasible."""
    found, last = False, []
    for point in points:
        found, last = found or point.feasible, [point]
        yield point
    if not found:
        raise NotFoundError(best(last).iterate)


def best(points: Iterable[Search]) -> Search:
    """The cheapest feasible point, or else the last. A later failure loses nothing.

    A path counts as feasible while its defects still lower its cost, so of paths it is the last.
    """
    found = None
    try:
        for point in points:
            keep = found and found.feasible and point.subproblem.stage != "path"
            found = min(found, point, key=_rank) if found and keep else point
    except (InfeasibleError, SolverError):
        if found is None or not found.feasible:
            raise
    if found is None:
        raise SolverError("no step from the initial guess was accepted")
    return found


def multistart(searches: Iterable[Iterable[Search]], alike: float = 0.0) -> list[Search]:
    """The distinct results, best first.

    Results within the share `alike` of an earlier one count as that one.
    If every search fails, the first failure is raised.
    """
    results: list[Search] = []
    failures: list[Exception] = []
    for points in searches:
        try:
            result = best(points)
        except FAILURES as failure:
            failures.append(failure)
            continue
        if not any(np.allclose(_rank(result), _rank(other), alike, 0) for other in results):
            results.append(result)
    if not results:
        raise failures[0]
    return sorted(results, key=_rank)


def _rank(point: Search) -> tuple[float, float, float]:
    """Defects lower the objective, and the multipliers say by how much."""
    iterate, defects = point.iterate, _joined(term.defects for term in point.subproblem.terms)
    objective = iterate.objective + float(np.sum(point.state.multipliers * defects))
    return max(point.error, point.settings.allowed_error), iterate.violation, objective
