"""Other solvers, and what happens when one fails or is wrong."""

import sys
import warnings
from dataclasses import replace
from itertools import pairwise

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from advice import follow
from sampling import assert_risks_kept

import gmlib as gm
from gmlib.program import solvers
from gmlib.program.solvers import Solver


def tamper(monkeypatch, change):
    """Call `change(program, call number)` after each run of the solver that does not fail."""
    run, calls = solvers.Solver.run, []

    def tampered(self, program, attempt):
        run(self, program, attempt)
        calls.append(attempt)
        change(program, len(calls))

    monkeypatch.setattr(solvers.Solver, "run", tampered)
    return calls


def blur(program):
    decisions = max(program.variables(), key=lambda variable: variable.size)
    decisions.value = decisions.value + 1e-3


def test_scs_gives_a_checked_policy(paper):
    problem = replace(paper, constraints=paper.constraints[1:])
    solution = gm.solve(problem, solver="SCS")
    assert solution.cost == pytest.approx(182.98540, rel=1e-4)
    assert_risks_kept(problem, solution.simulate(20_000, seed=0))


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("SCS", {"max_iters": 20}),
        ("SCS", {"eps_abs": 0.05, "eps_rel": 0.05}),
        ("CLARABEL", {"max_iter": 3}),
    ],
)
def test_an_inaccurate_solver_is_an_error_and_not_a_policy(paper, solver, options):
    with pytest.raises(gm.SolverError):
        gm.solve(paper, solver=solver, solver_options=options)


def test_a_wrong_answer_that_is_called_optimal_is_never_returned(paper, monkeypatch):
    tamper(monkeypatch, lambda program, call: blur(program))
    with pytest.raises(gm.SolverError, match="rejected"):
        gm.solve(paper)


def narrow_box(width):
    box = gm.HalfPlanes([[1], [-1]], [width, width], risk=0.01, steps=[10])
    limits = [box, gm.HalfPlanes(1, 2e5, risk=0.01, steps=[5])]
    laws = gm.Gaussian(1e6, 1e-4), gm.Gaussian(0, 1)
    return gm.Problem(gm.LinearSystem(1, 1), 10, *laws, constraints=limits)


def test_a_box_of_1e_8_of_the_trip_gives_the_optimum():
    assert gm.solve(narrow_box(1e-2)).cost == pytest.approx((8e5**2 + 2e5**2) / 5, rel=1e-7)


def test_a_box_that_the_back_off_closes_is_not_said_to_have_no_policy():
    with pytest.raises(gm.InfeasibleError, match="(?s)no proof.*rounding decides") as error:
        gm.solve(problem := narrow_box(3e-5))
    assert follow(problem, str(error.value)) == 1


def test_a_point_far_out_is_not_taken_for_the_optimum():
    with pytest.raises(gm.SolverError, match="diverged"):
        gm.solve(narrow_box(1e-4))  # the back-off closes it by less than the solver can tell


def test_a_wrong_answer_is_retried_more_tightly(paper, monkeypatch):
    calls = tamper(monkeypatch, lambda program, call: call == 1 and blur(program))
    solution = gm.solve(replace(paper, constraints=[]))
    assert calls == [0, 1]
    assert solution.cost == pytest.approx(gm.solve(solution.problem).cost, rel=1e-6)


@pytest.mark.parametrize(("allocation", "good_calls"), [("ira", 5), ("optimized", 5)])
def test_a_later_failure_returns_the_best_so_far(paper, monkeypatch, allocation, good_calls):
    def fail(program, call):
        if call > good_calls:
            raise gm.SolverError("the licence ran out")

    tamper(monkeypatch, fail)
    with pytest.warns(RuntimeWarning, match="best policy so far: the licence ran out"):
        solution = gm.solve(paper, allocation)
    assert 183.48 < solution.cost == solution.history[-1] < 194
    assert_risks_kept(paper, solution.simulate(20_000, seed=0))


def test_ira_says_when_it_runs_out_of_iterations(paper, ira):
    with pytest.warns(RuntimeWarning, match="max_iterations=3"):
        solution = gm.solve(paper, gm.IRA(max_iterations=3))
    assert solution.history == pytest.approx(ira.history[:3])


def test_a_misspelt_solver_option_is_refused(paper):
    with pytest.raises(ValueError, match="solver_options were refused"):
        gm.solve(paper, solver_options={"max_itter": 5})


def test_mosek_that_is_not_installed_says_so(paper, monkeypatch):
    monkeypatch.setitem(sys.modules, "mosek", None)
    with pytest.raises(gm.SolverError, match="pip install mosek.*CLARABEL"):
        gm.solve(paper, solver="MOSEK")


def test_mosek_without_a_licence_says_so(paper, monkeypatch):
    mosek = pytest.importorskip("mosek")

    def refuse(self, feature):
        raise mosek.Error(mosek.rescode.err_missing_license_file, "no file")

    monkeypatch.setattr(mosek.Env, "checkoutlicense", refuse)
    with pytest.raises(gm.SolverError, match="no valid licence.*mosek.lic.*CLARABEL"):
        gm.solve(paper, solver="MOSEK")


def optimum_of_mosek_data(data):
    """max c'x + <C, X> with A x + <A, X> = b, x in its cones and each X semidefinite."""
    cones, x = data["K_dir"], cp.Variable(len(data["c"]))
    ends = np.cumsum([cones["fr"], cones["+"], *cones["q"]])
    rules = [x[ends[0] : ends[1]] >= 0]
    rules += [cp.SOC(x[a], x[a + 1 : b]) for a, b in pairwise(ends[1:])]
    X = [cp.Variable((side, side), PSD=True) for side in cones["s"]]
    rows = [np.zeros((len(data["b"]) + 1, side, side)) for side in cones["s"]]
    for i, j, (r, c, values) in [*data["A_bar_data"], *((-1, *c) for c in data["c_bar_data"])]:
        rows[j][i, r, c] = rows[j][i, c, r] = values
    bars = sum(a.reshape(len(a), -1) @ cp.vec(v, order="C") for a, v in zip(rows, X, strict=True))
    rules.append(data["A"] @ x + bars[:-1] == data["b"])
    return cp.Problem(cp.Maximize(data["c"] @ x + bars[-1]), rules).solve("CLARABEL")


def test_the_data_for_mosek_have_the_same_optimum(monkeypatch):
    """Compiling needs no licence. MOSEK is given the dual, which Clarabel solves in its place."""
    pytest.importorskip("mosek")
    problem = gm.examples.paper(horizon=5, control_limit=7)
    run, expected, found, cost = solvers.Solver.run, [], [], gm.solve(problem).cost

    def stand_in(solver, program, attempt):
        found.append(
            optimum_of_mosek_data(program.get_problem_data("MOSEK", canon_backend="SCIPY")[0])
        )
        run(solvers.Solver("CLARABEL", None), program, attempt)
        expected.append(program.value)

    monkeypatch.setattr(solvers, "_require_mosek", lambda: None)
    monkeypatch.setattr(solvers.Solver, "run", stand_in)
    assert gm.solve(problem, solver="MOSEK").cost == pytest.approx(cost, rel=1e-5)
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("options", [{"tolerance": 1}, {"mosek_params": {"MSK_DPAR_NONE": 1.0}}])
def test_a_misspelt_mosek_option_is_refused(monkeypatch, options):
    pytest.importorskip("mosek")
    monkeypatch.setattr(solvers, "_require_mosek", lambda: None)
    with pytest.raises(ValueError, match="solver_options were refused by MOSEK"):
        gm.solve(gm.examples.paper(horizon=3), solver="MOSEK", solver_options=options)


def test_a_retry_leaves_no_settings_behind(paper, ira, monkeypatch):
    seen, make = [], clarabel.DefaultSolver

    def spy(*arguments):
        seen.append(arguments[-1].max_step_fraction)
        return make(*arguments)

    def noting(self, program, attempt):
        attempts.append(attempt)
        run(self, program, attempt)

    attempts, run = [], solvers.Solver.run
    monkeypatch.setattr(solvers.Solver, "run", noting)
    monkeypatch.setattr(clarabel, "DefaultSolver", spy)

    def fail_once(program, call):
        if call == 3:
            raise gm.SolverError("it stumbled")

    calls = tamper(monkeypatch, fail_once)
    assert gm.solve(paper, "ira").cost == pytest.approx(ira.cost, rel=1e-5)
    assert 1 in calls
    assert [step == seen[0] for step in seen] == [attempt == 0 for attempt in attempts]


def test_a_retry_solves_the_program_that_was_already_compiled(paper, uniform, monkeypatch):
    programs = []

    def fail_once(program, call):
        programs.append(program)
        if call == 1:
            raise gm.SolverError("it stumbled")

    tamper(monkeypatch, fail_once)
    assert gm.solve(paper).cost == pytest.approx(uniform.cost, rel=1e-6)
    assert programs[1] is programs[0]


@pytest.mark.parametrize("attempt", range(1, solvers.ATTEMPTS))
def test_the_settings_of_every_retry_solve_the_papers_ira_run(paper, ira, monkeypatch, attempt):
    run = solvers.Solver.run
    monkeypatch.setattr(solvers.Solver, "run", lambda self, program, _: run(self, program, attempt))
    assert gm.solve(paper, "ira").cost == pytest.approx(ira.cost, rel=1e-5)


def test_an_inaccurate_answer_raises_no_warning_and_sets_no_filter(paper):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        before = list(warnings.filters)
        with pytest.raises(gm.SolverError, match="MaxIterations") as caught:
            gm.solve(paper, solver_options={"max_iter": 3})
        assert warnings.filters == before
    assert "verbose" not in str(caught.value)


def test_only_a_program_that_is_solved_again_has_parameters(monkeypatch):
    programs, run = [], Solver.run
    monkeypatch.setattr(Solver, "run", lambda *a: programs.append(a[1]) or run(*a))
    ira = gm.solve(gm.examples.paper(horizon=8), "ira")
    assert len(set(map(id, programs))) < ira.solves
    programs.clear()
    gm.solve(gm.examples.paper(horizon=8, control_limit=20), feedback="lqr")
    assert programs
    assert not any(program.parameters() for program in programs)
