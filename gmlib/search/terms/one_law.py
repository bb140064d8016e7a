"""One law for all the kernels, u_k = v_k + K_k x_k, for a controller that cannot tell them apart.

Under given gains each kernel stays Gaussian, so the cells are those of Theorem 2. But their means
cannot all reach a goal. So a goal holds the mean of the whole mixture, and bounds its second
moment: the pooled bound, with each kernel's miss as one more column.
"""

from dataclasses import dataclass, replace

import numpy as np

from gmlib.paper.problem_2 import GoalRows
from gmlib.policy import Policy
from gmlib.program.assembly import Program
from gmlib.program.layouts.means import MeanMoments
from gmlib.program.subproblem import Term
from gmlib.support.linalg import Array
from gmlib.support.spectral_cone import matrix_inequality


@dataclass(frozen=True, eq=False)
class OneLaw(Term):
    """Until a regulator has been designed for the paths, there are no `gains` to tie them."""

    gains: Array | None  # (N, m, n)
    closing = True

    def add_to(self, program: Program) -> None:
        subproblem, moments = program.subproblem, program.layout.moments
        K = self.gains if subproblem.stage == "path" else subproblem.reference.gains[0]
        if K is not None:
            v = (moments.controls[..., :1] - K @ moments.states[:, :-1, :, :1])[..., 0]
            v = (1 / subproblem.units.control) * v[:, subproblem.problem.controlled]
            program.equalities.append(v[1:] - v[:-1])
        assert isinstance(moments, MeanMoments)
        for rows in program.goals:
            _on_the_whole(rows, moments, program)

    def finished(self, policy: Policy) -> Policy:
        """With gains on every initial state, and not only on those that a kernel can have."""
        K, eye = np.asarray(policy.noise_gains), np.eye(policy.centers.shape[1])
        start = np.broadcast_to(eye, (len(K), *eye.shape))
        return replace(policy, gains=policy.model.closed_loop(start, K)[1], one_law=True)


def _on_the_whole(rows: GoalRows, moments: MeanMoments, program: Program) -> None:
    goal, weights = rows.goal, program.subproblem.weights
    misses, kernel = rows.unit * rows.miss, np.arange(len(weights))[None]
    if goal.pools:
        shares = np.sqrt(weights)[:, None, None]
        columns = ((shares * goal.scaling) @ misses[..., None])[None].side_by_side()
        where = kernel, 0 * kernel + goal.step, (shares * goal.whitening)[None]
        most = (2 * rows.limit - 1) * np.ones(1)
        program.rules.append(matrix_inequality(moments.squares("state", *where), most, columns))
    rows.miss = (1 / rows.unit.max(axis=0)) * (weights[None] @ misses)
    rows.goal = replace(goal, pools=[])
