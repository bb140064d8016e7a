"""A chance constraint laid out on a problem: one cell for each kernel, step and face."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np

from gmlib.model.constraints import obstacle
from gmlib.model.constraints.chance import MAX_RISK, ChanceConstraint, HalfPlanes
from gmlib.model.constraints.outputs import Output, takes_control
from gmlib.model.moments import Moments
from gmlib.support import linalg
from gmlib.support.linalg import Array, Indices, Mask, nonzero_or, spectral_norm

_PLANE = HalfPlanes(1, 0, risk=0.5)


@dataclass(frozen=True)
class Clearance:
    """How a policy stands in each cell."""

    margins: Array  # (kernels, steps, faces)
    spreads: Array  # (kernels, steps, faces, tails)


class Cells:
    """One constraint, with its defaults filled in for a horizon and a system.

    It has a *row* for each of its `times`, which count in steps. `G` is (rows, faces, p,
    dimension), `g` is (rows, faces, p) and `bounds` is (rows, faces). Where the faces differ by
    kernel, `G` and `g` have that axis in front. If y is an `output`, its `fit` says how it follows
    from z = [x; u]. If the faces are an obstacle's kernels, they have `weights` in the budget, and
    `scatter` (rows, faces, p, columns) is the factor of g.
    """

    def __init__(
        self,
        constraint: ChanceConstraint,
        horizon: int,
        start: Array,
        m: int,
        burns: Indices | None,
    ) -> None:
        on, self.constraint = constraint.on, constraint
        held = on == "control" or (callable(on) and takes_control(on))
        last = horizon - held
        default = np.arange(not held, last + 1)  # nothing can move x_0
        default = burns if on == "control" and burns is not None else default
        given = default if constraint.steps is None else constraint.steps
        if (wrong := given[(given > last) | (given < -1 - last)]).size:
            raise ValueError(
                f"steps must be from 0 to {last} on the {'control' if held else 'state'}, "
                f"or from -1 back to {-1 - last}; got {wrong[-1]}"
            )
        own, count = np.unique(given := given % (last + 1)), constraint.between * (on != "control")
        ends = np.arange(1, horizon + 1) if constraint.steps is None else own[own > 0]
        self.times = np.union1d(own, ends[:, None] - np.arange(1, 1 + count) / (1 + count))
        self.steps: Indices = self.times.astype(np.intp)  # whose z gives each row's y
        self.output = Output("on", on, self.times, start, m) if callable(on) or count else None
        self.fit = self.output.unfitted(len(start), m) if self.output else None
        self.on = "both" if self.output else str(on)  # what a program takes y from
        dimension = self.output.size if self.output else m if held else len(start)
        G, g, bounds = constraint.faces(dimension)
        self.by_time = partial(_by_time, given, last, self.times)
        self.G, self.g = self.by_time(G, 3), self.by_time(g, 2)
        self.bounds = self.by_time(bounds + constraint.room, 1)
        # Tangent planes stand in for a keep-out zone: then these are a plane's, and its `sides`.
        self.geometry = constraint
        self.sides: Array | None = None
        self.tails = constraint.tails_of(self.G[0, 0])
        self.shape, (weights, roots) = self.bounds.shape, constraint.kernels()
        self.weights = np.broadcast_to(self.by_time(weights, 1), self.shape)
        self.scatter = np.broadcast_to(self.by_time(roots, 3), (*self.g.shape, roots.shape[-1]))
        self.tube: Array | float = 1.0  # the most of the runs beyond a face that can break it
        self._sharing = (1, 2) if constraint.scope == "path" else (2,)  # the axes of one budget
        self.even_risk = constraint.risk / self.weights[None].sum(axis=self._sharing).max()
        self.least_risk = 1e-5 * self.even_risk  # too little to be worth taking away

    @property
    def convex(self) -> bool:
        """Whether a program can hold these cells: not a zone's, but its tangent planes'."""
        return self.geometry.convex

    @property
    def slopes(self) -> Array:
        """G on the state, the control or both, as `on` says."""
        return self.G if self.fit is None else self.G @ self.fit.slopes[:, :, None]

    @property
    def offsets(self) -> Array:
        """The g that goes with those."""
        fit = self.fit
        return self.g if fit is None else self.g + np.matvec(self.G, fit.offsets[:, :, None])

    @property
    def noise(self) -> Array:
        """Further columns of the factor of G y + g, which no policy changes."""
        own = self.G[..., :0] if self.fit is None else self.G @ self.fit.noise[:, :, None]
        return linalg.compressed(own, self.scatter) if self.scatter.size else own

    def but(self, **changes: Any) -> "Cells":
        """A copy with other attributes."""
        vars(other := copy(self)).update(changes)
        return other

    def raised(self, amounts: Array | float) -> "Cells":
        """The same cells with higher bounds."""
        return self.but(bounds=self.bounds + amounts)

    def faced(self, sides: Array) -> "Cells":
        """The zones' supporting hyperplanes with these normals, (kernels, rows, zones, p)."""
        w = self.constraint.as_sides(sides)[..., None, :]  # type: ignore[attr-defined]
        planes = self.but(G=-w @ self.G, g=-np.matvec(w, self.g), scatter=w @ self.scatter)
        planes.geometry, planes.sides = _PLANE, w[..., 0, :]
        if self.scatter.size:
            gaussian = self.constraint.tails == "gaussian"
            tube = obstacle.tube(self.scatter, planes.sides, -self.bounds) if gaussian else 1
            # An absent kernel needs no margin.
            planes.tube = np.where(self.weights > 0, tube, 1e-99)
        return planes

    def unit(self, units: Array) -> Array:
        """How far each coordinate of y moves, if what it is taken from moves by these units."""
        fit = self.fit
        return units if fit is None else np.linalg.norm(fit.slopes * units, axis=-1).max((0, 1))

    def size(self, images: Array) -> Array:
        """The function of G y + g that is bounded."""
        return self.geometry.size(images)

    def totals(self, values: Array | Mask) -> Array:
        """The weighted sum over each kernel's cells that share a budget: (kernels, budgets, 1)."""
        return np.sum(self.weights * values, axis=self._sharing, keepdims=True)

    def spent(self, weights: Array, risks: Array) -> Array:
        """sum_ijk alpha_i beta_j delta_ijk: what the cells' risks take from each budget."""
        return weights @ self.totals(risks)[..., 0]

    def most_risk(self, weights: Array) -> Array:
        """The risk with which each cell alone would take the whole budget, or the cap."""
        shares = weights[:, None, None] * self.weights
        return self.constraint.risk / np.maximum(shares, self.constraint.risk / MAX_RISK)

    def face_risks(self, risks: Array) -> Array:
        """With what probability cells with these risks may lie beyond their faces."""
        return np.minimum(risks / self.tube, MAX_RISK)

    def needed(self, risks: Array) -> Mask:
        """The cells that need any margin. A tube within its risk leaves the path free."""
        return risks < self.tube

    def quantiles(self, risks: Array) -> Array:
        """How many of each of its spreads a cell needs as margin, along a new last axis."""
        return np.stack([tail.quantile(self.face_risks(risks)) for tail in self.tails], axis=-1)

    def values(self, moments: Moments[Array]) -> Array:
        """[mean, factor] of y without `noise`: (kernels, rows, dimension, 1 + columns)."""
        fit = self.fit
        return moments.of(self.on)[:, self.steps] if fit is None else fit.of(moments, self.steps)

    def images(self, moments: Moments[Array]) -> Array:
        """The same of G y + g: (kernels, rows, faces, p, 1 + columns)."""
        images = self.G @ self.values(moments)[:, :, None]
        images[..., 0] += self.g
        return images

    def clearance(self, moments: Moments[Array]) -> Clearance:
        """The margins and spreads of a policy with these moments."""
        images, noise = self.images(moments), self.noise
        if self.scatter.size and not self.convex:  # far from a cloud's mean may still be within it
            reach = self.tails[0].quantile(np.array(self.even_risk)) * noise
            sides = self.constraint.facing(images[..., 0], reach, reach)  # type: ignore[attr-defined]
            return self.faced(sides).clearance(moments)
        spreads = np.stack([spectral_norm(images[..., t.rows, 1:]) for t in self.tails], axis=-1)
        if noise.size:  # exact for a plane, and on the safe side for a norm
            more = [spectral_norm(noise[..., tail.rows, :]) for tail in self.tails]
            spreads = np.hypot(spreads, np.stack(more, axis=-1))
        return Clearance(self.bounds - self.size(images[..., 0]), spreads)

    def slack(self, clearance: Clearance, risks: Array) -> Array:
        """The margin that is left over. A cell holds if this is not negative."""
        slack = clearance.margins - np.sum(self.quantiles(risks) * clearance.spreads, axis=-1)
        return np.where(self.needed(risks), slack, np.inf)

    def risk_in_use(self, clearance: Clearance) -> Array:
        """The least risk with which each cell holds. With no spread, that is 0 or 1."""
        margins, spreads = clearance.margins, clearance.spreads.sum(-1)
        if len(self.tails) == 1:
            risks = self.tails[0].risk(margins / nonzero_or(spreads))
        else:  # e^-690 is near the least positive number
            logs = linalg.bisected(
                lambda t: self.slack(clearance, np.exp(t)) >= 0, 0 * margins, -690, 44
            )
            risks = np.exp(logs)
        risks = np.where(spreads > 0, risks, margins < 0)
        return self.tube * np.where((risks > MAX_RISK) & (self.tube < 1), 1, risks)

    def active(self, clearance: Clearance, risks: Array, rough: bool = False) -> Mask:
        """The cells that use up their margin. Tangents leave a little, so then it is `rough`."""
        margins, closeness = clearance.margins, 1e-2 if rough else 1e-4
        widest = margins.max(axis=(0, 1))
        return self.slack(clearance, risks) <= closeness * margins + 1e-5 * widest

    def centers(self, ranks: Array, draws: Array) -> Array:
        """Those of an obstacle, (runs, rows, p), from each run's rank and standard normal draw."""
        where = np.arange(self.shape[0]), obstacle.present(self.weights, ranks)
        return np.matvec(self.scatter[where], draws[:, None]) - self.g[where]

    def margins(self, values: Array, centers: Array | None = None) -> Array:
        """The margins (samples, rows, faces) of y (rows, samples, dimension).

        With the `centers` of an obstacle, that is the only face.
        """
        if centers is not None:
            images = (values @ self.G[:, 0].mT).swapaxes(0, 1) - centers
            return self.bounds[:, :1] - self.size(images)[..., None]
        rows = self.G.reshape(len(self.steps), -1, self.G.shape[-1])
        # With the samples last in memory, the sizes are taken along long runs of numbers.
        images = (rows @ values.mT).reshape(*self.g.shape, -1) + self.g[..., None]
        return self.bounds - self.size(np.moveaxis(images, -1, 0))


def faced(cells: Sequence[Cells], sides: Sequence[Array | None]) -> list[Cells]:
    """A problem's cells, with hyperplanes for its zones. `sides` may be empty if it has none."""
    each = zip_longest(cells, sides)
    return [one if normals is None else one.faced(normals) for one, normals in each]


def _by_time(steps: Indices, last: int, times: Array, part: Array, axes: int) -> Array:
    """A part of the faces, with an entry for each time. Between two steps, it moves evenly."""
    rising = np.unique(steps)
    if part.ndim == axes:
        return np.broadcast_to(part, (len(times), *part.shape))
    if len(rising) < len(steps):
        raise ValueError("steps names a step twice; with bounds that vary, each may stand once")
    if len(part) not in (len(steps), last + 1):
        raise ValueError(
            f"the bounds or centers vary over {len(part)} steps, but the constraint holds on "
            f"{len(steps)}; expected an entry for each, along the first axis"
        )
    own = len(part) == len(steps)
    part, known = (part[np.argsort(steps)], rising) if own else (part, np.arange(last + 1))
    after = np.minimum(np.searchsorted(known, times), len(part) - 1)
    back = (known[after] - times).clip(0) * np.isin(np.floor(times), known)
    return part[after] + back.reshape(-1, *[1] * axes) * (part[after - 1] - part[after])
