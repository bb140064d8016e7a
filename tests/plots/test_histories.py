"""The plots over time, and those of what the flights come to."""

from dataclasses import replace

import drawn
import matplotlib.pyplot as plt
import numpy as np
import pytest

import gmlib as gm

pytestmark = pytest.mark.usefixtures("no_screen")


@pytest.fixture(scope="module")
def walk():
    """x goes from N(0, 4^2) to N(4, 1) in four equal moves: mean k, deviation 4 - 0.75 k."""
    names = {"state_names": [r"$\oops$"], "control_names": ["push"], "time_name": "days"}
    system = gm.LinearSystem(1, 1, dt=[1, 2, 3, 4], **names)
    return gm.solve(gm.Problem(system, 4, gm.Gaussian(0, 16), gm.Gaussian(4, 1)))


def test_a_state_has_its_three_sigma_band_at_its_times_under_its_literal_name(walk):
    (ax,) = gm.plots.state_histories(walk)
    assert drawn.band(ax, 0, 3) == pytest.approx((2 - 7.5, 2 + 7.5), abs=1e-3)
    assert drawn.line(ax, "target, 99.73%")[:2].tolist() == [[10, 1], [10, 7]]
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("days", r"\$\oops\$")
    ax.figure.draw_without_rendering()
    (ax,) = gm.plots.state_histories(walk, centered=True)
    assert drawn.band(ax, 0, 3) == pytest.approx((-7.5, 7.5), abs=1e-3)


def test_a_control_is_held_over_its_step_below_a_bound_that_varies(walk):
    bound = gm.NormBound([4, 5], steps=[0, 2], risk=0.1, scope="step")
    runs, (_, given) = walk.simulate(7, seed=0), plt.subplots()
    (ax,) = gm.plots.control_histories(drawn.having(walk, constraints=bound), runs, axes=[given])
    assert ax is given
    assert drawn.band(ax, 0, 10) == pytest.approx((1 - 2.25, 1 + 2.25), abs=1e-3)
    assert drawn.runs(ax)[0, :, 0].tolist() == [0, 1, 1, 3, 3, 6, 6, 10]
    np.testing.assert_array_equal(drawn.runs(ax)[:, ::2, 1], runs.controls[..., 0])
    points = [(0.5, 3.9), (0.5, 4.1), (2, 5.1), (5.9, 4.9), (5.9, 5.1), (6.1, 5.1)]
    assert [drawn.is_shaded(ax, p) for p in points] == [False, True, False, False, True, False]


def test_margins_are_to_the_nearest_face(uniform):
    runs = uniform.simulate(200, seed=0)
    corridor, control = gm.plots.margins(uniform, runs)
    x, y = runs.states[runs.kernels == 1, 5, :2].T
    room = np.minimum(11 - 1.3 * x + y, -1 + x - y)
    assert drawn.band(corridor, 1, 5) == pytest.approx((room.min(), room.max()))
    room = 6.5 - np.linalg.norm(runs.controls[runs.kernels == 0, 0], axis=1)
    assert drawn.band(control, 0, 0) == pytest.approx((room.min(), room.max()))
    (only,) = gm.plots.margins(uniform, runs, constraints=1)
    assert only.get_title("left").startswith("constraint 1: ")


def test_a_margin_at_one_step_shows_and_its_violations_are_counted(walk):
    zone = gm.KeepOut([2], 1, steps=[2], risk=0.1, name="pit")
    runs = walk.simulate(100, seed=0)
    (ax,) = gm.plots.margins(drawn.having(walk, constraints=zone), runs, constraints="pit")
    room = np.abs(runs.states[:, 2, 0] - 2) - 1
    (middle,) = drawn.parts(ax, "middle")
    assert (middle.get_marker(), *middle.get_xydata()[2]) == (
        "o",
        3,
        pytest.approx(np.median(room)),
    )
    assert ax.get_title("left") == f"pit: broken by {np.sum(room < 0)}% of runs, 10% allowed"


def test_the_terminal_scatter_is_of_the_targets_coordinates(uniform):
    speeds = drawn.having(uniform, target=gm.Gaussian([1, 2], np.eye(2)), target_coordinates=[3, 2])
    runs = uniform.simulate(40, seed=0)
    ax = gm.plots.terminal_scatter(speeds, runs)
    (ends,) = drawn.parts(ax, "ends")
    np.testing.assert_array_equal(ends.get_offsets(), runs.states[:, -1, [3, 2]])
    edge = drawn.line(ax, "target, 99.73%") - [1, 2]
    np.testing.assert_allclose(np.exp(-np.sum(edge**2, axis=1) / 2), 0.0027)


def test_one_terminal_coordinate_is_a_histogram_under_the_targets_density(walk):
    ax = gm.plots.terminal_scatter(walk)
    heights, edges, _ = drawn.parts(ax, "counts")[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1)
    x, density = drawn.line(ax, "target").T
    np.testing.assert_allclose(density, np.exp(-((x - 4) ** 2) / 2) / np.sqrt(2 * np.pi))


def test_the_fuel_of_every_run_is_counted_beside_the_costs_bound(uniform):
    bounded = replace(drawn.having(uniform, cost=gm.FuelCost(quantile=0.9)), cost=70.0)
    runs = uniform.simulate(101, seed=0)
    ax, fuel = gm.plots.fuel_histogram(bounded, runs), np.sort(runs.fuel)
    stacks = [part.get_data() for part in drawn.parts(ax, "counts")]
    assert [sum(top - foot) for top, _, foot in stacks] == np.bincount(runs.kernels).tolist()
    assert drawn.line(ax, f"90% quantile: {fuel[90]:.4g}")[0, 0] == pytest.approx(fuel[90])
    assert drawn.line(ax, "bound on the 90% quantile: 70")[0, 0] == 70
    ax = gm.plots.fuel_histogram(bounded, runs, scale=0.2)
    assert drawn.line(ax, "bound on the 90% quantile: 14")[0, 0] == 14
    edges = drawn.parts(ax, "counts")[0].get_data().edges
    assert edges[[0, -1]].mean() == pytest.approx(0.2 * fuel[[0, -1]].mean())
    with pytest.raises(ValueError, match="scale must be positive"):
        gm.plots.fuel_histogram(bounded, runs, scale=0)


def test_flights_with_no_spread_can_be_drawn():
    problem = gm.Problem(gm.LinearSystem(1, 1), 2, gm.Gaussian(0, 0), gm.Gaussian(4, 1))
    solution = gm.solve(problem)
    assert drawn.parts(gm.plots.fuel_histogram(solution), "counts")[0].get_data()[0].max() == 1000
    low, high = gm.plots.control_histories(solution)[0].get_ylim()
    assert low < 2 < high


def test_bad_choices_are_refused(uniform, walk):
    with pytest.raises(ValueError, match="axes must hold 4 matplotlib axes"):
        gm.plots.state_histories(uniform, axes=plt.subplots(3)[1])
    with pytest.raises(ValueError, match="no constraints"):
        gm.plots.margins(walk)
    with pytest.raises(ValueError, match="runs are of another problem"):
        gm.plots.fuel_histogram(uniform, walk.simulate(2, seed=0))
    with pytest.raises(ValueError, match="coordinates must be three different"):
        gm.plots.trajectories_3d(walk)
    with pytest.raises(ValueError, match='projection="3d"'):
        gm.plots.trajectories_3d(uniform, ax=plt.subplots()[1])


def test_the_note_of_what_is_not_shown_covers_no_panel(uniform):
    panels = gm.plots.state_histories(uniform)
    panels[0].figure.draw_without_rendering()
    notes = [note.get_window_extent() for ax in panels for note in drawn.parts(ax, "missing")]
    assert len(notes) == 2  # the corridor involves x and y together
    assert not any(note.overlaps(ax.bbox) for note in notes for ax in panels)
    assert all(note.y1 <= panels[0].figure.bbox.y1 for note in notes)


def test_weighted_fuel_is_labelled_so_and_lies_under_its_bound(walk):
    solution = gm.solve(replace(walk.problem, cost=gm.FuelCost(weights=[1, 2, 3, 4])))
    ax = gm.plots.fuel_histogram(solution)
    mean, _, bound = (line.get_xdata()[0] for line in ax.lines[-3:])
    assert 0.8 * bound < mean < bound
    assert "w_k" in ax.get_xlabel()
    assert "w_k" not in gm.plots.fuel_histogram(walk).get_xlabel()
