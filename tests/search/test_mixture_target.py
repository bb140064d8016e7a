import itertools
from dataclasses import replace

import numpy as np
import pytest
from advice import follow, reason
from sampling import assert_risks_kept, assert_sample_matches

import gmlib as gm
from gmlib.program.solvers import ATTEMPTS, Solver

I2 = np.eye(2)
TARGET = gm.GaussianMixture(
    [0.45, 0.55],
    [[6, 3.5, 0, 0], [9.5, 5.5, 0, 0]],
    [np.diag([0.06, 0.02, 0.01, 0.01]), np.diag([0.02, 0.06, 0.01, 0.01])],
)
PROBLEM = replace(gm.examples.paper(horizon=8, control_limit=7), target=TARGET)


def test_on_a_line_the_mass_moves_in_order():
    initial = gm.GaussianMixture([0.7, 0.3], [0, 10], [1, 4])
    target = gm.GaussianMixture([0.4, 0.6], [1, 12], [9, 1])
    solution = gm.solve(gm.Problem(gm.LinearSystem(1, 1), 1, initial, target, terminal="exact"))
    assert solution.policy.routes.tolist() == [[0, 0], [0, 1], [1, 1]]
    assert solution.policy.kernels.weights == pytest.approx([0.4, 0.3, 0.3])
    assert solution.cost == pytest.approx(0.4 * (1 + 4) + 0.3 * 144 + 0.3 * (4 + 1), rel=1e-6)


@pytest.mark.parametrize("allocation", ["uniform", "optimized"])
def test_sampled_ends_match_each_target_kernel_inside_the_corridor(allocation):
    solution = gm.solve(replace(PROBLEM, terminal="exact"), allocation)
    runs = solution.simulate(100_000, seed=0)
    assert_risks_kept(PROBLEM, runs, allowance=3)
    ends = runs.states[:, -1]
    for j, group in enumerate([ends[ends[:, 0] < 8], ends[ends[:, 0] >= 8]]):
        assert len(group) / len(ends) == pytest.approx(TARGET.weights[j], abs=0.006)
        assert_sample_matches(group, TARGET.means[j], TARGET.covariances[j])


def test_with_noise_each_target_kernel_bounds_the_runs_that_end_in_it():
    system = replace(PROBLEM.system, D=0.03 * np.eye(4, 2, k=-2))
    runs = gm.solve(replace(PROBLEM, system=system), "ira").simulate(50_000, seed=0)
    assert_risks_kept(PROBLEM, runs, allowance=3)
    ends = runs.states[:, -1]
    for j, group in enumerate([ends[ends[:, 0] < 8], ends[ends[:, 0] >= 8]]):
        np.testing.assert_allclose(group.mean(axis=0), TARGET.means[j], atol=0.01)
        ratios = np.linalg.eigvals(np.linalg.solve(TARGET.covariances[j], np.cov(group.T)))
        assert ratios.real.max() < 1.05


def test_a_mixture_of_one_kernel_is_a_gaussian(paper, uniform):
    target = gm.GaussianMixture([1], paper.target.mean, paper.target.covariance)
    assert gm.solve(replace(paper, target=target)).cost == pytest.approx(uniform.cost)


def test_a_target_kernel_outside_the_corridor_is_named():
    laws = [gm.GaussianMixture([0.5, 0.5], means, 1) for means in ([0, 1], [5, 9])]
    wall = gm.HalfPlanes(1, 8, risk=0.01)
    message = reason(gm.Problem(gm.LinearSystem(1, 1), 2, *laws, constraints=wall))
    assert "target mean lies outside" in message


def pool(wide, weights, ends, **named):
    """No control narrows the first coordinate, in which the first kernel is wide."""
    spreads = [np.diag([wide, 0.01]), 0.01 * I2, 0.01 * I2]
    start = gm.GaussianMixture(weights, [[0, 0], [0, ends[0]], [0, ends[1]]], spreads)
    target = gm.GaussianMixture([0.5, 0.5], [[0, 0], [0, 3]], I2)
    return gm.Problem(gm.LinearSystem(I2, [0, 1]), 2, start, target, **named)


@pytest.mark.parametrize(
    "named",
    [
        {"constraints": gm.NormBound(1, risk=0.01)},
        {"constraints": gm.KeepOut([0, 40], 1, risk=0.01)},
        {"waypoints": gm.Waypoint(1, 0, G=[[1, 0]], covariance=1)},
        {"navigation": gm.Navigation(I2, 1e-3 * I2, 1e-3 * I2)},
    ],
    ids=["bound", "zone", "waypoint", "navigation"],
)
def test_a_wide_kernel_shares_a_target_with_a_narrow_one(named):
    solution = gm.solve(pool(9, [0.05, 0.45, 0.5], [0, 3], **named))
    assert solution.policy.routes.tolist() == [[0, 0], [1, 0], [2, 1]]
    assert solution.cost < 1e-4  # they are there already


def test_it_does_so_under_long_noise():
    problem = pool(9, [0.05, 0.45, 0.5], [0, 3])
    problem = replace(problem, system=gm.LinearSystem(I2, [0, 1], 0.01 * I2), horizon=40)
    assert gm.solve(problem).cost < 1e-3


def test_a_kernel_too_wide_for_one_pool_is_spread_over_both():
    solution = gm.solve(pool(15, [0.05, 0.45, 0.5], [0, 3]))  # 0.05 * 15 is above 0.5, below 1
    assert solution.policy.routes[:2].tolist() == [[0, 0], [0, 1]]


def test_when_no_pairing_works_it_is_called_a_heuristic_and_the_advice_holds():
    laws = [gm.GaussianMixture([0.5, 0.5], means, 1e-4) for means in ([0, 10], [4, 12])]
    problem = gm.Problem(gm.LinearSystem(1, 1), 2, *laws, constraints=gm.NormBound(1, risk=0.01))
    message = reason(problem)
    assert "heuristic" in message
    assert "no proof" in message
    assert "limit = 2.000" in message
    assert follow(problem, message) == 1


def test_a_solver_that_fails_on_a_plain_pair_does_not_lead_to_a_dearer_pairing(monkeypatch):
    laws = [gm.GaussianMixture([0.5, 0.5], means, 1) for means in ([0, 10], [1, 11])]
    problem = gm.Problem(gm.LinearSystem(1, 1), 1, *laws)
    assert gm.solve(problem).cost == pytest.approx(1)  # crossing over would cost 101
    run, calls = Solver.run, itertools.count()

    def failing_on_the_first_pair(self, program, attempt):
        if next(calls) < ATTEMPTS:
            raise gm.SolverError("it stumbled")
        run(self, program, attempt)

    monkeypatch.setattr(Solver, "run", failing_on_the_first_pair)
    with pytest.raises(gm.SolverError, match="it stumbled"):
        gm.solve(problem)
