import control
import numpy as np
import pytest

import gmlib as gm

A, B, DT = np.array([[0, 1], [-1.0, 0]]), np.array([[0], [1.0]]), [0.5, 1.0, 0.7]


def spring(t, x, u):
    return x @ A.T + u @ B.T


def test_a_kick_on_a_spring_has_its_closed_form():
    kicked = gm.LinearSystem.from_continuous(A, B, DT, impulsive=True)
    assert kicked.B[..., 0] == pytest.approx(np.column_stack([np.sin(DT), np.cos(DT)]))
    curved = gm.NonlinearSystem.from_continuous(spring, 2, 1, DT, impulsive=True)
    assert curved.advance(1, [0, 1], [2]) == pytest.approx([3 * np.sin(1), 3 * np.cos(1)])


def test_the_jump_takes_the_time_and_the_state_before_it():
    system = gm.NonlinearSystem.from_continuous(
        lambda t, x, u: 1 + t * x * u**2, 1, 1, 2.0, impulsive=True
    )
    assert system.advance(1, [3], [0.5]) == pytest.approx([3 + 2 * 3 * 0.25 + 2])


def test_both_kinds_of_system_cost_the_same_under_white_noise():
    laws = gm.Gaussian([1, 0], 0.01 * np.eye(2)), gm.Gaussian([0, 0], 0.002 * np.eye(2))
    options = {"noise_intensity": np.diag([0, 1e-3]), "impulsive": True}
    model = control.ss(A, B, np.eye(2), 0)
    linear, nonlinear = (
        gm.solve(gm.Problem(kind.from_state_space(model, DT, **options), 3, *laws)).cost
        for kind in (gm.LinearSystem, gm.NonlinearSystem)
    )
    assert nonlinear == pytest.approx(linear, rel=1e-3)


@pytest.mark.parametrize("kind", [gm.LinearSystem, gm.NonlinearSystem])
def test_bad_input(kind):
    with pytest.raises(ValueError, match="impulsive must be True or False"):
        kind.from_state_space(control.ss(A, B, np.eye(2), 0), 1, impulsive="no")
    with pytest.raises(ValueError, match="impulsive is for continuous"):
        kind.from_state_space(control.ss(A, B, np.eye(2), 0, dt=1), impulsive=True)
