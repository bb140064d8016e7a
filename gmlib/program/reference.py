"""The policy about which the covariance form takes its tangents and its scales."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gmlib.support.linalg import Array, Indices, root
from gmlib.support.moments import Moments

Norm = Callable[[Array], Array]  # of each factor of a stack

# A spread that is shrinking or growing goes on so: its reference leads it by this power of its last
# change, and by no more than this factor.
MOMENTUM, LONGEST_LEAD = 0.8, 4.0
# A spread whose reference is near zero regrows slowly. So a control's reference is kept above a share of
# its typical spread, which falls from pass to pass.
FIRST_FLOOR, LAST_FLOOR, FLOOR_DECAY = 0.3, 1e-4, 0.1


@dataclass(frozen=True, eq=False)
class Reference:
    """The last policy's gains on the state and its moments, and the moments before those."""

    gains: Array  # (K, N, m, n)
    moments: Moments[Array]
    modest: Array  # (m,): a spread of the control that is typical even if the policy has none
    earlier: Moments[Array] | None = None
    floor: float = FIRST_FLOOR
    momentum: float = MOMENTUM
    score: float = np.inf  # of that policy, if it was safe
    proximal_weight: float = 0.0  # a price on leaving these gains

    def moved_to(self, gains: Array, moments: Moments[Array], score: float) -> Reference:
        """The reference of the next pass. If the score has risen, the lead was too long."""
        overshot = self.score < score < np.inf
        return replace(
            self,
            gains=gains,
            moments=moments,
            earlier=None if overshot or self.floor == FIRST_FLOOR else self.moments,
            floor=max(LAST_FLOOR, FLOOR_DECAY * self.floor),
            momentum=self.momentum * (0.8 if overshot else 1),
            score=score,
        )

    def spreads(self, on: str, kernel: Indices, step: Indices, G: Array, norm: Norm) -> Array:
        """Where to take the tangent of the spread of each G y, which is in the program's units."""
        factors = self.moments.of(on)[..., 1:]
        usual = np.mean(factors @ factors.mT, axis=1)
        usual = usual + np.diag(self.modest**2) if on == "control" else usual
        typical = norm(G @ root(usual)[kernel])
        least = np.maximum((self.floor if on == "control" else LAST_FLOOR) * typical, 1e-7)
        now = np.maximum(norm(G @ factors[kernel, step]), least)
        if self.earlier is None:
            return now
        before = np.maximum(norm(G @ self.earlier.of(on)[kernel, step, :, 1:]), least)
        lead = np.clip((now / before) ** self.momentum, 1 / LONGEST_LEAD, LONGEST_LEAD)
        return np.maximum(now * lead, least)
