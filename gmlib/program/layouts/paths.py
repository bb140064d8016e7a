"""The columns of [mean, factor] as sparse functions of the unknowns. Each is a path of the system.

A path's unknowns are [u_0, ..., u_{N-1}, the state at each knot], as departures from the reference.
Keeping the state at every step would triple them. Keeping it at none would make long horizons dense
and unstable systems ill-conditioned. So it is kept at knots a few steps apart.

The first paths carry the initial state (`paper/moments.py`). Under process noise, every w_k may
give each kernel further paths, which are steered freely from step k + 1 on. That is a gain on every
past disturbance, the most that an affine policy can do.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from gmlib.paper.moments import InitialFactors
from gmlib.program.subproblem import Subproblem
from gmlib.support.affine import Affine
from gmlib.support.linalg import Array, Indices, log_growth, root

# Between two knots, a state depends on at most this many controls, and an error grows at most
# tenfold, so that the rows stay short and well scaled.
KNOT_SPACING = 10
GROWTH_BETWEEN_KNOTS = np.log(10)


class Paths:
    """They take the first `size` unknowns. With `disturbances`, the noise has paths too."""

    def __init__(
        self, subproblem: Subproblem, factors: InitialFactors, spacing: int, disturbances: bool
    ) -> None:
        model, units = subproblem.model, subproblem.units
        (horizon, n, m), count = model.shape, len(factors.start)
        if spacing > 1:
            growth = max(1e-9, *map(log_growth, model.A)) / horizon
            spacing = int(np.clip(GROWTH_BETWEEN_KNOTS / growth, 1, spacing))
        self._subproblem, self._factors, self._spacing = subproblem, factors, spacing
        self._knots = np.append(np.arange(spacing, horizon, spacing), horizon)
        self._origin, self._feedforward = self._about_reference()

        # Column `column` of kernel `kernel` is a sum of paths, each times its `share`.
        kernel, column, path = np.nonzero(factors.mixing)
        self._sizes = np.where(factors.column == 0, 1, units.factor)
        share = factors.mixing[kernel, column, path] * self._sizes[path]
        first_step, self._owners = np.zeros(len(self._sizes), int), factors.kernel
        if disturbances:
            if model.D.shape[-1] > n:  # only D D' matters
                model = replace(model, D=root(model.D @ model.D.mT))
            x = model.noise_columns(gains := subproblem.reference.gains)
            noise = x, gains @ x[:, :-1]
            self._origin = [np.concatenate([self._origin[i], noise[i]], -1) for i in (0, 1)]
            owner, w = np.indices((count, noise[0].shape[-1])).reshape(2, -1)
            kernel, column = np.r_[kernel, owner], np.r_[column, 1 + factors.rank + w]
            path = np.r_[path, len(first_step) + np.arange(len(w))]
            share, self._owners = np.r_[share, 0 * w + units.factor], np.r_[self._owners, owner]
            first_step = np.r_[first_step, w // model.D.shape[-1] + 1]  # w_k shows in x_{k+1}
        self._mixing = kernel, column, path, share
        steps = np.r_[np.repeat(np.arange(horizon), m), np.repeat(self._knots - 1, n)]
        free = steps >= first_step[:, None]
        self._index = np.where(free, np.cumsum(free).reshape(free.shape) - 1, -1)
        self.size = int(free.sum())

    def moments(self, z: Affine) -> tuple[Affine, Affine, Affine]:
        """The states, the controls, and the departures' defects (paths, knots, n), in units."""
        units, controlled = self._subproblem.units, self._subproblem.problem.controlled
        (horizon, n, m), knots = self._subproblem.model.shape, self._knots
        blocks, entries = self._from_last_knot()
        kept = horizon * m + np.arange(len(knots) * n).reshape(-1, n)
        own = np.broadcast_to(-np.eye(n), (len(blocks), len(knots), n, n))
        paths, zero = np.arange(len(self._owners)), np.zeros((len(self._owners), len(knots), n, 1))
        steps = np.concatenate([blocks[:, knots], own], axis=-1)
        steps = steps[self._owners % len(blocks)] if len(blocks) > 1 else steps
        unmixed = paths, 0 * paths, paths, np.ones(len(paths))
        defects = self._read(z, steps, np.hstack([entries[knots], kept]), unmixed, zero)
        blocks[:, knots], entries[knots, :n] = np.eye(n, blocks.shape[-1]), kept
        x = self._read(z, units.state[:, None] * blocks, entries, self._mixing, self._origin[0])
        pushes = np.diag(units.control) * controlled[None, :, None, None]
        each = np.arange(horizon * m).reshape(-1, m)
        u = self._read(z, pushes, each, self._mixing, self._origin[1])
        return x, u, defects.reshaped(*zero.shape[:3])

    def feedforward(self, values: Array) -> Array:
        """V, with shape (N, m)."""
        subproblem, V = self._subproblem, self._feedforward
        departures = values[self._index[: len(self._sizes), : V.size]]
        departure = (self._factors.nominal * self._sizes @ departures).reshape(V.shape)
        return V + departure * np.outer(subproblem.problem.controlled, subproblem.units.control)

    def _about_reference(self) -> tuple[list[Array], Array]:
        """The columns where the unknowns are zero, and the feedforward there."""
        factors, reference = self._factors, self._subproblem.reference
        rest = self._subproblem.model.closed_loop(factors.start[..., 1:], reference.gains)
        whole, paths = reference.moments.means().beside(*rest), []
        for columns in (whole.states, whole.controls):
            nominal = np.tensordot(reference.moments.weights, columns, 1)
            both = np.concatenate([columns, nominal[None]])
            paths.append(np.moveaxis(both[factors.kernel, ..., factors.column], 0, -1))
        return [each @ factors.mixing.mT[:, None] for each in paths], paths[1] @ factors.nominal

    def _from_last_knot(self) -> tuple[Array, Indices]:
        """Each x_k from the state at the last knot and the controls since, and where those are.

        The shapes are (models, N + 1, n, unknowns) and (N + 1, unknowns).
        """
        units, spacing = self._subproblem.units, self._spacing
        model = self._subproblem.model.in_units(units.state, units.control)
        (horizon, n, m), width = model.shape, len(units.state) + spacing * len(units.control)
        blocks, pushes = np.zeros((len(model.A), horizon + 1, n, width)), np.eye(width)[n:]
        for j in range(min(spacing, horizon)):  # the steps that are j after a knot, all at once
            A, B = model.A[:, j::spacing], model.B[:, j::spacing]
            before = blocks[:, j:-1:spacing] if j else np.eye(n, width)
            blocks[:, j + 1 :: spacing] = A @ before + B @ pushes[j * m : (j + 1) * m]
        blocks[:, : spacing + 1, :, :n] = 0  # a departure starts at zero
        knot = (np.arange(horizon + 1)[:, None] - 1) // spacing
        states, controls = horizon * m + (knot - 1) * n, knot * spacing * m
        return blocks, np.hstack([states + np.arange(n), controls + np.arange(spacing * m)])

    def _read(
        self, z: Affine, blocks: Array, entries: Indices, mixing: tuple[Any, ...], origin: Array
    ) -> Affine:
        """The blocks (1 or K, steps, rows, c) times the `entries` (steps, c) of each path."""
        kernel, column, path, share = (each[:, None] for each in mixing)
        step, row, j = np.nonzero(blocks.any(axis=0))
        values = share * blocks[kernel % len(blocks), step, row, j]
        columns = self._index[path, entries[step, j]]
        rows = np.ravel_multi_index((kernel, step, row, column), origin.shape)
        kept = (columns >= 0) & (values != 0)
        places, shape = (rows[kept], columns[kept]), (origin.size, z.variable.size)
        return replace(z, matrix=sparse.csr_array((values[kept], places), shape), offset=origin)
