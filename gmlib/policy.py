"""The randomised affine policy, its step-by-step controller, and the moments it leads to."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from gmlib.model.distributions.gaussian import GaussianMixture, draw_kernels
from gmlib.model.system.linear import LinearSystem
from gmlib.model.system.linear_model import LinearModel
from gmlib.model.system.navigation import Navigation
from gmlib.model.system.nonlinear import NonlinearSystem
from gmlib.support import display, inputs
from gmlib.support.linalg import Array, Indices, apply_each


@dataclass(frozen=True, eq=False, repr=False)
class Policy:
    r"""The control law, which is affine once a kernel i has been drawn.

    .. math:: u_k = \text{feedforward}_k + \text{offsets}_k^i
        + \text{gains}_k^i (x_0 - \text{centers}^i) + \text{noise\_gains}_k^i \, \eta_k

    The kernel is drawn once, from the posterior of `kernels` at :math:`x_0`. The term
    :math:`\eta_k` is the state less what it would have been without noise. With navigation, the
    filter's estimate stands for the state throughout.

    Attributes
    ----------
    kernels : GaussianMixture
        The mixture to draw from, with K kernels.
    routes : numpy.ndarray, (K, 2)
        The initial and the target kernel behind each of them.
    feedforward : numpy.ndarray, (N, m)
        The paper's v.
    offsets : numpy.ndarray, (K, N, m)
        Each kernel's own addition to it, which is zero under a shared feedforward.
    gains : numpy.ndarray, (K, N, m, n)
        The paper's L.
    centers : numpy.ndarray, (K, n)
        The initial mean under a shared feedforward, and otherwise each kernel's own.
    noise_gains : numpy.ndarray, (K, N, m, n), or None
        None on a linear system without noise, whose policy ignores every state after the first.
    one_law : bool
        Whether the formula gives the same control in every kernel. The controller then draws none,
        and takes that of the heaviest.

    Examples
    --------
    >>> import gmlib as gm
    >>> solution = gm.solve(gm.examples.paper(horizon=5))
    >>> solution.policy.gains.shape
    (3, 5, 2, 4)
    """

    system: LinearSystem | NonlinearSystem
    kernels: GaussianMixture
    routes: Indices  # (K, 2): the initial and the target kernel behind each of `kernels`
    feedforward: Array  # (N, m), the paper's v
    offsets: Array  # (K, N, m)
    gains: Array  # (K, N, m, n), the paper's L
    centers: Array  # (K, n)
    noise_gains: Array | None  # (K, N, m, n)
    navigation: Navigation | None = None
    linearization: LinearModel | None = None  # of a nonlinear system, about each kernel's path
    one_law: bool = False

    def __post_init__(self) -> None:
        inputs.store(self, **vars(self))

    @cached_property
    def model(self) -> LinearModel:
        """What the policy expects of each kernel."""
        if self.linearization is not None:
            return self.linearization
        assert isinstance(self.system, LinearSystem)
        model = self.system.model(len(self.feedforward))
        return model if self.navigation is None else self.navigation.filtered(model)

    def controller(self, seed: inputs.Seed = None) -> Controller:
        """Make a controller for one run, or for one batch of runs.

        Parameters
        ----------
        seed : int or numpy.random.Generator, optional
            Of the draw of the kernel.

        Returns
        -------
        Controller
            Call it once in each step.

        Examples
        --------
        >>> import gmlib as gm
        >>> solution = gm.solve(gm.examples.paper(horizon=5))
        >>> solution.policy.controller(seed=0)([5, -1, 5, 0]).shape
        (2,)
        """
        return Controller(self, seed)

    def __repr__(self) -> str:
        kernels, horizon = self.gains.shape[:2]
        return f"Policy({display.count(kernels, 'kernel')}, {display.count(horizon, 'step')})"


class Controller:
    """The policy in a loop of your own: call it once in each step, and apply what it returns.

    It takes the state, (n,) or (S, n), and returns the control, (m,) or (S, m). With navigation,
    the first call takes the estimate of the initial state, and each later one the measurement. On a
    linear system without D, the states after the first have no effect.

    For a measurement that did not come, give None, or NaN in the entries that are missing. The
    controller then uses its prediction. The guarantees still hold if the problem planned for that
    gap, through the `steps` of its navigation, and otherwise they do not.

    Attributes
    ----------
    step : int
        The number of calls so far.
    kernel : numpy.ndarray or None
        The kernel that the first call drew, for each run. Under one law, it is the heaviest.
    estimate : numpy.ndarray or None
        The filter's estimate at the last call, with navigation.

    Raises
    ------
    ValueError
        If a call comes after the horizon, has the wrong shape, or lacks the initial state.

    Examples
    --------
    >>> import gmlib as gm
    >>> solution = gm.solve(gm.examples.paper(horizon=5))
    >>> system, controller = solution.problem.system, solution.policy.controller(seed=0)
    >>> x = solution.problem.initial.means[0]
    >>> for _ in range(5):
    ...     x = system.A @ x + system.B @ controller(x)
    >>> x[:2].round(3)
    array([8. , 5.5])
    """

    def __init__(self, policy: Policy, seed: inputs.Seed, kernels: Indices | None = None) -> None:
        self._policy, self._rng, self._given = policy, inputs.as_generator(seed), kernels
        self.step = 0
        self.kernel: Indices | None = None
        self.estimate: Array | None = None
        self._last: tuple[Array, Array]  # the states, or their estimates, and the controls
        self._undisturbed: Array  # where the run would be without noise

    def __call__(self, x: ArrayLike | None) -> Array:
        policy, k = self._policy, self.step
        if k == len(policy.feedforward):
            raise ValueError(
                f"the controller was called past its horizon of {k} steps; "
                "policy.controller() makes a new one"
            )
        measured = policy.navigation if k and policy.navigation else None
        labels = dict(getattr(measured or policy.system, "_labels", {}))
        inputs.check_labels(labels, "x", x, "sp" if measured else "sx")
        if self.kernel is None:
            x = inputs.as_points("x", x, policy.system.state_dimension)  # type: ignore[arg-type]
            self.kernel = self._start(states := x.reshape(-1, x.shape[-1])).reshape(x.shape[:-1])
        else:
            states = self._filter(self._measurements(x, self.kernel.shape))

        controls = policy.feedforward[k] + policy.offsets[:, k].take(self._drawn, axis=0)
        controls += apply_each(policy.gains[:, k], self._departure, self._drawn)
        if policy.noise_gains is not None:
            eta = states - self._undisturbed
            self._undisturbed = policy.model.step(k, self._undisturbed, controls, self._drawn)
            controls += apply_each(policy.noise_gains[:, k], eta, self._drawn)
        if policy.navigation is not None:
            self.estimate = states.reshape(*self.kernel.shape, -1).copy()
        self._last, self.step = (states, controls), k + 1
        return controls.reshape(*self.kernel.shape, -1).copy()

    def _measurements(self, given: ArrayLike | None, runs: tuple[int, ...]) -> Array:
        """A row for each run, with NaN where nothing came."""
        navigation = self._policy.navigation
        name, size = "x", self._policy.system.state_dimension
        if navigation is not None:
            name, size = "the measurement", navigation.noise.shape[-1]
        if given is None or (isinstance(given, float | np.floating) and np.isnan(given)):
            return np.full((len(self._drawn), size), np.nan)
        if (values := inputs.as_points(name, given, size, gaps=True)).shape[:-1] != runs:
            raise ValueError(
                f"x must keep the shape of the first call, {(*runs, size)}; got {values.shape}"
            )
        return values.reshape(-1, size)

    def _filter(self, measurements: Array) -> Array:
        """The estimates (samples, n) that they lead to. What is missing is taken as predicted."""
        policy, k, missing = self._policy, self.step - 1, np.isnan(measurements)
        if policy.navigation is None and not missing.any():
            return measurements
        predicted = (model := policy.model).step(k, *self._last, self._drawn)
        if policy.navigation is None:
            return np.where(missing, predicted, measurements)
        innovations = np.where(missing, 0, measurements - model.measure(k, predicted, self._drawn))
        return predicted + apply_each(model.kalman_gains[:, k], innovations, self._drawn)

    def _start(self, states: Array) -> Indices:
        """Choose each run's law, and return the kernel that the run is counted in."""
        given, kernels = self._given, self._policy.kernels
        if self._policy.one_law:
            self._drawn = np.full(len(states), kernels.weights.argmax())
        else:
            self._drawn = draw_kernels(kernels, states, self._rng) if given is None else given
        self._departure = states - self._policy.centers[self._drawn]
        self._undisturbed = states
        return self._drawn if given is None else given
