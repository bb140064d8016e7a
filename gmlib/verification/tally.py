"""What the Monte Carlo check keeps of its runs, and the report that it makes of them.

Each kernel gets runs of its own, which are then weighted, so a light one is judged like the others.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from gmlib.model.constraints.cells import Cells
from gmlib.model.goals import Goal
from gmlib.paper.moments import propagate
from gmlib.policy import Policy
from gmlib.support.linalg import Array
from gmlib.verification.arrival import Arrival, Pairs, arrivals, misses
from gmlib.verification.binomial import Estimate
from gmlib.verification.flown import Flown
from gmlib.verification.plant import Draws, Plant
from gmlib.verification.rare import Sample
from gmlib.verification.recheck import spread_error
from gmlib.verification.simulation import Followed, drawn_runs, rare_runs
from gmlib.verification.twin import Twin

LEAST_SHARE = 0.25  # of an even share of the runs, which any kernel gets; it adds a quarter at most
LEAST_RUNS = 20  # of a kernel, for each coordinate of the state

Ends = list[list[Arrival]]  # for each goal, those of its pools and of its kernels


class Tally:
    """Counts of violations, and each run's fuel and its states at the goals."""

    def __init__(
        self, policy: Policy, plant: Plant, goals: Sequence[Goal], rng: np.random.Generator
    ) -> None:
        self.problem, self._policy, self._plant = plant.problem, policy, plant
        self._rng, self.predicted = rng, propagate(policy)
        self._goals = [goal.measured(self.predicted) for goal in goals]
        self._twin = Twin(plant, policy, self.predicted)
        self.count, self._sizes = 0, np.zeros(len(policy.gains), int)
        self._kept: dict[str, Any] = {}  # arrays with a row for each run
        self._violations: list[Array] = [np.zeros(1) for _ in self.problem.cells]  # (K, budgets)

    def draw(self, count: int) -> None:
        """Simulate until the runs are worth at least so many plain ones."""
        problem, weights = self.problem, self.predicted.weights
        wanted = np.ceil(count * np.maximum(weights, LEAST_SHARE / len(weights)) - 1e-6)
        sizes = np.maximum(wanted, LEAST_RUNS * problem.shape[1]).astype(int)
        new = np.repeat(np.arange(len(weights)), sizes - self._sizes)
        horizon, n, m = problem.shape  # a batch takes some tens of megabytes
        batch = int(np.clip(4e6 / (horizon * (m + n + n * len(problem.shares))), 256, 5000))
        for kernels in np.array_split(new, 1 + (len(new) - 1) // batch) if new.size else ():
            draws, own = Draws(self._rng, len(kernels)), np.arange(len(sizes))[:, None] == kernels
            runs = drawn_runs(self._policy, self._plant, kernels, draws)
            twins = drawn_runs(self._policy, self._twin, kernels, draws.again())
            for c, counts in enumerate(self._violations):
                self._violations[c] = counts + 1.0 * own @ runs.broken(c)
            kept: dict[str, Any] = {"end": runs.states[:, -1], "twin's end": twins.states[:, -1]}
            kept |= {"kernel": kernels, "fuel": runs.fuel, "cost": runs.function_costs}
            for g, goal in enumerate(self._goals):
                kept[f"miss {g}"], kept[f"twin's miss {g}"] = misses(goal, runs, twins)
            for name, rows in kept.items():
                self._kept[name] = np.concatenate([self._kept.get(name, rows[:0]), rows])
        self.count, self._sizes = int(count), sizes

    @property
    def rates(self) -> Array:
        """At which each constraint is violated, in its worst budget."""
        weights = self.predicted.weights / self._sizes
        return np.array([np.max(weights @ counts) for counts in self._violations])

    def fuels(self) -> Sample:
        """The runs so far, with their fuel as minus a margin."""
        fuel, count = self._kept["fuel"], self._sizes.sum()
        return Sample(-fuel[:, None], self._weights, np.arange(count), np.zeros(count, bool))

    def rare(self, margins: Followed, floor: float, size: int) -> Sample:
        """New runs, which follow these margins, or those of a constraint, into their tail."""
        return rare_runs(self._policy, self._plant, margins, floor, size, self._rng)

    def arrivals(self, last: bool) -> Ends:
        """For each goal, those of its pools and of its kernels."""
        found, kept = [], self._kept
        for g, goal in enumerate(self._goals):
            pairs = Pairs(kept[f"miss {g}"], kept[f"twin's miss {g}"], self._weights)
            found.append(arrivals(goal, pairs, kept["kernel"], self._twin.moments, last))
        return found

    def room(self, ends: Ends) -> tuple[float, float]:
        """The last two fields of the verdict. Twins have all the noise but the model's error."""
        each = zip(self._goals, ends, strict=True)
        seen = [(max(a.moment for a in pools), goal) for goal, pools in each if goal.pools]
        widest, goal = max(seen, key=lambda pair: pair[0], default=(1.0, None))
        if goal is None or goal.exact:
            return 1.0, 1.0
        both = self.predicted, self._twin.moments
        planned, plain = ((1 + spread_error(goal, moments)) ** 2 for moments in both)
        return widest, float(np.clip((widest - plain) / max(planned - plain, 1e-9), 0, 1))

    def flown(
        self, cells: Sequence[Cells], ends: Ends, risks: list[Estimate], bounds: Array, fuels: Array
    ) -> Flown:
        """These runs, beside what the linear models predicted."""
        moments, constraints = self.predicted, self.problem.constraints
        used = [c.spent(moments.weights, c.risk_in_use(c.clearance(moments))).max() for c in cells]
        center = moments.weights @ moments.states[:, -1, :, 0]
        predicted, known = (m.less(center).states[:, -1] for m in (moments, self._twin.moments))
        pairs = Pairs(self._kept["end"] - center, self._kept["twin's end"] - center, self._weights)
        pairs, axes = pairs.knowing(moments.weights, known), np.eye(len(center))
        offset, mean_error = pairs.mean()
        rows = [self._row(*each) for each in zip(self._goals, ends, strict=True)]
        target = [np.nan] * 5 if self.problem.target is None else rows.pop(0)
        return Flown(
            samples=self.count,
            budgets=np.array([constraint.risk for constraint in constraints]),
            predicted_risks=np.array(used),
            risks=np.array([each.risk for each in risks]),
            risk_errors=np.array([each.error for each in risks]),
            predicted_mean=center,
            mean=center + offset,
            mean_error=mean_error,
            predicted_covariance=np.tensordot(moments.weights, predicted @ predicted.mT, 1),
            covariance=pairs.square() - np.outer(offset, offset),
            covariance_error=np.array([pairs.square_errors(a[:, None], axes) for a in axes]),
            miss=target[0],
            miss_error=target[1],
            predicted_second_moment=target[2],
            second_moment=target[3],
            second_moment_error=target[4],
            risk_bounds=bounds,
            names=tuple(constraint.name for constraint in constraints),
            waypoints=np.reshape(rows, (-1, 5)),
            fuels=fuels,
            function_cost=self._function_cost(),
        )

    def _function_cost(self) -> Array:
        parts = [(w, part) for w, part in self.problem.objective.parts if not part.convex]
        planned, cost = sum(w * part.value(self.predicted) for w, part in parts), self._kept["cost"]
        return np.array([planned, *Pairs(cost, 0 * cost, self._weights).mean()] if parts else [])

    def _row(self, goal: Goal, ends: Sequence[Arrival]) -> list[float]:
        far, wide = max(ends, key=lambda end: end.miss), max(ends, key=lambda end: end.moment)
        spread = 1 + spread_error(replace(goal, exact=False), self.predicted)
        moments = [spread**2, wide.moment, wide.moment_error] if goal.pools else [np.nan] * 3
        return [far.miss, far.miss_error, *moments]

    @property
    def _weights(self) -> Array:
        return (self.predicted.weights / self._sizes)[self._kept["kernel"]]
