"""Nonlinear systems, from a discrete step, a continuous rate or a python-control model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import ArrayLike

from gmlib.support import display, inputs
from gmlib.support.linalg import Array, thin_root
from gmlib.system.continuous_time import as_intensity, as_step_lengths, names_of, time_base
from gmlib.system.integration import integrate
from gmlib.system.linear import Names, System, as_input_matrix
from gmlib.system.user_function import UserFunction

Function = Callable[..., Any]
Coordinates = int | Sequence[str] | None

MAX_COORDINATES = 10_000
NOISE_TERMS = 4  # of white noise's Legendre series over a step


@dataclass(frozen=True, eq=False)
class Flow:
    """What stands for the step of a continuous-time system: its rate(t, x, u) and its noise."""

    rate: Function
    noise_intensity: ArrayLike | None


@dataclass(frozen=True)
class Unsaved:
    """What stands for the step of a system that came from a file."""

    def __call__(self, *_: object) -> NoReturn:
        raise ValueError(
            "this needs the system's dynamics, and a saved solution holds no code; "
            "gm.load(path, system=...) restores them"
        )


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
            step, dt = _from_model(model, dt, getattr(step, "noise_intensity", None))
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
        self._calls: _Calls
        inputs.store(self, _calls=_Calls.of(step, D, n, m))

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
        state_names: Names = None,
        control_names: Names = None,
        time_name: str | None = None,
    ) -> NonlinearSystem:
        """Integrate dx = rate(t, x, u) dt + dw from t = 0, holding u constant over each step.

        `dt` is one length, or one for each step. The integration chooses its own substeps, for an
        error of about 1e-9 of each coordinate. D adds its noise after each step.

        `noise_intensity` is the (n, n) matrix W in E[dw dw'] = W dt. Within a step, the white noise
        is the first four terms of its Legendre series. That is exact for up to four integrators in
        a chain. A mode with time constant T lacks 3e-8 of its variance at dt = T, 0.2% at dt = 5 T
        and 4% at dt = 10 T.
        """
        names: dict[str, Any] = {"state_names": state_names, "control_names": control_names}
        step = Flow(rate, noise_intensity)
        return cls(step, states, controls, D, dt=dt, time_name=time_name, **names)

    @classmethod
    def from_state_space(
        cls,
        model: Any,
        dt: ArrayLike | None = None,
        *,
        noise_intensity: ArrayLike | None = None,
        **more: Any,
    ) -> NonlinearSystem:
        """Take the dynamics, labels and parameters of a python-control system.

        A continuous model needs `dt`. Its outputs are not used. `more` are D and the names.
        """
        if not _is_model(model):
            raise ValueError(
                f"model must be a python-control system with states; got {type(model).__name__}"
            )
        return cls(Flow(model, noise_intensity), dt=dt, **more)

    @property
    def state_dimension(self) -> int:
        """n."""
        return self.states

    @property
    def control_dimension(self) -> int:
        """m."""
        return self.controls

    @property
    def batched(self) -> bool:
        """Whether the functions have so far taken whole arrays, so that samples are cheap."""
        return all(call.layouts for call in (self._calls.dynamics, self._calls.D) if call)

    @property
    def additive(self) -> bool:
        """Whether the noise is the same whatever the state and the control."""
        return self._calls.D is None and not self._calls.white.size

    def channels(self, x: Array, u: Array) -> int:
        """d, the length of w: the columns of D at this state and control, then the white noise."""
        self.require_code()
        white = NOISE_TERMS * self._calls.white.shape[1]
        if self._calls.D is not None:
            with np.errstate(all="ignore"):
                x, u = np.asarray(x, dtype=float), np.asarray(u, dtype=float)
                return self._calls.D.one(0, x, u, 0).shape[1] + white
        return white + (self.D.shape[-1] if isinstance(self.D, np.ndarray) and self.D.any() else 0)

    def advance(self, k: int, x: Array, u: Array, w: Array | None = None) -> Array:
        """The states (S, n) after step k, from x (S, n), u (S, m) and standard normal w (S, d).

        All rows share their substeps, so differences between rows are smooth. A function that
        fails raises `DynamicsError`.
        """
        self.require_code()
        k, x, u = int(k), np.asarray(x, dtype=float), np.asarray(u, dtype=float)
        if not len(x):
            return x.copy()
        function, white = self._calls.dynamics, self._calls.white
        added = 0 if w is None else w.shape[1] - NOISE_TERMS * white.shape[1]
        with np.errstate(all="ignore"):  # what is not finite is reported, with its state
            if isinstance(self.step, Flow):
                start, length = _interval(self.dt, k)
                forcing = None
                if w is not None and white.size:
                    forcing = partial(_white_noise, white / np.sqrt(length), w[:, added:])
                end = integrate(function, k, x, u, start, length, forcing)
            else:
                end = function(k, x, u, k)
            end = np.array(end, order="C")
            if w is not None and self._calls.D is not None:
                end += np.einsum("snd,sd->sn", self._calls.D(k, x, u, k), w[:, :added])
            elif w is not None and added and isinstance(self.D, np.ndarray):
                end += w[:, :added] @ (self.D[k] if self.D.ndim == 3 else self.D).T
        return end

    def path(self, start: Array, controls: Array) -> Array:
        """The states (S, N + 1, n) from `start` (S, n) under controls (S, N, m), without noise."""
        states = [start]
        for k in range(controls.shape[1]):
            states.append(self.advance(k, states[k], controls[:, k]))
        return np.stack(states, axis=1)

    def without_code(self) -> NonlinearSystem:
        """What a file keeps of this system."""
        return replace(self, step=Unsaved(), D=None if callable(self.D) else self.D)

    def require_code(self) -> None:
        """Refuse to go on with a system that came from a file."""
        if isinstance(self.step, Unsaved):
            self.step()

    def _lengths(self) -> dict[str, int]:
        stack = {"D": len(self.D)} if isinstance(self.D, np.ndarray) and self.D.ndim == 3 else {}
        return super()._lengths() | stack

    def __repr__(self) -> str:
        sizes = f"{display.count(self.states, 'state')}, {display.count(self.controls, 'control')}"
        time = ", continuous-time" if isinstance(self.step, Flow) else ""
        noisy = self.D is not None or self._calls.white.size
        return f"NonlinearSystem({sizes}{time}{', with noise' if noisy else ''})"


@dataclass(frozen=True)
class _Calls:
    """A system's functions, ready for batches, and an (n, rank) root of its noise intensity."""

    dynamics: UserFunction
    D: UserFunction | None
    white: Array

    @classmethod
    def of(cls, step: Function | Flow, D: object, n: int, m: int) -> _Calls:
        noise = UserFunction("D", D, matrix=True) if callable(D) else None
        white = np.zeros((n, 0))
        if not isinstance(step, Flow):
            return cls(UserFunction("step", step), noise, white)
        if step.noise_intensity is not None:
            white = thin_root(as_intensity(step.noise_intensity, n, m))[0]
        return cls(UserFunction("rate", partial(_time_first, step.rate)), noise, white)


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


def _interval(dt: Array | None, k: int) -> tuple[float, float]:
    """When step k starts, and its length."""
    if dt is not None and dt.ndim:
        return float(dt[:k].sum()), float(dt[k])
    length = 1.0 if dt is None else float(dt)
    return k * length, length


def _white_noise(root: Array, w: Array, passed: float, rows: slice) -> Array:
    """The Legendre series with the coefficients w, when a part of the step has passed."""
    terms = legvander(2 * passed - 1, NOISE_TERMS - 1) * np.sqrt(2 * np.arange(NOISE_TERMS) + 1)
    return w[rows] @ (terms.T[:, None] * root.T).reshape(-1, len(root))


def _time_first(rate: Function, x: Array, u: Array, t: float) -> Any:
    return rate(t, x, u)


def _is_model(value: object) -> bool:
    return all(hasattr(value, name) for name in ("updfcn", "params", "nstates", "ninputs", "dt"))


def _from_model(model: Any, dt: Any, noise_intensity: Any) -> tuple[Function | Flow, Any]:
    """The step of a python-control model, and its length."""
    continuous, dt = time_base(model, dt, noise_intensity)
    update = partial(_with_params, model.updfcn, dict(model.params))
    if continuous:
        return Flow(update, noise_intensity), dt
    return partial(_at_step, update, None if dt is None else as_step_lengths(dt)), dt


def _with_params(update: Function, params: dict[str, Any], t: float, x: Array, u: Array) -> Any:
    return update(t, x, u, params)


def _at_step(update: Function, dt: Array | None, x: Array, u: Array, k: int) -> Any:
    return update(k if dt is None else _interval(dt, k)[0], x, u)
