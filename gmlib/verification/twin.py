"""A linear plant that takes the same draws as the true one, and whose moments are known."""

from dataclasses import replace

import numpy as np

from gmlib.model.moments import Moments
from gmlib.model.system.dynamics import Dynamics
from gmlib.policy import Policy
from gmlib.support.linalg import Array, Indices, apply_each, root
from gmlib.verification.deviations import Deviations
from gmlib.verification.plant import Plant


class Twin(Plant):
    """The policy's own model, with the noise that the true plant has along the `predicted` path."""

    def __init__(self, true: Plant, policy: Policy, predicted: Moments[Array]) -> None:
        assert isinstance(true.steps, Dynamics)
        D, self._model = true.steps.noise(predicted.points)[0], policy.model
        super().__init__(true.problem, replace(policy.model, D=D))
        if (gates := self.problem.execution_error) is not None:
            self._execution = root(gates.covariance(predicted.controls))
            errors = policy.model.B @ self._execution * self.problem.controlled[:, None, None]
            D = np.concatenate([D, errors], axis=-1)
        factors = [Deviations.of(policy, i, "state", D[i]).factors for i in range(len(D))]
        states = np.concatenate([predicted.states[..., :1], factors], axis=-1)
        self.moments = Moments(predicted.weights, states, predicted.controls[..., :1])

    def execute(self, k: int, u: Array, z: Array, kernels: Indices) -> Array:
        return u + apply_each(self._execution[:, k], z, kernels)

    def measure(self, k: int, x: Array, kernels: Indices) -> Array:
        return self._model.measure(k, x, kernels)
