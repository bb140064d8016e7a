"""The check of a nonlinear policy: its confidence, its number of runs, and its independence."""

import numpy as np
import pytest
from scipy import stats

import gmlib as gm
from gmlib.verification import binomial
from gmlib.verification.rare import rare_sample

continuous = gm.NonlinearSystem.from_continuous


def curved(c, budget, side=1):
    """x_1 = (1 + K) x + c x^2 + v has to stay below zero, and v would rather be zero."""

    def step(x, u, k):
        return np.stack([x[..., 0], u[..., 0] + (k == 0) * (x[..., 0] + c * x[..., 0] ** 2)], -1)

    laws = gm.Gaussian([0, 0], np.diag([1.0, 0])), gm.Gaussian(0, 1)
    wall = gm.HalfPlanes([0, 1], 0 if side > 0 else 50, risk=budget, steps=[1])
    return gm.Problem(
        gm.NonlinearSystem(step, 2, 1), 2, *laws, constraints=wall, target_coordinates=[1]
    )


@pytest.mark.parametrize("count", [0, 1, 17, 400])
def test_the_bounds_are_clopper_and_pearsons(count):
    interval = stats.binomtest(count, 400).proportion_ci(0.99)
    estimate = binomial.Estimate(count / 400, 400)
    found = estimate.lower(0.005), estimate.upper(0.005)
    assert found == pytest.approx(tuple(interval), abs=1e-9)


@pytest.mark.slow
def test_the_bound_on_a_rare_risk_fails_no_more_often_than_it_says():
    def margins(strata, draws):
        return 5.2 - draws.standard_normal((len(strata), 1))[..., None]

    true, rngs = stats.norm.sf(5.2), map(np.random.default_rng, range(400))
    found = [rare_sample(margins, np.ones(1), true / 100, 1500, rng).estimate() for rng in rngs]
    for alpha in (0.05, 0.003):
        assert sum(each.upper(alpha) < true for each in found) <= stats.binom.isf(0.01, 400, alpha)
    assert np.median([each.upper(0.05) for each in found]) < 3 * true


@pytest.mark.parametrize(
    ("c", "budget"),
    [(0.01, 1e-3), (0.05, 1e-2), (1e-6, 0.05), (0.01, 1e-4), (1e-6, 1e-6), (0.03, 1e-6)],
)
def test_a_confirmed_budget_is_kept_and_not_wasted(c, budget):
    solution = gm.solve(curved(c, budget))
    slope, mean = 1 + solution.policy.gains[0, 0, 0, 0], solution.controls[0].mean[0]
    low, high = np.sort(np.roots([c, slope, mean]))
    assert solution.flown.confirmed == (True,)
    true, flown = stats.norm.cdf(low) + stats.norm.sf(high), solution.flown
    assert budget / 50 < true <= flown.risk_bounds[0] <= budget
    assert flown.risks[0] == pytest.approx(true, abs=4 * flown.risk_errors[0])


def test_only_as_many_runs_are_drawn_as_the_answer_needs():
    runs = [gm.solve(curved(0.01, budget, side=-1)).flown.samples for budget in (1e-2, 2e-3, 1e-3)]
    assert runs == [2000, 4000, 8000]  # the first looks beyond -log(alpha) / budget


def test_the_twins_make_few_runs_enough_for_the_moments():
    system = gm.NonlinearSystem(lambda x, u, k: x + u + 0.01 * x**2, 1, 1, 0.3)
    solution = gm.solve(gm.Problem(system, 1, gm.Gaussian(0, 1), gm.Gaussian(0, 1)))
    flown, slope = solution.flown, 1 + solution.policy.gains.item()
    assert flown.second_moment_error < 0.05 * np.sqrt(2 / flown.samples)
    true = slope**2 + 2 * 0.01**2 + 0.3**2
    assert flown.second_moment == pytest.approx(true, abs=4 * flown.second_moment_error)


@pytest.mark.parametrize("width", [0.2, 0.03, 0.006])
@pytest.mark.parametrize("start", [4.32, 4.55])
def test_a_force_that_is_shorter_than_a_step_is_answered(width, start):
    def rate(t, x, u):
        return np.array([x[1], u[0] + 0.4 / width * ((start <= t) & (t < start + width))])

    laws = gm.Gaussian([0, 0], 0.01 * np.eye(2)), gm.Gaussian([3, 0], 0.0025 * np.eye(2))
    solution = gm.solve(gm.Problem(continuous(rate, 2, 1, 1.0), 10, *laws))
    controller, x = solution.policy.controller(), np.zeros(2)
    for k in range(10):
        u = controller(x)[0]
        x = x + [x[1] + u / 2, u] + (k == 4) * 0.4 * np.array([5 - start - width / 2, 1])
    assert x == pytest.approx([3, 0], abs=1e-3)
    assert solution.simulate(initial_states=[0, 0]).states[0, -1] == pytest.approx(x, abs=1e-3)


def oscillator(periods):
    A, B = np.zeros((3, 3)), np.array([[0.0], [0], [1]])
    A[0, 1], A[1, 0] = 1, -((2 * np.pi * periods) ** 2)
    system = continuous(
        lambda t, x, u: x @ A.T + u @ B.T, 3, 1, 1, noise_intensity=np.diag([0, 1, 0])
    )
    laws = gm.Gaussian([0, 0, 0], np.diag([1e-4, 1e-2, 1e-2])), gm.Gaussian(1, 1)
    return gm.Problem(system, 1, *laws, target_coordinates=[2])


@pytest.mark.parametrize("periods", [2, pytest.param(5, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_noise_on_a_fast_mode_has_its_variance(periods):
    solution = gm.solve(oscillator(periods))
    true = 0.5 + 1e-2  # the integral of cos^2, and the start
    assert solution.states[1].covariance[1, 1] == pytest.approx(true, rel=0.01)
    assert solution.simulate(4000, 0).states[:, 1, 1].var() == pytest.approx(true, rel=0.08)


def test_a_mode_that_is_too_fast_is_named(monkeypatch):
    monkeypatch.setattr("gmlib.verification.resolution.MOST_TERMS", 8)
    with pytest.raises(ValueError, match="too fast for step 0.*Shorten dt"):
        gm.solve(oscillator(5))
