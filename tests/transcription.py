"""The paper typed into cvxpy term by term, in its own variables V and L, with no scaling.

It shares no code with the library: it reads only the fields of a Problem.
"""

import cvxpy as cp
import numpy as np
from scipy import stats

import gmlib as gm


def root(matrix):
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.where(values > 1e-12, values, 0))


def at(matrix, k, size=None):
    matrix = np.asarray(matrix)
    matrix = matrix[k] if matrix.ndim in (1, 3) else matrix
    return matrix * np.eye(size) if matrix.ndim == 0 else matrix


def moments(problem, i, V):
    """Lists of (mean, factor) of kernel i's states and controls."""
    system, initial, N = problem.system, problem.initial, problem.horizon
    n, m = system.B.shape[-2:]
    d = 0 if system.D is None else system.D.shape[-1]
    S = np.hstack([root(initial.covariances[i]), np.zeros((n, N * d))])
    offset = initial.means[i] - initial.weights @ initial.means
    states, controls = [(cp.Constant(initial.means[i]), cp.Constant(S))], []
    for k in range(N):
        A, B, L = at(system.A, k), at(system.B, k), cp.Variable((m, n))
        mean, factor, noise = V[k] + L @ offset, L @ S, 0 * S
        if d:
            past = np.eye(k * d, n + N * d, k=n)  # a gain on every past disturbance
            factor = factor + cp.Variable((m, len(past))) @ past if k else factor
            noise[:, n + k * d : n + (k + 1) * d] = at(system.D, k)
        controls.append((mean, factor))
        states.append((A @ states[k][0] + B @ mean, A @ states[k][1] + B @ factor + noise))
    return states, controls


def chance_rules(constraint, states, controls):
    law = states if constraint.on == "state" else controls
    default = range(1 if constraint.on == "state" else 0, len(law))
    steps = default if constraint.steps is None else constraint.steps
    for mean, factor in (law[k] for k in steps):
        if isinstance(constraint, gm.HalfPlanes):
            quantile = stats.norm.isf(constraint.risk / len(steps) / len(constraint.b))
            for a, b in zip(constraint.a, constraint.b, strict=True):
                yield a @ mean + quantile * cp.norm(a @ factor) <= b
        else:
            G = np.eye(mean.size) if constraint.G is None else constraint.G
            g = 0 if constraint.g is None else constraint.g
            quantile = stats.chi.isf(constraint.risk / len(steps), np.linalg.matrix_rank(G))
            yield cp.norm(G @ mean + g) + quantile * cp.sigma_max(G @ factor) <= constraint.limit


def kernel_cost(cost, states, controls):
    for k, (mean, factor) in enumerate(controls):
        if isinstance(cost, gm.NormCost):
            yield cp.norm(mean)
        elif isinstance(cost, gm.FuelCost):
            yield cp.norm(cp.hstack([mean, cp.vec(factor, order="C")]))
        else:
            for weight, (mu, F) in ((cost.Q, states[k]), (cost.R, controls[k])):
                half = root(at(weight, k, mu.size)).T
                yield cp.sum_squares(half @ mu) + cp.sum_squares(half @ F)


def optimal_cost(problem, feedforward="shared"):
    """The optimum under uniform risk; infinite if there is no policy."""
    shape = (problem.horizon, problem.system.B.shape[-1])
    shared, whitening = cp.Variable(shape), np.linalg.inv(root(problem.target.covariance))
    cost, rules, ends = 0, [], []
    for i, alpha in enumerate(problem.initial.weights):
        V = shared if feedforward == "shared" else cp.Variable(shape)
        states, controls = moments(problem, i, V)
        cost += alpha * sum(kernel_cost(problem.cost, states, controls))
        for constraint in problem.constraints:
            rules += chance_rules(constraint, states, controls)
        rules.append(states[-1][0] == problem.target.mean)
        ends.append(whitening @ states[-1][1] * (alpha**0.5 if problem.terminal == "pooled" else 1))
    ends = [cp.hstack(ends)] if problem.terminal == "pooled" else ends
    program = cp.Problem(cp.Minimize(cost), rules + [cp.sigma_max(Y) <= 1 for Y in ends])
    return program.solve(solver="CLARABEL")
