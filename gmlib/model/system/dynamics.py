"""A nonlinear system's steps as numbers, for many states and steps in one call."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander

from gmlib.model.system.integration import INSET, MAX_SUBSTEPS, Batch, integrate
from gmlib.model.system.user_function import UserFunction
from gmlib.support.linalg import Array, Indices

BLOCK = 60_000  # numbers in the states that are worked on at once, so that they stay in the cache


@dataclass(frozen=True, eq=False)
class Dynamics:
    """x_{k+1} from x_k, u_k and standard normal w_k, at some resolution.

    Arrays have the step on their first axis, then any others, and then the coordinate. The first
    entries of w drive D. The rest are the coefficients of the white noise's Legendre series.
    """

    function: UserFunction  # the step, or the rate
    continuous: bool
    dt: Array | None
    D: Array | UserFunction  # (n, d), (N, n, d) or a function
    white: Array  # (n, rank): a root of the noise intensity
    impulsive: bool = False

    # The resolution, which `verification/resolution.py` refines where it falls short.
    scale: Array | None = None  # (n,): a length that matters, and so sets the tolerance
    substeps: Array | None = None  # (N,): the least number in each step
    terms: int = 4  # of the Legendre series; exact for a chain of four integrators

    most_substeps: int = MAX_SUBSTEPS
    share: float = 1.0  # of each step that is integrated
    # A step that was too long for one substep will be so on the next call too. Each `replace`
    # forgets that, and so does a system's own `advance`, whose result must not depend on its past.
    _openings: dict[int, float] = field(default_factory=dict, init=False)

    @property
    def batched(self) -> bool:
        """Whether the functions have so far taken whole arrays, so that samples are cheap."""
        return all(f.layouts for f in (self.function, self.D) if isinstance(f, UserFunction))

    @property
    def white_channels(self) -> int:
        """How many entries of w the white noise takes."""
        return self.terms * self.white.shape[1]

    def beyond_rounding(self, errors: Array, states: Array) -> Array:
        """What is left of errors in these states, less what the function's precision explains."""
        rounding = 2 * self.function.precision * np.abs(states)
        return errors - np.clip(errors, -rounding, rounding)

    def impatient(self) -> "Dynamics":
        """The same, for states that may be wild: it soon gives up on far more work than usual."""
        most = min(50 + 20 * self.function.usual_substeps, MAX_SUBSTEPS)
        return replace(self, most_substeps=most)

    def channels(self, x: Array, u: Array) -> int:
        """The length of w, as seen at one state and control."""
        return self.added_noise(x[None], u[None]).shape[-1] + self.white_channels

    def advance(self, x: Array, u: Array, w: Array | None = None, first: int = 0) -> Array:
        """The states after the steps from `first` on. If a function fails: DynamicsError."""
        if w is None:
            return self.flow(x, u, None, first)
        added, white = np.split(w, [w.shape[-1] - self.white_channels], axis=-1)
        ends, D = self.flow(x, u, white, first), self.added_noise(x, u, first)
        return ends + (added @ D[0, 0].T.copy() if D.shape[:2] == (1, 1) else np.matvec(D, added))

    def flow(self, x: Array, u: Array, white: Array | None = None, first: Any = 0) -> Array:
        """`advance` without D. An array as `first` names every step."""
        steps = first if np.ndim(first) else first + np.arange(len(x))
        rows = x.reshape(len(x), -1, x.shape[-1])
        controls, ends = u.reshape(*rows.shape[:2], -1), np.empty_like(rows)
        size = max(1, BLOCK // rows[0].size)
        for part in (slice(k, k + size) for k in range(0, len(x), size)):
            noise = None if white is None or not white.size else white[part]
            with np.errstate(all="ignore"):  # what is not finite is reported, with its state
                ends[part] = self._block(steps[part], rows[part], controls[part], noise)
        return ends.reshape(x.shape)

    def added_noise(self, x: Array, u: Array, first: int = 0) -> Array:
        """D at each state and control, (..., n, d). An axis of length 1 is broadcast."""
        steps = first + np.arange(len(x))
        if isinstance(self.D, np.ndarray):
            D = self.D[steps] if self.D.ndim == 3 else self.D[None]
            return D.reshape(len(D), *[1] * (x.ndim - 2), *D.shape[1:])
        with np.errstate(all="ignore"):
            return self.D.by_step(steps, _rows(x), _rows(u), steps).reshape(*x.shape, -1)

    def path(self, start: Array, controls: Array) -> Array:
        """The states (S, N + 1, n) from `start` (S, n) under controls (S, N, m), without noise."""
        states = [start]
        for k in range(controls.shape[1]):
            states.append(self.flow(states[k][None], controls[None, :, k], first=k)[0])
        return np.stack(states, axis=1)

    def at(self, points: Array, white: Array | None = None, steps: Any = 0) -> Array:
        """`flow` from points [x, u] with the axes (kernel, step, ..., n + m)."""
        n, points = len(self.white), points.swapaxes(0, 1)
        if white is not None:
            white = np.broadcast_to(white, (*points.shape[:-1], white.shape[-1]))
        return self.flow(points[..., :n], points[..., n:], white, steps).swapaxes(0, 1)

    def D_at(self, points: Array) -> Array:
        """D at such points."""
        n, swapped = len(self.white), points.swapaxes(0, 1)
        D = self.added_noise(swapped[..., :n], swapped[..., n:]).swapaxes(0, 1)
        return np.broadcast_to(D, (*points.shape[:-1], *D.shape[-2:]))

    def white_noise(self, points: Array, at: Any = None) -> tuple[Array, Array]:
        """At points (K, N, n + m): how each step's end moves with w, and its mean's shift.

        Another function than `at` can be given, such as that of an output.
        """
        d = self.white_channels
        pushes = np.vstack([np.zeros(d), np.eye(d), -np.eye(d)])
        ends = (at or self.at)(points[:, :, None].repeat(len(pushes), axis=2), pushes)
        up, down = np.split(ends[:, :, 1:] - ends[:, :, :1], 2, axis=2)
        return (up - down).mT / 2, np.sum(up + down, axis=2) / 2

    def noise(self, points: Array, offsets: Array | None = None) -> tuple[Array, Array]:
        """The same for all of the noise.

        If D is a function, D D' is averaged over the points plus and minus the `offsets`.
        """
        around = points[:, :, None]
        if offsets is not None and isinstance(self.D, UserFunction):
            around = around + np.concatenate([offsets, -offsets], axis=2)
        D = np.concatenate(np.moveaxis(self.D_at(around), 2, 0), axis=-1) / around.shape[2] ** 0.5
        if not self.white.size:
            return D, np.zeros(len(self.white))
        columns, shift = self.white_noise(points)
        return np.concatenate([D, columns], axis=-1), shift

    def batch(self, steps: Indices, x: Array, u: Array) -> Batch:
        """These steps of a continuous system, from x (G, R, n) under u (G, R, m)."""
        substeps = np.ones(len(steps)) if self.substeps is None else self.substeps[steps]
        starts, lengths = intervals(self.dt, steps)
        grid = steps, starts, self.share * lengths, substeps, self.most_substeps
        openings = {} if self.scale is None else self._openings
        return Batch(self.function, self.scale, *grid, openings, x, u)

    def after_impulse(self, steps: Indices, x: Array, u: Array) -> tuple[Array, Array]:
        """The states (G, R, n) from which the steps are integrated, and the controls then held."""
        if not self.impulsive:
            return x, u
        starts, lengths = intervals(self.dt, steps)
        rows = _rows(np.concatenate([x, x], axis=1)), _rows(np.concatenate([u, 0 * u], axis=1))
        rates = self.function.by_step(steps, *rows, starts + INSET * lengths)
        driven, coasting = np.split(rates.reshape(len(x), -1, x.shape[-1]), 2, axis=1)
        return x + (driven - coasting), 0 * u

    def _block(self, steps: Indices, x: Array, u: Array, white: Array | None) -> Array:
        if not self.continuous:
            return self.function.by_step(steps, _rows(x), _rows(u), steps).reshape(x.shape)
        batch = self.batch(steps, *self.after_impulse(steps, x, u))
        if white is not None:
            lengths = intervals(self.dt, steps)[1][:, None, None]
            white = white.reshape(*x.shape[:2], -1) / np.sqrt(lengths)
            batch = replace(batch, forcing=partial(self._white_noise, white))
        return integrate(batch)

    def _white_noise(self, coefficients: Array, which: Indices, passed: Array) -> Array:
        j = self.terms - 1
        terms = legvander(2 * self.share * passed - 1, j) * np.sqrt(2 * np.arange(self.terms) + 1)
        # Within the step, term i adds 1 / (2 (2i - 1) (2i + 3)) to the mean variance of the noise's
        # integral. Beyond the usual terms, the last one stands for all from it on, or a curved rate
        # would have the wrong mean.
        terms[:, j] *= np.sqrt(j * (2 * j + 3) / (2 * j + 1)) if self.terms > Dynamics.terms else 1
        mixing = (terms[:, :, None, None] * self.white.T).reshape(len(which), -1, len(self.white))
        return (coefficients if len(which) == len(coefficients) else coefficients[which]) @ mixing


def intervals(dt: Array | None, steps: Indices) -> tuple[Array, Array]:
    """When each of these steps starts, and its length."""
    if dt is not None and dt.ndim:
        return np.r_[0, np.cumsum(dt)][steps], dt[steps]
    length = 1.0 if dt is None else float(dt)
    return np.asarray(steps * length, float), np.full(np.shape(steps), length)


def _rows(array: Array) -> Array:
    return array.reshape(-1, array.shape[-1])
