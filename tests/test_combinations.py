"""A few random combinations of the features. `python tests/combinations.py 0 200` runs more."""

import pytest
from advice import follow
from combinations import combination, trial

import gmlib as gm


@pytest.mark.parametrize("seed", [101, 102, 104, 118, 127, 172, 249, 347, 1003, 1008, 1012, 1017])
@pytest.mark.slow
def test_it_is_solved_and_serves_every_use(seed, tmp_path):
    assert isinstance(trial(seed, tmp_path), gm.Solution)


@pytest.mark.parametrize("seed", [184, 188, 242])
def test_it_is_refused_with_advice_that_works(seed):
    problem, options = combination(seed)
    with pytest.raises(gm.InfeasibleError) as error:
        gm.solve(problem, **options)
    assert follow(problem, str(error.value), **options) >= 1


@pytest.mark.parametrize("seed", [118, 127])
@pytest.mark.slow
def test_units_and_origins_leave_the_cost_alone(seed):
    odd, plain = (gm.solve(p, **options) for p, options in map(combination, [seed] * 2, (0, 1)))
    assert odd.problem.initial.mean != pytest.approx(plain.problem.initial.mean)
    assert odd.cost == pytest.approx(plain.cost, rel=2e-3)
