"""A terminal law that is the target: F_i = Sigma_f^(1/2) O_i, for orthogonal O_i chosen here."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import null_space

from gmlib.problem import Problem
from gmlib.program.assembly import Program
from gmlib.program.initial_factors import InitialFactors, KernelBasis
from gmlib.program.planner import Iterate, Planner
from gmlib.program.subproblem import Subproblem
from gmlib.routes import Routes
from gmlib.scp import local_search
from gmlib.support.errors import InfeasibleError, SolverError
from gmlib.support.linalg import Array, polar, thin_root

PULLS = 0.01 * 2.0 ** np.arange(12)


class NoRotationError(InfeasibleError):
    """The covariances can be kept within the target's, but were not made equal to it."""


def require_reachable(problem: Problem) -> None:
    """A gain can stretch a kernel, but only noise can give it a dimension that it lacks."""
    noisy = not problem.linear or problem.model.D.size
    for i in () if noisy else np.flatnonzero(problem.initial.weights):
        if thin_root(problem.initial.covariances[i])[0].shape[1] < problem.target.dimension:
            raise InfeasibleError(
                f'terminal="exact" is out of reach: initial kernel {i} has a singular covariance, '
                'and no affine policy can widen it to the full-rank target. Use "pooled" or "each".'
            )


def require_sharing(problem: Problem, routes: Routes) -> None:
    """Refuse a shared feedforward that cannot end exactly on the target."""
    kernels = routes.kernels
    if problem.model.D.size or len(kernels.weights) == 1:
        return
    if problem.target.dimension < kernels.dimension:
        raise ValueError(
            'without noise, terminal="exact" on target_coordinates needs feedforward="per_kernel": '
            "the search over terminal factors does not cover a shared one"
        )
    distances = [KernelBasis(kernels, i, True).distance for i in range(len(kernels.weights))]
    if len(set(routes.destinations)) > 1:
        reason = "the kernels end on different targets, but there is only one nominal trajectory"
    elif np.ptp(distances) > 1e-9 * max(1, *distances):
        reason = (
            "every kernel must then end as many of its own standard deviations from the one "
            "nominal trajectory as it starts from the initial mean, and those distances differ "
            f"({', '.join(f'{distance:.3g}' for distance in distances[:8])})"
        )
    else:
        return
    raise InfeasibleError(
        f'terminal="exact" cannot be met with feedforward="shared": {reason}. '
        'Use feedforward="per_kernel".'
    )


def with_ending(
    planner: Planner, subproblem: Subproblem, tolerance: float = local_search.TOLERANCE
) -> Subproblem:
    """The subproblem for an exact target, from the one that takes it as a bound."""
    exact = replace(subproblem, goals=planner.goals)
    if not planner.covariances:
        return prescribe_ending(
            planner, local_search.best(planner, subproblem, tolerance), tolerance
        ).subproblem
    # With covariances as the variables, the equality is linear, but for a column tied to the mean.
    if InitialFactors(planner.routes.kernels, planner.shared).tied:
        return replace(
            exact, ending=_ending(planner, local_search.best(planner, subproblem, tolerance))
        )
    return replace(exact, ending=np.zeros((*planner.goals[0].means.shape, 0)))


def prescribe_ending(planner: Planner, bounded: Iterate, tolerance: float) -> Iterate:
    """The cheapest iterate among a few candidates for the terminal factors."""
    subproblem = replace(bounded.subproblem, goals=planner.goals)
    starts = list(_starts(planner, bounded))
    for candidates in (starts, _pulled(planner, bounded.subproblem, starts)):
        found = []
        for ending in candidates:
            with suppress(InfeasibleError, SolverError):
                found.append(
                    local_search.best(planner, replace(subproblem, ending=ending), tolerance)
                )
        if found:
            return min(found, key=lambda iterate: iterate.score)
    raise NoRotationError(
        'terminal="exact" is at fault: a policy exists for terminal="each", but a local search '
        "found none that also widens every kernel to the target covariance."
    )


def _starts(planner: Planner, bounded: Iterate) -> Iterator[Array]:
    """The polar factor of the bounded solution, and the Procrustes solution."""
    yield _nearest(planner, factors := _ending(planner, bounded))
    # Without chance constraints a quadratic cost is linear in O, with its gradient at F = 0.
    subproblem = Subproblem(
        bounded.subproblem.model, planner.goals, (), (), ending=np.zeros_like(factors)
    )
    with suppress(InfeasibleError, SolverError):
        program = Program(
            planner.decisions(bounded.subproblem), planner.problem.cost, subproblem, (), 0
        )
        gradient = program.solve(planner.solver, (), attempt=0).ending_gradient
        if gradient is not None:
            yield _nearest(planner, -gradient)


def _pulled(planner: Planner, bounded: Subproblem, starts: list[Array]) -> Iterator[Array]:
    """Feasible factors, drawn ever harder to the nearest orthogonal matrix until they are one."""
    for ending in starts:
        with suppress(SolverError):
            for pull in PULLS:
                factors = _ending(planner, planner.solve(replace(bounded, pull=pull * ending)))
                ending = _nearest(planner, factors)
                if np.abs(ending - factors).max() < 1e-5:
                    break
        yield ending


def _ending(planner: Planner, iterate: Iterate) -> Array:
    """The terminal factors of an iterate, in target deviations and in the program's own columns."""
    return planner.decisions(iterate.subproblem).ends(planner.goals[0]).at(iterate.answer.values)


def _nearest(planner: Planner, matrices: Array) -> Array:
    """The nearest orthogonal matrices. A shared feedforward makes their first columns equal."""
    if not planner.shared or KernelBasis(planner.routes.kernels, 0, True).distance < 1e-9:
        return polar(matrices)
    # That is not convex in the common column, so climb from each kernel's own, and from their sum.
    own = polar(matrices)[:, :, :1]
    found = [_climbed(matrices, q) for q in (polar(matrices[:, :, :1].sum(0)), *own, *-own)]
    return max(found, key=lambda ending: np.sum(ending * matrices))


def _climbed(matrices: Array, first: Array) -> Array:
    """By turns, fit each kernel's other columns about `first`, and rotate all kernels together."""
    for _ in range(200):
        across = null_space(first.T)
        rest = across @ polar(across.T @ matrices[:, :, 1:])
        ending = np.concatenate([np.broadcast_to(first, (len(rest), *first.shape)), rest], axis=2)
        turned = polar(np.sum(matrices @ ending.mT, axis=0)) @ first
        if np.abs(turned - first).max() < 1e-6:
            break
        first = turned
    return ending
