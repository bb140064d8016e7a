"""Square roots and ranks that do not depend on the units of any coordinate."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

NULL_EIGENVALUE = 1e-13  # of a correlation matrix; anything smaller is rounding


def deviations(covariance: Array) -> Array:
    """The standard deviation of each coordinate, for one covariance or a stack."""
    return np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0))


def nonzero_or(scale: Array, fallback: Array | float = 1.0) -> Array:
    """`scale`, made safe to divide by."""
    return np.where(scale > 0, scale, fallback)


def normalized(vectors: Array) -> Array:
    """Each vector at length 1, and the first axis in place of zero."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.where(lengths > 0, vectors / nonzero_or(lengths), np.eye(vectors.shape[-1])[0])


def scales(covariance: Array) -> Array:
    """A unit for each coordinate: its standard deviation, or 1 if it has no spread."""
    return nonzero_or(deviations(covariance))


def correlation(covariance: Array) -> Array:
    """The covariance with its units divided out. Coordinates with no spread stay zero."""
    scale = nonzero_or(deviations(covariance))
    return covariance / scale[..., :, None] / scale[..., None, :]


def _spectrum(covariance: Array) -> tuple[Array, Array]:
    """The roots of the correlation's eigenvalues, and its eigenvectors."""
    values, vectors = np.linalg.eigh(correlation(covariance))
    return np.sqrt(np.where(values > NULL_EIGENVALUE, values, 0)), vectors


def root(covariance: Array) -> Array:
    """A square S with S S' = covariance. It is unique, so samples agree across machines."""
    lengths, vectors = _spectrum(covariance)
    return deviations(covariance)[..., None] * (vectors * lengths[..., None, :]) @ vectors.mT


def whitening(covariance: Array) -> Array:
    """The inverse of `root`, for a definite covariance."""
    return np.asarray(np.linalg.inv(root(covariance)), dtype=np.float64)


def thin_root(covariance: Array) -> tuple[Array, Array]:
    """An (n, rank) S with S S' = covariance, and a (rank, n) left inverse of it."""
    lengths, vectors = _spectrum(covariance)
    lengths, vectors = lengths[lengths > 0], vectors[:, lengths > 0]
    scale = deviations(covariance)[:, None]
    return scale * vectors * lengths, ((scale > 0) * vectors / lengths / nonzero_or(scale)).T


def left_inverse(covariance: Array) -> Array:
    """`thin_root`'s inverse for a stack. It is square, with rows of zeros for what is singular."""
    lengths, vectors = _spectrum(covariance)
    scale = nonzero_or(deviations(covariance), np.inf)[..., None]
    return (vectors / nonzero_or(lengths, np.inf)[..., None, :] / scale).mT


def is_definite(covariance: Array) -> bool:
    """Whether a semidefinite matrix, or every one of a stack, has full rank."""
    return bool(np.all(_spectrum(covariance)[0] > 0))


def rank(matrix: Array) -> int:
    """The rank of a matrix whose rows and columns may each have their own unit."""
    for axis in (0, 1, 0):
        matrix = matrix / nonzero_or(np.abs(matrix).max(axis, keepdims=True))
    return int(np.linalg.matrix_rank(matrix))


def spectral_norm(matrices: Array) -> Array:
    """The largest singular value of each wide matrix of a stack."""
    return np.sqrt(np.maximum(np.linalg.eigvalsh(matrices @ matrices.mT)[..., -1], 0))


def polar(matrices: Array) -> Array:
    """The orthogonal matrix nearest to each matrix of a stack."""
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right


def apply_each(matrices: Array, vectors: Array, choices: Indices) -> Array:
    """Each row of `vectors` times the matrix of its choice, or times the only one."""
    transposes = matrices.mT.copy()  # on a mere view, BLAS takes up to five times as long
    if len(matrices) == 1:
        return vectors @ transposes[0]
    if np.all(choices[:-1] <= choices[1:]):  # as in the check: no row needs a matrix of its own
        at = np.searchsorted(choices, np.arange(len(matrices) + 1))
        return np.concatenate([vectors[at[i] : at[i + 1]] @ M for i, M in enumerate(transposes)])
    return np.einsum("smn,sn->sm", matrices.take(choices, axis=0), vectors)


def compressed(*factors: Array) -> Array:
    """A square, lower-triangular factor with the covariance of these factors side by side."""
    stack, n = np.broadcast_shapes(*(f.shape[:-2] for f in factors)), factors[0].shape[-2]
    columns = [np.broadcast_to(f, (*stack, *f.shape[-2:])) for f in (*factors, np.zeros((n, n)))]
    return np.asarray(np.linalg.qr(np.concatenate(columns, axis=-1).mT, mode="r")).mT


def bisected(
    holds: Callable[[Array], Array | Mask], start: Array, span: float, digits: int
) -> Array:
    """For each entry, how far from `start` towards `start + span` a monotone condition holds.

    The result is on the side where it holds, or is `start`, to so many binary digits of the span.
    SciPy's `find_root` promises no side, and needs a root between the ends.
    """
    for stride in span / 2.0 ** np.arange(1, digits + 1):
        start = np.where(holds(start + stride), start + stride, start)
    return start


def riccati(A: Array, B: Array, Q: Array, R: Array) -> Array:
    """The gains that minimise the sum of x'Qx over the steps 0..N and of u'Ru. Axes may lead."""
    value, gains = Q[..., -1, :, :], []
    for k in reversed(range(A.shape[-3])):
        a, b, q, r = (each[..., k, :, :] for each in (A, B, Q, R))
        gains.append(K := -np.linalg.solve(r + b.mT @ value @ b, b.mT @ value @ a))
        closed = a + b @ K
        value = q + K.mT @ r @ K + closed.mT @ value @ closed
    return np.stack(gains[::-1], axis=-3)


def log_growth(A: Array) -> float:
    """The logarithm of the factor by which the fastest mode of A_N ... A_1 grows."""
    product, growth = np.eye(A.shape[1]), 0.0
    for step in A:
        product = step @ product
        size = np.abs(product).max() or 1.0
        product, growth = product / size, growth + np.log(size)
    return float(growth + np.log(max(np.abs(np.linalg.eigvals(product)).max(), 1e-300)))
