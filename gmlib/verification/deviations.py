"""How the runs of one kernel stray from their mean, jointly over all the steps.

They are linear in one standard normal vector xi: the initial draw, then each step's noise. That
map has as many entries as the horizon squared, so it is applied by recursion and never formed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gmlib.model.system.linear import LinearSystem
from gmlib.policy import Policy
from gmlib.support.linalg import Array, Indices, compressed, root


@dataclass(frozen=True, eq=False)
class Deviations:
    """y_k less its mean is H_k z_k, where z_0 = start xi_0 and z_{k+1} = F_k z_k + E_k xi_{k+1}."""

    H: Array  # (steps, y, z)
    start: Array  # (z, draws)
    F: Array  # (steps - 1, z, z)
    E: Array  # (steps - 1, z, channels)

    @classmethod
    def of(cls, policy: Policy, kernel: int, on: str, D: Array | None = None) -> "Deviations":
        """Those of the true state, or of the control, if the plant has the noise D (N, n, d).

        By default it has that of the policy's linear system.

        z holds the initial departure and the run without noise, then the controller's eta if
        there is noise, then the filter's error if there is navigation.
        """
        model, gains = policy.model, policy.gains[kernel]
        (horizon, n, _), own = model.shape, kernel % len(model.A)
        if D is None:
            assert isinstance(policy.system, LinearSystem)
            D = policy.system.model(horizon).D[0]
        parts = 4 if policy.navigation is not None else 3 if D.size else 2
        departure, noise_free, *noisy = np.eye(parts * n).reshape(parts, n, -1)  # these pick from z
        A, B, K = model.A[own], model.B[own], gains @ departure
        start = (departure + noise_free).T @ root(policy.kernels.covariances[kernel])
        F = departure.T @ departure + noise_free.T @ (A @ noise_free + B @ K)
        E = np.zeros((horizon, parts * n, 0))
        if noisy:
            eta = noisy[0]
            feedback = 0 * gains if policy.noise_gains is None else policy.noise_gains[kernel]
            F, K = F + eta.T @ (A + B @ feedback) @ eta, K + feedback @ eta
            E = eta.T @ D
        if policy.navigation is not None:
            # The filter moves the part L C of its error into the estimate, and L of sensor noise.
            (eta, error), sensors, L = noisy, model.sensors, model.kalman_gains
            assert sensors is not None
            C, noise = sensors.C[own], policy.navigation.noise_factors(horizon)
            moved = (eta - error).T @ L[own]
            shared = error.T + moved @ C
            F = F + shared @ A @ error
            E = np.concatenate([shared @ D, moved @ noise], axis=-1)
            start = np.hstack([start, error.T @ root(policy.navigation.initial_error)])
        if on == "control":
            return cls(K, start, F[:-1], E[:-1])
        H = np.broadcast_to(sum(noisy, noise_free), (horizon + 1, *noise_free.shape))
        return cls(H, start, F, E)

    @property
    def dimension(self) -> int:
        """The length of xi."""
        return self.start.shape[1] + self.E.shape[0] * self.E.shape[2]

    @cached_property
    def factors(self) -> Array:
        """A root of the covariance of each y_k on its own: (steps, y, y)."""
        roots = [compressed(self.start)]
        for F, E in zip(self.F, self.E, strict=True):
            roots.append(compressed(F @ roots[-1], E))
        return compressed(self.H @ np.array(roots))

    def at(self, step: int) -> "Deviations":
        """One step alone."""
        eye, none = np.eye(self.H.shape[1])[None], np.zeros((0, 0, 0))
        return Deviations(eye, self.factors[step], none, none)

    def propagate(self, xi: Array) -> Array:
        """y less its mean, (samples, steps, y), for draws (samples, dimension)."""
        first, channels = self.start.shape[1], self.E.shape[2]
        z, y = xi[:, :first] @ self.start.T, np.empty((len(self.H), len(xi), self.H.shape[1]))
        for k, (F, E) in enumerate(zip(self.F, self.E, strict=True)):
            y[k] = z @ self.H[k].T
            z = z @ F.T + xi[:, first + k * channels : first + (k + 1) * channels] @ E.T
        y[-1] = z @ self.H[-1].T
        return y.swapaxes(0, 1)

    def gradients(self, steps: Indices, weights: Array) -> Array:
        """For each sample, the gradient in xi of `weights @ y` at its own step."""
        seeds = np.vecmat(weights, self.H[steps])
        adjoint, parts = np.zeros_like(seeds), []
        for k in reversed(range(len(self.H))):
            adjoint[steps == k] = seeds[steps == k]
            parts.append(adjoint @ (self.E[k - 1] if k else self.start))
            adjoint = adjoint @ self.F[k - 1] if k else adjoint
        return np.hstack(parts[::-1])
