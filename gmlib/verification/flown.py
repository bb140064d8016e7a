"""Does a policy keep its promises on nonlinear dynamics? Only flights can tell."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from gmlib.constraints.cells import Cells
from gmlib.distributions.gaussian import GaussianMixture
from gmlib.goals import Goal
from gmlib.policy import Policy
from gmlib.problem import Problem
from gmlib.simulation import Runs, fly
from gmlib.support import display, inputs
from gmlib.support.linalg import Array, Indices
from gmlib.support.moments import Moments
from gmlib.verification.recheck import spread_error

# Beyond sampling error, a goal's mean may be off by this many of its deviations, and its second
# moment by this share. Three standard errors are a chance of UNLIKELY.
MEAN_ALLOWANCE, MOMENT_ALLOWANCE, UNLIKELY = 0.04, 0.01, 1.35e-3
CONFIRMING = 10  # flights that a budget must allow to break it, for the flights to confirm it


@dataclass(frozen=True, eq=False, repr=False)
class Flown:
    """Seeded flights on the true dynamics, beside what the linear models predicted.

    Each `_error` is a standard error. The risks are one for each constraint, and the mean and the
    covariance are those of x_N. `miss` is the distance of the mean from the target's, in the
    target's deviations. `second_moment` is about the target's mean, as a multiple of its covariance
    in the worst direction. Both are of the worst group of kernels that has to meet a target.
    """

    samples: int
    budgets: Array
    predicted_risks: Array
    risks: Array
    risk_errors: Array
    predicted_mean: Array
    mean: Array
    mean_error: Array
    predicted_covariance: Array
    covariance: Array
    covariance_error: Array
    miss: float
    miss_error: float
    predicted_second_moment: float
    second_moment: float
    second_moment_error: float

    def __post_init__(self) -> None:
        inputs.store(self, **vars(self))

    @property
    def confirmed(self) -> tuple[bool, ...]:
        """Whether each budget is large enough for this many flights to confirm it."""
        return tuple((self.budgets * self.samples >= CONFIRMING).tolist())

    def _rows(self) -> list[tuple[str, str, str, str]]:
        rows = []
        for c, budget in enumerate(self.budgets):
            flown = f"{self.risks[c]:.2g} ± {self.risk_errors[c]:.1g}"
            flown += "" if self.confirmed[c] else " (too small a risk for these flights to confirm)"
            predicted = f"{self.predicted_risks[c]:.2g}"
            rows.append((f"risk of constraints[{c}]", f"{budget:.3g}", predicted, flown))
        moment = f"{self.second_moment:.3f} ± {self.second_moment_error:.3f}"
        return [
            *rows,
            ("target mean, missed by", "0", "0", f"{self.miss:.3f} ± {self.miss_error:.3f}"),
            ("target second moment", "1", f"{self.predicted_second_moment:.3f}", moment),
        ]

    def __repr__(self) -> str:
        lines = (
            f"  {name}: allowed {a}, predicted {p}, flown {f}" for name, a, p, f in self._rows()
        )
        return "\n".join([f"Flown {self.samples:,} times on the true dynamics", *lines])

    def _repr_html_(self) -> str:
        header = ("", "allowed", "predicted", "flown")
        return display.table(repr(self).partition("\n")[0], header, self._rows())


@dataclass(frozen=True)
class Arrival:
    """How the flights of one pool of kernels meet a goal, in its deviations."""

    miss: float
    miss_error: float
    moment: float
    moment_error: float
    fault: str | None
    narrow: bool  # whether the fault is that they fall short of an exact target

    @classmethod
    def of(cls, goal: Goal, offsets: Array) -> "Arrival":
        """From each flight's offset (S, p) from the goal's mean."""
        count, p = offsets.shape
        values, axes = np.linalg.eigh(offsets.T @ offsets / count)
        miss, miss_error = np.linalg.norm(offsets.mean(0)), np.sqrt(offsets.var(0).sum() / count)
        error, normal = np.std((offsets @ axes[:, -1]) ** 2) / count**0.5, (2 / count) ** 0.5
        # The largest of p estimates errs upwards. A heavy tail is no excuse: it counts against.
        allowed = MOMENT_ALLOWANCE + (2 + (2 * p) ** 0.5) * normal + p / count
        fault, narrow = None, False
        if goal.pools and values[-1] + 2 * max(error - normal, 0) > 1 + allowed:
            fault = f"end with {values[-1]:.3g} ± {error:.2g} times the {goal.name} covariance"
        elif narrow := goal.exact and bool(values[0] < 1 - 5 * MOMENT_ALLOWANCE - allowed):
            fault = f"end with only {values[0]:.3g} times the exact {goal.name} covariance"
        elif miss > MEAN_ALLOWANCE * max(1, values[-1] ** 0.5) + 3 * miss_error:
            fault = f"miss the mean of the {goal.name} by {miss:.2g} standard deviations"
        return cls(float(miss), float(miss_error), float(values[-1]), float(error), fault, narrow)


@dataclass(frozen=True)
class Flights:
    """What is kept of many flights."""

    kernels: Indices  # (S,)
    states: dict[int, Array]  # (S, n), at the steps that were asked for
    rates: Array  # at which each constraint is broken, in its worst budget

    @classmethod
    def of(
        cls, problem: Problem, policy: Policy, samples: int, seed: inputs.Seed, steps: Sequence[int]
    ) -> "Flights":
        """Fly in batches, which bounds the memory."""
        kernels, states, counts = [], [], []
        for runs in _batches(problem, policy, samples, inputs.as_generator(seed)):
            kernels.append(runs.kernels)
            states.append(runs.states.take(np.array(steps, int), axis=1))
            paths = {"state": runs.states, "control": runs.controls}
            counts.append([c.broken(paths[c.constraint.on]).sum(0) for c in problem.cells])
        rates = [np.sum(each, axis=0).max() / samples for each in zip(*counts, strict=True)]
        at = dict(zip(steps, np.concatenate(states).swapaxes(0, 1), strict=True))
        return cls(np.concatenate(kernels), at, np.array(rates))

    @property
    def errors(self) -> Array:
        """Of the rates. If no flight broke a constraint, it is the share of one flight."""
        count = len(self.kernels)
        return np.sqrt(np.maximum(self.rates * (1 - self.rates), 1 / count) / count)

    def overspent(self, budgets: Array) -> Indices:
        """The constraints that are broken more often than chance would explain."""
        broken = np.rint(self.rates * len(self.kernels))
        return np.flatnonzero(special.bdtrc(broken - 1, len(self.kernels), budgets) < UNLIKELY)

    def arrivals(self, goal: Goal) -> list[Arrival]:
        """One for each pool that has enough flights to judge."""
        groups = [pool for pool, _ in goal.pools] or [np.arange(len(goal.means))]
        whitened = np.linalg.solve(goal.G @ goal.G.T, goal.G @ goal.whitening.mT)
        offsets = self.states[goal.step] @ goal.G.T - goal.means[self.kernels]
        offsets = np.vecmat(offsets, whitened[self.kernels])
        pools = [offsets[np.isin(self.kernels, group)] for group in groups]
        enough = min(CONFIRMING * len(goal.G), max(map(len, pools)))
        return [Arrival.of(goal, pool) for pool in pools if len(pool) >= enough]

    def beside(
        self, moments: Moments[Array], cells: Sequence[Cells], budgets: Array, target: Goal
    ) -> Flown:
        """These flights, beside the moments that were predicted."""
        ends, count, arrivals = self.states[target.step], len(self.kernels), self.arrivals(target)
        last, offsets = moments.states[:, -1], ends - ends.mean(axis=0)
        law = GaussianMixture(moments.weights, last[..., 0], last[..., 1:] @ last[..., 1:].mT)
        used = [c.spent(moments.weights, c.risk_in_use(c.clearance(moments))).max() for c in cells]
        covariance, squares = offsets.T @ offsets / count, (offsets**2).T @ offsets**2 / count
        far, wide = max(arrivals, key=lambda a: a.miss), max(arrivals, key=lambda a: a.moment)
        return Flown(
            *(count, budgets, np.array(used), self.rates, self.errors),
            *(law.mean, ends.mean(axis=0), ends.std(axis=0) / count**0.5),
            *(law.covariance, covariance, np.sqrt(np.abs(squares - covariance**2) / count)),
            *(far.miss, far.miss_error),
            *((1 + spread_error(target, moments)) ** 2, wide.moment, wide.moment_error),
        )


def _batches(
    problem: Problem, policy: Policy, samples: int, rng: np.random.Generator
) -> Iterator[Runs]:
    horizon, n, m = problem.shape
    size = int(np.clip(4e6 / (horizon * (n + m)), 256, 10_000))
    for first in range(0, samples, size):
        yield fly(problem, policy, problem.initial.sample(min(size, samples - first), rng), rng)
