"""The one linear model that the program, the checks, the controller and the runs step through."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gmlib.support.linalg import Array, Indices, apply_each, compressed
from gmlib.system.varying_noise import VaryingNoise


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
    error: Array | None = None  # (N + 1, n, n)
    filter_gains: Array | None = None  # (N, n, outputs), for the measurements at the steps 1..N
    varying: VaryingNoise | None = None  # with nonlinear dynamics, how D changes with the plan

    @classmethod
    def zero(cls, horizon: int, n: int, m: int) -> "LinearModel":
        """A model that has only a shape."""
        A, B, drift, D = (np.zeros((1, horizon, n, *last)) for last in ([n], [m], [], [0]))
        return cls(A, B, drift, D)

    @property
    def shape(self) -> tuple[int, int, int]:
        """N, n and m."""
        _, horizon, n, m = self.B.shape
        return horizon, n, m

    @property
    def error_columns(self) -> Array:
        """`error`, with no columns if the state is measured exactly."""
        horizon, n, _ = self.shape
        return np.zeros((horizon + 1, n, 0)) if self.error is None else self.error

    def of(self, kernel: int) -> "LinearModel":
        """The model of one kernel."""
        A, B, drift, D = (
            part[[kernel % len(part)]] for part in (self.A, self.B, self.drift, self.D)
        )
        return LinearModel(A, B, drift, D)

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

    def noise_columns(self, gains: Array) -> tuple[Array, Array]:
        """The noise's part of the factors of x and u, if that of u is `gains` times that of x."""
        (horizon, n, m), d = self.shape, self.D.shape[-1]
        states = np.zeros((len(gains), horizon + 1, n, horizon * d))
        controls = np.zeros((len(gains), horizon, m, horizon * d))
        for k in range(horizon if d else 0):
            controls[:, k] = gains[:, k] @ states[:, k]
            states[:, k + 1] = self.advance(k, states[:, k], controls[:, k], mean=False)
            states[:, k + 1, :, k * d : (k + 1) * d] = self.D[:, k]
        return states, controls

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
            own = self.propagate(start, lambda k, x: gains[:, k] @ x, mean=False)[0]
            states = np.concatenate([own, self.noise_columns(gains)[0]], axis=-1)
        else:
            states = self.spread(start, gains)
        return self.with_error(states, gains @ states[:, :-1])

    def with_error(self, states: Array, controls: Array) -> tuple[Array, Array]:
        """Columns of the estimate and the control, with those of the filter's error beside them."""
        error = np.broadcast_to(
            self.error_columns, (*states.shape[:-1], self.error_columns.shape[-1])
        )
        unfelt = np.zeros((*controls.shape[:-1], error.shape[-1]))  # no control can know the error
        return np.concatenate([states, error], -1), np.concatenate([controls, unfelt], -1)

    def defects(self, states: Array, controls: Array) -> Array:
        """By how much each step overshoots the next state of the paths: (K, N, n)."""
        ends = np.matvec(self.A, states[:, :-1]) + np.matvec(self.B, controls) + self.drift
        return ends - states[:, 1:]

    def through(self, states: Array, controls: Array) -> "LinearModel":
        """With the drift under which these paths have no defects."""
        return replace(self, drift=self.drift - self.defects(states, controls))

    def under(self, start: Array, gains: Array, means: Array) -> "LinearModel":
        """The model with the D of u = means + gains dx, where `start` is the factor of x_0."""
        if self.varying is None:
            return self
        D = np.empty_like(self.D)
        for k in range(self.shape[0]):
            controls = gains[:, k] @ start
            both = np.concatenate([start, controls], axis=1)
            D[:, k] = self.varying.factor(k, self.D[:, k], both, means[:, k])
            start = compressed(self.advance(k, start, controls, mean=False), D[:, k])
        return LinearModel(self.A, self.B, self.drift, D)

    def step(
        self, k: int, x: Array, u: Array, kernels: Indices, rng: np.random.Generator | None = None
    ) -> Array:
        """One step of samples (S, n), each in its own kernel. With `rng`, noise is drawn too."""
        following = apply_each(self.A[:, k], x, kernels) + apply_each(self.B[:, k], u, kernels)
        following += self.drift[:, k][kernels if len(self.drift) > 1 else 0]
        if rng is not None and self.D.size:
            noise = rng.standard_normal((len(x), self.D.shape[-1]))
            following += apply_each(self.D[:, k], noise, kernels)
        return following
