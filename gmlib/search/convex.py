"""The paper's method: one convex program, and Algorithm 1 if the risk is to be reallocated."""

from dataclasses import replace

import numpy as np

from gmlib.model.goals import Routes, require_inside
from gmlib.model.problem import Problem
from gmlib.paper.algorithm_1 import IRA, algorithm_1
from gmlib.program.planner import Planner
from gmlib.program.subproblem import Iterate
from gmlib.search.options import Options
from gmlib.search.record import Record
from gmlib.support.progress import Row

# Up to here and without noise, a program is small and well conditioned, and a retry costs little.
SHORT_HORIZON = 50


def applies(problem: Problem, options: Options) -> bool:
    """Whether Problem 2 states the problem exactly, under any given risks."""
    plain_ending = len(problem.target_weights) == 1 and problem.terminal != "exact"
    return plain_ending and options.method != "optimized" and not options.is_local(problem)


def steer(problem: Problem, options: Options) -> Record:
    """The record has no best iterate if there is no policy."""
    quick = problem.model.D.size == 0 and problem.horizon <= SHORT_HORIZON
    solver, method = options.solver.quick() if quick else options.solver, options.method
    planner = Planner(solver, options.log, many_risks=method != "uniform")
    record = Record(Routes.from_plan(problem, np.outer(problem.initial.weights, 1)))
    first = options.subproblem(problem, record.routes)

    def kept(iterate: Iterate) -> Iterate:
        options.log.record(Row(first.stage, iterate.cost, iterate.violation))
        record.keep(iterate)
        return iterate

    with record.noting_failure():
        require_inside(first.goals, first.cells)
        iterate = kept(planner.solve(first))
        if isinstance(method, IRA):
            algorithm_1(method, iterate, lambda d: kept(planner.solve(replace(first, risks=d))))
    return record
