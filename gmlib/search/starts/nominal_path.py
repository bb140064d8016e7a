"""The first stage: the best mean paths under the constraints, as if nothing were uncertain."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gmlib.model.moments import Moments
from gmlib.model.system.linear import LinearSystem
from gmlib.model.system.user_function import DynamicsError
from gmlib.program.layouts.means import Path
from gmlib.program.subproblem import Subproblem
from gmlib.program.units import Reference, regulated
from gmlib.scvx import Stop
from gmlib.search import local
from gmlib.search.local import SCREENING, NotFoundError, Search, best, multistart, or_not_found
from gmlib.search.options import Options
from gmlib.search.starts import initial_guess
from gmlib.search.terms import dynamics, zones
from gmlib.search.terms.curvature import Curvature
from gmlib.search.terms.duration import Duration
from gmlib.search.terms.local_cost import LocalCost
from gmlib.search.terms.outputs import Outputs
from gmlib.support.errors import SolverError
from gmlib.support.linalg import Array

# This stage is cheap, and whatever it leaves to gain costs an expensive program each time.
SHARE_OF_TOLERANCE = 0.1
SCREENING_ERROR = 300.0  # defects of 0.003 units, to go with the 1% of the cost
# What spares a start: a guess that promises this many times the best cost so far, and a search that
# comes within this many units of an earlier one's end.
HOPELESS, SAME_BASIN = 3.0, 0.15


def nominal_paths(start: Search, options: Options) -> Iterator[Search]:
    """The best local optimum, and then others to fall back on."""
    fine = replace(start.settings, tolerance=SHARE_OF_TOLERANCE * start.settings.tolerance)
    fine = replace(fine, remainder=fine.remainder / SHARE_OF_TOLERANCE)
    tolerance = max(start.settings.tolerance, SCREENING.tolerance)
    rough, failures = replace(SCREENING, tolerance=tolerance, allowed_error=SCREENING_ERROR), []
    for path in _screened(replace(start, settings=rough), options):
        try:
            yield best(or_not_found(replace(zones.retimed(path), settings=fine).points()))
        except (NotFoundError, SolverError) as failure:
            failures.append(failure)
    if failures:
        raise failures[0]


def _screened(start: Search, options: Options) -> Iterator[Search]:
    """The two best of the rough optima, and then the best from some other guesses."""
    subproblem, problem = start.subproblem, start.subproblem.problem
    if problem.linear:
        reference = Reference(subproblem.reference.gains, subproblem.reference.moments.certain())
        first = zones.along(start.but(layout=Path, reference=reference), options.paths(subproblem))
        yield from zones.ways_round([best(first.points())])[:2]
        return
    ends: list[Search] = []
    steps = options.dynamics or problem.dynamics
    term = dynamics.NonlinearDynamics(steps, options.inflation, options.takes_covariances(problem))
    subproblem = initial_guess.sized(_with_functions(subproblem), term)
    if (guess := options.paths(subproblem)) is not None and any(problem.outputs):
        subproblem = dynamics.about_path(subproblem, guess)
    start = zones.along(replace(start, subproblem=subproblem, origin="guess"), guess)
    guesses = initial_guess.candidates(subproblem, guess)
    yield from zones.ways_round(found := _from_guesses(start, guesses, ends))[:2]
    if guess is None and not isinstance(problem.system, LinearSystem):
        guesses = initial_guess.others(subproblem, guesses[-1], found[0].iterate.moments.controls)
        with suppress(*local.FAILURES):
            again = replace(start, origin="later guess")
            yield zones.ways_round(_from_guesses(again, guesses, ends))[0]


def _with_functions(subproblem: Subproblem) -> Subproblem:
    """With a term for each kind of function that the problem has beside its dynamics.

    They come before the dynamics, whose move has them all fitted anew.
    """
    if (problem := subproblem.problem).duration is not None:
        problem = problem.timed(np.clip(problem.span, *problem.duration))
        subproblem = subproblem.with_term(Duration(), problem=problem, cost=problem.objective)
    subproblem = subproblem.with_term(Curvature())
    if any(problem.outputs):
        subproblem = subproblem.with_term(Outputs())
    return subproblem if problem.cost.convex else subproblem.with_term(LocalCost())


def _from_guesses(start: Search, guesses: list[Moments[Array]], ends: list[Search]) -> list[Search]:
    """A search from each guess that promises enough. It joins one of the `ends`, or adds to them.

    Only an optimum is an end: a search that gave up says nothing of what the others can reach.
    """
    firsts, failure, known = [], None, len(ends)
    for number, paths in enumerate(guesses, 1):
        try:
            about = dynamics.about_path(start.subproblem, paths)
            firsts.append(replace(start, subproblem=about, origin=f"{start.origin} {number}"))
        except DynamicsError as error:
            failure = failure or error
    if failure and not firsts:
        raise failure
    convex = start.subproblem.cost.convex  # otherwise a quadratic cost says little of a guess
    promises = {first: _promise(first.subproblem) if len(firsts) > 1 else 0.0 for first in firsts}

    def points(first: Search) -> Iterator[Search]:
        point = None
        for point in first.points():
            x, units = point.iterate.moments, point.subproblem.units
            if any(units.distance(x, end.iterate.moments) < SAME_BASIN for end in ends):
                raise NotFoundError(point.iterate)
        if point is not None:
            ends.extend([point] * (point.stop is Stop.CONVERGED))
            yield point

    def hopeful(first: Search) -> bool:
        costs = (_quadratic_cost(start.subproblem, end.iterate.moments) for end in ends[known:])
        return not convex or promises[first] <= HOPELESS * min(costs, default=np.inf)

    ranked = sorted(firsts, key=promises.__getitem__)
    return multistart(map(points, filter(hopeful, ranked)), alike=local.ALIKE)


def _promise(first: Subproblem) -> float:
    """What the means would cost if the model about the guess were true, with no constraints."""
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        paths = regulated(first.quadratic, first.routes.kernels, first.model, first.goals).moments
        return float(np.nan_to_num(_quadratic_cost(first, paths), nan=np.inf))
    return np.inf


def _quadratic_cost(subproblem: Subproblem, moments: Moments[Array]) -> float:
    Q, R, tracked, _ = subproblem.quadratic
    x, u = moments.states[..., 0] - tracked, moments.controls[..., 0]
    return float(np.sum(x * np.matvec(Q, x)) + np.sum(u * np.matvec(R, u)))
