"""A circular cone: a glide slope, a line of sight, or the pointing of the thrust."""

from __future__ import annotations

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import null_space

from gmlib.model.constraints import tails as laws
from gmlib.model.constraints.chance import On, SharedFields
from gmlib.model.constraints.geometry import as_projection, projection_in
from gmlib.model.constraints.tails import Tail
from gmlib.support import display, inputs
from gmlib.support.affine import Affine
from gmlib.support.linalg import Array, normalized, rank


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Cone(SharedFields):
    r"""A chance constraint that keeps a vector in a circular cone, such as a glide slope.

    .. math:: P\left[\angle(G y_k - \text{apex}, \text{axis}) \le \text{angle for all } k\right]
        \ge 1 - \text{risk}

    At each step, half of the risk covers the deviation across the axis, and half that along it. The
    margin of a point is its distance from the cone's surface.

    Parameters
    ----------
    apex, axis : array_like, (p,)
        The tip of the cone, and the direction in which it opens.
    angle : float or array_like, (len(steps),)
        The half-angle in radians, below pi / 2. It may vary by step.
    G : array_like, (p, n) or (p, m), optional
        Picks or mixes coordinates. The default is the identity.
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
    >>> gm.Cone(apex=[0, 0], axis=[0, 1], angle=0.5, G=[[1, 0, 0], [0, 1, 0]], risk=0.01)
    Cone(0.5 rad, on='state', risk=0.01)
    """

    apex: Array
    axis: Array
    angle: float | Array
    G: Array | None
    most_change = np.pi / 2  # of the angle

    @inputs.labelled(apex="p", axis="p", G="py")
    def __init__(
        self,
        apex: ArrayLike,
        axis: ArrayLike,
        angle: ArrayLike,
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
        axis, angles = inputs.as_vector("axis", axis), inputs.as_vector("angle", angle)
        if len(axis) < 2 or not axis.any():
            raise ValueError(f"axis must be a direction in two dimensions or more; got {axis}")
        if (wrong := angles[(angles <= 0) | (angles >= np.pi / 2)]).size:
            raise ValueError(
                f"angle must be in radians, between 0 and pi / 2; got {wrong[0]:g}. "
                "At pi / 2 the cone is a HalfPlanes, and beyond that it is not convex"
            )
        inputs.store(self, apex=inputs.as_vector("apex", apex, len(axis)), axis=axis)
        inputs.store(self, angle=angles if angles.size > 1 else angles.item(), G=as_projection(G))
        super().__init__(on, risk, steps, name, scope, tails, angles.size > 1, between)

    def faces(self, dimension: int) -> tuple[Array, Array, Array]:
        angle = np.asarray(self.angle)[..., None, None, None]
        along = normalized(self.axis[None])
        across = null_space(along).T
        rows = np.concatenate([np.sin(angle) * along, np.cos(angle) * across], axis=-2)
        G = projection_in(self.G, dimension, len(self.axis))
        return rows @ G, -rows @ self.apex, np.zeros(1)

    def size(self, images: Array) -> Array:
        return np.linalg.norm(images[..., 1:], axis=-1) - images[..., 0]

    def size_expression(self, images: Affine) -> cp.Expression:
        return cp.norm(images[:, 1:].rows(), axis=1) - images[:, 0].flat()

    def tails_of(self, G: Array) -> list[Tail]:
        halves = (slice(0, 1), None), (slice(1, None), max(1, rank(G[1:])))
        return [Tail(rows, size, self.quantile, self.tail, share=0.5) for rows, size in halves]

    def safe_interval(self, start: Array, slope: Array, bounds: Array) -> tuple[Array, Array]:
        height, climb = start[..., 0] + bounds, slope[..., 0]
        offset, stray = start[..., 1:], slope[..., 1:]
        # On the double cone, a t^2 + 2 b t + c = 0.
        a = climb**2 - np.sum(stray**2, axis=-1)
        b = height * climb - np.sum(offset * stray, axis=-1)
        c = height**2 - np.sum(offset**2, axis=-1)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            q = -(b + np.copysign(np.sqrt(np.maximum(b**2 - a * c, 0)), b))
            first, second = np.fmin(q / a, c / q), np.fmax(q / a, c / q)
            only = c / q  # the one crossing of a line along the surface
            crosses = (b**2 >= a * c) & (height - climb * b / a >= 0)
        steep, still = (a >= 0) & (climb != 0), (a == 0) & (climb == 0)
        inside = np.where((height >= 0) & (c >= 0), np.inf, -np.inf)
        cases = [still, steep & (climb > 0), steep, crosses]
        return (
            np.select(cases, [-inside, np.where(a > 0, second, only), -np.inf, first], np.inf),
            np.select(cases, [inside, np.inf, np.where(a > 0, first, only), second], -np.inf),
        )

    def loosened(self, amounts: Array) -> str:
        change = display.changed("angle", self.angle, amounts[0])
        return change if self.eased(amounts) else "remove it"

    def eased(self, amounts: Array) -> Cone | None:
        angle = display.moved(self.angle, amounts[0])
        return replace(self, angle=angle) if np.max(angle) < np.pi / 2 else None

    def quantile(self, risks: Array, rank: int | None) -> Array:
        return laws.quantile(risks, self.tails, rank)

    def tail(self, quantiles: Array, rank: int | None) -> Array:
        return laws.risk(quantiles, self.tails, rank)

    def __repr__(self) -> str:
        return self._describe("by step" if np.ndim(self.angle) else f"{self.angle:.4g} rad")
