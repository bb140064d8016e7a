"""Users' functions as they really are: rounded, kinked, stiff or wrapped."""

import numpy as np
import pytest

import gmlib as gm

continuous = gm.NonlinearSystem.from_continuous


def problem(system, start, goal, spread=(0.1, 0.05), **more):
    laws = gm.Gaussian(start, np.diag(spread) ** 2), gm.Gaussian(goal, 0.05**2 * np.eye(2))
    return gm.Problem(system, 10, *laws, **more)


def counted(function):
    def counting(*arguments):
        counting.calls += 1
        return function(*arguments)

    counting.calls = 0
    return counting


@pytest.mark.parametrize("origin", [0, 1000])
@pytest.mark.parametrize("kind", ["step", "rate"])
def test_float32_gives_the_cost_of_float64(kind, origin):
    def system(real):
        def rate(t, x, u):
            x, u = real(x), real(u)
            return np.array([x[1], u[0] - 0.1 * x[1] * np.abs(x[1])])

        if kind == "rate":
            return continuous(rate, 2, 1, 0.5)
        return gm.NonlinearSystem(lambda x, u, k: real(x) + 0.5 * rate(0, x, u), 2, 1)

    single, double = (
        gm.solve(problem(system(real), [origin, 0], [origin + 3, 0])).cost
        for real in (np.float32, np.float64)
    )
    assert single == pytest.approx(double, rel=2e-3)


def test_an_interpolated_atmosphere_takes_under_three_times_the_calls_of_a_smooth_one():
    def calls(density):
        rate = counted(lambda t, x, u: np.array([x[1], u[0] - 1 + density(x[0]) * x[1] ** 2]))
        gm.solve(problem(continuous(rate, 2, 1, 0.5), [10, -2], [0, 0]))
        return rate.calls

    heights = np.linspace(-5, 15, 41)
    table = 0.3 * np.exp(-heights / 3)
    assert calls(lambda h: np.interp(h, heights, table)) < 3 * calls(lambda h: 0.3 * np.exp(-h / 3))


def test_a_saturation_that_is_active_is_kept_to():
    def rate(t, x, u):
        return np.array([x[1], np.clip(u[0], -0.6, 0.6)])

    solution = gm.solve(problem(continuous(rate, 2, 1, 0.5), [0, 0], [3, 0]))
    assert 0.55 < max(abs(u.mean[0]) for u in solution.controls) < 0.65  # left free, it is 0.655
    assert solution.simulate(2000, seed=0).states[:, -1].mean(0) == pytest.approx([3, 0], abs=0.006)


def test_a_fast_lag_costs_what_no_lag_does():
    def lagging(t, x, u):
        return np.array([x[1], x[2], (u[0] - x[2]) / 0.005])

    slow = continuous(lagging, 3, 1, 0.5)
    direct = gm.LinearSystem.from_continuous([[0, 1], [0, 0]], [0, 1], 0.5)
    found = gm.solve(problem(slow, [0, 0, 0], [3, 0], (0.1, 0.05, 0), target_coordinates=[0, 1]))
    assert found.cost == pytest.approx(gm.solve(problem(direct, [0, 0], [3, 0])).cost, rel=0.01)


@pytest.mark.parametrize(("start", "goal"), [(np.pi, 2.0), (2.0, 4.0)])
@pytest.mark.slow
def test_a_wrapped_angle_is_named(start, goal):
    def step(x, u, k):
        return np.array([(x[0] + x[1] + np.pi) % (2 * np.pi) - np.pi, x[1] + u[0]])

    system = gm.NonlinearSystem(step, ["angle", "rate"], 1)
    with pytest.raises((gm.SolverError, gm.InfeasibleError), match="'angle' jumps by 6.28"):
        gm.solve(problem(system, [start, 0], [goal, 0]))
