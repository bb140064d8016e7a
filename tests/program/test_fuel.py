from dataclasses import replace

import numpy as np
import pytest

import gmlib as gm


def test_fuel_cost_burns_what_it_reports_and_the_norm_cost_does_not(paper):
    honest, hopeful = (gm.solve(replace(paper, cost=c)) for c in (gm.FuelCost(), gm.NormCost()))
    burned = [s.simulate(100_000, seed=0).fuel.mean() for s in (honest, hopeful)]
    assert burned[0] < 46.2
    assert burned[1] > 47.5 > hopeful.cost
    assert (honest.fuel_bounds[1], hopeful.fuel_bounds[0]) == (honest.cost, hopeful.cost)


def test_the_bounds_of_any_solution_enclose_the_sampled_fuel(uniform, noisy):
    for solution in (uniform, noisy):
        fuel = np.linalg.norm(solution.simulate(50_000, seed=0).controls, axis=2).sum(axis=1)
        error, (low, high) = 4 * fuel.std() / np.sqrt(len(fuel)), solution.fuel_bounds
        assert low - error < fuel.mean() < high + error
        assert low < high < 1.02 * low


def test_one_step_has_a_closed_form():
    laws = gm.Gaussian(0, 5**2), gm.Gaussian(4, 2**2)
    solution = gm.solve(gm.Problem(gm.LinearSystem(1, 1), 1, *laws, gm.FuelCost()))
    assert solution.fuel_bounds == pytest.approx((4, np.hypot(4, 5 - 2)), rel=1e-6)
