"""How the noise of each step grows as the policy leaves the reference: `VaryingNoise` in cvxpy.

The change of its covariance is a sum of fixed matrices, each times a number that is affine in the
variables. A square among those is a variable of its own, which bounds it from above.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse

from gmlib.model.system.execution import Gates
from gmlib.model.system.varying_noise import Growth
from gmlib.program.layouts.blocks import Blocks
from gmlib.program.subproblem import Subproblem
from gmlib.support.affine import Affine
from gmlib.support.linalg import Array, Indices, Mask
from gmlib.support.spectral_cone import matrix_inequality

TIGHTNESS = 1e-5  # against a cost of 1: keeps a bound on a square tight where nothing else does


Spreads = tuple[Blocks, Array]  # where [dx; du] has the covariance frames Z frames' as an unknown


class NoiseGrowth:
    """The terms of that sum, and the `rules` and the `penalty` that the program needs for them."""

    def __init__(self, subproblem: Subproblem, means: Affine, spreads: Spreads | None) -> None:
        """For the mean controls (K, N, m). Fixed gains leave no `spreads` to vary."""
        self.rules: list[cp.Constraint] = []
        self.penalty: cp.Expression | float = 0.0
        self._terms: list[tuple[Indices, Indices, Array, cp.Expression]] = []
        self._subproblem, noise = subproblem, subproblem.model.varying
        if noise is not None and noise.growth is not None:
            if spreads is not None:
                self._add_residual(noise.growth, *spreads)
            self._add_driven(noise.growth, means, subproblem.units.control)
        if noise is not None and noise.execution is not None:
            self._add_execution(noise.execution, means, spreads)

    def __bool__(self) -> bool:
        return bool(self._terms)

    def carried(self, maps: Array, slots: Indices, count: int) -> cp.Expression | float:
        """The upper triangles of M (the change) M', summed into `count` slots.

        `maps` (K, N, each, p, n) has some M for each kernel and step, and `slots` (K, N, each)
        says where they go.
        """
        total: cp.Expression | float = 0.0
        i, j = np.triu_indices(maps.shape[-2])
        for kernel, step, matrices, values in self._terms:
            term, each = np.nonzero(np.asarray(maps.any(axis=(-2, -1)))[kernel, step])
            M = maps[where := (kernel[term], step[term], each)]
            entries = (M @ matrices[term] @ M.mT)[:, i, j]
            at = (slots[where][:, None] * len(i) + np.arange(len(i))).ravel(), term.repeat(len(i))
            total += sparse.csr_array((entries.ravel(), at), (count * len(i), len(step))) @ values
        return total

    def _add(self, matrices: Array, chosen: Mask, values: cp.Expression) -> None:
        """The chosen of `matrices` (K, N, terms, n, n), each times its value."""
        kernel, step, _ = np.nonzero(chosen)
        self._terms.append((kernel, step, matrices[chosen], values))

    def _add_residual(self, growth: Growth, blocks: Blocks, frames: Array) -> None:
        if not (curved := growth.base < 1).any():
            return
        kernel, step = np.nonzero(curved)
        seen = (growth.bending[curved] @ frames[kernel, step])[:, :, None]
        variances = blocks.image(kernel[:, None], step[:, None], seen)
        square = cp.Variable(len(step))
        self.rules.append(cp.square(cp.sum(variances.rows(), 1) + growth.base[curved]) <= square)
        self._add(growth.residual[:, :, None], curved[..., None], square - 1)

    def _add_driven(self, growth: Growth, means: Affine, unit: Array) -> None:
        if not (driven := np.asarray(growth.curvatures.any(axis=(-2, -1)))).any():
            return
        d = ((1 / unit) * (means - growth.controls))[driven].flat()
        square, unit = cp.Variable(d.size), unit[:, None, None]
        self.rules.append(cp.square(d) <= square)
        self._add(growth.slopes * unit, driven, d)
        self._add(growth.curvatures * unit**2, driven, square)

    def _add_execution(self, gates: Gates, means: Affine, spreads: Spreads | None) -> None:
        """It is linear in M = E[u u'] = (mean + d)(mean + d)' + Y, with a bound Q on d d'."""
        B, unit = self._subproblem.model.B, self._subproblem.units.control
        m, burns = len(unit), np.asarray(B.any(axis=(-2, -1)))
        (kernel, step), (a, b), eye = np.nonzero(burns), np.triu_indices(m), np.eye(m)
        basis = np.where(a == b, 0.5, 1)[:, None, None] * eye[a, :, None] * eye[b, None]
        effects = gates.proportional((basis + basis.mT) * np.outer(unit, unit))
        if not (effects.any() and burns.any()):
            return
        before = self._subproblem.reference.moments.controls[burns] / unit[:, None]
        d = ((1 / unit) * means[burns] - before[..., 0])[..., None]
        Q = Blocks.new(1, len(step), m).every()
        cross = (before[:, a, :1] * eye[b] + before[:, b, :1] * eye[a]) @ d
        change = cross.flat() + Q[:, a, b].flat()
        if spreads is not None:
            Y = spreads[0].image(kernel, step, spreads[1][kernel, step, -m:] / unit[:, None])
            change += (Y - before[..., 1:] @ before[..., 1:].mT)[:, a, b].flat()
        self.rules.append(matrix_inequality([-1.0 * Q], None, d))  # d d' <= Q
        self.penalty = TIGHTNESS * cp.sum(Q[:, np.arange(m), np.arange(m)].flat()) / len(step)
        each = B[:, :, None] @ effects @ B[:, :, None].mT
        self._add(each, np.repeat(burns[..., None], len(a), axis=-1), change)
