"""The square root of a covariance, convexified: its tangents follow the last policy."""

from dataclasses import replace

import numpy as np

from gmlib.program.disturbance_feedback import noise_gains
from gmlib.program.iterate import Iterate
from gmlib.program.reference import Extrapolation
from gmlib.program.subproblem import Subproblem
from gmlib.scp.settings import Settings


class Tangents:
    """The convexification. It keeps the iterate before, to see where the spreads are heading."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._power = settings, settings.extrapolation
        self._earlier: Iterate | None = None

    def __call__(self, subproblem: Subproblem, iterate: Iterate) -> Subproblem:
        reference, earlier, form = subproblem.reference, self._earlier, iterate.subproblem.form
        if reference is None or form == "means":
            return subproblem
        if (
            subproblem is iterate.subproblem
            and form == "covariances"
            and iterate.answer.exact
            and iterate.feasible
        ):
            return subproblem  # it took no tangents, so there is no more to gain
        moments = iterate.moments if iterate.refit is None else iterate.refit.moments
        gains, trend = np.asarray(iterate.policy.noise_gains), None
        if form == "initial factors":
            gains = noise_gains(moments.states[..., 1:], moments.controls[..., 1:])
            subproblem = replace(subproblem, form="covariances")
        elif (
            earlier is not None and not earlier.violation and earlier.objective < iterate.objective
        ):
            self._power *= self._settings.extrapolation  # the last extrapolation went too far
        elif earlier is not None:
            trend = Extrapolation(
                earlier.moments, self._power, self._settings.longest_extrapolation
            )
        self._earlier = iterate
        floor = reference.floor / 10
        reference = replace(
            reference, gains=gains, moments=moments, floor=floor, extrapolation=trend
        )
        return replace(subproblem, reference=reference)
