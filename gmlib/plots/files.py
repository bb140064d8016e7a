"""Figures as files that a journal accepts, written so that a failure keeps the old file."""

from __future__ import annotations

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import cast

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gmlib.plots.style import Panels
from gmlib.support.atomic_write import replacing

# 150 dpi is sharp on a screen, and journals ask for 300. The metadata would vary from run to run.
FORMATS = (("png", 150, {"Software": None}), ("pdf", 300, {"CreationDate": None}))


def save(figure: Figure | Axes | Panels, folder: str | PathLike[str], name: str) -> None:
    """Write a figure as a PNG file for the screen and a PDF file for print.

    The PDF has TrueType fonts, and its rasterised parts have 300 dpi. Neither file holds a date, so
    the same figure gives the same bytes. An older file is replaced only once the new one is whole.

    Parameters
    ----------
    figure : matplotlib.figure.Figure, or one or more of its axes
        Whatever a plot returned. The whole figure is written.
    folder : str or path
        Where to write. It is created if need be.
    name : str
        The name of the two files, without ".png" and ".pdf".

    Raises
    ------
    OSError
        If the folder or a file cannot be written.

    Examples
    --------
    >>> import os, tempfile
    >>> import gmlib as gm
    >>> solution = gm.solve(gm.examples.paper(horizon=5))
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     gm.plots.save(gm.plots.history(solution), folder, "cost")
    ...     sorted(os.listdir(folder))
    ['cost.pdf', 'cost.png']
    """
    whole = cast(Figure, np.ravel(np.array(figure, dtype=object))[0].get_figure(root=True))
    folder = Path(folder).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    for kind, dpi, metadata in FORMATS:
        with mpl.rc_context({"pdf.fonttype": 42}), replacing(folder / f"{name}.{kind}") as file:
            whole.savefig(file, format=kind, dpi=dpi, metadata=metadata)


@contextmanager
def staged(path: str | PathLike[str]) -> Iterator[Path]:
    """A path to write to instead, for a writer that needs a file name and not an open file.

    Nothing at `path` changes until the block has ended without an error. Whatever was written
    beside the draft, such as the frames of a web page, is then moved beside `path`.
    """
    path = Path(path).expanduser()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path.name}: there is no folder {path.parent}")
    with tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as scratch, ExitStack() as stack:
        yield (draft := Path(scratch, path.name))
        if draft.exists():  # a pattern such as "frame%d.png" names other files
            with draft.open("rb") as source:
                shutil.copyfileobj(source, file := stack.enter_context(replacing(path)))
            file.flush()
            draft.unlink()
        for written in sorted(filter(Path.is_file, Path(scratch).rglob("*"))):
            target = path.parent / written.relative_to(scratch)
            target.parent.mkdir(parents=True, exist_ok=True)
            written.replace(target)
