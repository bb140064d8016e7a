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
