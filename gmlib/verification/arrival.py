"""The first two moments of the runs at a goal, and whether they meet it.

Each run has a twin, which gets the same draws on a linear model whose moments are known. So only
the difference between the two has to be averaged (a control variate), and that takes few runs.
The estimate is unbiased however wrong the linear model is.
"""

from dataclasses import dataclass, replace

import numpy as np

from gmlib.model.goals import Goal
from gmlib.model.moments import Moments
from gmlib.support.linalg import Array, Indices, apply_each
from gmlib.verification.simulation import Runs

# A goal's mean may be off by this many of its deviations, and its second moment by this share.
MEAN_ALLOWANCE, MOMENT_ALLOWANCE = 0.04, 0.01
SURE = 2.5  # standard errors that settle a question before the last look
PRECISION = 0.02  # the standard error that a second moment needs before it is reported


@dataclass(frozen=True)
class Pairs:
    """Weighted runs and their twins, (S, p), as offsets from a point."""

    runs: Array
    twins: Array
    weights: Array  # which add up to 1
    known_mean: Array | float = 0.0  # of the twins
    known_square: Array | float = 0.0

    def knowing(self, shares: Array, columns: Array) -> "Pairs":
        """That the twins are a mixture with these shares and this [mean, factor], (K, p, c)."""
        square = np.tensordot(shares, columns @ columns.mT, 1)
        return replace(self, known_mean=shares @ columns[..., 0], known_square=square)

    def mean(self) -> tuple[Array, Array]:
        """The runs' mean, and its standard error."""
        differences = self.runs - self.twins
        return self.known_mean + self.weights @ differences, self._error(differences)

    def square(self) -> Array:
        """The runs' second moment."""
        runs, twins = ((each.T * self.weights) @ each for each in (self.runs, self.twins))
        return self.known_square + (runs - twins)

    def square_errors(self, first: Array, second: Array) -> Array:
        """The standard error of a' square b, for each column a of `first` and b of `second`."""
        runs, twins = ((each @ first) * (each @ second) for each in (self.runs, self.twins))
        return self._error(runs - twins)

    def _error(self, values: Array) -> Array:
        return np.sqrt(self.weights**2 @ (values - self.weights @ values) ** 2)


@dataclass(frozen=True)
class Arrival:
    """How the runs of one pool of kernels meet a goal, in its deviations."""

    miss: float
    miss_error: float
    moment: float
    moment_error: float
    fault: str | None
    narrow: bool  # whether the fault is that they fall short of an exact target
    settled: bool  # whether more runs could not change that

    @classmethod
    def of(cls, goal: Goal, pairs: Pairs, last: bool) -> "Arrival":
        """Before the `last` look, only what is sure is a fault."""
        (count, p), (mean, mean_errors) = pairs.runs.shape, pairs.mean()
        miss, miss_error = float(np.linalg.norm(mean)), float(np.linalg.norm(mean_errors))
        values, axes = np.linalg.eigh(pairs.square())
        errors = pairs.square_errors(axes[:, [0, -1]], axes[:, [0, -1]]).tolist()
        # The extremes of p estimates lie about sqrt(2 p) errors out. A heavy tail is no excuse.
        bias = np.sqrt(2 * p) * np.minimum(errors, np.sqrt(2 / count))
        # For a miss, too wide and too narrow: the excess over what is allowed, and its error.
        tests = [
            (miss - MEAN_ALLOWANCE * max(1, values[-1]) ** 0.5, miss_error, miss_error),
            (values[-1] - 1 - MOMENT_ALLOWANCE, errors[1], bias[1]) if goal.pools else (-1, 0, 0),
            (1 - MOMENT_ALLOWANCE - values[0], errors[0], bias[0]) if goal.exact else (-1, 0, 0),
        ]
        excess, error, bias = np.array(tests).T
        off, wide, narrow = excess > bias + (0 if last else SURE * error)
        fault = None
        if wide:
            fault = f"end with {values[-1]:.3g} ± {errors[1]:.2g} times the {goal.name} covariance"
        elif narrow:
            fault = f"end with only {values[0]:.3g} times the exact {goal.name} covariance"
        elif off:
            fault = f"miss the mean of the {goal.name} by {miss:.2g} standard deviations"
        met = np.all(excess + SURE * error <= 0) and error[1] <= PRECISION
        found = miss, miss_error, float(values[-1]), errors[1]
        return cls(*found, fault, bool(narrow and not wide), bool(fault or met))


def misses(goal: Goal, runs: Runs, twins: Runs) -> list[Array]:
    """Those of the runs and of their twins, in the goal's deviations. A twin's G is linear."""
    kernels = twins.kernels
    y = [apply_each(goal.G, each.states[:, goal.step], kernels) for each in (runs, twins)]
    if goal.output is not None:
        y[0] = runs.of(goal.output)[0] - np.asarray(goal.offsets)[kernels]
    return [apply_each(goal.scaling, each - goal.means[kernels], kernels) for each in y]


def arrivals(
    goal: Goal, states: Pairs, kernels: Indices, known: Moments[Array], last: bool
) -> list[Arrival]:
    """One for each pool, from the `misses`.

    A kernel that shares its pool has to meet the mean too, and gets one if it surely does not.
    """
    runs, twins = states.runs, states.twins
    columns = goal.scaling @ goal.G @ known.states[:, goal.step]
    columns[..., 0] -= np.matvec(goal.scaling, goal.means)

    def of(goal: Goal, pool: Indices, last: bool) -> Arrival:
        own, total = np.isin(kernels, pool), known.weights[pool].sum()
        pairs = Pairs(runs[own], twins[own], states.weights[own] / total)
        return Arrival.of(goal, pairs.knowing(known.weights[pool] / total, columns[pool]), last)

    pools = [pool for pool, _ in goal.pools] or [np.arange(len(goal.means))]
    mean_only = replace(goal, pools=[], exact=False)
    shared = (pool for pool in pools if len(pool) > 1 and goal.mixture is None)
    alone = (of(mean_only, i, False) for pool in shared for i in pool[:, None])
    return [*(of(goal, pool, last) for pool in pools), *(each for each in alone if each.fault)]
