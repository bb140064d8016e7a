"""The likeliest way to break a cell: the shortest zeta with mean + factor @ zeta out of bounds."""

import numpy as np
from scipy.special import softmax

from gmlib.model.constraints.chance import ChanceConstraint
from gmlib.model.constraints.keep_out import KeepOut
from gmlib.support.linalg import Array, Mask, bisected, compressed, nonzero_or, normalized

FAR = 100  # standard deviations, whose chance is zero in floating point


def likeliest_violations(
    constraint: ChanceConstraint, means: Array, factors: Array, bounds: Array
) -> tuple[Array, Array]:
    """For each cell, roughly a root of E[zeta zeta'] over its violations, and their least |zeta|^2.

    The columns of each factor are orthogonal, with the longest first. Zones take Laplace's method.
    """
    eye = np.eye(factors.shape[-1])
    if constraint.convex:
        found, distances = _out_of_convex_sets(constraint, means, factors, bounds)
        stretches = np.sqrt(softmax(-(distances**2) / 2, axis=1)) * distances
        return compressed(eye, found.mT * stretches[:, None]), distances.min(axis=1) ** 2
    within = _within_balls if isinstance(constraint, KeepOut) else _within_polytopes
    points, spreads = within(means, factors, -bounds[:, None])
    reached = constraint.size(means + np.matvec(factors, points)) > bounds
    shapes = np.where(reached[:, None, None], compressed(points[..., None], spreads), eye)
    return shapes, np.where(reached, np.sum(points**2, axis=1), np.inf)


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
        return np.where(constraint.size(means) > bounds, 0, high.clip(0, FAR))

    axes = np.broadcast_to(np.r_[eye[:2], -eye[:2]], (len(means), 4, len(eye)))
    directions = np.concatenate([normals(0 * axes[:, :1]), axes], axis=1)
    for _ in range(8):
        directions = normals(distances(directions)[..., None] * directions)
    return directions, distances(directions)


def _within_balls(means: Array, factors: Array, radii: Array) -> tuple[Array, Array]:
    """The zeta that minimises |zeta|^2 - rank log(radius^2 - |mean + factor zeta|^2).

    It also minimises |zeta|^2 + t |mean + factor zeta|^2 for some t, which bisection finds. Half
    the Hessian of that is diagonal, and a root of its inverse is returned too.
    """
    variances, slopes = np.sum(factors**2, axis=1), np.vecmat(means, factors)
    widest = nonzero_or(variances[:, :1])

    def points(t: Array) -> Array:
        return -t * slopes / (1 + t * variances)

    def too_small(logs: Array) -> Mask:
        images = means + np.matvec(factors, points(t := np.exp(logs) / widest))
        return t * (radii**2 - np.sum(images**2, axis=1, keepdims=True)) < factors.shape[-1]

    t = np.exp(bisected(too_small, np.full_like(widest, -64), 128, 32)) / widest
    return points(t), np.eye(factors.shape[-1]) / np.sqrt(1 + t * variances)[:, None]


def _within_polytopes(means: Array, factors: Array, bounds: Array) -> tuple[Array, Array]:
    """The zeta that minimises |zeta|^2 / 2 - sum log(room - factor zeta), by Newton's method.

    That runs on the dual, which needs no point inside to start from. A root of the inverse Hessian
    is returned too.
    """
    sizes = nonzero_or(np.hypot(np.linalg.norm(factors, axis=-1), rooms := bounds - means))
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
