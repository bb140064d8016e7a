"""The columns that the initial state gives to [mean, factor], as affine functions of the paths."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from gmlib.program.initial_factors import InitialFactors
from gmlib.program.scaling import Scaling
from gmlib.program.sparse_dynamics import KNOT_SPACING, SparseDynamics
from gmlib.support.affine import Affine
from gmlib.support.linalg import Array


class Paths:
    """Each free path's departure from the tracker's flight. They begin the decision vector."""

    def __init__(
        self, scaling: Scaling, factors: InitialFactors, spacing: int = KNOT_SPACING
    ) -> None:
        self._factors = factors
        kinds = [SparseDynamics(scaling, i, spacing) for i in range(len(scaling.model.A))]
        self._kind_of = np.arange(len(factors.start)) % len(kinds)
        self.dynamics = [kinds[kind] for kind in self._kind_of]  # of each kernel
        self._sizes = np.where(factors.column == 0, scaling.mean_size, scaling.factor_size)
        states, controls = (
            self._paths_of(flight, scaling) for flight in scaling.fly(factors.start)
        )
        self._reference = [flight @ factors.mixing.mT[:, None] for flight in (states, controls)]
        self._feedforward = controls @ factors.nominal
        self.size = len(self._sizes) * kinds[0].width

    def columns(self, variable: cp.Variable, quadratic: bool) -> tuple[Affine, Affine]:
        """Those of the states and of the controls."""
        states, controls = (
            Affine(variable, self._read(part, flight, variable.size), flight, quadratic)
            for part, flight in zip(("states", "controls"), self._reference, strict=True)
        )
        return states, controls

    def defects(self, width: int) -> sparse.csr_array:
        """What has to be zero for the paths to obey the dynamics."""
        each = [self.dynamics[i].defects for i in self._factors.kernel]
        defects = sparse.block_diag(each, format="csr")
        defects.resize(defects.shape[0], width)
        return defects

    def feedforward(self, values: Array) -> Array:
        """V, with shape (N, m)."""
        departures = values[: self.size].reshape(len(self._sizes), -1)
        departure = self.dynamics[0].controls @ (self._factors.nominal * self._sizes @ departures)
        return self._feedforward + departure.reshape(self._feedforward.shape)

    def _paths_of(self, flight: Array, scaling: Scaling) -> Array:
        """The free paths (steps, dimension, paths) in a flight of every kernel's columns."""
        nominal = np.tensordot(scaling.means.weights, flight, 1)
        both = np.concatenate([flight, nominal[None]])
        return np.moveaxis(both[self._factors.kernel, ..., self._factors.column], 0, -1)

    def _read(self, part: str, flight: Array, width: int) -> sparse.csr_array:
        """One of the dynamics' matrices, applied to the paths that each column is mixed from."""
        rows, entries = np.arange(flight.size).reshape(len(flight), -1, flight.shape[-1]), []
        for kind in np.unique(self._kind_of):
            read = getattr(self.dynamics[kind], part).tocoo()
            mixing = self._factors.mixing * self._sizes * (self._kind_of == kind)[:, None, None]
            kernel, column, path = (index[:, None] for index in np.nonzero(mixing))
            values = mixing[kernel, column, path] * read.data
            entries.append(
                (values, rows[kernel, read.row, column], path * read.shape[1] + read.col)
            )
        values, *where = (np.concatenate(each, axis=None) for each in zip(*entries, strict=True))
        return sparse.csr_array((values, tuple(where)), (flight.size, width))
