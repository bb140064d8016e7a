"""Noisy sensors and a Kalman filter.

The filter's error does not depend on the control, and is independent of the estimate. So the
program steers the estimate, whose noise is the filter's update, and the true state is the estimate
with the error's constant columns beside its factor.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from gmlib.distributions.gaussian import Distribution, GaussianMixture
from gmlib.distributions.kernel_draw import draw_kernels
from gmlib.support import display, inputs
from gmlib.support.linalg import Array, apply_each, deviations, nonzero_or, root, thin_root
from gmlib.system.linear_model import LinearModel


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Navigation:
    """The controller measures y_k = C x_k + noise at the steps 1..N, and not the state.

    `noise` is the covariance of that noise, and `initial_error` that of the true state less the
    estimate at step 0. C and `noise` may be stacks with one for each of the steps 1..N.
    """

    C: Array
    noise: Array
    initial_error: Array

    def __init__(self, C: ArrayLike, noise: ArrayLike, initial_error: ArrayLike) -> None:
        given = {"C": C, "noise": noise, "initial_error": initial_error}
        C, noise, error = (np.atleast_2d(inputs.as_array(*each)) for each in given.items())
        if C.ndim > 3:
            raise ValueError(
                f"C must have shape (outputs, n) or (steps, outputs, n); got {C.shape}"
            )
        p, n = C.shape[-2:]
        for name, shape, size in (
            ("noise", noise.shape[-2:], p),
            ("initial_error", error.shape, n),
        ):
            if shape != (size, size):
                raise ValueError(
                    f"{name} must be a {(size, size)} covariance to match C; got {shape}"
                )
        noise = inputs.as_semidefinite("noise", noise)
        inputs.store(
            self, C=C, noise=noise, initial_error=inputs.as_semidefinite("initial_error", error)
        )

    def check(self, initial: Distribution, horizon: int) -> None:
        """Refuse a start or a horizon that does not go with these sensors."""
        if self.C.shape[-1] != (n := initial.dimension):
            raise ValueError(f"navigation: C must have {n} columns; got shape {self.C.shape}")
        self.sensors(horizon)
        self.estimate(initial)

    def sensors(self, horizon: int) -> tuple[Array, Array]:
        """C and a root of the noise, for each of the steps 1..N."""
        for name, part in (("C", self.C), ("noise", self.noise)):
            if part.ndim == 3 and len(part) != horizon:
                raise ValueError(f"navigation: {name} has {len(part)} steps, not {horizon}")
        C, noise = (
            np.broadcast_to(a, (horizon, *a.shape[-2:])) for a in (self.C, root(self.noise))
        )
        return C, noise

    def filtered(self, model: LinearModel) -> LinearModel:
        """The model of the estimate, with the filter's gains and the root of its error."""
        (horizon, n, m), p = model.shape, self.C.shape[-2]
        errors, updates, gains = [root(self.initial_error)], np.zeros((horizon, n, p)), []
        for k, (C, noise) in enumerate(zip(*self.sensors(horizon), strict=True)):
            carried = model.advance(k, errors[k], np.zeros((m, n)), mean=False)[0]
            prior = np.hstack([carried, model.D[0, k], np.zeros((n, p))])
            innovation = np.hstack([C @ prior[:, :-p], noise])
            inverse = thin_root(innovation @ innovation.T)[1]
            update = prior @ (inverse @ innovation).T
            updates[k, :, : len(inverse)] = update
            gains.append(update @ inverse)
            posterior = prior - gains[k] @ innovation
            errors.append(root(posterior @ posterior.T))
        return replace(model, D=updates[None], error=np.array(errors), filter_gains=np.array(gains))

    def estimate(self, initial: Distribution) -> GaussianMixture:
        """The law of the estimate at step 0: each kernel's covariance less the error's."""
        covariances = (initial.covariances - self.initial_error) * (initial.weights > 0)[
            :, None, None
        ]
        for i in np.flatnonzero(initial.weights):
            unit = nonzero_or(deviations(initial.covariances[i] + self.initial_error))
            values, vectors = np.linalg.eigh(covariances[i] / np.outer(unit, unit))
            if values[0] < -1e-9:
                raise ValueError(
                    f"navigation: initial_error is larger than initial kernel {i}. "
                    "That kernel is the law of the true state, so it has to include the error"
                )
            factor = unit[:, None] * vectors * np.sqrt(np.where(values > 1e-12, values, 0))
            covariances[i] = factor @ factor.T
        return GaussianMixture(initial.weights, initial.means, covariances)

    def draw_estimates(
        self, initial: Distribution, states: Array, rng: np.random.Generator
    ) -> Array:
        """An estimate for each true state at step 0, from their joint law."""
        kernels = draw_kernels(initial, states, rng)
        inverses = [thin_root(covariance)[1] for covariance in initial.covariances]
        P = self.initial_error
        slopes = np.array([P @ inverse.T @ inverse for inverse in inverses])  # of the error on x_0
        rest = (
            (np.eye(len(P)) - slopes) @ root(P),
            slopes @ root(self.estimate(initial).covariances),
        )
        errors = apply_each(slopes, states - initial.means[kernels], kernels)
        for factors in rest:
            errors += apply_each(factors, rng.standard_normal(states.shape), kernels)
        return states - errors

    def __repr__(self) -> str:
        return f"Navigation({display.count(self.C.shape[-2], 'output')})"
