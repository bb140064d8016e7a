"""How process noise enters each kernel's factor, and the gain that answers it.

The controller tracks eta_{k+1} = filter_k eta_k + D_k w_k from the states it measures, and adds
K_k^i eta_k to the control. Every w_k gives the factors new columns, all driven by the same K.
"""

import numpy as np
from scipy import sparse

from gmlib.dynamics import Dynamics
from gmlib.linalg import Array, thin_root
from gmlib.scaling import Scaling

# eta is the open-loop effect of the noise, unless A makes that grow by more than this. The first
# disturbances would then drown the later ones, so the filter is the tracker's closed loop instead.
OPEN_LOOP_GROWTH = np.log(10)


def noise_factors(transitions: Array, D: Array) -> Array:
    """H (N + 1, n, N d) with eta_k = H_k [w_0, ..., w_{N-1}]."""
    horizon, n, d = D.shape
    factors = np.zeros((horizon + 1, n, horizon * d))
    for k in range(horizon if d else 0):
        factors[k + 1] = transitions[k] @ factors[k]
        factors[k + 1, :, k * d : (k + 1) * d] = D[k]
    return factors


class NoiseColumns:
    """One kernel's variables for the noise, and the linear maps from them.

    The variables are K_k P_k^(1/2), where P_k is the covariance of eta_k, then the state of each
    noise column at each knot. `paths` maps them to (width, N d), one path for each column.
    `control_paths` maps them to (width, n): the same control covariances, in fewer columns.
    """

    def __init__(self, D: Array, scaling: Scaling, dynamics: Dynamics) -> None:
        (horizon, n, d), m = D.shape, len(scaling.control_unit)
        self._base_gains = scaling.feedback * (scaling.growth > OPEN_LOOP_GROWTH)
        self.filter = scaling.A + scaling.B @ self._base_gains
        self.states = noise_factors(self.filter, D)
        roots, self._inverses = np.zeros((2, horizon, n, n))
        for k in range(horizon if d else 0):
            factor, inverse = thin_root(self.states[k] @ self.states[k].T)
            roots[k, :, : len(inverse)], self._inverses[k, : len(inverse)] = factor, inverse
        self.controls = (self._base_gains @ roots)[..., : n if d else 0]

        step, control, direction = np.nonzero(np.repeat(self._inverses[:, None].any(3), m, 1))
        moved = np.arange(horizon * d) // (d or 1) + 2 <= np.repeat(dynamics.knots, n)[:, None]
        gain, entry = np.arange(len(step)), step * m + control
        self.size = len(gain) + int(moved.sum())

        whitened = (self._inverses @ self.states[:-1])[step, direction]
        which, column = np.nonzero(whitened)
        rows = np.r_[
            entry[which] * horizon * d + column, horizon**2 * m * d + np.flatnonzero(moved)
        ]
        values = np.r_[whitened[which, column], np.ones(self.size - len(gain))]
        self.paths = sparse.csr_array(
            (values, (rows, np.r_[which, len(gain) : self.size])),
            shape=(dynamics.width * horizon * d, self.size),
        )
        self.control_paths = sparse.csr_array(
            (np.ones(len(gain)), (entry * n + direction, gain)),
            shape=(dynamics.width * self.controls.shape[2], self.size),
        )

    def gains(self, factors: Array) -> Array:
        """K (kernels, N, m, n), from the noise columns of the control factors."""
        return self._base_gains + (factors - self.controls) @ self._inverses
