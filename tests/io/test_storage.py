"""Saved solutions and exported policies."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import problems
import pytest
from scipy.io import loadmat

import gmlib as gm

SAVED = Path(__file__).parents[1] / "saved"


@pytest.fixture
def path(tmp_path, uniform):
    uniform.save(tmp_path / "policy.npz")
    return tmp_path / "policy.npz"


def rewrite(path, changes):
    with np.load(path) as archive:
        arrays = dict(archive) | changes
    np.savez(path, **{key: value for key, value in arrays.items() if value is not None})


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 7])
def test_a_loaded_solution_flies_identically_and_holds_its_problem(tmp_path, seed):
    solution = gm.solve(problems.random_problem(seed, noise=seed % 2))
    solution.save(tmp_path / "any name")
    loaded = gm.load(tmp_path / "any name")
    before, after = solution.simulate(200, seed=0), loaded.simulate(200, seed=0)
    np.testing.assert_array_equal(after.controls, before.controls)
    assert (loaded.cost, loaded._repr_html_()) == (solution.cost, solution._repr_html_())
    assert gm.solve(loaded.problem).cost == pytest.approx(solution.cost, rel=1e-9)
    assert [file.name for file in tmp_path.iterdir()] == ["any name"]


def test_a_file_of_version_1_opens_whole():
    """Never rewrite this file: it stands for what users have saved."""
    solution = gm.load(SAVED / "solution_v1.npz")
    problem = solution.problem
    assert (problem.horizon, problem.terminal, problem.system.D.shape) == (4, "each", (4, 2, 1))
    assert problem.target.weights.tolist() == [0.25, 0.75]
    assert [repr(constraint) for constraint in problem.constraints] == [
        "HalfPlanes(1 plane, on='state', risk=0.02, steps=2-3, name='Höchsttempo')",
        "NormBound(2.5, on='control', risk=0.01)",
    ]
    assert solution.lower_bound <= solution.cost == solution.history[-1]
    assert gm.solve(problem, "optimized").cost == pytest.approx(solution.cost, rel=1e-4)

    flight = np.loadtxt(SAVED / "solution_v1_flight.txt")  # each row: the state, then the control
    controller = solution.policy.controller(seed=0)
    np.testing.assert_allclose([controller(row[:2]) for row in flight], flight[:, 2:], atol=1e-12)


def test_a_cut_file_is_refused_wherever_it_was_cut(path):
    whole = path.read_bytes()
    for length in (0, 3, 100, len(whole) // 2, len(whole) - 1):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cut short"):
            gm.load(path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 5}, "format version 5.*upgrade gmlib"),
        ({"format": None}, "not a gmlib solution"),
        ({"policy/gains": None}, "damaged.*policy/gains"),
        ({"cost": np.array([{}], dtype=object)}, "not a gmlib solution"),  # it needs pickle
        ({"policy/feedforward": np.zeros((20, 2))}, "does not solve its problem"),
    ],
)
def test_a_newer_foreign_or_altered_file_is_refused(path, changes, message):
    rewrite(path, changes)
    with pytest.raises(ValueError, match=message):
        gm.load(path)


@pytest.mark.parametrize("key", ["history", "policy/gains", "problem/horizon"])
def test_an_older_file_may_lack_only_what_has_a_default(path, key):
    path.write_bytes((SAVED / "solution_v1.npz").read_bytes())
    rewrite(path, {key: None})
    with pytest.raises(ValueError, match=f"damaged.*{key.split('/')[-1]}"):
        gm.load(path)


def test_other_kinds_of_file_are_refused(tmp_path):
    np.save(tmp_path / "array.npy", np.eye(2))
    (tmp_path / "text.npz").write_text("1,2,3\n")
    for name in ("array.npy", "text.npz"):
        with pytest.raises(ValueError, match="not a gmlib solution"):
            gm.load(tmp_path / name)


def test_a_failed_save_leaves_the_old_file_whole(path, ira, uniform, monkeypatch):
    def fill_the_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("no space left")

    monkeypatch.setattr(np, "savez_compressed", fill_the_disk)
    with pytest.raises(OSError, match="no space"):
        ira.save(path)
    assert gm.load(path).cost == uniform.cost
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.parametrize("noise", [False, True])
def test_the_mat_file_flies_by_the_documented_law(tmp_path, paper, noise):
    system = replace(paper.system, D=0.03 * np.eye(4, 2, k=-2) * noise)
    problem = replace(paper, system=system, horizon=6, constraints=[])
    solution = gm.solve(problem, feedforward="per_kernel" if noise else "shared")
    solution.export_mat(tmp_path / "policy.mat")
    p, runs = loadmat(tmp_path / "policy.mat"), solution.simulate(5, seed=0)
    np.testing.assert_array_equal(p["means"].T, paper.initial.means)
    for x, controls, i in zip(runs.states, runs.controls, runs.kernels, strict=True):
        noise_free = x[0]
        for k, expected in enumerate(controls):
            plan = p["feedforward"][:, k] + p["offsets"][:, k, i]
            plan += p["gains"][..., k, i] @ (x[0] - p["centers"][:, i])
            u = plan + p["noise_gains"][..., k, i] @ (x[k] - noise_free)
            np.testing.assert_allclose(u, expected, atol=1e-9)
            noise_free = p["A"][..., k] @ noise_free + p["B"][..., k] @ plan


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("problem/system/A", "another system"),
        ("problem/initial/means", "another initial"),
        ("cost", "it costs"),
    ],
)
def test_a_policy_is_checked_against_the_problem_that_it_came_with(uniform, tmp_path, key, message):
    uniform.save(path := tmp_path / "policy.npz")
    arrays = dict(np.load(path))
    np.savez(path, **arrays | {key: 1.001 * arrays[key]})
    with pytest.raises(ValueError, match=message):
        gm.load(path)


@pytest.mark.parametrize("name", ["linear_v2", "nonlinear_v2", "mission_v3", "functions_v4"])
def test_a_file_of_a_later_version_opens_and_gives_the_controls_that_it_did(name):
    """Never rewrite these files either. Each row has what the controller saw, and what it did."""
    solution = gm.load(SAVED / f"{name}.npz")
    controller = solution.policy.controller(0)
    for row in np.loadtxt(SAVED / f"{name}_flight.txt"):
        np.testing.assert_allclose(controller(row[:2]), row[2:], rtol=1e-9)
    assert (solution.flown is None) == (name == "linear_v2")
