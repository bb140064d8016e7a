"""Long, noisy problems: the reference of the covariance form follows the last policy."""

from dataclasses import replace

import numpy as np

from gmlib.policy import on_model
from gmlib.program.planner import Iterate, Planner
from gmlib.program.reference import Reference
from gmlib.program.scaling import GOAL_WEIGHT
from gmlib.program.subproblem import Subproblem
from gmlib.support.linalg import Array, compressed, root
from gmlib.support.moments import Moments
from gmlib.verification.recheck import spread_error


def anchored(planner: Planner, subproblem: Subproblem) -> Subproblem:
    """The subproblem with a first reference: the gentlest regulator that about meets its goals."""
    scaling, model, kernels = planner.scaling(subproblem), subproblem.model, planner.routes.kernels
    goals = [replace(goal, exact=False) for goal in subproblem.goals if goal.pools]
    modest = 0.03 * scaling.factor_size * scaling.control_unit

    def trial(weight: float) -> tuple[float, Reference]:
        gains = scaling.regulator(goals, weight)
        gains = np.broadcast_to(gains, (len(kernels.weights), *gains.shape[1:]))
        states = model.spread(root(kernels.covariances), gains)
        moments = Moments(
            kernels.weights,
            _beside(scaling.means.states, compressed(states, model.error_columns)),
            _beside(scaling.means.controls, gains @ states[:, :-1]),
        )
        return max(spread_error(goal, moments) for goal in goals), Reference(gains, moments, modest)

    weight, (least, reference) = GOAL_WEIGHT, trial(GOAL_WEIGHT)
    for stride in 8 / 2.0 ** np.arange(6):  # bisection of the logarithm
        error, gentler = trial(weight / 10**stride)
        if error <= max(0, least + 0.02):
            weight, reference = weight / 10**stride, gentler
    return replace(subproblem, reference=reference)


def follow(subproblem: Subproblem, iterate: Iterate) -> Subproblem:
    """Take the tangents at the iterate. If it needed none and is safe, there is no more to gain."""
    gains = iterate.policy.noise_gains
    if subproblem.reference is None or gains is None:
        return subproblem
    if subproblem is iterate.subproblem and iterate.answer.exact and not iterate.violation:
        return subproblem
    score = np.inf if iterate.excess else iterate.score
    same = subproblem.model is iterate.subproblem.model
    moments = iterate.moments if same else on_model(subproblem.model, gains, iterate.moments)
    return replace(subproblem, reference=subproblem.reference.moved_to(gains, moments, score))


def _beside(means: Array, factors: Array) -> Array:
    return np.concatenate([means, factors], axis=-1)
