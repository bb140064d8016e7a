from dataclasses import replace

import numpy as np
import pytest
import reference_cases
from sampling import assert_flies
from scipy import stats

import gmlib as gm

I2, I3 = np.eye(2), np.eye(3)
BOX = np.vstack([I2, -I2])


def crossing(*constraints, n=2, noise=0.0, steps=16, scale=1.0):
    """From -5 to 5 along the first axis, straight through the origin."""
    eye = np.eye(n)
    ends = (gm.Gaussian(x * scale * eye[0], (0.05 * scale) ** 2 * eye) for x in (-5, 5))
    system = gm.LinearSystem(eye, eye, noise * scale * eye)
    return gm.Problem(system, steps, *ends, constraints=constraints)


def test_a_point_goes_round_a_disc_on_the_shortest_way():
    law = [gm.Gaussian([x, 0], 1e-10 * I2) for x in (-5, 5)]
    disc = gm.KeepOut([0, 0], 3, risk=0.01)
    solution = gm.solve(gm.Problem(gm.LinearSystem(I2, I2), 60, *law, constraints=disc))
    length = 2 * 4 + 2 * 3 * np.arcsin(3 / 5)  # two tangents and an arc
    assert solution.cost == pytest.approx(length**2 / 60, rel=2e-3)


@pytest.mark.parametrize("noise", [0, 0.02])
@pytest.mark.parametrize(
    "zone",
    [
        gm.KeepOut([0, 0], 2, risk=0.01),
        gm.KeepOut([0, 0], 1, G=np.diag([1 / 3, 1]), risk=0.01, scope="step"),
        gm.KeepOut([[-2, 0], [2, 0], [0, 1.5]], [1, 1, 1.5], risk=0.05, tails="any", scope="step"),
        gm.KeepOut(np.linspace([[0, -3]], [[0, 3]], 16), 1.5, risk=0.01),
        gm.KeepOutPolytope(BOX, [2, 1, 2, 1], risk=0.01),
        gm.KeepOutPolytope([[1, 1], [1, -1], [-1, 0]], [1, 1, 2], risk=0.01),
    ],
    ids=["disc", "ellipse", "cluster", "moving", "box", "triangle"],
)
def test_a_start_that_aims_at_the_centre_finds_a_way(zone, noise):
    solution = gm.solve(crossing(zone, noise=noise))
    assert 100 / 16 < solution.cost < 2.2 * 100 / 16
    assert_flies(solution)


def test_a_corner_is_left_along_its_diagonal_and_not_by_one_face():
    quadrant, eye = gm.KeepOutPolytope(np.eye(2), 0, risk=0.01), np.eye(2)
    problem = gm.Problem(gm.LinearSystem(eye, eye), 1, gm.Gaussian([1, 1], eye), None)
    cost = gm.solve(replace(problem, constraints=quadrant), feedback="none").cost
    assert cost == pytest.approx((stats.norm.isf(0.01) - np.sqrt(2)) ** 2, rel=2e-3)


def test_a_ball_is_passed_in_any_units():
    costs = [
        gm.solve(crossing(gm.KeepOut([0, 0, 0], 2 * s, risk=0.01), n=3, scale=s)).cost / s**2
        for s in (1, 1e-5, 1e6)
    ]
    assert costs == pytest.approx([costs[0]] * 3, rel=1e-3)


def test_the_nearer_way_is_left_if_a_wall_closes_it():
    disc, wall = gm.KeepOut([0, -0.5], 2, risk=0.01), gm.HalfPlanes([0, 1], 1.5, risk=0.01)
    assert gm.solve(crossing(disc)).states[8].mean[1] > 1.5
    assert gm.solve(crossing(disc, wall)).states[8].mean[1] < -2.5


def test_kernels_take_their_own_ways():
    problem = reference_cases.problem("two_gaps")
    mixture = gm.solve(problem, feedforward="per_kernel")
    assert np.sign(mixture.states[8].means[:, 1]).tolist() == [1, -1, -1]
    one = gm.Gaussian(problem.initial.mean, problem.initial.covariance)
    assert gm.solve(replace(problem, initial=one)).cost > 1.3 * mixture.cost


def test_a_minimum_thrust_is_kept():
    solution = gm.solve(crossing(gm.KeepOut([0, 0], 0.8, on="control", risk=0.01), steps=16))
    assert solution.cost == pytest.approx(16 * 0.8**2, rel=0.02)
    assert_flies(solution)


def test_each_allocation_improves_on_the_last():
    problem = crossing(gm.KeepOut([0, 0], 2, risk=0.01), noise=0.02)
    uniform, ira, best = (gm.solve(problem, each) for each in ("uniform", "ira", "optimized"))
    assert best.lower_bound == pytest.approx(100 / 16, rel=1e-4)
    assert best.cost <= ira.cost < uniform.cost
    assert_flies(best)


def test_a_saved_solution_keeps_its_sides(tmp_path):
    solution = gm.solve(crossing(gm.KeepOutPolytope(BOX, [2, 1, 2, 1], risk=0.01)))
    solution.save(path := tmp_path / "box.npz")
    assert np.array_equal(gm.load(path).risk_in_use[0], solution.risk_in_use[0])
    assert solution.active[0].any()


@pytest.mark.slow
def test_a_shared_feedforward_keeps_the_kernels_on_one_side():
    problem = reference_cases.problem("two_gaps")
    below = gm.HalfPlanes([0, 1, 0, 0], -1, risk=0.5, steps=range(8, 11))
    led = gm.solve(replace(problem, constraints=below))
    solution = gm.solve(problem)
    assert np.all(solution.states[9].means[:, 1] < -1)
    assert solution.cost == pytest.approx(gm.solve(problem, guess=led).cost, rel=1e-3)
    assert_flies(solution)


def test_the_nearer_way_is_left_if_it_is_dearer():
    """Above the first disc, the path would have to turn down sharply to pass the second."""
    discs = [gm.KeepOut(at, r, risk=0.01) for at, r in (([-1, -0.03], 1), ([1.3, 1.3], 1.25))]
    solution = gm.solve(problem := crossing(*discs))
    wave = np.cos(np.linspace(0, np.pi, 16))
    below = gm.solve(problem, guess=np.column_stack([np.full(16, 10 / 16), -0.3 * wave]))
    assert solution.states[6].mean[1] < 0
    assert solution.cost == pytest.approx(below.cost, rel=1e-3)


@pytest.mark.filterwarnings("error")
def test_a_point_with_no_spread_faces_a_ball_squarely():
    mean = np.array([3e3, 4e3])
    side = gm.KeepOut([0, 0], 1, risk=0.01).facing(mean, np.zeros((2, 1)), I2)
    assert side / np.linalg.norm(side) == pytest.approx([0.6, 0.8])


def test_a_box_is_passed_when_its_coordinates_have_very_different_units():
    def cost(units):
        a, square = np.vstack([np.eye(2), -np.eye(2)]) / units, np.diag(units) ** 2
        laws = (gm.Gaussian(units * end, 1e-4 * square) for end in ([-3, -0.5], [3, 0.6]))
        box, system = (
            gm.KeepOutPolytope(a, 1, risk=0.01),
            gm.LinearSystem(np.eye(2), np.diag(units)),
        )
        return gm.solve(gm.Problem(system, 30, *laws, constraints=box)).cost

    assert cost(np.array([1e3, 1e-3])) == pytest.approx(cost(np.ones(2)), rel=2e-3)
