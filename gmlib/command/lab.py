"""`gmlib lab`: a copy of the notebooks and the manual to work in, and JupyterLab on it."""

import json
import os
import shutil
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

from gmlib import examples
from gmlib.support.atomic_write import replacing

SOURCE = examples.NOTEBOOKS.parent  # the package in a wheel, or the root of a checkout
# The copy keeps this layout, so the relative links between these files go on working.
CONTENTS = ("README.md", "docs/*.md", "figures/*.png", "notebooks/[0-9]*.ipynb", "notebooks/data/*")
FIRST_PAGE = "notebooks/00_overview.ipynb"
# JupyterLab would open a link to the manual as source. The user's own settings still win.
MARKDOWN = {"defaultViewers": {"markdown": "Markdown Preview"}}
RENDERED = {"@jupyterlab/docmanager-extension:plugin": MARKDOWN}


def launcher() -> Callable[[Path, Sequence[str]], None]:
    """A function that serves a folder in JupyterLab, with its options, until that is shut down."""
    try:
        from jupyterlab.commands import get_app_dir
        from jupyterlab.labapp import LabApp
    except ImportError:
        cure = "run: python -m pip install jupyterlab"
        raise ValueError(f"JupyterLab is not installed beside gmlib; {cure}") from None

    def launch(folder: Path, options: Sequence[str]) -> None:
        root, installed = folder.resolve(), Path(get_app_dir(), "settings")
        with tempfile.TemporaryDirectory() as settings:  # the installed ones, and one more
            (overrides := Path(settings, "overrides.d")).mkdir()
            for path in [*installed.glob("*.json*"), *installed.glob("overrides.d/*.json*")]:
                shutil.copyfile(path, settings / path.relative_to(installed))
            (overrides / "gmlib.json").write_text(json.dumps(RENDERED))
            places = [f"--ServerApp.root_dir={root}", f"--LabApp.app_settings_dir={settings}"]
            first_page = f"--LabApp.default_url=/lab/tree/{FIRST_PAGE}"
            LabApp.launch_instance([first_page, *places, *options])

    return launch


def copy_into(folder: Path) -> tuple[list[Path], list[Path]]:
    """Copy each file that `folder` lacks. Returns those, and the others that differ from ours."""
    sources = [path for pattern in CONTENTS for path in sorted(SOURCE.glob(pattern))]
    copied, differing = [], []
    for source in filter(Path.is_file, sources):
        target, content = folder / source.relative_to(SOURCE), source.read_bytes()
        target.parent.mkdir(parents=True, exist_ok=True)
        if not os.path.lexists(target):
            with replacing(target) as file:  # or the next run would keep a fragment as the user's
                file.write(content)
            copied.append(target)
        elif not target.is_file() or target.read_bytes() != content:
            differing.append(target)
    return copied, differing
