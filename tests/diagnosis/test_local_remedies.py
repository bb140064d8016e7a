import re
from dataclasses import replace

import numpy as np
import pytest

import gmlib as gm

LINE = gm.NonlinearSystem(lambda x, u, k: x + u + 1e-3 * np.sin(x), 1, 1)


@pytest.mark.parametrize(
    ("system", "feedback"), [(LINE, "optimal"), (gm.LinearSystem(1, 1), "lqr")]
)
def test_the_advised_limit_works_and_is_near_the_least(system, feedback):
    """Four equal steps cover 4 with a limit of 1. The cost would take a far larger first one."""
    laws, bound = (gm.Gaussian(-4, 1e-6), gm.Gaussian(0, 1e-2)), gm.NormBound(0.5, risk=0.01)
    problem = gm.Problem(system, 4, *laws, gm.QuadraticCost(Q=1), bound)
    with pytest.raises(gm.InfeasibleError, match="no proof") as refusal:
        gm.solve(problem, feedback=feedback, guess=np.ones(4))
    limit = float(re.search(r"limit = ([\d.]*\d)", str(refusal.value))[1])
    assert 0.99 < limit < 1.15
    gm.solve(
        replace(problem, constraints=replace(bound, limit=limit)),
        feedback=feedback,
        guess=np.ones(4),
    )


def test_the_advised_target_is_near_the_last_steps_noise():
    problem = gm.Problem(replace(LINE, D=0.2), 3, gm.Gaussian(0, 0.01), gm.Gaussian(1, 0.01))
    with pytest.raises(gm.InfeasibleError) as refusal:
        gm.solve(problem)
    assert 4 <= float(re.search(r"covariance ([\d.]+) times", str(refusal.value))[1]) < 4.4


def test_a_mean_in_a_small_zone_proves_nothing():
    eye = np.eye(2)
    laws, zone = (gm.Gaussian([x, 0], eye) for x in (5, 0)), gm.KeepOut([0, 0], 0.01, risk=0.01)
    with pytest.raises(gm.InfeasibleError, match="^A local search found no policy, which is no"):
        gm.solve(gm.Problem(gm.LinearSystem(eye, eye), 4, *laws, constraints=zone))
