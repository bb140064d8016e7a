"""Chance constraints.

Each keeps y, the state, the control or an output, inside one or more faces, `size(G y + g) <=
bound`, at all its steps at once with probability 1 - risk. Theorem 2 of the paper splits that risk
into a share for every kernel, step and face, and asks of each such cell that

    quantile(share) * spread <= margin,

where margin = bound - size(G mean + g) and spread = ||G factor||_2.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from gmlib.model.constraints import geometry
from gmlib.model.constraints import tails as laws
from gmlib.model.constraints.tails import Tail
from gmlib.support import display, inputs
from gmlib.support.affine import Affine
from gmlib.support.linalg import Array, Indices, rank

MAX_RISK = 0.5  # above it a quantile is negative, and the program is not convex
MOST_BETWEEN = 1_000  # times in a step; the size of the problem has its own limit

On = str | Callable[..., Any]


class ChanceConstraint(ABC):
    """The geometry and the tail law of one kind of constraint.

    Every constraint takes these arguments:

    - `on`: "state", "control", or a function f(x, k) or f(x, u, k).
    - `steps`: by default 1..N on the state and 0..N-1 on the control. -1 is the last.
    - `scope`: "path", where `risk` is that of breaking it at any step, or "step", where each step
      has the whole `risk`.
    - `tails`: "gaussian", or "any" to hold under noise of every law with the given covariance.
    - `between`: at how many times within the steps it holds too.
    - `name`: for tables, plots and errors.

    A bound that varies has a first axis with an entry for each of the `steps`.

    A new kind hands these to `super().__init__`, with `varies=True` if its bounds do, and writes
    the four abstract methods of its geometry and `loosened`. `HalfPlanes` is the shortest example.
    """

    on: On
    risk: float
    steps: Indices | None
    name: str | None
    between = 0
    scope = "path"
    tails = "gaussian"
    convex = True  # whether what it allows is
    room: Array | float = 0.0  # added to each face's bound, to try out a remedy
    most_change: float | None = None  # that `loosened` takes, if what it changes is no bound

    def __init__(
        self,
        on: On,
        risk: float,
        steps: Any = None,
        name: str | None = None,
        scope: str = "path",
        tails: str = "gaussian",
        varies: bool = False,
        between: int = 0,
    ) -> None:
        risk = inputs.as_number("risk", risk)
        if not 0 < risk <= MAX_RISK:
            raise ValueError(f"risk must be a probability in (0, {MAX_RISK}]; got {risk:g}")
        if steps is not None:
            steps = inputs.as_indices("steps", steps, inputs.MAX_HORIZON, -inputs.MAX_HORIZON - 1)
            steps = np.array(steps) if varies else np.unique(steps)  # bounds go by this order
        inputs.check_type("name", name, str | None, "a string")
        if not (callable(on) or (isinstance(on, str) and on in ("state", "control"))):
            raise ValueError(f"on must be one of 'state', 'control', or a function; got {on!r:.60}")
        count = inputs.as_number("between", between)
        between = inputs.as_indices("between", count, MOST_BETWEEN)[0]
        inputs.store(self, on=on, risk=risk, steps=steps, name=name, between=between)
        inputs.store(self, scope=inputs.as_choice("scope", scope, ("path", "step")))
        inputs.store(self, tails=inputs.as_choice("tails", tails, ("gaussian", "any")))

    @abstractmethod
    def faces(self, dimension: int) -> tuple[Array, Array, Array]:
        """G (faces, p, dimension), g (faces, p) and the bounds (faces,).

        Those that vary by step have that axis in front.
        """

    @abstractmethod
    def size(self, images: Array) -> Array:
        """The convex function that is bounded, of G y + g along the last axis."""

    @abstractmethod
    def size_expression(self, images: Affine) -> cp.Expression:
        """`size` in cvxpy, for images of shape (cells, p)."""

    def kernels(self) -> tuple[Array, Array]:
        """If the faces are the kernels of a random offset: their weights, and their roots."""
        return np.ones(1), np.zeros((1, 1, 0))

    def quantile(self, risks: Array, rank: int) -> Array:
        """How many spreads of margin a risk needs, where G has this rank. By default, a plane's."""
        return laws.quantile(risks, self.tails, None)

    def tail(self, quantiles: Array, rank: int) -> Array:
        """The inverse of `quantile`."""
        return laws.risk(quantiles, self.tails, None)

    @abstractmethod
    def safe_interval(self, start: Array, slope: Array, bounds: Array) -> tuple[Array, Array]:
        """The least and the greatest t with size(start + t slope) <= bound; (inf, -inf) if none."""

    @abstractmethod
    def loosened(self, amounts: Array) -> str:
        """The change of argument that raises each face's bound by at least its amount."""

    def eased(self, amounts: Array) -> ChanceConstraint | None:
        """The constraint that `loosened` describes, to try it out. None if nothing is left."""
        inputs.store(trial := copy(self), room=self.room + amounts)
        return trial

    def tails_of(self, G: Array) -> list[Tail]:
        """The spreads that a face with this G needs margin for. Most have one."""
        if self.convex and type(self).quantile is ChanceConstraint.quantile:
            ahead, behind, middle = self.size(np.outer([1.0, -1, 0], 1 + np.arange(len(G))))
            if not np.isclose(ahead + behind, 2 * middle):
                raise ValueError("its size is no plane's, so it needs its own quantile and tail")
        return [Tail(slice(None), rank(G), self.quantile, self.tail)]

    def __repr__(self) -> str:
        return self._describe()

    def _describe(self, *leading: str) -> str:
        on = getattr(self.on, "__name__", "function") if callable(self.on) else repr(self.on)
        parts = [*leading, f"on={on}", f"risk={self.risk:g}"]
        parts += [f"between={self.between}"] if self.between else []
        parts += [] if self.steps is None else [f"steps={display.spans(self.steps)}"]
        parts += [] if self.scope == "path" else [f"scope={self.scope!r}"]
        parts += [] if self.tails == "gaussian" else [f"tails={self.tails!r}"]
        parts += [] if self.name is None else [f"name={self.name!r}"]
        return f"{type(self).__name__}({', '.join(parts)})"


@dataclass(frozen=True, init=False, eq=False, repr=False)
class SharedFields(ChanceConstraint):
    """The arguments of every constraint, as the fields that `replace` and saved files go by."""

    on: On
    risk: float
    steps: Indices | None
    name: str | None
    scope: str
    tails: str
    between: int


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Polytope(SharedFields):
    """A constraint on the set a y <= b, to stay in or to stay out of."""

    a: Array
    b: Array

    @inputs.labelled(a="fy", b="kf")
    def __init__(
        self,
        a: ArrayLike,
        b: ArrayLike,
        on: On = "state",
        *,
        risk: float,
        steps: ArrayLike | None = None,
        name: str | None = None,
        scope: str = "path",
        tails: str = "gaussian",
        between: int = 0,
    ) -> None:
        a, b = geometry.as_planes(a, b)
        inputs.store(self, a=a, b=b)
        super().__init__(on, risk, steps, name, scope, tails, between=between, varies=b.ndim == 2)

    def __repr__(self) -> str:
        return self._describe(display.count(len(self.a), "plane"))


@dataclass(frozen=True, init=False, eq=False, repr=False)
class HalfPlanes(Polytope):
    r"""A chance constraint that keeps the state or the control inside a polytope.

    .. math:: P\left[a_j^\top y_k \le b_j \text{ for all } j, k\right] \ge 1 - \text{risk}

    Parameters
    ----------
    a : array_like, (planes, n) or (planes, m)
        The outward normals. One plane may be a flat list. The planes share the one risk.
    b : array_like, scalar, (planes,) or (len(steps), planes)
        The offsets, which may vary by step.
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
    >>> gm.HalfPlanes([[0, 1], [0, -1]], [2, 2], risk=0.01, name="speed")
    HalfPlanes(2 planes, on='state', risk=0.01, name='speed')
    """

    def faces(self, dimension: int) -> tuple[Array, Array, Array]:
        a, b = geometry.planes_in(self.a, self.b, dimension)
        return a[:, None, :], np.zeros((len(a), 1)), b

    def size(self, images: Array) -> Array:
        return images[..., 0]

    def size_expression(self, images: Affine) -> cp.Expression:
        return images.flat()

    def safe_interval(self, start: Array, slope: Array, bounds: Array) -> tuple[Array, Array]:
        return geometry.plane_interval(start[..., 0], slope[..., 0], bounds)

    def loosened(self, amounts: Array) -> str:
        return display.changed("b", self.b, amounts)

    def eased(self, amounts: Array) -> HalfPlanes:
        return replace(self, b=display.moved(self.b, amounts))


@dataclass(frozen=True, init=False, eq=False, repr=False)
class NormBound(SharedFields):
    r"""A chance constraint on a Euclidean norm, such as a limit on the thrust.

    .. math:: P\left[\|G y_k + g\| \le \text{limit for all } k\right] \ge 1 - \text{risk}

    Parameters
    ----------
    limit : float or array_like, (len(steps),)
        The bound, which is positive and may vary by step.
    G : array_like, (p, n) or (p, m), optional
        Picks or mixes coordinates. The default is the identity.
    g : array_like, (p,), optional
        An offset, which is zero by default. For a ball about the point c, give -c.
    on : {"state", "control"} or callable, default "control"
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
    >>> gm.NormBound(6.5, risk=0.005)
    NormBound(6.5, on='control', risk=0.005)
    >>> berth = gm.NormBound(0.5, g=[-3, -4], on="state", risk=0.01, steps=[-1])
    """

    limit: float | Array
    G: Array | None
    g: Array | None

    @inputs.labelled(G="py", g="p")
    def __init__(
        self,
        limit: ArrayLike,
        *,
        G: ArrayLike | None = None,
        g: ArrayLike | None = None,
        on: On = "control",
        risk: float,
        steps: ArrayLike | None = None,
        name: str | None = None,
        scope: str = "path",
        tails: str = "gaussian",
        between: int = 0,
    ) -> None:
        G, limits = geometry.as_projection(G), inputs.as_vector("limit", limit)
        inputs.as_positive("limit", limits.min())
        if g is not None:
            g = inputs.as_vector("g", g, None if G is None else len(G))
        inputs.store(self, limit=limits if limits.size > 1 else limits.item(), G=G, g=g)
        super().__init__(on, risk, steps, name, scope, tails, limits.size > 1, between)

    def faces(self, dimension: int) -> tuple[Array, Array, Array]:
        G = geometry.projection_in(self.G, dimension)
        g = np.zeros(len(G)) if self.g is None else inputs.as_vector("g", self.g, len(G))
        return G[None], g[None], np.asarray(self.limit)[..., None]

    def size(self, images: Array) -> Array:
        return np.linalg.norm(images, axis=-1)

    def size_expression(self, images: Affine) -> cp.Expression:
        return cp.norm(images.rows(), axis=1)

    def quantile(self, risks: Array, rank: int) -> Array:
        return laws.quantile(risks, self.tails, rank)

    def tail(self, quantiles: Array, rank: int) -> Array:
        return laws.risk(quantiles, self.tails, rank)

    def safe_interval(self, start: Array, slope: Array, bounds: Array) -> tuple[Array, Array]:
        return geometry.ball_interval(start, slope, bounds)

    def loosened(self, amounts: Array) -> str:
        return display.changed("limit", self.limit, amounts[0])

    def eased(self, amounts: Array) -> NormBound:
        return replace(self, limit=display.moved(self.limit, amounts[0]))

    def __repr__(self) -> str:
        return self._describe("by step" if np.ndim(self.limit) else f"{self.limit:g}")
