"""The paper's V and L: how the solver holds them, and the moments that are affine in them.

The solver gets one vector. It holds the mean controls and the factors L^i (Sigma_0^i)^(1/2), which
have no units of the state, as departures from a reference flight. `law` turns it back into V and L.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from scipy import sparse

from gmlib.constraints.cells import Cells
from gmlib.constraints.keep_out import normalized
from gmlib.costs import Cost
from gmlib.distributions.gaussian import GaussianMixture
from gmlib.goals import Goal
from gmlib.program.disturbance_feedback import DisturbanceFeedback, noise_gains
from gmlib.program.initial_factors import InitialFactors
from gmlib.program.paths import Paths
from gmlib.program.reference import Reference
from gmlib.program.scaling import Scaling
from gmlib.support.affine import Affine
from gmlib.support.linalg import Array
from gmlib.support.moments import AffineMoments, Moments

# A kernel that costs nothing has no optimum to converge to. So in the objective, each weighs enough
# to make up about this share of the cost.
LEAST_SHARE = 1e-6
# On a long trip, a back_off of the whole motion could close a box that the spread fits. So a cell's
# unit is narrowed towards this many spreads, as far as the solver's accuracy can bear it.
WIDEST_UNIT, MOST_NARROWING = 1e5, 100


@dataclass(frozen=True)
class Law:
    """u_k = V[k] + L[i, k] (x_0 - mu_0^g) + K[i, k] (the noise's part of x_k), in kernel i."""

    V: Array  # (N, m)
    L: Array  # (K, N, m, n)
    K: Array | None  # (K, N, m, n)
    shifts: Array  # (K, N, m): each kernel's mean control less V


class Decisions:
    """`moments` as functions of `variable`, and `reference`, which they are where it is zero."""

    reference: Reference | None = None

    def __init__(
        self, kernels: GaussianMixture, cost: Cost, scaling: Scaling, shared: bool, quadratic: bool
    ) -> None:
        self.scaling, self.factors = scaling, InitialFactors(kernels, shared)
        self._paths = paths = Paths(scaling, self.factors)
        noise = DisturbanceFeedback(scaling, paths.dynamics) if scaling.model.D.size else None
        self.variable = cp.Variable(paths.size + (noise.size if noise else 0))
        x, u = paths.columns(self.variable, quadratic)
        self._defects = paths.defects(self.variable.size)
        if noise:
            x_noise, u_noise = noise.columns(self.variable, quadratic)
            x, u = x.beside(x_noise), u.beside(u_noise)
            self._defects = sparse.vstack([self._defects, noise.defects(self.variable.size)])
        self._noisy, error = (
            np.s_[..., 1 + self.factors.rank : x.shape[-1]],
            scaling.model.error_columns,
        )
        x, u = x.beside(error), u.beside(np.zeros((u.shape[2], error.shape[-1])))
        self.origin = Moments(kernels.weights, x.offset, u.offset)
        self.moments = AffineMoments(self._weigh(cost), x, u)

    def dynamics(self) -> list[cp.Constraint]:
        """x_{k+1} = A_k x_k + B_k u_k, for every column of [mean, factor]."""
        return [self._defects @ self.variable == 0]

    @property
    def exact(self) -> bool:
        """Whether the terms built so far are the true ones, and no bounds on them."""
        return True

    def penalty(self) -> cp.Expression:
        """What the objective needs beside the cost for its optimum to be well defined."""
        return cp.Constant(0)

    def ends(self, goal: Goal) -> Affine:
        """The columns of the terminal factors that are paths, in target deviations."""
        return goal.whitening @ self.moments.states[:, -1, :, 1:]

    def rest_of_ending(self, goal: Goal, ending: Array) -> list[cp.Constraint]:
        """What an exact target asks of the other columns, once `ends` are prescribed."""
        return []

    def law(self, values: Array, goals: Sequence[Goal]) -> Law:
        """The control law for these values of `variable`."""
        controls, noisy = self.moments.controls.at(values), self._noisy
        K = None
        if self.scaling.model.D.size:
            K = noise_gains(self.moments.states.at(values)[noisy], controls[noisy])
        return self._law(values, controls, K)

    def units(self, cells: Cells) -> Array:
        """How much the face of each cell can be expected to vary: (kernels, steps, faces)."""
        if cells.sides is None:
            return self._units(cells)
        # A zone's planes face different coordinates from step to step, and those have their units.
        on_state = cells.constraint.on == "state"
        planes, lengths = normalized(cells, self.scaling.tolerance if on_state else 1.0)
        return lengths * self._units(planes)

    def _units(self, cells: Cells) -> Array:
        start = cells.clearance(self.origin)
        moved = self.scaling.mean_size * self.scaling.leverage(cells)
        units = np.maximum(moved, np.max(start.spreads.sum(-1) - start.margins, axis=(0, 1)))
        spread = np.maximum(start.spreads.sum(-1).max(axis=(0, 1)), self.scaling.resolution(cells))
        units = np.clip(WIDEST_UNIT * spread, units / MOST_NARROWING, units)
        return np.broadcast_to(units, start.margins.shape)

    def _law(self, values: Array, controls: Array, K: Array | None) -> Law:
        V = self._paths.feedforward(values)
        shifts = controls[..., 0] - V
        L = [
            basis.gains(shifts[i], controls[i, ..., 1:])
            for i, basis in enumerate(self.factors.bases)
        ]
        return Law(V, np.array(L), K, shifts)

    def _weigh(self, cost: Cost) -> Array:
        """Set `cost_unit`, and return the weights of the kernels in the objective."""
        typical = np.abs(self.origin.controls)
        typical[..., 0] += 0.1 * self.scaling.mean_size * self.scaling.control_unit
        self.cost_unit = cost.value(replace(self.origin, controls=typical))
        weights = self.origin.weights.copy()
        for i in np.flatnonzero(weights < LEAST_SHARE):
            own = cost.value(Moments(np.ones(1), self.origin.states[[i]], typical[[i]]))
            weights[i] = max(weights[i], LEAST_SHARE * self.cost_unit / max(own, self.cost_unit))
        return weights
