"""Nonlinear problems are solved, and their policies flown on dynamics of the test's own."""

from dataclasses import replace
from functools import partial

import dynamics
import numpy as np
import pytest
import reference_cases
import vehicles
from sampling import assert_flies, own_flight

import gmlib as gm


def flown(name, index=0, samples=40_000, substeps=2):
    solution, model = reference_cases.solved(name, index), reference_cases.read(name)["model"]
    rate = partial(getattr(dynamics, model["name"]), **model["constants"])
    dt = model["dt"]
    step = dynamics.midpoint_rule(rate, dt, substeps) if substeps else dynamics.by_scipy(rate, dt)

    def impulse(x, u, k):
        return step(x + rate(0, x, u) - rate(0, x, 0 * u), 0 * u, k)

    runs = own_flight(solution, samples, impulse if model.get("impulsive") else step)
    assert all(solution.flown.confirmed)
    assert_flies(solution, runs, mean=0.05, second_moment=1.03)
    return runs, reference_cases.read(name)["expected"][index]["flown_at_most"]


def test_drag():
    runs, most = flown("drag")
    assert (5 * np.sum(runs.states[:, :-1] ** 2) + 10 * np.sum(runs.controls**2)) / 40_000 <= most


@pytest.mark.slow
def test_phasing():
    runs, most = flown("phasing", substeps=4)
    assert np.linalg.norm(runs.controls, axis=2).sum(axis=1).mean() <= most


@pytest.mark.slow
@pytest.mark.parametrize("index", [0, 1], ids=["a regulator", "free gains"])
def test_the_space_station(index):
    runs, most = flown("station", index, samples=4000, substeps=1)
    assert 10 * np.sum(runs.controls**2) / 4000 <= most


@pytest.mark.slow
def test_one_correction_serves_every_budget_that_is_nearly_spent():
    """Two of the station's zones bind. At first, the runs confirm one of them by luck."""
    table = reference_cases.solved("station").iterations
    assert (table.stop[table.stage == "means"] == "converged").sum() == 2  # one for each round


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mars_with_mass", "halo", "station_keeping"])
def test_a_mission_keeps_its_promises_and_its_quantile_of_the_fuel(name):
    runs, most = flown(name, samples=10_000, substeps=None)
    fuel = np.linalg.norm(runs.controls, axis=2).sum(axis=1)
    assert np.quantile(fuel, runs.problem.cost.quantile) <= most


@pytest.mark.parametrize(
    "make",
    [
        partial(vehicles.car, speed=0),
        pytest.param(partial(vehicles.car, kernels=3, horizon=12), marks=pytest.mark.slow),
        vehicles.lander,
        pytest.param(vehicles.to_mars, marks=pytest.mark.slow),
        vehicles.pendulum,
        partial(vehicles.car, cost=gm.NormCost()),
    ],
    ids=["car at rest", "three cars", "lander", "to Mars", "pendulum", "free feedback"],
)
@pytest.mark.slow
def test_a_vehicle_keeps_its_promises(make):
    problem, step = make()
    solution = gm.solve(problem)
    assert_flies(solution, own_flight(solution, step=step))


@pytest.mark.parametrize("name", [pytest.param("paper", marks=pytest.mark.slow), "noisy_corridor"])
def test_a_linear_system_has_the_linear_optimum(name):
    problem = reference_cases.problem(name)
    optimum = gm.solve(problem, feedforward="per_kernel").cost
    assert gm.solve(vehicles.as_nonlinear(problem)).cost == pytest.approx(optimum, rel=2e-3)


@pytest.mark.parametrize("kind", ["along the thrust", "in every direction"])
@pytest.mark.slow
def test_the_last_burn_is_small_if_its_error_would_miss_the_target(kind):
    """Nothing can answer the last step's error, a tenth of its thrust, and 0.03 is allowed."""
    A, B = np.eye(4) + np.eye(4, k=2), np.eye(4, 2, k=-2)

    def step(x, u, k):
        return x @ A.T + u @ B.T

    def errors(x, u, k):
        along = kind == "along the thrust"
        return 0.1 * ((u @ B.T)[..., None] if along else dynamics.length(u)[..., None] * B)

    initial = gm.Gaussian([0, 0, 0, 0.5], np.diag([0.1, 0.1, 0.01, 0.01]) ** 2)
    target = gm.Gaussian([10, 3, 0, 0], np.diag([0.1, 0.1, 0.03, 0.03]) ** 2)
    system = gm.NonlinearSystem(step, 4, 2, D=errors)
    solution = gm.solve(gm.Problem(system, 12, initial, target, gm.FuelCost()))
    assert_flies(solution, own_flight(solution, step=step))
    assert 0.1 < np.linalg.norm(solution.controls[-1].mean) < 0.3


@pytest.mark.slow
def test_an_exact_target_is_filled():
    problem, step = vehicles.car(horizon=10, terminal="exact", constraints=[])
    ends = own_flight(gm.solve(problem), step=step).states[:, -1]
    assert np.linalg.eigvalsh(np.cov(ends.T)) == pytest.approx(0.1**2, rel=0.1)


@pytest.mark.slow
def test_two_turns_of_an_orbit_need_early_feedback():
    """Left alone, the cloud would spread over a fifth of a radian, far beyond one linear model."""
    rate, angle = partial(dynamics.kepler, mu=1), 11.5
    out, along = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    problem = gm.Problem(
        gm.NonlinearSystem.from_continuous(rate, 4, 2, 0.35, D=2e-4 * np.eye(4, 2, k=-2)),
        horizon=40,
        initial=gm.Gaussian([1, 0, 0, 1], np.diag([0.005, 0.01, 0.005, 0.005]) ** 2),
        target=gm.Gaussian(np.r_[1.3 * out, along / np.sqrt(1.3)], 1e-4 * np.eye(4)),
        cost=gm.FuelCost(),
        constraints=gm.NormBound(0.03, risk=0.01),
    )
    runs = own_flight(solution := gm.solve(problem), 20_000, dynamics.midpoint_rule(rate, 0.35, 4))
    assert_flies(solution, runs)
    spiral = 1 - 1 / np.sqrt(1.3)  # the change of the circular speed
    assert 0.35 * np.linalg.norm(runs.controls, axis=2).sum(axis=1).mean() < 1.3 * spiral


@pytest.mark.slow
def test_units_do_not_matter():
    problem, step = vehicles.pendulum()
    x, u = np.array([1e4, 1e-3]), 1e6
    system = gm.NonlinearSystem(
        lambda y, v, k: x * step(y / x, v / u, k), 2, 1, D=x[:, None] * problem.system.D
    )
    initial, target = (
        gm.Gaussian(x * law.mean, np.outer(x, x) * law.covariance)
        for law in (problem.initial, problem.target)
    )
    scaled = gm.Problem(system, 30, initial, target, constraints=gm.NormBound(0.9 * u, risk=0.02))
    assert gm.solve(scaled).cost / u**2 == pytest.approx(gm.solve(problem).cost, rel=2e-3)


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.slow
def test_a_guess_chooses_the_way_round(side):
    problem, _ = vehicles.car(horizon=12)
    turn = side * np.repeat([0.25, -0.25, -0.25, 0.25], 3)
    solution = gm.solve(problem, guess=np.column_stack([turn, 0 * turn]))
    assert side * solution.states[6].mean[1] > 1
    wider, _ = vehicles.car(kernels=2, horizon=12)
    assert np.all(side * gm.solve(wider, guess=solution).states[6].means[:, 1] > 1)


@pytest.mark.parametrize("allocation", ["ira", "optimized"])
@pytest.mark.slow
def test_a_better_allocation_costs_less(allocation):
    problem, step = vehicles.pendulum(constraints=gm.NormBound(0.86, risk=0.02))
    solution, uniform = gm.solve(problem, allocation), gm.solve(problem)
    assert solution.cost < uniform.cost
    assert solution.flown.predicted_risks > 1.1 * uniform.flown.predicted_risks
    assert solution.lower_bound is None
    assert_flies(solution, own_flight(solution, step=step))


@pytest.mark.slow
@pytest.mark.parametrize("wider", [0, 1e-9, 1e-3])
def test_gains_that_swing_from_pass_to_pass_come_to_rest(wider):
    """Without damping, rounding decides whether they take 12 programs or 30."""
    problem = vehicles.car(horizon=12)[0]
    start = gm.Gaussian(problem.initial.means[0], (1 + wider) * problem.initial.covariances[0])
    assert (gm.solve(replace(problem, initial=start)).iterations.stage == "gains").sum() < 16


def test_a_waypoint_is_met():
    point = gm.Waypoint(6, [5, -2], G=np.eye(2, 4), covariance=0.05**2 * np.eye(2))
    problem, step = vehicles.car(horizon=12, waypoints=[point])
    passing = own_flight(gm.solve(problem), step=step).states[:, 6, :2]
    assert passing.mean(axis=0) == pytest.approx([5, -2], abs=0.005)
    assert passing.std(axis=0).max() < 0.052


@pytest.mark.slow
def test_each_route_to_a_mixture_has_its_own_path():
    def law(x, weights):
        return gm.GaussianMixture(weights, [[x, 2, 0, 1], [x, -2, 0, 1]], 0.08**2 * np.eye(4))

    ends = {"initial": law(0, [0.5, 0.5]), "target": law(10, [0.3, 0.7]), "constraints": []}
    problem, step = vehicles.car(horizon=8, **ends)
    solution = gm.solve(problem)
    assert solution.policy.routes.tolist() == [[0, 0], [0, 1], [1, 1]]
    across = own_flight(solution, step=step).states[:, -1, 1]
    assert np.mean(across > 0) == pytest.approx(0.3, abs=0.015)
    assert np.sqrt(np.mean((np.abs(across) - 2) ** 2)) < 0.083
