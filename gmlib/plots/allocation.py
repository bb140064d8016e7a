"""Where an allocation put the risk."""

import pandas as pd
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from gmlib.model.constraints.keep_out import Zones
from gmlib.plots.regions import constraint_index, constraint_name
from gmlib.plots.style import axes
from gmlib.solution import Solution

# The foot of the colour scale. Idle cells hold far less, and would take up most of its range.
SMALLEST_SHARE = 1e-4


def risk_map(
    solution: Solution, constraint: int | str = 0, *, colorbar: bool = True, ax: Axes | None = None
) -> Axes:
    r"""Draw how one constraint's risk was allocated among kernels, faces and steps.

    Each square is one cell's share :math:`\alpha_i \delta_{ijk} / \Delta` of the risk
    :math:`\Delta`, where :math:`\alpha_i` is the weight of kernel i and :math:`\delta_{ijk}` is the
    risk given to it at face j and step k. The colour scale is logarithmic. Under ``scope="step"``
    each step has the whole risk to itself. The kernels of an obstacle count with their weights too.

    Parameters
    ----------
    solution : Solution
        What `gmlib.solve` or `gmlib.load` returned.
    constraint : int or str, default 0
        The index or the ``name`` of the constraint.
    colorbar : bool, default True
        Whether to add a colour bar.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    ValueError
        If the problem has no constraints, or none of that index or name.

    Examples
    --------
    >>> import gmlib as gm
    >>> solution = gm.solve(gm.examples.paper(horizon=5))
    >>> ax = gm.plots.risk_map(solution, "corridor")
    >>> ax.get_yticklabels()[1].get_text()
    'kernel 0, plane 1'
    """
    if not solution.allocation:
        raise ValueError("the problem has no constraints, so there is no risk to map")
    index = constraint_index(solution.problem, constraint)
    cells, weights = solution.problem.cells[index], solution.policy.kernels.weights
    shares = (weights[:, None, None] * cells.weights * solution.allocation[index]).mT
    routed = solution.problem.target is not None and len(solution.problem.target.weights) > 1
    faces, noun = cells.shape[1], "zone" if isinstance(cells.constraint, Zones) else "plane"
    noun = "obstacle kernel" if cells.scatter.size else noun
    routes = [f"kernel {origin}" + f" to {end}" * routed for origin, end in solution.policy.routes]
    rows = [
        ", ".join([route] * (len(routes) > 1) + [f"{noun} {face}"] * (faces > 1))
        or constraint_name(solution.problem, index)
        for route in routes
        for face in range(faces)
    ]
    table = pd.DataFrame(shares.reshape(len(rows), -1), rows, [f"{t:.4g}" for t in cells.times])
    ax = sns.heatmap(
        (table / cells.constraint.risk).clip(lower=SMALLEST_SHARE),
        norm=LogNorm(SMALLEST_SHARE, 1),
        cmap="mako_r",
        cbar=colorbar,
        cbar_kws={"label": "share of the budget", "extend": "min"},
        xticklabels=max(1, len(cells.steps) // 10),
        ax=axes(ax, (7, 3)),
    )
    ax.set(xlabel="step $k$")
    ax.tick_params(rotation=0)
    return ax
