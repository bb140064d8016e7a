"""What a constraint or a waypoint looks at, if that is not just the state or the control at a step.

It may be a function of the user's, or the state at a time within a step. Either is a function of
z_k = [x_k; u_k], so nothing is added to the state, and the controller never needs it. A program
sees it through a `LinearOutput`.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gmlib.model.moments import Moments
from gmlib.model.system.dynamics import Dynamics
from gmlib.model.system.user_function import Unsaved, UserFunction
from gmlib.support.linalg import Array, Indices


@dataclass(frozen=True, eq=False)
class LinearOutput:
    """y = slopes z + offsets + noise xi. The first axes are the kernel (or 1) and the row."""

    slopes: Array  # (q, n + m)
    offsets: Array  # (q,)
    noise: Array  # (q, columns): what z does not explain

    def of(self, moments: Moments[Array], steps: Indices) -> Array:
        """[mean, factor] of y, without the noise."""
        y = self.slopes @ moments.of("both")[:, steps]
        y[..., 0] += self.offsets
        return y

    def kernels(self, chosen: Any) -> "LinearOutput":
        """That of some kernels."""
        return LinearOutput(self.slopes[chosen], self.offsets[chosen], self.noise[chosen])


class Output:
    """y = function(x, u, k), or else x, at some `times`, which count in steps and their shares."""

    def __init__(self, name: str, function: Any, times: Array, start: Array, m: int) -> None:
        self.steps: Indices = np.floor(times).astype(np.intp)
        self.shares = (times - self.steps).round(9)  # of its step that has passed at each time
        self.function, self.size, self._m = None, len(start), m * takes_control(function)
        self._labels = self.steps if self._m else np.ceil(times).astype(np.intp)  # its k
        if callable(function):
            name = own if (own := getattr(function, "__name__", "")).isidentifier() else name
            call = f"{name}(x, u, k)" if self._m else f"{name}(x, k)"
            self.function = UserFunction.of_outputs(call, function, bool(self._m))
            self.size = self.function.learn_outputs(int(self._labels[0]), start, np.zeros(self._m))

    def of(self, x: Array, u: Array) -> Array:
        """From the states at its times and the controls that are held then, (rows, ..., n or m)."""
        if self.function is None:
            return x
        rows = x.reshape(-1, x.shape[-1]), u.reshape(-1, u.shape[-1])[:, : self._m]
        return self.function.by_step(self._labels, *rows, self._labels).reshape(*x.shape[:-1], -1)

    def at(self, dynamics: Dynamics, points: Array, white: Any = None, errors: Any = 0) -> Array:
        """From points z (K, rows, ..., n + m) at the start of each row's step.

        Execution `errors` of z act through the state alone, since a function gets the command.
        """
        n, z = len(dynamics.white), points.swapaxes(0, 1)
        x, u = z[..., :n].copy(), z[..., n:]
        for share in np.unique(self.shares[self.shares > 0]):
            rows, part = self.shares == share, replace(dynamics, share=share)
            x[rows] = part.at((points + errors)[:, rows], white, self.steps[rows]).swapaxes(0, 1)
        return self.of(x, u).swapaxes(0, 1)

    def unfitted(self, n: int, m: int) -> LinearOutput:
        """Until there is a path to fit about: the state stands still, and a function is zero."""
        slopes = np.eye(self.size, n + m) * np.full((1, len(self.steps), 1, 1), not self.function)
        return LinearOutput(slopes, 0 * slopes[..., 0], slopes[..., :0])


def takes_control(function: Callable[..., Any] | object) -> bool:
    """Whether a function is f(x, u, k), and not f(x, k), going by its arguments."""
    if isinstance(function, Unsaved) or not callable(function):
        return getattr(function, "takes_control", False)
    with suppress(TypeError, ValueError):  # it has no signature, or too short a one
        every = inspect.signature(function).parameters.values()
        _, second, *rest = (each for each in every if each.kind <= each.POSITIONAL_OR_KEYWORD)
        # A third may be a constant with a default. And f(x, u) has to fail, or its u would be k.
        return second.name == "u" or any(p.default is p.empty or p.name == "k" for p in rest[:1])
    return False
