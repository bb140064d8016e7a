"""What a growth of the noise adds to the state's covariance at the goals and at the last step.

Where the covariances are variables and the state is measured, the growth enters their recursion.
With a filter or with fixed gains, it is carried to those steps by the reference's closed loop.
"""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from gmlib.goals import Goal
from gmlib.program.blocks import Blocks
from gmlib.program.noise_growth import NoiseGrowth
from gmlib.program.reference import Reference
from gmlib.support.affine import Affine
from gmlib.support.linalg import Array, Indices, compressed
from gmlib.system.linear_model import LinearModel

LEAST_FRAME = 1e-2  # of the length that matters, for a direction in which the state has no spread


class Sensitivity:
    """Each addition is a variable, in the frame in which the reference's covariance is about I."""

    def __init__(
        self,
        growth: NoiseGrowth,
        model: LinearModel,
        reference: Reference,
        goals: Sequence[Goal],
        scale: Array,
    ) -> None:
        (horizon, n, _), count = model.shape, len(reference.gains)
        self.steps = np.unique([horizon, *(goal.step for goal in goals if goal.pools)])
        factors = reference.moments.states[:, self.steps, :, 1:]
        self._frames = compressed(factors, LEAST_FRAME * np.diag(scale))
        self._blocks = Blocks.new(count, len(self.steps), n)
        total: cp.Expression | float = 0.0
        for index, step in enumerate(self.steps):
            maps = np.linalg.inv(self._frames[:, [index]]) @ _responses(
                model, reference.gains, step
            )
            slots = np.repeat(np.arange(count)[:, None] * len(self.steps) + index, horizon, axis=1)
            total += growth.carried(maps, slots, count * len(self.steps))
        self.rules = [self._blocks.variable == total]

    def added(self, kernel: Indices, step: Indices, G: Array) -> Affine:
        """To the covariance of G x, for G (..., p, n). On the other steps it is zero."""
        index, G = np.searchsorted(self.steps, step), G * np.isin(step, self.steps)[..., None, None]
        return self._blocks.image(kernel, index, G @ self._frames[kernel, index])


def _responses(model: LinearModel, gains: Array, step: int) -> Array:
    """How the true state at a step moves with the noise of each earlier one: (K, N, n, n)."""
    responses = np.zeros_like(model.A)
    to_estimate = to_error = eye = np.eye(model.shape[1])
    for k in reversed(range(step)):
        seen = eye if model.sensors is None else model.kalman_gains[:, k] @ model.sensors.C[:, k]
        responses[:, k] = to_estimate @ seen + to_error @ (eye - seen)
        to_estimate = to_estimate @ (model.A[:, k] + model.B[:, k] @ gains[:, k])
        to_error = responses[:, k] @ model.A[:, k]
    return responses
