"""Integrate many states over many steps at once, by the Dormand-Prince 5(4) pair.

The rows of one step share their substeps, so that differences between them are smooth, and each
step adapts its own. SciPy's drivers can do neither, and they average the error over the rows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.integrate import RK45

from gmlib.model.system.user_function import DynamicsError, UserFunction
from gmlib.support.linalg import Array, Indices

# The Butcher tableau. The last stage is at the new state, and serves as the next substep's first.
NODES, ERROR = np.append(RK45.C, 1), RK45.E
COUPLING = [*(RK45.A[stage, :stage] for stage in range(1, len(RK45.A))), RK45.B]

RELATIVE_TOLERANCE = 1e-9  # where no problem says what matters: of each coordinate, per substep
# Where one does, a substep may err by this share of the length that matters, which no check can
# tell from nothing. That length can be far longer than a coordinate itself, so a cap holds relative
# to the coordinate. A floor serves coordinates that are near zero.
SCALED_TOLERANCE, RELATIVE_CAP, SCALED_FLOOR = 2e-4, 1e-5, 1e-7
MAX_SUBSTEPS = 5_000  # a few seconds; a mode that is 10,000 times faster than the step fits
OVERFLOWING = 1e30  # a state whose rate fails beyond this size has blown up
SHORTEST = 1e-13  # substep, as a share of the step: below it, time no longer advances
# The rate is sampled this share of a step inside its ends. Rounding then takes no time beyond a
# table that covers the horizon exactly, and a switch between two steps belongs to neither.
INSET = 1e-11

# From the steps, as indices into the batch, and the share of each that has passed: (G, R, n).
Forcing = Callable[[Indices, Array], Array]


@dataclass(frozen=True)
class Batch:
    """G steps of R rows each. `substeps` is the least number that each step takes."""

    rate: UserFunction
    scale: Array | None  # (n,): a length that matters
    steps: Indices  # (G,)
    starts: Array  # (G,)
    lengths: Array  # (G,)
    substeps: Array  # (G,)
    most_substeps: int
    openings: dict[int, float]  # by step: the share of it that its first substep last took
    x: Array  # (G, R, n)
    u: Array  # (G, R, m)
    forcing: Forcing | None = None

    def times(self, which: Indices, passed: Array) -> Array:
        """At which the rate of some steps is sampled, when a share of each has `passed`."""
        return self.starts[which] + self.lengths[which] * passed.clip(INSET, 1 - INSET)

    def rates(self, which: Indices, passed: Array, x: Array, u: Array, check: bool) -> Array:
        """dx/dt at those times. Coordinates come first here."""
        steps, times = self.steps[which], self.times(which, passed)
        slopes = self.rate.by_step(steps, _rows(x), _rows(u), times, check).T.reshape(x.shape)
        if self.forcing is None:
            return slopes
        return slopes + self.forcing(which, passed).transpose(2, 0, 1)


def integrate(batch: Batch) -> Array:
    """The states (G, R, n) at the end of each step."""
    while True:  # once more, if some stages came from a way to call the rate that then proved wrong
        trusted = batch.rate.trusted
        try:
            ends = _run(batch)
        except DynamicsError:
            if batch.rate.trusted == trusted:
                raise
        else:
            if batch.rate.trusted == trusted:
                return ends


def _run(batch: Batch) -> Array:
    # With the coordinates first, each lies in one piece, which is fastest for most functions.
    x, u = (np.array(each.transpose(2, 0, 1), order="C") for each in (batch.x, batch.u))
    going, done, longest = np.arange(len(batch.steps)), 0 * batch.lengths, 1 / batch.substeps
    share = np.minimum(longest, [batch.openings.get(k, 1) for k in batch.steps])
    slope, failure = np.array(batch.rates(going, done, x, u, False)), None
    for attempt in range(batch.most_substeps):
        pieces = np.ceil((1 - done[going]) / share[going] - 1e-9).clip(1)
        share[going] = now = (1 - done[going]) / pieces
        start = x[:, going], u[:, going], slope[:, going]
        try:
            check = attempt & (attempt + 1) == 0  # ever more rarely: checks cost as much as stages
            end, last, errors = _substep(batch, going, done[going], now, start, check)
            failure = None
        except DynamicsError as raised:  # a substep that is too long can leave the rate's domain
            failure, end, last, errors = raised, start[0], start[2], np.full(len(going), np.inf)
        good = errors <= 1
        batch.openings.update((batch.steps[g], share[g]) for g in going[good] if not done[g])
        x[:, going[good]], slope[:, going[good]] = end[:, good], last[:, good]
        done[going[good]] += now[good]
        growth = np.clip(0.9 * np.maximum(errors, 1e-9) ** -0.2, 0.2, 5)
        share[going] = np.minimum(now * growth, longest[going])
        if not (going := going[~(good & (pieces == 1))]).size:
            if batch.most_substeps == MAX_SUBSTEPS:
                batch.rate.usual_substeps = max(batch.rate.usual_substeps, attempt + 1)
            return x.transpose(1, 2, 0)
        if share[going].min() < SHORTEST:
            break
    g = going[share[going].argmin()]
    time, row = batch.starts[g] + done[g] * batch.lengths[g], np.abs(slope[:, g]).max(0).argmax()
    if failure and np.abs(x).max() < OVERFLOWING:
        raise failure
    raise DynamicsError.at(
        f"rate could not be integrated past t = {time:.8g}: the state blows up, or the rate is too "
        "stiff or too rough. Smooth the rate, shorten dt, or give NonlinearSystem a step function "
        "with an integrator that suits it",
        batch.steps[g],
        batch.x[g, row],
        batch.u[g, row],
    )


def _substep(
    batch: Batch, which: Indices, done: Array, share: Array, start: tuple[Array, ...], check: bool
) -> tuple[Array, Array, Array]:
    """The new states, their rates, and each step's largest error over the one that is allowed.

    `start` holds the states, the controls and the rates where the substep begins.
    """
    (x, u, slope), rate, scale = start, batch.rate, batch.scale
    length, slopes = batch.lengths[which, None], np.empty((len(NODES), *x.shape))
    h, flat, slopes[0] = share[:, None] * length, slopes.reshape(len(NODES), -1), slope
    for i, weights in enumerate(COUPLING, 1):
        end = x + h * (weights @ flat[:i]).reshape(x.shape)
        slopes[i] = batch.rates(which, done + NODES[i] * share, end, u, check and i == 6)
    error = np.abs(h * (ERROR @ flat).reshape(x.shape))
    size = np.maximum(np.abs(x), np.abs(end))
    if scale is None:  # a coordinate near zero takes its size from where it is heading
        allowed = RELATIVE_TOLERANCE * (size + 1e-3 * length * np.abs(slopes).max(axis=0))
    else:
        size, scale = size.max(axis=2, keepdims=True), scale[:, None, None]
        allowed = np.clip(RELATIVE_CAP * size, SCALED_FLOOR * scale, SCALED_TOLERANCE * scale)
    # At a jump in the rate the estimate can be 100 times too low, so a refined step allows less.
    allowed = allowed / batch.substeps[which, None] + rate.precision * size + 1e-300
    if (scale is None or rate.single_precision) and np.any(error > allowed):
        rounding = rate.rounding(batch.steps[which], _rows(x), _rows(u), batch.times(which, done))
        allowed = allowed + h * rounding.T.reshape(x.shape)
    errors = np.where(np.isfinite(end), error / allowed, np.inf).max(axis=(0, 2))
    return end, slopes[-1], np.where(np.isnan(errors), np.inf, errors)


def _rows(coordinates: Array) -> Array:
    return coordinates.reshape(len(coordinates), -1).T
