"""Constraints and waypoints on the user's functions, and constraints between the steps."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from advice import follow, reason
from scipy.stats import norm

import gmlib as gm

LINE, ORIGIN, RISK = gm.LinearSystem(1, 1), gm.Gaussian(0, 1e-8), {"risk": 0.01}
PLANE, PLACE = gm.LinearSystem(np.eye(2), np.eye(2)), gm.Gaussian([0, 0], 1e-3 * np.eye(2))
TRIP = gm.Problem(PLANE, 4, PLACE, gm.Gaussian([4, 0], 1e-3 * np.eye(2)))
SCALE = np.array([[1, 0], [0, 1.25]])


@pytest.mark.parametrize(
    "make",
    [
        lambda G, **on: gm.HalfPlanes([0, -1] @ G, -0.5, steps=[2], **on),
        lambda G, **on: gm.NormBound(0.5, G=G, g=[-2, -1], steps=[2], **on),
        lambda G, **on: gm.Cone([2, 0.5], [0, 1], 0.5, G, steps=[2], **on),
        lambda G, **on: gm.KeepOut([2, -0.2], 0.7, G, **on),
        lambda G, **on: gm.KeepOutPolytope([[1, 0], [-1, 0], [0, 1]] @ G, [2.5, -1.5, 0.3], **on),
    ],
    ids=["planes", "norm", "cone", "ball", "polytope"],
)
def test_a_linear_function_costs_what_its_matrix_does(make):
    matrix, function = (
        gm.solve(replace(TRIP, constraints=make(G, on=on, **RISK)))
        for G, on in ((SCALE, "state"), (np.eye(2), lambda x, k: SCALE @ x))
    )
    assert 4.05 < function.cost == pytest.approx(matrix.cost, rel=2e-3)  # it is 4 with none


def test_a_curved_function_has_the_risk_of_the_plane_that_it_equals():
    floor = gm.HalfPlanes(1, np.exp(-3), on=lambda x, k: np.exp(-x), **RISK)
    problem = gm.Problem(LINE, 1, gm.Gaussian(0, 0.05**2), None, constraints=floor)
    solution = gm.solve(problem, feedback="none")
    true = norm.cdf(3, solution.states[-1].mean[0], 0.05)
    assert 0.005 < true < 0.01
    (joint,) = gm.joint_risk(solution, 2048)
    assert joint.probability == pytest.approx(true, abs=4 * joint.error)
    assert solution.simulate(40_000, 0).violation_rates == pytest.approx([true], abs=0.002)


def test_a_function_of_the_control_gets_the_state_and_the_number_of_its_step():
    def next_place(x, u, k):
        return x[0] + u[0] - [9, 1, 9][k]

    cap = gm.HalfPlanes(1, 0, on=next_place, **RISK)
    solution = gm.solve(gm.Problem(LINE, 3, ORIGIN, gm.Gaussian(3, 1e-6), constraints=cap))
    assert solution.nominal.ravel() == pytest.approx([0, 0.5, 1, 3], abs=2e-3)


@pytest.mark.parametrize(
    ("G", "value", "place"),
    [(np.square, 4e4, 200), (np.cos, 0, np.pi / 2), (lambda x: x**3, 8, 2)],
    ids=["square", "cosine", "cube"],
)
def test_a_waypoint_is_found_from_where_its_function_is_flat(G, value, place):
    point = gm.Waypoint(-1, [value], lambda x, k: G(x))
    solution = gm.solve(gm.Problem(LINE, 4, gm.Gaussian(0, 1e-4), None, waypoints=point))
    assert solution.cost == pytest.approx(place**2 / 4, rel=1e-3)


def test_a_waypoint_bounds_the_variance_of_its_function():
    """The range is to be 5 to within 0.01, and the bearing is free. One step does both."""
    point = gm.Waypoint(1, [5], lambda x, k: np.hypot(*x), [[1e-4]])
    start = gm.Gaussian([1.8, 2.4], 0.05**2 * np.eye(2))
    solution = gm.solve(gm.Problem(PLANE, 1, start, None, waypoints=point))
    deviations = np.sqrt(np.linalg.eigvalsh(solution.states[1].covariance))
    assert solution.nominal[1] == pytest.approx([3, 4], abs=2e-3)
    assert deviations == pytest.approx([0.01, 0.05], rel=0.04)


def test_an_ellipse_that_turns_is_left_by_its_short_axis():
    """Each step starts from the origin. The first zone is far away, and has a G of its own."""
    short = np.array([[np.cos(angle), np.sin(angle)] for angle in (0.3, 1.2, 2.0)])
    turning = np.stack([2 * short, short[:, ::-1] * [-1, 1]], axis=1)
    G = np.stack([0 * turning + np.eye(2), turning], axis=1)
    zones = gm.KeepOut([[9, 9], [-0.2, 0]], 1, G, **RISK)
    system = gm.LinearSystem(np.zeros((2, 2)), np.eye(2))
    solution = gm.solve(gm.Problem(system, 3, PLACE, None, constraints=zones))
    assert solution.nominal[1:] == pytest.approx(0.4 * short, abs=0.01)


# A cart is thrown at a wall 0.2 away, and brakes for one step: x(t) = t + u t^2 / 2.
THROWN, TIMES = gm.Gaussian([0, 1], np.zeros((2, 2))), np.array([1, 2, 3]) / 3
CART = partial(gm.LinearSystem.from_continuous, [[0, 1], [0, 0]], [0, 1], 1.0)
OWN_CART = partial(gm.NonlinearSystem.from_continuous, lambda t, x, u: [x[1], u[0]], 2, 1, 1.0)
WITHIN = RISK | {"between": 2}


@pytest.mark.parametrize(
    "wall",
    [
        gm.HalfPlanes([1, 0], 0.2, **WITHIN),
        gm.NormBound(1.2, G=[[1, 0]], g=[1], on="state", **WITHIN),
        gm.Cone([0.2, 0], [-1, 0], 1.0, [[1, 0], [0, 1e-9]], **WITHIN),
        gm.KeepOut([5.2], 5, [[1, 0]], **WITHIN),
        gm.KeepOutPolytope([[-1, 0], [1, 0]], [-0.2, 99], **WITHIN),
    ],
    ids=lambda wall: type(wall).__name__,
)
def test_every_kind_holds_between_the_steps(wall):
    solution = gm.solve(gm.Problem(CART(), 1, THROWN, None, constraints=wall))
    assert solution.controls[0].mean == pytest.approx(min(2 * (0.2 - TIMES) / TIMES**2), rel=1e-3)
    assert solution.flown is None
    assert solution.solves == 1 or not wall.convex


@pytest.mark.parametrize(
    ("system", "a", "on", "more"),
    [
        (CART, [1, 0], "state", {}),
        (OWN_CART, [1, 0], "state", {}),
        (CART, 1, lambda x, k: x[0], {"duration": (1, 1)}),
        (CART, [1, 0], "state", {"execution_error": gm.Gates(0.1, 0, 0, 0)}),
    ],
    ids=["linear", "nonlinear", "a function and a duration", "execution errors"],
)
def test_the_noise_within_a_step_gets_its_margin(system, a, on, more):
    wall, gusts = gm.HalfPlanes(a, 0.2, on=on, **WITHIN), np.diag([0, 0.01])
    problem = gm.Problem(system(noise_intensity=gusts), 1, THROWN, None, constraints=wall, **more)
    variances = 0.01 * TIMES**3 / 3 + ("execution_error" in more) * (0.1 * TIMES**2 / 2) ** 2
    room = 0.2 - norm.isf(0.01 / 3) * np.sqrt(variances)
    found = gm.solve(problem).controls[0].mean
    assert found == pytest.approx(min(2 * (room - TIMES) / TIMES**2), rel=3e-3)


def test_a_function_gets_the_command_and_the_state_gets_its_execution_error():
    """At t = 1/2, v - u / 2 is 1 plus half the error, whatever u. So the risk is a closed form."""
    gap = gm.HalfPlanes(1, 1.15, on=lambda x, u, k: x[1] - u[0] / 2, between=1, **RISK)
    engine, cost = gm.Gates(0.1, 0, 0, 0), gm.QuadraticCost(terminal=0.1)
    solution = gm.solve(gm.Problem(CART(), 1, THROWN, None, cost, gap, execution_error=engine))
    assert solution.risk_in_use[0].sum() == pytest.approx(norm.sf(3), rel=1e-3)


@pytest.mark.parametrize("system", [CART, OWN_CART], ids=["linear", "nonlinear"])
def test_an_impulse_comes_before_the_times_within_its_step(system):
    """x(t) + v(t) = (1 + u) (1 + t) is least just after the impulse, at t = 1/3."""
    floor = gm.HalfPlanes([-1, -1], -4, **WITHIN)
    solution = gm.solve(gm.Problem(system(impulsive=True), 1, THROWN, None, constraints=floor))
    assert solution.controls[0].mean == pytest.approx(2, rel=1e-3)


def height(x, k):
    return x[1]


@pytest.mark.slow
def test_the_diagnosis_names_a_function_and_its_advice_works():
    floor = gm.HalfPlanes(-1, -3, on=height, steps=[2], **RISK)
    problem = replace(TRIP, horizon=2, target=None, constraints=[floor, gm.NormBound(1, **RISK)])
    message = reason(problem)
    assert "- constraints[0], HalfPlanes(1 plane, on=height, risk=0.01, steps=2): b =" in message
    assert follow(problem, message) >= 1


def table(x, *_):
    return {True: x[0]}[x[0] < 3]


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (table, r"at step \d, with state \[[34].*\].* raised KeyError"),
        (lambda x, *_: np.sqrt(3 - x[0]), r"at step \d, with state \[[34].* returned NaN"),
        (lambda x, *_: np.eye(2), r"at step \d, with state .* returned shape \(2, 2\)"),
        (lambda x, *_: None, r"at step \d, with state .* returned None"),
    ],
    ids=["raises", "not finite", "a matrix", "nothing"],
)
def test_a_function_that_fails_is_reported_with_its_step_and_state(function, message):
    for part in (
        {"constraints": gm.HalfPlanes(1, 9, on=function, **RISK)},
        {"waypoints": gm.Waypoint(-1, [4], function)},
        {"cost": gm.FunctionCost(function)},
        {"cost": gm.FunctionCost(terminal=function)},
    ):
        with pytest.raises(ValueError, match=message):
            gm.solve(replace(TRIP, **part))


@pytest.mark.parametrize(
    ("part", "message"),
    [
        ({"constraints": gm.NormBound(9, on=lambda x, u: u, **RISK)}, r"called as on\(x, u, k\)"),
        ({"constraints": gm.NormBound(9, on=table, **RISK)}, r"called as table\(x, k\)"),
        ({"constraints": gm.NormBound(9, on="state", **WITHIN)}, "between= needs a system made"),
        ({"waypoints": gm.Waypoint(2, [0], lambda x, u, k: u[0])}, "of the state alone"),
        ({"waypoints": gm.Waypoint(2, [0], lambda x, k: x)}, "returns 2 numbers, and mean has 1"),
    ],
)
def test_what_cannot_work_is_refused(part, message):
    with pytest.raises(ValueError, match=message):
        gm.solve(replace(TRIP, **part))


@pytest.mark.parametrize("flat", [lambda x, k: 2.0, lambda x, k: np.minimum(x[0] + 100, 2)])
def test_a_flat_function_beyond_its_bound_is_told_the_bound_that_works(flat):
    ceiling = gm.HalfPlanes(1, 1, on=flat, risk=0.01)
    laws = gm.Gaussian(0, 1), gm.Gaussian(3, 1)
    with pytest.raises(gm.InfeasibleError, match=r"b = \[2\.0"):
        gm.solve(gm.Problem(gm.LinearSystem(1, 1), 4, *laws, constraints=[ceiling]))
