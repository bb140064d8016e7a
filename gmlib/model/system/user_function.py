"""Call a user's function of the state and the control on many rows, however it was written.

What the function means is what it returns for one state. Whole arrays are only a faster way to the
same numbers: they are used while they agree with single calls, and never again once they do not.
The same goes for an array of times, with which one call serves all the steps.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn

import numpy as np

from gmlib.support.inputs import unit_of
from gmlib.support.linalg import Array, Indices, nonzero_or

AGREEMENT = 1e-12  # relative, between a whole-array call and a single one
DOUBLE, SINGLE = float(np.finfo(np.float64).eps), float(np.finfo(np.float32).eps)
# Relative changes of the arguments that show their rounding: some hundreds of roundings in double
# precision, where they cost nothing, and a few in single precision.
PERTURBATIONS = {DOUBLE: 1e-13, SINGLE: 1e-6}
GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over [0, 1)

PerRow = Any  # a step or a time: one number, or an array with one for each row


class DynamicsError(ValueError):
    """One of the user's functions failed at some state and control."""

    @classmethod
    def at(cls, what: str, k: int, x: Array, u: Array) -> "DynamicsError":
        """Say what happened, and where."""
        x_text, u_text = (", ".join(f"{number:.8g}" for number in v) for v in (x, u))
        control = f" and control [{u_text}]" if u_text else ""
        return cls(f"at step {k}, with state [{x_text}]{control}, {what}")


@dataclass(frozen=True)
class Unsaved:
    """What stands for a function that a file could not hold. Of an output, it keeps the shape."""

    outputs: int = 0
    takes_control: bool = False

    def __call__(self, *_: object, **__: object) -> NoReturn:
        raise ValueError(
            "this needs the problem's functions, and a saved solution holds no code; "
            "gm.load(path, system=..., navigation=...) restores the dynamics and the sensor, and "
            "gm.load(path, problem=...) restores all of them"
        )


class UserFunction:
    """`function(x, u, when)`, which returns n numbers or, if `matrix`, n rows of numbers.

    A sensor, an output or a cost returns so many `outputs` instead, and its u may have no entries.
    """

    def __init__(
        self, call: str, function: Callable[..., Any], matrix: bool = False, outputs: int = 0
    ) -> None:
        self.call, self.name = call, call.partition("(")[0]  # such as "rate(t, x, u)"
        self.function, self.matrix, self.outputs = function, matrix, outputs
        self.layouts = ["rows", "columns"]  # the whole-array calls that are still trusted
        self.takes_times: bool | None = None  # whether those may have an array for `when`
        self.precision = DOUBLE  # the relative rounding of its arithmetic
        self.usual_substeps = 0  # as a rate, the most that a step has taken
        self._single: str | None = None  # how it takes one state
        self._shape: tuple[int, ...] = ()  # of one result
        self._probed = False
        self._checks = 0

    @classmethod
    def of_outputs(
        cls, call: str, function: Any, control: bool, step: bool = True, outputs: int = 0
    ) -> "UserFunction":
        """A sensor, an output or a cost, which may not take the control, nor the step."""
        if isinstance(function, Unsaved):
            return cls(call, function, outputs=function.outputs)
        return cls(call, partial(_with_arguments, function, control, step), outputs=outputs)

    @np.errstate(all="ignore")
    def learn_outputs(self, k: int, x: Array, u: Array) -> int:
        """How many numbers it returns here, finite or not. Its `outputs` are then so many."""
        if not self.outputs:
            self.outputs = -1
            self._find_single(k, x, u, k)
        return self.outputs

    @property
    def trusted(self) -> tuple[int, bool]:
        """What changes whenever a way to call it has proved wrong."""
        return len(self.layouts), self.takes_times is not False

    @property
    def single_precision(self) -> bool:
        """Whether it works in float32, as JAX does by default."""
        return self.precision == SINGLE

    @np.errstate(all="ignore")  # what is not finite is reported, with its state
    def by_step(self, steps: Indices, x: Array, u: Array, times: Any, check: bool = True) -> Array:
        """The finite result for each row, where the steps have equal shares of the rows, in order.

        Without `check`, no result is compared with a single call.
        """
        if isinstance(self.function, Unsaved):
            self.function()
        if not self._probed:
            self._probe(steps[0], x, u, times[0].item())
        rows = len(x) // len(steps)
        if len(steps) > 1 and self.layouts and self.takes_times is not False:
            k, when = steps.repeat(rows), times.repeat(rows)
            if self._is_ambiguous(x, u):
                return self._each(k, x, u, when)
            if (values := self._at_once(k, x, u, when, check)) is not None:
                return values
            self.takes_times = False
        # Each call checks a few of the steps, in turn, since a check costs as much as a call.
        self._checks += check
        each = zip(range(0, len(x), rows), steps, times.tolist(), strict=True)
        parts = [
            self._at(k, x[i : i + rows], u[i : i + rows], when, check and turn % len(steps) < 3)
            for turn, (i, k, when) in enumerate(each, self._checks)
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def rounding(self, steps: Indices, x: Array, u: Array, times: Array) -> Array:
        """How far the results move with the last digits of the arguments.

        A result that is a difference of large terms is known no better, however small it is.
        """
        with suppress(DynamicsError):
            return self._rounding(lambda x, u: self.by_step(steps, x, u, times, False), x, u)
        return np.zeros((len(x), *self._shape))

    def _is_ambiguous(self, x: Array, u: Array) -> bool:
        """Whether the rows are so few, or so square, that a result would hide its axes."""
        return len(x) <= 2 or len(x) in (x.shape[1], u.shape[1], self.outputs)

    def _at(self, k: int, x: Array, u: Array, when: float, check: bool) -> Array:
        """Rows of one step, by the first layout that holds up."""
        if self._is_ambiguous(x, u):
            return self._each(k, x, u, when)
        for tried, layout in enumerate(self.layouts):
            if (values := self._verified(layout, k, x, u, when, check or bool(tried))) is not None:
                self.layouts = self.layouts[tried:]
                return values
        values = self._each(k, x, u, when)
        self.layouts = []
        return values

    def _at_once(self, k: Indices, x: Array, u: Array, when: Array, check: bool) -> Array | None:
        """Rows of several steps in one call, if the function takes an array of times."""
        if self.takes_times is None:  # on a few rows first: a wrong broadcast squares their number
            count = x.shape[1] + u.shape[1] + self.outputs + 3
            few = np.linspace(0, len(x) - 1, count).astype(np.intp)
            given: Any = k[few], *_nearby(x[few], u[few]), when[few]
            with suppress(DynamicsError):  # these states are ours, and the function may refuse them
                values = self._whole(self.layouts[0], *given[1:])
                self.takes_times = values is not None and self._agrees(values, ..., *given)
        return self._verified(self.layouts[0], k, x, u, when, check) if self.takes_times else None

    def _verified(
        self, layout: str, k: PerRow, x: Array, u: Array, when: PerRow, check: bool
    ) -> Array | None:
        values = self._whole(layout, x, u, when)
        if values is None:
            return None
        if not np.isfinite(values).all():
            broken = ~np.isfinite(values).reshape(len(x), -1).all(axis=1)
            self._each(*_picked(broken, k, x, u, when))  # raises, unless the layout is at fault
            return None
        agrees = not check or self._agrees(values, self._spots(x, u), k, x, u, when)
        return values if agrees else None

    def _each(self, k: PerRow, x: Array, u: Array, when: PerRow) -> Array:
        steps, times = (np.broadcast_to(each, len(x)).tolist() for each in (k, when))
        if self._single is None:
            self._find_single(steps[0], x[0], u[0], times[0])
        values = np.empty((len(x), *self._shape))
        for i, given in enumerate(zip(steps, x, u, times, strict=True)):
            value = self._call_single(self._single, *given)
            if value.shape != self._shape:
                what = f"{self.name} returned shape {value.shape}, but {self._shape} before"
                raise DynamicsError.at(what, *given[:3])
            values[i] = value
        if not np.isfinite(values).all():
            i = np.argwhere(~np.isfinite(values))[0, 0]
            raise DynamicsError.at(f"{self.name} returned NaN or infinity", steps[i], x[i], u[i])
        return values

    def _find_single(self, k: int, x: Array, u: Array, when: float) -> None:
        """One state is a vector, unless the function takes nothing but rows, or columns."""
        try:
            self._shape, self._single = self._call_single("vector", k, x, u, when).shape, "vector"
        except DynamicsError:
            copies = len(x) + len(u) + self.outputs + 1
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
            what = (
                f"{self.name} raised {type(error).__name__}: {error}. It is called as {self.call}"
            )
            raise DynamicsError.at(what, k, x, u) from error
        if self._single is None and (unit := unit_of(result)):
            what = f"{self.name} returned the unit {unit}; expected plain numbers"
            raise DynamicsError.at(what, k, x, u)
        try:
            value = _as_numbers(result)
        except (TypeError, ValueError):
            what = f"{self.name} returned {result!r:.60}; expected an array of real numbers"
            raise DynamicsError.at(what, k, x, u) from None
        if self.outputs < 0 and np.squeeze(value).ndim < 2:
            self.outputs = value.size
        n = abs(self.outputs) or len(x)
        if self.matrix and value.ndim == 3 and value.shape[-1 if layout == "columns" else 0] == 1:
            value = value[..., 0] if layout == "columns" else value[0]
        if self.matrix and value.ndim == 2 and len(value) == n:
            return value
        if value.size == n and (value.ndim < 2 or n in value.shape):
            return value.reshape((n, 1) if self.matrix else n)
        if self.matrix and n == 1 and value.ndim == 1:
            return value[None]
        wanted = f"({n}, channels)" if self.matrix else f"({n},)"
        what = f"{self.name} returned shape {value.shape}; expected {wanted} from {self.call}"
        raise DynamicsError.at(what, k, x, u)

    def _whole(self, layout: str, x: Array, u: Array, when: PerRow) -> Array | None:
        """The results of one call on all the rows, or None if the function cannot be called so."""
        x, u = x.copy(order="F"), u.copy(order="F")  # each coordinate in one piece is fastest
        when = when.copy() if isinstance(when, np.ndarray) else when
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
        if self.outputs == 1 and values.ndim == 0:  # a constant, such as the running cost of time
            return np.full(wanted, values)
        if values.shape == tuple(size for size in wanted if size != 1):
            return values.reshape(wanted)
        if self.matrix and layout == "rows" and values.shape == self._shape:
            return np.broadcast_to(values, wanted)
        return None

    def _probe(self, k: int, x: Array, u: Array, when: float) -> None:
        """Learn its precision and try the layouts, near the first row."""
        first = self._each(k, x[:1], u[:1], when)
        if not np.array_equal(first, self._each(k, x[:1], u[:1], when)):
            raise ValueError(
                f"{self.name} gave two different results for the same arguments; expected it to be "
                "deterministic. If it draws random noise, give that as "
                + ("the noise of Navigation" if self.name == "measure" else "D or noise_intensity")
            )
        copies = x.shape[1] + u.shape[1] + self.outputs + 3
        x, u = _nearby(np.tile(x[0], (copies, 1)), np.tile(u[0], (copies, 1)))
        with suppress(DynamicsError):  # these states are ours, and the function may refuse them
            self.precision = self._precision(k, x, u, when)
            self.layouts = [
                layout
                for layout in self.layouts
                if (values := self._whole(layout, x, u, when)) is not None
                and self._agrees(values, ..., k, x, u, when)
            ]
        self._probed = True

    def _precision(self, k: int, x: Array, u: Array, when: float) -> float:
        """Single, if a result that follows its arguments never notices their tenth digit."""
        base, rows, n = self._each(k, x, u, when), np.hstack([x, u]), x.shape[1]
        for moved in (np.arange(rows.shape[1]) < n, np.arange(rows.shape[1]) >= n):
            fine, coarse = (
                self._each(k, moves[:, :n], moves[:, n:], when)
                for moves in (rows * (1 + by * moved * _irregular(x, u)[0]) for by in (1e-10, 1e-4))
            )
            follows = np.abs(coarse - base) > 1e-6 * np.abs(base)
            if np.any(np.mean(follows & (fine == base), axis=0) > 0.5):
                return SINGLE
        return DOUBLE

    def _spots(self, x: Array, u: Array) -> Indices:
        """The rows to check: extreme ones, where a branch is likeliest, and new ones each time."""
        count, self._checks = 1 + len(x) // 2048, self._checks + 1
        evenly = (np.arange(count) + self._checks * GOLDEN % 1) * len(x) / count
        both = np.concatenate([x.T, u.T])
        extremes = np.concatenate([both.argmax(1), both.argmin(1), np.abs(both).argmin(1)])
        count = np.clip(len(x) // 400, 2, len(extremes))  # or the checks would cost more than x
        turn = extremes.take(count * self._checks + np.arange(count), mode="wrap")
        return np.concatenate([evenly.astype(np.intp), turn])

    def _agrees(self, values: Array, rows: Any, k: PerRow, x: Array, u: Array, t: PerRow) -> bool:
        k, x, u, t = _picked(rows, k, x, u, t)
        singles = self._each(k, x, u, t)
        excess = np.abs(values[rows] - singles) - AGREEMENT * np.abs(singles)
        if (excess <= 0).all():
            return True
        with suppress(DynamicsError):
            rounding = self._rounding(lambda x, u: self._each(k, x, u, t), x, u)
            return bool((excess <= rounding + 8 * self.precision * np.abs(singles)).all())
        return False

    def _rounding(self, function: Callable[[Array, Array], Array], x: Array, u: Array) -> Array:
        n, center = x.shape[1], function(x, u).copy()
        factors = 1 + PERTURBATIONS[self.precision] * _irregular(x, u)
        return np.max([np.abs(function(x * f[:n], u * f[n:]) - center) for f in factors], axis=0)


def _with_arguments(function: Any, control: bool, step: bool, x: Array, u: Array, k: PerRow) -> Any:
    return function(x, *[u] * control, *[k] * step)


def _picked(rows: Any, k: PerRow, x: Array, u: Array, when: PerRow) -> tuple[Any, ...]:
    return tuple(each[rows] if np.ndim(each) else each for each in (k, x, u, when))


def _nearby(x: Array, u: Array) -> list[Array]:
    """Rows moved by up to 1%, so that no zero or repeated number can hide a difference."""
    rows = np.hstack([x, u])
    moves = np.random.default_rng(0).uniform(0, 0.01, rows.shape)
    return np.split(rows + nonzero_or(np.abs(rows)) * moves, [x.shape[1]], axis=1)


def _irregular(x: Array, u: Array) -> Array:
    """Two rows of numbers within 1, one for each argument, among which no simple sum cancels."""
    return np.sin(np.outer([1, 2], np.arange(1, x.shape[1] + u.shape[1] + 1) ** 2))


def _as_numbers(result: Any) -> Array:
    """An array, also from a list such as [x[1], u, 0] whose entries differ in shape."""
    try:
        array = np.asarray(result)
    except ValueError:
        array = np.array(np.broadcast_arrays(*map(np.squeeze, result)))
    if array.dtype.kind not in "fiuO" or result is None:
        raise TypeError
    return array.astype(np.float64, copy=False)
