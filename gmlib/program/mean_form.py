"""The means as the only variables: with the gains fixed, every covariance is a number.

Each chance constraint is then a bound on the mean with a fixed margin, and the program is a small
second-order cone program.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from gmlib.goals import Goal
from gmlib.program.decisions import Decisions, Law
from gmlib.program.initial_factors import InitialFactors
from gmlib.program.paths import Paths
from gmlib.support.linalg import Array, Indices, spectral_norm
from gmlib.support.moments import AffineMoments, Moments


@dataclass(frozen=True)
class MeanMoments(AffineMoments):
    """Moments whose factors are constant."""

    def spread_at_most(
        self, on: str, kernel: Indices, step: Indices, G: Array, bounds: cp.Expression
    ) -> list[cp.Constraint]:
        return [bounds == spectral_norm(G @ self.of(on).offset[kernel, step, :, 1:])]

    def pooled_spread_at_most(
        self, step: int, G: Array, pools: Sequence[tuple[Indices, Array]], limit: cp.Expression
    ) -> list[cp.Constraint]:
        """No mean can change that, so it is left to the check."""
        return []


class MeanDecisions(Decisions):
    """Each kernel has a feedforward of its own."""

    def _lay_out(self) -> None:
        subproblem, model = self.subproblem, self.scaling.model
        assert subproblem.reference is not None
        self._gains = subproblem.reference.gains
        self.factors = InitialFactors(self.kernels, shared=False, tied_only=True)
        self._paths = Paths(self.scaling, self.factors, subproblem.virtual_control, spacing=1)
        self.variable = cp.Variable(self._paths.size)
        self._defects = self._paths.defects(self.variable)
        x, u = (part[..., :1] for part in self._paths.columns(self.variable, self.quadratic))
        if subproblem.form == "path":
            spreads = np.zeros((x.shape[2], 1)), np.zeros((u.shape[2], 1))
        else:
            spreads = model.factors(self.factors.rest, self._gains, joint=not self.cost.by_step)
        x, u = x.beside(spreads[0]), u.beside(spreads[1])
        self.origin = Moments(self.kernels.weights, x.offset, u.offset)
        self.moments = MeanMoments(self._weigh(), x, u)

    def law(self, values: Array, goals: Sequence[Goal]) -> Law:
        return self._state_feedback(self._on_the_means(values, goals), self._gains)
