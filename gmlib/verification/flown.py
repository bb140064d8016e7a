"""`solution.flown`: what the Monte Carlo check of a policy found."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import zip_longest

import numpy as np

from gmlib.support import display, inputs
from gmlib.support.linalg import Array
from gmlib.verification.arrival import MEAN_ALLOWANCE, MOMENT_ALLOWANCE
from gmlib.verification.binomial import upper_bound


@dataclass(frozen=True, eq=False, repr=False)
class Flown:
    """The Monte Carlo check of a policy on the true dynamics, beside what its models predicted.

    Each attribute that ends in ``_error`` or ``_errors`` is a standard error, and each that begins
    with ``predicted_`` is the value on the linearised models. Printing it gives a table.

    Attributes
    ----------
    samples : int
        The number of plain runs. A light kernel gets more than its share of these, and a budget
        below 0.001 gets further runs that seek its violations.
    budgets : numpy.ndarray
        The `risk` of each constraint.
    risks : numpy.ndarray
        The share of the runs that violate each constraint. `predicted_risks` is Boole's bound.
    risk_bounds : numpy.ndarray
        Upper bounds on those, each with a confidence of 95% over all the rounds of the check.
    mean, covariance : numpy.ndarray, (n,) and (n, n)
        Those of the final state.
    miss : float
        The distance of the final mean from the target's, in the target's standard deviations. The
        check allows 0.04. Without a target it is NaN.
    second_moment : float
        The second moment about the target's mean, as a multiple of its covariance in the worst
        direction. The check allows 1.01. Like `miss`, it is that of the worst group of kernels that
        has to meet a target, and is NaN without one.
    waypoints : numpy.ndarray, (waypoints, 5)
        For each, the miss and its error, then the predicted second moment, the flown one and its
        error. The last three are NaN if its covariance is free.
    fuels : numpy.ndarray, (quantiles, 3)
        For each `FuelCost` that has a quantile: that, its predicted bound, and the upper 95%
        confidence bound from the runs. The solution's cost takes the larger of the two bounds.
    function_cost : numpy.ndarray
        With a `FunctionCost`: its predicted value, its mean over the runs, and the error of that.

    Examples
    --------
    >>> import gmlib as gm
    >>> system = gm.NonlinearSystem(lambda x, u, k: x - 0.01 * x**3 + u, 1, 1)
    >>> flown = gm.solve(gm.Problem(system, 3, gm.Gaussian(0, 0.1), gm.Gaussian(1, 0.01))).flown
    >>> flown.miss < 0.04 and flown.second_moment < 1.01
    True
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
    risk_bounds: Array = field(default_factory=lambda: np.zeros(0))
    names: tuple[str | None, ...] = ()  # of the constraints
    waypoints: Array = field(default_factory=lambda: np.zeros((0, 5)))
    fuels: Array = field(default_factory=lambda: np.zeros((0, 3)))
    function_cost: Array = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        if not self.risk_bounds.size:  # as in a file of version 2 or 3, whose check had nine looks
            inputs.store(self, risk_bounds=upper_bound(self.risks, self.samples, 0.05 / 9))
        inputs.store(self, **vars(self))

    @property
    def confirmed(self) -> tuple[bool, ...]:
        """For each budget, whether the upper 95% confidence bound on the risk is within it."""
        return tuple((self.budgets >= self.risk_bounds).tolist())

    def _rows(self) -> Iterator[tuple[str, str, str, str]]:
        for c, (budget, name) in enumerate(zip_longest(self.budgets, self.names)):
            flown = f"{self.risks[c]:.2g} ± {self.risk_errors[c]:.1g}"
            if not self.confirmed[c]:
                flown += f" (not confirmed: it may be up to {self.risk_bounds[c]:.2g})"
            predicted = f"{self.predicted_risks[c]:.2g}" if self.predicted_risks[c] > 1e-15 else "0"
            named = "" if name is None else f" ({name!r})"
            yield f"risk of constraints[{c}]{named}", f"{budget:.3g}", predicted, flown
        moments = self.predicted_second_moment, self.second_moment, self.second_moment_error
        goals = {"target": (self.miss, self.miss_error, *moments)}
        goals |= {f"waypoints[{i}]": row for i, row in enumerate(self.waypoints)}
        for goal, (miss, miss_error, planned, moment, error) in goals.items():
            if not np.isnan(miss):
                flown = f"{miss:.3f} ± {miss_error:.3f}"
                yield f"{goal} mean, missed by", f"{MEAN_ALLOWANCE}", "0", flown
            if not np.isnan(moment):
                flown = f"{moment:.3f} ± {error:.3f}"
                yield f"{goal} second moment", f"{1 + MOMENT_ALLOWANCE}", f"{planned:.3f}", flown
        for quantile, planned, bound in self.fuels:
            numbers = f"{max(planned, bound):.4g}", f"{planned:.4g}", f"at most {bound:.4g}"
            yield f"fuel of {100 * quantile:.10g}% of the runs", *numbers
        for planned, mean, error in self.function_cost.reshape(-1, 3):
            yield "FunctionCost", "any", f"{planned:.6g}", f"{mean:.6g} ± {error:.1g}"

    def __repr__(self) -> str:
        lines = ("  {}: allowed {}, predicted {}, flown {}".format(*row) for row in self._rows())
        return "\n".join([f"Flown {self.samples:,} times on the true dynamics", *lines])

    def _repr_html_(self) -> str:
        header = ("", "allowed", "predicted", "flown")
        return display.table(repr(self).partition("\n")[0], header, self._rows())
