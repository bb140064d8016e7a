"""Ordinary problems on which a Monte Carlo check could confirm what is false."""

import numpy as np
import pytest
from scipy.linalg import expm

import gmlib as gm

continuous = gm.NonlinearSystem.from_continuous


def pendulum(t, x, u):
    return [x[1], u[0] - np.sin(x[0])]


def window(center, half):
    return gm.HalfPlanes([[1, 0], [-1, 0]], [center + half, half - center], risk=0.01, steps=[-1])


def oscillator(w, D):
    """x'' = u - w^2 x in steps of 1: as a rate, and its exact step as a LinearSystem."""
    F = expm(np.array([[0, 1, 0], [-w * w, 0, 1], [0, 0, 0]]))[:2]
    system = continuous(lambda t, x, u: [x[1], u[0] - w * w * x[0]], 2, 1, 1.0, D * np.eye(2))
    return system, gm.LinearSystem(F[:, :2], F[:, 2:], D * np.eye(2))


def fly(solution, step, runs=20_000):
    """The states (N, runs, n) after each of our own steps, step(x, u, rng)."""
    rng, initial = np.random.default_rng(0), solution.problem.initial
    xs = [rng.multivariate_normal(initial.mean, initial.covariance, runs)]
    controller = solution.policy.controller(seed=0)
    for _ in range(solution.problem.horizon):
        xs.append(step(xs[-1], controller(xs[-1]), rng))
    return np.array(xs[1:])


def exactly(A, B, D):
    return lambda x, u, rng: x @ A.T + u @ B.T + rng.standard_normal(x.shape) @ D.T


def lag(a, deviation):
    """x' = a (u - x) + white noise that leaves this deviation: the system, and its exact step."""
    system = continuous(lambda t, x, u: a * (u - x), 1, 1, 1.0, None, [[2 * a * deviation**2]])
    e = np.exp([[-a]])
    return system, exactly(e, 1 - e, deviation * np.sqrt(1 - e**2))


def gusty(speed, a, deviation):
    """x0' = speed(x1, u), where x1 is a Gauss-Markov gust: the system, and a fine step."""
    W, e = np.diag([0, 2 * a * deviation**2]), np.exp(-a / 100)

    def step(x, u, rng):
        position, gust = x.T
        for _ in range(100):
            after = e * gust + deviation * np.sqrt(1 - e**2) * rng.standard_normal(len(x))
            position, gust = position + (speed(gust, u[:, 0]) + speed(after, u[:, 0])) / 200, after
        return np.c_[position, gust]

    return continuous(lambda t, x, u: [speed(x[1], u[0]), -a * x[1]], 2, 1, 1.0, None, W), step


def tail_risk(bend, risk):
    """The true risk that x0 = u + bend(unseen noise) ends above 0."""
    system = gm.NonlinearSystem(lambda x, u, k: [u[0] + bend(x[1]), 0 * x[1]], 2, 1, D=[[0], [1]])
    wall = gm.HalfPlanes([1, 0], 0, risk=risk, steps=[-1])
    start, sensor = gm.Gaussian([0, 0], np.eye(2)), gm.Navigation([[1, 0]], 1.0, np.eye(2))
    solution = gm.solve(gm.Problem(system, 2, start, None, constraints=[wall], navigation=sensor))
    first, noise, second = np.random.default_rng(0).standard_normal((3, 2_000_000))
    controller = solution.policy.controller(seed=0)
    x0 = controller(np.zeros((len(first), 2)))[:, 0] + bend(first)
    end = controller((x0 + noise)[:, None])[:, 0] + bend(second)
    return np.mean(end > 0)


def bent(x, u, k):
    """The first coordinate cannot be steered, and its square pushes the second on the last step."""
    y = x.copy()
    y[..., 1:] += u
    y[..., 1] += x[..., 0] ** 2 * (k == 2)
    return y


def test_confirmed_window_holds_on_the_exact_plant():
    """The integrator has to resolve the constraints."""
    system, exact = oscillator(1, 1e-5)
    start = gm.Gaussian([100, 0], 100 * np.eye(2))
    solution = gm.solve(gm.Problem(system, 4, start, None, constraints=[window(0, 1e-4)]))
    ends = fly(solution, exactly(exact.A, exact.B, exact.D))[-1, :, 0]
    assert np.mean(np.abs(ends) > 1e-4) < 0.013, solution.flown


@pytest.mark.slow
def test_white_noise_of_a_fast_lag_counts_after_a_wide_start():
    """A confirmed budget holds however wide the start is: noise that a constraint feels counts."""
    system, step = lag(60, 0.1)
    floor = gm.HalfPlanes([-1], -1, risk=0.01, steps=[-1])
    solution = gm.solve(gm.Problem(system, 2, gm.Gaussian(0, 200**2), None, constraints=[floor]))
    assert np.mean(fly(solution, step)[-1] < 1) < 0.013, solution.flown


@pytest.mark.slow
def test_drag_of_a_gust_within_a_step_does_not_shift_the_mean():
    """The mean is met to 0.04 deviations, also where the rate is curved in a noisy state."""
    system, step = gusty(lambda gust, u: u - gust**2, 3, 0.5)
    start, target = gm.Gaussian([0, 0], np.diag([0.01, 0.25])), gm.Gaussian(1, 0.3**2)
    solution = gm.solve(gm.Problem(system, 2, start, target, target_coordinates=[0]))
    assert abs(fly(solution, step)[-1, :, 0].mean() - 1) / 0.3 < 0.07, solution.flown


@pytest.mark.slow
def test_a_tiny_budget_is_not_broken_tenfold_in_silence():
    """A risk that 128,000 runs would refute is made safer."""
    assert tail_risk(lambda w: w + 0.05 * w**2, 1e-5) < 1.5e-5


def test_heading_noise_is_not_a_fast_mode():
    """A unicycle has no fast mode, so 0.2 rad of heading noise in a step is not refused as one."""

    def rate(t, x, u):
        return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]]

    system = continuous(rate, 3, 2, 1.0, noise_intensity=np.diag([0, 0, 0.2**2]))
    start, target = (
        gm.Gaussian([0, 0, 0], 0.01 * np.eye(3)),
        gm.Gaussian([4, 1, 0], 0.25 * np.eye(3)),
    )
    assert gm.solve(gm.Problem(system, 4, start, target)).flown.miss < 0.04


def test_white_noise_far_from_the_origin():
    """Moving the origin changes nothing, with white noise as without it."""
    costs = []
    for c in (0, 1e6):
        system = continuous(
            lambda t, x, u, c=c: pendulum(t, [x[0] - c, x[1]], u),
            2,
            1,
            0.375,
            None,
            1e-4 * np.eye(2),
        )
        start, target = (
            gm.Gaussian([c, 0], 0.05**2 * np.eye(2)),
            gm.Gaussian([c + 1, 0], 0.03**2 * np.eye(2)),
        )
        costs.append(gm.solve(gm.Problem(system, 8, start, target)).cost)
    assert abs(costs[1] / costs[0] - 1) < 0.01


@pytest.mark.parametrize(("coordinates", "weight"), [(1, 0.003), (6, 0.02)])
@pytest.mark.slow
def test_a_light_kernel_keeps_its_own_target(coordinates, weight):
    """Under terminal="each", a returned policy holds every kernel to the target's covariance."""
    n, variance = 1 + coordinates, 2 * 0.3**4 / 1.2
    narrow, wide = (np.diag([s] + [0.01] * coordinates) ** 2 for s in (0.03, 0.3))
    means = [np.zeros(n), 5 * np.eye(n)[1]]
    initial = gm.GaussianMixture([1 - weight, weight], means, [narrow, wide])
    target = gm.Gaussian(np.ones(coordinates), variance * np.eye(coordinates))
    system = gm.NonlinearSystem(bent, n, coordinates)
    problem = gm.Problem(
        system, 3, initial, target, terminal="each", target_coordinates=range(1, n)
    )
    try:
        solution = gm.solve(problem)
    except gm.InfeasibleError:
        return  # right: no policy exists
    starts = gm.Gaussian(means[1], wide).sample(100_000, 0)
    ends = solution.simulate(initial_states=starts, seed=0).states[:, -1, 1]
    assert np.mean((ends - 1) ** 2) / variance < 1.06


def test_the_fuel_cost_bounds_its_quantile_on_nonlinear_dynamics():
    """At most 1% of the runs burn more than the cost under FuelCost(0.99)."""

    def step(x, u, k):
        return np.array([x[0], x[1] + u[0] + x[0] ** 3 * (k == 0)])

    laws = gm.Gaussian([0, 0], np.diag([0.3, 0.001]) ** 2), gm.Gaussian([0], [[0.01**2]])
    system = gm.NonlinearSystem(step, 2, 1)
    solution = gm.solve(gm.Problem(system, 2, *laws, gm.FuelCost(0.99), target_coordinates=[1]))
    assert np.mean(solution.simulate(100_000, seed=0).fuel > solution.cost) < 0.0115


def test_the_fuel_cost_bounds_its_quantile_with_execution_errors():
    """At most 0.1% of the runs burn more than the cost under FuelCost(0.999) and Gates's errors."""
    laws, gates = (gm.Gaussian(0, 1), gm.Gaussian(0, 0.06**2)), gm.Gates(proportional_magnitude=0.2)
    problem = gm.Problem(gm.LinearSystem(1, 1), 3, *laws, gm.FuelCost(0.999), execution_error=gates)
    solution = gm.solve(problem)
    assert np.mean(solution.simulate(1_000_000, seed=0).fuel > solution.cost) < 0.00113


def test_a_small_seed_does_not_replay_the_check():
    """simulate(seed=1) draws other initial states than the Monte Carlo check did."""
    seen = set()

    def step(x, u, k):
        seen.update(np.ravel(x).tolist())
        return x - 0.01 * x**3 + u

    problem = gm.Problem(
        gm.NonlinearSystem(step, 1, 1), 3, gm.Gaussian(0, 0.1), gm.Gaussian(1, 0.01)
    )
    solution, checked = gm.solve(problem), set(seen)
    starts = solution.simulate(2000, seed=1).states[:, 0, 0]
    assert sum(start in checked for start in starts.tolist()) == 0


def test_the_report_names_its_constraints_and_covers_the_waypoints():
    """Here a waypoint is the only goal, and the report should say how well it was met."""
    system = gm.NonlinearSystem(lambda x, u, k: x + u + 0.01 * np.sin(x), 2, 2, D=0.01 * np.eye(2))
    more = {
        "waypoints": [gm.Waypoint(-1, [1], [[1, 1]], [[0.04]])],
        "constraints": [gm.NormBound(9, risk=0.01, name="engine")],
    }
    report = str(
        gm.solve(gm.Problem(system, 3, gm.Gaussian([0, 0], np.eye(2)), None, **more)).flown
    )
    assert "waypoints[0] second moment" in report
    assert "risk of constraints[0] ('engine')" in report
