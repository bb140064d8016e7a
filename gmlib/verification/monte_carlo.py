"""Does a policy keep its promises where no linear model is exact? Only simulation can tell.

The number of runs doubles for as long as some answer is open. A budget that is too small for plain
runs goes to `rare.py`.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import special

from gmlib.model.constraints.cells import Cells
from gmlib.model.goals import Goal
from gmlib.model.problem import Problem
from gmlib.model.system.user_function import DynamicsError
from gmlib.policy import Policy
from gmlib.support.linalg import Array, Indices, Mask
from gmlib.verification.arrival import Arrival
from gmlib.verification.binomial import Estimate, upper_bound
from gmlib.verification.flown import Flown
from gmlib.verification.plant import Plant
from gmlib.verification.rare import CHAIN
from gmlib.verification.simulation import Runs, drawn_runs
from gmlib.verification.tally import Tally

# The check looks at its runs whenever their number has doubled. Where a batch costs hardly more
# than one run, it begins with FEWEST.
LOOKS, FEWEST = 500 * 2 ** np.arange(9), 2_000
ALPHA = 0.05  # half of it goes to the first round, a quarter to the second, and so on
# A budget gets enough runs for this many violations, which confirm a risk of two thirds of it, and
# no fewer than the second number. A policy that comes nearer than that is made safer instead.
VIOLATIONS, PATIENCE = 100, 16_000
# Below RARE, importance sampling takes fewer runs than that. Its first population is small, since
# that settles most budgets, and it follows a risk down to this share of its budget.
RARE, FIRST_POPULATION, FLOOR = 1e-3, 1_500, 0.1
# A function that takes one state at a time gets about this many calls, which take some seconds. A
# rate is called about so many times in a step.
SLOW_CALLS, CALLS_OF_A_RATE = 500_000, 13
FUEL_ALLOWANCE = 2e-3  # a bound on the fuel that is this share too high is not worth more runs
FIRST_RUNS = 8  # which cost hardly more than one
ENTROPY = 0x9E3779B97F4A7C15F39CC0605CEDC834  # in the seeds, so that none is a seed of a user's


@dataclass(frozen=True)
class Verdict:
    """What the runs showed. Arrays have an entry for each constraint."""

    flown: Flown
    missed: list[Arrival]
    exceeded: Mask  # whether the budget is surely exceeded
    aims: Array  # the risks to aim at, if any is exceeded or too near to confirm; otherwise NaN
    widest: float  # the largest second moment at a goal that bounds it
    share_of_residual: float  # that the runs show, of what the model adds to that for its own error

    @property
    def refuted(self) -> bool:
        """Whether the policy breaks a promise, or is more likely to than not."""
        return bool(self.missed) or bool(np.any(self.flown.risks > self.flown.budgets))

    def faults(self, problem: Problem) -> list[str]:
        """What the runs do wrong, in words."""
        risks = self.flown.risks
        broken = np.flatnonzero(risks > self.flown.budgets).tolist()
        found = [f"break {problem.label(c)} at a rate of {risks[c]:.2g}" for c in broken]
        return found + [str(arrival.fault) for arrival in self.missed[:2]]


def first_runs(policy: Policy, plant: Plant, round_: int) -> Runs:
    """A few runs, of all the kernels in turn, on which to judge the integration."""
    count, rng = len(policy.gains), np.random.default_rng([ENTROPY, round_, 1])
    kernels = np.arange(max(FIRST_RUNS, count)) % count
    return drawn_runs(policy, plant, kernels, rng)


def check(
    policy: Policy, plant: Plant, goals: Sequence[Goal], cells: Sequence[Cells], round_: int
) -> Verdict:
    """Simulate until every answer is settled. `cells` are those that the policy was made for."""
    tally = Tally(policy, plant, goals, np.random.default_rng([ENTROPY, round_]))
    looks = _looks(problem := plant.problem)
    alpha, most = ALPHA / 2 ** (round_ + 1) / len(looks), int(looks[-1])
    budgets = np.array([constraint.risk for constraint in problem.constraints])
    least = max(RARE, float(upper_bound(0, most, alpha)))
    rare, patience = budgets < least, np.clip(VIOLATIONS / budgets, PATIENCE, most)
    parts = (fuel for _, fuel in problem.objective.quantiles)
    fuels = [(1 - (fuel.quantile or 0), fuel.value(tally.predicted)) for fuel in parts]
    for count in looks:
        tally.draw(count)
        rates, ends = tally.rates, tally.arrivals(last=count == most)
        estimates = [Estimate(rate, count) for rate in rates]
        exceeded = np.array([each.lower(alpha) for each in estimates]) > budgets
        hopeful = upper_bound(np.maximum(rates - 2 * np.sqrt(rates / count), 0), patience, alpha)
        futile = rare | (count >= patience) | (hopeful > budgets)
        missed = [arrival for each in ends for arrival in each if arrival.fault]
        settled = all(arrival.settled for each in ends for arrival in each)
        settled &= all(r < least or _fuel_is_settled(tally, r, J, alpha) for r, J in fuels)
        decided = futile | (upper_bound(rates, count, alpha) <= budgets)
        if missed or exceeded.any() or (settled and decided.all()):
            break
    if sound := not (missed or exceeded.any()):
        for c in np.flatnonzero(rare):
            with suppress(DynamicsError):  # so far out a function may fail: it stays unconfirmed
                estimates[c] = _rare_risk(tally, int(c), most, alpha)
                exceeded[c] = estimates[c].lower(alpha) > budgets[c]
    runs = np.where(rare, [each.runs for each in estimates], patience)
    bounds = np.array([each.upper(alpha) for each in estimates])
    over = np.array([each.risk for each in estimates]) > budgets
    confirmable = runs * budgets > 10
    unsafe = exceeded | over | ((bounds > budgets) & futile & confirmable)
    unsafe |= unsafe.any() & confirmable  # what passed by luck would fail the next, stricter round
    # The aim is below the budget by the next round's bound, and by 1.7 standard errors for luck.
    half = (1.7 - special.ndtri(alpha / 2)) / 2
    aims = (np.sqrt(budgets * runs + half**2) - half) ** 2 / np.maximum(runs, 1)
    aims = np.maximum(aims, budgets / 4)
    rows = [
        (1 - r, J, _fuel_bound(tally, r, J, alpha, most * (sound and r < least))) for r, J in fuels
    ]
    flown = tally.flown(cells, ends, estimates, bounds, np.reshape(rows, (-1, 3)))
    return Verdict(flown, missed, exceeded, np.where(unsafe, aims, np.nan), *tally.room(ends))


def _looks(problem: Problem) -> Indices:
    if problem.batched:
        return LOOKS[LOOKS >= FEWEST]
    dynamics = problem.dynamics
    calls = CALLS_OF_A_RATE if dynamics.continuous and not dynamics.batched else 1
    return LOOKS[max(FEWEST, SLOW_CALLS / calls / problem.horizon) >= LOOKS]


def _population(budget: float, runs: int) -> int:
    """That which takes about so many runs to follow a budget."""
    return int(runs * np.log(CHAIN) / -np.log(budget))


def _rare_risk(tally: Tally, c: int, most: int, alpha: float) -> Estimate:
    budget = tally.problem.constraints[c].risk
    largest = _population(budget, most)
    for size in sorted({min(FIRST_POPULATION, largest), largest}):
        found = tally.rare(c, FLOOR * budget, size).estimate()
        if not found.lower(alpha) <= budget < found.upper(alpha):
            break
    return found


def _fuel_is_settled(tally: Tally, risk: float, promised: float, alpha: float) -> bool:
    if tally.count >= max(VIOLATIONS / risk, PATIENCE):
        return True
    return _fuel_bound(tally, risk, promised, alpha, 0) <= (1 + FUEL_ALLOWANCE) * promised


def _fuel_bound(tally: Tally, risk: float, promised: float, alpha: float, most: int) -> float:
    """From the plain runs, or from about `most` that follow the fuel towards a high ceiling."""
    if not most:
        return -tally.fuels().quantile(risk, alpha)
    ceiling, size = 100 * promised, _population(risk, most // 2)
    sample = tally.rare(lambda runs: ceiling - runs.fuel[:, None, None], FLOOR * risk, size)
    return ceiling - sample.quantile(risk, alpha)
