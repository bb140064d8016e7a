"""What the runs come to: where they end, and the fuel that they burn."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from gmlib.costs import FuelCost
from gmlib.distributions.gaussian import GaussianMixture
from gmlib.plots import kernels, marks, style
from gmlib.plots.view import Coordinates, Limits, View, window
from gmlib.simulation import Runs
from gmlib.solution import Solution
from gmlib.support import inputs
from gmlib.support.linalg import Array

MOST_POINTS_DRAWN = 5000  # about 13 of them then lie outside a 99.73% ellipse; more make a blot
BINS = 50  # about 20 of the default 1000 runs in each, which is enough to show separate modes
TARGET_REACH = 10  # widths that the window may grow to show the target, before the ends are a dot


def terminal_scatter(
    solution: Solution,
    runs: Runs | None = None,
    *,
    coordinates: Coordinates = None,
    limits: Limits = None,
    labels: Sequence[str] | None = None,
    legend: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """Where up to 5000 runs end, against the target. One coordinate gives a histogram.

    `coordinates` are the target's first two by default. See `trajectories` for the rest.
    """
    problem, runs = solution.problem, kernels.checked_runs(solution, runs)
    if coordinates is None and problem.target is not None:
        coordinates = problem.target_rows.argmax(axis=1)[:2].tolist()
    view, ax = View(solution, coordinates, limits, labels), style.axes(ax, (5, 5))
    ends, target = runs.states[:, -1, view.coordinates], marks.target(problem, view.coordinates)
    if limits is None:
        view.limits = window(ends, target.ends(), reach=TARGET_REACH)
    if len(view.coordinates) == 2:
        ends = ends[:MOST_POINTS_DRAWN]
        colours = kernels.colours(solution, runs.kernels[: len(ends)])
        x, y = ends.T
        ax.scatter(x, y, s=6, c=colours, alpha=0.7, linewidths=0, rasterized=True, gid="ends")
        kernels.key(ax, solution)
        ax.plot(*ends.mean(axis=0), "k+", markersize=9, label=f"mean of {len(ends)} runs")
        target.outline(ax, "target, 99.73%", "-")
    else:
        _histogram(ax, solution, runs, ends[:, 0], density=True)
        if problem.target is not None and target.known.all():
            weights, x = problem.target.weights, view.grid()
            law = GaussianMixture(weights[weights > 0], target.means, target.covariances)
            ax.plot(x, law.pdf(x), color="black", linewidth=1.1, label="target")
        ax.set(ylabel="density", ylim=(0, None))
    missing = view.shade(ax, view.regions(problem), problem.horizon)
    style.say_missing(ax, missing)
    view.frame(ax)
    if legend:
        style.legend_below(ax)
    return ax


def fuel_histogram(
    solution: Solution,
    runs: Runs | None = None,
    *,
    scale: float = 1,
    legend: bool = True,
    ax: Axes | None = None,
) -> Axes:
    """The fuel of the runs, sum_k |u_k|, stacked by kernel, with its mean and 99% quantile.

    Under a `FuelCost` the cost is drawn as the bound that it is, and the quantile is the cost's.
    `scale` multiplies the fuel: the length of a step makes delta-v of accelerations.
    """
    if (scale := inputs.as_number("scale", scale)) <= 0:
        raise ValueError(f"scale must be positive; got {scale:g}")
    runs, ax, cost = kernels.checked_runs(solution, runs), style.axes(ax), solution.problem.cost
    burned = scale * runs.fuel
    _histogram(ax, solution, runs, burned, density=False)
    bounded = cost.quantile if isinstance(cost, FuelCost) else None
    level = bounded or 0.99
    quantile = f"{100 * level:g}% quantile"
    error = rf" $\pm$ {burned.std() / np.sqrt(len(burned)):.1g}"  # of the mean
    lines = [("mean", burned.mean(), "-"), (quantile, np.quantile(burned, level), ":")]
    if isinstance(cost, FuelCost):
        lines.append(
            (f"bound on the {quantile if bounded else 'mean'}", scale * solution.cost, "--")
        )
    for name, fuel, dashes in lines:
        label = f"{name}: {fuel:.4g}" + error * (name == "mean")
        ax.axvline(fuel, color="black", linestyle=dashes, linewidth=1.1, label=label)
    ax.set(
        xlabel=r"fuel $\Sigma_k \|u_k\|$" + rf" $\times$ {scale:g}" * (scale != 1), ylabel="runs"
    )
    if legend:
        style.legend_below(ax)
    return ax


def _histogram(ax: Axes, solution: Solution, runs: Runs, values: Array, density: bool) -> None:
    low, high = window(values[:, None])[0]
    edges = np.linspace(low, high, BINS + 1)
    unit, below = len(values) * (edges[1] - edges[0]) if density else 1, np.zeros(BINS)
    for members, colour, _ in kernels.groups(solution):
        above = below + np.histogram(values[np.isin(runs.kernels, members)], edges)[0] / unit
        ax.stairs(above, edges, baseline=below, fill=True, color=colour, linewidth=0, gid="counts")
        below = above
    kernels.key(ax, solution)
