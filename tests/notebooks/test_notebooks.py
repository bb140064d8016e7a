"""The stored notebooks are fit for nbval and papermill, and nbval notices a change."""

import ast
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import nbformat
import numpy as np
import pytest

import gmlib as gm
from gmlib.command import notebook_runs

COMMON = {"state_risk", "control_risk", "horizon", "solver"}
SCOPES = ast.FunctionDef | ast.Lambda | ast.ListComp | ast.SetComp | ast.DictComp | ast.GeneratorExp


@pytest.mark.parametrize("path", notebook_runs.shipped(), ids=lambda path: path.stem)
def test_notebook_is_stored_executed_and_clean(path):
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in code] == list(range(1, len(code) + 1))
    assert [cell.metadata for cell in code] == [{"tags": ["parameters"]}] + [{}] * (len(code) - 1)
    assert all(len(cell.source.splitlines()) < 20 for cell in code)
    assert not any("NBVAL" in cell.source for cell in code)
    assert not any(output.get("name") == "stderr" for cell in code for output in cell.outputs)
    assert set(notebook.metadata) == {"kernelspec", "language_info"}
    assert set(notebook_runs.defaults(path)) >= COMMON
    text = "\n".join(cell.source for cell in notebook.cells if cell.cell_type == "markdown")
    assert "](../docs/" in text
    assert broken_links(path, text) == []
    assert "This run changes" not in str([cell.outputs for cell in code])


def broken_links(path, text):
    """JupyterLab's id of a heading keeps its capitals, and any punctuation, which GitHub drops.

    GitHub ignores the case of a link, and docs/conf.py lowers it for Sphinx.
    """
    broken = []
    for link, section in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
        page = path.parent / link if link else path
        plain = re.findall(r"^#+ ([\w -]+)$", page.read_text(), re.MULTILINE) if section else []
        if not page.exists() or (section and section not in [h.replace(" ", "-") for h in plain]):
            broken.append(f"{link}#{section}")
    return broken


def test_the_manuals_links_lead_to_their_sections_in_jupyterlab():
    root = notebook_runs.FOLDER.parent
    pages = [root / "README.md", *root.glob("docs/*.md")]
    assert [link for page in pages for link in broken_links(page, page.read_text())] == []


def test_the_overview_leads_to_every_other_notebook():
    overview, *others = notebook_runs.shipped()
    assert [path.name for path in others if f"]({path.name})" not in overview.read_text()] == []


@pytest.mark.slow
def test_nbval_fails_when_a_risk_is_doubled_inside_the_library(tmp_path):
    shutil.copytree(Path(gm.__file__).parent, tmp_path / "gmlib")
    shutil.copy(notebook_runs.find("01"), tmp_path)
    source = tmp_path / "gmlib" / "model" / "constraints" / "chance.py"
    doubled = source.read_text().replace("on=on, risk=risk,", "on=on, risk=2 * risk,")
    assert doubled != source.read_text()
    source.write_text(doubled)
    command = [sys.executable, "-m", "pytest", "--nbval", "--nbval-current-env", "-x", "."]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    result = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert result.returncode == 1
    assert "Cell outputs differ" in result.stdout
    assert "1 failed, 3 passed" in result.stdout  # the cells before the solve are unchanged


def test_progress_in_a_kernel_leaves_nothing_in_the_notebook(tmp_path):
    source = "import gmlib as gm\n_ = gm.solve(gm.examples.paper(horizon=5), progress=True)"
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source)])
    nbformat.write(notebook, tmp_path / "in.ipynb")
    assert notebook_runs.execute(tmp_path / "in.ipynb", {}, tmp_path / "out.ipynb") is None
    (output,) = nbformat.read(tmp_path / "out.ipynb", as_version=4).cells[0].outputs
    assert output.data == {}


def test_a_failed_solve_shows_its_advice_and_the_callers_line_without_gmlibs_stack():
    with pytest.raises(gm.InfeasibleError) as caught:
        exec(
            "\ngm.solve(gm.examples.paper(horizon=4, control_limit=1))",
            {"gm": gm, "__name__": "__main__"},
        )
    message, _, place = caught.value._render_traceback_()
    assert message.endswith(f": {caught.value}")
    assert place.startswith("From line 2")


def uses(node):
    """Each reading and writing of a global name, in order, as (name, whether it is written)."""
    if isinstance(node, ast.Name):
        return [(node.id, isinstance(node.ctx, ast.Store))]
    parts = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Assign | ast.NamedExpr):
        parts.reverse()
    elif isinstance(node, ast.For):
        parts[:2] = node.iter, node.target
    found = [use for part in parts for use in uses(part)]
    if isinstance(node, ast.AugAssign):
        return [(name, False) for name, _ in found] + found
    if isinstance(node, SCOPES):
        own = {name for name, written in found if written}
        own |= {each.arg for each in ast.walk(node) if isinstance(each, ast.arg)}
        return [use for use in found if use[0] not in own]
    return found


def overwritten(sources):
    """The names that a cell takes from an earlier one, and that it or a later one then changes."""
    cells = [uses(ast.parse(source)) for source in sources]
    writers = [{name for name, written in cell if written} for cell in cells]
    taken = [{name for name, written in dict(cell[::-1]).items() if not written} for cell in cells]
    return {
        name
        for i, names in enumerate(taken)
        for name in names & set().union(*writers[:i]) & set().union(*writers[i:])
    }


def test_a_name_that_is_overwritten_is_found():
    sources = ["a, b, c, d = range(4)", "e = a + b + c\nb += 1", "for a in [d for d in e]: f = a"]
    assert overwritten(sources) == {"a", "b"}


@pytest.mark.parametrize("path", notebook_runs.shipped(), ids=lambda path: path.stem)
def test_a_cell_that_is_run_again_finds_its_inputs_unchanged(path):
    cells = nbformat.read(path, as_version=4).cells
    assert overwritten([cell.source for cell in cells if cell.cell_type == "code"]) == set()


def test_the_rendezvous_cloud_follows_its_recipe():
    folder = notebook_runs.FOLDER / "data"
    cloud = runpy.run_path(folder / "make_rendezvous_cloud.py")["cloud"]()
    error = np.abs(gm.read_samples(folder / "rendezvous_cloud.csv") - cloud).max(axis=0)
    assert np.all(error <= np.repeat([0.00501, 0.00000501], 3))  # the file's rounding
