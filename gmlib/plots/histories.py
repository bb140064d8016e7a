"""Every state, every control and each constraint's margin, over time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray

from gmlib.plots import kernels, marks, style
from gmlib.plots.regions import Region, constraint_index, constraint_name
from gmlib.plots.style import Panels
from gmlib.plots.timeline import Timeline
from gmlib.plots.view import GRID_POINTS, REACH, Coordinates, View, window
from gmlib.solution import Solution
from gmlib.support.linalg import Array, deviations
from gmlib.verification.simulation import Runs

MOST_RUNS_DRAWN = 100  # more would hide the bands


def state_histories(
    solution: Solution,
    runs: Runs | None = None,
    *,
    coordinates: Coordinates = None,
    labels: Sequence[str] | None = None,
    centered: bool = False,
    legend: bool = True,
    axes: Panels | None = None,
) -> NDArray[Any]:
    """Draw each state against time, as every kernel's predicted mean and 3-sigma band.

    The target and the waypoints are black bars of three standard deviations. Grey is ruled out by a
    constraint, and a constraint that also depends on other states is named above the panel. On a
    nonlinear system the bands are those of each kernel's linearised model.

    Parameters
    ----------
    solution : Solution
        What `gmlib.solve` or `gmlib.load` returned.
    runs : Runs, optional
        What ``solution.simulate()`` returned. The first 100 are drawn. By default, none is.
    coordinates : int, str or a sequence of them, optional
        The states that get a panel, each by its index or by its name in the system's
        ``state_names``. By default, all of them.
    labels : sequence of str, optional
        The label of each coordinate, which may hold mathematics between dollar signs. By default,
        the system's names as plain text.
    centered : bool, default False
        Whether to subtract the mean of the mixture, which reveals a standard deviation that is
        small beside the change of the mean.
    legend : bool, default True
        Whether to put a legend below the plot.
    axes : sequence of matplotlib.axes.Axes, optional
        One for each panel. By default, a new figure of at most 120 panels.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes, shape (panels,)
        The axes that were drawn on.

    Raises
    ------
    ValueError
        If a coordinate is unknown or repeated, if `labels` or `axes` has the wrong length, if there
        are too many panels, or if `runs` belong to another problem.

    Examples
    --------
    >>> import gmlib as gm
    >>> names = {"state_names": ["position", "speed"], "control_names": ["force"]}
    >>> cart = gm.LinearSystem([[1, 1], [0, 1]], [0.5, 1], **names)
    >>> start = gm.Gaussian([0, 0], [[1, 0], [0, 0.1]])
    >>> end = gm.Gaussian([5, 0], [[0.1, 0], [0, 0.1]])
    >>> solution = gm.solve(gm.Problem(cart, 5, start, end))
    >>> panels = gm.plots.state_histories(solution)
    >>> [ax.get_ylabel() for ax in panels]
    ['position', 'speed']
    """
    view = View(solution, coordinates, None, labels, None, "state")
    return _histories(view, runs, centered, legend, axes)


def control_histories(
    solution: Solution,
    runs: Runs | None = None,
    *,
    coordinates: Coordinates = None,
    labels: Sequence[str] | None = None,
    centered: bool = False,
    legend: bool = True,
    axes: Panels | None = None,
) -> NDArray[Any]:
    """Draw each control against time, as every kernel's predicted mean and 3-sigma band.

    Each control is held over its step. Grey is ruled out by a constraint, and a constraint that
    also depends on other controls is named above the panel. On a nonlinear system the bands are
    those of each kernel's linearised model.

    Parameters
    ----------
    solution : Solution
        What `gmlib.solve` or `gmlib.load` returned.
    runs : Runs, optional
        What ``solution.simulate()`` returned. The first 100 are drawn. By default, none is.
    coordinates : int, str or a sequence of them, optional
        The controls that get a panel, each by its index or by its name in the system's
        ``control_names``. By default, all of them.
    labels : sequence of str, optional
        The label of each coordinate, which may hold mathematics between dollar signs. By default,
        the system's names as plain text.
    centered : bool, default False
        Whether to subtract the mean of the mixture, which reveals a standard deviation that is
        small beside the change of the mean.
    legend : bool, default True
        Whether to put a legend below the plot.
    axes : sequence of matplotlib.axes.Axes, optional
        One for each panel. By default, a new figure of at most 120 panels.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes, shape (panels,)
        The axes that were drawn on.

    Raises
    ------
    ValueError
        If a coordinate is unknown or repeated, if `labels` or `axes` has the wrong length, if there
        are too many panels, or if `runs` belong to another problem.

    Examples
    --------
    >>> import gmlib as gm
    >>> names = {"state_names": ["position", "speed"], "control_names": ["force"]}
    >>> cart = gm.LinearSystem([[1, 1], [0, 1]], [0.5, 1], **names)
    >>> start = gm.Gaussian([0, 0], [[1, 0], [0, 0.1]])
    >>> end = gm.Gaussian([5, 0], [[0.1, 0], [0, 0.1]])
    >>> solution = gm.solve(gm.Problem(cart, 5, start, end))
    >>> (ax,) = gm.plots.control_histories(solution, coordinates="force")
    >>> ax.get_ylabel()
    'force'
    """
    view = View(solution, coordinates, None, labels, None, "control")
    return _histories(view, runs, centered, legend, axes)


def margins(
    solution: Solution,
    runs: Runs | None = None,
    *,
    constraints: Sequence[int | str] | int | str | None = None,
    legend: bool = True,
    axes: Panels | None = None,
) -> NDArray[Any]:
    """Draw the margin that simulated runs leave to each constraint, against time.

    The margin is to the constraint's nearest face, in the units of its bound, and a run violates
    the constraint where it is negative. Each kernel has the median and the range of its runs. A
    panel's title compares the share of runs that violate the constraint with its ``risk``.

    Parameters
    ----------
    solution : Solution
        What `gmlib.solve` or `gmlib.load` returned.
    runs : Runs, optional
        What ``solution.simulate()`` returned. By default, 1000 runs are simulated with seed 0.
    constraints : int, str or a sequence of them, optional
        The constraints that get a panel, each by its index or its ``name``. By default, all.
    legend : bool, default True
        Whether to put a legend below the plot.
    axes : sequence of matplotlib.axes.Axes, optional
        One for each panel. By default, a new figure of at most 120 panels.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes, shape (panels,)
        The axes that were drawn on.

    Raises
    ------
    ValueError
        If there are no constraints or one is unknown, if `axes` has the wrong length, if there are
        too many panels, or if `runs` belong to another problem.

    Examples
    --------
    >>> import gmlib as gm
    >>> solution = gm.solve(gm.examples.paper(horizon=5))
    >>> (ax,) = gm.plots.margins(solution, constraints="corridor")
    >>> ax.get_title("left").endswith("0.5% allowed")
    True
    """
    problem = solution.problem
    picked = range(len(problem.cells)) if constraints is None else constraints
    picked = style.listed("constraints", picked, max(len(problem.cells), style.MOST_PANELS))
    chosen = [constraint_index(problem, each) for each in np.ravel(np.array(picked, dtype=object))]
    if not chosen:
        raise ValueError("there are no constraints, so there is no margin to draw")
    runs, panels = kernels.checked_runs(solution, runs), style.panels(axes, len(chosen))
    runs = replace(runs, problem=problem)
    for ax, index in zip(panels, chosen, strict=True):
        cells = problem.cells[index]
        on, risk = cells.constraint.on, cells.constraint.risk
        timeline = Timeline(problem, on, cells.times)
        each = map(partial(runs.margins, index), runs.blocks(index))
        least = np.vstack([part.reshape(len(part), len(cells.times), -1).min(2) for part in each])
        for members, colour, _ in kernels.groups(solution):
            if len(own := least[np.isin(runs.kernels, members)]):
                levels = np.quantile(own, [0, 0.5, 1], axis=0)
                timeline.band(ax, timeline.at_every_step(levels, cells.times), colour)
        low, high = window(np.array([[0], [least.min()], [least.max()]]))[0]
        kernels.key(ax, solution)
        _key_of_bands(ax, f"median and range of {len(least)} runs")
        ax.axhspan(low, 0, color="0.9", linewidth=0, zorder=0, label="broken")
        ax.axhline(0, color=style.LIMIT_COLOUR, linestyle="--", linewidth=1)
        rate = f"{100 * runs.violation_rates[index]:.3g}% of runs"
        rate += " at the worst step" * (cells.constraint.scope == "step")
        title = f"{constraint_name(problem, index)}: broken by {rate}, {100 * risk:.3g}% allowed"
        ax.set_title(title, loc="left", fontsize="small", wrap=True)
        ax.set(ylabel="margin", ylim=(low, high))
        timeline.frame(ax)
        ax.set(xlim=Timeline(problem, "state").limits)  # the same in every panel
    return _finish(panels, axes is None, legend)


def _histories(
    view: View, runs: Runs | None, centered: bool, legend: bool, axes: Panels | None
) -> NDArray[Any]:
    solution, problem, on = view.solution, view.solution.problem, view.on
    timeline = Timeline(problem, on)
    runs = None if runs is None else kernels.checked_runs(solution, runs)
    panels, weights = style.panels(axes, len(view.coordinates)), view.laws[0].weights
    means = np.array([law.means for law in view.laws]).T  # (coordinates, kernels, steps)
    sigmas = np.array([deviations(law.covariances) for law in view.laws]).T
    for ax, c, label in zip(panels, view.coordinates, view.labels, strict=True):
        origin = centered * (weights @ means[c])
        bands = (means[c] - origin)[:, None] + np.array([[-3], [0], [3]]) * sigmas[c, :, None]
        live = np.flatnonzero(weights)
        for i, colour in zip(live, kernels.colours(solution, live), strict=True):
            timeline.band(ax, bands[i], colour)
        kernels.key(ax, solution)
        _key_of_bands(ax, style.predicted(r"mean $\pm\,3\sigma$", problem))
        heights, wanted = bands[live].ravel(), np.empty(0)
        if runs is not None:
            paths = (runs.states if on == "state" else runs.controls)[:MOST_RUNS_DRAWN, :, c]
            kernels.draw_runs(ax, solution, runs, timeline.curves(paths - origin), strength=2)
            heights = np.r_[heights, (paths - origin).ravel()]
        if on == "state":
            marks.draw_over_time(ax, problem, c, timeline.times, origin)
            wanted = marks.target(problem, [c]).ends(3)[:, 0] - origin[-1]
        regions = view.regions(problem, [c])
        wanted = np.r_[wanted, _bounds_near(heights, regions, timeline, origin)]
        low, high = window(heights[:, None], wanted[:, None])[0]
        for region in regions:
            region.shade_over_time(ax, timeline, np.linspace(low, high, GRID_POINTS), origin)
        missing = [region.missing for region in regions if region.is_cut_short]
        style.say_missing(ax, missing, above=True)
        ax.set(ylabel=label + "\nless its mean" * centered, ylim=(low, high))
        timeline.frame(ax)
    return _finish(panels, axes is None, legend)


def _bounds_near(heights: Array, regions: list[Region], timeline: Timeline, origin: Array) -> Array:
    """The heights at which a bound lies, within half a width of these."""
    y = heights.min() + np.ptp(heights) * np.linspace(-REACH, 1 + REACH, GRID_POINTS)
    crossed = np.zeros(len(y) - 1, dtype=bool)
    for region in regions:
        for face in region.faces:
            broken = region.over_time(face, y[:, None] + origin, timeline) > 0
            crossed |= np.diff(broken, axis=0).any(axis=1)
    return y[1:][crossed]


def _key_of_bands(ax: Axes, label: str) -> None:
    band = withStroke(linewidth=8, foreground="0.8")
    ax.plot([], [], color="0.3", linewidth=1.2, path_effects=[band], label=label)


def _finish(panels: NDArray[Any], are_ours: bool, legend: bool) -> NDArray[Any]:
    """Tidy a figure of our own. On a user's axes, only put the legend under the last."""
    if not are_ours:
        if legend:
            style.legend_below(panels[-1], panels)
        return panels
    for ax in panels[:-1]:
        if not ax.get_subplotspec().is_last_row():
            ax.set(xlabel="")
            ax.tick_params(labelbottom=False)
    panels[0].figure.align_ylabels()
    if legend:
        style.legend_of_figure(panels)
    return panels
