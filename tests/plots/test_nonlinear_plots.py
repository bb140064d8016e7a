"""Every plot of a nonlinear solution, with its dynamics and as a file keeps it."""

import inspect

import drawn
import matplotlib.pyplot as plt
import numpy as np
import pytest

import gmlib as gm

pytestmark = pytest.mark.usefixtures("no_screen")

PLOTS = [getattr(gm.plots, name) for name in gm.plots.__all__ if name != "save"]
OF_RUNS = [plot for plot in PLOTS if "runs" in inspect.signature(plot).parameters]
BANDS = [gm.plots.state_histories, gm.plots.control_histories]


def step(x, u, k):
    return x + u + 0.1 * np.sin(x)


@pytest.fixture(scope="module")
def solution():
    initial = gm.GaussianMixture([0.5, 0.5], [[0, 0, 0], [1, 0, 0]], 0.01 * np.eye(3))
    target, bound = gm.Gaussian([2, 2, 2], 0.005 * np.eye(3)), gm.NormBound(2, risk=0.01)
    system = gm.NonlinearSystem(step, 3, 3)
    return gm.solve(gm.Problem(system, 4, initial, target, constraints=[bound]))


@pytest.fixture(scope="module")
def loaded(solution, tmp_path_factory):
    path = tmp_path_factory.mktemp("plots") / "solution.npz"
    solution.save(path)
    return gm.load(path)


def picture(plot, solution, **more):
    result = plot(solution, **more, **({"step": 2} if plot is gm.plots.density else {}))
    if plot is gm.plots.animate_density:
        return result.to_jshtml().partition("base64,")[2].partition('"')[0]
    plt.gcf().set_dpi(30)
    plt.gcf().canvas.draw()
    return bytes(plt.gcf().canvas.buffer_rgba())


@pytest.mark.parametrize("plot", PLOTS)
def test_a_plot_is_the_same_without_the_dynamics_if_it_is_given_its_runs(plot, solution, loaded):
    more = {"runs": solution.simulate(20, seed=0)} if plot in OF_RUNS else {}
    assert picture(plot, loaded, **more) == picture(plot, solution, **more) != ""


@pytest.mark.parametrize("plot", [plot for plot in OF_RUNS if plot not in BANDS])
def test_a_plot_that_has_to_fly_says_how_to_restore_the_dynamics(plot, loaded):
    with pytest.raises(ValueError, match=r"load\(path, system="):
        plot(loaded)
    assert not plt.get_fignums()


def test_the_paths_that_are_drawn_obey_the_true_dynamics(solution):
    paths = drawn.runs(gm.plots.trajectories(solution))
    controls = solution.simulate(seed=0).controls[..., :2]
    np.testing.assert_allclose(paths[:, 1:], step(paths[:, :-1], controls, 0), atol=1e-12)


def test_a_prediction_is_labelled_as_that_of_the_linear_models(loaded, uniform):
    for each, note in ((loaded, ", as linearised"), (uniform, "")):
        for plot in BANDS:
            assert r"mean $\pm\,3\sigma$" + note in drawn.labels(plot(each)[0])
        assert gm.plots.density(each, 1, coordinates=0).get_ylabel() == "density" + note
        assert gm.plots.density(each, 1).figure.axes[1].get_ylabel() == "density" + note


def test_the_history_shows_every_accepted_iteration_and_its_violation(solution):
    ax, table = gm.plots.history(solution), solution.iterations.query("accepted")
    assert np.array_equal(ax.lines[0].get_xydata(), np.column_stack([table.index, table.cost]))
    assert ax.figure.axes[1].lines[0].get_ydata()[0] == table.violation.iloc[0]
    plain = gm.plots.history(solution, convergence=False)
    assert np.array_equal(plain.lines[0].get_ydata(), solution.history)
