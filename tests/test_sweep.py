import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import gmlib as gm

GRID = {"distance": [8, 4], "limit": [3, 1.5, -1]}


def move(distance, limit):
    """Four equal steps, which cost distance^2 / 4 and need a limit of distance / 4."""
    laws = gm.Gaussian(0, 1e-4), gm.Gaussian(distance, 1)
    return gm.Problem(gm.LinearSystem(1, 1), 4, *laws, constraints=gm.NormBound(limit, risk=0.01))


def crash(distance):
    return move(distance, 3) if distance < 9 else os._exit(1)


def assert_is_the_grid(table):
    assert table.distance.tolist() == [8, 8, 8, 4, 4, 4]
    assert table.limit.tolist() == [3, 1.5, -1] * 2
    assert table.status.tolist() == ["solved", "infeasible", "failed", "solved", "solved", "failed"]
    np.testing.assert_allclose(table.cost, [16, np.nan, np.nan, 4, 4, np.nan], rtol=1e-5)
    assert "limit = 2.0" in table.reason[1]
    assert "limit must be positive" in table.reason[2]


def test_rows_come_in_the_grids_order_with_their_reasons():
    assert_is_the_grid(gm.sweep(move, GRID))


def test_on_threads():
    with ThreadPoolExecutor(2) as pool:
        assert_is_the_grid(gm.sweep(move, GRID, pool))


def test_on_a_process_pool_and_when_it_loses_a_worker():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_is_the_grid(table := gm.sweep(move, GRID, pool, measure=first_control))
        assert table["first"][0] == pytest.approx(2, rel=1e-5)
        table = gm.sweep(crash, {"distance": [4, 9, 8]}, pool)
    assert table.status.tolist() == ["solved", "failed", "failed"]
    assert "BrokenProcessPool" in table.reason[1]


@pytest.mark.slow
def test_on_a_local_dask_cluster(tmp_path):
    distributed = pytest.importorskip("distributed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(tmp_path)}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **settings) as cluster,
        distributed.Client(cluster) as client,
    ):
        assert_is_the_grid(gm.sweep(move, GRID, client.get_executor()))
        assert_is_the_grid(gm.sweep(lambda **point: move(**point), GRID, client))


def first_control(solution):
    (u,) = solution.policy.feedforward[0]
    return {"first": u, "cost": "mine", "limit": 2 * u} if u > 1.5 else {"first": u, "other": 1}


@pytest.mark.parametrize("pooled", [False, True])
def test_a_measure_adds_columns_and_overwrites_none(pooled):
    with ThreadPoolExecutor(2) as pool:
        table = gm.sweep(move, GRID, pool if pooled else None, measure=first_control)
    assert_is_the_grid(table)
    assert list(table)[-5:] == ["reason", "first", "cost_", "limit_", "other"]
    np.testing.assert_allclose(table["first"], [2, np.nan, np.nan, 1, 1, np.nan], rtol=1e-5)
    assert (table.cost_[0], table.limit_[0]) == ("mine", pytest.approx(4, rel=1e-5))


@pytest.mark.parametrize(
    ("fault", "reason"),
    [(lambda: 1 / 0, "ZeroDivisionError"), (lambda: 2.5, "expected a dict.*got 2.5")],
)
def test_a_measure_that_fails_loses_no_point(fault, reason):
    def measure(solution):
        return fault() if solution.cost > 10 else {"half": solution.cost / 2}

    table = gm.sweep(move, {"distance": [8, 4], "limit": [3]}, measure=measure)
    assert table.status.tolist() == ["solved"] * 2
    np.testing.assert_allclose(table[["cost", "half"]], [[16, np.nan], [4, 2]], rtol=1e-5)
    assert table.reason.str.match(f"measure failed: .*{reason}").tolist() == [True, False]


def test_options_reach_solve():
    table = gm.sweep(move, {"distance": [8], "limit": np.array([3.0])}, allocation="optimized")
    assert 16 * (1 - 1e-5) <= table.lower_bound[0] <= 16


@pytest.mark.filterwarnings("error")
def test_a_search_that_stops_early_gives_its_reason_in_the_row_and_no_warning():
    grid, short = {"control_limit": [7, 8], "horizon": [8]}, gm.IRA(max_iterations=2)
    with ThreadPoolExecutor(2) as pool:
        table = gm.sweep(gm.examples.paper, grid, pool, allocation=short)
    assert table.status.tolist() == ["solved"] * 2
    assert table.reason.str.contains("stopped early.*max_iterations=2").all()
    assert gm.sweep(gm.examples.paper, grid, allocation="ira").reason.tolist() == ["", ""]


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({"distanse": [1], "limit": [1]}, {}, "make_problem must take the names"),
        ({"distance": 8, "limit": [1]}, {}, r"grid\['distance'\] must be a list"),
        (GRID, {"alocation": "ira"}, "must be options of solve"),
        (GRID, {"measure": "fuel"}, "measure must be a function of one solution"),
        (GRID, {"measure": move}, "measure must be a function of one solution"),
        (GRID, {"allocation": "best"}, "allocation must be one of"),
    ],
)
def test_a_mistake_in_the_call_is_refused_before_any_work(grid, options, message):
    with pytest.raises(ValueError, match=message):
        gm.sweep(move, grid, **options)


@pytest.mark.parametrize("progress", [True, False, None])
def test_progress_is_shown_on_request_and_nothing_else_is_printed(capfd, progress):
    gm.sweep(move, {"distance": [4, 8], "limit": [3]}, progress=progress)
    gm.solve(move(4, 3), "ira", progress=progress)
    out, err = capfd.readouterr()
    assert out == ""
    assert ("sweeping" in err and "0/2" in err and "solving" in err) if progress else err == ""
