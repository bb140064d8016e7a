"""How a fitted model's noise would change with the iterate: the parts of `VaryingNoise`."""

import numpy as np

from gmlib.scp.jacobians import control_nudges, linearized
from gmlib.support.linalg import Array, compressed, nonzero_or, root
from gmlib.support.moments import Moments
from gmlib.system.linear_model import LinearModel
from gmlib.system.nonlinear import NonlinearSystem

NEGLIGIBLE = 1e-4  # of the spread: a residual below this is taken as fixed


def to_spread(
    system: NonlinearSystem,
    model: LinearModel,
    moments: Moments[Array],
    residual: Array,
    scale: Array,
) -> tuple[Array, Array]:
    """`base` and `sight`. A departure causes the residual as far as it changes the Jacobians."""
    n, both = len(scale), np.concatenate([moments.states[:, :-1], moments.controls], axis=2)
    factors = compressed(both[..., 1:])
    ends = np.concatenate(np.moveaxis(both[..., :1] + factors[..., :n], -1, 0))
    states = np.pad(ends[..., :n], [(0, 0), (0, 1), (0, 0)], "edge")
    aside = linearized(system, states, ends[..., n:], scale)
    here, there = (np.concatenate([each.A, each.B], axis=-1) for each in (model, aside))
    spreads = np.linalg.norm(moments.states[:, 1:, :, 1:], axis=-1)
    unit = (spreads + 1e-3 * scale)[..., None]
    sight = compressed(*((there.reshape(n, *here.shape) - here) / unit).mT).mT
    # Where the spread happens to be small, it is measured against its usual size too.
    usual = compressed(*factors.swapaxes(0, 1))[:, None] / np.sqrt(factors.shape[1])
    now, least = (np.sum((sight @ each) ** 2, axis=(2, 3)) for each in (factors, 0.1 * usual))
    matters = np.linalg.norm(residual / unit, axis=(2, 3)) > NEGLIGIBLE
    share = matters / nonzero_or(now + least, np.inf)
    return 1 - share * now, np.sqrt(share)[..., None, None] * sight


def to_controls(
    system: NonlinearSystem, model: LinearModel, moments: Moments[Array], scale: Array
) -> tuple[Array, Array]:
    """`slopes` and `curvatures` of D D', which is quadratic for errors in proportion to the thrust.

    Taken m times, the curvatures make up for the products of two controls, which are left out.
    """
    x, u = moments.states[..., 0], moments.controls[..., 0]
    m, Q = u.shape[-1], model.D @ model.D.mT
    if not callable(system.D):
        return (zero := np.zeros((*u.shape, *Q.shape[2:]))), zero
    sizes = np.maximum(0.1 * np.abs(u).max(axis=(0, 1)), control_nudges(system, x, u, scale))
    nudged = np.concatenate(u + np.vstack([np.diag(sizes), -np.diag(sizes)])[:, None, None])
    D = linearized(system, np.tile(x, (2 * m, 1, 1)), nudged, scale).D
    up, down = np.moveaxis((D @ D.mT - np.tile(Q, (2 * m, 1, 1, 1))).reshape(2, m, *Q.shape), 1, 3)
    curved, h = root(up + down), sizes[:, None, None]
    felt = np.any(
        np.abs(up) + np.abs(down) > 1e-8 * np.outer(scale, scale), axis=(-2, -1), keepdims=True
    )
    return felt * (up - down) / (2 * h), felt * m * (curved @ curved.mT) / (2 * h**2)
