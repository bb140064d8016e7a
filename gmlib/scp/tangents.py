"""Long, noisy problems: the anchor of the covariance form follows the last policy."""

from dataclasses import replace

import numpy as np

from gmlib.policy import on_model
from gmlib.program.anchor import Anchor
from gmlib.program.planner import Plan, Planner
from gmlib.program.request import Request
from gmlib.program.scaling import GOAL_WEIGHT
from gmlib.support.linalg import Array, compressed, root
from gmlib.support.moments import Moments
from gmlib.verification.recheck import spread_error


def anchored(planner: Planner, request: Request) -> Request:
    """The request with a first anchor: the gentlest regulator that about meets its goals."""
    scaling, model, kernels = planner.scaling(request), request.model, planner.routes.kernels
    goals = [replace(goal, exact=False) for goal in request.goals if goal.pools]
    modest = 0.03 * scaling.factor_size * scaling.control_unit

    def trial(weight: float) -> tuple[float, Anchor]:
        gains = scaling.regulator(goals, weight)
        gains = np.broadcast_to(gains, (len(kernels.weights), *gains.shape[1:]))
        states = model.spread(root(kernels.covariances), gains)
        moments = Moments(
            kernels.weights,
            _beside(scaling.means.states, compressed(states, model.error_columns)),
            _beside(scaling.means.controls, gains @ states[:, :-1]),
        )
        return max(spread_error(goal, moments) for goal in goals), Anchor(gains, moments, modest)

    weight, (least, anchor) = GOAL_WEIGHT, trial(GOAL_WEIGHT)
    for stride in 8 / 2.0 ** np.arange(6):  # bisection of the logarithm
        error, gentler = trial(weight / 10**stride)
        if error <= max(0, least + 0.02):
            weight, anchor = weight / 10**stride, gentler
    return replace(request, anchor=anchor)


def follow(request: Request, plan: Plan) -> Request:
    """Take the tangents at the plan. If it needed none and is safe, there is no more to gain."""
    gains = plan.policy.noise_gains
    if request.anchor is None or gains is None:
        return request
    if request is plan.request and plan.answer.exact and not plan.breach:
        return request
    score = np.inf if plan.excess else plan.score
    same = request.model is plan.request.model
    moments = plan.moments if same else on_model(request.model, gains, plan.moments)
    return replace(request, anchor=request.anchor.moved_to(gains, moments, score))


def _beside(means: Array, factors: Array) -> Array:
    return np.concatenate([means, factors], axis=-1)
