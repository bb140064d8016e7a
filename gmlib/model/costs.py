"""What a policy is to minimise."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from gmlib.model.constraints import tails
from gmlib.model.moments import AffineMoments, Epigraph, Moments
from gmlib.model.system.user_function import UserFunction
from gmlib.support import inputs
from gmlib.support.linalg import Array, is_definite, root, spectral_norm

# Where the worst kernel sets the cost, the others' fuel counts this much, so that none is wasted.
TIE_BREAK = 2e-3
# The fuel is at most that of the means, plus the sum of the deviations times the root of a Gaussian
# quadratic form, with a trace of at most m and eigenvalues of at most 1. From this quantile on, no
# such form exceeds a chi-square of m degrees (docs/method.md says what of that is proved). Below it
# some do, so its bound serves there too.
LEAST_QUANTILE = 0.8


class Quadratic(NamedTuple):
    """The sum of (x - tracked)' Q (x - tracked) over the steps 0..N, and of u' R u."""

    Q: Array
    R: Array
    tracked: Array
    slopes: Array | float = 0.0  # of a further, linear term in each state


class Cost(ABC):
    """A cost is written twice: in cvxpy for the solver, and in NumPy for the result."""

    # Whether it sees each step on its own, and only through the methods of `AffineMoments`.
    # Otherwise it gets a column for every disturbance, which is slow on long horizons.
    by_step = False
    convex = True  # whether `expression` is all of it
    padding = 0.0  # the largest share by which `score` exceeds `value`
    functions: tuple[UserFunction, ...] = ()  # the user's, if it has any

    @abstractmethod
    def value(self, moments: Moments[Array]) -> float:
        """The cost of a policy with these moments."""

    @abstractmethod
    def expression(self, moments: AffineMoments, unit: float) -> cp.Expression:
        """The cost divided by `unit`, which is about as large as the optimum."""

    def objective(self, moments: AffineMoments, unit: float) -> Epigraph:
        """What the program minimises, and any constraints that it takes to say so."""
        return self.expression(moments, unit), []

    def score(self, moments: Moments[Array]) -> float:
        """The value of `objective`, by which an iteration judges its progress."""
        return self.value(moments)

    def size(self, moments: Moments[Array]) -> float:
        """How large it is on typical moments. A term says that of the user's functions."""
        return self.value(moments)

    def quadratic(self, horizon: int, n: int, m: int) -> Quadratic:
        """A quadratic cost that likes similar controls. It sets the units, and any regulator."""
        weights = self.fuel_weights(horizon)
        R = (weights / weights.mean())[:, None, None] * np.eye(m)
        return Quadratic(np.zeros((horizon + 1, n, n)), R, np.zeros((horizon + 1, n)))

    def quadratic_weights(self, horizon: int, n: int, m: int) -> tuple[Array, Array]:
        """Its Q and R on the steps 0..N-1."""
        Q, R, *_ = self.quadratic(horizon, n, m)
        return Q[:-1], R

    def terms(self, weight: float) -> list[Any]:
        """The `Term`s that model what `expression` leaves out of `weight` times this cost."""
        return []

    def timed(self, dt: Array | None) -> Cost:
        """The same on a system with these steps."""
        return self

    def at(self, points: Array, n: int) -> Array:
        """The part of it that is the user's functions, at points z (K, N + 1, ..., n + m)."""
        return np.zeros(points.shape[:-1])

    @property
    def parts(self) -> list[tuple[float, Cost]]:
        """The costs that it is a sum of, each with its weight."""
        return [(1.0, self)]

    @property
    def quantiles(self) -> list[tuple[float, FuelCost]]:
        """The parts that promise a quantile of the fuel."""
        return [(w, part) for w, part in self.parts if isinstance(part, FuelCost) and part.quantile]

    def __add__(self, other: object) -> Cost:
        if isinstance(other, Cost):
            return CostSum(*zip(*self.parts, *other.parts, strict=True))
        return self if isinstance(other, int) and other == 0 else NotImplemented  # as `sum` begins

    def __mul__(self, factor: float) -> Cost:
        factor = inputs.as_positive("the factor of a cost", factor)
        return CostSum(*zip(*((factor * weight, part) for weight, part in self.parts), strict=True))

    def __truediv__(self, divisor: float) -> Cost:
        return self * (1 / inputs.as_positive("the divisor of a cost", divisor))

    __radd__, __rmul__, __array_ufunc__ = __add__, __mul__, None

    def fuel_weights(self, horizon: int) -> Array:
        """What |u_k| is multiplied by in the fuel, for each step."""
        return np.ones(horizon)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class QuadraticCost(Cost):
    r"""The expected quadratic cost. By default it is the control energy.

    .. math:: E \sum_{k=0}^{N-1} (x_k - r_k)^\top Q_k (x_k - r_k) + u_k^\top R_k u_k
        + (x_N - r_N)^\top Q_N (x_N - r_N)

    Parameters
    ----------
    Q : array_like, scalar, (N,), (n, n) or (N, n, n), default 0
        Positive semidefinite. A number stands for that multiple of the identity, so a flat list has
        one for each step, and is never a diagonal.
    R : array_like, scalar, (N,), (m, m) or (N, m, m), default 1
        Positive definite, and read in the same way.
    reference : array_like, (n,), (N, n) or (N + 1, n), optional
        The states :math:`r_k` to track, from step 0 on. The default is zero.
    terminal : array_like, scalar or (n, n), optional
        The weight :math:`Q_N` of the last state, which is zero by default. A reference that varies
        then needs N + 1 rows.

    Raises
    ------
    ValueError
        If a weight is not as definite as stated. `Problem` checks the shapes.

    Examples
    --------
    >>> import gmlib as gm
    >>> gm.QuadraticCost(Q=2, reference=[1, 0])
    QuadraticCost(Q=2, R=1, reference=array(2,))
    """

    Q: Array
    R: Array
    reference: Array | None
    terminal: Array | None
    by_step = True

    @inputs.labelled(Q="xx", R="uu", reference="kx", terminal="xx")
    def __init__(
        self,
        Q: ArrayLike = 0,
        R: ArrayLike = 1,
        reference: ArrayLike | None = None,
        terminal: ArrayLike | None = None,
    ) -> None:
        path = None if reference is None else inputs.as_array("reference", reference)
        inputs.store(self, Q=_as_weight("Q", Q), R=_as_weight("R", R), reference=path)
        inputs.store(self, terminal=None if terminal is None else _as_weight("terminal", terminal))
        if not (is_definite(self.R) if self.R.ndim > 1 else self.R.min() > 0):
            raise ValueError("R is singular; expected it to be positive definite")

    def quadratic(self, horizon: int, n: int, m: int) -> Quadratic:
        last = np.zeros(()) if self.terminal is None else self.terminal
        if last.shape not in ((), (n, n)):
            raise ValueError(f"terminal must be a number or a {(n, n)} matrix; got {last.shape}")
        Q = np.r_[_per_step("Q", self.Q, horizon, n), [last if last.ndim else last * np.eye(n)]]
        path = np.zeros(n) if self.reference is None else self.reference
        one = path.size == n and np.squeeze(path).ndim <= 1
        rows = path.reshape(-1, n) if one or (n, path.ndim) == (1, 1) else path
        if not one and rows.shape not in ((horizon + 1, n), (horizon + bool(last.any()), n)):
            raise ValueError(
                f"reference must be one state, {(n,)}, or one for each of the steps 0 to "
                f"{horizon - 1}, {(horizon, n)}, and one more with terminal=; got {path.shape}"
            )
        tracked = rows.take(range(horizon + 1), axis=0, mode="clip")
        return Quadratic(Q, _per_step("R", self.R, horizon, m), tracked)

    def value(self, moments: Moments[Array]) -> float:
        Q, R, tracked, _ = self.quadratic(*moments.shape)
        x, u = moments.less(tracked).states, moments.controls
        each = np.sum(x * (Q @ x), axis=(1, 2, 3)) + np.sum(u * (R @ u), axis=(1, 2, 3))
        return float(moments.weights @ each)

    def expression(self, moments: AffineMoments, unit: float) -> cp.Expression:
        Q, R, tracked, _ = self.quadratic(*moments.shape)
        share = np.sqrt(moments.weights / unit)[:, None, None, None]
        cost = moments.mean_square("control", share * root(R).mT)
        errors = moments.less(tracked)
        return cost + errors.mean_square("state", share * root(Q).mT) if Q.any() else cost

    def __repr__(self) -> str:
        given = ((name, part) for name, part in vars(self).items() if isinstance(part, np.ndarray))
        parts = (f"{name}=array{w.shape}" if w.ndim else f"{name}={w:g}" for name, w in given)
        return f"QuadraticCost({', '.join(parts)})"


@dataclass(frozen=True)
class NormCost(Cost):
    r"""The paper's 2-norm cost, which is the fuel of the mean controls.

    .. math:: \sum_i \alpha_i \sum_k \|E[u_k \mid \text{kernel } i]\|

    Feedback is free under this cost, so it is a lower bound on the expected fuel. `FuelCost` is an
    upper bound, and is usually the better choice.

    Examples
    --------
    >>> import gmlib as gm
    >>> laws = gm.Gaussian(0, 1), gm.Gaussian(3, 0.25)
    >>> round(gm.solve(gm.Problem(gm.LinearSystem(1, 1), 4, *laws, gm.NormCost())).cost, 3)
    3.0
    """

    by_step = True

    def value(self, moments: Moments[Array]) -> float:
        return fuel_bounds(moments, np.ones(moments.shape[0]))[0]

    def expression(self, moments: AffineMoments, unit: float) -> cp.Expression:
        kernel, step = moments.every_control()
        means = moments.mean("control", kernel, step, np.eye(moments.shape[2]) / unit)
        return moments.weights[kernel] @ cp.norm(means.rows(), axis=1)


@dataclass(frozen=True, eq=False, repr=False)
class FuelCost(Cost):
    r"""An upper bound on the mean, or on a quantile, of the fuel or delta-v.

    The fuel is :math:`\sum_k w_k \|u_k\|`. Let :math:`u_k` have the mean :math:`m` and the
    covariance :math:`Y` in kernel :math:`i`. The bounds on the mean and the quantile :math:`p` are

    .. math:: \sum_i \alpha_i \sum_k w_k \sqrt{\|m\|^2 + \operatorname{tr} Y}, \qquad
        \max_i \sum_k w_k \left(\|m\| + \chi^{-1}(p) \, \|Y^{1/2}\|_2\right),

    where :math:`\chi` has as many degrees of freedom as there are controls. The second holds for
    Gaussian controls. On a nonlinear problem the runs check it, and raise it if they have to.

    Parameters
    ----------
    quantile : float, optional
        From 0.5 to below 1, such as 0.99. The formula is no bound below 0.8, so there it is taken
        at 0.8. By default, the mean is bounded.
    weights : array_like, scalar or (N,), or "dt", optional
        The positive :math:`w_k`, which are 1 by default. If the control is an acceleration, "dt"
        gives the delta-v: it stands for the system's steps, also when the duration is free.
        ``runs.fuel`` and ``solution.fuel_bounds`` take the weights too.

    Raises
    ------
    ValueError
        If the quantile is out of range, or a weight is not positive.

    Examples
    --------
    >>> import gmlib as gm
    >>> gm.FuelCost(0.99, weights=[30, 30, 60])
    FuelCost(quantile=0.99, weights=array(3,))
    """

    quantile: float | None = None
    weights: ArrayLike | None = None
    by_step = True

    def __post_init__(self) -> None:
        if isinstance(self.weights, str):
            inputs.as_choice("weights", self.weights, ["dt"])
        elif self.weights is not None:
            inputs.store(self, weights=(weights := inputs.as_vector("weights", self.weights)))
            inputs.as_positive("weights", weights.min())
        if self.quantile is not None:
            quantile = inputs.as_number("quantile", self.quantile)
            inputs.store(self, quantile=quantile, padding=TIE_BREAK)
            if not 0.5 <= quantile < 1:
                raise ValueError(
                    f"quantile must be from 0.5 to below 1, such as 0.99; got {quantile:g}"
                )

    def timed(self, dt: Array | None) -> FuelCost:
        if isinstance(self.weights, str) and dt is None:
            raise ValueError('weights="dt" needs a system that has a dt')
        return replace(self, weights=dt) if isinstance(self.weights, str) else self

    def fuel_weights(self, horizon: int) -> Array:
        weights = np.asarray(1.0 if self.weights is None else self.weights)
        if weights.size not in (1, horizon):
            raise ValueError(
                f"weights must be one number, or one for each of the {horizon} steps; "
                f"got {weights.size}"
            )
        return np.broadcast_to(weights, horizon)

    def value(self, moments: Moments[Array]) -> float:
        if self.quantile is None:
            return fuel_bounds(moments, self.fuel_weights(moments.shape[0]))[1]
        return float(self._each(moments)[moments.weights > 0].max())

    def score(self, moments: Moments[Array]) -> float:
        if self.quantile is None:
            return self.value(moments)
        return self.value(moments) + TIE_BREAK * float(self._each(moments).mean())

    def expression(self, moments: AffineMoments, unit: float) -> cp.Expression:
        kernel, step = moments.every_control()
        weights = self.fuel_weights(moments.shape[0])
        sizes = moments.root_mean_square("control", kernel, step, unit / weights.mean())
        return (moments.weights[kernel] * weights[step] / weights.mean()) @ sizes

    def objective(self, moments: AffineMoments, unit: float) -> Epigraph:
        if self.quantile is None:
            return super().objective(moments, unit)
        (horizon, _, m), (kernel, step) = moments.shape, moments.every_control()
        G = self.fuel_weights(horizon)[step, None, None] * np.eye(m) * horizon / unit
        spreads, rules = moments.spread("control", kernel, step, G)
        means = moments.mean("control", kernel, step, G).rows()
        fuel = cp.norm(means, axis=1) + self._chi(m) * spreads
        each = cp.sum(cp.reshape(fuel, (-1, horizon), order="C"), axis=1) / horizon
        return cp.max(each) + TIE_BREAK * cp.mean(each), rules

    def _each(self, moments: Moments[Array]) -> Array:
        means, factors = moments.controls[..., 0], moments.controls[..., 1:]
        fuel = np.linalg.norm(means, axis=2) + self._chi(moments.shape[2]) * spectral_norm(factors)
        return fuel @ self.fuel_weights(moments.shape[0])

    def _chi(self, m: int) -> float:
        risk = 1 - np.maximum(self.quantile or 0, LEAST_QUANTILE)
        return float(tails.quantile(risk, "gaussian", m))

    def __repr__(self) -> str:
        parts = [] if self.quantile is None else [f"quantile={self.quantile:g}"]
        weights = f"array{self.weights.shape}" if isinstance(self.weights, np.ndarray) else "'dt'"
        parts += [] if self.weights is None else [f"weights={weights}"]
        return f"FuelCost({', '.join(parts)})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, FuelCost) or type(other) is not type(self):
            return NotImplemented
        same_weights = np.array_equal(np.asarray(self.weights), np.asarray(other.weights))
        return self.quantile == other.quantile and same_weights

    def __hash__(self) -> int:
        return hash(self.quantile)


@dataclass(frozen=True, eq=False, repr=False)
class CostSum(Cost):
    """What `+` and `*` make of costs. The fuel is that of its first `FuelCost`."""

    weights: tuple[float, ...]
    costs: tuple[Cost, ...]

    def __post_init__(self) -> None:
        every = {name: all(getattr(c, name) for c in self.costs) for name in ("by_step", "convex")}
        inputs.store(self, **every, padding=max(cost.padding for cost in self.costs))
        inputs.store(self, functions=tuple(f for cost in self.costs for f in cost.functions))
        if len({repr(np.asarray(fuel.weights).tolist()) for _, fuel in self.quantiles}) > 1:
            raise ValueError("the quantiles in a sum must be of one fuel; give them equal weights")

    @property
    def parts(self) -> list[tuple[float, Cost]]:
        return list(zip(self.weights, self.costs, strict=True))

    def timed(self, dt: Array | None) -> CostSum:
        return CostSum(self.weights, tuple(cost.timed(dt) for cost in self.costs))

    def value(self, moments: Moments[Array]) -> float:
        return sum(weight * cost.value(moments) for weight, cost in self.parts)

    def score(self, moments: Moments[Array]) -> float:
        return sum(weight * cost.score(moments) for weight, cost in self.parts)

    def size(self, moments: Moments[Array]) -> float:
        return sum(weight * cost.size(moments) for weight, cost in self.parts)

    def at(self, points: Array, n: int) -> Array:
        return np.sum([weight * cost.at(points, n) for weight, cost in self.parts], axis=0)

    def expression(self, moments: AffineMoments, unit: float) -> cp.Expression:
        return self.objective(moments, unit)[0]

    def objective(self, moments: AffineMoments, unit: float) -> Epigraph:
        each = [cost.objective(moments, unit / weight) for weight, cost in self.parts]
        return cp.sum([J for J, _ in each]), [rule for _, rules in each for rule in rules]

    def quadratic(self, horizon: int, n: int, m: int) -> Quadratic:
        parts = [part for part in self.parts if part[1].convex] or self.parts
        each = [(weight, *cost.quadratic(horizon, n, m)[:3]) for weight, cost in parts]
        scaled = [(w * Q, w * R, w * np.matvec(Q, tracked)) for w, Q, R, tracked in each]
        Q, R, slopes = (np.sum(part, axis=0) for part in zip(*scaled, strict=True))
        return Quadratic(Q, R, np.matvec(np.linalg.pinv(Q), slopes))

    def fuel_weights(self, horizon: int) -> Array:
        fuels = (cost for _, cost in self.quantiles + self.parts if isinstance(cost, FuelCost))
        return next(fuels, FuelCost()).fuel_weights(horizon)

    def __repr__(self) -> str:
        return " + ".join(f"{w:g} * " * (w != 1) + repr(cost) for w, cost in self.parts)


def fuel_bounds(moments: Moments[Array], weights: Array) -> tuple[float, float]:
    """Jensen's bounds on E sum_k weights[k] |u_k|, from below and from above."""
    sizes = (np.linalg.norm(u, axis=(2, 3)) for u in (moments.controls[..., :1], moments.controls))
    low, high = (float(moments.weights @ each @ weights) for each in sizes)
    return low, high


def _as_weight(name: str, value: ArrayLike) -> Array:
    weight = inputs.as_array(name, value)
    if weight.size == 1:
        weight = weight.reshape(())
    if weight.ndim > 1:
        return inputs.as_semidefinite(name, weight)
    if weight.min() < 0:
        raise ValueError(f"{name} must not be negative; got {weight.min():g}")
    return weight


def _per_step(name: str, weight: Array, horizon: int, size: int) -> Array:
    if weight.shape == (size,) and size == horizon:
        raise ValueError(
            f"{name} could be a diagonal or one number per step; "
            f"give np.diag({name}), or a stack of shape {(horizon, size, size)}"
        )
    if weight.shape in ((), (horizon,)):
        weight = weight[..., None, None] * np.eye(size)
    elif weight.shape not in ((size, size), (horizon, size, size)):
        raise ValueError(
            f"{name} must be a number, a {(size, size)} matrix (np.diag makes a diagonal one), "
            f"or one of either for each of the {horizon} steps; got shape {weight.shape}"
        )
    return np.broadcast_to(weight, (horizon, size, size))
