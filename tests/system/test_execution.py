"""Gates's execution errors."""

import numpy as np
import pytest
import reference_cases
from sampling import assert_flies, executed, own_flight

import gmlib as gm

CART = gm.LinearSystem.from_continuous([[0, 1], [0, 0]], [0, 1], 1, impulsive=True)


@pytest.mark.parametrize("gates", [(0.1, 0.05, 0.1, 0.2), (0.1, 0, 0.02, 0), (0, 0.01, 0.1, 0.03)])
@pytest.mark.parametrize("size", [0.02, 1, 30])
def test_the_average_covariance_is_close_for_a_burn_and_never_too_small(gates, size):
    gates, rng = gm.Gates(*gates), np.random.default_rng(0)
    controls = size * np.array([[2, 1, 0], [1, 0.5, 1], [-1, 0, 0.2]])
    u = controls[:, 0] + rng.standard_normal((200_000, 2)) @ controls[:, 1:].T
    for delivered in (executed(gates, u, rng), gates.executed(u, rng.standard_normal(u.shape))):
        true = np.cov((delivered - u).T)
        ratios = np.linalg.eigvals(np.linalg.solve(true, gates.covariance(controls))).real
        assert ratios.min() > 0.98
        assert ratios.max() < 1.04 or (size < 1 and gates.fixed_magnitude != gates.fixed_pointing)


@pytest.mark.parametrize("feedback", ["optimal", np.zeros((2, 1, 1))], ids=["free", "fixed"])
@pytest.mark.parametrize("sensor", [None, gm.Navigation(1, 1e-8, 0)], ids=["state", "filter"])
@pytest.mark.parametrize("ending", ["target", "box"])
def test_the_program_sees_that_a_hard_burn_misses(ending, sensor, feedback):
    """Both burns move the end alike, and the last is cheaper. But alone, its 10% error misses."""
    system = gm.LinearSystem([[[1]], [[0.01]]], [[[100]], [[1]]])
    box = gm.HalfPlanes([[1], [-1]], [3.5, -2.5], risk=2 * 0.02275, steps=[-1])  # two deviations
    problem = gm.Problem(
        system,
        2,
        gm.Gaussian(0, 0),
        gm.Gaussian(3, 0.25**2) if ending == "target" else None,
        gm.FuelCost(weights=[2, 1]),
        [] if ending == "target" else box,
        navigation=sensor,
        execution_error=gm.Gates(proportional_magnitude=0.1),
    )
    solution = gm.solve(problem, feedback=feedback)
    first, last = solution.policy.feedforward.ravel()
    if (
        ending == "target"
    ):  # 0.01 (first^2 + last^2) = 0.25^2, less what feedback takes of the first
        assert 2.42 < last < 2.5
    else:  # a smaller burn ends near the first wall, with two deviations of room
        assert first + last == pytest.approx(2.5 + 0.2 * np.hypot(first, last), abs=0.06)
    assert_flies(solution)


def test_a_coast_has_no_error():
    laws = gm.Gaussian([0, 0], np.zeros((2, 2))), gm.Gaussian([4, 0], np.eye(2))
    gates = gm.Gates(0.1, 0, 0.1, 0)
    solution = gm.solve(gm.Problem(CART, 5, *laws, control_steps=[0, 4], execution_error=gates))
    assert solution.states[4].covariance == pytest.approx(0.01 * np.array([[16, 4], [4, 1]]))
    assert solution.simulate(20_000, 0).states[:, 4].var(0) == pytest.approx([0.16, 0.01], rel=0.04)


@pytest.mark.parametrize("feedback", [pytest.param("optimal", marks=pytest.mark.slow), "lqr"])
def test_docking(feedback, tmp_path):
    solution = gm.solve(reference_cases.problem("docking"), feedback=feedback)
    assert_flies(solution, runs := own_flight(solution), second_moment=1.05)
    fuel = np.quantile(np.linalg.norm(runs.controls, axis=2).sum(axis=1), 0.99)
    assert fuel <= (23.5 if feedback == "optimal" else solution.cost)
    predicted = np.diag(solution.states[-1].covariance)
    assert runs.states[:, -1].var(0) == pytest.approx(predicted, rel=0.05)
    solution.save(tmp_path / "s.npz")
    again = gm.load(tmp_path / "s.npz", solution.problem.system)
    assert again.problem.execution_error == solution.problem.execution_error
    assert np.array_equal(again.simulate(5, 0).states, solution.simulate(5, 0).states)


def test_bad_input():
    with pytest.raises(ValueError, match="fixed_pointing must be a standard deviation"):
        gm.Gates(0, 0, -1, 0)
    with pytest.raises(ValueError, match="proportional_pointing must be below 1, in radians"):
        gm.Gates(0, 0, 0, 2)
    start, end = gm.GaussianMixture([0.5, 0.5], [[0, 0], [1, 0]], np.eye(2)), None
    with pytest.raises(ValueError, match="execution_error must be a Gates"):
        gm.Problem(CART, 3, start, end, execution_error=(0, 0.1, 0, 0))
    with pytest.raises(ValueError, match="no execution error.*per_kernel"):
        gm.solve(
            gm.Problem(CART, 3, start, end, execution_error=gm.Gates(0.1)), feedforward="shared"
        )


def test_a_single_control_has_no_pointing_error():
    laws, gates = (gm.Gaussian(0, 0), gm.Gaussian(0, 1e-3)), gm.Gates(0.01, 0, 0.5, 0.5)
    solution = gm.solve(gm.Problem(gm.LinearSystem(1, 1), 1, *laws, execution_error=gates))
    assert solution.states[1].covariance == pytest.approx(1e-4)
    assert solution.simulate(5000, 0).states[:, 1].std() == pytest.approx(0.01, rel=0.05)


@pytest.mark.parametrize("feedback", ["optimal", "lqr"])
def test_with_a_filter_it_sees_the_errors_at_a_box_before_the_last_step(feedback):
    """The cheapest means brake in one burn just before the box, whose error would not fit in it."""
    walls = np.vstack([np.eye(2), -np.eye(2)])
    box = gm.HalfPlanes(walls, [10.3, 0.1, -9.7, 0.1], risk=0.02, steps=[-3, -2, -1])
    problem = gm.Problem(
        gm.LinearSystem.from_continuous([[0, 1], [0, 0]], [0, 1], 1),
        16,
        gm.Gaussian([0, 0], np.diag([0.1, 0.02]) ** 2),
        None,
        gm.FuelCost(),
        box,
        navigation=gm.Navigation(np.eye(2), *[1e-5 * np.eye(2)] * 2),
        execution_error=gm.Gates(proportional_magnitude=0.1),
    )
    assert_flies(gm.solve(problem, feedback=feedback))
