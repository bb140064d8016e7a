"""The kernel that the controller draws, when kernels are thin and states are rounded."""

import numpy as np
import pytest
from scipy import special, stats

import gmlib as gm

EYE, ZERO = np.eye(3), np.zeros(3)
FLAT, LINE, POINT = np.diag([1.0, 0, 1]), np.diag([1.0, 0, 0]), 0 * EYE
UNITS = np.array([1e3, 1, 1e-3])
TURN = stats.ortho_group.rvs(3, random_state=1)


def digits(count):
    return lambda x: np.char.mod(f"%.{count}g", x).astype(float)


ROUNDINGS = {
    "float32": np.float32,
    "six digits": digits(6),
    "nine digits": digits(9),
    "six digits read as float32": lambda x: np.float32(digits(6)(x)),
    "a tiny offset": lambda x: x + 2e-9 * UNITS,
}
LAYOUTS = {
    "flat, far from round": ([ZERO, 20 * EYE[0]], [EYE, FLAT]),
    "flat, inside round": ([ZERO, 3 * EYE[1]], [EYE, FLAT]),
    "nearly flat, inside round": ([ZERO, 3 * EYE[1]], [EYE, FLAT + 1e-18 * EYE]),
    "point, inside round": ([ZERO, EYE[1]], [EYE, POINT]),
    "parallel": ([ZERO, EYE[1]], [FLAT, FLAT]),
    "one of each rank": ([ZERO, 3 * EYE[1], EYE[2], ZERO + 1], [EYE, FLAT, LINE, POINT]),
    "narrow, on a long line": ([ZERO, 300 * EYE[0]], [1e6 * LINE, 0.01 * EYE]),
}


def placed(layout, turn, origin):
    means, covariances = map(np.array, LAYOUTS[layout])
    frame = UNITS[:, None] * turn
    means = means @ frame.T + origin * UNITS * [1.2345678, -1.1111111, 0]
    return gm.GaussianMixture(
        np.ones(len(means)) / len(means), means, frame @ covariances @ frame.T
    )


def worst_share_misdrawn(law, change=np.array):
    kernels = enumerate(map(gm.Gaussian, law.means, law.covariances))
    return max(1 - law.posterior(change(one.sample(500, i)))[:, i].mean() for i, one in kernels)


@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_rounded_samples_draw_their_own_kernel(layout, rounding):
    for turn in (EYE, TURN):
        assert worst_share_misdrawn(placed(layout, turn, 0), ROUNDINGS[rounding]) < 1e-5
        assert worst_share_misdrawn(placed(layout, turn, 1000), ROUNDINGS[rounding]) < 1e-3


@pytest.mark.parametrize("layout", LAYOUTS)
def test_exact_samples_draw_their_own_kernel(layout):
    for turn in (EYE, TURN):
        assert worst_share_misdrawn(placed(layout, turn, 1000)) < 1e-8


@pytest.mark.parametrize("error", 10.0 ** np.arange(-16, 1))
def test_no_size_of_error_sends_a_point_to_a_distant_kernel(error):
    law = placed("flat, far from round", TURN, 0)
    assert worst_share_misdrawn(law, lambda x: x + error * UNITS * TURN[:, 1]) < 1e-9


def test_a_flat_kernel_takes_few_exact_samples_of_one_that_it_cuts_in_half():
    law = gm.GaussianMixture([0.5, 0.5], [0, 0], [1, 0])
    x = np.geomspace(1e-14, 8, 2000) * np.pi / 3
    assert 2 * np.trapezoid(law.posterior(x)[:, 1] * stats.norm.pdf(x), x) < 5e-6


@pytest.mark.parametrize("turn", [EYE, TURN])
@pytest.mark.parametrize("change", [np.array, np.float32, digits(6)])
def test_kernels_on_one_support_keep_their_true_odds(turn, change):
    means = np.array([[0, 2, 0], [1, 2, 0], [9, 9, 9]]) @ turn.T
    covariances = turn @ [LINE, 4 * LINE, EYE] @ turn.T
    law, x = gm.GaussianMixture([0.2, 0.5, 0.3], means, covariances), np.linspace(-np.pi, np.e, 30)
    first, second = 0.2 * stats.norm.pdf(x), 0.5 * stats.norm.pdf(x, 1, 2)
    points = change(means[0] + np.outer(x, turn[:, 0]))
    np.testing.assert_allclose(law.posterior(points)[:, 0], first / (first + second), atol=1e-4)


@pytest.mark.parametrize("origin", [0, 7e6])
def test_regular_kernels_have_the_exact_posterior_even_at_round_numbers(origin):
    law, x = gm.GaussianMixture([0.5, 0.5], [origin, origin + 10], 1), np.arange(-10, 20, 0.5)
    np.testing.assert_allclose(law.posterior(origin + x)[:, 1], special.expit(10 * x - 50))


def test_a_singular_kernel_leaves_the_odds_between_regular_ones_alone():
    law = gm.GaussianMixture([0.4, 0.4, 0.2], 7e6 + np.array([0, 10, 500]), [1, 1, 0])
    x = np.random.default_rng(0).uniform(-5, 15, 1000)
    np.testing.assert_allclose(law.posterior(7e6 + x)[:, 1], special.expit(10 * x - 50), atol=1e-8)


def test_strongly_correlated_kernels_keep_their_true_odds():
    thin = TURN @ np.diag([1, 1e-8, 1]) @ TURN.T
    law = gm.GaussianMixture([0.5, 0.5], [ZERO, 2e-4 * TURN[:, 1]], thin)
    x = law.sample(500, seed=0)
    expected = special.expit(2e4 * x @ TURN[:, 1] - 2)
    np.testing.assert_allclose(law.posterior(x)[:, 1], expected, atol=1e-5)


def test_a_coordinate_that_all_kernels_know_and_a_kernel_of_no_weight_play_no_part():
    law = gm.GaussianMixture([0.5, 0.5, 0], [[0, 0.3], [2, 0.1 + 0.2], [1, 7]], np.diag([1, 0]))
    odds = special.expit(-1)
    np.testing.assert_allclose(law.posterior([[0.5, 0.3], [0.5, 7]]), [[1 - odds, odds, 0]] * 2)


def test_a_point_has_the_same_posterior_alone_and_in_a_large_batch():
    law = placed("flat, inside round", TURN, 1e4)
    x = np.float32(law.sample(25_000, seed=0))
    np.testing.assert_allclose(law.posterior(x)[-20:], [law.posterior(one) for one in x[-20:]])


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_a_rounded_cloud_keeps_the_budget(rounding):
    law = gm.GaussianMixture([0.5, 0.5], [ZERO, 5 * EYE[0]], TURN @ [EYE, FLAT] @ TURN.T / 20)
    wall = gm.HalfPlanes(EYE[0], 2, risk=0.01, steps=[2])
    problem = gm.Problem(
        gm.LinearSystem(EYE, EYE), 2, law, gm.Gaussian(ZERO, EYE), constraints=wall
    )
    cloud = ROUNDINGS[rounding](law.sample(5000, seed=0))
    runs = gm.solve(problem, feedforward="per_kernel").simulate(initial_states=cloud, seed=0)
    assert runs.violation_rates[0] <= 0.01


@pytest.mark.parametrize("rounding", ["float32", "six digits"])
@pytest.mark.parametrize("x", [np.pi, -np.pi, 2 / 3, -2 / 3])
def test_a_known_coordinate_rides_a_bound_safely_if_given_its_rounding_as_spread(x, rounding):
    """With no spread it would clear the wall by only the back-off, which rounding can exceed."""
    wall = gm.HalfPlanes(EYE[0], x - 1, risk=0.01, steps=[2])
    known = gm.Gaussian(x * EYE[0], np.diag([0, 1, 1]))
    start = gm.Gaussian(x * EYE[0], np.diag([(5e-6 * x) ** 2, 1, 1]))
    target = gm.Gaussian(x * EYE[0], EYE)
    solution = gm.solve(gm.Problem(gm.LinearSystem(EYE, EYE), 4, start, target, constraints=wall))
    cloud = ROUNDINGS[rounding](known.sample(200, seed=0))
    assert solution.cost == pytest.approx(1, rel=1e-5)  # four steps of 1/2
    assert solution.simulate(initial_states=cloud, seed=0).violation_rates[0] == 0
