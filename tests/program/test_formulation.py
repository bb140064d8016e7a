"""The optimum against closed forms, and against the paper typed out term by term."""

from dataclasses import replace

import numpy as np
import problems
import pytest
import transcription
from scipy import stats

import gmlib as gm


def integrator(horizon, initial, target, **more):
    return gm.Problem(gm.LinearSystem(1, 1), horizon, initial, target, **more)


def test_scalar_integrator_moves_its_mean_and_shrinks_its_spread_evenly():
    solution = gm.solve(integrator(5, gm.Gaussian(1, 2**2), gm.Gaussian(11, 0.5**2)))
    assert solution.cost == pytest.approx((10**2 + 1.5**2) / 5, rel=1e-6)
    np.testing.assert_allclose(solution.policy.feedforward, 2, rtol=1e-5)
    np.testing.assert_allclose(solution.policy.gains, -1.5 / 2 / 5, rtol=1e-4)
    np.testing.assert_allclose(solution.nominal[:, 0], [1, 3, 5, 7, 9, 11], rtol=1e-5)


def test_a_wide_target_costs_the_minimum_energy_of_the_gramian():
    rng = np.random.default_rng(0)
    A, B = np.eye(3) + 0.2 * rng.normal(size=(8, 3, 3)), rng.normal(size=(8, 3, 2))
    start, goal, gramian = *rng.normal(size=(2, 3)), np.zeros((3, 3))
    drift = start
    for a, b in zip(A, B, strict=True):
        drift, gramian = a @ drift, a @ gramian @ a.T + b @ b.T
    laws = gm.Gaussian(start, 1e-4 * np.eye(3)), gm.Gaussian(goal, np.eye(3))
    expected = (goal - drift) @ np.linalg.solve(gramian, goal - drift)
    assert gm.solve(gm.Problem(gm.LinearSystem(A, B), 8, *laws)).cost == pytest.approx(expected)


def test_state_cost_runs_from_step_0_to_the_last_but_one():
    problem = integrator(1, gm.Gaussian(2, 1), gm.Gaussian(5, 4), cost=gm.QuadraticCost(Q=10))
    assert gm.solve(problem).cost == pytest.approx(10 * (2**2 + 1) + 3**2, rel=1e-6)


def test_an_active_half_plane_leaves_exactly_its_quantile():
    # Meeting x_1 <= 1 takes mean + q deviation = 1, and both are undone in the second step.
    wall = gm.HalfPlanes(1, 1, risk=0.05, steps=[1])
    problem = integrator(2, gm.Gaussian(0, 1), gm.Gaussian(0, 100), constraints=[wall])
    q = stats.norm.isf(0.05)
    solution = gm.solve(problem)
    assert solution.cost == pytest.approx((q - 1) ** 2 / (1 / 2 + q**2), rel=1e-5)
    assert solution.risk_in_use[0].item() == pytest.approx(0.05, rel=1e-5)


def test_norm_cost_of_an_integrator_is_the_distance():
    laws = gm.Gaussian([0, 0], np.eye(2)), gm.Gaussian([3, 4], np.eye(2))
    problem = gm.Problem(gm.LinearSystem(np.eye(2), np.eye(2)), 4, *laws, gm.NormCost())
    assert gm.solve(problem).cost == pytest.approx(5, rel=1e-6)


def test_the_stricter_terminal_condition_bounds_every_kernel(paper, uniform):
    def widest(covariances):
        return np.linalg.eigvals(np.linalg.solve(paper.target.covariance, covariances)).real.max()

    each = gm.solve(replace(paper, terminal="each"))
    assert widest(each.states[-1].covariances) == pytest.approx(1, abs=1e-5)
    assert widest(uniform.states[-1].covariance) == pytest.approx(1, abs=1e-5)
    assert widest(uniform.states[-1].covariances) > 1.1


@pytest.mark.parametrize("seed", range(24))
def test_random_problem_agrees_with_the_transcription(seed):
    problem = problems.random_problem(seed, noise=seed >= 18)
    feedforward = "per_kernel" if seed % 7 == 3 else "shared"
    expected = transcription.optimal_cost(problem, feedforward)
    if np.isinf(expected):
        with pytest.raises(gm.InfeasibleError):
            gm.solve(problem, feedforward=feedforward)
    else:
        assert gm.solve(problem, feedforward=feedforward).cost == pytest.approx(expected, rel=2e-5)
