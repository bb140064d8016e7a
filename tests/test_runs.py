"""Runs on another plant, and as a table."""

from dataclasses import replace

import numpy as np
import pytest

import gmlib as gm

LINE = gm.LinearSystem(1, 1, dt=0.5, state_names=["height"], control_names=["climb"])
PROBLEM = gm.Problem(LINE, 3, gm.Gaussian(0, 1), gm.Gaussian(3, 4))


@pytest.mark.parametrize(
    "weak", [gm.LinearSystem(1, 0.5), gm.NonlinearSystem(lambda x, u, k: x + u / 2, 1, 1)]
)
def test_a_plant_with_half_the_thrust_gets_half_as_far_unless_its_state_is_fed_back(weak):
    open_loop = gm.solve(PROBLEM).simulate(initial_states=[0], system=weak)
    assert open_loop.states.ravel() == pytest.approx([0, 0.5, 1, 1.5], abs=1e-4)
    deadbeat = gm.solve(replace(PROBLEM, system=replace(LINE, D=0.01)), feedback=-1)
    runs = deadbeat.simulate(initial_states=[0], system=weak)
    assert runs.states.ravel() == pytest.approx([0, 0.5, 1.25, 2.125], abs=1e-4)


@pytest.mark.parametrize(
    ("system", "message"),
    [
        ("plant", "system must be a LinearSystem or a NonlinearSystem"),
        (gm.LinearSystem(np.eye(2), [0, 1]), "system must have 1 states and 1 controls"),
        (gm.LinearSystem(np.ones((5, 1, 1)), 1), "A has 5 steps, but the horizon is 3"),
    ],
)
def test_a_plant_that_does_not_fit_is_refused(system, message):
    with pytest.raises(ValueError, match=message):
        gm.solve(PROBLEM).simulate(system=system)


def test_the_table_has_a_row_for_each_run_and_step():
    runs = gm.solve(replace(PROBLEM, navigation=gm.Navigation(1, 0.1, 0.1))).simulate(5, seed=0)
    table = runs.to_frame()
    assert list(table) == ["run", "step", "time", "kernel", "height", "climb", "height (estimate)"]
    assert len(table) == 20
    row = [2, 1, 0.5, 0, *runs.states[2, 1], *runs.controls[2, 1], *runs.estimates[2, 1]]
    assert table.iloc[9].tolist() == row
    assert table.climb.isna().equals(table.step == 3)


def test_a_state_may_have_the_name_of_one_of_our_columns():
    system = gm.LinearSystem(1, 1, state_names=["time"])
    table = gm.solve(replace(PROBLEM, system=system)).simulate(1, seed=0).to_frame()
    assert list(table) == ["run", "step", "time_", "kernel", "time", "u0"]
