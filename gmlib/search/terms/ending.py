"""A terminal law that is the target: F_i = Sigma_f^(1/2) O_i, for orthogonal O_i chosen here."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space

from gmlib.model.goals import Routes
from gmlib.model.problem import Problem
from gmlib.paper.moments import InitialFactors, KernelBasis
from gmlib.program.assembly import Program
from gmlib.program.layouts.layout import Factors
from gmlib.program.subproblem import Iterate, Subproblem, Term
from gmlib.program.working_set import WorkingSet
from gmlib.search.local import Search, multistart
from gmlib.search.terms.zones import optimum, round_zones
from gmlib.support.errors import InfeasibleError, SolverError
from gmlib.support.linalg import Array, polar, thin_root


class NoRotationError(InfeasibleError):
    """The covariances can be kept within the target's, but were not made equal to it."""


@dataclass(frozen=True, eq=False)
class Ending(Term):
    """(Sigma_N^i)^(1/2) = Sigma_f^(1/2) O_i, in the columns that are paths."""

    factors: Array  # the O_i

    def add_to(self, program: Program) -> None:
        target, layout = program.subproblem.goals[0], program.layout
        program.rules += layout.rest_of_ending(target, self.factors)
        if self.factors.size and layout.frees_gains:
            program.rules.append(layout.ends(target).flat() == self.factors.ravel())


def require_reachable(problem: Problem, routes: Routes, shared: bool) -> None:
    """A gain can stretch a kernel, but only noise can give it a dimension that it lacks."""
    if problem.terminal != "exact" or not problem.linear or problem.model.D.size:
        return
    for i in np.flatnonzero(problem.initial.weights):
        if thin_root(problem.initial.covariances[i])[0].shape[1] < len(problem.target_rows):
            raise InfeasibleError(
                f'terminal="exact" is out of reach: initial kernel {i} has a singular covariance, '
                'and no affine policy can widen it to the full-rank target. Use "pooled" or "each".'
            )
    if not shared or len((kernels := routes.kernels).weights) == 1:
        return
    if len(problem.target_rows) < kernels.dimension:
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


def with_ending(start: Search) -> Search:
    """The search for an exact target, from one that takes it as a bound."""
    subproblem = start.subproblem
    goals = [replace(subproblem.goals[0], exact=True), *subproblem.goals[1:]]
    if subproblem.layout is Factors:
        return _prescribed(bounded := optimum(start), replace(bounded.but(goals=goals), last=None))
    # With covariances as the unknowns, the equality is linear, but for a column tied to the mean.
    factors = np.zeros((*goals[0].means.shape, 0))
    if InitialFactors(subproblem.routes.kernels, subproblem.shared).tied:
        factors = _factors(optimum(start).iterate)
    return start.but(goals=goals).adding(Ending(factors))


def _prescribed(bounded: Search, exact: Search) -> Search:
    """The start of the cheapest search among a few candidates for the terminal factors."""
    endings = map(Ending, _candidates(bounded, exact.subproblem))
    with suppress(InfeasibleError, SolverError):
        return replace(multistart(round_zones(exact.adding(e)) for e in endings)[0], last=None)
    raise NoRotationError(
        'terminal="exact" is at fault: a policy exists for terminal="each", but a local search '
        "found none that also widens every kernel to the target covariance."
    )


def _candidates(bounded: Search, exact: Subproblem) -> Iterator[Array]:
    """The polar factor of the bounded solution, and the Procrustes solution."""
    yield _nearest(exact, factors := _factors(bounded.iterate))
    # Without chance constraints a quadratic cost is linear in O, with its gradient at F = 0.
    exact = exact.with_term(Ending(np.zeros_like(factors)), cells=(), risks=(), soft=False)
    with suppress(InfeasibleError, SolverError):
        program = Program(bounded.planner.solver, exact, WorkingSet(), bounded.state, False)
        program.solve((), attempt=0)
        yield _nearest(exact, np.reshape(program.rules[-1].dual_value, factors.shape))


def _factors(iterate: Iterate) -> Array:
    """The terminal factors of an iterate, in target deviations and in the program's own columns."""
    return (own := iterate.subproblem).layout(own).ends(own.goals[0]).at(iterate.values)


def _nearest(subproblem: Subproblem, matrices: Array) -> Array:
    """The nearest orthogonal matrices. A shared feedforward makes their first columns equal."""
    if not subproblem.shared or KernelBasis(subproblem.routes.kernels, 0, True).distance < 1e-9:
        return polar(matrices)
    # That is not convex in the common column, so climb from each kernel's own columns, and from
    # the sum of the first ones.
    own = np.concatenate(polar(matrices).mT)[..., None]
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
