"""A layout holds a program's unknowns, and gives the moments, the dynamics and the control law.

The paper's layout is `Factors`. Its unknowns are the mean controls and the factors
L^i (Sigma_0^i)^(1/2), and `law` turns them back into V and L.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from gmlib.model.goals import Goal
from gmlib.model.moments import AffineMoments
from gmlib.paper.moments import InitialFactors
from gmlib.program.layouts.paths import KNOT_SPACING, Paths
from gmlib.program.subproblem import Subproblem
from gmlib.support.affine import Affine
from gmlib.support.linalg import Array, compressed, nonzero_or

# A kernel that costs nothing has no optimum to converge to. So in the objective, each weighs enough
# to make up about this share of the cost.
LEAST_SHARE = 1e-6


@dataclass(frozen=True)
class Law:
    """u_k = V[k] + L[i, k] (x_0 - mu_0^g) + K[i, k] (the noise's part of x_k), in kernel i."""

    V: Array  # (N, m)
    L: Array  # (K, N, m, n)
    K: Array | None  # (K, N, m, n)
    shifts: Array  # (K, N, m): each kernel's mean control less V


class Layout(ABC):
    """The unknowns `z` are the paths, then spare ones for the terms, and then any of its own."""

    name: str  # for `size.py`
    stage = "gains"
    frees_gains = True
    tied_only = True  # whether the only columns that are paths are the means and those tied to them
    holds_every_cell = False  # if so, more cells cost less than another solve
    rough = False  # whether it only approximates the problem, so that less accuracy will do

    moments: AffineMoments
    rules: list[cp.Constraint]  # that it needs beside the dynamics of the paths
    penalty: cp.Expression | float = 0.0  # a slight one, which makes its optimum unique
    tangents = False  # whether any of the square root have been taken
    first_order = False  # whether it sees the growth of the noise only to first order

    def __init__(self, subproblem: Subproblem, quadratic: bool = True) -> None:
        self.subproblem, self._quadratic = subproblem, quadratic
        self._spare = sum(term.variables + term.defects.size for term in subproblem.terms)
        self.factors = InitialFactors(subproblem.routes.kernels, subproblem.shared, self.tied_only)
        self.rules = []
        self._lay_out()

    @abstractmethod
    def _lay_out(self) -> None:
        """Set `moments`, by way of `_paths`."""

    @abstractmethod
    def law(self, values: Array, goals: Sequence[Goal]) -> Law:
        """The control law for these values of the unknowns."""

    def ends(self, goal: Goal) -> Affine:
        """The columns of the terminal factors that are paths, in the goal's deviations."""
        return goal.whitening @ self.moments.states[:, -1, :, 1:]

    def rest_of_ending(self, goal: Goal, ending: Array) -> list[cp.Constraint]:
        """What an exact target asks of the other columns, once `ends` are prescribed."""
        return []

    def _paths(
        self, spacing: int = 1, disturbances: bool = False, own: int = 0
    ) -> tuple[Affine, Affine]:
        """Make the unknowns, and return the columns of the states and controls that are paths."""
        spacing = 1 if self._spare else spacing  # a virtual control acts on every step
        self.paths = paths = Paths(self.subproblem, self.factors, spacing, disturbances)
        self.z = Affine.unknowns(paths.size + self._spare + own, self._quadratic)
        x, u, self.defects = paths.moments(self.z)
        return x, u

    def _state_feedback(self, values: Array, K: Array) -> Law:
        """The law that has the gains K on every column that is not a path."""
        paths = self.moments.controls.at(values)
        tied = self.factors.tied
        rest = self.subproblem.model.closed_loop(self.factors.rest, K)[1]
        rest[..., :tied] += paths[..., 1 : 1 + tied]
        return self._law(values, np.concatenate([paths[..., :1], rest], axis=-1), K)

    def _law(self, values: Array, controls: Array, K: Array | None) -> Law:
        shifts = controls[..., 0] - (V := self.paths.feedforward(values))
        each = zip(self.factors.bases, shifts, controls[..., 1:], strict=True)
        return Law(V, np.array([basis.gains(shift, F) for basis, shift, F in each]), K, shifts)

    def _weights(self) -> Array:
        """Those of the kernels in the objective."""
        subproblem, weights = self.subproblem, self.subproblem.weights.copy()
        for i in np.flatnonzero(weights < LEAST_SHARE):
            unit, own = subproblem.cost_unit, subproblem.cost.size(subproblem.typical.kernels([i]))
            weights[i] = max(weights[i], LEAST_SHARE * unit / max(own, unit))
        return weights


class Factors(Layout):
    """The means and the factors: the paper's program, which is exact.

    Under noise it has a gain on every past disturbance, but the policy need not remember them all.
    Let eta be the noise's part of the state, and regress the noise's part of the control on it:
    u = K eta + rest. Without the rest no covariance is larger, so K eta alone is optimal too.
    """

    name, tied_only = "factors", False

    def _lay_out(self) -> None:
        self._with_error(*self._paths(KNOT_SPACING, bool(self.subproblem.model.D.size)))

    def law(self, values: Array, goals: Sequence[Goal]) -> Law:
        controls, K = self.moments.controls.at(values), None
        if self.subproblem.model.D.size:
            K = regression(controls[self._noise], self.moments.states.at(values)[self._noise])
        return self._law(values, controls, K)

    def _with_error(self, x: Affine, u: Affine) -> None:
        self._noise = np.s_[..., 1 + self.factors.rank : x.shape[-1]]
        error = self.subproblem.model.error_columns
        x, u = x.beside(error), u.beside(np.zeros((u.shape[2], error.shape[-1])))
        self.moments = AffineMoments(self._weights(), x, u)


class StartFactors(Factors):
    """The same for the initial state alone, while the reference's gains answer the noise."""

    name, holds_every_cell = "initial factors", True

    def _lay_out(self) -> None:
        x, u = self._paths(KNOT_SPACING // 3)  # with every cell, rows have to be shorter
        gains = self.subproblem.reference.gains
        fixed = self.subproblem.model.spread(0 * self.factors.rest, gains)
        own = gains @ fixed[:, :-1]
        apart = all(cells.on != "both" for cells in self.subproblem.cells)
        if apart and own.shape[2] < own.shape[3]:  # fewer columns make smaller cones
            own = np.pad(compressed(own), [(0, 0)] * 3 + [(0, own.shape[3] - own.shape[2])])
        self._with_error(x.beside(fixed), u.beside(own))

    def law(self, values: Array, goals: Sequence[Goal]) -> Law:
        return self._law(values, self.moments.controls.at(values), self.subproblem.reference.gains)


def regression(controls: Array, states: Array) -> Array:
    """The gains (K, N, m, n) that best make these columns of the controls from the states'."""
    unit = nonzero_or(np.abs(states).max(axis=(1, 3), keepdims=True))
    return controls @ np.linalg.pinv(states[:, :-1] / unit, rcond=1e-8) / unit.mT
