"""What the runs come to: where they end, and the fuel that they burn."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gmlib.model.constraints.waypoints import Waypoint
from gmlib.model.costs import FuelCost
from gmlib.model.distributions.gaussian import GaussianMixture
from gmlib.model.problem import Problem
from gmlib.plots import kernels, marks, style
from gmlib.plots.view import Coordinates, Limits, View, window
from gmlib.solution import Solution
from gmlib.support import inputs
from gmlib.support.linalg import Array
from gmlib.verification.simulation import Runs

MOST_POINTS_DRAWN = 5000  # about 13 of them then lie outside a 99.73% ellipse; more make a blot
BINS = 50  # about 20 of the default 1000 runs in each, which is enough to show separate modes
TARGET_REACH = 10  # widths that the window may grow to show the target, before the ends are a dot


def terminal_scatter(
    solution: Solution,
    runs: Runs | None = None,
    *,
    waypoint: int | None = None,
    coordinates: Coordinates = None,
    limits: Limits = None,
    labels: Sequence[str] | None = None,
    legend: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Draw the final states of simulated runs, against the target or a waypoint.

    Up to 5000 runs are dots in the colour of their initial kernel, and their mean is a cross. The
    ellipses hold 99.73% of each target kernel. Grey is ruled out at the last step.

    Parameters
    ----------
    solution : Solution
        What `gmlib.solve` or `gmlib.load` returned.
    runs : Runs, optional
        What ``solution.simulate()`` returned. By default, 1000 runs are simulated with seed 0.
    waypoint : int, optional
        The index of a waypoint, which is then drawn at its own step and in its own coordinates
        ``G x`` or ``G(x, k)``. `coordinates` picks among those. If there is no target and no
        `coordinates` are given, it is by default the first waypoint on the last step.
    coordinates : int, str or a sequence of them, optional
        Two states, each by its index or by its name in the system's ``state_names``. By default,
        the first two that the target constrains. A single state gives a histogram under the
        target's density.
    limits : array_like, shape (coordinates, 2), optional
        The (low, high) of each axis. By default they hold all that is drawn.
    labels : sequence of str, optional
        The label of each coordinate, which may hold mathematics between dollar signs. By default,
        the system's names as plain text.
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
        If the waypoint is unknown, if a coordinate is unknown or repeated, if `limits` or `labels`
        has the wrong length, or if `runs` belong to another problem.

    Examples
    --------
    >>> import gmlib as gm
    >>> names = {"state_names": ["position", "speed"], "control_names": ["force"]}
    >>> cart = gm.LinearSystem([[1, 1], [0, 1]], [0.5, 1], **names)
    >>> start = gm.Gaussian([0, 0], [[1, 0], [0, 0.1]])
    >>> end = gm.Gaussian([5, 0], [[0.1, 0], [0, 0.1]])
    >>> solution = gm.solve(gm.Problem(cart, 5, start, end))
    >>> gm.plots.terminal_scatter(solution, coordinates="speed").get_ylabel()
    'density'
    """
    problem, runs = solution.problem, kernels.checked_runs(solution, runs)
    if waypoint is None and coordinates is None:
        if problem.target is None:
            final = (i for i, p in enumerate(problem.waypoints) if p.step in (-1, problem.horizon))
            waypoint = next(final, None)
        else:
            coordinates = problem.target_rows.argmax(axis=1)[:2].tolist()
    if waypoint is None:
        view, name = View(solution, coordinates, limits, labels), "target"
        ends, target = runs.states[:, -1], marks.target(problem, view.coordinates)
    else:
        point, ends = _at_waypoint(problem, runs, waypoint)
        view, name = View(solution, coordinates, limits, labels, on=point), "waypoint"
        target = marks.Mark.of(view.laws[0], point.step, np.eye(len(point.mean)), view.coordinates)
    ends, ax = ends[:, view.coordinates], style.axes(ax, (5, 5))
    if limits is None:
        view.limits = window(ends, target.ends(), reach=TARGET_REACH)
    if len(view.coordinates) == 2:
        ends = ends[:MOST_POINTS_DRAWN]
        colours = kernels.colours(solution, runs.kernels[: len(ends)])
        x, y = ends.T
        ax.scatter(x, y, s=6, c=colours, alpha=0.7, linewidths=0, rasterized=True, gid="ends")
        kernels.key(ax, solution)
        ax.plot(*ends.mean(axis=0), "k+", markersize=9, label=f"mean of {len(ends)} runs")
        if target.known.all() and not target.covariances.any():
            target.star(ax, name)
        else:
            target.outline(ax, f"{name}, 99.73%", "-")
    else:
        _histogram(ax, solution, runs, ends[:, 0], density=True)
        look: dict[str, Any] = {"color": "black", "linewidth": 1.1, "label": name}
        if target.known.all() and target.covariances.all():
            law = GaussianMixture(target.weights, target.means, target.covariances)
            ax.plot(view.grid(), law.pdf(view.grid()), **look)
        elif target.known.all():
            ax.vlines(target.means, 0, 1, transform=ax.get_xaxis_transform(), **look)
        ax.set(ylabel="density", ylim=(0, None))
    missing = view.shade(ax, view.regions(problem), problem.horizon)
    view.frame(ax)
    return style.finished(ax, legend, missing)


def fuel_histogram(
    solution: Solution,
    runs: Runs | None = None,
    *,
    scale: float = 1,
    legend: bool = True,
    ax: Axes | None = None,
) -> Axes:
    r"""Draw a histogram of the fuel :math:`\sum_k \|u_k\|` that simulated runs use.

    The bars are stacked by initial kernel, and lines mark the mean and the 99% quantile. Under a
    `FuelCost`, a third line marks the cost, which is an upper bound on the mean or on the cost's
    own quantile. That quantile is then the one that is marked. If the cost has ``weights``, each
    step counts with its weight :math:`w_k`.

    Parameters
    ----------
    solution : Solution
        What `gmlib.solve` or `gmlib.load` returned.
    runs : Runs, optional
        What ``solution.simulate()`` returned. By default, 1000 runs are simulated with seed 0.
    scale : float, default 1
        Multiplies the fuel. If the controls are accelerations, the length of a step gives delta-v.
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
        If `scale` is not positive, or if `runs` belong to another problem.

    Examples
    --------
    >>> import gmlib as gm
    >>> solution = gm.solve(gm.examples.paper(horizon=5))
    >>> gm.plots.fuel_histogram(solution, scale=0.8).get_ylabel()
    'runs'
    """
    scale = inputs.as_positive("scale", scale)
    runs, ax = kernels.checked_runs(solution, runs), style.axes(ax)
    burned, cost = scale * runs.fuel, solution.problem.objective
    _histogram(ax, solution, runs, burned, density=False)
    bounded = next((fuel.quantile for _, fuel in cost.quantiles), None)
    level = bounded or 0.99
    quantile = f"{100 * level:g}% quantile"
    error = rf" $\pm$ {burned.std() / np.sqrt(len(burned)):.1g}"  # of the mean
    lines = [("mean", burned.mean(), "-"), (quantile, np.quantile(burned, level), ":")]
    if isinstance(cost, FuelCost):
        name = f"bound on the {quantile if bounded else 'mean'}"
        lines.append((name, scale * solution.cost, "--"))
    for name, fuel, dashes in lines:
        label = f"{name}: {fuel:.4g}" + error * (name == "mean")
        ax.axvline(fuel, color="black", linestyle=dashes, linewidth=1.1, label=label)
    weight = "w_k " * bool(np.any(cost.fuel_weights(solution.problem.horizon) != 1))
    label = rf"fuel $\Sigma_k {weight}\|u_k\|$" + rf" $\times$ {scale:g}" * (scale != 1)
    ax.set(xlabel=label, ylabel="runs")
    return style.finished(ax, legend)


def _at_waypoint(problem: Problem, runs: Runs, given: int) -> tuple[Waypoint, Array]:
    """The waypoint of this index, and where the runs pass in its coordinates."""
    if not (count := len(problem.waypoints)):
        raise ValueError("waypoint is given, but the problem has no waypoints")
    (index,) = inputs.as_indices("waypoint", style.listed("waypoint", given, 1), count - 1, -count)
    point, output = problem.waypoints[index], problem.outputs[len(problem.cells) :][index]
    if output is None:
        return point, runs.states[:, point.step] @ point.rows(problem.shape[1]).T
    return point, runs.of(output)[0]


def _histogram(ax: Axes, solution: Solution, runs: Runs, values: Array, density: bool) -> None:
    low, high = window(values[:, None])[0]
    edges = np.linspace(low, high, BINS + 1)
    unit, below = len(values) * (edges[1] - edges[0]) if density else 1, np.zeros(BINS)
    for members, colour, _ in kernels.groups(solution):
        above = below + np.histogram(values[np.isin(runs.kernels, members)], edges)[0] / unit
        ax.stairs(above, edges, baseline=below, fill=True, color=colour, linewidth=0, gid="counts")
        below = above
    kernels.key(ax, solution)
