"""Pairing the initial kernels with the target's (Balci and Bakolas, arXiv 2311.08500)."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from gmlib.model.distributions.gaussian import Gaussian
from gmlib.model.goals import Routes
from gmlib.model.problem import Problem
from gmlib.search import stages
from gmlib.search.local import SCREENING
from gmlib.search.options import Options
from gmlib.search.relaxations import generous
from gmlib.search.terms.ending import with_ending
from gmlib.search.terms.zones import optimum
from gmlib.support.errors import InfeasibleError, SolverError
from gmlib.support.linalg import Array


@dataclass(frozen=True)
class Demands:
    """What a pair has to meet when it is steered alone."""

    risks: str | None  # "uniform", "generous", or None for no chance constraints
    covariances: bool = True


def is_paired(problem: Problem) -> bool:
    """Whether there is a choice of routes. Then a failure proves nothing about the others."""
    return all(np.count_nonzero(w) > 1 for w in (problem.initial.weights, problem.target_weights))


def pairings(problem: Problem, options: Options) -> Iterator[Routes]:
    """Routes to try in turn, each once."""
    supply, demand = problem.initial.weights, problem.target_weights
    plans = _plans(problem, options) if is_paired(problem) else ()
    tried: list[Array] = []
    for plan in chain(plans, [np.outer(supply, demand)]):  # the last pools the most kernels
        if not any(np.allclose(plan, other, rtol=1e-9, atol=0) for other in tried):
            tried.append(plan)
            yield Routes.from_plan(problem, plan)


def _plans(problem: Problem, options: Options) -> Iterator[Array]:
    """Find the cost of steering each pair alone, then move the mass at the least total cost.

    A pair that fails alone can do in the whole program: with more of the risk, or in a pool with
    narrower kernels. So the demands are eased, and in the end dropped, which leaves a plan on which
    to say what is wrong.
    """
    hopeful = [Demands("uniform")]
    if (options.own_risks or options.method == "optimized") and problem.constraints:
        hopeful.append(Demands("generous"))
    if problem.terminal == "pooled":
        hopeful.append(replace(hopeful[-1], covariances=False))
    last_resorts = [Demands(None)] * bool(problem.constraints) + [Demands(None, covariances=False)]
    assert problem.target is not None
    supply, demand, found = problem.initial.weights, problem.target.weights, False
    for demands in hopeful + last_resorts:
        if found and demands.risks is None:
            return
        costs = np.full((len(supply), len(demand)), np.inf)
        for i in np.flatnonzero(supply):
            for j in np.flatnonzero(demand):
                pair = replace(
                    problem,
                    initial=Gaussian(problem.initial.means[i], problem.initial.covariances[i]),
                    target=Gaussian(problem.target.means[j], problem.target.covariances[j]),
                    constraints=problem.constraints if demands.risks else (),
                )
                costs[i, j] = _cost_alone(pair, options, demands)
            if np.isinf(costs[i]).all():
                break
        if (plan := _cheapest_plan(costs, supply, demand)) is not None:
            found = True
            yield plan


def _cost_alone(pair: Problem, options: Options, demands: Demands) -> float:
    method = "optimized" if options.method == "optimized" else "uniform"
    options = replace(options, allocation=method, feedforward=None)
    subproblem = options.subproblem(pair, Routes.from_plan(pair, np.ones((1, 1))))
    if demands.risks == "generous":
        subproblem = replace(subproblem, risks=generous(subproblem))
    try:
        start = next(stages.starts(subproblem, options, SCREENING))
        if not demands.covariances:
            start = start.but(goals=[replace(goal, pools=[]) for goal in subproblem.goals])
        elif pair.terminal == "exact":
            start = with_ending(start)
        return optimum(start).iterate.cost
    except (InfeasibleError, SolverError) as failure:
        if isinstance(failure, SolverError) and demands.risks and not pair.constraints:
            raise  # to go on would give a dearer pairing without a word
        return np.inf  # solvers fail on the edge of feasibility, and the pair is as good as lost


def _cheapest_plan(costs: Array, supply: Array, demand: Array) -> Array | None:
    """The transport plan, or None if the pairs with a finite cost cannot carry all the mass."""
    origin, destination = np.nonzero(np.isfinite(costs))
    if set(origin) != set(np.flatnonzero(supply)):
        return None
    rows, columns = np.r_[origin, len(supply) + destination], np.tile(np.arange(len(origin)), 2)
    sums = sparse.coo_array((np.ones(len(rows)), (rows, columns)), (sum(costs.shape), len(origin)))
    c, options = costs[origin, destination], {"primal_feasibility_tolerance": 1e-10}
    result = linprog(c / (c.max() or 1), A_eq=sums, b_eq=np.r_[supply, demand], options=options)
    if not result.success:
        return None
    plan = np.zeros_like(costs)
    plan[origin, destination] = np.where(result.x > 1e-14, result.x, 0)
    for i in np.flatnonzero(supply):  # a kernel lighter than the tolerance still needs a route
        shares = plan[i] if plan[i].any() else np.arange(len(demand)) == costs[i].argmin()
        plan[i] = supply[i] * shares / shares.sum()
    return plan
