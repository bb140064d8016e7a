"""Statistical linearisation: the linear model that fits a step best over a kernel's whole spread.

For a Gaussian, the regression of f(x, u) on x and u has the slopes E [df/dx, df/du] (Stein's
lemma). That form also holds along directions that have no spread, where a regression on samples
would be singular. The expectation is taken by the spherical cubature rule.

The residual r_k is then uncorrelated with x_k and u_k. Its mean becomes the drift, and its
covariance becomes noise. But it is no white noise: it is a function of the same initial error at
every step, so it adds up. By the Cauchy-Schwarz inequality, whatever carries it to a later step,

    cov (sum_k Phi_k r_k) <= N sum_k Phi_k (cov r_k) Phi_k',

so white noise of N times that covariance is on the safe side.
"""

from dataclasses import dataclass, replace

import numpy as np

from gmlib.model.moments import Moments
from gmlib.model.problem import Problem
from gmlib.model.system.dynamics import Dynamics
from gmlib.model.system.linear_model import LinearModel
from gmlib.model.system.varying_noise import Growth, VaryingNoise
from gmlib.program.units import Units
from gmlib.search import particles
from gmlib.search.differences import jacobians, steps_for
from gmlib.search.regression import SensorFit
from gmlib.support.linalg import Array, compressed, nonzero_or, root

# The particles are moved until they change by less than this share of their spread, or so many
# times. The case `phasing` needs three to bring its mean well within what the check allows.
SETTLED, PASSES = 0.05, 4
NEGLIGIBLE = 1e-4  # of the spread: a residual this small changes nothing that a check could see


@dataclass(frozen=True, eq=False)
class Fit:
    """A model with the system's own noise, and what it leaves out. Axes begin with (K, N)."""

    problem: Problem
    moments: Moments[Array]  # of the policy about which it was fitted
    gains: Array
    model: LinearModel  # of the true state
    sensors: SensorFit | None
    residual: Array  # (n, n): a factor of its covariance
    curvature: Array  # (n, n, n + m): how [A B] changes along each column of the state's factor

    @classmethod
    def of(
        cls, problem: Problem, moments: Moments[Array], K: Array, model: LinearModel, units: Units
    ) -> "Fit":
        """The fit that has this model, with the problem's sensors and no residual."""
        navigation, model = problem.navigation, model.controlled_on(problem.controlled)
        sensors = SensorFit.of(navigation, moments.states, units.state) if navigation else None
        return cls(problem, moments, K, model, sensors, 0 * model.A, 0 * model.A)

    def inflated(self, inflation: float) -> LinearModel:
        """The model to steer, with the execution errors and the filter of the policy.

        The residual is white noise in it, of `inflation` times N times its covariance.
        """
        D = compressed(self.model.D, self._white(inflation))
        execution = self.problem.execution_error
        if execution is None and self.sensors is None:
            return replace(self.model, D=D)
        sensors = None if self.sensors is None else self.sensors.inflated(inflation)
        model = replace(self.model, varying=VaryingNoise(D, execution), sensors=sensors)
        start = self.moments.states[:, 0, :, 1 : 1 + len(D[0, 0])]
        return model.under(start, self.gains, self.moments.controls[..., 0])

    def growth(self, dynamics: Dynamics, inflation: float, moments: Moments[Array]) -> Growth:
        """How the noise changes as a policy leaves the one that has these moments on it."""
        scale, white = np.asarray(dynamics.scale), self._white(inflation)
        factors = compressed(moments.of("both")[:, :-1, :, 1:])
        unit = (np.linalg.norm(moments.states[:, 1:, :, 1:], axis=-1) + 1e-3 * scale)[..., None]
        # A departure causes the residual as far as it changes the Jacobians.
        bending = compressed(*np.moveaxis(self.curvature / unit[:, :, None], 2, 0).mT).mT
        # Where the spread happens to be small, it is measured against its usual size too.
        usual = compressed(*factors.swapaxes(0, 1))[:, None] / np.sqrt(factors.shape[1])
        now, least = (np.sum((bending @ each) ** 2, axis=(2, 3)) for each in (factors, 0.1 * usual))
        matters = np.linalg.norm(self.residual / unit, axis=(2, 3)) > NEGLIGIBLE
        share = matters / nonzero_or(now + least, np.inf)
        if self.sensors is not None:  # the policy can narrow only the estimate's part
            estimate = moments.of("both")[:, :-1, :, 1 : -len(scale)]
            now = np.sum((bending @ estimate) ** 2, axis=(2, 3))
        residual = white @ white.mT, 1 - share * now, np.sqrt(share)[..., None, None] * bending
        by_control = _noise_by_control(dynamics, moments.points)
        return Growth(*residual, moments.controls[..., 0], *by_control)

    def _white(self, inflation: float) -> Array:
        return np.sqrt(inflation * self.model.shape[0]) * self.residual


def expected(
    dynamics: Dynamics, points: Array, units: Units, offsets: Array | None = None
) -> tuple[LinearModel, Array]:
    """The model without noise that has the mean of the Jacobians at these points, and those.

    They are taken at plus and minus the `offsets`. With none, it is the plain linearisation.
    """
    steps = steps_for(points, units.both, dynamics.function.precision)
    ends, each = jacobians(dynamics.at, steps, points, offsets)
    n, slopes = ends.shape[-1], each.mean(axis=2)
    drift = ends.mean(axis=2) - np.matvec(slopes, points)
    return LinearModel(slopes[..., :n], slopes[..., n:], drift, slopes[..., :0]), each


def fitted(
    problem: Problem, dynamics: Dynamics, moments: Moments[Array], gains: Array, units: Units
) -> Fit:
    """The fit about a policy with these moments and gains. Its particles are always the same."""
    n, points = moments.shape[1], moments.points
    offsets = np.sqrt(n) * compressed(moments.of("both")[:, :-1, :, 1:])[..., :n].mT
    model, slopes = expected(dynamics, points, units, offsets)
    D, shift = dynamics.noise(points, offsets)
    fit = Fit.of(problem, moments, gains, replace(model, D=compressed(D)), units)
    residuals = _residuals(dynamics, fit)
    mean = residuals.mean(axis=-1, keepdims=True)
    return replace(
        fit,
        model=replace(fit.model, drift=model.drift + mean[..., 0] + shift),
        residual=compressed((residuals - mean) / np.sqrt(residuals.shape[-1])),
        curvature=slopes[:, :, :n] - slopes[:, :, n:],
    )


def _residuals(dynamics: Dynamics, fit: Fit) -> Array:
    """f(x, u) less the model, (K, N, n, particles), on particles that follow the closed loop.

    They first follow the model. Then the residuals that were found push them too, which gives
    them the skew that the true runs have. Either way, all the steps go through one call.
    """
    model, moments, K, (horizon, n, m) = fit.inflated(0), fit.moments, fit.gains, fit.moments.shape
    pairs = particles.pairs(n if model.varying is None else n + m, dynamics.batched)
    x, u = moments.states[..., : 1 + n], moments.controls[..., : 1 + n]
    draws = particles.stratified((horizon + 1, n, pairs))
    xi = particles.orthonormal(draws[0])
    planned = (u - K @ x[:, :-1])[..., 1:] @ xi  # what the policy does beside K
    states = [x[:, 0, :, 1:] @ xi]
    for k in range(horizon - 1):
        known = np.broadcast_to(xi, states[k].shape), states[k]
        fresh = np.broadcast_to(draws[k + 1], states[k].shape)
        w = particles.orthonormal(np.concatenate([*known, fresh], 1))
        controls = planned[:, k] + K[:, k] @ states[k]
        states.append(model.advance(k, states[k], controls, mean=False) + model.D[:, k] @ w[:, -n:])
    half = np.concatenate([np.stack(states, 1), planned + K @ np.stack(states, 1)], axis=2)
    if model.varying is not None:
        half += _unknown_to_the_controller(fit, model, half[:, :, :n])
    cloud = moments.points[..., None] + np.concatenate([half, -half], -1)
    slopes = np.concatenate([model.A, model.B], -1)

    def at(points: Array) -> Array:
        return dynamics.at(points.mT).mT - slopes @ points - model.drift[..., None]

    residuals, moved = at(cloud), np.zeros((*model.drift.shape, 2 * pairs))
    spread = np.linalg.norm(half[:, :, :n], axis=-1).max(axis=1, keepdims=True)
    for _ in range(PASSES - 1):
        pushes, before = residuals - residuals.mean(axis=-1, keepdims=True), moved.copy()
        for k in range(horizon - 1):
            moved[:, k + 1] = (model.A[:, k] + model.B[:, k] @ K[:, k]) @ moved[:, k] + pushes[:, k]
        change = np.max(np.linalg.norm(moved - before, axis=-1) / nonzero_or(spread, np.inf))
        if not SETTLED < change < 1:  # beyond 1 they scatter, as they may under a first policy
            break
        residuals = at(cloud + np.concatenate([moved, K @ moved], axis=2))
    return residuals


def _unknown_to_the_controller(fit: Fit, model: LinearModel, estimates: Array) -> Array:
    """Particles of the filter's error and the execution error, unrelated to those estimates."""
    (count, horizon, n, pairs), m = estimates.shape, model.shape[2]
    draws = np.broadcast_to(particles.stratified((n + m, pairs), 1), (count, horizon, n + m, pairs))
    z = particles.orthonormal(np.concatenate([estimates, draws], axis=2))[:, :, n:]
    error, execution = model.error_columns[:, :-1], np.zeros((m, m))
    if (gates := fit.problem.execution_error) is not None:
        execution = root(gates.covariance(fit.moments.controls))
        execution *= fit.problem.controlled[:, None, None]
    return np.concatenate([error @ z[:, :, : error.shape[-1]], execution @ z[:, :, n:]], axis=2)


def _noise_by_control(dynamics: Dynamics, points: Array) -> tuple[Array, Array]:
    """`slopes` and `curvatures` of D D', which is quadratic for errors in proportion to the thrust.

    Taken m times, the curvatures make up for the products of two controls, which are left out.
    """
    scale, n = np.asarray(dynamics.scale), len(dynamics.white)
    m = points.shape[-1] - n
    if isinstance(dynamics.D, np.ndarray):
        return (zero := np.zeros((*points.shape[:2], m, n, n))), zero
    sizes = np.full(m, 0.1 * np.abs(points[..., n:]).max() or 1e-6)
    sizes = np.maximum(0.1 * np.abs(points[..., n:]).max(axis=(0, 1)), 1e-3 * sizes)
    moves = np.pad(np.vstack([0 * sizes, np.diag(sizes), -np.diag(sizes)]), [(0, 0), (n, 0)])
    D = dynamics.D_at(points[:, :, None] + moves)
    up, down = np.split((D @ D.mT)[:, :, 1:] - (D @ D.mT)[:, :, :1], 2, axis=2)
    curved, h = root(up + down), sizes[:, None, None]
    matters = np.abs(up) + np.abs(down) > NEGLIGIBLE**2 * np.outer(scale, scale)
    matters = matters.any(axis=(-2, -1), keepdims=True)
    return matters * (up - down) / (2 * h), matters * m * (curved @ curved.mT) / (2 * h**2)
