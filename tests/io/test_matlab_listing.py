"""The manual's MATLAB listing, run in Octave, gives the controls of Python's controller."""

import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.io import loadmat, savemat

import gmlib as gm

MANUAL = (Path(__file__).parents[2] / "docs" / "files.md").read_text(encoding="utf-8")
(LISTING,) = re.findall(r"^```matlab\n(.*?)^```", MANUAL, re.DOTALL | re.MULTILINE)

A, B, D = np.array([[1, 0.5], [0, 1]]), np.array([[0.125], [0.5]]), 0.003 * np.eye(2)
LINEAR, ERROR = gm.LinearSystem(A, B, D), 1e-4 * np.eye(2)
CURVED = gm.NonlinearSystem(lambda x, u, k: x @ A.T + u @ B.T - 0.02 * np.sin(x), 2, 1, D)
KINDS = {
    "plain": (1, LINEAR, None),
    "drift": (2, gm.LinearSystem(A, B, D, drift=[0, -0.1]), None),
    "filter": (2, LINEAR, gm.Navigation([1, 0], 1e-5, ERROR, steps=[1, 2, 4, 5])),
    "nonlinear": (2, CURVED, None),
    "nonlinear filter": (3, CURVED, gm.Navigation(lambda x, k: np.hypot(x[0] + 3, 1), 1e-5, ERROR)),
}


@pytest.mark.skipif(not shutil.which("octave-cli"), reason="Octave is not installed")
@pytest.mark.parametrize("kind", KINDS)
def test_it_applies_every_version(kind, tmp_path):
    version, system, navigation = KINDS[kind]
    start = gm.GaussianMixture([0.5, 0.5], [[0, 0], [2, 0]], 0.003 * np.eye(2))
    target = gm.Gaussian([4, 0], 0.002 * np.eye(2))
    solution = gm.solve(gm.Problem(system, 6, start, target, navigation=navigation))
    solution.export_mat(tmp_path / "policy.mat")
    assert loadmat(tmp_path / "policy.mat")["version"] == version

    x0, seen = [2.03, -0.02], np.random.default_rng(0).normal(3, 1, (6, 1 if navigation else 2))
    seen[1, 0] = np.nan
    savemat(tmp_path / "given.mat", {"x0": np.c_[x0], "seen": seen.T})
    script = f"load given.mat; plant = @(k, u) seen(:, k);\n{LISTING}\nsave -v7 found.mat u i\n"
    (tmp_path / "listing.m").write_text(script)
    subprocess.run(["octave-cli", "--norc", "listing.m"], cwd=tmp_path, check=True, timeout=120)

    found, controller = loadmat(tmp_path / "found.mat"), solution.policy.controller(0)
    assert found["i"] == 2
    assert pytest.approx(np.array([*map(controller, [x0, *seen[:-1]])]), rel=1e-9) == found["u"].T
