"""Random combinations of every feature, each solved and put to every use.

`python tests/combinations.py 0 200` tries the seeds from 0 to 199. From seed 1000 on, the
problems also have the features of a space mission.
"""

import argparse
import sys
import tempfile
import time
import traceback
import warnings
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from advice import follow
from problems import covariance
from sampling import assert_flies, own_flight, violation_rate
from scipy.io import loadmat

import gmlib as gm

PLOTS = (
    *("overview", "state_histories", "control_histories", "margins", "risk_map", "history"),
    *("terminal_scatter", "fuel_histogram", "density_grid", "trajectories_3d"),
)
FLIGHTS, FIRST_MISSION = 20_000, 1000


def combination(seed, plain=False):
    """A trip of a point mass, and the options to solve it with. Most have a policy.

    The state is in odd units and about a far origin, unless it is `plain`. The cost is the same.
    """
    rng = np.random.default_rng(seed)

    def chance(p):
        return rng.random() < p

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    d, N, K = pick(2, 2, 2, 3), int(rng.integers(10, 21)), pick(1, 2, 2, 3)
    if d == 2 and chance(0.08):
        N, K = 50, min(K, 2)
    ease = pick(1, 1, 0.65)  # of the bounds
    n, eye, ahead, up = 2 * d, np.eye(2 * d), np.eye(d)[0], np.eye(d)[-1]
    units = 10.0 ** rng.integers(-3, 5, n) if chance(0.5) else np.ones(n)
    origin = units * rng.normal(size=n) * pick(0, 0, 1e2, 1e4)
    thrust = pick(1, 1, 1e-3, 1e3)
    if plain:
        units, origin = np.ones(n), np.zeros(n)
    square, position = np.outer(units, units), eye[:d] / units

    def place(x):  # a position, as `position` sees it
        return x + position @ origin

    dt = 10 / N * (rng.uniform(0.6, 1.4, N) if chance(0.3) else 1)
    gravity, noise = pick(0, 1), pick(0, 0, 0.003, 0.01)
    A, B = units[:, None] * np.eye(n, k=d) / units, units[:, None] * np.eye(n, d, k=-d)
    impulsive = seed >= FIRST_MISSION and bool(chance(0.3))
    drift = -gravity * B @ up - A @ origin
    system = gm.LinearSystem.from_continuous(
        A,
        B / thrust * (10 / N if impulsive else 1),
        dt,
        impulsive=impulsive,
        drift=drift if drift.any() else None,
        noise_intensity=noise**2 * B @ B.T if noise else None,
    )

    def common(on):
        every = np.arange(N) + (on == "state")
        steps = pick(None, None, every[1:-1], np.arange(-N + 1, -1), every[::-2], [0, N // 2, -1])
        tails = "any" if chance(0.15) else "gaussian"
        scope = "step" if tails == "any" else pick("path", "step")
        risk = 0.1 if tails == "any" else pick(0.05, 0.01, 1e-4)
        return {"on": on, "risk": risk, "steps": steps, "scope": scope, "tails": tails}

    def varied(value, options):
        count = N if options["steps"] is None else len(options["steps"])
        wobble = rng.uniform(0.95, 1.05, (count, *np.shape(value)))
        return value * wobble if chance(0.3) else value

    def walls(o):
        a = np.array([position[1], -position[1]])
        return gm.HalfPlanes(a, varied(ease**2 * rng.uniform(2, 3, 2), o) + a @ origin, **o)

    def speed(o):
        G = eye[d:] / units
        return gm.NormBound(varied(ease * rng.uniform(1.4, 2), o), G=G, g=-G @ origin, **o)

    def corridor(o):
        angle = varied(ease**2 * rng.uniform(0.3, 0.6), o)
        return gm.Cone(place(9 * ahead), -ahead, angle, position, **o)

    def balls(o):
        zones, G = pick(1, 1, 2), np.diag(rng.uniform(0.8, 1.3, d))[: pick(2, d)]
        centers = place(varied(pick(0, 0.6) * rng.normal(size=(zones, d)), o)) @ G.T
        return gm.KeepOut(centers, varied(rng.uniform(0.5, 1.1, zones), o), G @ position, **o)

    def box(o):
        a = np.vstack([position, -position])
        return gm.KeepOutPolytope(a, varied(rng.uniform(0.3, 1.1, n), o) + a @ origin, **o)

    def most_thrust(o):
        return gm.NormBound(varied(thrust * (gravity + ease * rng.uniform(0.5, 1.5)), o), **o)

    def least_thrust(o):
        return gm.KeepOut(0 * up, varied(thrust * (0.2 + 0.8 * gravity), o), **o)

    def tilt(o):
        return gm.Cone(
            thrust * (gravity - 1) * up, up, varied(ease * rng.uniform(0.6, 1.2), o), **o
        )

    kinds = [(kind, "state") for kind in (walls, speed, corridor, balls, box)]
    kinds += [(kind, "control") for kind in (most_thrust, least_thrust, tilt)]
    chosen = [kinds[i] for i in rng.permutation(len(kinds))[: pick(0, 1, 1, 2, 2, 3)]]
    constraints = [kind(common(on)) for kind, on in chosen]

    means = rng.normal(-5 * eye[0], np.repeat([0.3, 0.03], d), (K, n))
    spreads = [covariance(rng, n, size=0.02) + 0.012**2 * eye for _ in range(K)]
    if not (sensed := chance(0.25)) and chance(0.15):  # some or all of the start is known
        spreads = [spread * np.outer(*[np.arange(n) < pick(0, d)] * 2) for spread in spreads]
    weights = rng.dirichlet(np.full(K, 3)) * (np.arange(K) != (1 if chance(0.1) else -1))
    initial = gm.GaussianMixture(weights / weights.sum(), origin + units * means, square * spreads)
    kept = pick(None, None, None, np.arange(d), np.array([d, 1, 0]))
    ends = origin + units * (5 * eye[0] + [0.4 * eye[1], -0.4 * eye[1]])
    rows = slice(None) if kept is None else kept
    width = np.diag(rng.uniform(0.06, 0.12) * units[rows]) ** 2
    target = gm.Gaussian(ends[0, rows], width)
    if chance(0.25):
        target = gm.GaussianMixture([0.4, 0.6], ends[:, rows], width)
    bound = pick(None, 0.15**2 * np.eye(d))
    step = pick(N // 4 + 1, -N // 4 - 1)
    point = gm.Waypoint(step, place(0.3 * up - 2.7 * np.sign(step) * ahead), position, bound)
    C = pick(position, eye / units)
    C = C * (np.arange(N) % 3 != 1)[:, None, None] if chance(0.3) else C
    sensor = gm.Navigation(C, 0.01**2 * np.eye(C.shape[-2]), 0.01**2 * square * eye)
    problem = gm.Problem(
        system,
        N,
        initial,
        target,
        pick(*[gm.QuadraticCost()] * 2, gm.NormCost(), gm.FuelCost(), gm.FuelCost(quantile=0.99)),
        constraints,
        pick("pooled", "pooled", "each", "exact"),
        waypoints=[point] if chance(0.3) else [],
        target_coordinates=kept,
        navigation=sensor if sensed else None,
    )
    feedback, changes = "optimal", {}
    if seed >= FIRST_MISSION:
        if chance(0.5):
            changes["execution_error"] = gm.Gates(*[pick(0, 1e-3) * thrust, 0.01] * 2)
            changes["execution_error"] = replace(
                changes["execution_error"], fixed_pointing=pick(0, 1e-3) * thrust
            )
        if chance(0.3) and all(c.on == "state" for c in constraints):
            changes["control_steps"] = [0, *range(1, N - 2, 2), -2, -1]
        if sensed or (chance(0.3) and np.linalg.eigvalsh(spreads).min() > 1e-4):
            beacons = 8 * np.vstack([np.eye(d) + 0.3, -np.ones(d)])

            def ranges(x, k):
                return np.linalg.norm(((x - origin) @ position.T)[..., None, :] - beacons, axis=-1)

            if chance(0.6):
                sensor = gm.Navigation(ranges, 0.01**2 * np.eye(d + 1), sensor.initial_error)
            changes["navigation"] = replace(sensor, steps=pick(None, [*range(1, N - 3, 2), -3, -2]))
        if chance(0.3):
            berth = gm.NormBound(
                0.5, G=eye / units, g=-ends[0] / units, on="state", risk=0.02, steps=[-1]
            )
            changes |= {"target": None, "target_coordinates": None, "terminal": "pooled"}
            changes["constraints"] = [*constraints, berth]
        if chance(0.4):
            path = np.linspace(initial.mean, ends[0], N)
            tracking = gm.QuadraticCost(0.1 * position.T @ position, thrust**-2, path)
            changes["cost"] = pick(tracking, gm.FuelCost(pick(None, 0.99), weights=dt))
        problem = replace(problem, **changes)
        feedback = "lqr" if chance(0.3) and problem.terminal != "exact" else feedback
    shareable = problem.linear and feedback == "optimal"
    own = [rng.uniform(0.3, 1, (K, *cells.shape)) * cells.even_risk for cells in problem.cells]
    return problem, {
        "allocation": pick("uniform", "uniform", "ira", "optimized", own),
        "feedforward": pick(None, None, "shared" if shareable else None, "per_kernel"),
        "feedback": feedback,
        "guess": thrust * rng.normal(gravity * up, 0.2, (N, d)) if chance(0.15) else None,
    }


def assert_serves(solution, folder, plots=PLOTS):
    """It keeps its promises in flight, and can be judged, saved, exported and drawn."""
    problem, runs = solution.problem, own_flight(solution, FLIGHTS)
    assert_flies(solution, runs)
    if (target := problem.target) is not None:
        ends, scale = (
            runs.states[:, -1] @ problem.target_rows.T,
            np.diag(target.covariances[0]) ** 0.5,
        )
        nearest = np.argmin(np.linalg.norm((ends[:, None] - target.means) / scale, axis=2), 1)
        assert np.bincount(nearest) / FLIGHTS == pytest.approx(target.weights, abs=0.02)
    slack = 1e-5 if problem.linear else 0.04 * 0.15  # of the widest covariance of a goal here
    for point in problem.waypoints:
        seen = runs.states[:, point.step] @ point.G.T
        assert np.all(np.abs(seen.mean(0) - point.mean) < 0.04 * seen.std(0) + slack)
        if point.covariance is not None:
            assert np.linalg.eigvalsh(1.06 * point.covariance - np.cov(seen.T))[0] > 0
    if quantile := getattr(problem.cost, "quantile", None):
        fuel = np.linalg.norm(runs.controls, axis=2) @ problem.cost.fuel_weights(problem.horizon)
        assert np.quantile(fuel, quantile - 0.003) <= solution.cost
    for constraint, risk in zip(problem.constraints, gm.joint_risk(solution, 1024), strict=True):
        error = np.hypot(risk.error, np.sqrt((risk.probability + 1 / FLIGHTS) / FLIGHTS))
        assert abs(risk.probability - violation_rate(constraint, runs)) < 5 * error
        assert risk.probability <= constraint.risk + 4 * risk.error

    solution.save(folder / "policy.npz")
    again = gm.load(folder / "policy.npz", navigation=problem.navigation)
    assert np.array_equal(again.simulate(20, 0).states, solution.simulate(20, 0).states)
    solution.export_mat(folder / "policy.mat")
    assert np.array_equal(loadmat(folder / "policy.mat")["feedforward"].T, again.policy.feedforward)
    assert "Solution" in again._repr_html_()
    for name in plots:
        if problem.constraints or name not in ("margins", "risk_map"):
            getattr(gm.plots, name)(again)
            plt.gcf().canvas.draw()
            plt.close("all")


def trial(seed, folder, plots=1):
    """The solution, which has been used, or the refusal, whose advice has been followed."""
    problem, options = combination(seed)
    with warnings.catch_warnings(action="error"):
        try:
            solution = gm.solve(problem, progress=False, **options)
        except gm.InfeasibleError as error:
            follow(problem, str(error), **options)
            return error
        assert_serves(solution, folder, np.roll(PLOTS, seed)[:plots])
    return solution


def main():
    parser = argparse.ArgumentParser(description="Try random combinations of the features.")
    parser.add_argument("first", type=int)
    parser.add_argument("stop", type=int)
    arguments, failures = parser.parse_args(), 0
    plt.switch_backend("Agg")
    for seed in range(arguments.first, arguments.stop):
        start = time.process_time()
        try:
            with tempfile.TemporaryDirectory() as folder:
                outcome = str(trial(seed, Path(folder)))
        except Exception:
            failures, outcome = failures + 1, f"FAILED\n{traceback.format_exc(-2)}"
        print(f"seed {seed}, {time.process_time() - start:.1f} s: {outcome}", flush=True)
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
