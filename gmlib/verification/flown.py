"""`solution.flown`: what the Monte Carlo check of a nonlinear policy found."""

from dataclasses import dataclass
from math import isnan

from gmlib.support import display, inputs
from gmlib.support.linalg import Array
from gmlib.verification.arrival import MEAN_ALLOWANCE, MOMENT_ALLOWANCE
from gmlib.verification.binomial import upper_bound


@dataclass(frozen=True, eq=False, repr=False)
class Flown:
    """Seeded runs on the true dynamics, beside what the linear models predicted.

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
        """For each budget, whether the upper 95% confidence bound on the risk is within it."""
        return tuple((upper_bound(self.risks, self.samples) <= self.budgets).tolist())

    def _rows(self) -> list[tuple[str, str, str, str]]:
        rows, bounds = [], upper_bound(self.risks, self.samples)
        for c, budget in enumerate(self.budgets):
            flown = f"{self.risks[c]:.2g} ± {self.risk_errors[c]:.1g}"
            if not self.confirmed[c]:
                flown += f" (not confirmed: it may be up to {bounds[c]:.2g})"
            predicted = f"{self.predicted_risks[c]:.2g}"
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
