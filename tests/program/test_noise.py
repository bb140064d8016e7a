from dataclasses import replace

import numpy as np
import problems
import pytest
import transcription
from sampling import assert_moments_match, assert_risks_kept
from scipy import optimize

import gmlib as gm


def test_two_steps_of_a_random_walk_have_a_closed_form():
    # The last noise leaves 1.25 - 1 of variance, so half of the first must be taken back.
    laws = gm.Gaussian(0, 0), gm.Gaussian(4, 1.25)
    solution = gm.solve(gm.Problem(gm.LinearSystem(1, 1, D=1), 2, *laws))
    assert solution.cost == pytest.approx(4**2 / 2 + 0.5**2, rel=1e-6)
    controller = solution.policy.controller()
    first = controller(0)
    assert controller(first + 0.8) == pytest.approx(2 - 0.5 * 0.8, abs=1e-4)


def test_zero_noise_is_no_noise(paper, uniform):
    solution = gm.solve(replace(paper, system=replace(paper.system, D=np.zeros((4, 3)))))
    assert solution.cost == uniform.cost
    assert solution.policy.noise_gains is None


def test_more_channels_than_states_with_the_same_covariance_cost_the_same():
    problem = problems.random_problem(7, noise=True)
    split = replace(problem.system, D=np.tile(problem.system.D, 4) / 2)
    expected = gm.solve(problem).cost
    assert gm.solve(replace(problem, system=split)).cost == pytest.approx(expected, rel=1e-5)


def test_holding_station_against_noise_costs_the_optimum_of_the_riccati_recursion():
    # The optimal policy is the LQ regulator whose terminal weight just meets the target variance.
    def regulate(weight):
        values = [weight]
        for _ in range(19):
            values.append(values[-1] / (1 + values[-1]))
        variance, cost = 1, 0
        for value in reversed(values):
            gain = value / (1 + value)
            variance, cost = (1 - gain) ** 2 * variance + 1, cost + gain**2 * variance
        return variance, cost

    expected = regulate(optimize.brentq(lambda weight: regulate(weight)[0] - 1.05, 0.1, 1e3))[1]
    problem = gm.Problem(gm.LinearSystem(1, 1, D=1), 20, gm.Gaussian(0, 1), gm.Gaussian(0, 1.05))
    assert gm.solve(problem).cost == pytest.approx(expected, rel=1e-6)


def test_a_tube_is_held_against_noise_as_cheaply_as_with_a_gain_on_every_disturbance():
    tube = gm.NormBound(4, on="state", risk=0.01)
    laws = gm.Gaussian(0, 1), gm.Gaussian(0, 50)
    problem = gm.Problem(gm.LinearSystem(1, 1, D=1), 12, *laws, constraints=tube)
    solution = gm.solve(problem)
    assert solution.cost == pytest.approx(transcription.optimal_cost(problem), rel=1e-5)
    assert_risks_kept(problem, solution.simulate(50_000, seed=0))


@pytest.mark.parametrize(
    ("cost", "allocation"),
    [(gm.QuadraticCost(Q=0.01), "ira"), (gm.FuelCost(), "optimized"), (gm.NormCost(), "uniform")],
)
def test_noise_per_step_combines_with_every_cost_and_allocation(cost, allocation):
    problem = gm.examples.paper(horizon=6, control_limit=7, state_risk=0.05)
    D = np.linspace(0.15, 0.05, 6)[:, None, None] * np.eye(4, 2, k=-2)
    problem = replace(problem, system=replace(problem.system, D=D), cost=cost)
    solution = gm.solve(problem, allocation)
    runs = solution.simulate(50_000, seed=0)
    assert_moments_match(solution, runs)
    assert_risks_kept(problem, runs, allowance=3)


def test_a_target_tighter_than_the_last_noise_is_refused(paper):
    with pytest.raises(ValueError, match="tighter than the last step's process noise.* 4 times"):
        replace(paper, system=replace(paper.system, D=0.2 * np.eye(4, 2, k=-2)))
