"""How the noise of a linearised model changes as the plan leaves the one that it was fitted to."""

from dataclasses import dataclass

import numpy as np

from gmlib.support.linalg import Array, root


@dataclass(frozen=True, eq=False)
class VaryingNoise:
    """To D D' it adds (rho^2 - 1) residual + sum_j slopes_j d_j + curvatures_j d_j^2.

    The first term is the linearisation's error, which grows with the departures dx and du from the
    means: rho = base + E |sight [dx; du]|^2. The second is a D that depends on the control, whose
    mean is `controls` + d. Both are convex in the plan, and vanish at the fitted one. Each array
    has the kernel and the step as its first axes.
    """

    residual: Array  # (n, n)
    base: Array
    sight: Array  # (n + m, n + m)
    controls: Array  # (m,)
    slopes: Array  # (m, n, n)
    curvatures: Array  # (m, n, n)

    def factor(self, k: int, D: Array, departures: Array, controls: Array) -> Array:
        """What D becomes at step k, for a factor of [dx; du] and these mean controls."""
        rho = self.base[:, k] + np.sum((self.sight[:, k] @ departures) ** 2, axis=(1, 2))
        d = (controls - self.controls[:, k])[..., None, None]
        change = np.sum(self.slopes[:, k] * d + self.curvatures[:, k] * d**2, axis=1)
        return root(D @ D.mT + (rho**2 - 1)[:, None, None] * self.residual[:, k] + change)
