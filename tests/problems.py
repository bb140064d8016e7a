"""Seeded small problems that use every option, and changes of units."""

from dataclasses import replace

import numpy as np

import gmlib as gm


def covariance(rng, n, rank=None, size=1.0):
    factor = size * rng.normal(size=(n, n if rank is None else rank))
    return factor @ factor.T + (0.3 * size**2 * np.eye(n) if rank is None else 0)


def random_problem(seed, noise=False, singular=True, tightness=0.93):
    """Its bounds are set a little inside what the unconstrained policy needs, so that they bind."""
    rng = np.random.default_rng(seed)
    n, m, K, N = (int(rng.integers(*r)) for r in ((1, 4), (1, 3), (1, 4), (5, 8)))
    steps = (N,) if seed % 2 else ()
    A = 0.9 * np.eye(n) + 0.15 * rng.normal(size=(*steps, n, n))
    D = 0.02 * rng.normal(size=(*steps, n, rng.integers(1, 3))) if noise else None
    ranks = [int(rng.integers(n)) if singular and rng.random() < 0.3 else None for _ in range(K)]
    costs = [
        gm.QuadraticCost(Q=0.1 * covariance(rng, n, 1), R=covariance(rng, m)),
        gm.QuadraticCost(Q=rng.random(N), R=[covariance(rng, m) for _ in range(N)]),
        gm.QuadraticCost(),
        gm.NormCost(),
        gm.FuelCost(),
    ]
    problem = gm.Problem(
        system=gm.LinearSystem(A, rng.normal(size=(*steps, n, m)), D),
        horizon=N,
        initial=gm.GaussianMixture(
            rng.dirichlet(np.full(K, 3)),
            rng.normal(size=(K, n)) * rng.choice([0.05, 0.7]),
            [covariance(rng, n, rank, 0.15) for rank in ranks],
        ),
        target=gm.Gaussian(3 * rng.normal(size=n), covariance(rng, n, size=0.15)),
        terminal=("pooled", "each")[seed % 3 == 0],
    )
    free = gm.solve(problem)

    def needs(on, steps, G, g, size, deviations):
        laws = [(free.states if on == "state" else free.controls)[k] for k in steps]
        return max(
            size(G @ mean + g) + deviations * np.linalg.norm(G @ S @ G.T, 2) ** 0.5
            for law in laws
            for mean, S in zip(law.means, law.covariances, strict=True)
        )

    constraints = []
    for on, size in (("state", n), ("control", m)):
        steps = sorted(rng.choice(np.arange(2, N - 1), 2, replace=False))
        a = rng.normal(size=(2, size))
        b = np.array([needs(on, steps, row[None], 0, np.sum, 2.5) for row in a])
        constraints.append(
            gm.HalfPlanes(a, b - (1 - tightness) * abs(b), on=on, risk=0.03, steps=steps)
        )
        G = (
            rng.normal(size=(3, 1)) @ rng.normal(size=(1, size))
            if seed % 4 == 0
            else rng.normal(size=(2, size))
        )
        g = rng.normal(size=len(G))
        limit = tightness * needs(on, steps, G, g, np.linalg.norm, 3)
        constraints.append(gm.NormBound(limit, G=G, g=g, on=on, risk=0.02, steps=steps))
    chosen = [constraints[i] for i in rng.permutation(4)[: rng.integers(1, 5)]]
    everywhere = gm.NormBound(
        1.2 * needs("control", range(N), np.eye(m), 0, np.linalg.norm, 3.5), risk=0.05
    )
    return replace(problem, cost=costs[seed % 5], constraints=[*chosen, everywhere])


def rescaled(problem, x=1.0, u=1.0, cost=1.0):
    """The same problem with states `x * state`, controls `u * control`, and `cost` times the cost.

    The norm costs are in the units of the control, so they take one `u` and no `cost`.
    """
    (N, n, m), system = (problem.horizon, *problem.system.B.shape[-2:]), problem.system
    x, u = x * np.ones(n), u * np.ones(m)

    def law(old):
        means, covariances = old.means * x, old.covariances * np.outer(x, x)
        if isinstance(old, gm.Gaussian):
            return gm.Gaussian(means[0], covariances[0])
        return gm.GaussianMixture(old.weights, means, covariances)

    def constraint(old):
        unit = x if old.on == "state" else u
        if isinstance(old, gm.HalfPlanes):
            return replace(old, a=old.a / unit)
        if old.G is None and old.g is None and np.ptp(unit) == 0:
            return replace(old, limit=old.limit * unit[0])
        return replace(old, G=(np.eye(len(unit)) if old.G is None else old.G) / unit)

    new_cost = problem.cost
    if isinstance(new_cost, gm.QuadraticCost):
        Q, R = new_cost.quadratic_weights(N, n, m)
        new_cost = gm.QuadraticCost(cost * Q / np.outer(x, x), cost * R / np.outer(u, u))
    D = None if system.D is None else x[:, None] * system.D
    return replace(
        problem,
        system=gm.LinearSystem(x[:, None] * system.A / x, x[:, None] * system.B / u, D),
        initial=law(problem.initial),
        target=law(problem.target),
        cost=new_cost,
        constraints=[constraint(c) for c in problem.constraints],
    )
