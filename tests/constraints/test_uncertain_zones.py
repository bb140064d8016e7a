"""Zones whose centre is a Gaussian or a mixture, which the controller does not see."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import erf
from scipy.stats import multivariate_normal, norm

import gmlib as gm

PLANE, STILL = gm.LinearSystem(np.eye(2), np.eye(2)), gm.Gaussian([0, 0], np.zeros((2, 2)))
CAR = gm.LinearSystem.from_continuous(
    np.eye(4, k=2), np.eye(4, 2, -2), 0.5, noise_intensity=np.diag([0, 0, 1e-3, 1e-3])
)
STEPS = np.arange(1, 11)
TURNS = np.array([[[5, 0.2 + 0.2 * k], [5, 0.2 - 0.34 * k]] for k in STEPS])
SPREADS = 0.05 + 0.02 * STEPS


def by_quadrature(law, place, radius):
    """The chance that the centre is within the radius of a place, by the Gauss rule on the disc."""
    nodes, weights = np.polynomial.legendre.leggauss(150)
    half = radius * np.cos(angle := nodes * np.pi / 2)
    points = np.stack(np.broadcast_arrays(radius * np.sin(angle)[:, None], np.outer(half, nodes)))
    each = zip(law.weights, law.means, law.covariances, strict=True)
    density = sum(w * multivariate_normal(m - place, C).pdf(points.T) for w, m, C in each)
    return weights @ density @ (weights * half**2 * np.pi / 2)


def dodge(law, risk, radius=1.0, system=PLANE, **more):
    return gm.Problem(
        system, 1, STILL, None, gm.FuelCost(), gm.KeepOut(law, radius, risk=risk, **more)
    )


def crossing(weights=((0.7, 0.3),) * 10, system=CAR, **more):
    each = zip(weights, TURNS, SPREADS, strict=True)
    pedestrian = [gm.GaussianMixture(w, m, s**2 * np.eye(2)) for w, m, s in each]
    laws = (gm.Gaussian([x, 0.5, 2, 0], c * np.eye(4)) for x, c in ((0, 1e-3), (10, 0.01)))
    zone = gm.KeepOut(pedestrian, 0.6, np.eye(2, 4), risk=0.01, **more)
    return gm.Problem(system, 10, *laws, constraints=zone)


def collisions(runs, firsts=0.7):
    rng, count = np.random.default_rng(1), len(runs.states)
    kernels = 1 * (rng.random((count, 1)) > firsts)
    paths = TURNS[STEPS - 1, kernels] + SPREADS[:, None] * rng.standard_normal((count, 1, 2))
    return np.any(np.linalg.norm(runs.states[:, 1:, :2] - paths, axis=-1) < 0.6, axis=1).mean()


def test_a_long_cloud_is_passed_at_the_distance_that_its_tube_gives():
    law = gm.Gaussian([0, 0], np.diag([0.5, 300]) ** 2)
    exact = 1 + 0.5 * norm.isf(1e-4 / erf(1 / (300 * 2**0.5)))
    assert gm.solve(dodge(law, 1e-4)).cost == pytest.approx(exact, rel=1e-4)


def test_any_tails_get_no_tube():
    law = gm.Gaussian([0, 0], np.diag([0.5, 300]) ** 2)
    cost = gm.solve(dodge(law, 0.01, tails="any")).cost
    assert cost == pytest.approx(1 + 0.5 * 99**0.5, rel=1e-4)


@pytest.mark.parametrize("allocation", ["uniform", "ira", "optimized"])
def test_a_cloud_that_is_thin_enough_needs_no_dodge(allocation):
    solution = gm.solve(dodge(gm.Gaussian([0.1, 0], 1e6 * np.eye(2)), 1e-3), allocation)
    assert solution.cost == pytest.approx(0, abs=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_the_bound_holds_against_quadrature(seed):
    rng = np.random.default_rng(seed)
    turns = np.linalg.qr(rng.standard_normal((3, 2, 2)))[0]
    roots = turns * 10 ** rng.uniform([-1.3, 0], [0.5, 2.5], (3, 1, 2))  # some are very flat
    law = gm.GaussianMixture(rng.dirichlet([2] * 3), rng.normal(0, 1, (3, 2)), roots @ roots.mT)
    risk = 10 ** rng.uniform(-6, -2)
    solution = gm.solve(
        dodge(law, risk), ["uniform", "ira", "optimized"][seed % 3], feedback="none"
    )
    true = by_quadrature(law, solution.nominal[-1], 1)
    assert true <= law.weights @ solution.risk_in_use[0][0, 0] <= risk * (1 + 1e-9)
    (joint,) = gm.joint_risk(solution, 1024)
    assert joint.probability == pytest.approx(true, rel=0.02, abs=4 * joint.error)


def test_a_cloud_on_a_line_has_no_spread_across_it():
    law = gm.Gaussian([0.2, 0], np.diag([0, 1e4]))
    solution = gm.solve(dodge(law, 1e-4))
    assert solution.nominal[-1] == pytest.approx([-0.8, 0], abs=1e-3)


def test_the_kernels_share_the_budget_by_their_weights():
    """On a line there is no tube. Only the light kernel is near, and it gets all of the budget."""
    law, still = gm.GaussianMixture([0.1, 0.9], [[-1], [-50]], [[1.0]]), gm.Gaussian(0, 0)
    zone = gm.KeepOut(law, 1, risk=1e-3)
    problem = gm.Problem(gm.LinearSystem(1, 1), 1, still, None, gm.FuelCost(), zone)
    costs = [gm.solve(problem, each).cost for each in ("uniform", "ira", "optimized")]
    assert costs == pytest.approx(norm.isf([1e-3, 1e-2, 1e-2]), rel=2e-3)
    assert gm.solve(problem, [[[[9e-3, 1e-4]]]]).cost == pytest.approx(norm.isf(9e-3), rel=1e-4)
    with pytest.raises(ValueError, match="spends 1.09 times"):
        gm.solve(problem, [[[[1e-2, 1e-4]]]])


@pytest.mark.parametrize("firsts", [np.full(10, 0.7), np.linspace(0.9, 0.2, 10)])
@pytest.mark.slow
def test_a_car_passes_a_pedestrian_who_turns_either_way(firsts, tmp_path):
    gm.solve(crossing(np.c_[firsts, 1 - firsts]), "ira").save(tmp_path / "s.npz")
    solution = gm.load(tmp_path / "s.npz")
    runs, (joint,) = solution.simulate(30_000, seed=0), gm.joint_risk(solution, 2048)
    rates = [collisions(runs, firsts), runs.violation_rates[0]]
    assert rates == pytest.approx([joint.probability] * 2, abs=1.5e-3)
    assert 0.003 < joint.probability < 0.01
    left = runs.obstacles[0][:, -1, 1] > 0
    assert left.mean() == pytest.approx(firsts[-1], abs=0.01)


def test_a_law_may_have_fewer_kernels_at_some_steps():
    laws = [gm.Gaussian(9, 1), gm.GaussianMixture([0.5, 0.5], [[-1], [9]], [[1.0]])]
    zone, still = gm.KeepOut(laws, 1, risk=2e-3), gm.Gaussian(0, 0)
    solution = gm.solve(gm.Problem(gm.LinearSystem(1, 1), 2, still, None, gm.FuelCost(), zone))
    assert solution.cost == pytest.approx(norm.isf(1e-3), rel=1e-4)
    assert gm.joint_risk(solution)[0].probability == pytest.approx(5e-4, rel=0.02)


def test_the_check_and_joint_risk_draw_the_obstacle_down_to_one_in_a_million():
    bent = gm.NonlinearSystem(lambda x, u, k: x + u + 1e-3 * u**2, 2, 2)
    law = gm.GaussianMixture([0.6, 0.4], [[0.3, -150], [-0.2, 200]], np.diag([0.5, 300]) ** 2)
    solution = gm.solve(dodge(law, 3e-6, system=bent), feedback="none")
    true = by_quadrature(law, solution.nominal[-1], 1)
    assert solution.flown.confirmed == (True,)
    assert true < solution.flown.risk_bounds[0] <= 3e-6
    (joint,) = gm.joint_risk(solution)
    assert joint.probability == pytest.approx(true, abs=3 * joint.error)
    assert joint.error < true / 2


def test_between_the_steps_the_kernels_move_evenly():
    solution = gm.solve(crossing(between=1), feedback="lqr")
    centers = (runs := solution.simulate(2000, seed=0)).obstacles[0]
    assert centers[:, 2:-1:2] == pytest.approx((centers[:, 1:-2:2] + centers[:, 3::2]) / 2)
    assert runs.violation_rates[0] < 0.01


@pytest.mark.slow
def test_the_advice_is_a_radius_that_works():
    law = gm.GaussianMixture([0.5, 0.5], [[0, 0], [0.1, 0]], 1e-3 * np.eye(2))
    problem = dodge(law, 0.01)
    problem = replace(problem, constraints=[*problem.constraints, gm.NormBound(0.7, risk=0.01)])
    with pytest.raises(gm.InfeasibleError, match=r"1 uncertain zone.*radii = \[?0\.[56]"):
        gm.solve(problem)


@pytest.mark.parametrize(
    ("centers", "radii", "message"),
    [
        ([STILL] * 3, 1, "centers vary over 3 steps, but the constraint holds on 1"),
        (gm.Gaussian(0, 1), 1, "stated in 1 coordinates"),
        ([STILL, gm.Gaussian(0, 1)], 1, "of one dimension for each step"),
        ([STILL, [0, 0]], 1, "a Gaussian or a GaussianMixture"),
        (STILL, [[1, 2]] * 2, "radii"),
    ],
)
def test_bad_input(centers, radii, message):
    with pytest.raises(ValueError, match=message):
        dodge(centers, 0.01, radii)
