"""Sampled runs: their paths, and the size of their controls."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gmlib.model.constraints.cells import Cells
from gmlib.model.constraints.chance import NormBound
from gmlib.model.constraints.keep_out import KeepOut
from gmlib.model.problem import Problem
from gmlib.plots import kernels, marks, style
from gmlib.plots.histories import control_histories
from gmlib.plots.kernels import MOST_RUNS_DRAWN
from gmlib.plots.regions import constraint_name
from gmlib.plots.timeline import Timeline
from gmlib.plots.view import Coordinates, Limits, View
from gmlib.solution import Solution
from gmlib.support.linalg import Array, nonzero_or
from gmlib.verification.simulation import Runs

MARKERS = 20  # along a mean path: one for each step of the paper's example, and more would merge
VISIBLE = 1e-3  # of the runs' extent, which is about a pixel: a nominal nearer the mean is left out


def trajectories(
    solution: Solution,
    runs: Runs | None = None,
    *,
    coordinates: Coordinates = None,
    limits: Limits = None,
    labels: Sequence[str] | None = None,
    shade: Problem | None = None,
    legend: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw simulated paths of the state, with the target and the state constraints.

    Up to 1000 runs are drawn, each in the colour of its initial kernel and with a dot at its end.
    The black line is the predicted mean. The white squares are the nominal path, which the
    feedforward alone would follow. If each kernel has its own feedforward, or there are obstacles,
    each kernel's mean is drawn in place of those two. Straight lines join the steps, so they may
    cut a corner that the runs keep clear of; `margins` has the times `between` the steps.

    The ellipses hold 99.73% of each initial and target kernel, and a target too small for one is a
    star. Grey is ruled out by a state constraint, whatever the hidden coordinates are. A constraint
    that the view cannot show is named beside it; `margins` shows them all.

    Parameters
    ----------
    solution : Solution
        What `gmlib.solve` or `gmlib.load` returned.
    runs : Runs, optional
        What ``solution.simulate()`` returned. By default, 1000 runs are simulated with seed 0.
    coordinates : int, str or a sequence of them, optional
        Two states, each by its index or by its name in the system's ``state_names``. By default,
        the first two. A single state is drawn against time.
    limits : array_like, shape (coordinates, 2), optional
        The (low, high) of each axis. By default they hold all that is drawn.
    labels : sequence of str, optional
        The label of each coordinate, which may hold mathematics between dollar signs. By default,
        the system's names as plain text.
    shade : Problem, optional
        A problem whose state constraints are shaded, in place of those that were solved for.
    legend : bool, default True
        Whether to put a legend below the plot.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    ValueError
        If a coordinate is unknown or repeated, if `limits` or `labels` has the wrong length, or if
        `runs` belong to another problem.

    Examples
    --------
    >>> import gmlib as gm
    >>> names = {"state_names": ["position", "speed"], "control_names": ["force"]}
    >>> cart = gm.LinearSystem([[1, 1], [0, 1]], [0.5, 1], **names)
    >>> start = gm.Gaussian([0, 0], [[1, 0], [0, 0.1]])
    >>> end = gm.Gaussian([5, 0], [[0.1, 0], [0, 0.1]])
    >>> solution = gm.solve(gm.Problem(cart, 5, start, end))
    >>> ax = gm.plots.trajectories(solution, coordinates=("speed", "position"))
    >>> ax.get_xlabel()
    'speed'
    """
    view, runs = View(solution, coordinates, limits, labels), kernels.checked_runs(solution, runs)
    problem, shown = solution.problem, view.coordinates
    if limits is None:
        view.hold(runs.states[:MOST_RUNS_DRAWN], solution.nominal)
    regions, ax = view.regions(shade or problem), style.axes(ax, (5.5, 5.4))
    if len(shown) == 2:
        draw_paths(ax, solution, runs, lambda paths: paths[..., shown])
        initial = marks.Mark.of(problem.initial, 0, np.eye(problem.shape[1]), shown)
        initial.outline(ax, "initial, 99.73%", ":", _initial_colours(solution))
        target = marks.target(problem, shown)
        if target.is_lost_in(view.limits):
            target.star(ax, "target")
        else:
            target.outline(ax, "target, 99.73%", "-")
        missing = marks.draw_waypoints(ax, problem, shown) + view.shade(ax, regions)
        view.frame(ax)
    else:
        timeline = Timeline(problem, "state")
        draw_paths(ax, solution, runs, lambda paths: timeline.curves(paths[..., shown[0]]))
        marks.draw_over_time(ax, problem, shown[0], timeline.times, 0 * timeline.times)
        for region in regions:
            own = Timeline(shade or problem, "state")
            region.shade_over_time(ax, own, view.grid()[:, 0], 0 * own.times)
        missing = [region.missing for region in regions if not region.is_whole]
        ax.set(ylabel=view.labels[0], ylim=view.limits[0])
        timeline.frame(ax)
    return style.finished(ax, legend, missing)


def draw_paths(ax: Axes, solution: Solution, runs: Runs, project: Callable[[Array], Array]) -> None:
    """The runs, their ends, the mean and the nominal, with states made into points by `project`.

    Kernels that go their own ways get a mean each, and there is then no overall mean or nominal.
    """
    lines = project(runs.states[:MOST_RUNS_DRAWN])
    kernels.draw_runs(ax, solution, runs, lines)
    kernels.key(ax, solution)
    dots: dict[str, Any] = {"markersize": 1.6, "markeredgewidth": 0, "rasterized": True}
    ax.plot(*lines[:, -1].T, "o", color="0.2", alpha=0.5, zorder=2.2, gid="ends", **dots)
    ax.plot([], [], "o", color="0.2", markersize=1.6, label=f"ends of {len(lines)} runs")
    look: dict[str, Any] = {"linewidth": 1.1}
    look["markevery"] = max(1, len(solution.states) // MARKERS)
    if kernels.go_their_own_ways(solution):
        live = np.flatnonzero(solution.policy.kernels.weights)
        means = project(np.stack([state.means[live] for state in solution.states], axis=1))
        look |= {"markersize": 2.8, "zorder": 2.5}
        for path, colour in zip(means, kernels.colours(solution, live), strict=True):
            ax.plot(*path.T, "o-", color=kernels.darker(colour), gid="mean", **look)
        ax.plot([], [], "o-", color=style.LIMIT_COLOUR, label="mean of each kernel", **look)
        return
    mean = project(np.array([state.mean for state in solution.states]))
    ax.plot(*mean.T, "o-", color="black", markersize=2.8, zorder=2.5, label="mean", **look)
    look |= {"color": "white", "path_effects": style.OUTLINE, "markeredgewidth": 0, "zorder": 2.45}
    nominal = project(solution.nominal)
    if np.any(np.abs(nominal - mean) > VISIBLE * np.ptp(lines, axis=(0, 1))):
        ax.plot(*nominal.T, "s-", markersize=5, label="nominal", **look)


def control_magnitudes(
    solution: Solution, runs: Runs | None = None, *, legend: bool = True, ax: Axes | None = None
) -> Axes:
    r"""Draw the norm of the control against time, for simulated runs and for the feedforward.

    Up to 1000 runs show :math:`\|u_k\|` in the colour of their initial kernel, held over each step.
    The feedforward :math:`\|v_k\|` is black, and upper and lower bounds on the norm are dashed.
    Any other constraint on the control is named beside the plot.

    Parameters
    ----------
    solution : Solution
        What `gmlib.solve` or `gmlib.load` returned.
    runs : Runs, optional
        What ``solution.simulate()`` returned. By default, 1000 runs are simulated with seed 0.
    legend : bool, default True
        Whether to put a legend below the plot.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    ValueError
        If `runs` belong to another problem.

    Examples
    --------
    >>> import gmlib as gm
    >>> solution = gm.solve(gm.examples.paper(horizon=5))
    >>> ax = gm.plots.control_magnitudes(solution, solution.simulate(50, seed=0))
    >>> "bound" in ax.get_legend_handles_labels()[1]
    True
    """
    runs, ax, problem = kernels.checked_runs(solution, runs), style.axes(ax), solution.problem
    timeline, missing = Timeline(problem, "control"), []
    lines = timeline.curves(np.linalg.norm(runs.controls[:MOST_RUNS_DRAWN], axis=2))
    kernels.draw_runs(ax, solution, runs, lines)
    kernels.key(ax, solution)
    ax.update_datalim(lines.reshape(-1, 2))
    feedforward = timeline.curves(np.linalg.norm(solution.policy.feedforward, axis=1))
    ax.plot(*feedforward.T, color="black", linewidth=1.5, label=r"feedforward $\|v_k\|$")
    for index, cells in enumerate(problem.cells):
        if cells.constraint.on != "control":
            continue
        if (levels := _magnitude_bounds(cells)) is None:
            missing.append(constraint_name(problem, index))
            continue
        for stairs in timeline.curves(timeline.at_every_step(levels.T, cells.steps)):
            ax.plot(*stairs.T, "--", color=style.LIMIT_COLOUR, linewidth=1, label="bound")
    ax.autoscale_view()
    ax.set(ylabel=r"control magnitude $\|u_k\|$", ylim=(0, None))
    timeline.frame(ax)
    return style.finished(ax, legend, missing)


def overview(
    solution: Solution,
    runs: Runs | None = None,
    *,
    coordinates: Coordinates = None,
    limits: Limits = None,
    labels: Sequence[str] | None = None,
    shade: Problem | None = None,
) -> Figure:
    """Draw `trajectories` beside `control_magnitudes`, as in the paper's Figures 1, 2 and 6.

    A single control keeps its sign, and is drawn as in `control_histories`.

    Parameters
    ----------
    solution : Solution
        What `gmlib.solve` or `gmlib.load` returned.
    runs : Runs, optional
        What ``solution.simulate()`` returned. By default, 1000 runs are simulated with seed 0.
    coordinates : int, str or a sequence of them, optional
        Two states, each by its index or by its name in the system's ``state_names``. By default,
        the first two. A single state is drawn against time.
    limits : array_like, shape (coordinates, 2), optional
        The (low, high) of each axis. By default they hold all that is drawn.
    labels : sequence of str, optional
        The label of each coordinate, which may hold mathematics between dollar signs. By default,
        the system's names as plain text.
    shade : Problem, optional
        A problem whose state constraints are shaded, in place of those that were solved for.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, whose ``axes`` are the two panels.

    Raises
    ------
    ValueError
        If a coordinate is unknown or repeated, if `limits` or `labels` has the wrong length, or if
        `runs` belong to another problem.

    Examples
    --------
    >>> import gmlib as gm
    >>> solution = gm.solve(gm.examples.paper(horizon=5))
    >>> figure = gm.plots.overview(solution, solution.simulate(50, seed=0), labels=["$x$", "$y$"])
    >>> len(figure.axes)
    2
    """
    runs = kernels.checked_runs(solution, runs)
    # The left panel is wider than tall, so that making it square leaves its height alone.
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 5), layout="constrained")
    view: dict[str, Any] = {"coordinates": coordinates, "limits": limits, "labels": labels}
    trajectories(solution, runs, shade=shade, legend=False, ax=left, **view)
    if solution.problem.shape[2] == 1:
        control_histories(solution, runs, legend=False, axes=[right])
    else:
        control_magnitudes(solution, runs, legend=False, ax=right)
    style.legend_of_figure([left, right])
    return figure


def _initial_colours(solution: Solution) -> list[str] | None:
    """Of the initial ellipses, which match the means if each kernel has its own."""
    if not kernels.go_their_own_ways(solution):
        return None
    live = np.flatnonzero(solution.problem.initial.weights) % len(style.KERNEL_COLOURS)
    return [kernels.darker(style.KERNEL_COLOURS[i]) for i in live]


def _magnitude_bounds(cells: Cells) -> Array | None:
    """The bounds (steps, faces) on |u|, from above or below, if that is all the constraint is."""
    squares = cells.G.mT @ cells.G
    gains = squares[..., :1, :1]
    is_round = np.allclose(squares / nonzero_or(gains), np.eye(squares.shape[-1])) and gains.all()
    if isinstance(cells.constraint, NormBound | KeepOut) and is_round and not cells.g.any():
        return np.abs(cells.bounds) / np.sqrt(gains[..., 0, 0])
    return None
