"""What is checked in flight, what is shown, and what is said when it fails."""

import math
from dataclasses import replace

import numpy as np
import pytest
import vehicles
from sampling import own_flight, violation_rate
from scipy import stats

import gmlib as gm
from gmlib.search import rounds
from gmlib.search.linearization import Fit


def bent(spread, kernels=1, width=0.3, **more):
    """The first coordinate cannot be steered, and its square pushes the second."""

    def step(x, u, k):
        return np.array([x[0], x[1] + u[0] + x[0] ** 2 * (k == 2)])

    initial = gm.Gaussian([0, 0], np.diag([spread, 0.01]) ** 2).split(kernels)
    target = gm.Gaussian([1], [[width**2]])
    return gm.Problem(
        gm.NonlinearSystem(step, 2, 1), 3, initial, target, target_coordinates=[1], **more
    )


@pytest.fixture(scope="module")
def pendulum():
    problem, step = vehicles.pendulum()
    return gm.solve(problem), step


def test_the_mean_and_the_spread_of_the_residual_are_met():
    """x^2 has the mean s^2 and the variance 2 s^4, and no feedback on x can lessen that."""
    solution = gm.solve(bent(0.3))
    assert solution.controls[0].mean == pytest.approx([(1 - 0.3**2) / 3], rel=1e-2)
    assert solution.flown.covariance[1, 1] == pytest.approx(2 * 0.3**4 + 0.01**2, rel=0.05)
    assert solution.flown.mean[1] == pytest.approx(1, abs=4 * solution.flown.mean_error[1])


def test_too_much_inflation_is_given_up():
    """The flights end with 0.8 of the target's variance, and the first models with 2.9."""
    solution = gm.solve(bent(0.3, width=np.sqrt(2 / 0.8) * 0.3**2))
    assert solution.flown.second_moment == pytest.approx(0.8, abs=0.05)


@pytest.mark.slow
def test_a_kernel_that_is_too_wide_is_refused_and_more_kernels_help():
    with pytest.raises(gm.InfeasibleError, match="(?s)no proof.*covariance.*more kernels"):
        gm.solve(bent(0.55))
    assert gm.solve(bent(0.55, kernels=9)).flown.second_moment < 1


def test_a_heavy_tail_is_found_in_flight_and_corrected():
    """An exponential tail passes a Gaussian quantile far more often than the budget allows."""

    def step(x, u, k):
        return np.array([x[0], u[0] + x[0] ** 2 * (k == 0)])

    wall, start = gm.HalfPlanes([0, 1], 0, risk=1e-3, steps=[1]), np.diag([1.0, 0])
    system = gm.NonlinearSystem(step, 2, 1)
    ends = gm.Gaussian([0, 0], start), gm.Gaussian([0], [[1]])
    solution = gm.solve(gm.Problem(system, 2, *ends, constraints=wall, target_coordinates=[1]))
    gain, mean = solution.policy.gains[0, 0, 0, 0], solution.controls[0].mean[0]
    true_risk = stats.ncx2.sf(gain**2 / 4 - mean, 1, gain**2 / 4 + 1e-12)
    assert 1e-6 < true_risk < 1e-3
    assert solution.flown.confirmed == (True,)


def test_a_policy_that_fails_in_flight_is_not_returned(monkeypatch):
    monkeypatch.setattr(rounds, "ROUNDS", 1)
    monkeypatch.setattr(Fit, "_white", lambda fit, inflation: 0 * fit.residual)  # a blind model
    with pytest.raises(gm.InfeasibleError, match="true dynamics.*times the target covariance"):
        gm.solve(bent(0.55))


def test_the_flown_figures_agree_with_other_flights(pendulum):
    solution, step = pendulum
    flown, runs = solution.flown, own_flight(solution, 100_000, step, seed=3)
    rate = violation_rate(solution.problem.constraints[0], runs)
    assert abs(rate - flown.risks[0]) < 5 * flown.risk_errors[0]
    ends, own_error = runs.states[:, -1], 0.03 / 100_000**0.5  # of a mean of the test's own runs
    assert np.all(np.abs(ends.mean(axis=0) - flown.mean) < 5 * (flown.mean_error + own_error))
    allowed = 5 * (flown.covariance_error + 2**0.5 * 0.03 * own_error)
    assert np.all(np.abs(np.cov(ends.T) - flown.covariance) < allowed)
    assert flown.predicted_covariance == pytest.approx(solution.states[-1].covariance)
    (joint,) = gm.joint_risk(solution)
    assert abs(joint.probability - rate) < 5 * joint.error < flown.predicted_risks[0] - rate
    for text in (repr(solution), solution._repr_html_()):
        assert f"{flown.samples:,} times" in text
        assert "confirm" not in text


def test_a_tiny_budget_is_confirmed():
    assert gm.solve(bent(0.1, constraints=gm.NormBound(1, risk=1e-6))).flown.confirmed == (True,)


def test_a_budget_that_cannot_be_confirmed_gets_a_warning():
    def step(x, u, k):  # which fails beyond five deviations, where no plain run goes
        return x + u + 0 * np.sqrt(25 - x**2)

    wall = gm.HalfPlanes(1, 50, risk=1e-12, name="wall")
    laws = gm.Gaussian(0, 1), gm.Gaussian(0, 4)
    with pytest.warns(RuntimeWarning, match="could not confirm.*wall"):
        solution = gm.solve(gm.Problem(gm.NonlinearSystem(step, 1, 1), 2, *laws, constraints=wall))
    assert solution.flown.confirmed == (False,)
    assert "not confirmed" in repr(solution)


@pytest.mark.parametrize("budget", [1e-4, 1e-6])
def test_a_tiny_budget_holds_against_a_noise_that_enters_as_its_square(budget):
    """No linear model has a design point for it. The true risk is a tail of chi-square."""

    def step(x, u, k):
        return np.stack([x[..., 0], u[..., 0] + x[..., 0] ** 2], axis=-1)

    wall, start = gm.HalfPlanes([0, 1], 0, risk=budget), gm.Gaussian([0, 0], np.diag([1.0, 0]))
    problem = gm.Problem(gm.NonlinearSystem(step, 2, 1), 1, start, None, constraints=wall)
    solution = gm.solve(problem, feedback=np.zeros((1, 2)))
    true, (found,) = stats.chi2.sf(-solution.controls[0].mean[0], 1), gm.joint_risk(solution)
    assert solution.flown.confirmed == (True,)
    assert budget / 300 < true < budget
    assert found.probability == pytest.approx(true, abs=4 * found.error)


@pytest.mark.slow
def test_a_light_kernel_cannot_hide_a_sure_violation():
    def step(x, u, k):  # the far kernel gets a push that is even in its first coordinate
        push = 40 * np.tanh(x[..., 0] - 10) ** 2 * (x[..., 0] > 5)
        return np.stack([x[..., 0], u[..., 0] + push], axis=-1)

    start = gm.GaussianMixture([1 - 2e-5, 2e-5], [[0, 0], [10, 0]], np.diag([0.25, 0]))
    wall = gm.HalfPlanes([0, 1], 0, risk=1e-6)
    problem = gm.Problem(gm.NonlinearSystem(step, 2, 1), 1, start, None, constraints=wall)
    solution = gm.solve(problem, "optimized")
    far = gm.Gaussian(start.means[1], start.covariances[1]).sample(20_000, 0)
    assert 2e-5 * solution.simulate(initial_states=far, seed=0).violation_rates[0] < 1e-6


def test_a_raised_bound_on_the_fuel_is_saved(tmp_path):
    laws, gates = (gm.Gaussian(0, 1), gm.Gaussian(0, 0.06**2)), gm.Gates(proportional_magnitude=0.2)
    cost = gm.FuelCost(0.9999)
    solution = gm.solve(gm.Problem(gm.LinearSystem(1, 1), 3, *laws, cost, execution_error=gates))
    solution.save(tmp_path / "s.npz")
    assert gm.load(tmp_path / "s.npz").cost == solution.cost > solution.flown.fuels[0, 1]
    assert 2e-5 < np.mean(solution.simulate(1_000_000, seed=0).fuel > solution.cost) < 1.3e-4


def test_simulate_flies_the_true_dynamics():
    runs = gm.solve(bent(0.3)).simulate(initial_states=[[0.5, 0]])
    assert runs.states[0, -1, 1] == pytest.approx(runs.controls.sum() + 0.25)


@pytest.mark.slow
def test_a_function_of_one_state_gives_the_same_policy(pendulum):
    def step(x, u, k):
        rate = x[1] + 0.2 * (u[0] - math.sin(x[0]))
        return [x[0] + 0.2 * rate, rate]

    problem = pendulum[0].problem
    solution = gm.solve(replace(problem, system=replace(problem.system, step=step)))
    assert solution.cost == pytest.approx(pendulum[0].cost, rel=2e-3)
    assert solution.flown.samples <= 16_000


@pytest.mark.parametrize("fault", [lambda: np.nan, lambda: 1 / 0], ids=["NaN", "raises"])
def test_a_function_that_fails_on_the_way_is_reported(fault):
    def step(x, u, k):
        return [x[0] + u[0] if x[0] < 0.5 else fault()]

    ends = gm.Gaussian([0], [[1e-4]]), gm.Gaussian([1], [[1e-4]])
    with pytest.raises(ValueError, match=r"at step \d+, with state \[.*(NaN|ZeroDivision)"):
        gm.solve(gm.Problem(gm.NonlinearSystem(step, 1, 1), 6, *ends))


@pytest.mark.slow
def test_a_target_that_is_never_reached_is_no_proof():
    system = gm.NonlinearSystem(lambda x, u, k: x + np.tanh(u), 1, 1)
    ends = gm.Gaussian([0], [[1e-4]]), gm.Gaussian([5], [[1e-2]])
    with pytest.raises((gm.SolverError, gm.InfeasibleError), match="no proof"):
        gm.solve(gm.Problem(system, 3, *ends))


def test_what_needs_a_linear_system_is_refused():
    with pytest.raises(ValueError, match='"shared" needs a LinearSystem'):
        gm.solve(bent(0.1, kernels=2), feedforward="shared")
    with pytest.raises(ValueError, match=r"guess must be .* \(3, 1\); got \(2, 1\)"):
        gm.solve(bent(0.1), guess=np.zeros((2, 1)))


def test_a_target_behind_a_wall_is_named():
    with pytest.raises(gm.InfeasibleError, match=r"target is not inside constraints\[0\]"):
        gm.solve(bent(0.1, constraints=gm.HalfPlanes([0, 1], 0.5, risk=0.01)))
