"""The best policy so far, which has passed the recheck."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from gmlib.model.fingerprint import Fingerprint
from gmlib.model.goals import Routes
from gmlib.program.solvers import ACCURACY
from gmlib.program.subproblem import Iterate
from gmlib.search.local import Search
from gmlib.support.errors import InfeasibleError, SolverError
from gmlib.verification import recheck
from gmlib.verification.flown import Flown


@dataclass
class Record:
    """The best iterate on some routes, the costs on the way, and what cut the search short."""

    routes: Routes
    best: Iterate | None = None
    point: Search | None = None  # from which a local search can go on after that iterate
    history: list[float] = field(default_factory=list)
    failure: Exception | None = None
    lower_bound: float | None = None
    flown: Flown | None = None  # once the Monte Carlo check has passed it
    fingerprint: Fingerprint | None = None

    @property
    def cost(self) -> float:
        """That of the best iterate, or what the runs have raised it to."""
        assert self.best is not None
        return recheck.checked_cost(self.best.subproblem.problem, self.best.moments, self.flown)

    def keep(self, iterate: Iterate, point: Search | None = None) -> None:
        """Check an iterate independently of the program, and keep it if it improves on the best."""
        problem, sides = iterate.subproblem.problem, [cells.sides for cells in iterate.cells]
        if fault := recheck.policy_fault(problem, iterate.policy, iterate.risks, sides):
            raise SolverError(f"the solver's policy was rejected: {fault}")
        # Of two that the solver cannot tell apart, the later has a model that was fitted nearer.
        tie = 0 if problem.linear else ACCURACY * abs(iterate.objective)
        if self.best is None or iterate.objective - tie < self.best.objective:
            self.best, self.point = iterate, point
            self.history.append(iterate.cost)

    @contextmanager
    def noting_failure(self) -> Iterator[None]:
        """A failure in this block loses nothing."""
        self.failure = None
        try:
            yield
        except (InfeasibleError, SolverError) as error:
            self.failure = error

    def follow(self, points: Iterable[Search]) -> "Record":
        """Keep each feasible point of a search."""
        with self.noting_failure():
            for point in (point for point in points if point.feasible):
                self.keep(point.iterate, point)
        return self
