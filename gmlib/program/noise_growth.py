"""`VaryingNoise` in the covariance form. Each square is a variable that bounds it from above."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from gmlib.program.covariance_moments import CovarianceMoments
from gmlib.support.linalg import Array, Mask
from gmlib.system.varying_noise import VaryingNoise


def growth(
    noise: VaryingNoise | None, moments: CovarianceMoments, inverse: Array, unit: Array
) -> tuple[cp.Expression | float, list[cp.Constraint]]:
    """What the upper triangle of each S_{k+1} gains, in its frame. `unit` is the control's."""
    if noise is None:
        return 0.0, []
    i, j = np.triu_indices(inverse.shape[-1])

    def times(matrices: Array, chosen: Mask, values: cp.Expression) -> cp.Expression:
        """Sum the chosen of `matrices` (K, N, terms, n, n) over the terms, each times its value."""
        kernel, step, _ = np.nonzero(chosen)
        entries = (inverse[kernel, step] @ matrices[chosen] @ inverse[kernel, step].mT)[:, i, j]
        rows = (kernel * chosen.shape[1] + step)[:, None] * len(i) + np.arange(len(i))
        at = rows.ravel(), np.repeat(np.arange(len(step)), len(i))
        return (
            sparse.csr_array((entries.ravel(), at), (noise.base.size * len(i), len(step))) @ values
        )

    total: cp.Expression | float = 0.0
    rules: list[cp.Constraint] = []
    if (bent := noise.base < 1).any():
        kernel, step = np.nonzero(bent)
        frames = np.concatenate([moments.frames["state"], moments.frames["control"]], axis=-2)
        seen = (noise.sight[bent] @ frames[kernel, step])[:, :, None]
        variances = moments.blocks.image(kernel[:, None], step[:, None], seen)
        square = cp.Variable(len(step))
        rules.append(cp.square(cp.sum(variances.rows(), axis=1) + noise.base[bent]) <= square)
        total += times(noise.residual[:, :, None], bent[..., None], square - 1)
    if (driven := np.asarray(noise.curvatures.any(axis=(-2, -1)))).any():
        d = ((1 / unit) * (moments.controls[..., 0] + -noise.controls))[driven].flat()
        square, unit = cp.Variable(d.size), unit[:, None, None]
        rules.append(cp.square(d) <= square)
        total += times(noise.slopes * unit, driven, d) + times(
            noise.curvatures * unit**2, driven, square
        )
    return total, rules
