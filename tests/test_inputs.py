"""Input as people type it is taken; bad input is refused by name, where it is given."""

from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest

import gmlib as gm

I2 = np.eye(2)
LAW = gm.Gaussian([0, 0], I2)
SMALL = gm.Problem(gm.LinearSystem(I2, I2), 5, LAW, LAW)


def test_lists_integers_float32_and_columns_give_the_same_answer(paper, uniform):
    covariance = paper.target.covariance.copy()
    covariance[0, 1] += 1e-17
    walls = paper.constraints[0]
    problem = gm.Problem(
        system=gm.LinearSystem(paper.system.A.tolist(), paper.system.B.tolist()),
        horizon=20.0,
        initial=gm.GaussianMixture(
            np.float32([[0.3], [0.4], [0.3]]), paper.initial.means[..., None], covariance
        ),
        target=gm.Gaussian([[8], [5.5], [0], [0]], covariance),
        cost=gm.QuadraticCost(Q=np.zeros((4, 4), int), R=[[1, 0], [0, 1]]),
        constraints=(
            gm.HalfPlanes(walls.a.tolist(), [[11], [-1]], risk=np.float32(0.005)),
            gm.NormBound([[6.5]], g=[[0], [0]], risk=0.005, steps=np.arange(20.0)),
        ),
    )
    assert gm.solve(problem).cost == pytest.approx(uniform.cost, rel=1e-5)


@pytest.mark.parametrize("a", [[1, 2], [[1, 2]], [[1], [2]]])
def test_a_single_half_plane_may_be_flat_a_row_or_a_column(a):
    wall = gm.HalfPlanes(a, 3, risk=0.1)
    assert (wall.a.tolist(), wall.b.tolist()) == ([[1, 2]], [3])


def test_a_matrix_that_is_indefinite_only_by_rounding_is_mended():
    law = gm.Gaussian([0, 0], [[1, 1 + 1e-9], [1 + 2e-9, 1]])
    assert np.linalg.eigvalsh(law.covariance).min() > -1e-15
    np.testing.assert_array_equal(law.covariance, law.covariance.T)
    np.testing.assert_allclose(law.covariance, 1)


def test_arrays_changed_afterwards_do_not_change_the_problem():
    matrix, vector = np.eye(2), np.array([0.5, 0.5])
    problem = gm.Problem(
        gm.LinearSystem(matrix, matrix),
        3,
        gm.GaussianMixture(vector, matrix, matrix),
        gm.Gaussian(vector, matrix),
        gm.QuadraticCost(matrix, matrix),
        [gm.HalfPlanes(-matrix, vector, risk=0.1), gm.NormBound(9, G=matrix, g=vector, risk=0.1)],
    )
    before = gm.solve(replace(problem)).cost
    matrix[:], vector[:] = np.nan, np.nan
    assert gm.solve(problem).cost == before
    with pytest.raises(ValueError, match="read-only"):
        problem.system.A[0, 0] = 2
    with pytest.raises(FrozenInstanceError):
        problem.horizon = 4


def constrained(constraint):
    return replace(SMALL, constraints=[constraint])


REFUSED = {
    "A is NaN": lambda: gm.LinearSystem([[1, np.nan], [0, 1]], I2),
    "mean is NaN or infinite at index .1.": lambda: gm.Gaussian([0, np.inf], I2),
    "limit is NaN": lambda: gm.NormBound(np.nan, risk=0.1),
    "B must be real numbers": lambda: gm.LinearSystem(I2, 1j * I2),
    "means must be real numbers in a regular": lambda: gm.GaussianMixture([1], [[0, 1], [0]], I2),
    "A must have shape": lambda: gm.LinearSystem(np.ones((2, 3)), I2),
    "B must have shape": lambda: gm.LinearSystem(I2, np.ones((3, 1))),
    "D must have shape": lambda: gm.LinearSystem(I2, I2, D=np.ones((3, 1))),
    "must cover the same steps": lambda: gm.LinearSystem([I2] * 3, [I2] * 4),
    "A has 3 steps, but the horizon is 5": lambda: replace(
        SMALL, system=gm.LinearSystem([I2] * 3, I2)
    ),
    "covariance must have shape": lambda: gm.Gaussian([0, 0], np.eye(3)),
    "means must have shape": lambda: gm.GaussianMixture([0.5, 0.5], np.zeros((3, 2)), I2),
    "initial has dimension 1": lambda: replace(SMALL, initial=gm.Gaussian(0, 1)),
    "Q must be a number, a": lambda: replace(SMALL, cost=gm.QuadraticCost(Q=np.eye(3))),
    "a must have one row for each": lambda: gm.HalfPlanes(np.ones((3, 2)), [1, 2], risk=0.1),
    r"constraints\[0\].*a must have 2 columns": lambda: constrained(
        gm.HalfPlanes([1, 0, 0], 1, risk=0.1)
    ),
    "G must have 2 columns": lambda: constrained(gm.NormBound(1, G=np.eye(3), risk=0.1)),
    "g must be a vector of length 2": lambda: constrained(gm.NormBound(1, g=[1, 2, 3], risk=0.1)),
    "weights must sum to 1": lambda: gm.GaussianMixture([0.33, 0.66], I2, I2),
    "weights must not be negative": lambda: gm.GaussianMixture([1.5, -0.5], I2, I2),
    "covariance is indefinite": lambda: gm.Gaussian([0, 0], [[1e6, 2], [2, 1e-6]]),
    "covariance is not symmetric": lambda: gm.Gaussian([0, 0], [[1, 0.5], [0, 1]]),
    r"covariances\[1\] is indefinite": lambda: gm.GaussianMixture([0.5, 0.5], I2, [I2, -I2]),
    "Q is indefinite": lambda: gm.QuadraticCost(Q=np.diag([1, -1])),
    "R is singular": lambda: gm.QuadraticCost(R=0),
    "target has a singular": lambda: replace(SMALL, target=gm.Gaussian([0, 0], np.ones((2, 2)))),
    "risk must be a probability .*got 0$": lambda: gm.NormBound(1, risk=0),
    "risk must be a probability .*got 0.95": lambda: gm.HalfPlanes(1, 1, risk=0.95),
    "steps must be whole numbers .*got 1.5": lambda: gm.NormBound(1, risk=0.1, steps=[1.5]),
    "back to -5; got -6": lambda: constrained(gm.NormBound(1, risk=0.1, steps=[-6])),
    "vary over 3 steps.* on 5": lambda: constrained(gm.NormBound([1, 2, 3], risk=0.1)),
    "names a step twice": lambda: constrained(gm.NormBound([1, 2], risk=0.1, steps=[4, -1])),
    "scope must be one of": lambda: gm.NormBound(1, risk=0.1, scope="steps"),
    "tails must be one of": lambda: gm.NormBound(1, risk=0.1, tails="heavy"),
    "steps must be from 0 to 4": lambda: constrained(gm.NormBound(1, risk=0.1, steps=[5])),
    "steps must be from 0 to 5": lambda: constrained(gm.HalfPlanes([1, 0], 1, risk=0.1, steps=6)),
    "steps is empty": lambda: gm.NormBound(1, risk=0.1, steps=[]),
    "horizon must be a whole number": lambda: replace(SMALL, horizon=2.5),
    "on must be one of": lambda: gm.NormBound(1, on="controls", risk=0.1),
    "terminal must be one of": lambda: replace(SMALL, terminal="pool"),
    "cost must be QuadraticCost": lambda: replace(SMALL, cost=gm.FuelCost),
    "allocation must be one of": lambda: gm.solve(SMALL, "optimised"),
    "feedforward must be one of": lambda: gm.solve(SMALL, feedforward="per-kernel"),
    "solver must name": lambda: gm.solve(SMALL, solver="CLARABELL"),
    "progress must be": lambda: gm.solve(SMALL, progress="no"),
    "beta must be between": lambda: gm.IRA(beta=1),
    "seed must be": lambda: LAW.sample(1, seed=-1),
    "horizon is 1,000,000,000, above the size limit": lambda: replace(SMALL, horizon=10**9),
    "kernels.*above the size limit": lambda: gm.GaussianMixture(np.full(2000, 5e-4), 0, 1),
    "problem is above the size limit": lambda: replace(
        SMALL,
        horizon=5000,
        initial=gm.GaussianMixture(np.full(1000, 1e-3), np.zeros((1000, 2)), I2),
        constraints=gm.HalfPlanes(np.ones((10, 2)), 1, risk=0.01),
    ),
    "samples is .* above the size limit": lambda: gm.solve(SMALL).simulate(10**10),
}


@pytest.mark.parametrize("message", REFUSED)
def test_bad_input_is_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()
