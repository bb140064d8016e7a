"""Systems from continuous models and from other libraries' objects."""

import control
import numpy as np
import pytest
from scipy import signal

import gmlib as gm

A, B = np.array([[0, 1.0], [-2, -0.3]]), np.array([[0], [1.0]])


def test_double_integrator_has_the_textbook_matrices():
    dt, intensity = 0.3, np.diag([0, 5.0])
    system = gm.LinearSystem.from_continuous(np.eye(2, k=1), B, dt, noise_intensity=intensity)
    np.testing.assert_allclose(system.A, [[1, dt], [0, 1]])
    np.testing.assert_allclose(system.B, [[dt**2 / 2], [dt]])
    expected = 5 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]])
    np.testing.assert_allclose(system.D @ system.D.T, expected)


@pytest.mark.parametrize("rate", [0.5, 5000])
def test_a_decaying_state_gathers_the_closed_form_noise_even_if_stiff(rate):
    system = gm.LinearSystem.from_continuous(-rate, 1, 2, noise_intensity=3)
    assert system.D.item() ** 2 == pytest.approx(3 * (1 - np.exp(-4 * rate)) / (2 * rate))


def test_discretising_is_the_same_in_any_units():
    x = np.array([[1e-6], [1e6]])
    plain = gm.LinearSystem.from_continuous(A, B, 0.4, noise_intensity=np.eye(2))
    scaled = gm.LinearSystem.from_continuous(
        x * A / x.T, x * B, 0.4, noise_intensity=x * np.eye(2) * x.T
    )
    np.testing.assert_allclose(scaled.A / x * x.T, plain.A)
    np.testing.assert_allclose((scaled.D / x) @ (scaled.D / x).T, plain.D @ plain.D.T)


@pytest.mark.parametrize("make", [control.ss, signal.StateSpace])
def test_state_space_objects_continuous_or_discrete(make):
    outputs = np.eye(2), np.ones((2, 1))
    *expected, _ = signal.cont2discrete((A, B, *outputs), 0.2)
    continuous, discrete = make(A, B, *outputs), make(*expected, dt=0.2)
    for model, dt in ((continuous, 0.2), (discrete, None), (discrete, 0.2)):
        system = gm.LinearSystem.from_state_space(model, dt)
        np.testing.assert_allclose(np.hstack([system.A, system.B]), np.hstack(expected[:2]))
        assert system.D is None  # the model's D is a feedthrough, and not noise
    with pytest.raises(ValueError, match="dt is needed"):
        gm.LinearSystem.from_state_space(continuous)
    with pytest.raises(ValueError, match="already discrete with dt=0.2"):
        gm.LinearSystem.from_state_space(discrete, 0.1)


def test_a_transfer_function_has_no_state_to_steer():
    with pytest.raises(ValueError, match="must be a state-space object"):
        gm.LinearSystem.from_state_space(control.tf([1], [1, 1]), 0.1)


def test_an_unspecified_time_base_is_not_taken_for_continuous_time():
    with pytest.raises(ValueError, match="dt=None.*unspecified"):
        gm.LinearSystem.from_state_space(control.ss(A, B, np.eye(2), 0, dt=None), 0.1)


def test_gravity_on_steps_of_different_lengths_has_the_closed_form():
    dt = np.array([0.5, 1, 2])
    system = gm.LinearSystem.from_continuous(
        np.eye(2, k=1), [0, 1], dt, drift=[0, -3], noise_intensity=np.diag([0, 4])
    )
    np.testing.assert_allclose(system.drift, -3 * np.column_stack([dt**2 / 2, dt]))
    expected = 4 * np.array([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]]).T
    np.testing.assert_allclose(system.D @ system.D.mT, expected)
    assert system.times(3).tolist() == [0, 0.5, 1.5, 3.5]
    with pytest.raises(ValueError, match="dt has 3 steps, but the horizon is 4"):
        system.model(4)


@pytest.mark.parametrize("feedforward", ["shared", "per_kernel"])
def test_a_drift_moves_the_means_alone(tmp_path, feedforward):
    drift, names = np.array([1.0, -2, 3, 0]), {"state_names": ["<h>"], "time_name": "t [s]"}
    initial = gm.GaussianMixture([0.5, 0.5], [-1, 1], 1e-2)
    system = gm.LinearSystem(1, 1, 1e-3, drift=drift, dt=0.5, **names)
    solution = gm.solve(gm.Problem(system, 4, initial, gm.Gaussian(10, 1)), feedforward=feedforward)
    assert solution.controls[2].means[:, 0] == pytest.approx([9 / 4, 7 / 4], rel=1e-5)
    assert solution.nominal[:, 0] == pytest.approx(np.r_[0, np.cumsum(2 + drift)], abs=1e-4)
    solution.save(tmp_path / "saved")
    loaded = gm.load(tmp_path / "saved")
    assert loaded.problem.system.state_names == ("<h>",)
    assert loaded.simulate(2000, seed=0).states[:, -1].mean() == pytest.approx(10, abs=0.01)


def test_names_come_from_python_control_and_must_be_as_many_as_the_states():
    model = control.ss(A, B, np.eye(2), 0, states=["angle", "rate"])
    system = gm.LinearSystem.from_state_space(model, 0.1)
    assert (system.state_names, system.control_names) == (("angle", "rate"), None)
    with pytest.raises(ValueError, match="state_names must be a list of 2 strings"):
        gm.LinearSystem(A, B, state_names="xv")
