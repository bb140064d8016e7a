"""The one linear model that the program, the checks, the controller and the runs step through."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmlib.model.system.sensors import Sensors
from gmlib.model.system.varying_noise import VaryingNoise
from gmlib.support.linalg import Array, Indices, Mask, apply_each, compressed, deviations


@dataclass(frozen=True, eq=False)
class LinearModel:
    """x_{k+1} = A x_k + B u_k + drift + D w_k, for each kernel and step.

    The first two axes of each array are the kernel and the step. If all the kernels obey the same
    model, the first has length 1.
    """

    A: Array  # (K, N, n, n)
    B: Array  # (K, N, n, m)
    drift: Array  # (K, N, n)
    D: Array  # (K, N, n, d), with d = 0 if there is no noise
    # With navigation, x is the filter's estimate, and the true state has these columns more.
    # These two have the kernel as one more axis in front, if it matters.
    error: Array | None = None  # (N + 1, n, n)
    filter_gains: Array | None = None  # (N, n, outputs), for the measurements at the steps 1..N
    varying: VaryingNoise | None = None  # if D and the filter change with the policy
    sensors: Sensors | None = None

    @classmethod
    def at_rest(cls, horizon: int, n: int, m: int) -> "LinearModel":
        """A model in which nothing moves."""
        A, B, drift, D = (np.zeros((1, horizon, n, *last)) for last in ([n], [m], [], [0]))
        return cls(A + np.eye(n), B, drift, D)

    @property
    def shape(self) -> tuple[int, int, int]:
        """N, n and m."""
        _, horizon, n, m = self.B.shape
        return horizon, n, m

    @property
    def error_columns(self) -> Array:
        """`error` for each kernel or for all, with no columns if the state is measured exactly."""
        horizon, n, _ = self.shape
        if self.error is None:
            return np.zeros((1, horizon + 1, n, 0))
        return self.error.reshape(-1, horizon + 1, n, n)

    @property
    def has_execution_errors(self) -> bool:
        """Whether they are part of how its noise changes with the policy."""
        return self.varying is not None and self.varying.execution is not None

    @property
    def kalman_gains(self) -> Array:
        """`filter_gains` for each kernel or for all."""
        assert self.filter_gains is not None
        return self.filter_gains.reshape(-1, *self.filter_gains.shape[-3:])

    def controlled_on(self, steps: Mask) -> "LinearModel":
        """The model in which a control acts on these steps only."""
        return self if steps.all() else replace(self, B=self.B * steps[:, None, None])

    def without_growth(self) -> "LinearModel":
        """For gains that are far from the fitted ones, under which its growth would run away."""
        return replace(self, varying=self.varying and replace(self.varying, growth=None))

    def in_units(self, x: Array, u: Array) -> "LinearModel":
        """The model of the state divided by `x`, under the control divided by `u`."""
        rows = x[:, None]
        return LinearModel(self.A * x / rows, self.B * u / rows, self.drift / x, self.D / rows)

    def advance(self, k: int, states: Array, controls: Array, mean: bool = True) -> Array:
        """One step, without noise, of columns (K, n, c). If the first is a `mean`, it drifts."""
        following = self.A[:, k] @ states + self.B[:, k] @ controls
        if mean:
            following[..., 0] += self.drift[:, k]
        return following

    def propagate(
        self, start: Array, law: Callable[[int, Array], Array], mean: bool = True
    ) -> tuple[Array, Array]:
        """The states (K, N + 1, n, c) and controls (K, N, m, c) under u_k = law(k, x_k)."""
        states, controls = [start], []
        for k in range(self.shape[0]):
            controls.append(law(k, states[k]))
            states.append(self.advance(k, states[k], controls[k], mean))
        return np.stack(states, axis=1), np.stack(controls, axis=1)

    fly = propagate  # its name in earlier releases

    def closed_loop(self, start: Array, gains: Array) -> tuple[Array, Array]:
        """The same for columns of a factor, which do not drift, under u = gains x."""
        return self.propagate(start, lambda k, x: gains[:, k] @ x, mean=False)

    def noise_columns(self, gains: Array) -> Array:
        """The noise's part of the factor of x, if that of u is `gains` times it."""
        (horizon, n, _), d = self.shape, self.D.shape[-1]
        states = np.zeros((len(gains), horizon + 1, n, horizon * d))
        for k in range(horizon if d else 0):
            states[:, k + 1] = self.advance(k, states[:, k], gains[:, k] @ states[:, k], mean=False)
            states[:, k + 1, :, k * d : (k + 1) * d] = self.D[:, k]
        return states

    def spread(self, start: Array, gains: Array) -> Array:
        """A square factor of each state's covariance under u = gains x, from the factor `start`.

        Unlike `noise_columns`, it does not say how the states at two steps vary together.
        """
        factors = [compressed(start)]
        for k in range(self.shape[0]):
            carried = self.advance(k, factors[k], gains[:, k] @ factors[k], mean=False)
            factors.append(compressed(carried, self.D[:, k]))
        return np.stack(factors, axis=1)

    def factors(self, start: Array, gains: Array, joint: bool = False) -> tuple[Array, Array]:
        """The factors of the true states and of the controls under u = gains x, from `start`.

        Only if `joint` does each disturbance keep a column of its own through all the steps.
        """
        if joint:
            return self.with_noise(*self.closed_loop(start, gains), gains, joint)
        states = self.spread(start, gains)
        return self.with_error(states, gains @ states[:, :-1])

    def with_noise(
        self, states: Array, controls: Array, gains: Array, joint: bool = False
    ) -> tuple[Array, Array]:
        """Columns of a run without noise, and beside them what the noise adds under these gains.

        Only if `joint` does each disturbance keep a column of its own through all the steps.
        """
        if joint or not self.D.size:
            noise = self.noise_columns(gains)
        else:
            noise = self.spread(np.zeros((len(gains), self.shape[1], 0)), gains)
        pairs = (states, noise), (controls, gains @ noise[:, :-1])
        return self.with_error(*(np.concatenate(pair, axis=-1) for pair in pairs))

    def with_error(self, states: Array, controls: Array) -> tuple[Array, Array]:
        """Columns of the estimate and the control, with those of the filter's error beside them."""
        error = self.error_columns
        error = np.broadcast_to(error, (*states.shape[:-1], error.shape[-1]))
        unknown = np.zeros((*controls.shape[:-1], error.shape[-1]))  # no control can know the error
        return np.concatenate([states, error], -1), np.concatenate([controls, unknown], -1)

    def reach(self, controls: Array, gains: Array | None = None) -> Array:
        """How far controls of this size move each coordinate, by the controllability Gramian."""
        A, B = self.A if gains is None else self.A + self.B @ gains, self.B * controls
        gramians, pushes = [np.zeros_like(A[:, 0])], B @ B.mT
        for k in range(self.shape[0]):
            gramians.append(A[:, k] @ gramians[k] @ A[:, k].mT + pushes[:, k])
        return deviations(np.array(gramians)).max(axis=(0, 1))

    def defects(self, states: Array, controls: Array) -> Array:
        """By how much each step overshoots the next state of the paths: (K, N, n)."""
        ends = np.matvec(self.A, states[:, :-1]) + np.matvec(self.B, controls) + self.drift
        return ends - states[:, 1:]

    def through(self, states: Array, controls: Array) -> "LinearModel":
        """With the drift under which these paths have no defects."""
        return replace(self, drift=self.drift - self.defects(states, controls))

    def under(
        self, start: Array, gains: Array, means: Array, initial_gains: Array | None = None
    ) -> "LinearModel":
        """With the noise and the filter of u = means + gains dx, from the factor `start` of x_0.

        With `initial_gains`, those answer dx_0, and `gains` only what the noise adds to dx.
        """
        if self.varying is None:
            return self
        (horizon, n, _), sensors = self.shape, self.sensors
        x, noises, filters = np.concatenate([start, 0 * start], axis=-1), [], list[Array]()
        errors = [] if sensors is None else [np.broadcast_to(sensors.initial_error, start.shape)]
        for k in range(horizon):
            u = gains[:, k] @ x
            if initial_gains is not None:
                u[..., :n] = initial_gains[:, k] @ start
            controls = np.concatenate([means[:, k, :, None], u], axis=-1)
            D = self.varying.factor(k, self.B[:, k], x, controls)
            if sensors is not None:
                D, error, gain = sensors.update(k, self.A[:, k] @ errors[k], D)
                D, errors, filters = compressed(D), [*errors, error], [*filters, gain]
            x = self.advance(k, x, u, mean=False)
            x[..., n:] = compressed(x[..., n:], D)
            noises.append(D)
        P, L = (np.stack(each, axis=1) if each else None for each in (errors, filters))
        return replace(self, D=np.stack(noises, axis=1), error=P, filter_gains=L)

    def measure(self, k: int, x: Array, kernels: Indices) -> Array:
        """What the sensors show of samples (S, n) at the end of step k, without their noise."""
        assert self.sensors is not None
        offsets = self.sensors.offsets[:, k].take(kernels, axis=0, mode="wrap")
        return apply_each(self.sensors.C[:, k], x, kernels) + offsets

    def step(self, k: int, x: Array, u: Array, kernels: Indices, rng: Any = None) -> Array:
        """One step of samples (S, n), each in its own kernel. With `rng`, noise is drawn too."""
        following = apply_each(self.A[:, k], x, kernels) + apply_each(self.B[:, k], u, kernels)
        following += self.drift[:, k].take(kernels, axis=0, mode="wrap")
        if rng is not None and self.D.size:
            noise = rng.standard_normal((len(x), self.D.shape[-1]))
            following += apply_each(self.D[:, k], noise, kernels)
        return following
