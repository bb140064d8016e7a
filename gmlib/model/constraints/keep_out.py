"""Zones to stay out of. What is left is not convex, so each cell gets a tangent plane instead.

A zone is where w'(G y + g) < -bound for every w of a set: the unit vectors for a ball, the weights
that sum to one for a polytope. Any one w, a *side*, gives a half-plane that misses the zone. So the
guarantee is that of a wall whichever sides are taken, and only the cost depends on them.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import nnls

from gmlib.model.constraints import geometry, obstacle
from gmlib.model.constraints.chance import On, Polytope, SharedFields
from gmlib.model.distributions.gaussian import Distribution
from gmlib.support import display, inputs
from gmlib.support.affine import Affine
from gmlib.support.linalg import Array, Mask, bisected, nonzero_or, normalized, whitening


class Zones(SharedFields):
    """A constraint whose faces are convex zones that y must stay out of."""

    convex = False

    @abstractmethod
    def as_sides(self, vectors: Array) -> Array:
        """Any vectors (..., p), made into sides."""

    @abstractmethod
    def facing(self, means: Array, reach: Array, metric: Array) -> Array:
        """The sides that leave the most room to the ellipsoids `means + reach @ (unit ball)`.

        These are of G y + g. `metric` is a covariance of it that makes its coordinates comparable.
        """

    @abstractmethod
    def unsafe_interval(self, start: Array, slope: Array, bounds: Array) -> tuple[Array, Array]:
        """The least and the greatest t with start + t slope in the zone; none if they cross."""

    def size_expression(self, images: Affine) -> cp.Expression:
        raise TypeError("a keep-out zone enters a program through its tangent planes")

    def safe_interval(self, start: Array, slope: Array, bounds: Array) -> tuple[Array, Array]:
        raise TypeError("a line leaves a keep-out zone on both sides; see unsafe_interval")


@dataclass(frozen=True, init=False, eq=False, repr=False)
class KeepOut(Zones):
    r"""A chance constraint that keeps the state or the control out of balls: obstacles.

    .. math:: P\left[\|G y_k - c_j\| \ge r_j \text{ for all } j, k\right] \ge 1 - \text{risk}

    The safe set is not convex, so `solve` finds a local optimum. With the default, shared
    feedforward, all the kernels of a mixture usually pass on one side, which can cost much more.
    Give ``feedforward="per_kernel"`` to let them part.

    Parameters
    ----------
    centers : array_like, (zones, p) or (len(steps), zones, p), or a law, or a list of laws
        The centres :math:`c_j`, which may move. One zone may be a flat list. A `Gaussian` or a
        `GaussianMixture` is the uncertain centre of one zone, and a list has one for each of the
        `steps`. The controller does not see that centre, and its kernels are the faces.
    radii : array_like, scalar, (zones,) or (len(steps), zones)
        The radii :math:`r_j`. On the control, a ball about zero is a minimum thrust.
    G : array_like, (p, n), (zones, p, n) or (len(steps), zones, p, n), optional
        Picks coordinates, and is the identity by default. Scaled rows make a zone an ellipsoid,
        which may turn from step to step. The centres are in the coordinates of :math:`G y`.
    on : {"state", "control"} or callable, default "state"
        What :math:`y_k` is: the state, the commanded control, or your function ``f(x, k)`` or
        ``f(x, u, k)``, which returns one number or several.
    risk : float
        The largest probability of a violation, in (0, 0.5]. It has to be given by name.
    steps : sequence of int, optional
        Where the constraint holds; -1 is the last step. The default is 1..N on the state, and
        0..N-1 with the control; on the control alone, it is the problem's `control_steps`.
    name : str, optional
        For tables, plots and error messages.
    scope : {"path", "step"}, default "path"
        Whether `risk` is that of a violation at any of the steps, or at each step on its own.
    tails : {"gaussian", "any"}, default "gaussian"
        With "any", it holds for all noise of the given covariance (distributionally robust).
    between : int, default 0
        It also holds at so many evenly spaced times in the step before each of its `steps`. That
        needs a system made from continuous time.

    Raises
    ------
    ValueError
        If an argument is not finite, has the wrong shape, or is out of range.

    Examples
    --------
    >>> import gmlib as gm
    >>> gm.KeepOut([[5, 0], [8, 1]], [1.5, 1], G=[[1, 0, 0], [0, 1, 0]], risk=0.01)
    KeepOut(2 zones, on='state', risk=0.01)
    >>> gm.KeepOut(gm.GaussianMixture([0.7, 0.3], [[5], [8]], [[0.1]]), 0.6, risk=0.01)
    KeepOut(1 uncertain zone, on='state', risk=0.01)
    """

    centers: Array | Distribution | tuple[Distribution, ...]
    radii: Array
    G: Array | None

    @inputs.labelled(centers="fp", radii="kf", G="py")
    def __init__(
        self,
        centers: ArrayLike | Distribution | Sequence[Distribution],
        radii: ArrayLike,
        G: ArrayLike | None = None,
        on: On = "state",
        *,
        risk: float,
        steps: ArrayLike | None = None,
        name: str | None = None,
        scope: str = "path",
        tails: str = "gaussian",
        between: int = 0,
    ) -> None:
        if (laws := obstacle.as_laws(centers)) is not None:
            centers = obstacle.kernels_of(laws)[1][..., :1, :]
        centers = np.atleast_2d(inputs.as_array("centers", centers))
        radii = inputs.as_array("radii", radii)
        zones = centers.shape[-2]
        if radii.size in (1, zones) and np.squeeze(radii).ndim <= 1:
            radii = radii.ravel() * np.ones(zones)
        elif zones == 1 and radii.ndim == 1:
            radii = radii[:, None]
        if centers.ndim > 3 or radii.ndim > 2 or radii.shape[-1] != zones:
            raise ValueError(
                "centers must be (zones, p) and radii (zones,), with the steps in front if they "
                f"vary; got {centers.shape} and {radii.shape}"
            )
        inputs.as_positive("radii", radii.min())
        shape = () if (G := geometry.as_projection(G, 4)) is None else G.shape
        if shape[-3:-2] not in ((), (1,), (zones,)):
            raise ValueError(f"G must be one matrix, or one for each of {zones} zones; got {shape}")
        inputs.store(self, centers=laws or centers, radii=radii, G=G)
        varies = centers.ndim == 3 or radii.ndim == 2 or len(shape) == 4
        super().__init__(on, risk, steps, name, scope, tails, varies, between)

    def faces(self, dimension: int) -> tuple[Array, Array, Array]:
        c = self.centers
        zones, p = (c := c if isinstance(c, np.ndarray) else obstacle.kernels_of(c)[1]).shape[-2:]
        G = geometry.projection_in(self.G, dimension, p)
        return G * np.ones((zones, 1, 1)), -c, -self.radii * np.ones(zones)

    def kernels(self) -> tuple[Array, Array]:
        if isinstance(self.centers, np.ndarray):
            return super().kernels()
        weights, _, roots = obstacle.kernels_of(self.centers)
        return weights, roots

    def size(self, images: Array) -> Array:
        return -np.linalg.norm(images, axis=-1)

    def as_sides(self, vectors: Array) -> Array:
        return normalized(vectors)

    def facing(self, means: Array, reach: Array, metric: Array) -> Array:
        # The best normal is (C + t)^-1 mean, for the t that puts C times it on the surface. If the
        # ellipsoid holds the centre, t is negative, and the normal leans to the shortest axis.
        variances, axes = np.linalg.eigh(reach @ reach.mT)
        variances, offsets = np.maximum(variances, 0), np.vecmat(means, axes)
        offsets[..., 0] += np.copysign(1e-6 * np.sqrt(variances[..., 0]), offsets[..., 0])
        scaled, above = np.sqrt(variances) * offsets, variances - variances[..., :1]
        largest = np.linalg.norm(scaled, axis=-1, keepdims=True) + 1e-150

        def within(logs: Array) -> Mask:
            squares = (scaled / (above + largest * np.exp(logs))) ** 2
            return np.sum(squares, axis=-1, keepdims=True) < 1

        t = largest * np.exp(bisected(within, 0 * largest, -24, 24))
        return np.matvec(axes, offsets * t / (above + t))

    def unsafe_interval(self, start: Array, slope: Array, bounds: Array) -> tuple[Array, Array]:
        return geometry.ball_interval(start, slope, bounds)

    def loosened(self, amounts: Array) -> str:
        if (lost := self._lost(amounts := self._by_zone(amounts))).all():
            return "remove it"
        rest = np.where(lost, 0, amounts)
        changes = [display.changed("radii", self.radii, rest, -1)] if rest.any() else []
        changes += [f"remove zone {display.spans(np.flatnonzero(lost))}"] if lost.any() else []
        return ", then ".join(changes)

    def eased(self, amounts: Array) -> KeepOut | None:
        radii = display.moved(self.radii, amounts := self._by_zone(amounts), -1)
        if (kept := ~self._lost(amounts)).all() or not kept.any():
            return replace(self, radii=radii) if kept.any() else None
        if (G := self.G) is not None and G.ndim > 2:
            G = self.faces(G.shape[-1])[0][..., kept, :, :]
        centers = np.asarray(self.centers)[..., kept, :]
        return replace(self, centers=centers, radii=radii[..., kept], G=G)

    def _by_zone(self, amounts: Array) -> Array:
        return np.reshape(amounts, (self.radii.shape[-1], -1)).max(axis=1)

    def _lost(self, amounts: Array) -> Mask:
        return np.atleast_2d(display.moved(self.radii, amounts, -1)).min(axis=0) <= 0

    def __repr__(self) -> str:
        noun = "zone" if isinstance(self.centers, np.ndarray) else "uncertain zone"
        return self._describe(display.count(self.radii.shape[-1], noun))


@dataclass(frozen=True, init=False, eq=False, repr=False)
class KeepOutPolytope(Polytope, Zones):
    r"""A chance constraint that keeps the state or the control out of one polytope.

    .. math:: P\left[\text{for all } k, \; a_j^\top y_k \ge b_j \text{ for some } j\right]
        \ge 1 - \text{risk}

    The safe set is not convex, so `solve` finds a local optimum. With the default, shared
    feedforward, all the kernels of a mixture usually pass on one side, which can cost much more.
    Give ``feedforward="per_kernel"`` to let them part.

    Parameters
    ----------
    a : array_like, (planes, n) or (planes, m)
        The outward normals of the forbidden polytope, which is ``a @ y <= b``.
    b : array_like, scalar, (planes,) or (len(steps), planes)
        Its offsets, which may vary by step.
    on : {"state", "control"} or callable, default "state"
        What :math:`y_k` is: the state, the commanded control, or your function ``f(x, k)`` or
        ``f(x, u, k)``, which returns one number or several.
    risk : float
        The largest probability of a violation, in (0, 0.5]. It has to be given by name.
    steps : sequence of int, optional
        Where the constraint holds; -1 is the last step. The default is 1..N on the state, and
        0..N-1 with the control; on the control alone, it is the problem's `control_steps`.
    name : str, optional
        For tables, plots and error messages.
    scope : {"path", "step"}, default "path"
        Whether `risk` is that of a violation at any of the steps, or at each step on its own.
    tails : {"gaussian", "any"}, default "gaussian"
        With "any", it holds for all noise of the given covariance (distributionally robust).
    between : int, default 0
        It also holds at so many evenly spaced times in the step before each of its `steps`. That
        needs a system made from continuous time.

    Raises
    ------
    ValueError
        If an argument is not finite, has the wrong shape, or is out of range.

    Examples
    --------
    >>> import gmlib as gm
    >>> gm.KeepOutPolytope([[1, 0], [-1, 0], [0, 1], [0, -1]], 1, risk=0.01)  # a square
    KeepOutPolytope(4 planes, on='state', risk=0.01)
    """

    def faces(self, dimension: int) -> tuple[Array, Array, Array]:
        a, b = geometry.planes_in(self.a, self.b, dimension)
        lengths = np.linalg.norm(a, axis=1)
        return (a / lengths[:, None])[None], (-b / lengths)[..., None, :], np.zeros(1)

    def size(self, images: Array) -> Array:
        return -images.max(axis=-1)

    def as_sides(self, vectors: Array) -> Array:
        weights = np.maximum(vectors, 0)
        totals = weights.sum(axis=-1, keepdims=True)
        return np.where(totals > 0, weights / nonzero_or(totals), np.eye(vectors.shape[-1])[0])

    def facing(self, means: Array, reach: Array, metric: Array) -> Array:
        lengths = np.sqrt(np.diagonal(metric, axis1=-2, axis2=-1))
        rooms = (means - np.linalg.norm(reach, axis=-1)) / lengths
        sides = np.eye(means.shape[-1])[rooms.argmax(axis=-1)]  # the best single plane
        # Past an edge, mix the planes: min w'C w / 2 - mean'w over w >= 0 projects on the polytope.
        spreads = np.max(np.linalg.norm(reach, axis=-1) / lengths, axis=-1)
        blur = np.maximum(rooms.max(-1) * (np.abs(rooms.max(-1)) + spreads), 1e-2 * spreads**2)
        C = reach @ reach.mT + blur[..., None, None] * metric
        near_edge = np.sum(means + 3 * np.linalg.norm(reach, axis=-1) > 0, axis=-1) > 1
        mixed = near_edge & np.any(means > 0, axis=-1) & (blur > 0)
        halves = whitening(C[mixed] * (1 + 1e-8 * np.eye(means.shape[-1])))
        each = zip(np.linalg.inv(halves).mT, np.matvec(halves, means[mixed]), strict=True)
        if mixed.any():
            sides[mixed] = [nnls(matrix, vector, maxiter=1000)[0] for matrix, vector in each]
        return sides

    def unsafe_interval(self, start: Array, slope: Array, bounds: Array) -> tuple[Array, Array]:
        low, high = geometry.plane_interval(start, slope, -np.asarray(bounds)[..., None])
        return low.max(axis=-1), high.min(axis=-1)

    def loosened(self, amounts: Array) -> str:
        return display.changed("b", self.b, amounts * np.linalg.norm(self.a, axis=1), -1)

    def eased(self, amounts: Array) -> KeepOutPolytope:
        return replace(self, b=display.moved(self.b, amounts * np.linalg.norm(self.a, axis=1), -1))
