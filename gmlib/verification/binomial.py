"""What a count of violations says about a risk, by Clopper and Pearson's exact bounds."""

import numpy as np
from scipy import special

from gmlib.support.linalg import Array

# The check looks at its runs whenever their number has doubled, at these numbers.
LOOKS = 500 * 2 ** np.arange(9)
ALPHA = 0.05 / len(LOOKS)  # at each look, so that the confidence is 95% over all of them


def upper_bound(rates: Array, runs: int | Array) -> Array:
    """On the true risks, when these shares of so many runs were violations."""
    count = np.rint(rates * runs)
    return np.where(
        count < runs, special.betaincinv(count + 1, np.maximum(runs - count, 1), 1 - ALPHA), 1
    )


def lower_bound(rates: Array, runs: int | Array) -> Array:
    """The same from below."""
    return 1 - upper_bound(1 - rates, runs)
