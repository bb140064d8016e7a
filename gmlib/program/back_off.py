"""How far the program stays from each bound.

A kernel can sit on a bound with no spread, and the solver's error would then decide on which side
all its samples fall. So bounds are backed off by a hair of their unit.
"""

import numpy as np

from gmlib.support.linalg import Array

FIRST_HAIR, WIDEST_HAIR = 5e-8, 1e-4
TOUCHING = FIRST_HAIR / 100  # a slack below this could be lost to rounding in flight


def first_hair(covariances: bool) -> float:
    """The covariance form is solved less closely, and need not come as close to the optimum."""
    return 2e-6 if covariances else FIRST_HAIR


def widened(hair: float, slack: float, values: Array) -> float:
    """The hair to ask for, after a solver's answer of these values left only this slack."""
    widest = WIDEST_HAIR * max(1, np.abs(values).max())
    return min(max(hair, 4 * (hair - slack)), widest)
