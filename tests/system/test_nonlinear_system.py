"""Nonlinear systems: integration against closed forms, noise, and python-control models."""

import math
import pickle
from dataclasses import replace

import control
import numpy as np
import pytest
from scipy.interpolate import interp1d

import gmlib as gm
from gmlib.model.system.user_function import DynamicsError

continuous = gm.NonlinearSystem.from_continuous
MU = 1.32712e11  # the Sun's, in km and s


def kepler(t, x, u):
    radius = np.linalg.norm(x[..., :3], axis=-1, keepdims=True)
    return np.concatenate([x[..., 3:], u - MU * x[..., :3] / radius**3], axis=-1)


def test_circular_orbits_in_km_and_s_with_coordinates_that_stay_zero():
    radii, dt = np.linspace(1e8, 2e8, 12_000), 1e7
    speeds, zero = np.sqrt(MU / radii), np.zeros_like(radii)

    def orbit(t):
        c, s = np.cos(t * speeds / radii), np.sin(t * speeds / radii)
        return np.c_[radii * c, radii * s, zero, -speeds * s, speeds * c, zero]

    end = continuous(kepler, 6, 3, dt).advance(0, orbit(0), np.zeros((len(radii), 3)))
    assert np.abs((end - orbit(dt)) / np.repeat([1e8, 30], 3)).max() < 1e-8


def test_a_coordinate_that_is_only_rounding_does_not_stall():
    calls = []

    def polar(t, x, u):
        calls.append(t)
        return [x[1], x[0] * x[2] ** 2 - 1 / x[0] ** 2 + (np.sin(t) + 1) - 1 - np.sin(t), 0]

    end = continuous(polar, 3, 1, 1.0).advance(0, [[1.7, 0, 1.7**-1.5]], [[0]])
    assert end[0] == pytest.approx([1.7, 0, 1.7**-1.5], abs=1e-12)
    assert len(calls) < 100


def test_one_hard_row_among_many_is_as_accurate_as_the_rest():
    u = np.full((5000, 1), 0.01)
    u[1234] = 30
    end = continuous(lambda t, x, u: u * np.cos(u * t), 1, 1, 1).advance(0, np.ones_like(u), u)
    assert end == pytest.approx(1 + np.sin(u), abs=1e-8)


def test_differences_within_a_batch_give_the_derivative():
    x = 0.5 + 1e-7 * np.arange(-2, 3)[:, None]
    end = continuous(lambda t, x, u: x**2, 1, 1, 1.5).advance(0, x, 0 * x)
    assert np.diff(end[:, 0]) / 1e-7 == pytest.approx(1 / (1 - 1.5 * 0.5) ** 2, rel=1e-5)


def test_a_step_that_was_too_long_for_one_substep_is_not_tried_whole_again():
    calls = []
    system = continuous(lambda t, x, u: calls.append(len(x)) or -(x**2), 1, 1, 3.0)
    steps, x = (
        replace(system.dynamics, scale=np.array([0.01])),
        np.linspace(1, 2, 50)[None, :, None],
    )
    first, before = steps.flow(x, 0 * x), calls.count(50)
    assert first == pytest.approx(x / (1 + 3 * x), abs=1e-5)
    assert np.array_equal(steps.flow(x, 0 * x), first)
    assert calls.count(50) - before <= before - 6  # the stages of a substep


def test_a_step_does_not_depend_on_the_calls_before_it():
    system = continuous(lambda t, x, u: -(x**2), 1, 1, 3.0)
    first = system.advance(0, [0.1], [0])
    system.advance(0, [500], [0])
    assert system.advance(0, [0.1], [0]) == first


def test_time_runs_on_through_steps_of_different_lengths():
    system = continuous(lambda t, x, u: t**9 + (t > 2.3), 1, 1, [1, 0.5, 1.5])
    ends = [system.advance(k, [[0]], [[0]]).item() for k in range(3)]
    assert ends == pytest.approx(np.diff([0, 1, 1.5**10, 3**10 + 7]) / 10, rel=1e-7)
    with pytest.raises(ValueError, match="dt has 3 steps"):
        system.check_horizon(4)


def test_a_trial_substep_may_leave_the_domain():
    system = continuous(lambda t, x, u: -20 * math.sqrt(x[0]) ** 2, 1, 1, 1)
    assert system.advance(0, [[1]], [[0]]).item() == pytest.approx(np.exp(-20), rel=1e-7, abs=0)


@pytest.mark.parametrize("rate", [lambda t, x, u: x**2, lambda t, x, u: -9 * np.sign(x)])
def test_a_blow_up_or_endless_chatter_is_an_error(rate):
    with pytest.raises(DynamicsError, match=r"step 2, with state \[3\] and control \[7\]"):
        continuous(rate, 1, 1, 1).advance(2, [[3]], [[7]])


def test_white_noise_gathers_the_covariance_of_the_linear_system():
    A, B, W = np.array([[0, 1], [-2, -0.5]]), np.array([[0], [1]]), np.diag([0, 0.3])
    system = continuous(lambda t, x, u: A @ x + B @ u, 2, 1, 0.7, [0.1, 0.2], W)
    d = system.channels(np.zeros(2), np.zeros(1))
    factor = system.advance(0, np.zeros((d, 2)), np.zeros((d, 1)), np.eye(d))
    exact = gm.LinearSystem.from_continuous(A, B, 0.7, noise_intensity=W).D
    assert factor.T @ factor == pytest.approx(
        exact @ exact.T + np.outer([0.1, 0.2], [0.1, 0.2]), rel=1e-5
    )


@pytest.mark.parametrize(("dt", "lack"), [(1, 3e-8), (5, 0.002), (10, 0.04)])
def test_a_fast_mode_lacks_the_variance_that_the_docstring_says(dt, lack):
    system = continuous(lambda t, x, u: -x, 1, 1, dt, noise_intensity=2)
    factor = system.advance(0, np.zeros((4, 1)), np.zeros((4, 1)), np.eye(4))
    assert 1 - np.sum(factor**2) / (1 - np.exp(-2 * dt)) == pytest.approx(lack, rel=0.2)


@pytest.mark.parametrize(
    "D",
    [
        lambda x, u, k: k * np.linalg.norm(u) * np.eye(2),
        lambda x, u, k: k * np.linalg.norm(u, axis=-1)[..., None, None] * np.eye(2),
        lambda x, u, k: k * np.hypot(u[:, 0], u[:, 1])[:, None, None] * np.eye(2),
        lambda x, u, k: k * np.array([[np.hypot(*u), 0 * u[0]], [0 * u[0], np.hypot(*u)]]),
    ],
)
def test_noise_that_grows_with_the_control(D):
    system = gm.NonlinearSystem(lambda x, u, k: x + u, 2, 2, D)
    x, u, w = np.random.default_rng(0).normal(size=(3, 30, 2))
    assert system.channels(x[0], 0 * u[0]) == 2
    assert system.advance(3, x, 0 * u, w) == pytest.approx(x)
    size = np.linalg.norm(u, axis=1, keepdims=True)
    assert system.advance(3, x, u, w) == pytest.approx(x + u + 3 * size * w)
    assert system.advance(3, x, u) == pytest.approx(x + u)


def test_a_stack_of_noise_matrices():
    system = gm.NonlinearSystem(lambda x, u, k: x, 1, 1, [[[1]], [[5]]])
    assert system.advance(1, [[1]], [[0]], np.array([[2]])).item() == 11
    with pytest.raises(ValueError, match="D has 2 steps"):
        system.check_horizon(3)


def decay(t, x, u, params):
    return -params["a"] * x + u + t


def test_python_control_models_bring_their_labels_parameters_and_time():
    given = {"states": ["level"], "inputs": ["flow"], "params": {"a": 2}}
    model, x = control.nlsys(decay, **given), np.linspace(1, 2, 5)[:, None]
    for system in (
        gm.NonlinearSystem.from_state_space(model, 0.5),
        gm.NonlinearSystem(model, dt=0.5),
        continuous(model, dt=0.5),
    ):
        assert (system.state_names, system.control_names) == (("level",), ("flow",))
        assert system.advance(0, x, 0 * x) == pytest.approx((x + 0.25) / np.e)
    discrete = gm.NonlinearSystem(control.nlsys(decay, dt=0.1, **given))
    assert discrete.dt == 0.1
    assert discrete.advance(3, x, x) == pytest.approx(0.3 - x)
    with pytest.raises(ValueError, match="dt is needed"):
        gm.NonlinearSystem(model)
    with pytest.raises(ValueError, match="must match the model's 1 and 1"):
        continuous(model, 2, 1, 0.5)


def test_an_interconnected_model():
    tank = control.nlsys(decay, states=1, inputs=1, outputs=1, params={"a": 2})
    system = gm.NonlinearSystem.from_state_space(control.feedback(tank, 3), 0.2)
    x = np.linspace(1, 2, 5)[:, None]
    assert system.advance(0, x, 0 * x) == pytest.approx((x + 0.04) / np.e)


def test_a_system_survives_pickling_and_replacing():
    system = continuous(kepler, list("xyzuvw"), 3, 1e5, noise_intensity=np.eye(6))
    x, u = np.tile([1e8, 0, 0, 0, 30, 1], (8, 1)), np.zeros((8, 3))
    end = system.advance(0, x, u)
    assert pickle.loads(pickle.dumps(system)).advance(0, x, u) == pytest.approx(end, rel=1e-13)
    half = replace(system, dt=5e4)
    assert half.advance(1, half.advance(0, x, u), u) == pytest.approx(end, rel=1e-9)
    assert repr(half) == "NonlinearSystem(6 states, 3 controls, continuous-time, with noise)"


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: gm.NonlinearSystem(np.eye(2), 2, 1), "step must be a function"),
        (lambda: gm.NonlinearSystem(kepler, 2), "controls must be a count"),
        (lambda: gm.NonlinearSystem(kepler, 2.5, 1), "states must be a whole number"),
        (lambda: gm.NonlinearSystem(kepler, "xy", 1), "states must be a count or a list"),
        (lambda: gm.NonlinearSystem(kepler, ["a"], 1, state_names=["b"]), "different names"),
        (lambda: gm.NonlinearSystem(kepler, 2, 1, np.eye(3)), "D must have shape"),
        (lambda: continuous(kepler, 6, 3), "dt is needed"),
        (lambda: continuous(kepler, 6, 3, 1, noise_intensity=1), "noise_intensity must have"),
        (lambda: gm.NonlinearSystem.from_state_space(kepler), "model must be"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_one_state_gives_one_state():
    system = continuous(lambda t, x, u: [x[1], u[0]], 2, 1, 2)
    assert system.advance(0, [1, 3], [0.5]) == pytest.approx([1 + 6 + 1, 3 + 1])


@pytest.mark.parametrize("dt", [0.1, [0.1] * 12, 1 / 3, 0.7])
def test_the_rate_is_never_asked_for_a_time_beyond_the_horizon(dt):
    end = round(12 * np.mean(dt), 12)
    table = interp1d([0, end], [0, 1])
    system = continuous(lambda t, x, u: table(t) + 0 * x, 1, 1, dt)
    assert system.path([[0]], np.zeros((1, 12, 1)))[0, -1] == pytest.approx(end / 2)


@pytest.mark.parametrize("speed", [0, -0.15, -0.15 + 1e-12])
def test_a_force_switches_on_while_the_state_is_at_rest(speed):
    system = continuous(lambda t, x, u: [x[1], u[0] + 2.0 * (t >= 0.15)], 2, 1, 0.5)
    u = -speed / 0.15
    expected = [0.5 * speed + u * 0.5**2 / 2 + 0.35**2, speed + 0.5 * u + 0.7]
    assert system.advance(0, [0, speed], [u]) == pytest.approx(expected, abs=1e-8)
