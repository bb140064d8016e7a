"""The likeliest way to break a cell: the shortest zeta with mean + factor @ zeta out of bounds."""

import numpy as np
from scipy.optimize import nnls

from gmlib.model.constraints.chance import ChanceConstraint
from gmlib.model.constraints.keep_out import KeepOut, KeepOutPolytope, Zones
from gmlib.support.linalg import Array, Mask, bisected, nonzero_or, normalized

FAR = 40  # standard deviations, whose chance is zero in floating point


def design_points(
    constraint: ChanceConstraint, means: Array, factors: Array, bounds: Array
) -> tuple[Array, Array]:
    """Unit directions (cells, starts, rank) of local optima, and the distances (cells, starts).

    The columns of each factor are orthogonal, with the longest first.
    """
    if isinstance(constraint, KeepOut):
        points = _into_balls(means, factors, -bounds, barrier=0)[0]
    elif isinstance(constraint, KeepOutPolytope):
        rooms = -bounds[:, None] - means
        points = np.array([_into_polytope(*cell) for cell in zip(factors, rooms, strict=True)])
    else:
        return _out_of_convex_sets(constraint, means, factors, bounds)
    return normalized(points[:, None]), np.linalg.norm(points[:, None], axis=-1)


def zone_moments(zone: Zones, means: Array, factors: Array, bounds: Array) -> Array:
    """Roughly the [mean, factor] of zeta given that it is in the zone, by Laplace's method."""
    rank = factors.shape[-1]
    if isinstance(zone, KeepOut):
        points, curvatures = _into_balls(means, factors, -bounds, barrier=rank)
        spreads = np.eye(rank) / np.sqrt(curvatures)[:, None]
    else:
        points, spreads = _within_polytopes(factors, -bounds[:, None] - means)
    return np.concatenate([points[..., None], spreads], axis=-1)


def _out_of_convex_sets(
    constraint: ChanceConstraint, means: Array, factors: Array, bounds: Array
) -> tuple[Array, Array]:
    """Follow a line to the boundary and turn to the normal there, which never leads further."""
    eye, means, bounds = np.eye(factors.shape[-1]), means[:, None], bounds[:, None]

    def normals(points: Array) -> Array:
        images, steps = (means + points @ factors.mT)[:, :, None], 1e-3 * factors.mT[:, None]
        return normalized(constraint.size(images + steps) - constraint.size(images - steps))

    def distances(directions: Array) -> Array:
        high = constraint.safe_interval(means, directions @ factors.mT, bounds)[1]
        return np.where(constraint.size(means) > bounds, 0, high.clip(0, 10 * FAR))

    axes = np.broadcast_to(np.r_[eye[:2], -eye[:2]], (len(means), 4, len(eye)))
    directions = np.concatenate([normals(0 * axes[:, :1]), axes], axis=1)
    for _ in range(8):
        directions = normals(distances(directions)[..., None] * directions)
    return directions, distances(directions)


def _into_balls(means: Array, factors: Array, radii: Array, barrier: int) -> tuple[Array, Array]:
    """The zeta that minimises |zeta|^2 - barrier log(radius^2 - |mean + factor zeta|^2).

    It also minimises |zeta|^2 + t |mean + factor zeta|^2 for some t, which bisection finds. Half
    the Hessian of that is diagonal, and is returned too.
    """
    variances, slopes = np.sum(factors**2, axis=1), np.vecmat(means, factors)
    widest = nonzero_or(variances[:, :1])

    def points(t: Array) -> Array:
        return -t * slopes / (1 + t * variances)

    def too_small(logs: Array) -> Mask:
        images = means + np.matvec(factors, points(t := np.exp(logs) / widest))
        return t * (radii**2 - np.sum(images**2, axis=1))[:, None] < barrier

    logs = bisected(too_small, np.full_like(widest, -64), 128, 32)
    t, reached = np.exp(logs) / widest, logs < 63
    return np.where(reached, points(t), 10 * FAR), 1 + reached * t * variances


def _within_polytopes(factors: Array, rooms: Array) -> tuple[Array, Array]:
    """The zeta that minimises |zeta|^2 / 2 - sum log(room - factor zeta), by Newton's method.

    That runs on the dual, which needs no point inside to start from. A root of the inverse Hessian
    is returned too.
    """
    sizes = nonzero_or(np.hypot(np.linalg.norm(factors, axis=-1), rooms))
    factors, rooms, duals = factors / sizes[..., None], rooms / sizes, np.ones_like(rooms)
    for _ in range(40):
        scaled = duals[..., None] * factors
        gradient = np.matvec(scaled, scaled.sum(axis=1)) + duals * rooms - 1
        hessian = scaled @ scaled.mT + np.eye(rooms.shape[1])
        step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
        step /= np.maximum(2 * step.max(axis=1, keepdims=True), 1)
        duals = np.minimum(duals * (1 - step), 1e6)
    _, lengths, axes = np.linalg.svd(scaled, full_matrices=False)
    return -scaled.sum(axis=1), axes.mT / np.hypot(1, lengths)[:, None]


def _into_polytope(factor: Array, room: Array) -> Array:
    """The shortest zeta with factor @ zeta <= room, by Lawson and Hanson's least squares."""
    rows = np.c_[factor, room]
    rows /= -nonzero_or(np.linalg.norm(rows, axis=1, keepdims=True))
    last = np.eye(rows.shape[1])[-1]
    residual = rows.T @ nnls(rows.T, last, maxiter=100 * len(rows))[0] - last
    reached = -residual[-1] > 1 / (10 * FAR) ** 2
    return -residual[:-1] / residual[-1] if reached else np.full(factor.shape[1], 10.0 * FAR)
