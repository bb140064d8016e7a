"""A filter on nonlinear dynamics, sensors that are functions, and steps without a measurement."""

from dataclasses import replace
from functools import partial

import dynamics
import numpy as np
import pytest
import reference_cases
from sampling import assert_flies, own_flight

import gmlib as gm

A, B, D = np.array([[1, 0.5], [0, 1]]), np.array([[0.125], [0.5]]), np.diag([0.002, 0.004])
START = gm.GaussianMixture([0.5, 0, 0.5], [[0, 0], [9, 9], [1, 0]], np.diag([0.1, 0.05]) ** 2)
ERROR, STEPS = np.diag([0.03, 0.02]) ** 2, [2, 4, 5, -3]


def cart(system, C, **more):
    sensor, target = gm.Navigation(C, 1e-4, ERROR, STEPS), gm.Gaussian([3, 0], 0.04**2 * np.eye(2))
    return gm.Problem(system, 10, START, target, navigation=sensor, **more)


@pytest.fixture(scope="module")
def beacons():
    return reference_cases.solved("beacons")


def test_steps_are_the_same_as_a_sensor_that_is_zero_on_the_others():
    problem = cart(gm.LinearSystem(A, B, D), [1, 0])
    stack = np.isin(np.arange(1, 11), [2, 4, 5, 8])[:, None, None] * np.array([[1, 0]])
    zeros = replace(problem, navigation=gm.Navigation(stack, 1e-4, ERROR))
    assert gm.solve(problem).cost == pytest.approx(gm.solve(zeros).cost, rel=1e-9)
    assert_flies(gm.solve(problem))


@pytest.mark.parametrize("curved", ["system", "sensor", "both"])
def test_linear_functions_give_the_filter_and_the_cost_of_the_linear_problem(curved):
    def measure(x, k):
        assert np.isin(k, [2, 4, 5, 8]).all()
        return x[0] + 7 * k

    linear = gm.LinearSystem(A, B, D)
    system = gm.NonlinearSystem(lambda x, u, k: x @ A.T + u @ B.T, 2, 1, D)
    exact = gm.solve(cart(linear, [1, 0]), feedforward="per_kernel")
    found = gm.solve(
        cart(linear if curved == "sensor" else system, [1, 0] if curved == "system" else measure)
    )
    assert found.cost == pytest.approx(exact.cost, rel=1e-3)
    gains = found.policy.model.filter_gains[2]
    assert gains == pytest.approx(exact.policy.model.filter_gains, abs=1e-6)
    errors = (runs := found.simulate(10_000, seed=0)).states - runs.estimates
    assert errors.std(0) == pytest.approx(
        np.linalg.norm(exact.policy.model.error, axis=2), rel=0.04
    )


def test_a_vehicle_learns_its_bias_from_ranges(beacons):
    runs = own_flight(beacons, step=dynamics.midpoint_rule(dynamics.biased_unicycle, 0.5, 2))
    assert_flies(beacons, runs, second_moment=1.04)
    assert np.mean(np.sum(runs.controls**2, axis=(1, 2))) <= 0.16
    runs = beacons.simulate(2000, seed=0)
    bias_errors = (runs.states - runs.estimates)[:, [0, -1], 4].std(axis=0)
    assert bias_errors[0] == pytest.approx(0.03, rel=0.05)
    assert bias_errors[1] < 0.005


@pytest.mark.slow
def test_the_retrograde_transfer():
    solution = reference_cases.solved("retrograde")
    rate, dt = partial(dynamics.three_body, mu=0.01215059), float(solution.problem.system.dt)

    def step(x, u, k):  # the classical Runge-Kutta method
        for h in [dt / 40] * 40:
            a = rate(0, x, u)
            b = rate(0, x + h / 2 * a, u)
            c = rate(0, x + h / 2 * b, u)
            x = x + h / 6 * (a + 2 * b + 2 * c + rate(0, x + h * c, u))
        return x

    assert_flies(solution, runs := own_flight(solution, 2000, step), mean=0.1, second_moment=1.2)
    assert np.quantile(np.linalg.norm(runs.controls, axis=2).sum(axis=1), 0.99) <= 2.125


def test_a_saved_controller_filters_with_no_code_and_load_knows_the_sensor(beacons, tmp_path):
    beacons.save(path := tmp_path / "s.npz")
    system, sensor, bare = beacons.problem.system, beacons.problem.navigation, gm.load(path)
    ours, its = (each.policy.controller(0) for each in (beacons, bare))
    for seen in ([0, 0, 0, 1, 0], [7, 6.7, 15.7], None, [7.4, np.nan, 15]):
        assert np.array_equal(ours(seen), its(seen))
    with pytest.raises(ValueError, match="holds no code.*navigation="):
        gm.load(path, system).simulate(1)
    whole = gm.load(path, system, navigation=sensor)
    assert np.array_equal(whole.simulate(5, 0).estimates, beacons.simulate(5, 0).estimates)
    for change in ({"C": lambda x, k: sensor.C(x, k) + 1e-3}, {"noise": 2 * sensor.noise}):
        with pytest.raises(ValueError, match="navigation is not the one"):
            gm.load(path, system, navigation=replace(sensor, **change))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"steps": [0]}, "steps must be from 1 to 10"),
        ({"steps": [11]}, "steps must be from 1 to 10"),
        ({"C": lambda x, k: x}, r"measure returned shape \(2,\); expected \(1,\)"),
        ({"C": lambda x, k: np.log(x[0] - 99)}, "at step 2, with state .*measure returned NaN"),
        ({"C": lambda x, k: x[0], "initial_error": 1}, r"initial_error must be \(2, 2\)"),
    ],
)
def test_bad_input(change, message):
    problem = cart(gm.LinearSystem(A, B, D), [1, 0])
    with pytest.raises(ValueError, match=message):
        gm.solve(replace(problem, navigation=replace(problem.navigation, **change)))
