"""The user's guess, as a mean path for each kernel."""

import numpy as np
from numpy.typing import ArrayLike

from gmlib.problem import Problem
from gmlib.routes import Routes
from gmlib.support import inputs
from gmlib.support.linalg import Array
from gmlib.support.moments import Moments
from gmlib.system.nonlinear import NonlinearSystem


def as_paths(problem: Problem, guess: ArrayLike | Moments[Array]) -> Moments[Array]:
    """From controls (N, m), which every kernel flies, or from the moments of another solution."""
    horizon, _, m = problem.shape
    if isinstance(guess, Moments):
        if guess.shape != problem.shape:
            raise ValueError(
                f"guess must have the same (steps, states, controls), {problem.shape}; "
                f"got {guess.shape}"
            )
        live = guess.weights > 0
        return Moments(
            guess.weights[live], guess.states[live, ..., :1], guess.controls[live, ..., :1]
        )
    controls = inputs.as_array("guess", guess)
    if controls.shape != (horizon, m) and (controls.shape, m) != ((horizon,), 1):
        raise ValueError(
            f"guess must be a Solution, or controls of shape {(horizon, m)}; got {controls.shape}"
        )
    live = problem.start.weights > 0
    start = problem.start.means[live]
    each = np.tile(controls.reshape(horizon, m), (len(start), 1, 1))
    if isinstance(problem.system, NonlinearSystem):
        states = problem.system.path(start, each)[..., None]
    else:
        states = problem.model.fly(start[..., None], lambda k, _: each[:, k, :, None])[0]
    return Moments(problem.start.weights[live], states, each[..., None])


def for_routes(paths: Moments[Array], problem: Problem, routes: Routes) -> Moments[Array]:
    """For each route, the path that starts nearest to it, and of those ends nearest."""
    x, scale = paths.states[..., 0], problem.state_scale
    starts = np.linalg.norm((x[:, 0] - routes.kernels.means[:, None]) / scale, axis=-1)
    ends = problem.target.means[routes.destinations] @ problem.target_rows
    ends = np.linalg.norm((x[:, -1] - ends[:, None]) / scale @ problem.target_rows.T, axis=-1)
    nearest = np.lexsort([ends, starts])[:, 0]
    return Moments(routes.kernels.weights, paths.states[nearest], paths.controls[nearest])
