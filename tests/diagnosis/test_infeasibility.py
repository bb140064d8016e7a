"""The error names what is at fault, and the remedy that it offers works."""

import re
from dataclasses import replace

import numpy as np
import pytest
import reference_cases
from advice import follow, hard_problem, reason
from scipy import stats

import gmlib as gm

I2, LINE = np.eye(2), gm.LinearSystem(1, 1)
PROVED, NO_PROOF = "No policy meets the requirements.\n", "no proof that there is none"


def number(name, message):
    return float(re.search(rf"{name} = \[?([\d.e+-]+)", message)[1])


@pytest.mark.parametrize(
    "problem",
    [
        gm.examples.paper(horizon=8, control_limit=6),
        pytest.param(reference_cases.problem("fine_grid"), marks=pytest.mark.slow),
    ],
    ids=["coarse", "fine"],
)
def test_a_grid_without_a_policy_gets_the_smallest_bound_that_works_and_a_pointer(problem):
    message, (walls, bound) = reason(problem), problem.constraints
    assert message.startswith("No policy meets the requirements under uniform risk.")
    assert 'allocation="optimized"' in message
    limit = float(re.search(r"constraints\[1\].*limit = ([\d.]+)", message)[1])
    gm.solve(replace(problem, constraints=[walls, replace(bound, limit=limit)]))
    reason(replace(problem, constraints=[walls, replace(bound, limit=limit - 0.002)]))
    b = re.search(r"constraints\[0\].*b = \[(.*)\]", message)[1].split(",")
    gm.solve(replace(problem, constraints=[replace(walls, b=np.float64(b)), bound]))


@pytest.mark.parametrize("allocation", ["uniform", "ira", "optimized"])
def test_the_smallest_control_bound_is_the_closed_form(allocation):
    laws = gm.Gaussian(0, 1e-4), gm.Gaussian(12, 1)
    problem = gm.Problem(gm.LinearSystem(1, 1), 4, *laws, constraints=gm.NormBound(1, risk=0.01))
    message = reason(problem, allocation)
    assert message.startswith(PROVED)
    assert 12 / 4 < number("limit", message) < (3.01 if allocation == "optimized" else 3.001)
    assert "No split of the risk can help" in message


def test_a_target_mean_that_no_control_reaches():
    laws = gm.Gaussian([0, 0], np.eye(2)), gm.Gaussian([1, 1], np.eye(2))
    message = reason(gm.Problem(gm.LinearSystem(np.eye(2), [1, 0]), 4, *laws))
    assert "target mean is out of reach" in message


def test_a_target_covariance_that_no_control_reaches():
    laws = gm.Gaussian([0, 0], 4 * np.eye(2)), gm.Gaussian([1, 0], np.eye(2))
    message = reason(gm.Problem(gm.LinearSystem(np.eye(2), [1, 0]), 4, *laws))
    assert "target covariance is out of reach" in message
    assert float(re.search(r"([\d.]+) times", message)[1]) == pytest.approx(4, abs=1e-3)


@pytest.mark.parametrize("steps", [None, [0, 1, 2]])
def test_a_start_that_is_already_outside(paper, steps):
    floor = gm.HalfPlanes([0, -1, 0, 0], 0.3, risk=0.01, steps=steps, name="floor")
    message = reason(replace(paper, constraints=[floor, paper.constraints[1]]))
    assert re.search(r"start is already outside constraints\[0\].*floor.*initial kernel 0", message)


def test_a_target_that_is_outside(paper):
    ceiling = gm.HalfPlanes([0, 1, 0, 0], 5, risk=0.01)
    assert "target mean lies outside constraints[0]" in reason(replace(paper, constraints=ceiling))


def test_two_constraints_that_both_have_to_give():
    constraints = [gm.NormBound(1, risk=0.01), gm.HalfPlanes(1, 5, risk=0.01)]
    laws = gm.Gaussian(0, 1e-4), gm.Gaussian(12, 1)
    message = reason(problem := gm.Problem(LINE, 4, *laws, constraints=constraints))
    assert "several constraints" in message
    assert "limit = 3.0" in message
    assert "b = [12.0" in message
    assert follow(problem, message) == 1


def test_a_shared_feedforward_that_is_at_fault():
    initial = gm.GaussianMixture([0.5, 0.5], [-0.01, 0.01], 1)
    target = gm.GaussianMixture([0.5, 0.5], [-5, 5], 0.1)
    problem = gm.Problem(gm.LinearSystem(1, 1), 3, initial, target)
    assert "out of reach of a shared feedforward" in reason(problem, feedforward="shared")


@pytest.mark.parametrize(
    "constraint",
    [
        gm.HalfPlanes([-1, 0], 0, risk=0.01, name="the target is on the ground"),
        gm.HalfPlanes([[1], [-1]], [0, 0], on="control", risk=0.01, steps=[5, 6], name="coast"),
    ],
)
def test_a_bound_that_can_only_be_touched_is_given_a_little_room(constraint):
    system = gm.LinearSystem.from_continuous([[0, 1], [0, 0]], [0, 1], 0.4)
    laws = gm.Gaussian([100, -1], np.diag([0.1, 0.01])), gm.Gaussian([0, 0], 0.01 * np.eye(2))
    problem = gm.Problem(system, 15, *laws, constraints=constraint)
    b = np.float64(re.search(r"b = \[(.*)\].*rounding", reason(problem))[1].split(","))
    assert 0 < b.max() < 0.01
    gm.solve(replace(problem, constraints=replace(constraint, b=b)))


def one_step(limit, weights=(0.9, 0.1), **named):
    """The second kernel has a deviation of 2 that must shrink to 1, so its control has one of 1."""
    start = gm.GaussianMixture(weights, [0, 0], [0.25, 4])
    bound = gm.NormBound(limit, risk=0.01, **named)
    return gm.Problem(LINE, 1, start, gm.Gaussian(0, 1), constraints=bound, terminal="each")


@pytest.mark.parametrize(
    ("allocation", "risk", "scope"),
    [
        ("uniform", 0.01, " under uniform risk"),
        ("ira", 0.01, " under uniform risk"),
        ([np.array([0.005, 0.02])[:, None, None]], 0.02, " under the given allocation"),
    ],
)
def test_the_advice_and_the_claim_are_those_of_the_allocation(allocation, risk, scope):
    message = reason(one_step(2), allocation)
    assert message.startswith(f"No policy meets the requirements{scope}.")
    assert number("limit", message) == pytest.approx(stats.norm.isf(risk / 2), rel=1e-4)
    assert follow(one_step(2), message, allocation=allocation) == 3


def test_optimized_risk_is_told_the_limit_at_which_one_kernel_takes_the_budget():
    message = reason(one_step(1), "optimized")
    assert message.startswith(PROVED)
    assert 1 < number("limit", message) / stats.norm.isf(0.1 / 2) < 1.01
    assert follow(one_step(1), message, allocation="optimized") == 2


def test_the_advice_holds_for_any_tails():
    message = reason(one_step(2, tails="any"))
    assert number("limit", message) == pytest.approx(0.01**-0.5, rel=1e-4)  # Chebyshev


def test_a_failure_of_the_shared_feedforward_is_claimed_for_it_alone():
    """A gain that brings a kernel's mean to the target also answers all of its spread."""
    start, bound = gm.GaussianMixture([0.5, 0.5], [-1, 1], 1), gm.NormBound(1.5, risk=0.01)
    problem = gm.Problem(LINE, 1, start, gm.Gaussian(0, 1), constraints=bound)
    message = reason(problem)
    assert message.startswith("No policy meets the requirements with a shared feedforward.")
    assert 'With feedforward="per_kernel" there is a policy' in message
    assert follow(problem, message) == 2


def test_a_wall_that_the_first_step_clears_is_not_blamed():
    limits = [gm.HalfPlanes(-1, 0, risk=0.01), gm.NormBound(3, risk=0.01)]
    laws = gm.Gaussian(-1, 1e-4), gm.Gaussian(12, 1)
    message = reason(gm.Problem(LINE, 4, *laws, constraints=limits))
    assert "constraints[0]" not in message
    assert number("limit", message) == pytest.approx(13 / 4, abs=1e-3)


def test_a_wall_that_takes_three_steps_to_clear_is_started_late_enough():
    limits = [gm.HalfPlanes(-1, 0, risk=0.01), gm.NormBound(1, risk=0.01)]
    problem = gm.Problem(LINE, 8, gm.Gaussian(-2.5, 1e-4), gm.Gaussian(2, 1), constraints=limits)
    message = reason(problem)
    assert "Start its steps= later: steps = range(3, 9) works" in message
    assert follow(problem, message) == 3


@pytest.mark.parametrize("allocation", ["uniform", "optimized"])
def test_a_target_on_the_apex_of_a_cone_is_told_to_end_it_earlier(allocation):
    laws = gm.Gaussian([1, 10], 0.01 * I2), gm.Gaussian([0, 0], I2)
    cone = gm.Cone([0, 0], [0, 1], 0.5, risk=0.01)
    problem = gm.Problem(gm.LinearSystem(I2, I2), 5, *laws, constraints=cone)
    message = reason(problem, allocation)
    assert re.search(r"target mean lies on the edge .* steps = range\(1, 5\) works", message)
    assert NO_PROOF in message
    assert follow(problem, message, allocation=allocation) == 2


def test_a_free_coordinate_is_not_said_to_end_outside():
    limits = [gm.HalfPlanes([0, 1], -3, risk=0.01, steps=[-1]), gm.NormBound(1, risk=0.01)]
    laws = gm.Gaussian([0, 0], 1e-8 * I2), gm.Gaussian(0, 1)
    system = gm.LinearSystem(I2, I2)
    message = reason(gm.Problem(system, 2, *laws, constraints=limits, target_coordinates=[0]))
    assert "lies outside" not in message
    assert number("limit", message) == pytest.approx(3 / 2, abs=1e-3)


def test_a_waypoint_that_is_out_of_reach_is_named():
    laws = gm.Gaussian([0, 0], 4 * I2), gm.Gaussian([1, 0], 5 * I2)
    problem = gm.Problem(gm.LinearSystem(I2, [1, 0]), 4, *laws)
    points = [gm.Waypoint(1, [1, 0]), gm.Waypoint(2, [0, 1])]
    assert "waypoints[1] mean is out of reach" in reason(replace(problem, waypoints=points))
    narrow = replace(problem, waypoints=gm.Waypoint(2, [0, 0], covariance=2 * I2))
    message = reason(narrow)
    assert "waypoints[0] covariance is out of reach" in message
    assert "- waypoints[0]: a covariance 2.000" in message
    assert follow(narrow, message) == 1


def test_an_exact_ending_is_told_the_limit_that_widens_the_kernel():
    laws = gm.Gaussian(0, 1), gm.Gaussian(0, 4)
    problem = gm.Problem(LINE, 1, *laws, constraints=gm.NormBound(1, risk=0.01), terminal="exact")
    message = reason(problem)
    assert NO_PROOF in message
    assert 1 < number("limit", message) / stats.norm.isf(0.005) < 1.01
    assert follow(problem, message) == 2


@pytest.mark.slow
def test_a_way_round_that_is_too_long_is_not_found_and_not_called_impossible():
    limits = [gm.KeepOut([0, 0], 4, risk=0.01), gm.NormBound(1.1, risk=0.01)]
    laws = [gm.Gaussian([x, 0], 1e-6 * I2) for x in (-5, 5)]
    problem = gm.Problem(gm.LinearSystem(I2, I2), 10, *laws, constraints=limits)
    message = reason(problem)
    assert message.startswith(f"A local search found no policy, which is {NO_PROOF}")
    length = 2 * 3 + 2 * 4 * np.arcsin(4 / 5)  # two tangents and an arc
    assert number("limit", message) == pytest.approx(length / 10, rel=0.03)
    assert follow(problem, message) == 2
    slow = replace(problem, constraints=[limits[0], gm.NormBound(0.9, risk=0.01)])
    assert reason(slow).startswith(PROVED)  # even the straight way is too long


def test_long_noise_is_explained_in_a_few_solves_and_with_progress(monkeypatch):
    ticks = []
    monkeypatch.setattr("gmlib.support.progress.Progress.__call__", lambda _: ticks.append(1))
    monkeypatch.setattr("gmlib.search.options.MOST_WORK", 0)  # as if it were long
    monkeypatch.setattr("gmlib.diagnosis.remedies.SPARE", 0)
    laws = gm.Gaussian([0, 0], 0.01 * I2), gm.Gaussian([2.4, 0], 0.04 * I2)
    bound = gm.NormBound(0.25, risk=0.01)
    problem = gm.Problem(gm.LinearSystem(I2, I2, 0.1 * I2), 12, *laws, constraints=bound)
    message, explaining = reason(problem), len(ticks)
    assert NO_PROOF in message  # without the noise, a limit of 0.2 would do
    assert (count := follow(problem, message)) >= 1
    assert explaining < 5 * (len(ticks) - explaining) / count


def test_a_solver_that_is_cut_short_is_not_taken_for_infeasibility():
    with pytest.raises(gm.SolverError, match="stopped short") as caught:
        gm.solve(one_step(3), solver_options={"max_iter": 1})
    assert "verbose" not in str(caught.value)
    assert reason(one_step(1), solver_options={"max_iter": 1}).startswith(PROVED)


@pytest.mark.parametrize("seed", [11, 12, 16, 22, 25, 27, 29, 32, 35, 41])
def test_the_advice_on_a_random_problem_works_as_it_is_printed(seed):
    problem, options = hard_problem(seed)
    assert follow(problem, reason(problem, **options), **options) >= 1


def test_a_long_search_among_zones_is_explained_in_a_few_solves(monkeypatch):
    ticks = []
    monkeypatch.setattr("gmlib.support.progress.Progress.__call__", lambda _: ticks.append(1))
    monkeypatch.setattr("gmlib.diagnosis.remedies.SPARE", 0)  # as if it were large
    limits = [gm.KeepOut([0, 0], 4, risk=0.01), gm.NormBound(1.1, risk=0.01)]
    laws = [gm.Gaussian([x, 0], 1e-3 * I2) for x in (-5, 5)]
    problem = gm.Problem(gm.LinearSystem(I2, I2, 0.01 * I2), 10, *laws, constraints=limits)
    message, explaining = reason(problem), len(ticks)
    assert (count := follow(problem, message)) >= 1
    assert explaining < 5 * (len(ticks) - explaining) / count


def test_where_no_change_is_found_the_tight_requirements_are_named(monkeypatch):
    monkeypatch.setattr("gmlib.diagnosis.remedies.Trials.works", lambda *_, **__: False)
    limits = [gm.KeepOut([0, 0], 4, risk=0.01), gm.NormBound(1.1, risk=0.01)]
    laws = [gm.Gaussian([x, 0], 1e-6 * I2) for x in (-5, 5)]
    message = reason(gm.Problem(gm.LinearSystem(I2, I2), 10, *laws, constraints=limits))
    assert re.search(r"Look first at constraints\[0\].* and constraints\[1\]", message)
