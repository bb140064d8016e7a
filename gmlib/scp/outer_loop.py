"""The one outer loop: make the problem convex about the last policy, solve, check, keep the best.

Whatever is not convex has a `Revision`, which changes its own part of the request. Any number of
them act in the same pass.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from gmlib.problem import Problem
from gmlib.program.planner import Plan, Planner, Revision
from gmlib.program.request import Request
from gmlib.support.errors import InfeasibleError, SolverError
from gmlib.verification import recheck

# A search gives up after this many passes that each mend less than this share of a breach.
PATIENCE, PROGRESS = 3, 0.05


class NotFoundError(InfeasibleError):
    """A local search found no policy, which does not prove that there is none."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan  # the last that it tried
        super().__init__(
            "a local search found no policy"
            if plan.breach
            else 'allocation="optimized", a local search, found no split of the risk: its best '
            f"needs {1 + plan.excess:.3g} times the budget."
        )


@dataclass(frozen=True)
class Stop:
    """When the cost has settled, and how many passes that may take."""

    relative: float
    absolute: float = 0.0
    enough: float = 0.0  # a cost that cannot be beaten
    passes: int = 60
    late: str | None = None  # the error to raise if the passes run out
    budgets: bool = True  # whether a plan has to keep them to count as safe

    def excess(self, plan: Plan) -> float:
        """How far a plan is from safe."""
        return plan.excess if self.budgets else plan.breach

    def settled(self, plans: Sequence[Plan]) -> bool:
        """Whether the last of these plans, which is safe, ends the search."""
        last = plans[-1]
        small = self.absolute + self.relative * last.score
        gains = [np.inf if self.excess(a) else abs(a.score - b.score) for a, b in pairwise(plans)]
        fitting = last.refit is not None and not any(p.misfit or self.excess(p) for p in plans)
        if fitting and len(plans) > 2 and plans[0].score <= min(plan.score for plan in plans):
            return True  # it is the model that changes now, and for the worse
        # Tangents lead the plan, and can overshoot to the same cost. Then the gain before is large.
        steady = last.answer.exact or (len(gains) > 1 and gains[-2] <= 10 * small)
        return (gains[-1] <= small and steady) or last.cost <= self.enough


def revised(plan: Plan, revisions: Sequence[Revision]) -> Request:
    """The request of the next pass."""
    request = plan.request
    for revise in revisions:
        request = revise(request, plan)
    return request


def descend(
    planner: Planner, plan: Plan, revisions: Sequence[Revision], stop: Stop
) -> Iterator[Plan]:
    """The safe plans that follow from `plan`, which need not be safe itself."""
    least, stalls, found = stop.excess(plan), 0.0, not (stop.excess(plan) or plan.misfit)
    recent = deque([plan], maxlen=3)
    for _ in range(stop.passes):
        if (request := revised(plan, revisions)) is plan.request:
            break
        recent.append(plan := planner.solve(request))
        if not (excess := stop.excess(plan)):
            if plan.misfit:  # it is safe only on a model that has yet to settle
                continue
            yield plan
            if stop.settled(recent):
                return
            found = True
        else:
            stalled = least - excess < (PROGRESS if plan.breach else 2e-3) * excess
            stalls += stalled / (4 if plan.misfit else 1)
            if stalls > (PATIENCE if plan.breach or plan.misfit else 0):
                break
        least = min(least or excess, excess)
    else:
        if stop.late and found:
            raise SolverError(stop.late)
    if not found:
        raise NotFoundError(plan)


@dataclass
class Record:
    """The best checked plan so far, the costs on the way to it, and what cut the search short."""

    problem: Problem
    best: Plan | None = None
    history: list[float] = field(default_factory=list)
    failure: Exception | None = None
    lower_bound: float | None = None

    def follow(self, plans: Iterable[Plan]) -> "Record":
        """Keep each plan that improves on the best. A failure loses nothing."""
        self.failure = None
        try:
            for plan in plans:
                if fault := recheck.policy_fault(
                    self.problem, plan.policy, plan.answer.risks, plan.sides
                ):
                    raise SolverError(f"the solver's policy was rejected: {fault}")
                if self.best is None or plan.score < self.best.score:
                    self.best = plan
                    self.history.append(plan.cost)
        except (InfeasibleError, SolverError) as error:
            self.failure = error
        return self
