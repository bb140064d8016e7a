"""A cost that no allocation of the risk can beat."""

from dataclasses import replace

from gmlib import allocation
from gmlib.program.forms import takes_covariances
from gmlib.program.planner import Iterate, Planner
from gmlib.program.solvers import ACCURACY
from gmlib.support.errors import SolverError


def lower_bound(planner: Planner, generous: Iterate) -> float | None:
    """From the iterate in which every cell has all the risk that it could get.

    That iterate is the optimum only if its program was convex and exact. Otherwise a problem that is
    no harder, and is convex, is solved in its place.
    """
    if planner.local or generous.subproblem.ending is not None:
        planner = relaxation(planner)
        try:
            generous = planner.solve(planner.subproblem(allocation.generous))
        except SolverError:
            return None
    score, unit = generous.score, planner.decisions(generous.subproblem).cost_unit
    error = ACCURACY * score + 1e-8 * unit + generous.answer.price_of_back_off
    return max(0.0, (score - error) / (1 + planner.problem.cost.padding))


def relaxation(planner: Planner) -> Planner:
    """A planner for a convex problem that every policy for this one solves too, at no more cost.

    It has no keep-out zones, takes an exact target as a bound, and if the noise is too long for the
    exact program, drops the noise.
    """
    problem = planner.problem
    convex = [constraint for constraint in problem.constraints if constraint.convex]
    easier = replace(problem, constraints=tuple(convex))
    if problem.terminal == "exact":
        easier = replace(easier, terminal="each")
    return planner.for_problem(
        easier.without_noise() if takes_covariances(easier, True) else easier
    )
