"""How much worse an iterate does on the model about itself than on the one that it was made for."""

from dataclasses import replace

import numpy as np

from gmlib.policy import on_model
from gmlib.program.planner import Iterate
from gmlib.system.linear_model import LinearModel
from gmlib.verification.recheck import spread_error

# An iterate fits if its means then miss by no more than this many of a goal's deviations, and its
# spreads are too wide by no more than this share. Flights cannot tell such amounts from none.
MEAN_TOLERANCE, SPREAD_TOLERANCE = 0.02, 4e-3


def misfit(iterate: Iterate, model: LinearModel) -> float:
    """In tolerances, less one; zero if the iterate fits."""
    planned, misses = iterate.moments, [1.0]
    found = on_model(model, np.asarray(iterate.policy.noise_gains), planned)
    for goal in (replace(goal, exact=False) for goal in iterate.subproblem.goals):
        offset = found.states[:, goal.step, :, 0] - planned.states[:, goal.step, :, 0]
        miss = np.linalg.norm(np.matvec(goal.whitening, offset), axis=1).max()
        allowed = 1 + max(spread_error(goal, planned), 0)
        wider = (1 + spread_error(goal, found)) / allowed - 1
        misses += [miss / MEAN_TOLERANCE / allowed, wider / SPREAD_TOLERANCE]
    each = zip(iterate.subproblem.cells, iterate.clearances, iterate.answer.risks, strict=True)
    for cells, clearance, risks in each:
        if cells.convex:
            slack = cells.slack(new := cells.clearance(found), risks)
            short = np.minimum(cells.slack(clearance, risks), 0)
            reach = np.maximum(new.margins - slack - short, 1e-200)
            misses.append(np.max((short - slack) / reach) / SPREAD_TOLERANCE)
    return float(np.max(misses)) - 1
