"""How far the program stays from each bound.

A kernel can sit on a bound with no spread, and the solver's error would then decide on which side
all its samples fall. So bounds are backed off by a small share of their unit.
"""

import numpy as np

from gmlib.support.linalg import Array

# The first is five times the solver's tolerance. The widest moves a cost by about 0.01%.
FIRST_BACK_OFF, WIDEST_BACK_OFF = 5e-8, 1e-4
TOUCHING = FIRST_BACK_OFF / 100  # a slack below this could be lost to the controller's rounding


def first_back_off(rough: bool) -> float:
    """A `rough` program is solved less closely, and need not come as close to the optimum."""
    return 2e-6 if rough else FIRST_BACK_OFF


def widened(back_off: float, slack: float, values: Array) -> float:
    """The back-off to ask for, after a solver's answer of these values left only this slack."""
    widest = WIDEST_BACK_OFF * max(1, np.abs(values).max())
    return min(max(back_off, 4 * (back_off - slack)), widest)
