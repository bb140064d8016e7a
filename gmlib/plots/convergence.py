"""How a search converged."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gmlib.plots.style import KERNEL_COLOURS, LEGEND, LIMIT_COLOUR, axes
from gmlib.solution import Solution

# Where a constraint violation of zero is drawn on the logarithmic axis: below any solver tolerance.
LEAST_VIOLATION = 1e-12


def history(solution: Solution, *, ax: Axes | None = None, convergence: bool | None = None) -> Axes:
    """Draw how the cost converged, as in the paper's Figure 5.

    A dashed line marks ``solution.lower_bound``, if there is one.

    Parameters
    ----------
    solution : Solution
        What `gmlib.solve` or `gmlib.load` returned.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.
    convergence : bool, optional
        If false, the plot shows ``solution.history``, the cost at each improving iteration. If
        true, it shows all of ``solution.iterations``: the cost coloured by stage, the rejected
        steps as crosses, and the constraint violation on a second, logarithmic axis. The default
        is true on a nonlinear system.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    ValueError
        If `convergence` is true for a solution from an older file, which has no iterations.

    Examples
    --------
    >>> import gmlib as gm
    >>> solution = gm.solve(gm.examples.paper(horizon=5), allocation="ira")
    >>> ax = gm.plots.history(solution)
    >>> len(ax.lines[0].get_ydata()) == len(solution.history)
    True
    """
    if convergence not in (True, False, None):
        raise ValueError(f"convergence must be True, False or None; got {convergence!r}")
    if convergence and solution.log is None:
        raise ValueError("convergence needs solution.iterations, which this older file lacks")
    if convergence is None:
        convergence = not solution.problem.linear and solution.log is not None
    ax, costs = axes(ax, (5.5, 3.4)), solution.history
    if convergence:
        _every_iteration(ax, solution)
    else:
        ax.plot(np.arange(1, len(costs) + 1), costs, "o-", color=KERNEL_COLOURS[0], label="cost")
    if solution.lower_bound is not None:
        ax.axhline(solution.lower_bound, linestyle="--", color=LIMIT_COLOUR, label="lower bound")
    if convergence:
        ax.legend(ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), **LEGEND)
    elif solution.lower_bound is not None:
        ax.legend(fontsize="small")
    ax.set(xlabel="iteration", ylabel="cost")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax


def _every_iteration(ax: Axes, solution: Solution) -> None:
    table = solution.iterations
    taken, rejected = table[table.accepted], table[~table.accepted]
    ax.plot(taken.cost, color=KERNEL_COLOURS[0], linewidth=1)
    stages = taken.groupby("stage", sort=False)
    for colour, (stage, rows) in zip(KERNEL_COLOURS, stages, strict=False):
        ax.plot(rows.cost, "o", color=colour, markersize=4, label=stage)
    ax.set_ylim(ax.get_ylim())  # a rejected step can be far off
    if len(rejected):
        ax.plot(rejected.cost, "x", color=LIMIT_COLOUR, markersize=4, label="rejected")
    ax.plot([], [], ":", color="0.5", label="violation")
    second = ax.twinx()
    second.semilogy(taken.violation.clip(lower=LEAST_VIOLATION), ":", color="0.5")
    second.set_ylabel("violation")
    second.grid(False)
