"""`gmlib figures`, on small notebooks of the tests' own."""

import asyncio
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import nbformat
import numpy as np
import pytest

from gmlib.command import cli, notebook_runs

PARAMETERS = 'risk = 0.1\nhorizon = 3\ngrids = [1]\nloud = False\noutput_dir = "output"'
DRAW = """import pathlib, sys
values = repr([risk, horizon, grids, loud, sys.executable])
pathlib.Path(output_dir, "plot.png").write_text(values)"""
SLOW = """import os, pathlib, time
pathlib.Path(f"{os.getpid()}.pid").touch()
time.sleep(100)"""


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bad = "raise KeyError('no such kernel')"
    for name, source in (("good", DRAW), ("bad", bad), ("slow", SLOW), ("slower", SLOW)):
        first = nbformat.v4.new_code_cell(PARAMETERS, metadata={"tags": ["parameters"]})
        notebook = nbformat.v4.new_notebook(cells=[first, nbformat.v4.new_code_cell(source)])
        nbformat.write(notebook, f"{name}.ipynb")
    Path("figures").mkdir()
    Path("figures/plot.png").write_text("committed")


def test_it_redraws_in_this_environment_whatever_the_users_own_kernel_is(monkeypatch, capfd):
    Path("kernels/python3").mkdir(parents=True)
    kernel = {"argv": ["false"], "display_name": "another", "language": "python"}
    Path("kernels/python3/kernel.json").write_text(json.dumps(kernel))
    monkeypatch.setenv("JUPYTER_PATH", str(Path.cwd()))
    assert cli.main(["figures", "good.ipynb"]) == 0
    assert Path("figures/plot.png").read_text() == repr([0.1, 3, [1], False, sys.executable])
    out, err = capfd.readouterr()
    assert "[1/1] good.ipynb done" in out
    assert err == ""


def test_overridden_runs_go_beside_the_figures_with_a_record():
    Path("figures/runs/001").mkdir(parents=True)
    overrides = ["-p", "risk", "1e-2", "-p", "grids", "[4,5]", "-p", "loud", "true"]
    assert cli.main(["figures", "good.ipynb", *overrides]) == 0
    assert Path("figures/plot.png").read_text() == "committed"
    assert Path("figures/runs/002/plot.png").read_text().startswith("[0.01, 3, [4, 5], True")
    record = json.loads(Path("figures/runs/002/run.json").read_text())
    assert record["overridden"] == {"risk": 0.01, "grids": [4, 5], "loud": True}
    assert record["parameters"]["good"]["horizon"] == 3
    assert record["versions"]["numpy"] == np.__version__


def test_a_failing_notebook_is_named_and_the_figures_stay_whole(capsys):
    assert cli.main(["figures", "good.ipynb", "bad.ipynb", "--jobs", "2"]) == 1
    assert "bad.ipynb failed with KeyError: 'no such kernel'" in capsys.readouterr().err
    assert [path.read_text() for path in Path("figures").iterdir()] == ["committed"]


def test_no_event_loop_is_left_open_whether_a_notebook_passes_or_fails(monkeypatch):
    loops, new_event_loop = [], asyncio.new_event_loop

    def recorded():
        loops.append(loop := new_event_loop())
        return loop

    monkeypatch.setattr(asyncio, "new_event_loop", recorded)
    assert cli.main(["figures", "good.ipynb", "bad.ipynb", "--jobs", "2"]) == 1
    assert {loop.is_closed() for loop in loops} == {True}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("-p horizn 5", "unknown parameter 'horizn' (did you mean horizon?)"),
        ("-p horizon 2.5", "horizon must be a whole number"),
        ("-p state_risk 0,01", "state_risk must be a number"),
        ("-p state_risk nan", "state_risk must be a number"),
        ("-p grids 10", "grids must be a list"),
        ("-p grids []", "grids must be a list of one or more values"),
        ("-p grids ()", "grids must be a list of one or more values"),
        ("-p state_risk -inf", "state_risk must be a number"),
        ("-p solver --jobs 2", "expected 2 arguments"),
        ("-p samples_file nowhere.csv", "there is no file"),
        ("-p output_dir here", "--out"),
        ("-p horizon", "expected 2 arguments"),
        ("02 -p beta 0.5", "unknown parameter 'beta'"),
        ("99", "no notebook '99'"),
        ("--jobs 0", "--jobs must be at least 1"),
        ("--out good.ipynb", "--out must be a folder"),
    ],
)
def test_a_mistake_is_an_error_before_anything_runs(monkeypatch, capsys, arguments, message):
    monkeypatch.delattr(notebook_runs, "execute")
    with pytest.raises(SystemExit, match="2"):
        cli.main(["figures", *arguments.split()])
    assert message in capsys.readouterr().err


def test_no_notebooks_is_a_mistake(monkeypatch, capsys):
    monkeypatch.setattr(notebook_runs, "FOLDER", Path("figures"))
    with pytest.raises(SystemExit, match="2"):
        cli.main(["figures"])
    assert "there are no notebooks" in capsys.readouterr().err


def test_braces_a_tilde_and_negative_values_are_taken_as_meant(monkeypatch):
    (home := Path("{home} }{").resolve()).mkdir()
    Path("good.ipynb").rename(home / "{0}.ipynb")
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(home))
    monkeypatch.setattr(tempfile, "tempdir", str(home))
    values = ["-p", "risk", "-1e-2", "--parameter", "grids", "-1,-2"]
    assert cli.main(["figures", "~/{0}.ipynb", *values, "--out=~/{out}"]) == 0
    assert (home / "{out}/plot.png").read_text().startswith("[-0.01, 3, [-1, -2]")
    assert (home / "{out}/{0}.ipynb").is_file()


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
@pytest.mark.parametrize("jobs", [1, 2])
@pytest.mark.slow
def test_ctrl_c_stops_at_once_and_leaves_no_kernel(jobs):
    code = "import signal; signal.signal(2, signal.default_int_handler); import gmlib.__main__"
    command = [sys.executable, "-c", code, "figures", "slow.ipynb", "slower.ipynb", f"-j{jobs}"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run:
        while len(list(Path().glob("*.pid"))) < jobs and run.poll() is None:
            time.sleep(0.05)
        run.send_signal(signal.SIGINT)
        errors = run.communicate(timeout=15)[1]
    assert errors.endswith("Interrupted. No figure was written.\n")
    assert "Traceback" not in errors
    assert run.returncode == 130
    kernels = [int(path.stem) for path in Path().glob("*.pid")]
    assert len(kernels) == jobs
    for kernel in kernels:
        with pytest.raises(ProcessLookupError):
            os.kill(kernel, 0)
    assert [path.read_text() for path in Path("figures").iterdir()] == ["committed"]
