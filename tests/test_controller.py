import numpy as np
import pytest
from sampling import assert_sample_matches
from scipy import stats

import gmlib as gm


@pytest.fixture(scope="module")
def overlapping():
    initial = gm.GaussianMixture([0.3, 0.7], [0, 1], [1, 0.5])
    return gm.solve(gm.Problem(gm.LinearSystem(1, 1), 3, initial, gm.Gaussian(5, 0.1)))


def test_it_applies_the_papers_law_with_the_kernel_of_the_first_call(paper, uniform):
    policy, start = uniform.policy, paper.initial.means[2] + 0.05
    controller, x = policy.controller(seed=0), start
    for k in range(paper.horizon):
        u = controller(x)
        expected = policy.feedforward[k] + policy.gains[2, k] @ (start - paper.initial.mean)
        np.testing.assert_allclose(u, expected)
        x = paper.system.A @ x + paper.system.B @ u
    with pytest.raises(ValueError, match="past its horizon of 20 steps"):
        controller(x)


def test_the_kernel_is_drawn_from_the_posterior(overlapping):
    controller = overlapping.policy.controller(seed=0)
    controller(np.full((40_000, 1), 0.2))
    odds = 0.7 * stats.norm(1, 0.5**0.5).pdf(0.2) / (0.3 * stats.norm.pdf(0.2))
    assert controller.kernel.mean() == pytest.approx(odds / (1 + odds), abs=0.01)


def test_runs_that_drew_a_kernel_follow_its_gaussian_though_kernels_overlap(overlapping):
    runs = overlapping.simulate(50_000, seed=0)
    for k, law in enumerate(overlapping.states):
        for i in range(2):
            points = runs.states[runs.kernels == i, k]
            assert_sample_matches(points, law.means[i], law.covariances[i])


def test_bad_states_are_refused_and_do_not_use_up_a_step(uniform):
    controller = uniform.policy.controller()
    with pytest.raises(ValueError, match=r"x must have shape \(4,\)"):
        controller([1, 2, 3])
    with pytest.raises(ValueError, match="x is NaN"):
        controller([1, 2, 3, np.nan])
    assert controller(np.ones((7, 4))).shape == (7, 2)
    with pytest.raises(ValueError, match="shape of the first call"):
        controller(np.ones(4))
    assert controller.step == 1


def test_simulation_is_seeded(uniform):
    first, again, other = (uniform.simulate(50, seed=seed) for seed in (3, 3, 4))
    assert (first.states.shape, first.controls.shape) == ((50, 21, 4), (50, 20, 2))
    np.testing.assert_array_equal(first.states, again.states)
    assert not np.array_equal(first.states, other.states)


def test_simulation_flies_the_users_own_states(paper, uniform):
    runs = uniform.simulate(initial_states=paper.initial.means, seed=0)
    np.testing.assert_array_equal(runs.states[:, 0], paper.initial.means)
    np.testing.assert_allclose(runs.states[:, -1] - paper.target.mean, 0, atol=1e-5)
    assert uniform.simulate(5, initial_states=paper.initial.mean).states.shape == (5, 21, 4)
    with pytest.raises(ValueError, match="samples is 5, but there are 3"):
        uniform.simulate(5, initial_states=paper.initial.means)


@pytest.mark.parametrize("nothing", [None, np.nan, [np.nan, np.nan], [None, None]])
@pytest.mark.parametrize("navigation", [None, gm.Navigation(np.eye(2), *[1e-4 * np.eye(2)] * 2)])
def test_without_a_measurement_it_predicts(navigation, nothing):
    A, B = np.array([[1, 0.5], [0, 1]]), np.array([[0.125], [0.5]])
    laws = gm.Gaussian([0, 0], 0.01 * np.eye(2)), gm.Gaussian([3, 0], 0.002 * np.eye(2))
    problem = gm.Problem(gm.LinearSystem(A, B, 0.01 * np.eye(2)), 6, *laws, navigation=navigation)
    policy, start = gm.solve(problem).policy, np.array([0.05, 0.01])
    blind, told = policy.controller(0), policy.controller(0)
    predicted = A @ start + B @ blind(start)
    told(start)
    assert blind(nothing) == pytest.approx(told(predicted))
    assert navigation is None or blind.estimate == pytest.approx(predicted)
    with pytest.raises(ValueError, match="x "):
        policy.controller(0)(nothing)  # nothing predicts the start


def test_in_a_batch_only_the_entries_that_are_missing_are_predicted():
    laws, eye = [gm.Gaussian([0, 0], np.eye(2))] * 2, np.eye(2)
    sensor = gm.Navigation(eye, 0.25 * eye, 0.25 * eye)  # the first gain is a half
    problem = gm.Problem(gm.LinearSystem(eye, eye), 2, *laws, navigation=sensor)
    controller = gm.solve(problem).policy.controller(0)
    controller(np.zeros((2, 2)))
    controller([[2, np.nan], [4, 6]])
    assert controller.estimate == pytest.approx(np.array([[1, 0], [2, 3]]), abs=1e-6)
