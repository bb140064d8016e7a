from dataclasses import replace

import numpy as np
import problems
import pytest
from scipy import stats

import gmlib as gm


def drifting(initial, *constraints):
    """A plane in which nothing needs to move, so that x_1 = x_0."""
    target = gm.Gaussian(initial.mean, 100 * np.eye(2))
    system = gm.LinearSystem(np.eye(2), np.eye(2))
    return gm.solve(gm.Problem(system, 1, initial, target, constraints=constraints))


def assert_agrees_with_counting(solution, samples=200_000):
    counted = solution.simulate(samples, seed=1).violation_rates
    for risk, rate in zip(gm.joint_risk(solution), counted, strict=True):
        error = np.hypot(risk.error, np.sqrt(max(risk.probability, 1 / samples) / samples))
        assert abs(risk.probability - rate) < 4 * error
    assert counted.max() > 1e-3


def test_figure_2(uniform):
    state, control = gm.joint_risk(uniform)
    assert state.probability == pytest.approx(1.8e-4, rel=0.04)
    assert 0 < state.error < 0.02 * state.probability
    assert control.probability == pytest.approx(2e-5, rel=0.3)


@pytest.mark.parametrize("distance", [2.5, 7])
def test_closed_forms_for_a_corner_and_a_disc(distance):
    corner = gm.HalfPlanes(np.eye(2), [distance] * 2, risk=0.4)
    disc = gm.NormBound(distance + 1, g=[1, 0], on="state", risk=0.4)
    tail = stats.norm.sf(distance)
    expected = 2 * tail - tail**2, stats.ncx2.sf((distance + 1) ** 2, 2, 1)
    risks = gm.joint_risk(drifting(gm.Gaussian([0, 0], np.eye(2)), corner, disc))
    for risk, probability in zip(risks, expected, strict=True):
        assert risk.probability == pytest.approx(probability, rel=0.02)
        assert abs(risk.probability - probability) < 5 * risk.error + 1e-4 * probability


@pytest.mark.parametrize(("wall", "expected"), [(-0.5, stats.norm.sf(-0.5)), (0, 0.5)])
def test_a_mean_that_is_outside(wall, expected):
    solution = drifting(gm.Gaussian([0, 0], np.eye(2)))
    problem = replace(solution.problem, constraints=gm.HalfPlanes([1, 0], wall, risk=0.1))
    risk = gm.joint_risk(replace(solution, problem=problem))[0]
    assert risk.probability == pytest.approx(expected, rel=0.01)


def test_a_kernel_with_no_spread(paper):
    covariances = paper.initial.covariances * np.array([1, 1, 0])[:, None, None]
    constraints = [replace(c, risk=0.3) for c in paper.constraints]
    initial = replace(paper.initial, covariances=covariances)
    assert_agrees_with_counting(gm.solve(replace(paper, initial=initial, constraints=constraints)))


@pytest.mark.parametrize("seed", [1, 6, 9, 11])
def test_random_problems_with_and_without_noise(seed):
    problem = problems.random_problem(seed, noise=seed > 3, tightness=0.85)
    constraints = [replace(c, risk=0.3) for c in problem.constraints]
    assert_agrees_with_counting(gm.solve(replace(problem, constraints=constraints)))


def test_the_error_is_honest_in_the_44_dimensions_of_a_noisy_problem(noisy):
    reference = gm.joint_risk(noisy, directions=2**14, seed=99)[0]
    estimates = [gm.joint_risk(noisy, directions=1024, seed=seed)[0] for seed in range(16)]
    scores = [(risk.probability - reference.probability) / risk.error for risk in estimates]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 2
    counted = noisy.simulate(300_000, seed=0).violation_rates[0]
    assert abs(counted - reference.probability) < 4 * np.sqrt(reference.probability / 300_000)
