"""What the Jacobians leave out, measured by flying a few samples of each kernel about its path.

The residual r_k = f(x, u) - (A x + B u) has a mean, which becomes the drift, and a covariance,
which becomes noise. But it is no white noise: it is a function of the same initial error at every
step, so it adds up. By the Cauchy-Schwarz inequality, whatever carries it to a later step,

    cov (sum_k Phi_k r_k) <= N sum_k Phi_k (cov r_k) Phi_k',

so white noise of N times that covariance is on the safe side.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from gmlib.scp import sensitivity
from gmlib.scp.jacobians import linearized
from gmlib.support.linalg import Array, compressed, whitening
from gmlib.support.moments import Moments
from gmlib.system.linear_model import LinearModel
from gmlib.system.nonlinear import NonlinearSystem
from gmlib.system.varying_noise import VaryingNoise


@dataclass(frozen=True, eq=False)
class Fit:
    """The Jacobians with the flown drift, and a factor (K, N, n, n) for each thing they lack."""

    touching: LinearModel
    residual: Array
    excess: Array  # the noise that D has beyond its value on the path. This is white
    varying: VaryingNoise

    def model(self, caution: float, varies: bool = False) -> LinearModel:
        """With `caution` times that noise. What is white does not go below its true size."""
        bent = np.sqrt(caution * self.touching.shape[0]) * self.residual
        D = compressed(self.touching.D, np.sqrt(max(caution, 1)) * self.excess, bent)
        varying = replace(self.varying, residual=bent @ bent.mT) if varies else None
        return replace(self.touching, D=D, varying=varying)


def fitted(
    system: NonlinearSystem, moments: Moments[Array], gains: Array, scale: Array, samples: int
) -> Fit:
    """The fit about an iterate with these moments and gains. The draws are the same at every call."""
    from scipy.stats import qmc  # slow to import

    (horizon, n, _), rng = moments.shape, np.random.default_rng(0)
    x, u = moments.states[..., :1], moments.controls[..., :1]
    model = linearized(system, x[..., 0], u[..., 0], scale)
    drift, residual, excess = np.empty_like(model.drift), 0 * model.A, 0 * model.A
    xi = _balanced(special.ndtri(qmc.Halton(n, rng=rng).random(samples // 2).T))
    cloud = moments.states[:, 0, :, 1 : 1 + n] @ xi  # the departures from x: (K, n, samples)
    for k in range(horizon):
        planned = (moments.controls[:, k] - gains[:, k] @ moments.states[:, k])[..., 1 : 1 + n]
        states, controls = x[:, k] + cloud, u[:, k] + planned @ xi + gains[:, k] @ cloud
        calm = ends = _advance(system, k, states, controls, None)
        if d := model.D.shape[-1]:
            w = _balanced(rng.standard_normal((d, samples // 2)))
            ends = calm + model.D[:, k] @ w
            if callable(system.D) or system.dynamics.white.size:
                ends, expected = _advance(system, k, states, controls, w), ends
                excess[:, k] = _factor(ends - expected)
        linear = model.advance(k, states, controls, mean=False)
        drift[:, k], residual[:, k] = np.mean(ends - linear, axis=-1), _factor(calm - linear)
        cloud = _within(_centered(ends), moments.states[:, k + 1, :, 1:], scale)
    varying = VaryingNoise(
        residual @ residual.mT,
        *sensitivity.to_spread(system, model, moments, residual, scale),
        u[..., 0],
        *sensitivity.to_controls(system, model, moments, scale),
    )
    return Fit(replace(model, drift=drift), residual, excess, varying)


def _advance(system: NonlinearSystem, k: int, x: Array, u: Array, w: Array | None) -> Array:
    """One step of columns (K, n, samples)."""
    w = None if w is None else np.tile(w.T, (len(x), 1))
    ends = system.advance(k, np.concatenate(x.mT), np.concatenate(u.mT), w)
    return ends.reshape(x.mT.shape).mT


def _balanced(half: Array) -> Array:
    """Standard normal columns and their opposites, with exactly the right covariance."""
    if 2 * len(half) <= half.shape[1]:
        half = whitening(half @ half.T / half.shape[1]) @ half
    return np.hstack([half, -half])


def _centered(columns: Array) -> Array:
    return np.asarray(columns - columns.mean(axis=-1, keepdims=True))


def _factor(columns: Array) -> Array:
    """Of their covariance."""
    return compressed(_centered(columns) / np.sqrt(columns.shape[-1]))


def _within(cloud: Array, planned: Array, scale: Array) -> Array:
    """The cloud, narrowed wherever it is wider than the iterate's factor.

    An early iterate knows nothing of the residual, and its flights scatter. The next will not.
    """
    frame = compressed(planned, 1e-6 * np.diag(scale))
    whitened = np.linalg.solve(frame, cloud)
    variances, axes = np.linalg.eigh(whitened @ whitened.mT / cloud.shape[-1])
    return np.asarray(
        frame @ (axes / np.sqrt(np.maximum(variances, 1))[:, None]) @ axes.mT @ whitened
    )
