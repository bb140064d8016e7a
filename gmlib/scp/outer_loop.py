"""The one outer loop: make the problem convex about the last policy, solve, check, keep the best.

Whatever is not convex has a `Convexification`, which changes its own part of the subproblem. Any number of
them act in the same pass.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from gmlib.problem import Problem
from gmlib.program.planner import Convexification, Iterate, Planner
from gmlib.program.subproblem import Subproblem
from gmlib.support.errors import InfeasibleError, SolverError
from gmlib.verification import recheck

# A search gives up after this many passes that each mend less than this share of a violation.
PATIENCE, PROGRESS = 3, 0.05


class NotFoundError(InfeasibleError):
    """A local search found no policy, which does not prove that there is none."""

    def __init__(self, iterate: Iterate) -> None:
        self.iterate = iterate  # the last that it tried
        super().__init__(
            "a local search found no policy"
            if iterate.violation
            else 'allocation="optimized", a local search, found no split of the risk: its best '
            f"needs {1 + iterate.excess:.3g} times the budget."
        )


@dataclass(frozen=True)
class Stop:
    """When the cost has settled, and how many passes that may take."""

    relative: float
    absolute: float = 0.0
    enough: float = 0.0  # a cost that cannot be beaten
    passes: int = 60
    late: str | None = None  # the error to raise if the passes run out
    budgets: bool = True  # whether an iterate has to keep them to count as safe

    def excess(self, iterate: Iterate) -> float:
        """How far an iterate is from safe."""
        return iterate.excess if self.budgets else iterate.violation

    def settled(self, iterates: Sequence[Iterate]) -> bool:
        """Whether the last of these iterates, which is safe, ends the search."""
        last = iterates[-1]
        small = self.absolute + self.relative * last.score
        gains = [
            np.inf if self.excess(a) else abs(a.score - b.score) for a, b in pairwise(iterates)
        ]
        fitting = last.refit is not None and not any(p.misfit or self.excess(p) for p in iterates)
        if (
            fitting
            and len(iterates) > 2
            and iterates[0].score <= min(iterate.score for iterate in iterates)
        ):
            return True  # it is the model that changes now, and for the worse
        # Tangents lead the iterate, and can overshoot to the same cost. Then the gain before is large.
        steady = last.answer.exact or (len(gains) > 1 and gains[-2] <= 10 * small)
        return (gains[-1] <= small and steady) or last.cost <= self.enough


def revised(iterate: Iterate, convexifications: Sequence[Convexification]) -> Subproblem:
    """The subproblem of the next pass."""
    subproblem = iterate.subproblem
    for revise in convexifications:
        subproblem = revise(subproblem, iterate)
    return subproblem


def descend(
    planner: Planner, iterate: Iterate, convexifications: Sequence[Convexification], stop: Stop
) -> Iterator[Iterate]:
    """The safe iterates that follow from `iterate`, which need not be safe itself."""
    least, stalls, found = stop.excess(iterate), 0.0, not (stop.excess(iterate) or iterate.misfit)
    recent = deque([iterate], maxlen=3)
    for _ in range(stop.passes):
        if (subproblem := revised(iterate, convexifications)) is iterate.subproblem:
            break
        recent.append(iterate := planner.solve(subproblem))
        if not (excess := stop.excess(iterate)):
            if iterate.misfit:  # it is safe only on a model that has yet to settle
                continue
            yield iterate
            if stop.settled(recent):
                return
            found = True
        else:
            stalled = least - excess < (PROGRESS if iterate.violation else 2e-3) * excess
            stalls += stalled / (4 if iterate.misfit else 1)
            if stalls > (PATIENCE if iterate.violation or iterate.misfit else 0):
                break
        least = min(least or excess, excess)
    else:
        if stop.late and found:
            raise SolverError(stop.late)
    if not found:
        raise NotFoundError(iterate)


@dataclass
class Record:
    """The best checked iterate so far, the costs on the way to it, and what cut the search short."""

    problem: Problem
    best: Iterate | None = None
    history: list[float] = field(default_factory=list)
    failure: Exception | None = None
    lower_bound: float | None = None

    def follow(self, iterates: Iterable[Iterate]) -> "Record":
        """Keep each iterate that improves on the best. A failure loses nothing."""
        self.failure = None
        try:
            for iterate in iterates:
                if fault := recheck.policy_fault(
                    self.problem, iterate.policy, iterate.answer.risks, iterate.sides
                ):
                    raise SolverError(f"the solver's policy was rejected: {fault}")
                if self.best is None or iterate.score < self.best.score:
                    self.best = iterate
                    self.history.append(iterate.cost)
        except (InfeasibleError, SolverError) as error:
            self.failure = error
        return self
