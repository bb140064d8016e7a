"""Small risks on the true dynamics, by sequential importance sampling (subset simulation).

A run is a function of its standard normal draws. From a population of runs, keep the fifth that
comes nearest to a violation, and refill it by random moves of their draws that stay as near. Each
such level is a fifth as likely as the last, which gives its runs their weight, so nine levels reach
one in a million. No linear model is used, since that cannot see a noise that enters as its square.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gmlib.support.linalg import Array, Indices, Mask, nonzero_or
from gmlib.verification.binomial import Estimate, most_confirmable
from gmlib.verification.plant import Draws

CHAIN = 5  # the runs that each survivor becomes; from 3 to 10, the error per run is about the same
FEWEST = 100  # survivors in each stratum, below which their level is too uncertain
PILOT = 32  # runs of each stratum, which say how large each margin usually is
ACCEPTANCE = 0.44  # of the moves, which is the best for a walk in one direction
# The effective number of ancestors comes from the same runs, so it is taken this many of its
# standard errors lower. As it stands, a bound that should fail once in 1,000 fails once in 50.
DOUBT = 2.0
BLOCK, MOST_DRAWS = 4_000_000, 10_000_000  # numbers at once, in margins and in the population
TIE = 1e-9  # of a margin: the weight of one more draw, which ranks runs whose margins are equal

# From the stratum and the draws of each run, its margins: (runs, budgets, cells of a budget).
Margins = Callable[[Indices, Draws], Array]


@dataclass(frozen=True)
class Sample:
    """Weighted runs. Those with one ancestor in the first population are not independent."""

    margins: Array  # (runs, budgets): the least in each budget
    weights: Array
    ancestors: Indices
    unresolved: Mask  # whether a run is of a last level, beyond which there may be violations

    def estimate(self) -> Estimate:
        """Of the risk in the worst budget. Its bound counts whatever is unresolved."""
        broken = self.margins < 0
        broken = broken[:, np.argmax(self.weights @ broken)]
        shares = np.bincount(self.ancestors, self.weights * (broken | self.unresolved))
        most, violations = shares.sum(), np.sum(shares) ** 2 / (np.sum(shares**2) or 1)
        runs = max(violations - DOUBT * np.sqrt(violations), 0) / (most or 1)
        return Estimate(float(self.weights @ broken), runs, most)

    def quantile(self, risk: float, alpha: float) -> float:
        """A margin that all but this share of the runs keep, with the confidence 1 - alpha."""
        order = np.argsort(margins := self.margins[:, 0])
        shares, plain = np.cumsum(self.weights[order]), np.zeros(len(order), bool)
        worst = np.argsort(order) <= np.searchsorted(shares, risk)
        tail = replace(self, margins=-worst[:, None].astype(float), unresolved=plain)
        runs = tail.estimate().runs
        return float(margins[order[np.searchsorted(shares, most_confirmable(risk, runs, alpha))]])


def rare_sample(
    margins: Margins, weights: Array, floor: float, size: int, rng: np.random.Generator
) -> Sample:
    """Follow strata with these weights, `size` runs to a level, down to the probability `floor`."""
    strata = np.arange(len(weights))
    usual = margins(strata.repeat(PILOT), pilot := Draws(rng, len(strata) * PILOT))
    usual = usual.reshape(len(strata), PILOT, *usual.shape[1:])
    scale, width = nonzero_or(np.abs(usual.mean(1)) + usual.std(1)), pilot.taken + 1

    def judged(xi: Array) -> Array:
        """For draws (strata, runs, width): the share of a margin that is left, then the margins."""
        owners, rows, found = strata.repeat(xi.shape[1]), xi.reshape(-1, width), []
        for part in np.array_split(np.arange(len(rows)), 1 + len(rows) * scale[0].size // BLOCK):
            each = margins(owners[part], Draws(rng, len(part), rows[part]))
            left = np.min(each / scale[owners[part]], axis=(1, 2)) + TIE * rows[part, -1]
            found.append(np.column_stack([left, each.min(axis=2)]))
        return np.concatenate(found).reshape(*xi.shape[:2], -1)

    kept = max(min(size, MOST_DRAWS // width) // (CHAIN * len(strata)), FEWEST)
    xi = rng.standard_normal((len(strata), kept * CHAIN, width))
    values, ancestors = judged(xi), np.arange(xi[..., 0].size).reshape(xi.shape[:2])
    mass, stride, parts = weights, np.full((len(strata), 1, 1), 0.6), []
    while True:
        order = np.arange(len(strata))[:, None], np.argsort(values[..., 0], axis=1)
        xi, values, ancestors = xi[order], values[order], ancestors[order]
        level = values[:, kept, :1]
        done = (level <= 0) | (mass[:, None] <= floor / len(weights))
        leaving = done | (np.arange(kept * CHAIN) >= kept)
        own = np.nonzero(leaving)[0]
        weight, unresolved = mass[own] / (kept * CHAIN), (done & (level > 0))[own, 0]
        parts.append((values[leaving][:, 1:], weight, ancestors[leaving], unresolved))
        if not (going := ~done[:, 0]).any():
            return Sample(*map(np.concatenate, zip(*parts, strict=True)))
        strata, stride, level = strata[going], stride[going], level[going]
        mass = mass[going] / CHAIN
        chain = [(xi[going, :kept], values[going, :kept])]
        for _ in range(CHAIN - 1):
            # The move keeps the normal law, and is shorter in a draw that the level confines.
            (here, now), spread = chain[-1], chain[0][0].std(axis=1, keepdims=True)
            step = np.minimum(stride * np.where(spread < 0.5, 2 * spread, 1), 1)
            there = np.sqrt(1 - step**2) * here + step * rng.standard_normal(here.shape)
            taken = ((new := judged(there))[..., 0] < level)[..., None]
            chain.append((np.where(taken, there, here), np.where(taken, new, now)))
            stride = np.minimum(stride * np.exp(taken.mean(axis=1, keepdims=True) - ACCEPTANCE), 2)
        xi, values = (np.concatenate(each, axis=1) for each in zip(*chain, strict=True))
        ancestors = np.tile(ancestors[going, :kept], CHAIN)
