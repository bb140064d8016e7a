"""A nonlinear problem: search on linear models, check by Monte Carlo, and correct until it holds.

The check has three ways to send the search back. It can refine the integration, cut a constraint's
risk, or change the inflation of the linearisation error. Too little inflation misses the target
and too much finds no policy, so that is bisected.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gmlib.model.constraints.cells import faced
from gmlib.model.fingerprint import Fingerprint
from gmlib.model.problem import Problem
from gmlib.program.layouts.covariances import Covariances
from gmlib.program.planner import Planner
from gmlib.program.subproblem import Iterate
from gmlib.scvx import Settings
from gmlib.search import stages
from gmlib.search.attempts import allocated, attempt
from gmlib.search.local import NotFoundError, Search
from gmlib.search.options import Options
from gmlib.search.record import Record
from gmlib.search.terms import dynamics
from gmlib.search.terms.regulator import retuned
from gmlib.search.terms.risks import FreeRisks
from gmlib.support.errors import InfeasibleError
from gmlib.support.linalg import Array
from gmlib.verification import monte_carlo
from gmlib.verification.plant import Plant
from gmlib.verification.resolution import resolution_of, resolved

ROUNDS = 6  # enough to bisect the inflation to within a factor of 1.5, on any horizon
INFLATION_GROWTH = 3.0  # until some inflation has been too much
# A confirmed policy with room gets one bolder round, if that promises this share of the cost.
# Room at a goal is used by planning for only SAFETY times the noise that the runs showed.
WORTH_A_ROUND, SAFETY = 0.003, 1.5
RESUMED = Settings(tolerance=WORTH_A_ROUND)  # what is not worth a round is not worth its last steps


class NotKeptError(InfeasibleError):
    """The models accept a policy, and the runs on the true dynamics do not."""

    def __init__(self, iterate: Iterate, verdict: monte_carlo.Verdict) -> None:
        self.iterate, self.verdict = iterate, verdict
        super().__init__("the policy broke a promise on the true dynamics")


class Correction(NamedTuple):
    """What a round plans for: a share of each constraint's risk, and the inflation."""

    shares: Array
    inflation: float


def steer(problem: Problem, options: Options) -> Record:
    """If no policy can be confirmed, one that nothing speaks against is returned as unconfirmed."""
    least = 0.7 / problem.horizon  # the residual as plain white noise, less the headroom
    plan, true = Correction(np.ones(len(problem.cells)), 1.0), problem.dynamics
    too_little, too_much, last, kept, confirmed = 0.0, np.inf, None, None, False
    failure: Exception | None = None
    refuted: list[tuple[Correction, Record]] = []
    for round_ in range(ROUNDS):
        asked, given = _corrected(problem, options, plan)
        record = attempt(asked, given) if last is None else _resumed(last, asked, given)
        if record.point is None:
            failure, too_much = failure or record.failure, plan.inflation
            if kept or too_much <= least or not _may_be_the_model(record.failure):
                break
        else:
            last, iterate = record.point, record.point.iterate
            found = iterate.subproblem.problem  # with the duration, and the outputs' linear models
            problem = problem.timed(found.span)
            true = replace(true, dt=found.system.dt, scale=resolution_of(found, iterate.policy))
            runs = monte_carlo.first_runs(iterate.policy, plant := Plant(problem, true), round_)
            if (finer := resolved(true, runs.states, runs.controls)) is not true:
                options = replace(options, dynamics=(true := finer))
                continue
            goals = iterate.subproblem.goals
            verdict = monte_carlo.check(iterate.policy, plant, goals, iterate.cells, round_)
            record.flown, sure = verdict.flown, not verdict.refuted and np.isnan(verdict.aims).all()
            if confirmed and not (sure and kept and record.cost < kept.cost):
                break
            if not verdict.refuted:
                record.fingerprint = Fingerprint.of(problem, runs.states, runs.controls)
                kept = record
            if sure:
                bolder = _halfway(plan, record, *refuted[-1]) if refuted else None
                bolder = bolder if too_little else _less_inflated(plan, iterate, verdict, least)
                if confirmed or bolder is None:
                    break
                plan, confirmed = bolder, True
                continue
            failure, refuted = NotKeptError(iterate, verdict), [(plan, record)]
            plan = plan._replace(shares=plan.shares * _cuts(verdict))
            if any(arrival.narrow for arrival in verdict.missed):
                too_much = plan.inflation
            elif verdict.missed or verdict.exceeded.any():
                too_little = plan.inflation
            else:
                continue
        between = np.sqrt(too_little * min(too_much, INFLATION_GROWTH**2 * too_little))
        plan = plan._replace(inflation=max(between, least))
    return kept or Record(record.routes, failure=failure)


def _less_inflated(
    plan: Correction, iterate: Iterate, verdict: monte_carlo.Verdict, least: float
) -> Correction | None:
    """Where the runs leave room at a goal that binds: with the noise that they showed."""
    gain = iterate.prices.goals * (1 - np.sqrt(verdict.widest))
    if plan.inflation <= least or gain < WORTH_A_ROUND * abs(iterate.cost):
        return None
    return plan._replace(inflation=max(plan.inflation * SAFETY * verdict.share_of_residual, least))


def _halfway(plan: Correction, safe: Record, bold: Correction, unsafe: Record) -> Correction | None:
    """Back towards a plan that broke a budget, if the cut went much further than it had to."""
    if safe.flown is None or unsafe.flown is None:
        return None
    budgets, before = safe.flown.budgets, unsafe.flown.risks
    room = np.any(before > budgets) and np.all(before * safe.flown.risks < (0.7 * budgets) ** 2)
    if not room or safe.cost - unsafe.cost < 10 * WORTH_A_ROUND * abs(safe.cost):
        return None
    return Correction(np.sqrt(plan.shares * bold.shares), np.sqrt(plan.inflation * bold.inflation))


def _resumed(last: Search, problem: Problem, options: Options) -> Record:
    """An attempt at a problem that has changed a little since this point was found.

    With free gains, uniform risk and the same inflation, the first policy that is feasible will do:
    the point was optimal, so a further program on the gains is dear and gains nothing.
    """
    subproblem, term = last.subproblem.without(FreeRisks), dynamics.of(last.subproblem)
    problem = problem.fitted(subproblem.problem.fits)
    subproblem = subproblem.with_term(
        replace(term, dynamics=options.dynamics or term.dynamics, inflation=options.inflation),
        problem=problem,
        layout=Covariances if term.free_gains else subproblem.layout,
        cells=faced(problem.cells, [cells.sides for cells in last.iterate.cells]),
        risks=options.risks(problem, subproblem.routes),
    )
    subproblem = retuned(dynamics.about_policy(subproblem))
    planner = Planner(options.solver, options.log)
    start = stages.restarted(Search(planner, subproblem, RESUMED, last.state, origin=last.origin))
    brief = options.inflation == term.inflation and term.free_gains and options.method == "uniform"
    with (failed := Record(subproblem.routes)).noting_failure():
        return allocated(start, options, brief)
    return failed


def _may_be_the_model(failure: Exception | None) -> bool:
    """Whether less noise for the linearisation error could have given a policy."""
    return isinstance(failure, NotFoundError) and failure.iterate.subproblem.stage != "path"


def _cuts(verdict: monte_carlo.Verdict) -> Array:
    """Of each risk: as far as the runs call for, and twice that if their tail is heavy."""
    shares = np.nan_to_num(verdict.aims / np.maximum(verdict.flown.risks, verdict.aims), nan=1)
    return np.maximum(shares, 0.1) ** (1 + verdict.exceeded)


def _corrected(problem: Problem, options: Options, plan: Correction) -> tuple[Problem, Options]:
    options = replace(options, inflation=plan.inflation)
    if np.all(plan.shares == 1):
        return problem, options
    each = zip(problem.constraints, plan.shares, strict=True)
    constraints = tuple(replace(c, risk=c.risk * share) for c, share in each)  # type: ignore[type-var]
    if options.own_risks:
        arrays = zip(options.allocation, plan.shares, strict=True)  # type: ignore[arg-type]
        options = replace(options, allocation=[np.multiply(a, share) for a, share in arrays])
    return replace(problem, constraints=constraints), options
