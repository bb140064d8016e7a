"""The square root of a covariance: its tangents follow the last policy, and where it is heading."""

from dataclasses import dataclass, replace

import numpy as np

from gmlib.program.assembly import Program
from gmlib.program.layouts.covariances import Covariances, Tangency
from gmlib.program.layouts.layout import StartFactors, regression
from gmlib.program.layouts.means import Means
from gmlib.program.subproblem import Iterate, Subproblem
from gmlib.program.units import Reference
from gmlib.scvx import Step
from gmlib.verification.recheck import TERMINAL_TOLERANCE, spread_error

# Tangents are taken where the spreads are heading, by this power of their last change. Without
# that, the cases `docking` and `station_keeping` take half as many programs again.
EXTRAPOLATION = 0.8
# A proximal term is the gains' own trust region, with a weight in this range. It doubles when the
# cost of a nonlinear problem swings: the gains and the noise that is fitted to them then chase each
# other, which takes a car up to 30 programs in place of 12. It rises tenfold while an exact target
# is filled with variance that no gain makes, which it penalises too.
PROXIMAL_WEIGHTS = (1e-3, 1.0)


@dataclass(frozen=True, eq=False)
class Tangents(Tangency):
    """It goes with the covariance layout."""

    floor: float = 0.3  # at first, since a regulator may leave a control idle; it falls tenfold
    power: float = EXTRAPOLATION
    previous: Iterate | None = None
    proximal_weight: float = 0.0

    def add_to(self, program: Program) -> None:
        if self.proximal_weight and isinstance(program.layout, Covariances):
            program.objective += self.proximal_weight * program.layout.distance()

    def moved(self, subproblem: Subproblem, iterate: Iterate, step: Step | None) -> Subproblem:
        layout, previous, moments = iterate.subproblem.layout, self.previous, iterate.moments
        alone = subproblem is iterate.subproblem and layout is Covariances  # no other term moved
        if alone and not (iterate.tangents or iterate.violation):
            return subproblem  # there is no more to gain
        if linear := subproblem.problem.linear:
            gains = np.asarray(iterate.policy.noise_gains)
            if layout is StartFactors:
                gains = regression(moments.controls[..., 1:], moments.states[..., 1:])
            reference = Reference(gains, moments)
            subproblem = replace(subproblem, reference=reference, layout=Covariances)
        else:  # where only the means are off, the cheap program mends them
            errors = (spread_error(goal, subproblem.reference.moments) for goal in subproblem.goals)
            enough = not iterate.violation and max(errors, default=0) <= 0
            cheap = enough and (layout is Means or bool(step and step.stationary))
            subproblem = replace(subproblem, layout=Means if cheap else Covariances)
        if layout is Means:
            return subproblem
        latest = replace(iterate, subproblem=iterate.subproblem.without(Tangents))
        earlier = previous.moments if previous else None
        term = replace(self, floor=self.floor / 10, earlier=earlier, previous=latest)
        too_far = previous and not previous.violation and previous.objective < iterate.objective
        if too_far:
            term = replace(term, earlier=None, power=EXTRAPOLATION * self.power)
        # The cost swings if it has risen before, and has fallen since.
        swings = too_far and self.power < EXTRAPOLATION and self.earlier is not None
        miss = max((spread_error(g, moments) for g in subproblem.goals if g.exact), default=0)
        if (unfilled := miss > TERMINAL_TOLERANCE) or (swings and not linear):
            weight = (10 if unfilled else 2) * self.proximal_weight
            term = replace(term, proximal_weight=float(np.clip(weight, *PROXIMAL_WEIGHTS)))
        return subproblem.with_term(term)
