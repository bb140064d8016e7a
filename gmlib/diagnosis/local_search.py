"""What to say when a nonlinear problem gives no policy."""

from collections.abc import Iterator, Sequence
from itertools import product

from gmlib.goals import EDGE
from gmlib.problem import Problem
from gmlib.program.planner import Iterate, Planner
from gmlib.scp.outer_loop import NotFoundError
from gmlib.support.errors import InfeasibleError, SolverError
from gmlib.support.linalg import Indices
from gmlib.verification.flown import Arrival, Flights
from gmlib.verification.recheck import TERMINAL_TOLERANCE, spread_error

NO_PROOF = "That is no proof that there is none."
NARROWER = (
    "If the kernels are too wide for one linear model each, use more kernels (Gaussian.split), "
    "shorter steps, or a wider target."
)
ELSEWHERE = "Another guess= may lead the search elsewhere."


def require_goals_inside(planner: Planner) -> None:
    """The one failure that does not depend on the dynamics."""
    problem = planner.problem
    for goal, (c, cells) in product(planner.goals, enumerate(problem.cells)):
        if goal.margin(cells) <= EDGE:
            raise InfeasibleError(
                f"No policy meets the requirements: the mean of the {goal.name} is not inside "
                f"{problem.label(c)}. Move it, or leave its step out of that constraint's steps=."
            )


def may_be_the_model(failure: Exception | None) -> bool:
    """Whether less noise for the model's error could have given a policy."""
    return isinstance(failure, NotFoundError)


def not_found(problem: Problem, failure: Exception | None) -> Exception:
    """The error for a search that had no iterate to fly."""
    if isinstance(failure, NotFoundError) and (broken := list(_broken(problem, failure.iterate))):
        lines = [f"A local search found no policy. {NO_PROOF} Its last iterate:", *broken]
        return InfeasibleError("\n".join([*lines, f"Loosen that. {NARROWER} {ELSEWHERE}"]))
    if isinstance(failure, NotFoundError) and not failure.iterate.misfit:
        return InfeasibleError(f"{failure} {NO_PROOF} {NARROWER}")
    if isinstance(failure, NotFoundError):
        reason = "the linear models kept changing with the iterate"
    elif isinstance(failure, InfeasibleError):
        reason = "the linear model about its path cannot be steered to the target and waypoints"
    else:
        reason = str(failure)
    return SolverError(
        f"The search did not converge, and found no policy: {reason}. {NO_PROOF} {ELSEWHERE} "
        f"{NARROWER}"
    )


def not_kept(
    problem: Problem, flights: Flights, broken: Indices, missed: Sequence[Arrival]
) -> InfeasibleError:
    """The error for a policy that its models accept and its flights do not."""
    faults = [f"break {problem.label(c)} at a rate of {flights.rates[c]:.2g}" for c in broken]
    faults += [str(arrival.fault) for arrival in missed[:2]]
    return InfeasibleError(
        "A local search found no policy that keeps its promises on the true dynamics. "
        f"{NO_PROOF} Under the last one, {len(flights.kernels):,} flights "
        f"{', and '.join(faults)}. {NARROWER}"
    )


def _broken(problem: Problem, iterate: Iterate) -> Iterator[str]:
    each = zip(iterate.subproblem.cells, iterate.clearances, iterate.answer.risks, strict=True)
    for c, (cells, clearance, risks) in enumerate(each):
        if cells.convex and (short := -cells.slack(clearance, risks).min(axis=(0, 2))).max() > 0:
            step = cells.steps[short.argmax()]
            yield f"- lacks a margin of {short.max():.3g} in {problem.label(c)}, at step {step}"
    for goal in iterate.subproblem.goals:
        if (error := spread_error(goal, iterate.moments)) > TERMINAL_TOLERANCE:
            yield f"- has {(1 + error) ** 2:.3g} times the covariance of the {goal.name}"
