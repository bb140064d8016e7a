"""The statistical linearisation of a sensor or an output, over each kernel at each of its steps."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gmlib.model.system.navigation import Navigation
from gmlib.model.system.sensors import Sensors
from gmlib.model.system.user_function import DOUBLE, UserFunction
from gmlib.search import particles
from gmlib.search.differences import REACH, Function, jacobians, jumps, steps_for
from gmlib.support.linalg import Array, Indices, compressed, root


@dataclass(frozen=True, eq=False)
class SensorFit:
    """Linear sensors with their own noise, and a factor (K, N, p, p) of what they leave out."""

    sensors: Sensors
    residual: Array

    @classmethod
    def of(cls, navigation: Navigation, states: Array, scale: Array) -> "SensorFit":
        """About true states with this [mean, factor], (K, N + 1, n, 1 + columns)."""
        (count, horizon, n, _), p = states[:, 1:].shape, navigation.noise.shape[-1]
        C, offsets, residual = (np.zeros((count, horizon, p, *last)) for last in ([n], [], [p]))
        if callable(navigation.C):
            steps = 1 + np.flatnonzero(on := navigation.measured(horizon))
            measure, x = partial(_measured, navigation, steps), states[:, steps]
            fit = regression(measure, x, scale, navigation.function)
            C[:, on], offsets[:, on], residual[:, on] = fit
            if np.abs(residual).max() > 0.1:  # as it is if some particles jump by pi or more
                _refuse_wraps(navigation, steps, x.swapaxes(0, 1))
        else:
            C[:] = navigation.sensors(horizon).C
        noise = np.tile(navigation.noise_factors(horizon), (count, 1, 1, 1))
        return cls(Sensors(C, offsets, noise, root(navigation.initial_error)), residual)

    def inflated(self, inflation: float) -> Sensors:
        """With the residual as white noise. It adds up over the measurements, as that of a step."""
        measurements = np.count_nonzero(self.sensors.C.any(axis=(0, 2, 3)))
        white = np.sqrt(inflation * measurements) * self.residual
        return replace(self.sensors, noise=compressed(self.sensors.noise, white))


def regression(
    function: Function, columns: Array, units: Array, user: UserFunction | None
) -> tuple[Array, Array, Array]:
    """The slopes, the offsets and a factor of the residual, over [mean, factor] (K, rows, i, ...).

    The slopes are the expected Jacobians, by cubature. The rest is measured on particles.
    """
    means, factors = columns[..., 0], compressed(columns[..., 1:])
    if user is not None:
        function(means)  # the first call learns its precision
    steps = steps_for(means, units, user.precision if user else DOUBLE)
    offsets = np.sqrt(len(units)) * factors.mT if factors.any() else None
    slopes, z = jacobians(function, steps, means, offsets)[1].mean(axis=2), means[..., None]
    if offsets is not None:
        count = particles.pairs(len(units), bool(user and user.layouts))
        half = factors @ particles.orthonormal(particles.stratified((len(units), count)))
        z = z + np.concatenate([half, -half], axis=-1)
    rest = function(z.mT).mT - slopes @ z
    mean = rest.mean(axis=-1, keepdims=True)
    return slopes, mean[..., 0], compressed((rest - mean) / np.sqrt(z.shape[-1]))


def _measured(navigation: Navigation, steps: Indices, x: Array) -> Array:
    return navigation.measure(steps, x.swapaxes(0, 1)).swapaxes(0, 1)


def _refuse_wraps(navigation: Navigation, steps: Indices, states: Array) -> None:
    """A linear filter would take such a measurement for noise, at a far higher cost."""
    means, factors = states[..., 0], compressed(states[..., 1:])
    ends = (means[:, :, None] + sign * REACH * factors.mT for sign in (-1, 1))
    low, high = (each.reshape(len(steps), -1, means.shape[-1]) for each in ends)
    for k, i, gap, where in jumps(partial(navigation.measure, steps), low, high, np.ones(1)):
        if np.isclose(gap, [np.pi, 2 * np.pi, 180, 360], rtol=1e-2).any():
            raise ValueError(
                f"measure is discontinuous: at step {steps[k]}, its output {i} jumps by {gap:.3g} "
                f"near the state [{where}], as a wrapped angle does. Measure the angle from a "
                "direction that puts its wrap away from the path, or give its sine and cosine"
            )
