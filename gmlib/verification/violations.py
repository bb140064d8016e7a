"""Draw the ways in which one cell breaks, however rarely it does.

A cell sees a run through a few standard normal coordinates: G y + g = mean + factor @ zeta. A
line through zeta = 0 breaks the cell on intervals known in closed form, with the chance of a chi
variable. Few lines matter if the risk is small. So their directions are drawn from an angular
Gaussian that is shaped about the likeliest violations, and weighted by its density.
"""

import numpy as np
from scipy import special

from gmlib.model.constraints.cells import Cells
from gmlib.model.constraints.keep_out import Zones
from gmlib.support.linalg import Array, Indices, Mask, nonzero_or, normalized
from gmlib.verification.design_points import likeliest_violations

EVEN_SHARE = 0.1  # of the directions, drawn with no preference
TRIALS = 64  # lines for each dimension of a cell, which estimate its risk well enough to pick it by
BLOCK = 2**20  # numbers at once, which bounds the memory


class Violations:
    """One kernel's cells in a `layout`, from `means` (cells, p) and `factors` (cells, p, y).

    `chances` has an estimate of each cell's own risk, and `ceilings` the chance of straying as far
    as its likeliest violation. `whitening` takes G y + g less its mean to zeta.
    """

    def __init__(
        self, layout: Cells, means: Array, factors: Array, rng: np.random.Generator
    ) -> None:
        constraint, bounds = layout.constraint, layout.bounds.ravel()
        axes, lengths, _ = np.linalg.svd(factors, full_matrices=False)
        lengths = np.where(lengths > 1e-11 * lengths[:, :1], lengths, 0)  # the rest is rounding
        self.rank = max(1, int(np.count_nonzero(lengths, axis=1).max()))
        axes, lengths = axes[..., : self.rank], lengths[:, None, : self.rank]
        self._constraint, self._means, self._bounds = constraint, means, bounds
        self._factors = axes * lengths
        self.whitening = (axes * (lengths > 0) / nonzero_or(lengths)).mT
        self._shapes = np.tile(np.eye(self.rank), (len(means), 1, 1))  # of the angular Gaussians

        everything = np.arange(len(means))
        if self.rank == 1:  # there is one line
            tails = self._tails(everything, np.ones((len(means), 1, 1)))
            self.chances = self.ceilings = np.sum(tails[0] - tails[1], axis=0)[:, 0]
            return
        self.chances, self.ceilings = np.zeros((2, len(means)))
        count = TRIALS * self.rank
        for cells in np.array_split(everything, 1 + means.size * count // BLOCK):
            parts = constraint, means[cells], self._factors[cells], bounds[cells]
            self._shapes[cells], squares = likeliest_violations(*parts)
            normal = rng.standard_normal((len(cells), count, self.rank))
            lines, density = self._directions(cells, normal, np.arange(count) < EVEN_SHARE * count)
            near, far = self._tails(cells, lines)
            self.chances[cells] = np.mean(np.sum(near - far, axis=0) / density, axis=1)
            self.ceilings[cells] = special.chdtrc(self.rank, squares).clip(self.chances[cells])

    def draw(self, cells: Indices, points: Array) -> tuple[Array, Array]:
        """A zeta that breaks each of these cells, from points (samples, 2 + rank) of the unit cube.

        Each comes with a weight, whose expectation is the cell's risk.
        """
        normal = special.ndtri(points[:, None, 2:])
        directions, density = self._directions(cells, normal, points[:, 1:2] < EVEN_SHARE)
        near, far = (part[..., 0] for part in self._tails(cells, directions))
        chances = near - far
        target = points[:, 0] * chances.sum(axis=0)
        back = target > chances[0]
        tail = np.where(back, far[1] + (target - chances[0]), far[0] + target)
        tail = tail.clip(1e-300, 1 - 1e-16)
        t = np.sqrt(special.chdtri(self.rank, 2 * np.minimum(tail, 1 - tail)))
        t = np.where(back == (tail > 0.5), t, -t)
        return t[:, None] * directions[:, 0], chances.sum(axis=0) / density[:, 0]

    def _directions(self, cells: Indices, normal: Array, even: Mask) -> tuple[Array, Array]:
        """Directions (cells, lines, rank), and their density relative to an even spread."""
        shapes = self._shapes[cells]
        directions = normalized(np.where(even[..., None], normal, normal @ shapes.mT))
        lengths = np.linalg.norm(directions @ np.linalg.inv(shapes).mT, axis=-1)
        volumes = np.linalg.slogdet(shapes).logabsdet[:, None]
        density = np.exp(-self.rank * np.log(lengths) - volumes)
        return directions, EVEN_SHARE + (1 - EVEN_SHARE) * density

    def _tails(self, cells: Indices, directions: Array) -> tuple[Array, Array]:
        """The chance of passing the near and the far end of the broken part of each line.

        Both are (2, cells, lines): along the direction, and against it.
        """
        slopes = directions @ self._factors[cells].mT
        line = self._means[cells, None], slopes, self._bounds[cells, None]
        if isinstance(self._constraint, Zones):
            low, high = self._constraint.unsafe_interval(*line)
            low, high = np.where(low < high, [low, high], np.inf)
            near, far = np.maximum([[low, -high], [high, -low]], 0)
            return self._beyond(near), self._beyond(far)
        low, high = self._constraint.safe_interval(*line)
        near = self._beyond(np.where(low <= high, [high, -low], 0))
        return near, np.zeros_like(near)

    def _beyond(self, t: Array) -> Array:
        """The chance that a chi variable with a random sign is above t."""
        half = special.chdtrc(self.rank, np.clip(t, -1e6, 1e6) ** 2) / 2
        return np.where(t >= 0, half, 1 - half)
