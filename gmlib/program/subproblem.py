"""All that can differ between two convex programs for one problem."""

from collections.abc import Sequence
from dataclasses import dataclass

from gmlib.constraints.cells import Cells
from gmlib.goals import Goal
from gmlib.program.reference import Reference
from gmlib.program.trust_region import Tether
from gmlib.support.linalg import Array
from gmlib.system.linear_model import LinearModel


@dataclass(frozen=True, eq=False)
class Subproblem:
    """The first four fields state Problem 2. The outer loops change it by the others."""

    model: LinearModel
    goals: Sequence[Goal]
    cells: Sequence[Cells]
    risks: Sequence[Array]  # for each constraint, (kernels, steps, faces)

    # With a reference, covariances are the variables, and spreads are bounded by tangents there.
    reference: Reference | None = None
    # What keeps the means near the paths about which a nonlinear system's `model` was made.
    tether: Tether | None = None
    # With the spreads of a previous policy, the risks are variables too, starting from `risks`.
    spreads: Sequence[Array] | None = None
    # The terminal factors (kernels, n, n), in target deviations, if the target is exact.
    ending: Array | None = None
    # A reward on those factors, which draws them towards these matrices.
    pull: Array | None = None

    # What gives, as little as it can: constraints, by index, and goals' covariances, by name.
    relaxed: tuple[int | str, ...] = ()
    # Whether the budgets may be overspent, at a price.
    overspend: bool = False
    # If not zero, every cell and every covariance may be broken, at this price for a unit.
    price: float = 0.0
    violated: bool = False  # whether the last iterate paid it
