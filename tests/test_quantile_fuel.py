from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import gmlib as gm


def test_one_gaussian_costs_the_fields_formula():
    laws = gm.Gaussian(3, 4), gm.Gaussian(0, 1)
    solution = gm.solve(gm.Problem(gm.LinearSystem(1, 1), 5, *laws, gm.FuelCost(quantile=0.99)))
    # The mean moves by 3, and the deviation by 1.
    assert solution.cost == pytest.approx(3 + stats.norm.isf(0.005), rel=1e-5)


def test_it_bounds_the_sampled_quantile_of_a_mixture(paper):
    solution = gm.solve(replace(paper, cost=gm.FuelCost(quantile=0.9)))
    assert 0.8 * solution.cost < np.quantile(solution.simulate(20_000, 0).fuel, 0.9) < solution.cost


def test_a_kernel_that_is_not_the_worst_wastes_nothing():
    start = gm.GaussianMixture([0.5, 0.5], [10, -1], 0.01)
    problem = gm.Problem(gm.LinearSystem(1, 1), 6, start, gm.Gaussian(0, 1), gm.FuelCost(0.99))
    runs = gm.solve(problem, feedforward="per_kernel").simulate(1000, 0)
    assert runs.fuel[runs.kernels == 1] == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize("quantile", [0.2, 1, 99, "high"])
def test_a_quantile_is_a_probability(quantile):
    with pytest.raises(ValueError, match="quantile"):
        gm.FuelCost(quantile=quantile)


@pytest.mark.parametrize("m", [1, 2, 3])
@pytest.mark.parametrize("quantile", [0.5, 0.7, 0.8, 0.9])
def test_it_is_a_bound_at_low_quantiles_where_the_steps_are_independent(quantile, m):
    eye = np.eye(m)
    laws = gm.Gaussian(0 * eye[0], eye), gm.Gaussian(0 * eye[0], 1.01 * eye)
    problem = gm.Problem(gm.LinearSystem(2 * eye, eye, eye), 3, *laws, gm.FuelCost(quantile))
    solution = gm.solve(problem)
    assert np.quantile(solution.simulate(20_000, seed=0).fuel, quantile) <= solution.cost
