"""The means as the only unknowns: with the gains fixed, every covariance is a number.

Each chance constraint is then a bound on the mean with a fixed margin, and the program is a small
second-order cone program.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from gmlib.model.goals import Goal
from gmlib.model.moments import AffineMoments, Epigraph, Rules
from gmlib.program.layouts.covariances import LEAST_SPREAD
from gmlib.program.layouts.layout import Law, Layout
from gmlib.program.layouts.noise_growth import NoiseGrowth
from gmlib.program.layouts.sensitivity import Sensitivity
from gmlib.support.affine import Affine
from gmlib.support.linalg import Array, Indices, nonzero_or, spectral_norm
from gmlib.support.spectral_cone import matrix_inequality


@dataclass(frozen=True)
class MeanMoments(AffineMoments):
    """Moments whose factors are constant, but for what execution errors add with the burns."""

    sensitivity: Sensitivity | None = None

    def spread(self, on: str, kernel: Indices, step: Indices, G: Array) -> Epigraph:
        r = spectral_norm(G @ self.of(on).offset[kernel, step, :, 1:])
        grows = np.isin(step, self.sensitivity.steps if self.sensitivity else [])
        if on == "control" or not (grows := grows & (r > LEAST_SPREAD)).any():
            return cp.Constant(r), []
        # As with the covariances, the tangent of the square root at r. The ratio is to r.
        ratio, G = cp.Variable(len(r)), G / nonzero_or(r)[:, None, None]
        rules = [] if grows.all() else [ratio[~grows] == 1]
        squares = self.squares(on, kernel[grows], step[grows], G[grows])
        return cp.multiply(r, ratio), [*rules, matrix_inequality(squares, 2 * ratio[grows] - 1)]

    def pooled(self, kernel: Indices, step: Indices, G: Array, limits: cp.Expression) -> Rules:
        """If no mean can change that, it is left to the check."""
        if self.sensitivity is None:
            return []
        return [matrix_inequality(self.squares("state", kernel, step, G), 2 * limits - 1)]

    def squares(self, on: str, kernel: Indices, step: Indices, G: Array) -> list[Affine]:
        """The terms of the covariance of each G y."""
        F = G @ self.of(on).offset[kernel, step, :, 1:]
        growth = [self.sensitivity.added(kernel, step, G)] if self.sensitivity else []
        return [self.states.constant(F @ F.mT), *growth]


class Means(Layout):
    """Under the reference's gains, with a feedforward for each kernel."""

    name = stage = "means"
    frees_gains = False

    def _lay_out(self) -> None:
        subproblem, sensitivity = self.subproblem, None
        x, u = (columns[..., :1] for columns in self._paths())
        if subproblem.model.has_execution_errors and (
            growth := NoiseGrowth(subproblem, u[..., 0], None)
        ):
            sensitivity, self.penalty = Sensitivity(subproblem, growth), growth.penalty
            self.rules, self.first_order = [*growth.rules, sensitivity.rule], True
        spreads = subproblem.reference.moments
        x, u = x.beside(spreads.states[..., 1:]), u.beside(spreads.controls[..., 1:])
        self.moments = MeanMoments(self._weights(), x, u, sensitivity)

    def law(self, values: Array, goals: Sequence[Goal]) -> Law:
        return self._state_feedback(values, self.subproblem.reference.gains)


class Path(Means):
    """The same about a reference that has no spread, as if nothing were uncertain."""

    stage = "path"
