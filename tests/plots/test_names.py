"""Coordinates that are given by the system's names."""

import inspect

import drawn
import matplotlib.pyplot as plt
import numpy as np
import pytest

import gmlib as gm

pytestmark = pytest.mark.usefixtures("no_screen")

PLOTS = [getattr(gm.plots, name) for name in gm.plots.__all__]
VIEWS = [plot for plot in PLOTS if "coordinates" in inspect.signature(plot).parameters]


@pytest.fixture(scope="module")
def named():
    names = {"state_names": ["east", "north", "up"], "control_names": ["up", "east", "north"]}
    ends = gm.Gaussian([0, 10, 20], np.eye(3)), gm.Gaussian([1, 12, 23], np.eye(3))
    return gm.solve(gm.Problem(gm.LinearSystem(np.eye(3), np.eye(3), **names), 2, *ends))


def frames(plot, solution, coordinates):
    """The label and the limits of every axis that a plot draws."""
    more = {"step": 1} if plot is gm.plots.density else {}
    result = plot(solution, coordinates=coordinates, **more)
    figure = result._fig if plot is gm.plots.animate_density else plt.gcf()
    figure.draw_without_rendering()
    return [(ax.get_xlabel(), ax.get_ylabel(), ax.get_xlim(), ax.get_ylim()) for ax in figure.axes]


@pytest.mark.parametrize("plot", VIEWS)
def test_names_choose_what_their_indices_choose(named, plot):
    count = 3 if plot is gm.plots.trajectories_3d else 2
    indices = [0, 1, 2] if plot is gm.plots.control_histories else [2, 0, 1]
    by_name = frames(plot, named, ["up", "east", "north"][:count])
    assert by_name == frames(plot, named, indices[:count])
    assert "up" in str(by_name)


def test_one_name_is_one_coordinate_and_names_mix_with_indices(named):
    runs = named.simulate(5, seed=0)
    ax = gm.plots.trajectories(named, runs, coordinates="up")
    np.testing.assert_array_equal(drawn.runs(ax)[..., 1], runs.states[..., 2])
    ax = gm.plots.trajectories(named, runs, coordinates=("north", 0))
    np.testing.assert_array_equal(drawn.runs(ax), runs.states[..., [1, 0]])


def test_a_name_that_picks_no_one_coordinate_is_refused(named, uniform):
    with pytest.raises(ValueError, match="'west', which no state has.*'east', 'north', 'up'"):
        gm.plots.trajectories(named, coordinates=("east", "west"))
    with pytest.raises(ValueError, match="one or two different states"):
        gm.plots.trajectories(named, coordinates=("east", 0))
    with pytest.raises(ValueError, match="the system has no control_names"):
        gm.plots.control_histories(uniform, coordinates="east")
    twice = gm.LinearSystem(np.eye(3), np.eye(3), state_names=["x", "x", "y"])
    with pytest.raises(ValueError, match="'x', which several states have"):
        gm.plots.state_histories(drawn.having(named, system=twice), coordinates="x")
