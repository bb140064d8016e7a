"""A view of a few coordinates of the state or the control: its labels, window and constraints."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from gmlib.model.constraints.waypoints import Waypoint
from gmlib.model.distributions.gaussian import GaussianMixture
from gmlib.model.problem import Problem
from gmlib.plots import marks
from gmlib.plots.regions import Region
from gmlib.plots.style import listed, literal
from gmlib.solution import Solution
from gmlib.support import inputs
from gmlib.support.linalg import Array, nonzero_or

Coordinates = Sequence[int | str] | int | str | None
Limits = Sequence[tuple[float, float]] | None

GRID_POINTS = 200  # along each axis: a shaded edge then looks smooth on a panel of five inches
REACH = 0.5  # widths that a window may grow towards a far target, so the paths keep half of it
PADDING = 0.08  # of the width on each side, which keeps markers and ellipses clear of the frame


class View:
    """`sizes` are the numbers of coordinates that it may have, or None for any. It takes the most.

    It is `on` the "state", the "control", or the coordinates G x of a waypoint.
    """

    def __init__(
        self,
        solution: Solution,
        coordinates: Coordinates,
        limits: Limits,
        labels: Sequence[str] | None,
        sizes: Sequence[int] | None = (1, 2),
        on: str | Waypoint = "state",
    ) -> None:
        system, self.solution, self.on = solution.problem.system, solution, on
        self.laws = solution.states if on == "state" else solution.controls
        names = system.state_names if on == "state" else system.control_names
        if isinstance(on, Waypoint):
            self.laws, names, on = (marks.law_of(on),), _names(on, solution.problem), "output"
        n, self._extent = self.laws[0].dimension, extent(self.laws)
        sizes = sizes or range(1, 1 + n)
        chosen = range(min(n, max(sizes))) if coordinates is None else coordinates
        chosen = [
            _index(each, names, on) if isinstance(each, str) else each
            for each in listed("coordinates", chosen, max(n, *sizes))
        ]
        self.coordinates = shown = inputs.as_indices("coordinates", chosen, n - 1)
        if len(shown) not in sizes or len(set(shown)) < len(shown):
            count = {(1, 2): "one or two ", (3,): "three "}.get(tuple(sizes), "")
            raise ValueError(f"coordinates must be {count}different {on}s; got {shown}")
        default = [f"{on} {c}" if names is None else literal(names[c]) for c in shown]
        self.labels = default if labels is None else listed("labels", labels, max(sizes))
        if limits is None:
            self.limits = self._window(self._extent)
        else:
            self.limits = np.atleast_2d(inputs.as_array("limits", listed("limits", limits, 3)))
        if self.limits.shape != (len(shown), 2) or len(self.labels) != len(shown):
            raise ValueError(
                "limits and labels must have a (low, high) and a name for each coordinate"
            )

    def grid(self, points: int = GRID_POINTS) -> Array:
        """Points that fill the window, with the coordinates along the last axis."""
        ticks = (np.linspace(low, high, points) for low, high in self.limits)
        return np.stack(np.meshgrid(*ticks), axis=-1)

    def frame(self, ax: Axes) -> None:
        """Set the limits and the labels."""
        for axis, limits, label in zip("xyz", self.limits, self.labels, strict=False):
            ax.set(**{f"{axis}lim": limits, f"{axis}label": label})

    def regions(self, problem: Problem, coordinates: list[int] | None = None) -> list[Region]:
        """A problem's constraints in this view, or in some of its coordinates."""
        if problem.shape[1] != self.solution.problem.shape[1]:
            raise ValueError("shade must be a problem with as many states as the solution's")
        scale = nonzero_or(np.abs(self._extent).max(axis=0))
        return [
            Region(problem, index, coordinates or self.coordinates, scale)
            for index, constraint in enumerate(problem.constraints)
            if self.on == ("state" if callable(constraint.on) else constraint.on)
        ]

    def shade(self, ax: Axes, regions: list[Region], step: int | None = None) -> list[str]:
        """Shade what is ruled out, and name what cannot be. One coordinate runs left to right."""
        grid = self.grid()
        if len(self.coordinates) == 2:
            x, y = grid[..., 0], grid[..., 1]
        else:
            x, y = np.meshgrid(grid, ax.get_ylim())
            grid = x[..., None]
        regions = [region for region in regions if step is None or region.holds_at(step)]
        for region in regions:
            region.shade(ax, x, y, grid, step)
        return [region.missing for region in regions if not region.is_whole]

    def hold(self, paths: Array, nominal: Array) -> None:
        """Widen the window to these paths of the state, and towards the nominal."""
        ends = np.array([paths.min(axis=(0, 1)), paths.max(axis=(0, 1))])
        self.limits = self._window(np.vstack([self._extent, ends]), nominal[:, self.coordinates])

    def _window(self, reached: Array, *wanted: Array) -> Array:
        """It holds the points that are reached, and the target unless that is far wider."""
        if self.on != "state":
            return window(reached[:, self.coordinates])
        target = marks.target(self.solution.problem, self.coordinates).ends()
        return window(reached[:, self.coordinates], np.vstack([target, *wanted]))


def _names(point: Waypoint, problem: Problem) -> tuple[str, ...]:
    """A waypoint's coordinate that is a state has that state's name."""
    G = point.rows(n := problem.shape[1])
    states = problem.system.state_names or [f"state {c}" for c in range(n)]
    named = dict(zip(map(tuple, np.eye(n)), states, strict=True))
    return tuple(named.get(tuple(row), f"waypoint coordinate {i}") for i, row in enumerate(G))


def _index(name: str, names: Sequence[str] | None, on: str) -> int:
    """The index of the state or the control that has this name."""
    if names is None:
        raise ValueError(
            f"coordinates has the name {name!r}, but the system has no {on}_names; "
            "give it some, or use indices"
        )
    if names.count(name) != 1:
        fault = f"several {on}s have" if name in names else f"no {on} has"
        raise ValueError(
            f"coordinates has the name {name!r}, which {fault}; "
            f"expected an index or one of {', '.join(map(repr, names))}"
        )
    return names.index(name)


def extent(laws: Sequence[GaussianMixture]) -> Array:
    """The lowest and the highest point of each kernel's ellipses, in rows."""
    ends = (marks.Mark(0, law.weights, law.means, law.covariances).ends() for law in laws)
    return np.vstack([*ends])[np.concatenate([np.tile(law.weights > 0, 2) for law in laws])]


def window(points: Array, wanted: Array | None = None, reach: float = REACH) -> Array:
    """Limits (coordinates, 2) for points, stretched towards `wanted` by up to `reach` widths."""
    low, high = points.min(axis=0), points.max(axis=0)
    if wanted is not None:
        room = reach * nonzero_or(high - low, np.inf)
        ends = np.vstack([points, np.clip(wanted, low - room, high + room)])
        low, high = np.nanmin(ends, axis=0), np.nanmax(ends, axis=0)
    margin = PADDING * nonzero_or(np.maximum(high - low, 1e-9 * np.abs(high)))  # above rounding
    return np.column_stack([low - margin, high + margin])
