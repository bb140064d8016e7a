"""`solution.flown`: what the Monte Carlo check of a nonlinear policy found."""

from __future__ import annotations

from dataclasses import dataclass
from math import isnan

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
        The number of runs.
    budgets : numpy.ndarray
        The `risk` of each constraint.
    risks : numpy.ndarray
        The share of the runs that violate each constraint. `predicted_risks` is Boole's bound.
    mean, covariance : numpy.ndarray, (n,) and (n, n)
        Those of the final state.
    miss : float
        The distance of the final mean from the target's, in the target's standard deviations. The
        check allows 0.04. Without a target it is NaN.
    second_moment : float
        The second moment about the target's mean, as a multiple of its covariance in the worst
        direction. The check allows 1.01. Like `miss`, it is that of the worst group of kernels that
        has to meet a target, and is NaN without one.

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

    def __post_init__(self) -> None:
        inputs.store(self, **vars(self))

    @property
    def confirmed(self) -> tuple[bool, ...]:
        """For each budget, whether the upper 95% confidence bound on the risk is within it."""
        return tuple((upper_bound(self.risks, self.samples) <= self.budgets).tolist())

    def _rows(self) -> list[tuple[str, str, str, str]]:
        rows, bounds = [], upper_bound(self.risks, self.samples)
        for c, budget in enumerate(self.budgets):
            flown = f"{self.risks[c]:.2g} ± {self.risk_errors[c]:.1g}"
            if not self.confirmed[c]:
                flown += f" (not confirmed: it may be up to {bounds[c]:.2g})"
            predicted = f"{self.predicted_risks[c]:.2g}" if self.predicted_risks[c] > 1e-15 else "0"
            rows.append((f"risk of constraints[{c}]", f"{budget:.3g}", predicted, flown))
        if isnan(self.miss):
            return rows
        moment = f"{self.second_moment:.3f} ± {self.second_moment_error:.3f}"
        return [
            *rows,
            (
                "target mean, missed by",
                f"{MEAN_ALLOWANCE}",
                "0",
                f"{self.miss:.3f} ± {self.miss_error:.3f}",
            ),
            (
                "target second moment",
                f"{1 + MOMENT_ALLOWANCE}",
                f"{self.predicted_second_moment:.3f}",
                moment,
            ),
        ]

    def __repr__(self) -> str:
        lines = (
            f"  {name}: allowed {a}, predicted {p}, flown {f}" for name, a, p, f in self._rows()
        )
        return "\n".join([f"Flown {self.samples:,} times on the true dynamics", *lines])

    def _repr_html_(self) -> str:
        header = ("", "allowed", "predicted", "flown")
        return display.table(repr(self).partition("\n")[0], header, self._rows())
