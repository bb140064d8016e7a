"""The one matrix inequality that every bound on a spread comes down to, as small cones."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from gmlib.support.affine import Affine

Scale = cp.Expression | None


def spectral_norm_at_most(matrices: Affine, bounds: cp.Expression) -> list[cp.Constraint]:
    """||F||_2 <= t for each F of a stack (count, p, c), and its t in `bounds` (count,)."""
    if 1 in matrices.shape[1:]:
        return [cp.SOC(bounds, matrices.rows(), axis=1)]
    return [matrix_inequality((), bounds, matrices, bounds)]


def matrix_inequality(
    terms: Sequence[Affine], t: Scale, F: Affine | None = None, s: Scale = None
) -> cp.Constraint:
    """F F' / s + sum C <= t I, for each F of a stack (count, p, c). By default t is 0 and s is 1.

    Each of the `terms` holds some C for each F, as (count, ..., p, p).

    By the Schur complement, that is [[t I - sum C, F], [F', s I]] >= 0. A solver's work grows with
    the sixth power of such a block's side, so a wide F is cut into narrow F_j, with
    [[S_j, F_j], [F_j', s I]] >= 0 and sum_j S_j = t I - sum C, which says the same. An F_j that is
    always zero, such as the columns of noise that is yet to come, gets no block.
    """
    if F is None:
        F = terms[0].constant(np.zeros((terms[0].shape[0], terms[0].shape[-1], 0)))
    count, p, columns = F.shape
    width = min(columns, max(p, 4))
    nonzero = (F.offset != 0) | (np.diff(F.matrix.indptr) > 0).reshape(F.shape)
    used, side = np.ones((count, 1), bool), p + width
    if columns > width:
        used = np.logical_or.reduceat(nonzero.any(axis=1), np.arange(0, columns, width), axis=1)
        used[:, 0] = True
    slot, total = np.full((*used.shape, side, side), -1), int(used.sum()) * side**2
    slot[used] = np.arange(total).reshape(-1, side, side)

    def place(slots: Any, entries: Any, size: int, value: float = 1) -> sparse.csr_array:
        slots, entries = np.broadcast_arrays(slots, entries)
        slots, entries = slots[slots >= 0], entries[slots >= 0]
        return sparse.csr_array((np.full(slots.size, value), (slots, entries)), (total, size))

    # cvxpy constrains the symmetric part, so F stands once, doubled, above the diagonal.
    upper = slot[:, :, :p, p:].transpose(0, 2, 1, 3).reshape(count, p, -1)[:, :, :columns]
    fixed = F.through(place(upper, F.positions(), F.offset.size, 2))
    diagonal, each = np.diagonal(slot, axis1=2, axis2=3), np.arange(count)[:, None]
    top, bottom = diagonal[:, 0, :p], diagonal[:, :, p:].reshape(count, -1)
    blocks = (fixed + place(bottom, 0, 1).sum(axis=1) * (s is None)).flat()
    for C in terms:
        entries = C.positions().reshape(count, -1, p, p)
        blocks += C.through(place(slot[:, :1, :p, :p], entries, C.offset.size, -1)).flat()
    for scale, slots in [(t, np.hstack([top, bottom]))] if s is t else [(t, top), (s, bottom)]:
        if scale is not None:
            blocks += place(slots, each, count) @ scale
    owner, later = np.nonzero(used[:, 1:])
    if owner.size:
        corner = slot[:, :, *np.triu_indices(p)]
        shares = cp.Variable(owner.size * corner.shape[2])
        entries = np.arange(shares.size).reshape(owner.size, -1)
        given = place(corner[owner, later + 1], entries, shares.size)
        blocks += (given - place(corner[owner, 0], entries, shares.size)) @ shares
    return blocks >= 0 if side == 1 else cp.PSD(cp.reshape(blocks, (-1, side, side), order="C"))
