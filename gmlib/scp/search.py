"""Solve on linear models, fly the policy on the true dynamics, and correct until it holds."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gmlib import attempts
from gmlib.attempts import Options
from gmlib.diagnosis import local_search as advice
from gmlib.problem import Problem
from gmlib.program.planner import Iterate, Planner
from gmlib.routes import Routes
from gmlib.scp.guess import as_paths
from gmlib.scp.outer_loop import Record
from gmlib.scp.relinearizing import RelinearizingPlanner
from gmlib.simulation import simulate
from gmlib.support.linalg import Array
from gmlib.system.fingerprint import Fingerprint
from gmlib.system.nonlinear import Flow, NonlinearSystem
from gmlib.verification.flown import Flights, Flown

ROUNDS = 5
FLIGHTS = 100_000
# A function that takes one state at a time gets about this many calls, and no fewer flights.
SLOW_CALLS, LEAST_FLIGHTS = 300_000, 2_000
CALLS_OF_A_RATE = 25  # in one step


class Outcome(NamedTuple):
    """A record whose best iterate has kept its promises in flight."""

    record: Record
    solves: int
    flown: Flown
    fingerprint: Fingerprint


@dataclass(frozen=True, eq=False)
class Cautious(Options):
    """Options whose planners take the model's error this many times."""

    caution: float = 1.0

    def planner(self, problem: Problem, routes: Routes) -> Planner:
        guess = self.guess_for(problem, routes)
        return RelinearizingPlanner(problem, routes, self.solver, self.tick, guess, self.caution)


def steer(problem: Problem, given: Options) -> Outcome:
    """Too little caution misses the target, and too much finds no policy; so it is bisected."""
    several = any(np.count_nonzero(law.weights) > 1 for law in (problem.initial, problem.target))
    if given.feedforward == "shared" and several:
        raise ValueError(
            'feedforward="shared" needs a LinearSystem: under nonlinear dynamics each kernel has a '
            'path and a model of its own, which one feedforward cannot tie. Use "per_kernel"'
        )
    assert isinstance(problem.system, NonlinearSystem)
    _ = problem.system.dynamics
    options, asked, solves = Cautious(**vars(given)), problem, 0
    budgets = np.array([constraint.risk for constraint in problem.constraints])
    least = 0.7 / problem.horizon  # the residual as plain white noise, less the planner's headroom
    too_little, too_much, failure = 0.0, np.inf, None
    for seed in range(ROUNDS):
        planner, record = attempts.attempt(asked, options)
        solves += planner.solves
        if (iterate := record.best) is None:
            advice.require_goals_inside(planner)
            failure = failure if too_little else advice.not_found(problem, record.failure)
            too_much = options.caution
            if too_much <= least or not advice.may_be_the_model(record.failure):
                break
        else:
            flights = _fly(problem, iterate, seed)
            broken = flights.overspent(budgets)
            missed = [a for goal in planner.goals for a in flights.arrivals(goal) if a.fault]
            if not missed and not broken.size:
                flown = flights.beside(
                    iterate.moments, iterate.subproblem.cells, budgets, planner.goals[0]
                )
                return Outcome(record, solves, flown, _fingerprint(problem, iterate))
            failure = advice.not_kept(problem, flights, broken, missed)
            if any(arrival.narrow for arrival in missed):
                too_much = options.caution
            else:
                too_little = options.caution
            shares = np.ones(len(budgets))
            shares[broken] = np.maximum(budgets[broken] / flights.rates[broken], 0.1) ** 2 / 1.1
            asked, options = _with_less_risk(asked, options, shares)
            options = replace(options, guess=as_paths(problem, iterate.moments))
        between = np.sqrt(too_little * min(too_much, 9 * too_little))
        options = replace(options, caution=max(between, least))
    assert failure is not None
    raise failure


def _fly(problem: Problem, iterate: Iterate, seed: int) -> Flights:
    assert isinstance(problem.system, NonlinearSystem)
    calls = problem.horizon * (CALLS_OF_A_RATE if isinstance(problem.system.step, Flow) else 1)
    slow = int(np.clip(round(SLOW_CALLS / calls, -3), LEAST_FLIGHTS, FLIGHTS))
    count = FLIGHTS if problem.system.dynamics.batched else slow
    steps = sorted({goal.step for goal in iterate.subproblem.goals})
    return Flights.of(problem, iterate.policy, count, np.random.default_rng([1, seed]), steps)


def _fingerprint(problem: Problem, iterate: Iterate) -> Fingerprint:
    assert isinstance(problem.system, NonlinearSystem)
    runs = simulate(problem, iterate.policy, 8, 0, None)
    return Fingerprint.of(problem.system, runs.states, runs.controls)


def _with_less_risk(problem: Problem, options: Cautious, shares: Array) -> tuple[Problem, Cautious]:
    """With each constraint's risk cut to its share, for tails that are heavier than the model's."""
    each = zip(problem.constraints, shares, strict=True)
    constraints = tuple(replace(c, risk=c.risk * share) for c, share in each)  # type: ignore[type-var]
    if options.own_risks:
        arrays = zip(options.allocation, shares, strict=True)  # type: ignore[arg-type]
        options = replace(options, allocation=[np.multiply(a, share) for a, share in arrays])
    return replace(problem, constraints=constraints), options
