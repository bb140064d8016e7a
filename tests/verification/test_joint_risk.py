import tracemalloc
from dataclasses import replace

import numpy as np
import problems
import pytest
from scipy import stats

import gmlib as gm
from gmlib.policy import Policy


def drifting(initial, *constraints):
    """A space in which nothing needs to move, so that x_1 = x_0."""
    eye = np.eye(initial.dimension)
    target, system = gm.Gaussian(initial.mean, 100 * eye), gm.LinearSystem(eye, eye)
    return gm.solve(gm.Problem(system, 1, initial, target, constraints=constraints))


def under(solution, *constraints):
    """The same policy, judged by other constraints."""
    return replace(solution, problem=replace(solution.problem, constraints=constraints))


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


@pytest.mark.slow
def test_the_error_is_honest_in_the_44_dimensions_of_a_noisy_problem(noisy):
    reference = gm.joint_risk(noisy, directions=2**14, seed=99)[0]
    estimates = [gm.joint_risk(noisy, directions=1024, seed=seed)[0] for seed in range(16)]
    scores = [(risk.probability - reference.probability) / risk.error for risk in estimates]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 2
    counted = noisy.simulate(300_000, seed=0).violation_rates[0]
    assert abs(counted - reference.probability) < 4 * np.sqrt(reference.probability / 300_000)


def ball(n, distance, radius):
    return gm.KeepOut(distance * np.ones(n) / np.sqrt(n), radius, risk=0.1)


def box(low, high):
    eye = np.eye(len(low))
    return gm.KeepOutPolytope(np.r_[eye, -eye], np.r_[high, np.negative(low)], risk=0.1)


sf, ncx2 = stats.norm.sf, stats.ncx2
CLOSED_FORMS = {
    "far ball": (
        12,
        gm.NormBound(37, g=30 * np.eye(12)[0], on="state", risk=0.1),
        ncx2.sf(37**2, 12, 900),
    ),
    "near ball": (
        12,
        gm.NormBound(9, g=0.1 * np.ones(12), on="state", risk=0.1),
        ncx2.sf(81, 12, 0.12),
    ),
    "outside a ball": (3, gm.NormBound(2, g=[3, 0, 0], on="state", risk=0.1), ncx2.sf(4, 3, 9)),
    "small zone": (3, ball(3, 6, 0.01), ncx2.cdf(1e-4, 3, 36)),
    "large zone": (6, ball(6, 30, 24), ncx2.cdf(24**2, 6, 900)),
    "inside a zone": (2, ball(2, 0.5, 1), ncx2.cdf(1, 2, 0.25)),
    "two zones": (
        2,
        gm.KeepOut([[3, 0], [6, 0]], [0.1, 2.5], risk=0.1),
        ncx2.cdf([0.01, 6.25], 2, [9, 36]).sum(),
    ),
    "zone on a line": (1, ball(1, 4, 1), sf(3) - sf(5)),
    "thin box": (2, box([5, -1], [6, -0.999]), (sf(5) - sf(6)) * (sf(0.999) - sf(1))),
    "corner": (3, gm.KeepOutPolytope(-np.eye(3), [-3, -4, -2], risk=0.1), sf([3, 4, 2]).prod()),
    "apex": (3, gm.Cone([0, 0, 0], [1, 1, 0], 1.0, risk=0.1), (1 + np.cos(1)) / 2),
    "wedge": (
        2,
        gm.Cone([-9, 0], [1, 0], np.pi / 4, risk=0.1),
        2 * sf(9 / 2**0.5) - sf(9 / 2**0.5) ** 2,
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_closed_forms_lie_within_the_error(name):
    n, constraint, expected = CLOSED_FORMS[name]
    solution = under(drifting(gm.Gaussian(np.zeros(n), np.eye(n))), constraint)
    for seed in range(3):
        (risk,) = gm.joint_risk(solution, seed=seed)
        assert abs(risk.probability - expected) < 5 * risk.error < 0.2 * expected


def test_a_box_in_eight_dimensions_is_found_though_few_lines_hit_it():
    widths = np.geomspace(1e-3, 3, 8)
    solution = under(drifting(gm.Gaussian(np.zeros(8), np.eye(8))), box(np.ones(8), 1 + widths))
    (risk,), expected = gm.joint_risk(solution, 2**16), np.prod(sf(1) - sf(1 + widths))
    assert abs(risk.probability - expected) < 5 * risk.error < 0.2 * expected


def test_zones_that_a_flat_kernel_cannot_reach_and_cannot_leave():
    solution = drifting(
        gm.GaussianMixture([0.7, 0.3], [[0, 0], [0, 5]], [np.diag([1, 0]), np.zeros((2, 2))])
    )
    zones = [gm.KeepOut(center, 1, risk=0.1, steps=[0]) for center in ([0, 2], [0, 5], [3, 0.6])]
    risks = [risk.probability for risk in gm.joint_risk(under(solution, *zones))]
    assert risks == pytest.approx([0, 0.3, 0.7 * (sf(2.2) - sf(3.8))], rel=1e-3)


def walk(horizon, kernels, *constraints):
    """A random walk in the plane from a known start, with no control."""
    eye, zeros = np.eye(2), np.zeros((kernels, horizon, 2, 2))
    system, short = gm.LinearSystem(eye, eye, eye), drifting(gm.Gaussian([0, 0], eye))
    start = gm.GaussianMixture(np.ones(kernels) / kernels, zeros[:, 0, 0], zeros[:, 0])
    problem = gm.Problem(system, horizon, start, short.problem.target, constraints=constraints)
    routes, controls = np.c_[np.arange(kernels), np.zeros(kernels, int)], zeros[..., 0]
    policy = Policy(system, start, routes, controls[0], controls, zeros, start.means, zeros)
    return replace(short, problem=problem, policy=policy)


def test_a_long_walk_crosses_zero_as_sparre_andersen_says_in_little_memory():
    solution = walk(200, 8, gm.HalfPlanes([1, 1], 0, risk=0.1))
    tracemalloc.start()
    (risk,) = gm.joint_risk(solution)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert abs(risk.probability - (1 - stats.binom.pmf(200, 400, 0.5))) < 4 * risk.error < 0.2
    assert peak < 80e6


def test_the_worst_step_with_bounds_that_vary():
    quantiles = np.array([5, 4.01, 4, 6, 4.2])
    bounds = (quantiles * np.sqrt(np.arange(1, 6)))[:, None] * [1, 1]
    corner = gm.HalfPlanes(np.eye(2), bounds, risk=0.1, scope="step")
    disc = gm.NormBound(bounds[:, 0], on="state", risk=0.1, scope="step")
    risks = [risk.probability for risk in gm.joint_risk(walk(5, 2, corner, disc))]
    assert risks == pytest.approx([2 * sf(4) - sf(4) ** 2, np.exp(-8)], rel=2e-3)


@pytest.mark.parametrize("navigation", [False, True])
def test_every_kind_of_constraint_on_a_noisy_mixture(navigation):
    eye, G = np.eye(4), np.eye(2, 4)
    system = gm.LinearSystem.from_continuous(
        np.eye(4, k=2), eye[:, 2:], 1, noise_intensity=0.01 * eye
    )
    start = gm.GaussianMixture([0.7, 0.3], [[-8, 1, 0, 0], [-8, -1, 1, 0]], 0.2 * eye)
    sensors = gm.Navigation(G, 0.1 * np.eye(2), 0.1 * eye) if navigation else None
    solution = gm.solve(
        gm.Problem(system, 6, start, gm.Gaussian(0 * eye[0], 0.4 * eye), navigation=sensors)
    )
    constraints = [
        gm.HalfPlanes(G, np.c_[np.ones(6), np.linspace(2.5, 1, 6)], risk=0.1),
        gm.NormBound(1.8, risk=0.1),
        gm.Cone([4, 0], [-1, 0], 0.3, G, risk=0.1),
        gm.KeepOut([[-4, 2], [-3.5, 1.5], [0, 0]], [1, 0.7, 0.1], G, risk=0.1),
        gm.KeepOut([0, 0], 0.05, on="control", risk=0.1),
        gm.KeepOutPolytope(np.r_[G, -G], [-2, -1, 5, 3], risk=0.1, steps=[2, 3, 4]),
    ]
    by_step = [replace(constraint, scope="step") for constraint in constraints]
    assert_agrees_with_counting(under(solution, *constraints, *by_step), 100_000)
