"""terminal="exact": the terminal law is the target."""

from dataclasses import replace

import numpy as np
import pytest
from sampling import assert_risks_kept, kurtosis_score

import gmlib as gm


def assert_ends_on_target(solution):
    end, target = solution.states[-1], solution.problem.target
    np.testing.assert_allclose(end.means - target.mean, 0, atol=1e-5)
    np.testing.assert_allclose(end.covariances - target.covariance, 0, atol=1e-6)


def test_it_passes_a_normality_test_that_the_papers_policy_fails(paper, uniform):
    solution = gm.solve(replace(paper, terminal="exact"))
    runs = solution.simulate(100_000, seed=0)
    assert solution.cost <= 193.84
    assert_ends_on_target(solution)
    assert_risks_kept(paper, runs)
    assert abs(kurtosis_score(runs.states[:, -1])) < 3
    assert kurtosis_score(uniform.simulate(100_000, seed=0).states[:, -1]) > 50


def test_one_step_of_an_integrator_costs_the_wasserstein_distance():
    start, end = np.array([[2, 0.9], [0.9, 1]]), np.array([[0.5, -0.4], [-0.4, 3]])
    laws = gm.Gaussian([0, 0], start), gm.Gaussian([3, 4], end)
    problem = gm.Problem(gm.LinearSystem(np.eye(2), np.eye(2)), 1, *laws, terminal="exact")
    expected = 25 + np.trace(start + end) - 2 * np.sqrt(np.linalg.eigvals(start @ end)).sum()
    assert gm.solve(problem).cost == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("cost", "allocation"),
    [(gm.QuadraticCost(Q=0.01), "ira"), (gm.FuelCost(), "optimized"), (gm.NormCost(), "uniform")],
)
def test_it_combines_with_every_cost_and_allocation(cost, allocation):
    problem = replace(gm.examples.paper(horizon=8, control_limit=7), cost=cost, terminal="exact")
    solution = gm.solve(problem, allocation)
    assert_ends_on_target(solution)
    assert_risks_kept(problem, solution.simulate(20_000, seed=0), allowance=3)


def test_the_nominal_of_a_feedforward_per_kernel_is_the_mean_path(paper):
    solution = gm.solve(paper, feedforward="per_kernel")
    np.testing.assert_allclose(solution.nominal, [law.mean for law in solution.states], atol=1e-8)


def test_a_shared_feedforward_that_cannot_do_it_says_why(paper):
    with pytest.raises(gm.InfeasibleError, match=r"differ \(18.7, 12.7, 2.3.*per_kernel"):
        gm.solve(replace(paper, terminal="exact"), feedforward="shared")


def test_a_shared_feedforward_that_can_do_it_does():
    initial = gm.GaussianMixture([0.5, 0.5], [[-1, 0], [1, 0]], np.eye(2))
    system, target = gm.LinearSystem(np.eye(2), np.eye(2)), gm.Gaussian([3, 4], 0.5 * np.eye(2))
    problem = gm.Problem(system, 3, initial, target, terminal="exact")
    solution = gm.solve(problem, feedforward="shared")
    assert_ends_on_target(solution)
    assert not solution.policy.offsets.any()


@pytest.mark.parametrize("seed", range(4))
def test_a_shared_feedforward_costs_the_least_that_any_rotation_does(seed):
    """Both kernels lie along the first column of their roots, and must end with the same one."""
    rng, eye = np.random.default_rng(seed), np.eye(2)
    e, end = rng.normal(size=2), rng.normal(size=(2, 2))
    roots = np.array([np.column_stack([mean, rng.normal(size=2)]) for mean in (e, -e)])
    laws = (
        gm.GaussianMixture([0.5, 0.5], [e, -e], roots @ roots.mT),
        gm.Gaussian([0, 0], end @ end.T),
    )
    problem = gm.Problem(gm.LinearSystem(eye, eye), 1, *laws, terminal="exact")

    angle = np.linspace(0, 2 * np.pi, 20_000)
    turns = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    turns = np.moveaxis(turns, 2, 0)[:, None]
    each = [np.sum((end @ (turns * [1, flip]) - roots) ** 2, axis=(2, 3)) for flip in (1, -1)]
    least = e @ e + np.min(each, axis=0).mean(axis=1).min()
    assert gm.solve(problem, feedforward="shared").cost == pytest.approx(least, rel=1e-5)


def test_a_singular_kernel_cannot_be_widened(paper):
    initial = replace(paper.initial, covariances=np.diag([1.0, 1, 0, 0]))
    with pytest.raises(gm.InfeasibleError, match="kernel 0 has a singular covariance"):
        gm.solve(replace(paper, initial=initial, terminal="exact"))


@pytest.mark.parametrize("cost", [gm.NormCost(), gm.FuelCost(quantile=0.99)])
@pytest.mark.slow
def test_a_cost_that_leaves_variance_free_still_ends_exactly(cost):
    eye = np.eye(4)
    system = gm.LinearSystem(eye + np.eye(4, k=2), np.eye(4, 2, k=-2), 0.003 * eye[:, 2:])
    laws = gm.Gaussian(-5 * eye[0], 4e-4 * eye), gm.Gaussian(5 * eye[0], 0.01 * eye)
    disc = gm.KeepOut([0, 0], 1, eye[:2], risk=0.01)
    end = gm.solve(gm.Problem(system, 10, *laws, cost, disc, "exact")).states[-1]
    assert end.covariance == pytest.approx(0.01 * eye, abs=1e-7)


def test_noise_takes_a_known_start_to_an_exact_target():
    """Only u_1 = K x_1 can widen it, with (1 + K)^2 0.01 + 0.01 = 1."""
    laws = gm.Gaussian(0, 0), gm.Gaussian(0, 1)
    solution = gm.solve(gm.Problem(gm.LinearSystem(1, 1, 0.1), 2, *laws, terminal="exact"))
    assert solution.cost == pytest.approx(0.01 * (np.sqrt(99) - 1) ** 2, rel=1e-5)
