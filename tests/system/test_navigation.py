from dataclasses import replace

import numpy as np
import pytest
import reference_cases
from sampling import assert_flies, assert_moments_match, assert_sample_matches, own_flight

import gmlib as gm


@pytest.fixture(scope="module")
def solution():
    problem = reference_cases.problem("output_feedback")
    means = problem.initial.mean + np.outer([-0.2, 0.2], [1, 0, 0, 0])
    start = gm.GaussianMixture([0.4, 0.6], means, problem.initial.covariance)
    return gm.solve(replace(problem, initial=start))


def test_the_moments_are_those_of_the_true_state(solution):
    runs = own_flight(solution)
    assert_moments_match(solution, runs)
    assert_flies(solution, runs)


def test_simulated_estimates_have_the_kalman_filters_error(solution):
    runs, system, sensors = (
        solution.simulate(20_000, 0),
        solution.problem.system,
        solution.problem.navigation,
    )
    assert_moments_match(solution, runs)
    P, C = sensors.initial_error, sensors.C
    for k in range(solution.problem.horizon + 1):
        assert_sample_matches(runs.states[:, k] - runs.estimates[:, k], 0, P)
        P = system.A @ P @ system.A.T + system.D @ system.D.T
        P = P - P @ C.T @ np.linalg.solve(C @ P @ C.T + sensors.noise, C @ P)


def test_later_calls_take_the_measurement(solution):
    controller = solution.policy.controller(0)
    controller(solution.problem.initial.mean)
    with pytest.raises(ValueError, match="measurement"):
        controller(solution.problem.initial.mean)


def test_an_error_larger_than_a_kernel_is_refused_by_name():
    start, sensors = gm.GaussianMixture([0.5, 0.5], [0, 1], [1, 0.1]), gm.Navigation(1, 1, 0.5)
    with pytest.raises(ValueError, match="initial_error is larger than initial kernel 1"):
        gm.Problem(gm.LinearSystem(1, 1), 3, start, gm.Gaussian(0, 1), navigation=sensors)


def test_a_saved_policy_keeps_its_filter(solution, tmp_path):
    solution.save(tmp_path / "policy.npz")
    again = gm.load(tmp_path / "policy.npz")
    assert np.array_equal(own_flight(again, 5).controls, own_flight(solution, 5).controls)
