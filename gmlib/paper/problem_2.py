"""Problem 2: the convex program that gives the policy.

The unknowns are the feedforward V and each kernel's gains L^i. The mean mu and the factor
Sigma^(1/2) of every state and control are affine in them (`moments.py`), and every term below is
convex in those two.
"""

from collections.abc import Iterable

import cvxpy as cp
import numpy as np

from gmlib.model.costs import Cost
from gmlib.model.goals import Goal
from gmlib.model.moments import AffineMoments, Epigraph
from gmlib.paper.theorem_2 import ChanceRows, chance_constraint
from gmlib.support.affine import Affine
from gmlib.support.linalg import Array, nonzero_or


class GoalRows:
    """The terminal condition, or a waypoint. In the paper, G is the identity and `limit` is 1."""

    def __init__(self, goal: Goal, moments: AffineMoments, state_unit: Array) -> None:
        kernel = np.arange(len(goal.means))
        self.unit = nonzero_or(np.linalg.norm(goal.G * state_unit, axis=-1))
        mu_N = moments.mean("state", kernel, np.full_like(kernel, goal.step), goal.G)
        self.goal = goal
        self.miss: Affine = (1 / self.unit) * (mu_N - goal.means)  # mu_N^i - mu_f
        self.limit: cp.Expression = cp.Constant(1.0)


def problem_2(
    moments: AffineMoments,
    cost: Cost,
    cost_unit: float,
    goals: Iterable[GoalRows],
    chances: Iterable[ChanceRows],
) -> Epigraph:
    """Minimise J(L, V), subject to the terminal condition and the chance constraints."""
    J, rules = cost.objective(moments, cost_unit)  # Proposition 8
    for goal in goals:
        rules += terminal_condition(moments, goal)  # Proposition 6
    for rows in chances:
        rules += chance_constraint(moments, rows)  # Theorem 2
    return J, rules


def terminal_condition(moments: AffineMoments, rows: GoalRows) -> list[cp.Constraint]:
    """Proposition 6: every kernel ends on mu_f, and their covariances together within Sigma_f."""
    # mu_N^i = mu_f
    goal, rules = rows.goal, [rows.miss.flat() == 0]
    # ||Sigma_f^(-1/2) Y|| <= 1, with Y = [sqrt(alpha_1) (Sigma_N^1)^(1/2), ...]
    if goal.pools and not goal.exact:
        rules += moments.pooled_spread_at_most(goal.step, goal.whitening, goal.pools, rows.limit)
    return rules
