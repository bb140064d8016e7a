"""Costs that do not charge the controls directly, in any units. Each optimum has a closed form."""

import numpy as np
import pytest

import gmlib as gm

STEPS = 6


def posed(rate, controls, start, end, cost, **more):
    """With next to no uncertainty, and with `end` as the final value of the first coordinates."""
    n, fixed = len(start), list(range(len(end)))
    system = gm.NonlinearSystem.from_continuous(rate, n, controls, 1 / STEPS)
    laws = gm.Gaussian(start, 1e-12 * np.eye(n)), gm.Gaussian(end, 1e-6 * np.eye(len(end)))
    return gm.Problem(system, STEPS, *laws, cost, target_coordinates=fixed, **more)


def test_a_cost_that_is_integrated_as_a_state():
    """From rest to rest over a distance of 1, N equal steps take an energy of 12 / (1 - N^-2)."""
    energy = gm.FunctionCost(terminal=lambda x: x[2])
    problem = posed(lambda t, x, u: [x[1], u[0], u[0] ** 2], 1, [0, 0, 0], [1, 0], energy)
    solution = gm.solve(problem, advice=False)
    assert solution.cost == pytest.approx(12 / (1 - STEPS**-2), rel=1e-3)
    assert solution.iterations.cost.min() > -10 * solution.cost  # no step ran off with the state


@pytest.mark.parametrize("radian", [1e-5, 1e4])
def test_an_angle_without_bounds(radian):
    """At a speed of 1, the fastest way to (3, 4) is the straight line."""

    def rate(t, x, u):
        return [np.cos(u[0] / radian), np.sin(u[0] / radian)]

    problem = posed(rate, 1, [0, 0], [3, 4], gm.FunctionCost(lambda x, u, k: 1), duration=(1, 20))
    assert gm.solve(problem, advice=False).cost == pytest.approx(5, rel=1e-3)


@pytest.mark.parametrize("units", [(1e-4, 1e3), (1e5, 1e-2)], ids=str)
def test_two_thrusts_without_bounds_in_units_of_their_own(units):
    """Against a drift of 1 downwards, the least energy to (3, 4) in a time of 1 is 3^2 + 5^2."""

    def rate(t, x, u):
        along, up = u[0] / units[0], u[1] / units[1]
        return [along, up - 1, along**2 + up**2]

    problem = posed(rate, 2, [0, 0, 0], [3, 4], gm.FunctionCost(terminal=lambda x: x[2]))
    assert gm.solve(problem, advice=False).cost == pytest.approx(34, rel=1e-3)


def test_a_control_that_nothing_gives_a_size_is_not_tried_at_absurd_ones():
    """The first step reaches 2, and the clock's drift is none of the control's doing."""
    largest = []

    def step(x, u, k):
        largest.append(np.abs(u).max())
        return np.array([x[0] + u[0], x[1] + 1])

    cost = gm.FunctionCost(terminal=lambda x: 1 + (x[0] - 2) ** 2)
    start = gm.Gaussian([0, 0], 1e-12 * np.eye(2))
    solution = gm.solve(gm.Problem(gm.NonlinearSystem(step, 2, 1), 1, start, None, cost))
    assert solution.policy.feedforward == pytest.approx(np.array([[2]]), abs=0.02)
    assert max(largest) < 1e3
