"""Theorem 2: convex conditions under which a chance constraint holds for the whole mixture.

Its risk Delta is split into a share delta for each *cell*: a kernel i, a step k and a face j. By
Boole's inequality, the constraint holds if sum alpha_i delta_ijk <= Delta and, in every cell,

    a' mu + Phi^-1(1 - delta) ||a' Sigma^(1/2)|| <= b                 for a half-plane,
    ||G mu + g|| + chi^-1(1 - delta) ||G Sigma^(1/2)|| <= y_max       for a norm.

Both are size(G mu + g) + quantile(delta) ||G Sigma^(1/2)|| <= bound. The quantiles are in
`model/constraints/tails.py`.
"""

from collections.abc import Callable
from functools import partial

import cvxpy as cp
import numpy as np

from gmlib.model.constraints.cells import Cells
from gmlib.model.moments import AffineMoments
from gmlib.support.affine import Affine
from gmlib.support.linalg import Array, Mask, spectral_norm


class ChanceRows:
    """The `chosen` cells of one constraint, each divided by its unit, with the risks delta."""

    def __init__(self, cells: Cells, chosen: Mask, units: Array, delta: Array) -> None:
        self.cells, self.chosen, self.unit = cells, chosen, units[chosen]
        self.kernel, self.row, self.face = np.nonzero(chosen)
        self.step = cells.steps[self.row]
        self.G, self.noise = self.picked(cells.slopes), self.picked(cells.noise)
        self.g: Array | Affine = self.picked(cells.offsets[..., None])[..., 0]
        self.bound: cp.Expression = cp.Constant(cells.bounds[self.row, self.face] / self.unit)
        # From a spread to the margin that it needs. Each of the paper's constraints has one spread.
        self.margins: list[Callable[[cp.Expression], cp.Expression]] = [
            partial(cp.multiply, quantile) for quantile in cells.quantiles(delta)[chosen].T
        ]

    def picked(self, matrices: Array) -> Array:
        """Those of the chosen cells, in their units."""
        every = np.broadcast_to(matrices, (*self.chosen.shape, *matrices.shape[-2:]))
        return every[self.chosen] / self.unit[:, None, None]


def chance_constraint(moments: AffineMoments, rows: ChanceRows) -> list[cp.Constraint]:
    """The conditions of Theorem 2. The last one is that on the bound."""
    where, rules = (rows.cells.on, rows.kernel, rows.step), list[cp.Constraint]()
    # size(G mu + g)
    left = rows.cells.geometry.size_expression(moments.mean(*where, rows.G) + rows.g)
    for tail, margin in zip(rows.cells.tails, rows.margins, strict=True):
        spread, cones = moments.spread(*where, rows.G[:, tail.rows])  # ||G Sigma^(1/2)||
        if rows.noise.any():  # beyond the paper: an independent part, which no policy changes
            parts = cp.vstack([cp.pos(spread), spectral_norm(rows.noise[:, tail.rows])])
            cones = [*cones, cp.norm(parts, axis=0) <= (spread := cp.Variable(len(rows.step)))]
        left, rules = left + margin(spread), rules + cones
    return [*rules, left <= rows.bound]


def uniform(cells: Cells, weights: Array) -> Array:
    """The paper's first allocation: delta_ijk = Delta / (N_c N)."""
    return np.full((len(weights), *cells.shape), cells.even_risk)
