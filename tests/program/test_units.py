"""The paper's example in other units and about another origin."""

from dataclasses import replace

import numpy as np
import pytest
from problems import rescaled

import gmlib as gm

MIXED = np.array([1e-6, 1e6, 1e3, 1e-3])


@pytest.mark.parametrize(
    ("x", "u", "cost"),
    [(1e6, 1, 1), (1e-6, 1e-6, 1e-6), (1, 1e6, 1e6), (MIXED, 1, 1), (MIXED, [1e6, 1e-6], 1e-6)],
)
def test_policy_is_the_same_in_any_units(paper, uniform, x, u, cost):
    solution = gm.solve(rescaled(paper, x, np.array(u), cost))
    assert solution.cost == pytest.approx(cost * uniform.cost, rel=1e-6)
    feedforward = solution.policy.feedforward / np.array(u)
    np.testing.assert_allclose(feedforward, uniform.policy.feedforward, atol=2e-3)
    runs = solution.simulate(20_000, seed=0)
    assert runs.violation_rates == pytest.approx(uniform.simulate(20_000, seed=0).violation_rates)


@pytest.mark.parametrize(("u", "cost"), [(1e-6, 1e6), (1e6, 1e-6)])
def test_ira_takes_the_same_steps_in_any_units(paper, ira, u, cost):
    solution = gm.solve(rescaled(paper, MIXED, u, cost), "ira")
    assert solution.history / cost == pytest.approx(ira.history, rel=1e-5)


@pytest.mark.parametrize(
    ("change", "allocation", "expected"),
    [
        ({}, "optimized", 183.480),
        ({"terminal": "exact"}, "uniform", 193.83),
        ({"cost": gm.FuelCost()}, "uniform", 46.0957e-4),
    ],
)
def test_extensions_are_the_same_in_any_units(paper, change, allocation, expected):
    solution = gm.solve(rescaled(replace(paper, **change), MIXED, 1e-4), allocation)
    assert solution.cost == pytest.approx(expected, rel=3e-5)


def test_a_far_origin_does_not_matter(paper, uniform):
    shift, (walls, bound) = np.array([7e6, -4e6, 0, 0]), paper.constraints
    moved = replace(
        paper,
        initial=replace(paper.initial, means=paper.initial.means + shift),
        target=replace(paper.target, mean=paper.target.mean + shift),
        constraints=[replace(walls, b=walls.b + walls.a @ shift), bound],
    )
    assert gm.solve(moved).cost == pytest.approx(uniform.cost, rel=1e-5)


def box(*steps):
    return gm.HalfPlanes([[1], [-1]], [4, 4], risk=0.01, steps=steps)


@pytest.mark.parametrize("allocation", ["uniform", "optimized"])
@pytest.mark.parametrize("variance", [0, 1])
@pytest.mark.parametrize(
    ("constraints", "cost"),
    [
        ([box(10)], 1 / 10),
        ([box(5)], 1 / 5),
        ([box(10), gm.HalfPlanes(1, 2e8, risk=0.01, steps=[5])], (0.8**2 + 0.2**2) / 5),
        ([gm.NormBound(1, risk=0.01, steps=[8, 9])], 1 / 8),
    ],
)
def test_a_trip_of_1e9_deviations_fits_a_small_box(constraints, cost, variance, allocation):
    laws = gm.Gaussian(1e9, variance), gm.Gaussian(0, 1)
    problem = gm.Problem(gm.LinearSystem(1, 1), 10, *laws, constraints=constraints)
    assert gm.solve(problem, allocation).cost == pytest.approx(cost * 1e18, rel=1e-6)


def test_a_target_far_narrower_than_the_trip_costs_no_accuracy(paper):
    known = replace(paper.initial, covariances=np.zeros((4, 4)))
    wide = replace(paper, initial=known, cost=gm.FuelCost())
    narrow = replace(wide, target=replace(paper.target, covariance=1e-20 * np.eye(4)))
    assert gm.solve(narrow).cost == pytest.approx(gm.solve(wide).cost, rel=1e-6)
