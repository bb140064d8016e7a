"""The one idea that carries everything.

Given its kernel, each state and control is `mean + factor @ xi`, with xi standard normal. The two
are kept side by side as one matrix, [mean, factor]: both obey the same dynamics.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, Self, TypeVar

import cvxpy as cp
import numpy as np

from gmlib.support.affine import Affine
from gmlib.support.linalg import Array, Indices, compressed, nonzero_or
from gmlib.support.spectral_cone import spectral_norm_at_most

Entries = TypeVar("Entries", Array, Affine)
Rules = list[cp.Constraint]
Epigraph = tuple[cp.Expression, Rules]  # a convex function, and the constraints that it takes


@dataclass(frozen=True)
class Moments(Generic[Entries]):
    """[mean, factor] of every kernel at every step: as numbers, or affine in the decisions."""

    weights: Array  # (K,)
    states: Entries  # (K, N + 1, n, 1 + columns)
    controls: Entries  # (K, N, m, 1 + columns)

    @property
    def shape(self) -> tuple[int, int, int]:
        """N, n and m."""
        return self.controls.shape[1], self.states.shape[2], self.controls.shape[2]

    def of(self, on: str) -> Entries:
        """Those of the "state", of the "control", or of "both": z = [x; u], with u_N = 0."""
        return self._both if on == "both" else self.states if on == "state" else self.controls

    @cached_property
    def _both(self) -> Entries:
        x, u = self.states, self.controls
        if isinstance(x, np.ndarray):
            return np.concatenate([x, np.concatenate([u, 0 * u[:, :1]], axis=1)], axis=2)
        return x.beside(u.beside(0 * u.offset[:, :1], axis=1), axis=2)

    def cubature(self: "Moments[Array]") -> Array:
        """Offsets (K, N + 1, P, n + m) whose two signs are the spherical rule's points about z."""
        factors: Array = self.of("both")[..., 1:]
        if not factors.any():
            return np.zeros((*factors.shape[:2], 1, factors.shape[2]))
        return np.sqrt(factors.shape[2]) * compressed(factors).mT

    def less(self, states: Array) -> Self:
        """With these taken from the means of the states."""
        columns = np.zeros(self.states.shape)
        columns[..., 0] = states
        return replace(self, states=self.states - columns)

    def kernels(self: "Moments[Array]", chosen: Any) -> "Moments[Array]":
        """Of some kernels alone, with weights that add up to 1."""
        weights = self.weights[chosen] / self.weights[chosen].sum()
        return Moments(weights, self.states[chosen], self.controls[chosen])

    def means(self: "Moments[Array]") -> "Moments[Array]":
        """Without the factors."""
        return Moments(self.weights, self.states[..., :1], self.controls[..., :1])

    def certain(self: "Moments[Array]", columns: int = 1) -> "Moments[Array]":
        """With a factor of zero."""
        zeros = (0 * each[..., [0] * columns] for each in (self.states, self.controls))
        return self.means().beside(*zeros)

    @property
    def points(self: "Moments[Array]") -> Array:
        """The means of [x_k, u_k], for the steps 0..N-1."""
        return np.concatenate([self.states[:, :-1, :, 0], self.controls[..., 0]], axis=-1)

    def tolerances(self: "Moments[Array]", step: int, G: Array) -> Array:
        """What is close, for each kernel's G x at a step: its deviation, and 1% of its range."""
        images = G[..., None, :, :] @ self.states
        spreads = np.linalg.norm(images[:, step, :, 1:], axis=-1)
        sizes = np.abs(G) @ np.abs(self.states[..., 0]).max(axis=(0, 1))
        return nonzero_or(spreads + 1e-2 * np.ptp(images[..., 0], axis=1) + 1e-9 * sizes)

    def at_least_rounding(self: "Moments[Array]", sizes: Array) -> Array:
        """Sizes of the states. Where nothing moves one, any will do that rounding can resolve."""
        largest = np.abs(self.states[..., 0]).max(axis=(0, 1))
        return np.where(sizes > 1e-10 * largest, sizes, nonzero_or(1e-6 * largest, 1e-3))

    def beside(self: "Moments[Array]", states: Array, controls: Array) -> "Moments[Array]":
        """With more columns."""
        pairs = (self.states, states), (self.controls, controls)
        return Moments(self.weights, *(np.concatenate(pair, axis=-1) for pair in pairs))


@dataclass(frozen=True)
class AffineMoments(Moments[Affine]):
    """The moments inside a program, and the convex functions of them that its terms are made of.

    `on` is as for `of`. `kernel` and `step` are index arrays of one length.
    """

    def at(self, values: Array, weights: Array) -> Moments[Array]:
        """As numbers, when the variable has these values."""
        return Moments(weights, self.states.at(values), self.controls.at(values))

    def every_control(self) -> tuple[Indices, Indices]:
        """The kernel and the step of every control."""
        return divmod(np.arange(len(self.weights) * self.shape[0]), self.shape[0])

    def mean(self, on: str, kernel: Indices, step: Indices, G: Array) -> Affine:
        """G mean."""
        return (G @ self.of(on)[kernel, step, :, :1])[..., 0]

    def mean_square(self, on: str, G: Array) -> cp.Expression:
        """The sum of E |G y|^2 over kernels and the first steps, for G (K, steps, p, dimension)."""
        return (G @ self.of(on)[:, : G.shape[1]]).sum_squares()

    def root_mean_square(
        self, on: str, kernel: Indices, step: Indices, unit: float
    ) -> cp.Expression:
        """sqrt(E |y|^2) / unit."""
        return cp.norm(((1 / unit) * self.of(on)[kernel, step]).rows(), axis=1)

    def spread(self, on: str, kernel: Indices, step: Indices, G: Array) -> Epigraph:
        """A bound from above on ||G Sigma^(1/2)||_2, and the constraints that make it one."""
        bounds = cp.Variable(len(kernel))
        return bounds, spectral_norm_at_most(G @ self.of(on)[kernel, step, :, 1:], bounds)

    def pooled_spread_at_most(
        self, step: int, G: Array, pools: Sequence[tuple[Indices, Array]], limit: cp.Expression
    ) -> Rules:
        """||[sqrt(share_1) G_1 Sigma_1^(1/2), ...]||_2 <= limit, over each pool's states."""
        rules = []
        for size in sorted({len(pool) for pool, _ in pools}):
            alike = (pair for pair in pools if len(pair[0]) == size)
            kernel, shares = map(np.array, zip(*alike, strict=True))
            rows = np.sqrt(shares)[..., None, None] * G[kernel]
            rules += self.pooled(kernel, 0 * kernel + step, rows, limit * np.ones(len(kernel)))
        return rules

    def pooled(self, kernel: Indices, step: Indices, G: Array, limits: cp.Expression) -> Rules:
        """The same for pools of one size, whose kernels run along the second axis."""
        return spectral_norm_at_most((G @ self.states[kernel, step, :, 1:]).side_by_side(), limits)
