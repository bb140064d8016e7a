import ast
import os
import re
import subprocess
import sys
import tomllib
import zipfile
from importlib.metadata import packages_distributions
from pathlib import Path

import nbformat
import pytest
import yaml
from hatchling.builders.wheel import WheelBuilder
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
GROUPS = [PROJECT["dependencies"], *PROJECT["optional-dependencies"].values()]
REQUIRED = [Requirement(line) for group in GROUPS for line in group]


def test_environment_yml_is_in_step_with_pyproject():
    *conda, pip = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    expected = {f"{requirement.name}{requirement.specifier}" for requirement in REQUIRED}
    expected |= {f"python{PROJECT['requires-python']}", "pip", "-e ."}
    assert {*conda, *pip["pip"]} == expected


def test_every_requirement_is_pinned_to_a_version_that_it_allows():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pins = [Requirement(line) for line in lines if not line.startswith("#")]
    versions = {canonicalize_name(pin.name): str(pin.specifier).removeprefix("==") for pin in pins}
    for requirement in REQUIRED:
        assert versions[canonicalize_name(requirement.name)] in requirement.specifier


def test_importing_the_library_and_its_command_loads_nothing_that_they_do_not_need():
    code = "import sys, gmlib.command.cli; print(*sys.modules)"
    modules = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    unneeded = {"matplotlib", "control", "distributed", "sklearn", "papermill", "nbformat"}
    assert not unneeded & modules


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The folder of an unpacked wheel."""
    folder = tmp_path_factory.mktemp("wheel")
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(folder), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(folder / "site")
    return folder / "site"


@pytest.mark.slow
def test_the_wheel_draws_a_figure_outside_the_checkout(site, tmp_path):
    names = {path.relative_to(site).as_posix() for path in site.rglob("*")}
    shipped = [*ROOT.glob("notebooks/*.ipynb"), *ROOT.glob("notebooks/data/*.csv")]
    assert {f"gmlib/{path.relative_to(ROOT).as_posix()}" for path in shipped} <= names
    assert not [name for name in names if re.search(r"/output/|/docs/.*/|\.pdf$", name)]

    def gmlib(*arguments):
        environment = os.environ | {"PYTHONPATH": str(site), "COLUMNS": "500"}
        command = [sys.executable, "-m", "gmlib", "figures", *arguments]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    assert str(site / "gmlib" / "notebooks") in gmlib("--help")
    gmlib("00")
    assert (tmp_path / "figures" / "overview.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
def test_the_wheel_copies_out_notebooks_and_a_manual_whose_links_all_work(site, tmp_path):
    command = [sys.executable, "-m", "gmlib", "lab", "--", "--version"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(site)}, check=True)
    copy = tmp_path / "gmlib-lab"
    texts = {page: page.read_text() for page in copy.rglob("*.md")}
    for path in copy.rglob("*.ipynb"):
        cells = nbformat.read(path, as_version=4).cells
        texts[path] = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    ours = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("notebooks/[0-9]*.ipynb")]
    assert {path.relative_to(copy) for path in texts} == {path.relative_to(ROOT) for path in ours}
    links = [
        page.parent / link
        for page, text in texts.items()
        for link in re.findall(r"\]\((?!https:)([^)#]+)", text)
    ]
    assert len(links) > 100
    assert [link for link in links if not link.is_file()] == []
    assert (copy / "notebooks" / "data" / "rendezvous_cloud.csv").is_file()


def imported(folder):
    """The distributions that the Python files in a folder import."""
    files = (ROOT / folder).rglob("*.py")
    nodes = [node for path in files for node in ast.walk(ast.parse(path.read_bytes()))]
    modules = {alias.name for n in nodes if isinstance(n, ast.Import) for alias in n.names}
    modules |= {n.module for n in nodes if isinstance(n, ast.ImportFrom) and not n.level}
    owners = packages_distributions()
    tops = {module.partition(".")[0] for module in modules} - {"gmlib"}
    return {canonicalize_name(owners[top][0]) for top in tops if top in owners}


def test_every_import_is_declared():
    always = {canonicalize_name(Requirement(line).name) for line in PROJECT["dependencies"]}
    assert "numpy" in imported("gmlib")
    assert imported("gmlib") <= always | {"jupyterlab", "mosek"}
    assert imported("tests") <= {canonicalize_name(requirement.name) for requirement in REQUIRED}
