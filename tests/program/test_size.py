"""The memory that a solve takes, and the refusal of what would not fit."""

import subprocess
import sys
import tracemalloc
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import gmlib as gm
from gmlib.program import size
from gmlib.program.solvers import Solver
from gmlib.search import options as forms
from gmlib.steering import as_options
from gmlib.support import memory


def drifting(n, m, horizon, kernels=1, channels=0, **options):
    rng = np.random.default_rng(0)
    A = np.eye(n) + 0.1 / n * rng.normal(size=(n, n))
    D = 1e-3 * rng.normal(size=(n, channels)) if channels else None
    means = rng.normal(size=(kernels, n))
    start = gm.GaussianMixture(np.full(kernels, 1 / kernels), means, 0.1 * np.eye(n))
    system = gm.LinearSystem(A, rng.normal(size=(n, m)), D)
    return gm.Problem(system, horizon, start, gm.Gaussian(np.zeros(n), 0.05 * np.eye(n)), **options)


@pytest.fixture
def room(monkeypatch):
    return lambda left: monkeypatch.setattr(memory, "available", lambda: left)


@pytest.mark.parametrize(
    "shape", [(32, 8, 30, 1, 32), (80, 20, 10), (6, 3, 5000, 20), (6, 3, 100, 500, 6)]
)
def test_too_many_states_steps_or_kernels_are_refused_before_any_work(shape, room, monkeypatch):
    room(4e9)
    monkeypatch.setattr("gmlib.search.options.Options.subproblem", None)  # every solve begins so
    with pytest.raises(ValueError, match=rf"size limit.* 4 GB left.*steps \(now {shape[2]}\)"):
        gm.solve(drifting(*shape))


@pytest.mark.parametrize("left", [1e8, 1e11])
def test_free_memory_does_not_choose_the_form(room, left):
    room(left)
    crowded = drifting(6, 3, 10, 40, 6, constraints=gm.NormBound(9, risk=0.01))
    assert forms.takes_covariances(drifting(16, 8, 40, 1, 1))
    assert not forms.takes_covariances(crowded)


def test_a_program_that_would_be_huge_takes_the_smaller_form():
    wide, crowded = drifting(40, 8, 40, 1, 1), drifting(6, 3, 10, 400, 6)
    crowded = replace(crowded, constraints=gm.NormBound(9, risk=0.01))
    assert not forms.takes_covariances(wide)
    assert forms.takes_covariances(crowded)


def test_cells_count_only_once_they_bind(paper, room):
    room(1.001 * size.needed(paper, "factors", [0, 0]))
    assert gm.solve(replace(paper, constraints=gm.NormBound(1e3, risk=0.01))).solves == 1
    with pytest.raises(ValueError, match="size limit.*fewer constraints"):
        gm.solve(paper)


def test_a_known_start_and_a_first_order_solver_need_no_large_cone(room):
    room(1e9)
    problem = drifting(80, 80, 2)
    as_options(solver="SCS").check(problem)
    known = replace(problem, initial=gm.Gaussian(np.ones(80), np.zeros((80, 80))))
    assert gm.solve(known).states[-1].mean == pytest.approx(np.zeros(80), abs=1e-6)


CAPPED = """
import resource, psutil, gmlib as gm
from test_size import drifting, size

gm.solve(gm.examples.paper())
problem = drifting(4, 2, 150, 5, 4)
used, needed = psutil.Process().memory_info().{taken}, size.needed(problem, "covariances")
for share in (0.9, 1.05):
    resource.setrlimit(resource.{kind}, (int(used + share * needed), resource.RLIM_INFINITY))
    try:
        print(gm.solve(problem).solves > 0)
    except ValueError as error:
        print("size limit" in str(error) and "refused")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits")
@pytest.mark.parametrize(("kind", "taken"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
@pytest.mark.slow
def test_just_above_a_real_cap_it_is_refused_and_just_below_it_solves(kind, taken):
    command = [sys.executable, "-c", CAPPED.format(kind=kind, taken=taken)]
    output = subprocess.check_output(command, cwd=Path(__file__).parent, text=True)
    assert output.split() == ["refused", "True"]


def test_the_limits_of_a_control_group_and_of_those_above_it_are_read(tmp_path):
    assert not list(memory.cgroup_limits(tmp_path))
    files = {
        "proc/self/cgroup": "5:cpu:/a\n4:memory:/old\n0::/a/b\n",
        "sys/fs/cgroup/memory/old/memory.limit_in_bytes": "300\n",
        "sys/fs/cgroup/a/b/memory.max": "max\n",
        "sys/fs/cgroup/a/memory.max": "200\n",
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert list(memory.cgroup_limits(tmp_path)) == [300, 200]


def test_parameters_do_not_make_the_memory_quadratic():
    x, scale = cp.Variable(3000), cp.Parameter(3000)
    program = cp.Problem(cp.Minimize(cp.sum(x)), [cp.multiply(scale, x) >= 1, cp.norm(x) <= 1e3])
    for value in (2.0, 4.0):
        scale.value = np.full(3000, value)
        tracemalloc.start()
        Solver("CLARABEL", None).run(program, 0)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        np.testing.assert_allclose(x.value, 1 / value, rtol=1e-6)
        assert peak < 3000**2  # less than a byte for each pair


PEAK = """
import psutil, gmlib as gm
from test_size import drifting, size

gm.solve(gm.examples.paper())
problem, before = drifting(24, 24, 1), psutil.Process().memory_info().rss
gm.solve(problem)
peak = 1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
print(size.needed(problem, "factors") / (peak - before))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it reads the peak from /proc")
@pytest.mark.slow
def test_many_states_without_noise_take_no_more_than_their_estimate():
    ratio = subprocess.check_output([sys.executable, "-c", PEAK], cwd=Path(__file__).parent)
    assert 1 < float(ratio) < 2
