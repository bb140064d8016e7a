"""Call a user's function of the state and the control on many rows, however it was written.

What the function means is what it returns for one state. Whole arrays are only a faster way to the
same numbers: they are used while they agree with single calls, and never again once they do not.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from gmlib.support.linalg import Array, Indices, nonzero_or

AGREEMENT = 1e-12  # relative, between a whole-array call and a single one
NUDGE = 1e-13  # relative; some hundreds of roundings
GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over [0, 1)


class DynamicsError(ValueError):
    """The user's dynamics failed at some state and control."""

    @classmethod
    def at(cls, what: str, k: int, x: Array, u: Array) -> "DynamicsError":
        """Say what happened, and where."""
        x_text, u_text = (", ".join(f"{number:.8g}" for number in v) for v in (x, u))
        return cls(f"at step {k}, with state [{x_text}] and control [{u_text}], {what}")


class UserFunction:
    """`function(x, u, when)`, which returns n numbers or, if `matrix`, n rows of numbers."""

    def __init__(self, name: str, function: Callable[..., Any], matrix: bool = False) -> None:
        self.name, self.function, self.matrix = name, function, matrix
        self.layouts = ["rows", "columns"]  # the whole-array calls that are still trusted
        self._single: str | None = None  # how it takes one state
        self._shape: tuple[int, ...] = ()  # of one result
        self._probed = False
        self._checks = 0

    def __call__(self, k: int, x: Array, u: Array, when: float, check: bool = True) -> Array:
        """The finite result for each row. Without `check`, none is compared with a single call."""
        if len(x) <= 2 or len(x) in (x.shape[1], u.shape[1]):  # a square hides which axis is which
            return self._each(k, x, u, when)
        if not self._probed:
            self._probe(k, x, u, when)
        for tried, layout in enumerate(self.layouts):
            values = self._whole(layout, x, u, when)
            if values is None:
                continue
            if not np.isfinite(values).all():
                broken = ~np.isfinite(values).reshape(len(x), -1).all(axis=1)
                self._each(k, x[broken], u[broken], when)  # raises, unless the layout is at fault
            elif not (check or tried) or self._agrees(values, self._spots(x, u), k, x, u, when):
                self.layouts = self.layouts[tried:]
                return values
        values = self._each(k, x, u, when)
        self.layouts = []
        return values

    def one(self, k: int, x: Array, u: Array, when: float) -> Array:
        """The finite result at one state and control."""
        return self._each(k, x[None], u[None], when)[0]

    def rounding(self, k: int, x: Array, u: Array, when: float) -> Array:
        """How far the results move with the last digits of the arguments.

        A result that is a difference of large terms is known no better, however small it is.
        """
        with suppress(DynamicsError):
            return _rounding(lambda x, u: self(k, x, u, when, check=False), x, u)
        return np.zeros((len(x), *self._shape))

    def _each(self, k: int, x: Array, u: Array, when: float) -> Array:
        if self._single is None:
            self._find_single(k, x[0], u[0], when)
        values = np.empty((len(x), *self._shape))
        for i, (state, control) in enumerate(zip(x, u, strict=True)):
            value = self._call_single(self._single, k, state, control, when)
            if value.shape != self._shape:
                what = f"{self.name} returned shape {value.shape}, but {self._shape} before"
                raise DynamicsError.at(what, k, state, control)
            values[i] = value
        if not np.isfinite(values).all():
            i = np.argwhere(~np.isfinite(values))[0, 0]
            raise DynamicsError.at(f"{self.name} returned NaN or infinity", k, x[i], u[i])
        return values

    def _find_single(self, k: int, x: Array, u: Array, when: float) -> None:
        """One state is a vector, unless the function takes nothing but rows, or columns."""
        try:
            self._shape, self._single = self._call_single("vector", k, x, u, when).shape, "vector"
        except DynamicsError:
            copies = len(x) + len(u) + 1
            for layout in ("rows", "columns"):
                with suppress(DynamicsError):
                    self._shape = self._call_single(layout, k, x, u, when).shape
                    # A slice of the wrong length can fit one row by chance, but not many.
                    many = np.tile(x, (copies, 1)), np.tile(u, (copies, 1))
                    if self._whole(layout, *many, when) is not None:
                        self._single = layout
                        return
            raise

    def _call_single(self, layout: str | None, k: int, x: Array, u: Array, when: float) -> Array:
        index: Any = None if layout == "rows" else (..., None) if layout == "columns" else ...
        try:
            result = self.function(x[index].copy(), u[index].copy(), when)
        except Exception as error:
            what = f"{self.name} raised {type(error).__name__}: {error}"
            raise DynamicsError.at(what, k, x, u) from error
        try:
            value = _as_numbers(result)
        except (TypeError, ValueError):
            what = f"{self.name} returned {result!r:.60}; expected an array of real numbers"
            raise DynamicsError.at(what, k, x, u) from None
        n = len(x)
        if self.matrix and value.ndim == 3 and value.shape[-1 if layout == "columns" else 0] == 1:
            value = value[..., 0] if layout == "columns" else value[0]
        if self.matrix and value.ndim == 2 and len(value) == n:
            return value
        if value.size == n and (value.ndim < 2 or n in value.shape):
            return value.reshape((n, 1) if self.matrix else n)
        if self.matrix and n == 1 and value.ndim == 1:
            return value[None]
        wanted = f"({n}, channels)" if self.matrix else f"({n},)"
        what = f"{self.name} returned shape {value.shape}; expected {wanted}"
        raise DynamicsError.at(what, k, x, u)

    def _whole(self, layout: str, x: Array, u: Array, when: float) -> Array | None:
        """The results of one call on all the rows, or None if the function cannot be called so."""
        x, u = x.copy(order="F"), u.copy(order="F")  # each coordinate in one piece is fastest
        try:
            if layout == "rows":
                values = _as_numbers(self.function(x, u, when))
            else:
                values = _as_numbers(self.function(x.T, u.T, when))
                values = values.T if values.ndim < 3 else np.moveaxis(values, -1, 0)
        except Exception:
            return None
        wanted = (len(x), *self._shape)
        if values.shape == wanted:
            return values
        if values.shape == tuple(size for size in wanted if size != 1):
            return values.reshape(wanted)
        if self.matrix and layout == "rows" and values.shape == self._shape:
            return np.broadcast_to(values, wanted)
        return None

    def _probe(self, k: int, x: Array, u: Array, when: float) -> None:
        """Try the layouts near a row, where no zero or repeated number can hide a difference."""
        self.one(k, x[0], u[0], when)
        n, row = x.shape[1], np.r_[x[0], u[0]]
        steps = np.random.default_rng(0).uniform(0, 0.01, (len(row) + 3, len(row)))
        x, u = np.split(row + nonzero_or(np.abs(row)) * steps, [n], axis=1)
        with suppress(DynamicsError):  # these states are ours, and the function may refuse them
            self._each(k, x, u, when)
            self.layouts = [
                layout
                for layout in self.layouts
                if (values := self._whole(layout, x, u, when)) is not None
                and self._agrees(values, np.arange(len(x)), k, x, u, when)
            ]
        self._probed = True

    def _spots(self, x: Array, u: Array) -> Indices:
        """The rows to check: extreme ones, where a branch is likeliest, and new ones each time."""
        count, self._checks = 1 + len(x) // 512, self._checks + 1
        spread = (np.arange(count) + self._checks * GOLDEN % 1) * len(x) / count
        both = np.concatenate([x.T, u.T])
        sizes = np.abs(both)
        extremes = np.concatenate([both.argmax(1), both.argmin(1), sizes.argmin(1)])
        if len(x) < 1000:  # a few in turn, or the checks would cost more than the batch
            extremes = extremes.take([2 * self._checks, 2 * self._checks + 1], mode="wrap")
        return np.concatenate([spread.astype(np.intp), extremes])

    def _agrees(self, values: Array, rows: Indices, k: int, x: Array, u: Array, t: float) -> bool:
        x, u = x[rows], u[rows]
        singles = self._each(k, x, u, t)
        excess = np.abs(values[rows] - singles) - AGREEMENT * np.abs(singles)
        if (excess <= 0).all():
            return True
        with suppress(DynamicsError):
            return bool((excess <= _rounding(lambda x, u: self._each(k, x, u, t), x, u)).all())
        return False


def _rounding(function: Callable[[Array, Array], Array], x: Array, u: Array) -> Array:
    n, centre = x.shape[1], function(x, u).copy()
    nudges = 1 + NUDGE * np.sin(np.outer([1, 2], np.arange(1, n + u.shape[1] + 1) ** 2))
    return np.max([np.abs(function(x * by[:n], u * by[n:]) - centre) for by in nudges], axis=0)


def _as_numbers(result: Any) -> Array:
    """An array, also from a list such as [x[1], u, 0] whose entries differ in shape."""
    try:
        array = np.asarray(result)
    except ValueError:
        array = np.array(np.broadcast_arrays(*map(np.squeeze, result)))
    if array.dtype.kind not in "fiuO" or result is None:
        raise TypeError
    return array.astype(np.float64, copy=False)
