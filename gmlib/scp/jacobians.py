"""The linear model that touches the dynamics along given paths, by central differences."""

import numpy as np

from gmlib.support.linalg import Array, nonzero_or
from gmlib.system.linear_model import LinearModel
from gmlib.system.nonlinear import NonlinearSystem

NUDGE = 1e-3  # of a length that matters
LEAST_NUDGE = 1e-7  # of the coordinate itself, below which rounding would show
NOISE_NUDGE = 0.1


def advanced(system: NonlinearSystem, states: Array, controls: Array) -> Array:
    """Where each step of the paths (K, N + 1, n) truly ends without noise: (K, N, n)."""
    steps = range(controls.shape[1])
    return np.stack([system.advance(k, states[:, k], controls[:, k]) for k in steps], axis=1)


def linearized(
    system: NonlinearSystem, states: Array, controls: Array, scale: Array
) -> LinearModel:
    """The model about each path. `scale` is a length that matters in each coordinate."""
    (count, horizon, m), n = controls.shape, len(scale)
    d = system.channels(states[0, 0], controls[0, 0])
    sizes = np.r_[
        state_nudges(states, scale),
        control_nudges(system, states, controls, scale),
        np.full(d, NOISE_NUDGE),
    ]
    nudges = np.vstack([0 * sizes, np.diag(sizes), -np.diag(sizes)])
    points = np.concatenate([states[:, :-1], controls, np.zeros((count, horizon, d))], axis=-1)
    ends = np.stack([_nudged(system, k, points[:, k], nudges) for k in range(horizon)], axis=1)
    slopes = (ends[..., 1 : 1 + len(sizes), :] - ends[..., 1 + len(sizes) :, :]).mT / (2 * sizes)
    A, B, D = np.split(slopes, [n, n + m], axis=-1)
    return LinearModel(A, B, ends[..., 0, :] - np.matvec(slopes, points), D)


def state_nudges(states: Array, scale: Array) -> Array:
    """For each coordinate, a change that is small for the dynamics and large for rounding."""
    travel = nonzero_or(np.ptp(states, axis=(0, 1)), np.inf)
    length = np.clip(travel, 1e-2 * scale, scale)
    return np.maximum(NUDGE * length, LEAST_NUDGE * np.abs(states).max(axis=(0, 1)))


def control_nudges(system: NonlinearSystem, states: Array, controls: Array, scale: Array) -> Array:
    """For each control, a change that moves the state by about its nudge, in whatever unit."""
    (_, horizon, m), wanted = controls.shape, state_nudges(states, scale)
    used, points = np.abs(controls).max(axis=(0, 1)), np.concatenate([states[:, :-1], controls], -1)
    sizes, largest = np.where(used > 1e-12, 1e-4 * used, 1e-6), np.maximum(used / 10, 10 * NUDGE)
    steps = {0, horizon // 3, 2 * horizon // 3, horizon - 1}
    for _ in range(6):
        nudges = np.pad(np.vstack([np.diag(sizes), -np.diag(sizes)]), [(0, 0), (len(scale), 0)])
        ends = np.array([_nudged(system, k, points[:, k], nudges) for k in steps])
        moved = np.abs((ends[:, :, :m] - ends[:, :, m:]) / wanted).max(axis=(0, 1, 3))
        # A control may have no effect here, as steering has none at rest.
        better = np.where(moved > 0, sizes / nonzero_or(moved), largest)
        better = np.minimum(np.clip(better, 1e-3 * sizes, 1e3 * sizes), largest)
        if np.all(np.abs(np.log10(better / sizes)) < 1.5):
            break
        sizes = better
    return sizes


def _nudged(system: NonlinearSystem, k: int, points: Array, nudges: Array) -> Array:
    """Step k from each point [x, u, w] under each nudge: (points, nudges, n)."""
    n, m = system.states, system.controls
    x, u, w = np.split(np.concatenate(points[:, None] + nudges), [n, n + m], axis=1)
    return system.advance(k, x, u, w if w.size else None).reshape(len(points), len(nudges), n)
