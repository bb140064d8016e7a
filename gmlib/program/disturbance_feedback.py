"""How process noise enters each kernel's factor, and the gain that answers it.

Every w_k gives the factors new columns, and the program steers each of them freely from step k + 1
on. That is a gain on every past disturbance, the most that an affine policy can do.

The policy does not have to remember them all. Let eta be the noise's part of the state, and regress
the noise's part of the control on it: u = K eta + rest. Without the rest, no covariance of any
state or control is larger, so K eta alone keeps every constraint and costs no more.
"""

from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy import sparse

from gmlib.program.scaling import Scaling
from gmlib.program.sparse_dynamics import SparseDynamics
from gmlib.support.affine import Affine
from gmlib.support.linalg import Array, nonzero_or, root


class DisturbanceFeedback:
    """The noise columns of every kernel, as departures from their trajectory under the tracker."""

    def __init__(self, scaling: Scaling, dynamics: Sequence[SparseDynamics]) -> None:
        model, self._dynamics, self._scale = scaling.model, dynamics, scaling.factor_size
        if model.D.shape[-1] > model.D.shape[-2]:  # only D D' matters
            model = replace(model, D=root(model.D @ model.D.mT))
        (horizon, n, m), d = model.shape, model.D.shape[-1]
        self._reference = model.noise_columns(scaling.feedback)

        # w_k shows in x_{k+1}, so it can move u_{k+1} and x_{k+2} at the earliest.
        steps = np.r_[np.repeat(np.arange(horizon), m), np.repeat(dynamics[0].knots - 1, n)]
        free = steps[:, None] > np.repeat(np.arange(horizon), d)
        self._columns, self._free = horizon * d, np.flatnonzero(free)
        self.size = len(self._free) * len(dynamics)

    def columns(self, variable: cp.Variable, quadratic: bool) -> tuple[Affine, Affine]:
        """Those of the states and of the controls. They take up the end of `variable`."""
        states, controls = (
            Affine(
                variable,
                self._scale * self._read(part, variable.size),
                np.broadcast_to(trajectory, (len(self._dynamics), *trajectory.shape[1:])),
                quadratic,
            )
            for part, trajectory in zip(("states", "controls"), self._reference, strict=True)
        )
        return states, controls

    def defects(self, variable: cp.Variable) -> Affine:
        """What has to be zero for the columns to obey the dynamics."""
        defects = self._read("defects", variable.size)
        defects = defects[np.diff(defects.indptr) > 0]
        return Affine(variable, defects, np.zeros(defects.shape[0]), False)

    def _read(self, part: str, width: int) -> sparse.csr_array:
        """One of the dynamics' matrices, applied to the path of every column of every kernel."""
        eye = sparse.eye_array(self._columns)
        blocks = {
            each: sparse.kron(getattr(each, part), eye, format="csc")[:, self._free]
            for each in set(self._dynamics)
        }
        own = sparse.block_diag([blocks[each] for each in self._dynamics], format="csr")
        return sparse.csr_array(
            (own.data, own.indices + width - self.size, own.indptr), (own.shape[0], width)
        )


def noise_gains(states: Array, controls: Array) -> Array:
    """K (kernels, N, m, n), from the noise columns of the states and of the controls."""
    unit = nonzero_or(np.abs(states).max(axis=(1, 3), keepdims=True))
    return controls @ np.linalg.pinv(states[:, :-1] / unit, rcond=1e-8) / unit.mT
