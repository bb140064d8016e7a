"""Problems with no target, and with controls on some steps only."""

from dataclasses import replace

import numpy as np
import pytest
import reference_cases
from sampling import assert_flies
from scipy.stats import norm

import gmlib as gm

LINE, CURVE = gm.LinearSystem(1, 1), gm.NonlinearSystem(lambda x, u, k: x + u, 1, 1)


@pytest.mark.parametrize(("system", "accuracy"), [(LINE, 1e-5), (CURVE, 0.02)])
def test_a_wall_on_the_last_step_says_where_to_end(system, accuracy, tmp_path):
    """The mean m and the narrowing d share the margin, m + q d = 1 + 3 q, at least m^2 + d^2."""
    wall, q = gm.HalfPlanes(-1, -1, risk=0.05, steps=[-1]), norm.isf(0.05)
    solution = gm.solve(gm.Problem(system, 4, gm.Gaussian(0, 9), None, constraints=wall))
    assert solution.cost == pytest.approx((1 + 3 * q) ** 2 / (1 + q**2) / 4, rel=accuracy)
    solution.save(tmp_path / "s.npz")
    assert gm.load(tmp_path / "s.npz").problem.target is None
    assert solution.flown is None or np.isnan(solution.flown.miss)


@pytest.mark.parametrize("system", [LINE, CURVE])
def test_with_nothing_asked_nothing_is_done(system):
    assert gm.solve(gm.Problem(system, 3, gm.Gaussian(1, 1), None)).cost < 1e-8


def test_an_unstable_system_is_brought_into_a_box():
    """Its mean has to end at the nearer wall, from a^N; the least energy is a geometric sum."""
    box, a = gm.HalfPlanes([[1], [-1]], [1, 1], risk=0.01, steps=[-1]), 1.3
    problem = gm.Problem(gm.LinearSystem(a, 1), 30, gm.Gaussian(1, 0), None, constraints=box)
    expected = (a**30 - 1) ** 2 / np.sum(a ** (2 * np.arange(30)))
    assert gm.solve(problem).cost == pytest.approx(expected, rel=1e-5)


def test_a_car_at_rest_finds_a_disc_to_its_side():
    def car(t, x, u):
        return np.array([x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), u[0], u[1]])

    disc = gm.NormBound(0.5, G=np.eye(2, 4), g=[-3, -4], on="state", risk=0.01, steps=[-1])
    start, system = gm.Gaussian(np.zeros(4), 1e-3 * np.eye(4)), gm.NonlinearSystem
    problem = gm.Problem(system.from_continuous(car, 4, 2, 0.5), 12, start, None, constraints=disc)
    ends = gm.solve(problem).simulate(5000, seed=1).states[:, -1, :2]
    assert np.mean(np.linalg.norm(ends - [3, 4], axis=1) > 0.5) < 0.01


@pytest.mark.parametrize("feedback", ["optimal", "lqr", -0.5])
@pytest.mark.parametrize("horizon", [6, 80], ids=["factors", "covariances"])
@pytest.mark.parametrize("system", [LINE, CURVE])
def test_the_control_is_exactly_zero_outside_its_steps(system, horizon, feedback):
    laws = gm.Gaussian(0, 1e-4), gm.Gaussian(3, 0.01)
    least = gm.HalfPlanes(-1, -0.5, on="control", risk=0.01)  # which a coast would violate
    problem = gm.Problem(
        replace(system, D=0.001), horizon, *laws, constraints=least, control_steps=[0, 3, -1]
    )
    solution = gm.solve(problem, feedback=feedback)
    controls = solution.simulate(10, seed=0).controls
    assert np.flatnonzero(controls.any(axis=(0, 2))).tolist() == [0, 3, horizon - 1]
    assert solution.cost == pytest.approx(3, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"target": None, "terminal": "exact"}, 'terminal="exact" needs a target'),
        ({"target": None, "target_coordinates": [0]}, "target_coordinates needs a target"),
        ({"control_steps": [3]}, "control_steps must be whole numbers from -3 to 2"),
        ({"control_steps": []}, "control_steps is empty"),
        ({"control_steps": [True, False, True]}, "control_steps must be real numbers"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        replace(gm.Problem(LINE, 3, gm.Gaussian(0, 1), gm.Gaussian(0, 1)), **change)


def test_the_papers_start_ends_in_a_box():
    assert_flies(reference_cases.solved("terminal_box"))
