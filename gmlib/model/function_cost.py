"""A cost that is the user's own functions. `search/terms/local_cost.py` makes it convex."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from gmlib.model.costs import Cost
from gmlib.model.moments import AffineMoments, Moments
from gmlib.model.system.user_function import UserFunction
from gmlib.support import inputs
from gmlib.support.linalg import Array


@dataclass(frozen=True, eq=False, repr=False)
class FunctionCost(Cost):
    r"""The expectation of your own functions of the state and the control.

    .. math:: E \left[ \sum_{k=0}^{N-1} \Delta t_k \, \text{running}(x_k, u_k, k)
        + \text{terminal}(x_N) \right]

    The steps :math:`\Delta t_k` are the system's, or 1 if it has no `dt`. So a running cost of 1
    is the duration. The functions are called as dynamics are, and need not be convex. `solve` then
    finds a local optimum, and the Monte Carlo check samples the cost.

    Parameters
    ----------
    running : callable, optional
        ``running(x, u, k)`` returns one number.
    terminal : callable, optional
        ``terminal(x)`` returns one number.

    Raises
    ------
    ValueError
        If neither is given, or one is no function.

    Examples
    --------
    >>> import gmlib as gm
    >>> cost = gm.FunctionCost(lambda x, u, k: u[0] ** 2, terminal=lambda x: -2 * x[0])
    >>> problem = gm.Problem(gm.LinearSystem(1, 1), 3, gm.Gaussian(0, 1), None, cost)
    >>> round(gm.solve(problem).cost, 2)  # three steps of 1
    -3.0
    """

    running: Callable[..., Any] | None = None
    terminal: Callable[..., Any] | None = None
    by_step, convex = True, False

    def __post_init__(self) -> None:
        given = {"running(x, u, k)": self.running, "terminal(x)": self.terminal}
        if self.running is None and self.terminal is None:
            raise ValueError("FunctionCost needs running(x, u, k), terminal(x), or both")
        for call, function in given.items():
            if function is not None and not callable(function):
                raise ValueError(f"expected a function {call}, or None; got {function!r:.60}")
        each = [
            None if f is None else UserFunction.of_outputs(call, f, "u," in call, "k" in call, 1)
            for call, f in given.items()
        ]
        inputs.store(self, functions=tuple(filter(None, each)), _functions=each, _dt=1.0)

    def timed(self, dt: Array | None) -> "FunctionCost":
        inputs.store(timed := copy(self), _dt=1.0 if dt is None else dt)
        return timed

    def at(self, points: Array, n: int) -> Array:
        z, (running, terminal) = points.swapaxes(0, 1), self._functions  # type: ignore[attr-defined]
        values, steps = np.zeros(z.shape[:-1]), np.arange(len(z))
        for function, k, width in ((running, steps[:-1], z.shape[-1]), (terminal, steps[-1:], n)):
            if function:
                x, u = np.split(z[k, ..., :width].reshape(-1, width), [n], axis=1)
                values[k] = function.by_step(k, x, u, k).reshape(-1, *values.shape[1:])
        values.T[..., :-1] *= self._dt  # type: ignore[attr-defined]
        return values.swapaxes(0, 1)

    def value(self, moments: Moments[Array]) -> float:
        """By the spherical cubature rule, which is exact for cubics."""
        offsets = moments.cubature()
        points = moments.of("both")[:, :, None, :, 0] + np.concatenate([offsets, -offsets], axis=2)
        return float(moments.weights @ self.at(points, moments.shape[1]).mean(axis=2).sum(axis=1))

    def size(self, moments: Moments[Array]) -> float:
        return 0.0

    def expression(self, moments: AffineMoments, unit: float) -> cp.Expression:
        return cp.Constant(0.0)

    def __repr__(self) -> str:
        parts = (name for name in ("running", "terminal") if getattr(self, name) is not None)
        return f"FunctionCost({', '.join(parts)})"
