"""Problems at the edge of the method, which must simply work."""

from dataclasses import replace

import numpy as np
import pytest
import transcription
from sampling import assert_moments_match, assert_risks_kept

import gmlib as gm


def with_kernels(problem, weights, rows):
    law = problem.initial
    return replace(
        problem, initial=gm.GaussianMixture(weights, law.means[rows], law.covariances[0])
    )


@pytest.mark.parametrize("allocation", ["uniform", "ira", "optimized"])
@pytest.mark.slow
def test_one_kernel_identical_kernels_and_a_gaussian_are_one_problem(paper, allocation):
    gaussian = replace(paper, initial=gm.Gaussian(paper.initial.means[2], paper.target.covariance))
    same = [gaussian, with_kernels(paper, [1], [2]), with_kernels(paper, [0.2, 0.8], [2, 2])]
    costs = [gm.solve(problem, allocation).cost for problem in same]
    own = gm.solve(same[2], allocation, feedforward="per_kernel").cost
    assert own == pytest.approx(costs[0], rel=3e-4 if allocation == "ira" else 1e-6)
    # Under a shared feedforward the copies' cones coincide, so their multipliers are not unique.
    # The solver then misses a bound by 1e-7, and the wider back-off of the retry costs 1e-5.
    assert costs == pytest.approx([costs[0]] * 3, rel=2e-5 if allocation == "uniform" else 3e-4)


@pytest.mark.parametrize("allocation", ["uniform", "ira"])
def test_a_kernel_of_weight_zero_changes_nothing_and_keeps_its_index(paper, allocation):
    law = paper.initial
    means = np.insert(law.means, 1, [100, 100, 0, 0], axis=0)  # far outside the corridor
    initial = gm.GaussianMixture([0.3, 0, 0.4, 0.3], means, law.covariances[0])
    solution = gm.solve(replace(paper, initial=initial), allocation)
    assert solution.cost == pytest.approx(gm.solve(paper, allocation).cost, rel=1e-7)
    assert solution.policy.gains.shape == (4, 20, 2, 4)
    assert set(solution.simulate(500, seed=0).kernels) == {0, 2, 3}


@pytest.mark.parametrize("allocation", ["uniform", "ira", "optimized"])
@pytest.mark.slow
def test_a_kernel_of_weight_1e_9_is_steered_too(paper, allocation):
    solution = gm.solve(with_kernels(paper, [0.5, 1e-9, 0.5 - 1e-9], [0, 1, 2]), allocation)
    without = gm.solve(with_kernels(paper, [0.5, 0.5], [0, 2]), allocation)
    # IRA shares the risk out by the count of active cells, so any kernel changes its steps.
    assert solution.cost == pytest.approx(without.cost, rel=3e-4 if allocation == "ira" else 1e-6)
    np.testing.assert_allclose(solution.states[-1].means[1], paper.target.mean, atol=1e-5)
    assert max(risks.max() for risks in solution.allocation) <= 0.5
    assert_risks_kept(solution.problem, solution.simulate(20_000, seed=0), allowance=3)


@pytest.mark.parametrize("allocation", ["uniform", "ira", "optimized"])
def test_no_constraints(paper, allocation):
    problem = replace(paper, horizon=6, constraints=[])
    solution = gm.solve(problem, allocation)
    assert solution.cost == pytest.approx(transcription.optimal_cost(problem), rel=1e-5)
    assert solution.allocation == gm.joint_risk(solution) == ()


def test_scalar_system_typed_as_numbers():
    problem = gm.Problem(
        gm.LinearSystem(0.9, 0.5),
        6,
        gm.GaussianMixture([0.5, 0.5], [-1, 2], [0.04, 0.09]),
        gm.Gaussian(4, 0.01),
        constraints=[gm.NormBound(2.6, risk=0.01), gm.HalfPlanes(1, 4.5, risk=0.01)],
    )
    solution = gm.solve(problem)
    assert solution.cost == pytest.approx(transcription.optimal_cost(problem), rel=1e-5)
    assert solution.policy.controller(0)(2.1).shape == (1,)


def test_a_start_with_no_spread_at_all(paper):
    problem = replace(paper, initial=replace(paper.initial, covariances=np.zeros((4, 4))))
    solution = gm.solve(problem)
    runs = solution.simulate(1000, seed=0)
    np.testing.assert_allclose(runs.states[:, -1] - paper.target.mean, 0, atol=1e-5)
    assert_risks_kept(problem, runs)


@pytest.mark.parametrize("noise", [None, [0, 1e-3]])
def test_an_inverted_pendulum_that_grows_100_000_fold(noise):
    pendulum = gm.LinearSystem.from_continuous([[0, 1], [9, 0]], [0, 1], 0.15)
    problem = gm.Problem(
        replace(pendulum, D=noise),
        26,
        gm.GaussianMixture([0.5, 0.5], [[0.2, 0], [-0.1, 0.1]], 1e-4 * np.eye(2)),
        gm.Gaussian([0, 0], 1e-4 * np.eye(2)),
        constraints=[gm.NormBound(3, risk=0.01)],
    )
    solution = gm.solve(problem)
    runs = solution.simulate(20_000, seed=0)
    assert_risks_kept(problem, runs)
    assert_moments_match(solution, runs)
    assert np.all(runs.states[:, -1].std(axis=0) < 0.0105)


def test_a_start_1000_deviations_from_every_kernel_goes_to_the_nearest(paper, uniform):
    start = paper.initial.means[1] + [0, 0, 1000 * 0.1, 0]
    controller, policy = uniform.policy.controller(seed=0), uniform.policy
    expected = policy.feedforward[0] + policy.gains[1, 0] @ (start - paper.initial.mean)
    np.testing.assert_allclose(controller(start), expected)
    assert controller.kernel == 1
