"""Problems from the literature: their costs, and their budgets on a simulator of our own."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import reference_cases
from sampling import assert_flies, own_flight, violation_rate

import gmlib as gm


@pytest.mark.parametrize(
    ("name", "index"),
    [
        ("quadrotor_waypoints", 0),
        pytest.param("robust_rendezvous", 0, marks=pytest.mark.slow),
        ("robust_rendezvous", 1),
        pytest.param("lander", 0, marks=pytest.mark.slow),
        ("output_feedback", 0),
        ("two_gaps", 0),
        ("round_obstacle_20", 0),
        pytest.param("round_obstacle_80", 0, marks=pytest.mark.slow),
    ],
)
def test_a_case_meets_its_cost_and_keeps_its_budgets(name, index):
    assert_flies(reference_cases.solved(name, index))


def test_any_tails_hold_under_noise_that_breaks_the_gaussian_policy():
    rng = np.random.default_rng(0)

    def shocks(shape):  # of unit variance: mostly nothing, and rarely 4 either way
        return 4.0 * rng.choice([-1, 0, 1], shape, p=[1 / 32, 15 / 16, 1 / 32])

    system, law = gm.LinearSystem(1, 1, 0.1), gm.Gaussian(0, 0.02)
    problem = gm.Problem(system, 8, law, gm.Gaussian(0, 1), gm.QuadraticCost(Q=10))
    rates = {}
    for tails in ("gaussian", "any"):
        floor = gm.HalfPlanes(-1, 0, risk=0.01, steps=range(1, 8), scope="step", tails=tails)
        solution = gm.solve(replace(problem, constraints=(floor,)))
        rates[tails] = violation_rate(floor, own_flight(solution, noise=shocks))
    assert rates["any"] <= 0.01 < 0.02 < rates["gaussian"]


@pytest.mark.parametrize("name", ["paper", "two_gaps", "output_feedback"])
def test_a_solution_can_be_sent_to_another_process(name):
    solution = reference_cases.solved(name)
    risks = solution.risk_in_use  # what it has cached goes along
    copy = pickle.loads(pickle.dumps(solution))
    assert np.array_equal(copy.simulate(5, 0).states, solution.simulate(5, 0).states)
    assert all(map(np.array_equal, copy.risk_in_use, risks))
    cone = pickle.loads(pickle.dumps(reference_cases.problem("lander"))).cells[0]
    expected = [2.326348, np.sqrt(-2 * np.log(0.01))]  # normal along the axis, and chi across it
    assert cone.quantiles(np.array(0.02)) == pytest.approx(expected)
