"""Colours, axes, legends and notes that all the plots share."""

from collections.abc import Iterable, Sequence
from itertools import islice
from textwrap import fill, shorten
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from numpy.typing import NDArray

from gmlib.model.problem import Problem

Panels = Sequence[Axes] | NDArray[Any]

# The ten of M. A. Petroff, "Accessible color sequences for data visualization", with greys last.
KERNEL_COLOURS = (
    *("#3f90da", "#ffa90e", "#bd1f01", "#832db6", "#92dadd"),
    *("#a96b59", "#e76300", "#b9ac70", "#94a4a2", "#717581"),
)
LIMIT_COLOUR = "0.35"  # a grey that is told from the black of the mean and from every kernel
HALO = [withStroke(linewidth=2.4, foreground="white")]  # keeps a line clear of the runs under it
OUTLINE = [withStroke(linewidth=2.1, foreground="black")]  # shows a white line on any ground
LEGEND: dict[str, Any] = {"fontsize": "small", "frameon": False, "columnspacing": 1.5}

# More panels take minutes to lay out and hundreds of megabytes to draw, and nobody could read them.
MOST_PANELS = 120


def listed(name: str, value: Any, most: int) -> list[Any]:
    """One entry or several as a list, refused before a huge range or an endless one is built."""
    if isinstance(value, str) or not np.iterable(value):
        return [value]
    if len(entries := list(islice(value, most + 1))) > most:
        raise ValueError(f"{name} is above the size limit; expected at most {most} of them")
    return entries


def axes(ax: Axes | None, size: tuple[float, float] = (5.5, 4)) -> Axes:
    """`ax`, or the axes of a new figure."""
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def panels(given: Panels | Axes | None, count: int) -> NDArray[Any]:
    """`given` as a flat array, or `count` new axes that fill one or two columns downwards."""
    if given is None:
        if count > MOST_PANELS:
            raise ValueError(
                f"{count} panels are above the size limit of {MOST_PANELS} for one figure; "
                "choose some with coordinates= or constraints="
            )
        columns = 1 if count <= 3 else 2
        rows = -(-count // columns)
        figure = plt.figure(figsize=(3 + 3.5 * columns, 1.1 + 1.8 * rows), layout="constrained")
        grid = figure.add_gridspec(rows, columns)
        given = [figure.add_subplot(grid[i % rows, i // rows]) for i in range(count)]
    flat = np.ravel(np.array(given, dtype=object))
    if len(flat) != count or not all(isinstance(ax, Axes) for ax in flat):
        raise ValueError(f"axes must hold {count} matplotlib axes, one for each panel")
    return flat


def legend_below(ax: Axes, shown: Iterable[Axes] = (), gap: float = 4) -> None:
    """A legend under the axis label, where it covers no data. It explains the `shown` axes too."""
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, 0)}
    handles, labels = _entries([ax, *shown])
    ax.legend(handles, labels, ncols=2, borderaxespad=gap, **LEGEND, **place)


def finished(ax: Axes, legend: bool, missing: Sequence[str] = ()) -> Axes:
    """A plot of one panel, with its legend and the names of what it cannot show."""
    say_missing(ax, missing)
    if legend:
        legend_below(ax)
    return ax


def legend_of_figure(shown: Panels) -> None:
    """One legend for these axes, along the foot of their figure."""
    (handles, labels), figure = _entries(shown), shown[0].get_figure(root=True)
    assert figure is not None
    # In inches: a handle, and small letters. The few longest labels can share one wide column.
    column = 0.65 + 0.07 * np.quantile([len(label) for label in labels], 0.8)
    columns = max(1, int(figure.get_figwidth() / column))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, **LEGEND)


def say_missing(ax: Axes, names: Sequence[str], above: bool = False) -> None:
    """Name what the view cannot show: beside the frame, which leaves the top to a title.

    A panel that is too low for that, or has its labels there, gets it `above`.
    """
    if names:
        first = [shorten(name, 32, placeholder="...") for name in names[:2]]
        rest = f" and {len(names) - 2} more" * (len(names) > 2)
        text = fill(f"not shown: {', '.join(first)}{rest}", 60 if above else 45)
        look: dict[str, Any] = {"fontsize": "x-small", "color": LIMIT_COLOUR, "gid": "missing"}
        look |= {"ha": "right"} if above else {"rotation": 90}
        x, y = (1, 1.03) if above else (1.015, 0)
        Axes.text(ax, x, y, text, transform=ax.transAxes, va="bottom", **look)


def predicted(label: str, problem: Problem) -> str:
    """The label of a prediction, which on a nonlinear system is that of its linear models."""
    return label if problem.linear else f"{label}, as linearised"


def literal(text: str) -> str:
    """A user's name for something, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def _entries(shown: Iterable[Axes]) -> tuple[list[Any], list[str]]:
    found: dict[str, Any] = {}
    for ax in shown:
        handles, labels = ax.get_legend_handles_labels()
        found |= dict(zip(labels, handles, strict=True))
    return list(found.values()), list(found)
