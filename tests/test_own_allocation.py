from dataclasses import replace

import numpy as np
import pytest

import gmlib as gm


def test_an_allocation_gives_back_its_cost(paper, ira):
    solution = gm.solve(paper, ira.allocation)
    assert solution.cost == pytest.approx(ira.cost, rel=1e-6)
    assert solution.solves == 1


def test_one_number_is_spread_over_the_cells(paper, uniform):
    assert gm.solve(paper, [0.005 / 40, 0.005 / 20]).cost == pytest.approx(uniform.cost, rel=1e-7)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ([1e-5], "each of the 2 constraints"),
        ([1e-5, np.full(3, 1e-5)], r"allocation\[1\].*shape"),
        ([0, 1e-5], r"allocation\[0\].*risks in"),
        ([1e-5, 1e-3], r"allocation\[1\] spends 4 times"),
    ],
)
def test_a_bad_allocation_is_refused(paper, arrays, message):
    with pytest.raises(ValueError, match=message):
        gm.solve(paper, arrays)


def test_risks_by_route_are_not_called_misshapen_when_there_is_no_policy():
    start = gm.GaussianMixture([0.7, 0.3], [0, 10], 0.01)
    target = gm.GaussianMixture([0.4, 0.6], [1, 12], 0.01)
    problem = gm.Problem(gm.LinearSystem(1, 1), 3, start, target, gm.NormCost())
    by_route = [np.full((3, 3, 1), 0.003)]
    assert gm.solve(replace(problem, constraints=gm.NormBound(5, risk=0.01)), by_route).cost > 0
    with pytest.raises(gm.InfeasibleError):
        gm.solve(replace(problem, constraints=gm.NormBound(3, risk=0.01)), by_route)
