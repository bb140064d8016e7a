"""Which initial kernel goes to which target kernel."""

from dataclasses import dataclass

import numpy as np

from gmlib.distributions.gaussian import GaussianMixture
from gmlib.problem import Problem
from gmlib.support.linalg import Array, Indices


@dataclass(frozen=True)
class Routes:
    """The kernels that the program steers: every (initial, target) pair that carries mass.

    With a Gaussian target these are the initial kernels of positive weight.
    """

    kernels: GaussianMixture
    origins: Indices
    destinations: Indices

    @classmethod
    def from_plan(cls, problem: Problem, plan: Array) -> "Routes":
        """`plan[i, j]` is the probability of starting in kernel i and ending in kernel j."""
        origins, destinations = np.nonzero(plan)
        means, covariances = problem.start.means[origins], problem.start.covariances[origins]
        return cls(GaussianMixture(plan[plan > 0], means, covariances), origins, destinations)
