"""Covariances as the unknowns, for a program whose size is linear in the horizon under noise.

After Rapakoulias and Tsiotras (arXiv 2302.14296). Under u = mean + K (x - mean), the covariance
Z_k = [[S, U'], [U, Y]] >= 0 of state and control obeys S_{k+1} = [A B] Z_k [A B]' + D D', which is
linear. The gain is K = U S^-1, and what is left of Y can be dropped: that enlarges no covariance.
The means stay paths, and so does the one column that a shared feedforward ties to each of them.

A variance is then linear in the unknowns, but its square root is concave. It is bounded from above
by its tangent at a reference r, sqrt(s) <= (s / r + r) / 2, so the program errs on the safe side.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from gmlib.model.goals import Goal
from gmlib.model.moments import AffineMoments, Epigraph, Moments, Rules
from gmlib.program.layouts.blocks import Blocks
from gmlib.program.layouts.exact_gains import ending_exactly
from gmlib.program.layouts.layout import Law, Layout
from gmlib.program.layouts.noise_growth import NoiseGrowth
from gmlib.program.layouts.sensitivity import Sensitivity
from gmlib.program.subproblem import Term
from gmlib.support.affine import Affine
from gmlib.support.linalg import Array, Indices, compressed, root, spectral_norm
from gmlib.support.spectral_cone import matrix_inequality

# In each block's own frame: a noise that keeps S definite, and errs on the safe side.
FLOOR = 1e-8
# The frames allow for the control's factor to change by this share.
LEEWAY = 0.2
# The penalty on leaving the reference's gains. It makes the optimum unique where feedback is free.
STAY = 1e-6
# A policy with less feedback than this share of the regulator's is scaled as if it had that.
LEAST_FEEDBACK = 0.03
# The least point of tangency, as a share of the typical spread and in the program's units. The
# tangent's slope is its inverse, and the solver cannot bear a steeper one.
LEAST_SHARE, LEAST_SPREAD = 1e-4, 1e-7
MOST_EXTRAPOLATION = 4.0  # of a spread; one that has just collapsed would otherwise go to zero


@dataclass(frozen=True, eq=False)
class Tangency(Term):
    """Where the tangents are taken, if not at the reference's own spreads.

    A spread whose tangent is taken near zero regrows slowly, so that of a control is taken at no
    less than `floor` times its typical size, and any at no less than `floor` times what a slight
    feedback would give it. Spreads are taken to go on changing by this `power` of their ratio to
    the `earlier` ones.
    """

    floor: float = 0.0
    earlier: Moments[Array] | None = None
    power: float = 0.0


class Covariances(Layout):
    """Each Z_k is held in a frame in which the reference's is about the identity."""

    name, holds_every_cell, rough = "covariances", True, True

    def _lay_out(self) -> None:
        subproblem = self.subproblem
        (horizon, n, m), count = subproblem.model.shape, len(subproblem.weights)
        self.tangency = next((t for t in subproblem.terms if isinstance(t, Tangency)), Tangency())
        entries = count * (horizon + 1) * (n + m) * (n + m + 1) // 2
        x, u = (each[..., : 1 + self.factors.tied] for each in self._paths(own=entries))
        self.blocks = Blocks(self.z.variable, (count, horizon + 1, n + m))
        self.frames = self._framed()
        self._Z = self.blocks.every()
        growth = NoiseGrowth(subproblem, u[..., 0], (self.blocks, self.frames))
        self.sensitivity = None
        if growth and subproblem.model.sensors is not None:
            self.sensitivity, self.first_order = Sensitivity(subproblem, growth), True
            self.rules.append(self.sensitivity.rule)
        self.moments = CovarianceMoments(self._weights(), x, u, self)
        self.rules += [*growth.rules, *self._recursion(growth)]
        self.penalty = STAY * self.distance() + growth.penalty

    def distance(self) -> cp.Expression:
        """From the reference's gains. In its frame, that is a block's variance of the control."""
        own = np.arange(self.subproblem.model.shape[1], self._Z.shape[-1])
        return cp.mean(self._Z[:, own, own].flat())

    def rest(self, on: str, kernel: Indices, step: Indices, G: Array) -> Affine:
        """The covariance of G y, less that of the tied column."""
        n, error = self.subproblem.model.shape[1], self.subproblem.model.error_columns
        rows = {"state": slice(n), "control": slice(n, None), "both": slice(None)}[on]
        frames = self.frames[kernel, step][..., rows, :]
        error = G[..., :0] if on == "control" else G[..., :n] @ error[kernel % len(error), step]
        return self.blocks.image(kernel, step, G @ frames) + error @ error.mT

    def tangent_points(
        self, on: str, kernel: Indices, step: Indices, G: Array, norm: Callable[[Array], Array]
    ) -> Array:
        """Where to take the tangent of the spread of each G y, which is in the program's units."""
        self.tangents, tangency, units = True, self.tangency, self.subproblem.units
        factors, floor = self.subproblem.reference.moments.of(on)[..., 1:], tangency.floor
        usual = norm(G @ root(np.mean(factors @ factors.mT, axis=1))[kernel])
        slight = norm(G * (LEAST_FEEDBACK * units.factor * units.of(on)))
        share = LEAST_SHARE if on == "state" else max(floor, LEAST_SHARE)
        least = np.hypot(share * usual, max(floor, share) * slight).clip(LEAST_SPREAD)
        now = np.maximum(norm(G @ factors[kernel, step]), least)
        if tangency.earlier is None:
            return now
        before = np.maximum(norm(G @ tangency.earlier.of(on)[kernel, step, :, 1:]), least)
        change = (now / before) ** tangency.power
        return np.maximum(now * change.clip(1 / MOST_EXTRAPOLATION, MOST_EXTRAPOLATION), least)

    def rest_of_ending(self, goal: Goal, ending: Array) -> Rules:
        kernel, (i, j) = np.arange(len(ending)), np.triu_indices(goal.G.shape[1])
        rest = self.rest("state", kernel, np.full_like(kernel, goal.step), goal.whitening)
        return [(rest + ending @ ending.mT)[:, i, j].flat() == np.tile(i == j, len(kernel))]

    def law(self, values: Array, goals: Sequence[Goal]) -> Law:
        subproblem, frames, n = self.subproblem, self.frames[:, :-1], self.subproblem.model.shape[1]
        Z = self._Z.at(values).reshape(self.frames.shape)[:, :-1]
        variances, axes = np.linalg.eigh(Z[..., :n, :n])
        change = Z[..., n:, :n] @ (axes / np.maximum(variances, FLOOR)[..., None, :]) @ axes.mT
        W = frames[..., n:, n:]
        K = subproblem.reference.gains + W @ change @ np.linalg.inv(frames[..., :n, :n])
        for target in (goal for goal in goals if goal.exact):
            tied = self.ends(target).at(values)
            K = ending_exactly(subproblem.model, self.factors.rest, K, W, target, tied)
        return self._state_feedback(values, K)

    def _recursion(self, growth: NoiseGrowth) -> Rules:
        """S_{k+1} = [A B] Z_k [A B]' + D D', and Z_k >= 0."""
        model, frames = self.subproblem.model, self.frames
        (horizon, n, _), count = model.shape, len(frames)
        inverse: Array = np.linalg.inv(frames[..., :n, :n]).astype(float)
        (kernel, step), (i, j) = np.indices((count, horizon)), np.triu_indices(n)
        carry = inverse[:, 1:] @ np.concatenate([model.A, model.B], axis=-1) @ frames[:, :-1]
        start, noise = inverse[:, 0] @ self.factors.rest, inverse[:, 1:] @ model.D
        block = np.arange(len(self._Z.offset)).reshape(count, -1, 1)
        S, floor = self._Z[block, i, j], FLOOR * np.eye(n)
        carried = self.blocks.image(kernel, step, carry) + (noise @ noise.mT + floor)
        slots = (kernel * horizon + step)[..., None]
        more = 0.0 if self.sensitivity else growth.carried(inverse[:, 1:, None], slots, slots.size)
        return [
            S[:, 0].flat() == (start @ start.mT + floor)[:, i, j].ravel(),
            (S[:, 1:] - carried[..., i, j]).flat() == more,
            cp.PSD(cp.reshape(self._Z.flat(), self._Z.shape, order="C")),
        ]

    def _framed(self) -> Array:
        """[[X, 0], [K X, W]]: W is the control's leeway, and X X' the covariance under that."""
        subproblem, start = self.subproblem, self.factors.rest
        model, units, reference = subproblem.model, subproblem.units, subproblem.reference
        (horizon, n, m), K = model.shape, reference.gains
        spreads = spectral_norm(reference.moments.controls[..., 1:] / units.control[:, None])
        least = max(self.tangency.floor, LEAST_FEEDBACK) * units.factor
        typical = np.maximum(spreads.mean(axis=1, keepdims=True), least)
        spreads = np.maximum(np.pad(spreads, [(0, 0), (0, 1)]), 0.1 * typical)
        frames = np.zeros((len(K), horizon + 1, n + m, n + m))
        frames[..., n:, n:] = LEEWAY * spreads[..., None, None] * np.diag(units.control)
        frames[:, :-1][:, ~subproblem.problem.controlled] = 0
        thinnest = 1e-3 * units.finest(reference.moments)[..., None] * np.eye(n)
        for k in range(horizon + 1):
            # Where the state is known, no gain can give the control a variance.
            frames[:, k, n:, n:] *= (uncertain := start.any(axis=(1, 2), keepdims=True))
            frames[:, k, :n, :n] = X = compressed(start, thinnest)
            if k < horizon:
                frames[:, k, n:, :n] = K[:, k] @ X
                carried = model.advance(k, frames[:, k, :n], frames[:, k, n:], mean=False)
                start = compressed(carried * uncertain, model.D[:, k])
        return frames


@dataclass(frozen=True)
class CovarianceMoments(AffineMoments):
    """`states` and `controls` hold the mean and any column that is tied to it."""

    layout: Covariances

    def mean_square(self, on: str, G: Array) -> cp.Expression:
        at = np.indices(G.shape[:2])
        return super().mean_square(on, G) + cp.sum(self._trace(on, at[0], at[1], G).flat())

    def root_mean_square(
        self, on: str, kernel: Indices, step: Indices, unit: float
    ) -> cp.Expression:
        columns = (1 / unit) * self.of(on)[kernel, step]
        G = np.tile(np.eye(columns.shape[1]) / unit, (len(step), 1, 1))
        r = self.layout.tangent_points(on, kernel, step, G, np.linalg.matrix_norm)
        variance = cp.sum(self._trace(on, kernel, step, G / np.sqrt(r)[:, None, None]).rows(), 1)
        mean, spread = columns[..., 0].rows(), ((variance + r) / 2)[:, None]
        if columns.shape[-1] > 1:  # pos and abs change nothing, but show cvxpy that this is convex
            tied = (r[:, None] ** -0.5 * columns[..., 1]).rows()
            spread = cp.pos(spread + cp.sum(cp.square(tied), axis=1, keepdims=True) / 2)
            mean = cp.abs(mean)
        return cp.norm(cp.hstack([mean, spread]), axis=1)

    def spread(self, on: str, kernel: Indices, step: Indices, G: Array) -> Epigraph:
        """G Sigma G' / r <= (2 t - r) I, which gives ||G Sigma^(1/2)|| <= t."""
        r, t = self.layout.tangent_points(on, kernel, step, G, spectral_norm), cp.Variable(len(G))
        G = G / np.sqrt(r)[:, None, None]
        return t, [self._within(on, kernel[:, None], step[:, None], G[:, None], 2 * t - r)]

    def pooled(self, kernel: Indices, step: Indices, G: Array, limits: cp.Expression) -> Rules:
        """sum share G Sigma G' <= (2 limit - 1) I. At the paper's limit of 1, nothing is lost."""
        return [self._within("state", kernel, step, G, 2 * limits - 1)]

    def _trace(self, on: str, kernel: Indices, step: Indices, G: Array) -> Affine:
        """The variance of each row of G y."""
        return self.layout.rest(on, kernel[..., None], step[..., None], G[..., None, :])

    def _within(
        self, on: str, kernel: Indices, step: Indices, G: Array, most: cp.Expression
    ) -> cp.Constraint:
        """Along the second axis, the covariances of G y sum to at most `most` times I."""
        parts, tied = [self.layout.rest(on, kernel, step, G)], G @ self.of(on)[kernel, step, :, 1:]
        if self.layout.sensitivity and on != "control":
            parts.append(self.layout.sensitivity.added(kernel, step, G))
        return matrix_inequality(parts, most, tied.side_by_side())
