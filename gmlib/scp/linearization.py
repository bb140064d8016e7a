"""Statistical linearisation: the linear model that fits a step best over a kernel's whole spread.

For a Gaussian, the regression of f(x, u) on x and u has the slopes E [df/dx, df/du] (Stein's
lemma). That form also holds along directions that have no spread, where a regression on samples
would be singular. The expectation is taken by the spherical cubature rule.

The residual r_k is then uncorrelated with x_k and u_k. Its mean becomes the drift, and its
covariance becomes noise. But it is no white noise: it is a function of the same initial error at
every step, so it adds up. By the Cauchy-Schwarz inequality, whatever carries it to a later step,

    cov (sum_k Phi_k r_k) <= N sum_k Phi_k (cov r_k) Phi_k',

so white noise of N times that covariance is on the safe side.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from gmlib.scp.differences import Differences
from gmlib.support.linalg import Array, compressed, nonzero_or, root
from gmlib.support.moments import Moments
from gmlib.system.dynamics import Dynamics, along
from gmlib.system.linear_model import LinearModel
from gmlib.system.varying_noise import VaryingNoise

# Pairs of opposite particles in each kernel. Their first two moments are exact, so the residual's
# mean is exact for a quadratic, and its covariance is good to about a fifth.
PAIRS, PAIRS_IF_SLOW = 128, 32
# The particles are moved until they change by less than this share of their spread, or so many
# times. With two passes the orbit phasing missed its mean by 0.04, and with three by 0.016.
SETTLED, PASSES = 0.01, 4
NEGLIGIBLE = 1e-4  # of the spread: a residual this small changes nothing that a check could see


@dataclass(frozen=True, eq=False)
class Fit:
    """A model with the system's own noise, and what it leaves out. Axes begin with (K, N)."""

    model: LinearModel
    residual: Array  # (n, n): a factor of its covariance
    curvature: Array  # (n, n, n + m): how [A B] changes along each column of the state's factor

    def inflated(self, inflation: float) -> LinearModel:
        """With the residual as white noise, of `inflation` times N times its covariance."""
        return replace(self.model, D=compressed(self.model.D, self._white(inflation)))

    def varying(
        self, dynamics: Dynamics, inflation: float, moments: Moments[Array]
    ) -> VaryingNoise:
        """How that noise changes as a policy leaves the one that has these moments on it."""
        scale, white = np.asarray(dynamics.scale), self._white(inflation)
        factors = compressed(along(moments.states, moments.controls)[..., 1:])
        unit = (np.linalg.norm(moments.states[:, 1:, :, 1:], axis=-1) + 1e-3 * scale)[..., None]
        # A departure causes the residual as far as it changes the Jacobians.
        sight = compressed(*np.moveaxis(self.curvature / unit[:, :, None], 2, 0).mT).mT
        # Where the spread happens to be small, it is measured against its usual size too.
        usual = compressed(*factors.swapaxes(0, 1))[:, None] / np.sqrt(factors.shape[1])
        now, least = (np.sum((sight @ each) ** 2, axis=(2, 3)) for each in (factors, 0.1 * usual))
        matters = np.linalg.norm(self.residual / unit, axis=(2, 3)) > NEGLIGIBLE
        share = matters / nonzero_or(now + least, np.inf)
        return VaryingNoise(
            white @ white.mT,
            1 - share * now,
            np.sqrt(share)[..., None, None] * sight,
            moments.controls[..., 0],
            *_noise_by_control(dynamics, along(moments.states, moments.controls)[..., 0]),
        )

    def _white(self, inflation: float) -> Array:
        return np.sqrt(inflation * self.model.shape[0]) * self.residual


def tangent_model(dynamics: Dynamics, paths: Moments[Array], B: Array | None) -> LinearModel:
    """The plain linearisation about mean paths, without noise. `B` is an estimate, if any."""
    points = along(paths.states, paths.controls)[..., 0]
    ends, slopes = Differences.at(dynamics, points, B).jacobians(points)
    return _model(points, ends.mean(axis=2), slopes.mean(axis=2), slopes[:, :, 0, :, :0])


def cubature(moments: Moments[Array]) -> Array:
    """The offsets (K, N, n, n + m) whose two signs are the rule's points about each mean."""
    n = moments.shape[1]
    return np.sqrt(n) * compressed(along(moments.states, moments.controls)[..., 1:])[..., :n].mT


def fitted(dynamics: Dynamics, moments: Moments[Array], gains: Array, B: Array) -> Fit:
    """The fit about a policy with these moments and gains. Its particles are always the same."""
    n, points = moments.shape[1], along(moments.states, moments.controls)[..., 0]
    offsets = cubature(moments)
    ends, slopes = Differences.at(dynamics, points, B).jacobians(points, offsets)
    D, shift = dynamics.noise(points, offsets)
    model = _model(points, ends.mean(axis=2), slopes.mean(axis=2), compressed(D))
    residuals = _residuals(dynamics, model, moments, gains)
    mean = residuals.mean(axis=-1, keepdims=True)
    return Fit(
        replace(model, drift=model.drift + mean[..., 0] + shift),
        compressed((residuals - mean) / np.sqrt(residuals.shape[-1])),
        slopes[:, :, :n] - slopes[:, :, n:],
    )


def _model(points: Array, ends: Array, slopes: Array, D: Array) -> LinearModel:
    n = ends.shape[-1]
    return LinearModel(slopes[..., :n], slopes[..., n:], ends - np.matvec(slopes, points), D)


def _residuals(dynamics: Dynamics, model: LinearModel, moments: Moments[Array], K: Array) -> Array:
    """f(x, u) less the model, (K, N, n, particles), on particles that follow the closed loop.

    They first follow the model. Then the residuals that were found push them too, which gives
    them the skew that the true runs have. Either way, all the steps go through one call.
    """
    horizon, n, _ = moments.shape
    pairs = max(PAIRS if dynamics.batched else PAIRS_IF_SLOW, 4 * n)
    x, u = moments.states[..., : 1 + n], moments.controls[..., : 1 + n]
    draws = _stratified((horizon + 1, n, pairs))
    xi = _orthonormal(draws[0])
    planned = (u - K @ x[:, :-1])[..., 1:] @ xi  # what the policy does beside K
    states = [x[:, 0, :, 1:] @ xi]
    for k in range(horizon - 1):
        known = np.broadcast_to(xi, states[k].shape), states[k]
        w = _orthonormal(
            np.concatenate([*known, np.broadcast_to(draws[k + 1], states[k].shape)], 1)
        )
        controls = planned[:, k] + K[:, k] @ states[k]
        states.append(model.advance(k, states[k], controls, mean=False) + model.D[:, k] @ w[:, -n:])
    half = np.concatenate([np.stack(states, 1), planned + K @ np.stack(states, 1)], axis=2)
    particles, slopes = (
        along(x, u)[..., :1] + np.concatenate([half, -half], -1),
        np.concatenate([model.A, model.B], -1),
    )

    def at(points: Array) -> Array:
        return dynamics.at(points.mT).mT - slopes @ points - model.drift[..., None]

    residuals, moved = at(particles), np.zeros((*model.drift.shape, 2 * pairs))
    spread = np.linalg.norm(half[:, :, :n], axis=-1).max(axis=1, keepdims=True)
    for _ in range(PASSES - 1):
        pushes, before = residuals - residuals.mean(axis=-1, keepdims=True), moved.copy()
        for k in range(horizon - 1):
            moved[:, k + 1] = (model.A[:, k] + model.B[:, k] @ K[:, k]) @ moved[:, k] + pushes[:, k]
        change = np.linalg.norm(
            (moved - before) / nonzero_or(spread, np.inf)[..., None], axis=-1
        ).max()
        if not SETTLED < change < 1:  # beyond 1 they scatter, as they may under a first policy
            break
        residuals = at(particles + np.concatenate([moved, K @ moved], axis=2))
    return residuals


def _stratified(shape: tuple[int, ...]) -> Array:
    """A Latin hypercube of standard normal numbers along the last axis."""
    quantiles = special.ndtri((np.arange(shape[-1]) + 0.5) / shape[-1])
    return np.random.default_rng(0).permuted(np.broadcast_to(quantiles, shape), axis=-1)


def _orthonormal(rows: Array) -> Array:
    """Each row less its regression on the earlier ones, with a mean square of 1."""
    return np.linalg.qr(rows.mT)[0].mT * np.sqrt(rows.shape[-1])


def _noise_by_control(dynamics: Dynamics, points: Array) -> tuple[Array, Array]:
    """`slopes` and `curvatures` of D D', which is quadratic for errors in proportion to the thrust.

    Taken m times, the curvatures make up for the products of two controls, which are left out.
    """
    scale, n = np.asarray(dynamics.scale), len(dynamics.white)
    m = points.shape[-1] - n
    if isinstance(dynamics.D, np.ndarray):
        return (zero := np.zeros((*points.shape[:2], m, n, n))), zero
    sizes = np.full(m, 0.1 * np.abs(points[..., n:]).max() or 1e-6)
    sizes = np.maximum(0.1 * np.abs(points[..., n:]).max(axis=(0, 1)), 1e-3 * sizes)
    moves = np.pad(np.vstack([0 * sizes, np.diag(sizes), -np.diag(sizes)]), [(0, 0), (n, 0)])
    D = dynamics.D_at(points[:, :, None] + moves)
    up, down = np.split((D @ D.mT)[:, :, 1:] - (D @ D.mT)[:, :, :1], 2, axis=2)
    curved, h = root(up + down), sizes[:, None, None]
    felt = np.abs(up) + np.abs(down) > NEGLIGIBLE**2 * np.outer(scale, scale)
    felt = felt.any(axis=(-2, -1), keepdims=True)
    return felt * (up - down) / (2 * h), felt * m * (curved @ curved.mT) / (2 * h**2)
