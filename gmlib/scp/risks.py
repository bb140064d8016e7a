"""The risks as variables: `allocation="optimized"`, and the lower bound that comes with it."""

from dataclasses import replace

from gmlib import allocation
from gmlib.program.forms import takes_covariances
from gmlib.program.iterate import Iterate
from gmlib.program.planner import Planner
from gmlib.program.solvers import ACCURACY
from gmlib.program.subproblem import Subproblem
from gmlib.support.errors import SolverError
from gmlib.verification.recheck import overspending


def free_risks(subproblem: Subproblem, iterate: Iterate) -> Subproblem:
    """The convexification: the risks vary about those that the iterate needs.

    If those are over budget, a penalty lets them stay so. `program/quantiles.py` has the bounds.
    """
    moments = iterate.moments if iterate.refit is None else iterate.refit.moments
    weights, clearances = moments.weights, [c.clearance(moments) for c in subproblem.cells]
    each = zip(subproblem.cells, clearances, strict=True)
    risks = [allocation.needed(cells, weights, clearance) for cells, clearance in each]
    return replace(
        subproblem,
        risks=risks,
        spreads=[clearance.spreads for clearance in clearances],
        overspend=overspending(subproblem.cells, weights, risks) > 0,
    )


def overspent(iterate: Iterate) -> float:
    """By what share an iterate whose risks were variables overspends a budget."""
    if iterate.subproblem.spreads is None:
        return 0.0
    return overspending(iterate.subproblem.cells, iterate.moments.weights, iterate.answer.risks)


def lower_bound(planner: Planner, generous: Iterate) -> float | None:
    """From the iterate in which every cell has all the risk that it could get.

    That iterate is the optimum only if its program was convex and exact. Otherwise a problem that
    is no harder, and is convex, is solved in its place.
    """
    if planner.local or generous.subproblem.ending is not None:
        planner = convex_relaxation(planner)
        try:
            generous = planner.solve(planner.subproblem(allocation.generous))
        except SolverError:
            return None
    objective, unit = generous.objective, planner.decisions(generous.subproblem).cost_unit
    error = ACCURACY * objective + 1e-8 * unit + generous.answer.cost_of_back_off
    return max(0.0, (objective - error) / (1 + planner.problem.cost.padding))


def convex_relaxation(planner: Planner) -> Planner:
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
