"""The loop as it is published: the ratio test, the stages, the table and the initial guess."""

import cvxpy
import feasible_nonlinear
import numpy as np
import pytest
import vehicles
from scipy import optimize

import gmlib as gm


def scalar(step, goal, horizon=4):
    laws = gm.Gaussian(0, 1e-6), gm.Gaussian(goal, 1e-4)
    return gm.Problem(gm.NonlinearSystem(step, 1, 1), horizon, *laws)


@pytest.fixture(scope="module")
def swung():
    return gm.solve(scalar(lambda x, u, k: x + np.sin(3 * x) + u + 0.3 * u**3, 5))


def test_the_optimum_is_that_of_a_general_optimiser():
    def step(x, u, k):
        return x + 0.5 * np.sin(x) + u / (1 + x**2)

    def miss(controls):
        x = 0
        for u in controls:
            x = step(x, u, 0)
        return x - 2

    ending = {"type": "eq", "fun": miss}
    expected = optimize.minimize(lambda u: u @ u, np.full(4, 0.3), constraints=ending).fun
    assert gm.solve(scalar(step, 2)).cost == pytest.approx(expected, rel=1e-3)


def test_the_table_follows_the_ratio_test(swung):
    table = swung.iterations
    assert " ".join(table) == "stage cost violation step_ratio trust_region accepted start stop"
    assert table.stage.iloc[0] == "path"
    assert "gains" in set(table.stage)
    assert table.accepted.equals(table.step_ratio > 0)
    assert table.violation.iloc[0] > 1e-3 > 1e-4 > table.violation.iloc[-1]
    assert swung.cost in set(table.cost)
    rejected = table.index[~table.accepted]
    assert len(rejected)
    assert table.trust_region[rejected[0] + 1] == pytest.approx(table.trust_region[rejected[0]] / 2)


def test_a_convex_problem_has_a_row_for_each_of_its_programs(uniform, ira):
    assert uniform.iterations.cost.tolist() == [uniform.cost]
    assert ira.iterations.cost.to_numpy() == pytest.approx(ira.history)
    assert ira.iterations.accepted.all()


def test_the_table_is_saved(swung, tmp_path):
    swung.save(tmp_path / "swung.npz")
    assert gm.load(tmp_path / "swung.npz").iterations.equals(swung.iterations)


def test_the_progress_line_shows_the_stage_the_cost_and_the_violation(capsys, monkeypatch):
    monkeypatch.setattr("gmlib.support.progress.REFRESH", 0)
    solution = gm.solve(scalar(lambda x, u, k: x + np.tanh(u), 2), progress=True)
    last = solution.iterations.iloc[-1]
    line = f"{last.stage}: cost {last.cost:.6g}, violation {last.violation:.1e}"
    assert line in capsys.readouterr().err


def test_a_step_on_which_the_dynamics_raise_is_rejected():
    refusals = []

    def step(x, u, k):
        if np.max(u) > 1.02:
            refusals.append(k)
            raise ValueError("beyond the table")
        return x + u + u**3

    solution = gm.solve(scalar(step, 8), guess=(np.linspace(0, 8, 5)[:, None], np.zeros((4, 1))))
    assert solution.cost == pytest.approx(4, rel=0.01)  # u = 1 at every step
    assert refusals


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("controls", [None, np.zeros((12, 2))])
def test_a_path_of_states_chooses_the_way_round(side, controls):
    problem, along = vehicles.car(horizon=12)[0], np.linspace(0, 1, 13)
    states = np.column_stack(
        [10 * along, side * 2 * np.sin(np.pi * along), 0 * along, 1 + 0 * along]
    )
    assert side * gm.solve(problem, guess=(states, controls)).states[6].mean[1] > 1


@pytest.mark.parametrize("side", [-1, 1])
def test_it_does_so_on_a_linear_system_too(side):
    laws = [gm.Gaussian([x, 0], 1e-4 * np.eye(2)) for x in (-3, 3)]
    disc, line = gm.KeepOut([0, 0], 1, risk=0.01), gm.LinearSystem(np.eye(2), np.eye(2))
    states = [[-3, 0], [-1.5, side], [0, 2 * side], [1.5, side], [3, 0]]
    solution = gm.solve(gm.Problem(line, 4, *laws, constraints=disc), guess=(states, None))
    assert side * solution.states[2].mean[1] > 1


def test_two_rows_of_controls_are_no_pair():
    laws = gm.Gaussian([0, 0], np.eye(2)), gm.Gaussian([2, 0], np.eye(2))
    problem = gm.Problem(gm.NonlinearSystem(lambda x, u, k: x + u, 2, 2), 2, *laws)
    assert gm.solve(problem, guess=((1, 0), (1, 0))).cost == pytest.approx(2, rel=1e-3)
    with pytest.raises(ValueError, match=r"states of shape \(3, 2\); got \(2, 2\)"):
        gm.solve(problem, guess=(np.zeros((2, 2)), None))


@pytest.mark.parametrize("seed", [1, 4, 7, 10, 1202, 1215, 1219, 5011, 5144])
@pytest.mark.slow
def test_a_random_problem_is_solved_and_beats_its_witness(seed):
    """The last two are orbits on which the guess that promises most gets nowhere."""
    found = feasible_nonlinear.solve(seed)
    assert found["kept"]
    assert found["cost_ratio"] < 1


def test_without_advice_a_failure_takes_no_further_program(monkeypatch):
    calls, solve = [], cvxpy.Problem.get_problem_data
    monkeypatch.setattr(
        cvxpy.Problem, "get_problem_data", lambda *a, **k: calls.append(1) or solve(*a, **k)
    )
    laws, limit = (gm.Gaussian(0, 1e-4), gm.Gaussian(9, 1)), gm.NormBound(1, risk=0.01)
    problem, counts = gm.Problem(gm.LinearSystem(1, 1), 3, *laws, constraints=limit), []
    for advice, message in ((False, "With advice=True"), (True, "limit = 3")):
        with pytest.raises(gm.InfeasibleError, match=message):
            gm.solve(problem, advice=advice)
        counts.append(len(calls))
    assert counts[0] == 1 < counts[1] - counts[0]
    with pytest.raises(ValueError, match="advice must be True or False"):
        gm.solve(problem, advice="no")


def test_the_table_says_where_each_start_begins_and_why_it_stopped():
    laws = gm.Gaussian([0, 0], 1e-4 * np.eye(2)), gm.Gaussian([4, 0], 0.01 * np.eye(2))
    system = gm.NonlinearSystem(lambda x, u, k: x + u - 0.01 * x**2, 2, 2)
    problem = gm.Problem(system, 6, *laws, constraints=gm.KeepOut([2, 0.1], 1, risk=0.01))
    table = gm.solve(problem).iterations
    assert {"guess 1, way 1", "guess 1, way 2"} <= {*table.start}
    last_of_a_start = table.start != table.start.shift(-1)
    assert (table.stop[last_of_a_start] != "").all()
    assert (table.stop == "").sum() > len(table) / 3
    assert table.stop.iloc[-1] == "converged"
