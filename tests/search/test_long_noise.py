"""Covariances as the variables, held against the exact program and against flights."""

from dataclasses import replace

import numpy as np
import pytest
import reference_cases
from feasible import feasible_problem
from problems import rescaled
from sampling import assert_flies, assert_moments_match, own_flight

import gmlib as gm
from gmlib.paper.moments import propagate
from gmlib.program.solvers import Solver
from gmlib.search import options as forms

I2 = np.eye(2)


@pytest.fixture
def as_if_long(monkeypatch):
    def solve(*arguments, **options):
        with monkeypatch.context() as patch:
            patch.setattr(forms, "SHORT", 0)
            patch.setattr(forms, "MOST_WORK", 0)
            return gm.solve(*arguments, **options)

    return solve


def cart(horizon=60, D=((0,), (0.02,)), **changes):
    """A double integrator with noise in one channel, and a kernel whose velocity is known."""
    start = gm.GaussianMixture([0.3, 0.7], [[-4, 0], [-5, 0.3]], [np.diag([0.1, 0]), 0.02 * I2])
    system = gm.LinearSystem([[1, 0.1], [0, 1]], [0.005, 0.1], D)
    limits = [gm.HalfPlanes([0, 1], 1.4, risk=0.01), gm.NormBound(2.5, risk=0.01)]
    problem = gm.Problem(system, horizon, start, gm.Gaussian([0, 0], 0.01 * I2), constraints=limits)
    return replace(problem, **changes)


@pytest.mark.parametrize("seed", range(1, 9))
def test_it_comes_within_a_fifth_of_a_percent_of_the_exact_program(seed, as_if_long):
    problem = feasible_problem(seed, horizon=10, noise=(0.003, 0.1)[seed % 2])
    optimum = gm.solve(problem).cost
    assert optimum * (1 - 2e-5) <= as_if_long(problem).cost <= optimum * 1.002


def test_the_exact_program_takes_over_where_the_search_fails(as_if_long, monkeypatch):
    def stumble(self):
        raise gm.SolverError("no progress")

    problem = feasible_problem(1, horizon=10, noise=0.1)
    monkeypatch.setattr(Solver, "rough", stumble)
    assert as_if_long(problem).cost == gm.solve(problem).cost


@pytest.mark.parametrize("cost", [gm.QuadraticCost(1), gm.NormCost(), gm.FuelCost(quantile=0.9)])
def test_a_shared_feedforward_and_a_singular_kernel_fly_as_planned(cost):
    solution = gm.solve(cart(cost=cost))
    assert forms.takes_covariances(solution.problem)
    assert not solution.policy.offsets.any()
    runs = own_flight(solution)
    assert_flies(solution, runs)
    assert_moments_match(solution, runs)


def test_many_kernels_share_a_feedforward_and_a_pooled_target(as_if_long):
    means = np.random.default_rng(0).normal(size=(150, 2))
    start = gm.GaussianMixture(np.full(150, 1 / 150), 0.3 * means, 0.1 * I2)
    problem = gm.Problem(
        gm.LinearSystem(I2, I2, 0.05 * I2), 2, start, gm.Gaussian([1, 0], 0.01 * I2)
    )
    assert as_if_long(problem).cost == pytest.approx(gm.solve(problem).cost, rel=2e-3)


@pytest.mark.slow
def test_each_allocation_improves_on_the_last(as_if_long):
    problem = cart(20, system=gm.LinearSystem([[1, 0.3], [0, 1]], [0.045, 0.3], [0, 0.03]))
    problem = replace(problem, constraints=(gm.HalfPlanes([0, 1], 1.1, risk=0.01),))
    uniform, ira, best = (as_if_long(problem, each) for each in ("uniform", "ira", "optimized"))
    assert 0 < best.lower_bound < best.cost <= ira.cost < uniform.cost
    assert best.cost == pytest.approx(gm.solve(problem, "optimized").cost, rel=2e-3)
    assert_flies(best)


def test_a_violation_that_rounds_below_zero_does_not_tighten_the_bounds(as_if_long, monkeypatch):
    problem, run = feasible_problem(1, horizon=10, noise=0.1), Solver.run
    expected = as_if_long(problem).cost

    def rounding_down(solver, program, attempt):
        run(solver, program, attempt)
        for variable in program.variables():
            if np.abs(variable.value).max() < 1e-6:
                variable.value = np.full(variable.shape, -1e-9)

    monkeypatch.setattr(Solver, "run", rounding_down)
    assert as_if_long(problem).cost == pytest.approx(expected, rel=1e-9)


def test_the_units_do_not_matter():
    problem = cart()
    other = rescaled(problem, np.array([1e5, 1e-3]), 1e-4)
    assert gm.solve(other).cost == pytest.approx(gm.solve(problem).cost, rel=5e-4)


def test_an_exact_ending_under_noise_has_its_closed_form():
    # One step: (1 + K)^2 + 3 = 12, and the cost is K^2 and the move of the mean.
    problem = gm.Problem(
        gm.LinearSystem(1, 1, 3**0.5), 1, gm.Gaussian(1, 1), gm.Gaussian(0, 12), terminal="exact"
    )
    assert gm.solve(problem).cost == pytest.approx(2**2 + 1, rel=1e-5)


@pytest.mark.parametrize("feedforward", ["shared", "per_kernel"])
@pytest.mark.parametrize("cost", [gm.QuadraticCost(), gm.FuelCost(), gm.NormCost()])
def test_every_kernel_ends_exactly_on_the_target(cost, feedforward):
    system = gm.LinearSystem([[1, 0.3], [0, 1]], [0.045, 0.3], [0, 0.03])
    problem = cart(20, system=system, terminal="exact", cost=cost)
    end = gm.solve(problem, feedforward=feedforward).states[-1]
    assert end.covariances == pytest.approx(np.array([0.01 * I2] * 2), abs=1e-7)


def test_the_moments_take_memory_linear_in_the_horizon(noisy):
    short, joint = propagate(noisy.policy), propagate(noisy.policy, joint=True)
    assert short.states.shape[-1] == 1 + 2 * 4
    for a, b in ((short.states, joint.states), (short.controls, joint.controls)):
        assert a @ a.mT == pytest.approx(b @ b.mT, abs=1e-12)


def test_the_ring_has_its_published_cost():
    solution = reference_cases.solved("noisy_ring")
    assert solution.solves == 1
    ends = own_flight(solution, 4000).states[:, -1]
    target = solution.problem.target
    expected = target.logpdf(target.sample(4000, 0)).mean()
    assert target.logpdf(ends).mean() == pytest.approx(expected, abs=0.15)


@pytest.mark.slow
def test_the_rendezvous_has_its_cost():
    assert_flies(reference_cases.solved("long_rendezvous_20"))


def test_a_slow_descent_is_followed_to_a_fifth_of_a_percent():
    """With a stable A, the last control does all the work in the optimum."""
    a, sigma, horizon = 0.998, 0.01, 70
    laws = gm.Gaussian(0, 1), gm.Gaussian(0, 0.5)
    solution = gm.solve(gm.Problem(gm.LinearSystem(a, 1, sigma), horizon, *laws, gm.FuelCost()))
    coasting = a ** (2 * horizon) + sigma**2 * np.sum(a ** (2 * np.arange(1, horizon)))
    assert solution.cost == pytest.approx(np.sqrt(coasting) - np.sqrt(0.5 - sigma**2), rel=2e-3)
