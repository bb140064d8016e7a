"""Discrete-time linear systems, and the ways to get one from a continuous model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gmlib.support import display, inputs
from gmlib.support.linalg import Array, Indices
from gmlib.system.continuous_time import (
    as_intensity,
    as_step_lengths,
    gathered_noise,
    hold,
    names_of,
    time_base,
)
from gmlib.system.dynamics import Dynamics
from gmlib.system.linear_model import LinearModel
from gmlib.system.user_function import UserFunction

Names = Sequence[str] | None

IMPULSES_NEED_TIME = "impulsive is for continuous-time models; a discrete one has its own input"


class System(ABC):
    """What every system has: its sizes, the length of its steps, and names for plots and tables."""

    dt: Array | None
    state_names: tuple[str, ...] | None
    control_names: tuple[str, ...] | None
    time_name: str | None

    @property
    @abstractmethod
    def state_dimension(self) -> int:
        """n."""

    @property
    @abstractmethod
    def control_dimension(self) -> int:
        """m."""

    @abstractmethod
    def dynamics_over(self, horizon: int) -> Dynamics:
        """The steps as a function of the state and the control."""

    def times(self, horizon: int) -> Array:
        """The time of each of the steps 0..N. Without `dt`, that is the step itself."""
        lengths = np.broadcast_to(1.0 if self.dt is None else self.dt, horizon)
        return np.r_[0, np.cumsum(lengths)]

    def check_horizon(self, horizon: int) -> None:
        """Refuse a horizon that the parts which vary by step do not cover."""
        for name, length in self._lengths().items():
            if length != horizon:
                raise ValueError(f"{name} has {length} steps, but the horizon is {horizon}")

    def _lengths(self) -> dict[str, int]:
        return {"dt": len(self.dt)} if self.dt is not None and self.dt.ndim else {}

    def _store_labels(
        self, dt: ArrayLike | None, states: Names, controls: Names, time: str | None
    ) -> None:
        if not isinstance(time, str | None):
            raise ValueError(f"time_name must be a string; got {time!r:.60}")
        inputs.store(
            self,
            dt=None if dt is None else as_step_lengths(dt),
            state_names=inputs.as_names("state_names", states, self.state_dimension),
            control_names=inputs.as_names("control_names", controls, self.control_dimension),
            time_name=time,
        )
        if len(set(self._lengths().values())) > 1:
            raise ValueError(f"the system's parts must cover the same steps; got {self._lengths()}")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class LinearSystem(System):
    """x_{k+1} = A_k x_k + B_k u_k + drift_k + D_k w_k, with independent w_k ~ N(0, I).

    A is (n, n), B is (n, m), D is (n, d) and the drift is (n,). Each may be a stack with one per
    step along the first axis. Without D and a drift, this is the paper's system. `dt` and the names
    only label plots and tables.
    """

    A: Array
    B: Array
    D: Array | None
    drift: Array | None
    dt: Array | None
    state_names: tuple[str, ...] | None
    control_names: tuple[str, ...] | None
    time_name: str | None

    def __init__(
        self,
        A: ArrayLike,
        B: ArrayLike,
        D: ArrayLike | None = None,
        *,
        drift: ArrayLike | None = None,
        dt: ArrayLike | None = None,
        state_names: Names = None,
        control_names: Names = None,
        time_name: str | None = None,
    ) -> None:
        A = np.atleast_2d(inputs.as_array("A", A))
        if A.ndim > 3 or A.shape[-1] != A.shape[-2]:
            raise ValueError(f"A must have shape (n, n) or (steps, n, n); got {A.shape}")
        n = A.shape[-1]
        inputs.store(
            self,
            A=A,
            B=as_input_matrix("B", B, n),
            D=None if D is None else as_input_matrix("D", D, n),
            drift=None if drift is None else _as_drift(drift, n),
        )
        self._store_labels(dt, state_names, control_names, time_name)

    @property
    def state_dimension(self) -> int:
        """n."""
        return self.A.shape[-1]

    @property
    def control_dimension(self) -> int:
        """m."""
        return self.B.shape[-1]

    @property
    def noise_dimension(self) -> int:
        """d, which is 0 if D is absent or zero."""
        return self.D.shape[-1] if self.D is not None and self.D.any() else 0

    def per_step(self, horizon: int) -> tuple[Array, Array, Array]:
        """A, B and D as stacks of `horizon` matrices."""
        self.check_horizon(horizon)
        D = self.B if self.D is None else self.D
        A, B, D = (
            np.broadcast_to(matrix, (horizon, *matrix.shape[-2:]))
            for matrix in (self.A, self.B, D[..., : self.noise_dimension])
        )
        return A, B, D

    def model(self, horizon: int) -> LinearModel:
        """The system over a horizon, the same for every kernel."""
        A, B, D = self.per_step(horizon)
        drift = np.broadcast_to(0.0 if self.drift is None else self.drift, A.shape[:2])
        return LinearModel(A[None], B[None], drift[None], D[None])

    def dynamics_over(self, horizon: int) -> Dynamics:
        model = self.model(horizon)
        step = UserFunction("step", partial(_linear_step, model))
        return Dynamics(step, False, self.dt, model.D[0], np.zeros((self.state_dimension, 0)))

    @classmethod
    def from_continuous(
        cls,
        A: ArrayLike,
        B: ArrayLike,
        dt: ArrayLike,
        *,
        noise_intensity: ArrayLike | None = None,
        drift: ArrayLike | None = None,
        impulsive: bool = False,
        state_names: Names = None,
        control_names: Names = None,
        time_name: str | None = None,
    ) -> LinearSystem:
        """Discretise dx = (A x + B u + drift) dt + dw exactly, holding u constant over each step.

        `dt` is one length, or one for each step. `noise_intensity` is the (n, n) matrix W in
        E[dw dw'] = W dt. For white noise of spectral density S that enters through G, it is G S G'.
        """
        rates, dt = cls(A, B, drift=drift, dt=dt), as_step_lengths(dt)
        if 3 in (rates.A.ndim, rates.B.ndim):
            raise ValueError("A and B must be single matrices; discretise each step on its own")
        transition, integral = hold(rates.A, dt)
        D = None
        if noise_intensity is not None:
            D = gathered_noise(rates.A, as_intensity(noise_intensity, *rates.B.shape), dt)
        return cls(
            transition,
            (transition if inputs.as_flag("impulsive", impulsive) else integral) @ rates.B,
            D,
            drift=None if rates.drift is None else np.matvec(integral, rates.drift),
            dt=dt,
            state_names=state_names,
            control_names=control_names,
            time_name=time_name,
        )

    @classmethod
    def from_state_space(
        cls,
        model: Any,
        dt: ArrayLike | None = None,
        *,
        noise_intensity: ArrayLike | None = None,
        **more: Any,
    ) -> LinearSystem:
        """Take A and B from a python-control or scipy.signal state-space object.

        A continuous model needs `dt` and goes through `from_continuous`. The model's C and D
        describe its outputs and are not used. `more` are the drift and the names.
        """
        if not all(hasattr(model, name) for name in ("A", "B", "dt")):
            raise ValueError(
                f"model must be a state-space object with A, B and dt; got {type(model).__name__}"
            )
        continuous, dt = time_base(model, dt, noise_intensity)
        more = names_of(model) | more
        if continuous:
            return cls.from_continuous(
                model.A, model.B, dt, noise_intensity=noise_intensity, **more
            )
        if more.pop("impulsive", False):
            raise ValueError(IMPULSES_NEED_TIME)
        return cls(model.A, model.B, dt=dt, **more)

    def _lengths(self) -> dict[str, int]:
        parts = {"A": (self.A, 3), "B": (self.B, 3), "D": (self.D, 3), "drift": (self.drift, 2)}
        stacks = {k: len(v) for k, (v, ndim) in parts.items() if v is not None and v.ndim == ndim}
        return super()._lengths() | stacks

    def __repr__(self) -> str:
        parts = [
            display.count(self.state_dimension, "state"),
            display.count(self.control_dimension, "control"),
        ]
        if self.noise_dimension:
            parts.append(display.count(self.noise_dimension, "noise channel"))
        return f"LinearSystem({', '.join(parts)}{', time-varying' if self._lengths() else ''})"


def as_input_matrix(name: str, value: ArrayLike, n: int) -> Array:
    """One (n, inputs) matrix, or one for each step."""
    matrix = inputs.as_array(name, value)
    if matrix.ndim < 2 and (n == 1 or matrix.size == n):
        return matrix.reshape(n, -1)
    if matrix.ndim not in (2, 3) or matrix.shape[-2] != n:
        raise ValueError(
            f"{name} must have shape ({n}, inputs) or (steps, {n}, inputs) to match the state; "
            f"got {matrix.shape}"
        )
    return matrix


def _linear_step(model: LinearModel, x: Array, u: Array, k: int | Indices) -> Array:
    return np.matvec(model.A[0, k], x) + np.matvec(model.B[0, k], u) + model.drift[0, k]


def _as_drift(value: ArrayLike, n: int) -> Array:
    drift = inputs.as_array("drift", value)
    if drift.size == n:
        return drift.ravel()
    drift = drift[..., 0] if drift.ndim == 3 and drift.shape[2] == 1 else drift
    drift = drift[:, None] if n == 1 and drift.ndim == 1 else drift
    if drift.ndim != 2 or drift.shape[1] != n:
        raise ValueError(f"drift must have shape ({n},) or (steps, {n}); got {drift.shape}")
    return drift
