"""Covariances as the variables, for a program whose size is linear in the horizon under noise.

After Rapakoulias and Tsiotras (arXiv 2302.14296). Under u = mean + K (x - mean), the covariance
Z_k = [[S, U'], [U, Y]] >= 0 of state and control obeys S_{k+1} = [A B] Z_k [A B]' + D D', which is
linear. The gain is K = U S^-1, and what is left of Y can be dropped: that enlarges no covariance.

The means stay paths, and so does the one column that a shared feedforward ties to each of them.
"""

from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gmlib.costs import Cost
from gmlib.distributions.gaussian import GaussianMixture
from gmlib.goals import Goal
from gmlib.program.covariance_moments import Blocks, CovarianceMoments
from gmlib.program.decisions import Decisions, Law
from gmlib.program.exact_gains import ending_exactly
from gmlib.program.initial_factors import InitialFactors
from gmlib.program.noise_growth import growth
from gmlib.program.paths import Paths
from gmlib.program.reference import Reference
from gmlib.program.rows import GoalRows
from gmlib.program.scaling import Scaling
from gmlib.support.linalg import Array, compressed, nonzero_or, spectral_norm

# In each block's own frame: a noise that keeps S definite, and errs on the safe side.
FLOOR = 1e-8
# The frames allow for the control's factor to change by this share.
PLAY = 0.2
# The price of leaving the reference's gains. It makes the optimum unique where feedback is free.
STAY = 1e-6


class CovarianceDecisions(Decisions):
    """Each Z_k is held in a frame in which the reference's is about the identity."""

    reference: Reference
    moments: CovarianceMoments

    def __init__(
        self,
        kernels: GaussianMixture,
        cost: Cost,
        scaling: Scaling,
        shared: bool,
        quadratic: bool,
        reference: Reference,
    ) -> None:
        (horizon, n, m), count = scaling.model.shape, len(kernels.weights)
        self.scaling, self.factors = scaling, InitialFactors(kernels, shared, tied_only=True)
        self.reference, self._paths = reference, Paths(scaling, self.factors, spacing=1)
        entries = count * (horizon + 1) * (n + m) * (n + m + 1) // 2
        self.variable = cp.Variable(self._paths.size + entries)
        self._defects = self._paths.defects(self.variable.size)
        x, u = (
            columns[..., : 1 + self.factors.tied]
            for columns in self._paths.columns(self.variable, quadratic)
        )
        self.origin = replace(
            reference.moments,
            states=np.concatenate([x.offset[..., :1], reference.moments.states[..., 1:]], axis=-1),
            controls=np.concatenate(
                [u.offset[..., :1], reference.moments.controls[..., 1:]], axis=-1
            ),
        )
        blocks = Blocks(self.variable, (count, horizon + 1, n + m))
        self._frames, self._blocks = self._framed(), blocks.every()
        frames = {"state": self._frames[..., :n, :], "control": self._frames[..., n:, :]}
        error = scaling.model.error_columns
        self.moments = CovarianceMoments(self._weigh(cost), x, u, blocks, frames, error, reference)

    @property
    def exact(self) -> bool:
        return not self.moments.tangents

    def dynamics(self) -> list[cp.Constraint]:
        """S_{k+1} = [A B] Z_k [A B]' + D D', beside the dynamics of the paths."""
        model, frames = self.scaling.model, self._frames
        (horizon, n, _), count = model.shape, len(frames)
        inverse: Array = np.linalg.inv(frames[..., :n, :n]).astype(float)
        kernel, step = (index.reshape(count, horizon) for index in self.moments.every_control())
        carry = inverse[:, 1:] @ np.concatenate([model.A, model.B], axis=-1) @ frames[:, :-1]
        start, noise = inverse[:, 0] @ self.factors.rest, inverse[:, 1:] @ model.D
        i, j = np.triu_indices(n)
        block = np.arange(len(self._blocks.offset)).reshape(count, -1, 1)
        S, floor = self._blocks[block, i, j], FLOOR * np.eye(n)
        carried = self.moments.blocks.image(kernel, step, carry) + (noise @ noise.mT + floor)
        unit = self.scaling.mean_size * self.scaling.control_unit
        more, rules = growth(model.varying, self.moments, inverse[:, 1:], unit)
        return [
            *super().dynamics(),
            *rules,
            S[:, 0].flat() == (start @ start.mT + floor)[:, i, j].ravel(),
            S[:, 1:].flat() == carried[..., i, j].flat() + more,
            cp.PSD(cp.reshape(self._blocks.flat(), self._blocks.shape, order="C")),
        ]

    def penalty(self) -> cp.Expression:
        own = np.arange(self.scaling.model.shape[1], self._blocks.shape[-1])
        return (STAY + self.reference.proximal_weight) * cp.mean(self._blocks[:, own, own].flat())

    def rest_of_ending(self, goal: Goal, ending: Array) -> list[cp.Constraint]:
        kernel = np.arange(len(ending))
        rest = self.moments.rest("state", kernel, np.full_like(kernel, goal.step), goal.whitening)
        i, j = np.triu_indices(len(goal.G))
        return [(rest + ending @ ending.mT)[:, i, j].flat() == np.tile(i == j, len(kernel))]

    def law(self, values: Array, goals: Sequence[Goal]) -> Law:
        values, target = self._on_the_means(values, goals), goals[0]
        model, frames, n = self.scaling.model, self._frames[:, :-1], self.scaling.model.shape[1]
        Z = self._blocks.at(values).reshape(self._frames.shape)[:, :-1]
        variances, axes = np.linalg.eigh(Z[..., :n, :n])
        change = Z[..., n:, :n] @ (axes / np.maximum(variances, FLOOR)[..., None, :]) @ axes.mT
        K = self.reference.gains + frames[..., n:, n:] @ change @ np.linalg.inv(frames[..., :n, :n])
        paths = self.moments.controls.at(values)
        if target.exact:
            tied = self.ends(target).at(values)
            K = ending_exactly(model, self.factors.rest, K, frames[..., n:, n:], target, tied)
        rest = model.fly(self.factors.rest, lambda k, x: K[:, k] @ x, mean=False)[1]
        rest[..., : self.factors.tied] += paths[..., 1:]
        return self._law(values, np.concatenate([paths[..., :1], rest], axis=-1), K)

    def _on_the_means(self, values: Array, goals: Sequence[Goal]) -> Array:
        """The nearest values at which the paths obey the dynamics and meet the goals' means.

        The solver's error is a share of the whole trip, and the check's a share of the target.
        """
        rows = [GoalRows.of(goal, self.scaling, 0.0, cp.Constant(1)) for goal in goals]
        misses = [self.moments.mean("state", r.kernel, r.step, r.G) + -r.mu_f for r in rows]
        E = sparse.vstack([self._defects, *(miss.matrix for miss in misses)], format="csr")
        offset = np.concatenate(
            [np.zeros(self._defects.shape[0]), *(m.offset for m in misses)], None
        )
        solve = splu(sparse.csc_array(E @ E.T + 1e-13 * sparse.eye_array(len(offset)))).solve
        for _ in range(3):
            values = values - E.T @ solve(E @ values + offset)
        return values

    def _framed(self) -> Array:
        """[[X, 0], [K X, W]]: the control has the play W, and X X' is the covariance under that."""
        scaling, K, start = self.scaling, self.reference.gains, self.factors.rest
        model, (horizon, n, m) = scaling.model, scaling.model.shape
        spreads = spectral_norm(
            self.reference.moments.controls[..., 1:] / scaling.control_unit[:, None]
        )
        modest = max(self.reference.floor, 0.03) * scaling.factor_size
        typical = np.maximum(spreads.mean(axis=1, keepdims=True), modest)
        spreads = np.maximum(np.pad(spreads, [(0, 0), (0, 1)]), 0.1 * typical)
        frames = np.zeros((len(K), horizon + 1, n + m, n + m))
        frames[..., n:, n:] = PLAY * spreads[..., None, None] * np.diag(scaling.control_unit)
        widest = np.linalg.norm(self.reference.moments.states[..., 1:], axis=-1).max(axis=1)
        least = (
            1e-3 * np.minimum(nonzero_or(widest, np.inf), scaling.tolerance)[..., None] * np.eye(n)
        )
        for k in range(horizon + 1):
            frames[:, k, :n, :n] = X = compressed(start, least)
            if k < horizon:
                frames[:, k, n:, :n] = K[:, k] @ X
                carried = model.advance(k, frames[:, k, :n], frames[:, k, n:], mean=False)
                start = compressed(carried, model.D[:, k])
        return frames
