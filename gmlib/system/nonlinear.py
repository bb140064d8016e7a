"""Nonlinear systems, from a discrete step, a continuous rate or a python-control model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gmlib.support import display, inputs
from gmlib.support.linalg import Array, thin_root
from gmlib.system.continuous_time import as_intensity, as_step_lengths, names_of, time_base
from gmlib.system.dynamics import Dynamics, intervals
from gmlib.system.linear import IMPULSES_NEED_TIME, Names, System, as_input_matrix
from gmlib.system.unsaved import Unsaved
from gmlib.system.user_function import UserFunction

Function = Callable[..., Any]
Coordinates = int | Sequence[str] | None

MAX_COORDINATES = 10_000  # one step of so many states is already at the size limit of a problem


@dataclass(frozen=True, eq=False)
class Flow:
    """What stands for the step of a continuous-time system: its rate(t, x, u) and its noise."""

    rate: Function
    noise_intensity: ArrayLike | None
    impulsive: bool = False


@dataclass(frozen=True, init=False, eq=False, repr=False)
class NonlinearSystem(System):
    """x_{k+1} = step(x_k, u_k, k) + D w_k, with independent w_k ~ N(0, I).

    `states` and `controls` are counts, or lists of names. D is (n, d), a stack with one per step,
    or a function D(x_k, u_k, k). `step` may also be a python-control model, which knows its sizes.

    Write the functions for one state (x[0]) or for rows of states (x[..., 0]). They are given whole
    arrays, which is much faster, as long as spot checks find the same numbers as for single states.
    """

    step: Function | Flow
    states: int
    controls: int
    D: Array | Function | None
    dt: Array | None
    state_names: tuple[str, ...] | None
    control_names: tuple[str, ...] | None
    time_name: str | None

    def __init__(
        self,
        step: Function | Flow,
        states: Coordinates = None,
        controls: Coordinates = None,
        D: ArrayLike | Function | None = None,
        *,
        dt: ArrayLike | None = None,
        state_names: Names = None,
        control_names: Names = None,
        time_name: str | None = None,
    ) -> None:
        n, state_names = _as_coordinates("state", states, state_names)
        m, control_names = _as_coordinates("control", controls, control_names)
        model: Any = step.rate if isinstance(step, Flow) else step
        if _is_model(model):
            if (n or model.nstates, m or model.ninputs) != (model.nstates, model.ninputs):
                raise ValueError(
                    f"states and controls must match the model's {model.nstates} and "
                    f"{model.ninputs}, or be left out; got {n} and {m}"
                )
            n, m, labels = model.nstates, model.ninputs, names_of(model)
            state_names = labels.get("state_names") if state_names is None else state_names
            control_names = labels.get("control_names") if control_names is None else control_names
            step, dt = _from_model(step if isinstance(step, Flow) else Flow(model, None), dt)
        elif not callable(model):
            wanted = "rate(t, x, u)" if isinstance(step, Flow) else "step(x, u, k)"
            raise ValueError(f"{wanted[:4]} must be a function {wanted}; got {model!r:.60}")
        if not n or not m:
            name = "controls" if n else "states"
            raise ValueError(f"{name} must be a count of at least 1, or a list of names")
        if isinstance(step, Flow) and dt is None:
            raise ValueError("dt is needed to discretise a continuous-time model")
        D = D if D is None or callable(D) else as_input_matrix("D", D, n)
        inputs.store(self, step=step, states=n, controls=m, D=D)
        self._store_labels(dt, state_names, control_names, time_name)
        inputs.store(self, _dynamics=_dynamics(step, self.dt, D, n, m))

    @classmethod
    def from_continuous(
        cls,
        rate: Function,
        states: Coordinates = None,
        controls: Coordinates = None,
        dt: ArrayLike | None = None,
        D: ArrayLike | Function | None = None,
        noise_intensity: ArrayLike | None = None,
        *,
        impulsive: bool = False,
        state_names: Names = None,
        control_names: Names = None,
        time_name: str | None = None,
    ) -> NonlinearSystem:
        """Integrate dx = rate(t, x, u) dt + dw from t = 0, holding u constant over each step.

        `dt` is one length, or one for each step. The integration chooses its own substeps, for an
        error far below the target's standard deviations. D adds its noise after each step.

        `noise_intensity` is the (n, n) matrix W in E[dw dw'] = W dt. Within a step, the white noise
        is a Legendre series, with as many terms as it takes to match the Lyapunov equation.
        """
        names: dict[str, Any] = {"state_names": state_names, "control_names": control_names}
        step = Flow(rate, noise_intensity, inputs.as_flag("impulsive", impulsive))
        return cls(step, states, controls, D, dt=dt, time_name=time_name, **names)

    @classmethod
    def from_state_space(
        cls,
        model: Any,
        dt: ArrayLike | None = None,
        *,
        noise_intensity: ArrayLike | None = None,
        impulsive: bool = False,
        **more: Any,
    ) -> NonlinearSystem:
        """Take the dynamics, labels and parameters of a python-control system.

        A continuous model needs `dt`. Its outputs are not used. `more` are D and the names.
        """
        if not _is_model(model):
            raise ValueError(
                f"model must be a python-control system with states; got {type(model).__name__}"
            )
        step = Flow(model, noise_intensity, inputs.as_flag("impulsive", impulsive))
        return cls(step, dt=dt, **more)

    @property
    def state_dimension(self) -> int:
        """n."""
        return self.states

    @property
    def control_dimension(self) -> int:
        """m."""
        return self.controls

    @property
    def dynamics(self) -> Dynamics:
        """The steps as numbers. A system that came from a file has none."""
        if isinstance(self.step, Unsaved):
            self.step()
        return self._dynamics  # type: ignore[attr-defined]

    def dynamics_over(self, horizon: int) -> Dynamics:
        return self.dynamics

    def channels(self, x: ArrayLike, u: ArrayLike) -> int:
        """d, the length of w: the columns of D at this state and control, then the white noise."""
        return self.dynamics.channels(np.asarray(x, dtype=float), np.asarray(u, dtype=float))

    def advance(self, k: int, x: ArrayLike, u: ArrayLike, w: ArrayLike | None = None) -> Array:
        """The states after step k, from x (S, n), u (S, m) and standard normal w (S, d).

        One state (n,) with its control (m,) gives one state. All rows share their substeps, so
        differences between rows are smooth. A function that fails raises a ValueError.
        """
        dynamics, k = self.dynamics, inputs.as_indices("k", k, inputs.MAX_HORIZON)[0]
        if np.shape(x) == (0, self.states):
            return np.zeros((0, self.states))
        states = inputs.as_points("x", x, self.states)
        x, u = states.reshape(-1, self.states), inputs.as_points("u", u, self.controls)
        if u.size not in (self.controls, len(x) * self.controls):
            raise ValueError(f"u must have one row, or one for each of the {len(x)} states")
        u = np.broadcast_to(u.reshape(-1, self.controls), (len(x), self.controls))
        w = None if w is None or not np.size(w) else np.reshape(w, (1, len(x), -1))
        return dynamics.advance(x[None], u[None], w, k).reshape(states.shape)

    def path(self, start: Array, controls: Array) -> Array:
        """The states (S, N + 1, n) from `start` (S, n) under controls (S, N, m), without noise."""
        return self.dynamics.path(np.asarray(start, dtype=float), np.asarray(controls, dtype=float))

    def without_code(self) -> NonlinearSystem:
        """What a file keeps of this system."""
        return replace(self, step=Unsaved(), D=None if callable(self.D) else self.D)

    def _lengths(self) -> dict[str, int]:
        stack = {"D": len(self.D)} if isinstance(self.D, np.ndarray) and self.D.ndim == 3 else {}
        return super()._lengths() | stack

    def __repr__(self) -> str:
        sizes = f"{display.count(self.states, 'state')}, {display.count(self.controls, 'control')}"
        time = ", continuous-time" if isinstance(self.step, Flow) else ""
        time += ", impulsive" if getattr(self.step, "impulsive", False) else ""
        noisy = self.D is not None or getattr(self.step, "noise_intensity", None) is not None
        return f"NonlinearSystem({sizes}{time}{', with noise' if noisy else ''})"


def _dynamics(step: Function | Flow, dt: Array | None, D: Any, n: int, m: int) -> Dynamics:
    if callable(D):
        D = UserFunction("D", D, matrix=True)
    elif D is None or not D.any():
        D = np.zeros((n, 0))
    white = np.zeros((n, 0))
    if not isinstance(step, Flow):
        return Dynamics(UserFunction("step", step), False, dt, D, white)
    if step.noise_intensity is not None:
        white = thin_root(as_intensity(step.noise_intensity, n, m))[0]
    rate = UserFunction("rate", partial(_time_first, step.rate))
    return Dynamics(rate, True, dt, D, white, step.impulsive)


def _as_coordinates(kind: str, value: Any, names: Names) -> tuple[int | None, Names]:
    """The count and the names, from either."""
    if value is None:
        return None, names
    if not isinstance(value, Iterable) or getattr(value, "ndim", 1) == 0:
        return inputs.as_count(f"{kind}s", value, MAX_COORDINATES), names
    listed = [value] if isinstance(value, str) else list(value)
    if not listed or isinstance(value, str | set) or not all(isinstance(v, str) for v in listed):
        raise ValueError(f"{kind}s must be a count or a list of names; got {value!r:.60}")
    if names is not None and list(names) != listed:
        raise ValueError(f"{kind}s and {kind}_names give different names; expected one of them")
    return len(listed), listed


def _time_first(rate: Function, x: Array, u: Array, t: float) -> Any:
    return rate(t, x, u)


def _is_model(value: object) -> bool:
    return all(hasattr(value, name) for name in ("updfcn", "params", "nstates", "ninputs", "dt"))


def _from_model(flow: Flow, dt: Any) -> tuple[Function | Flow, Any]:
    """The step of the python-control model that stands in a flow, and its length."""
    model: Any = flow.rate
    continuous, dt = time_base(model, dt, flow.noise_intensity)
    update = partial(_with_params, model.updfcn, dict(model.params))
    if continuous:
        return replace(flow, rate=update), dt
    if flow.impulsive:
        raise ValueError(IMPULSES_NEED_TIME)
    return partial(_at_step, update, None if dt is None else as_step_lengths(dt)), dt


def _with_params(update: Function, params: dict[str, Any], t: float, x: Array, u: Array) -> Any:
    return update(t, x, u, params)


def _at_step(update: Function, dt: Array | None, x: Array, u: Array, k: int) -> Any:
    return update(k if dt is None else intervals(dt, np.asarray(k))[0][()], x, u)
