"""The cells that the program holds.

Few cells of the chance constraints ever bind, so the program holds only a working set of them,
grown until the policy breaks none. The optimum is that of the whole program.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import maximum_filter1d

from gmlib.model.moments import Moments
from gmlib.program.subproblem import TOUCHING, Subproblem
from gmlib.support.linalg import Array, Mask

# With the broken cells come those likely to break next, which saves a solve: the cells with less
# slack than NEAR units plus DEPTH of the worst violation, and those a few steps from a broken one.
NEAR, DEPTH, NEIGHBOURS = 0.1, 0.3, 2
# In a small set more cells cost less than compiling again, so the FEW tightest within FAR join too.
FEW, FAR = 64, 0.7
FEW_CELLS = 400  # which add about as much to a program on the means as compiling it does
IDLE = 10.0  # units of slack that no step uses up, so even a program on every cell can do without


class WorkingSet:
    """A mask for each constraint. `slacks` are always in the units of their cells."""

    def __init__(self) -> None:
        self.masks: list[Mask] = []
        self.back_off = 0.0  # of each of their bounds, in units; the planner fits it

    def start(self, subproblem: Subproblem, last: Moments[Array] | None) -> None:
        """Add what a subproblem needs, going by the `last` policy or else by its reference."""
        slacks = subproblem.slacks(last or subproblem.reference.moments)
        self.masks = self.masks or [np.zeros(slack.shape, bool) for slack in slacks]
        few = not subproblem.layout.frees_gains and sum(map(np.size, slacks)) <= FEW_CELLS
        if few or subproblem.layout.holds_every_cell:
            self.masks = [w | (s < IDLE) for w, s in zip(self.masks, slacks, strict=True)]
        for term in (term for term in subproblem.terms if term.holds):
            self.masks = [w | held for w, held in zip(self.masks, term.holds, strict=True)]
        self.grow(slacks)

    def grow(self, slacks: Sequence[Array]) -> bool:
        """Add the cells that are broken and those that nearly are. False if none is broken."""
        worst = [np.min(s[~w], initial=np.inf) for s, w in zip(slacks, self.masks, strict=True)]
        if min(worst, default=np.inf) >= TOUCHING:
            return False
        cheap = min(FAR, np.sort(np.concatenate(slacks, axis=None))[:FEW][-1])
        for slack, working, depth in zip(slacks, self.masks, worst, strict=True):
            working |= maximum_filter1d((slack < TOUCHING) & ~working, 2 * NEIGHBOURS + 1, axis=1)
            working |= slack < max(cheap, NEAR - DEPTH * min(depth, 0))
        return True
