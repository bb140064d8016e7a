"""Noisy sensors and a Kalman filter.

The filter's error does not depend on the control, and is independent of the estimate. So the
program steers the estimate, whose noise is the filter's update, and the true state is the estimate
with the error's constant columns beside its factor.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from gmlib.model.distributions.gaussian import Distribution, GaussianMixture, draw_kernels
from gmlib.model.system.linear_model import LinearModel
from gmlib.model.system.sensors import Sensors
from gmlib.model.system.user_function import UserFunction
from gmlib.model.system.varying_noise import VaryingNoise
from gmlib.support import display, inputs
from gmlib.support.linalg import Array, Indices, Mask, apply_each, root, scales, thin_root


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Navigation:
    r"""Noisy measurements in place of the state, and a Kalman filter in the controller.

    .. math:: y_k = C x_k + v_k \quad \text{or} \quad y_k = \text{measure}(x_k, k) + v_k,
        \qquad v_k \sim \mathcal N(0, \text{noise})

    The problem's initial distribution, target and constraints are still about the true state. On
    nonlinear dynamics, or with a function, each kernel has a filter that is linearised about its
    own path. Its gains are computed in advance, so the controller needs none of your code.

    Parameters
    ----------
    C : array_like, (p, n) or (N, p, n), or callable
        A matrix, one for each of the steps 1..N, or a function ``measure(x, k)`` that returns p
        numbers for the state at step k. One that also takes rows of states is much faster.
    noise : array_like, (p, p) or (N, p, p)
        The covariance of the measurement noise.
    initial_error : array_like, (n, n)
        The covariance of the true state less its estimate at step 0. It is part of each initial
        kernel's covariance, and so cannot exceed that.
    steps : sequence of int, optional
        The steps that have a measurement, from 1 to N; -1 is the last. By default all do.

    Raises
    ------
    ValueError
        If the shapes disagree, or a covariance is not positive semidefinite.

    Examples
    --------
    >>> import gmlib as gm
    >>> gm.Navigation([[1, 0]], noise=0.01, initial_error=[[0.01, 0], [0, 0.01]], steps=[2, 4])
    Navigation(1 output, steps=2, 4)
    """

    C: Array | Callable[..., Any]
    noise: Array
    initial_error: Array
    steps: Indices | None
    function = cast(UserFunction, None)  # C, if that is a function; it is no field

    @inputs.labelled(C="px", noise="pp", initial_error="xx")
    def __init__(
        self,
        C: ArrayLike | Callable[..., Any],
        noise: ArrayLike,
        initial_error: ArrayLike,
        steps: ArrayLike | None = None,
    ) -> None:
        given = {"noise": noise, "initial_error": initial_error}
        noise, error = (np.atleast_2d(inputs.as_array(*each)) for each in given.items())
        p, n = noise.shape[-1], error.shape[-1]
        if callable(C):
            measure = UserFunction.of_outputs("measure(x, k)", C, False, outputs=p)
            inputs.store(self, function=measure)
        elif (C := np.atleast_2d(inputs.as_array("C", C))).ndim > 3:
            raise inputs.shape_error("C", "(outputs, n) or (steps, outputs, n)", C.shape)
        else:
            p, n = C.shape[-2:]
        shapes = {"noise": (noise.shape[-2:], (p, p)), "initial_error": (error.shape, (n, n))}
        for name, (shape, wanted) in shapes.items():
            if shape != wanted:
                raise ValueError(f"{name} must be a {wanted} covariance to match C; got {shape}")
        if steps is not None:
            limit = inputs.MAX_HORIZON
            steps = np.unique(inputs.as_indices("steps", steps, limit, -limit))
        inputs.store(self, C=C, noise=inputs.as_semidefinite("noise", noise), steps=steps)
        inputs.store(self, initial_error=inputs.as_semidefinite("initial_error", error))

    def check(self, initial: Distribution, horizon: int) -> None:
        """Refuse a start or a horizon that does not go with these sensors."""
        n, linear = initial.dimension, isinstance(self.C, np.ndarray)
        if len(self.initial_error) != n:
            wanted = f"C must have {n} columns" if linear else f"initial_error must be {(n, n)}"
            shape = np.shape(self.C if isinstance(self.C, np.ndarray) else self.initial_error)
            raise ValueError(f"navigation: {wanted}; got shape {shape}")
        for name, part in (("C", self.C), ("noise", self.noise)):
            if isinstance(part, np.ndarray) and part.ndim == 3 and len(part) != horizon:
                raise ValueError(f"navigation: {name} has {len(part)} steps, not {horizon}")
        if self.steps is not None and not np.all((self.steps != 0) & (abs(self.steps) <= horizon)):
            raise ValueError(
                f"navigation: steps must be from 1 to {horizon}, or from -1 back to {-horizon}; "
                f"got {display.spans(self.steps)}. What is known at step 0 is in initial_error"
            )
        self.estimate(initial)

    def measured(self, horizon: int) -> Mask:
        """For each of the steps 1..N, whether it has a measurement."""
        every = np.arange(1, horizon + 1)
        return np.isin(every, every if self.steps is None else self.steps % (horizon + 1))

    def measure(self, steps: Indices, x: Array) -> Array:
        """The measurements without their noise, of states (steps, ..., n) at steps from 1 to N."""
        if isinstance(C := self.C, np.ndarray):
            C = C if C.ndim == 2 else C[steps - 1]
            values = x.reshape(len(steps), -1, x.shape[-1]) @ C.mT
        else:
            rows = x.reshape(-1, x.shape[-1])
            with np.errstate(all="ignore"):  # what is not finite is reported, with its state
                values = self.function.by_step(steps, rows, rows[:, :0], steps)
        return values.reshape(*x.shape[:-1], -1)

    def noise_factors(self, horizon: int) -> Array:
        """A root of the noise, for each of the steps 1..N."""
        return np.broadcast_to(root(self.noise), (horizon, *self.noise.shape[-2:]))

    def sensors(self, horizon: int) -> Sensors:
        """Those of a matrix C, which is zero where it does not measure."""
        C = np.asarray(self.C) * self.measured(horizon)[None, :, None, None]
        noise = self.noise_factors(horizon)[None]
        return Sensors(C, 0 * C[..., 0], noise, root(self.initial_error))

    def filtered(self, model: LinearModel) -> LinearModel:
        """The model of the estimate, with the filter's gains and the root of its error."""
        noisy = replace(model, varying=VaryingNoise(model.D), sensors=self.sensors(model.shape[0]))
        found = noisy.under(0 * model.A[:, 0], 0 * model.B.mT, 0 * model.B[:, :, 0])  # any policy
        D, error = found.D[..., : self.noise.shape[-1]], found.error_columns[0]  # D's rank
        return replace(found, D=D, error=error, filter_gains=found.kalman_gains[0], varying=None)

    def estimate(self, initial: Distribution) -> GaussianMixture:
        """The law of the estimate at step 0: each kernel's covariance less the error's."""
        live = initial.weights[:, None, None] > 0
        covariances = live * (initial.covariances - self.initial_error)
        for i in np.flatnonzero(initial.weights):
            unit = scales(initial.covariances[i] + self.initial_error)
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
        estimates = root(self.estimate(initial).covariances)
        rest = (np.eye(len(P)) - slopes) @ root(P), slopes @ estimates
        errors = apply_each(slopes, states - initial.means[kernels], kernels)
        for factors in rest:
            errors += apply_each(factors, rng.standard_normal(states.shape), kernels)
        return states - errors

    def __repr__(self) -> str:
        steps = "" if self.steps is None else f", steps={display.spans(self.steps)}"
        return f"Navigation({display.count(self.noise.shape[-1], 'output')}{steps})"
