"""A size is checked before the work that it would blow up."""

import itertools
import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import gmlib as gm
from gmlib.support import memory


def carts(n, horizon, **more):
    law = gm.Gaussian(np.zeros(n), np.eye(n))
    return gm.Problem(gm.LinearSystem(np.eye(n), np.eye(n)), horizon, law, law, **more)


def planes(count):
    return gm.HalfPlanes(np.ones((count, 6)), np.full(count, 99.0), risk=0.01)


TOO_LARGE = {
    "faces": lambda: carts(6, 5000, constraints=planes(100_000)),
    "faces of many constraints": lambda: carts(6, 5000, constraints=[planes(1000)] * 10),
    "a range of steps": lambda: gm.NormBound(1, risk=0.01, steps=range(10**10)),
    "a range of numbers": lambda: gm.NormBound(range(1, 10**30), risk=0.01),
    "a broadcast array": lambda: gm.LinearSystem(np.broadcast_to(1.0, (10**6, 100, 100)), 1),
    "a sparse matrix": lambda: gm.LinearSystem(sparse.eye_array(10**5), 1),
    "a grid": lambda: gm.sweep(carts, {"n": range(10**5), "horizon": range(10**5)}),
}


@pytest.mark.parametrize("name", TOO_LARGE)
def test_it_is_refused_within_a_hundred_megabytes(name):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="size limit|whole numbers from"):
            TOO_LARGE[name]()
        assert tracemalloc.get_traced_memory()[1] < 1e8
    finally:
        tracemalloc.stop()


def test_no_filter_is_run_for_a_problem_that_is_too_large(monkeypatch):
    calls = itertools.count()
    monkeypatch.setattr(gm.Navigation, "filtered", lambda *_: next(calls))
    with pytest.raises(ValueError, match="size limit"):
        carts(200, 5000, navigation=gm.Navigation(*[0.1 * np.eye(200)] * 3))
    assert next(calls) == 0


def test_sampling_asks_how_much_memory_is_left(monkeypatch):
    solution = gm.solve(carts(2, 10))
    monkeypatch.setattr(memory, "available", lambda: 1e8)
    assert len(solution.simulate(50_000, seed=0).states) == 50_000
    for draw in (solution.simulate, solution.problem.initial.sample):
        with pytest.raises(ValueError, match="size limit.*0.1 GB left"):
            draw(5_000_000)
