"""Nonlinear systems, from a discrete step, a continuous rate or a python-control model."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gmlib.model.system.continuous_time import as_intensity, as_step_lengths, names_of, time_base
from gmlib.model.system.dynamics import Dynamics, intervals
from gmlib.model.system.linear import IMPULSES_NEED_TIME, Names, System, as_input_matrix
from gmlib.model.system.user_function import Unsaved, UserFunction
from gmlib.support import display, inputs
from gmlib.support.linalg import Array, thin_root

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
    r"""A discrete-time nonlinear system. It needs no Jacobians.

    .. math:: x_{k+1} = \text{step}(x_k, u_k, k) + D w_k, \qquad w_k \sim \mathcal N(0, I)

    Write the functions for one state (``x[0]``) or for rows of states (``x[..., 0]``). They are
    given whole arrays, which is much faster, for as long as spot checks find the same numbers as
    for single states. They must be deterministic, and must not jump: do not wrap an angle.

    Parameters
    ----------
    step : callable
        ``step(x, u, k)`` returns the next state, (n,). A python-control model will do too.
    states, controls : int or list of str
        How many there are, or their names.
    D : array_like, (n, d) or (N, n, d), or callable, optional
        A square root of the covariance of noise that is added after each step, or a function
        ``D(x, u, k)`` that returns one. For errors of the thrust, see `Gates`.
    dt : float or array_like, (N,), optional
        The length of each step. It only sets the times in plots and tables.
    state_names, control_names : list of str, optional
        They label plots and tables, and choose coordinates in plots.
    time_name : str, optional
        The label of the time axis.

    Raises
    ------
    ValueError
        If an argument is wrong. A function that fails later is reported with its step and state.

    Examples
    --------
    >>> import gmlib as gm
    >>> gm.NonlinearSystem(lambda x, u, k: x - 0.1 * x**3 + u, states=1, controls=1, D=0.01)
    NonlinearSystem(1 state, 1 control, with noise)
    """

    step: Function | Flow
    states: int
    controls: int
    D: Array | Function | None

    @inputs.labelled(D="Xd")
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
        elif isinstance(step, Flow) and _has_time_second(model):
            raise ValueError("rate takes the state first, as for odeint; expected rate(t, x, u)")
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
    @inputs.labelled(D="Xd", noise_intensity="xx")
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
        r"""A continuous-time nonlinear system, which is integrated from t = 0.

        .. math:: dx = \text{rate}(t, x, u) \, dt + dw

        The integrator chooses its own substeps, for an error far below the deviations that the
        policy leaves at its goals and constraints. Within a step, white noise is a Legendre series,
        with enough terms to match the Lyapunov equation.

        Parameters
        ----------
        rate : callable
            ``rate(t, x, u)`` returns the derivative of the state, (n,).
        states, controls : int or list of str
            How many there are, or their names.
        dt : float or array_like, (N,)
            The length of each step.
        D : array_like, (n, d) or (N, n, d), or callable, optional
            A square root of the covariance of noise that is added after each step, or a function
            ``D(x, u, k)`` that returns one. For errors of the thrust, see `Gates`.
        noise_intensity : array_like, (n, n), optional
            The W in :math:`E[dw \, dw^\top] = W dt`. White noise of spectral density S that enters
            through G has ``G @ S @ G.T``.
        impulsive : bool, default False
            Whether the control is an impulse at the start of each step, with a coast after it.
            The jump is ``rate(t, x, u) - rate(t, x, 0)``. Otherwise the control is held.
        state_names, control_names : list of str, optional
            They label plots and tables, and choose coordinates in plots.
        time_name : str, optional
            The label of the time axis.

        Returns
        -------
        NonlinearSystem
            The system of those steps.

        Raises
        ------
        ValueError
            If an argument is not finite, has the wrong shape, or is out of range.

        Examples
        --------
        >>> import gmlib as gm
        >>> def rate(t, x, u):
        ...     return [x[1], u[0] - 0.1 * x[1] * abs(x[1])]
        >>> gm.NonlinearSystem.from_continuous(rate, ["position", "speed"], 1, dt=0.5)
        NonlinearSystem(2 states, 1 control, continuous-time)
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
        """Take the dynamics, names and parameters of a python-control system.

        Parameters
        ----------
        model : control.NonlinearIOSystem or control.StateSpace
            Its outputs are not used.
        dt : float or array_like, (N,), optional
            The length of each step, which a continuous model needs.
        noise_intensity, impulsive : optional
            As in `from_continuous`, for a continuous model.
        **more
            D and the names.

        Returns
        -------
        NonlinearSystem
            The same dynamics.

        Raises
        ------
        ValueError
            If the model has no states, or its time base is unspecified or disagrees with `dt`.

        Examples
        --------
        >>> import gmlib as gm
        >>> import control
        >>> model = control.nlsys(lambda t, x, u, params: u - x**3, states=1, inputs=1)
        >>> gm.NonlinearSystem.from_state_space(model, dt=0.1)
        NonlinearSystem(1 state, 1 control, continuous-time)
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
        """The steps as numbers. Those of a system that came from a file raise if they are taken."""
        return self._dynamics  # type: ignore[attr-defined]

    def dynamics_over(self, horizon: int, by_rate: bool = False) -> Dynamics:
        return self.dynamics

    @property
    def continuous(self) -> bool:
        return isinstance(self.step, Flow | Unsaved)  # a file held a problem that was in order

    def timed(self, dt: Array) -> NonlinearSystem:
        steps = replace(self._dynamics, dt=dt)  # type: ignore[attr-defined]
        inputs.store(timed := copy(self), dt=dt, _dynamics=steps)
        return timed

    def channels(self, x: ArrayLike, u: ArrayLike) -> int:
        """d, the length of w: the columns of D at this state and control, then the white noise."""
        return self.dynamics.channels(np.asarray(x, dtype=float), np.asarray(u, dtype=float))

    @inputs.labelled(x="sx", u="su")
    def advance(self, k: int, x: ArrayLike, u: ArrayLike, w: ArrayLike | None = None) -> Array:
        """Take one step of the dynamics.

        All the rows share their substeps, so differences between rows are smooth.

        Parameters
        ----------
        k : int
            The step, from 0.
        x : array_like, (n,) or (S, n)
            One state, or rows of states.
        u : array_like, (m,) or (S, m)
            One control for all of them, or one for each.
        w : array_like, (S, d), optional
            Standard normal draws, where d is ``channels(x, u)``. The default is no noise.

        Returns
        -------
        numpy.ndarray
            The states at step k + 1, in the shape of `x`.

        Raises
        ------
        ValueError
            If a shape is wrong, or a function of the system fails.

        Examples
        --------
        >>> import gmlib as gm
        >>> gm.NonlinearSystem(lambda x, u, k: x**2 + u, 1, 1).advance(0, [3], [1])
        array([10.])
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

    def __repr__(self) -> str:
        sizes = f"{display.count(self.states, 'state')}, {display.count(self.controls, 'control')}"
        time = ", continuous-time" if isinstance(self.step, Flow) else ""
        time += ", impulsive" if getattr(self.step, "impulsive", False) else ""
        noisy = self.D is not None or getattr(self.step, "noise_intensity", None) is not None
        return f"NonlinearSystem({sizes}{time}{', with noise' if noisy else ''})"


def _dynamics(step: Function | Flow, dt: Array | None, D: Any, n: int, m: int) -> Dynamics:
    if callable(D):
        D = UserFunction("D(x, u, k)", D, matrix=True)
    elif D is None or not D.any():
        D = np.zeros((n, 0))
    white = np.zeros((n, 0))
    if not isinstance(step, Flow):
        return Dynamics(UserFunction("step(x, u, k)", step), False, dt, D, white)
    if step.noise_intensity is not None:
        white = thin_root(as_intensity(step.noise_intensity, n, m))[0]
    rate = UserFunction("rate(t, x, u)", partial(_time_first, step.rate))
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


def _has_time_second(rate: Function) -> bool:
    """Whether its arguments' names say so. Such a function can return numbers that mean nothing."""
    with suppress(TypeError, ValueError):  # it has no signature, or too few arguments
        first, second, *_ = inspect.signature(rate).parameters
        return first.lower() in ("x", "y", "z", "s", "q", "state") and second in ("t", "time")
    return False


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
