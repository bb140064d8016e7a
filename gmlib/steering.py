"""`solve`: from a problem to a checked solution."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gmlib.allocation import IRA
from gmlib.attempts import Options, attempt
from gmlib.diagnosis.explanation import explain
from gmlib.policy import Policy
from gmlib.problem import Problem
from gmlib.program.forms import require_room
from gmlib.program.planner import Iterate
from gmlib.program.solvers import Solver
from gmlib.scp import search as nonlinear
from gmlib.scp.guess import as_paths
from gmlib.scp.outer_loop import Record
from gmlib.solution import Solution
from gmlib.support import inputs
from gmlib.support.errors import SolverError
from gmlib.support.linalg import Array
from gmlib.support.progress import Progress
from gmlib.system.linear_model import LinearModel


def solve(
    problem: Problem,
    allocation: str | IRA | Sequence[ArrayLike] = "uniform",
    *,
    feedforward: str | None = None,
    solver: str = "CLARABEL",
    solver_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    guess: ArrayLike | Solution | None = None,
) -> Solution:
    """Find the cheapest policy, and recheck it in NumPy against the problem as stated.

    Parameters
    ----------
    allocation
        How each constraint's risk is split among kernels, steps and faces: "uniform"; "ira" or an
        `IRA`, the paper's Algorithm 1; or "optimized", which is never worse and needs no feasible
        start. Or your own: an array (kernels, steps, faces) for each constraint.
    feedforward
        "shared", as in the paper, or "per_kernel". Left out, it is shared unless the target is a
        mixture, or `terminal` is "exact".
    solver, solver_options
        Any cvxpy solver with second-order and semidefinite cones, and its own settings.
    progress
        True, False, or None to show it once a run in a notebook or a terminal gets long.
    guess
        Controls (N, m), or a Solution: where the local search starts on a nonlinear system or among
        keep-out zones. Other problems have one optimum, and need none.

    Raises
    ------
    InfeasibleError
        If no policy was found. The message says what is proved, and what would help.
    SolverError
        If the solver is missing, or gives no policy that passes the check. If that happens after
        a first policy was found, the best one so far is returned with a RuntimeWarning.
    """
    solution, stopped = solve_quietly(
        problem, allocation, feedforward, solver, solver_options, progress, guess
    )
    if stopped:
        warnings.warn(stopped, RuntimeWarning, stacklevel=2)
    return solution


def solve_quietly(
    problem: Problem,
    allocation: str | IRA | Sequence[ArrayLike] = "uniform",
    feedforward: str | None = None,
    solver: str = "CLARABEL",
    solver_options: Mapping[str, Any] | None = None,
    progress: bool | None = False,
    guess: ArrayLike | Solution | None = None,
) -> tuple[Solution, str]:
    """`solve`, which returns its warning, or "" if it has none."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem; got {problem!r:.60}")
    backend = check_options(allocation, feedforward, solver, solver_options)
    require_room(problem, backend.name)
    given = guess._moments if isinstance(guess, Solution) else guess
    paths = None if given is None else as_paths(problem, given)
    with Progress(progress, "solving", "programs") as tick:
        options = Options(allocation, feedforward, backend, tick, paths)
        if not problem.linear:
            record, solves, *evidence = nonlinear.steer(problem, options)
            return _solution(problem, record, solves, *evidence)
        planner, record = attempt(problem, options)
        if record.best is None:
            failure = record.failure or SolverError("the search gave no policy")
            raise explain(planner, options, failure)
    return _solution(problem, record, planner.solves)


def _solution(
    problem: Problem, record: Record, solves: int, *evidence: Any
) -> tuple[Solution, str]:
    assert record.best is not None
    stopped = "the iteration stopped early, so this is the best policy so far"
    policy, risks, sides = _with_empty_kernels(problem, record.best)
    costs = record.best.cost, np.array(record.history)
    return (
        Solution(problem, policy, *costs, risks, record.lower_bound, solves, sides, *evidence),
        "" if record.failure is None else f"{stopped}: {record.failure}",
    )


def check_options(
    allocation: object = "uniform",
    feedforward: object = None,
    solver: str = "CLARABEL",
    solver_options: Mapping[str, Any] | None = None,
) -> Solver:
    """Refuse a misspelt option before any work is done, and return the solver."""
    if not isinstance(allocation, IRA | list | tuple | np.ndarray):
        inputs.as_choice("allocation", allocation, ("uniform", "ira", "optimized"))
    if feedforward is not None:
        inputs.as_choice("feedforward", feedforward, ("shared", "per_kernel"))
    return Solver(solver, solver_options)


def _with_empty_kernels(
    problem: Problem, iterate: Iterate
) -> tuple[Policy, tuple[Array, ...], tuple[Array | None, ...]]:
    """Put back the kernels of weight 0, with no gain or risk, so that indices are the user's."""
    policy, kernels = iterate.policy, len(problem.initial.weights)
    if len(problem.target.weights) > 1 or len(policy.routes) == kernels:
        return policy, tuple(iterate.answer.risks), iterate.sides

    def padded(array: Array) -> Array:
        whole = np.zeros((kernels, *array.shape[1:]))
        whole[policy.routes[:, 0]] = array
        return whole

    whole = replace(
        policy,
        kernels=problem.start,  # type: ignore[arg-type]
        routes=np.column_stack([np.arange(kernels), np.zeros(kernels, int)]),
        offsets=padded(policy.offsets),
        gains=padded(policy.gains),
        centers=padded(policy.centers),
        noise_gains=None if policy.noise_gains is None else padded(policy.noise_gains),
    )
    if (model := policy.linearization) is not None:
        A, B, drift, D = map(padded, (model.A, model.B, model.drift, model.D))
        whole = replace(whole, linearization=LinearModel(A, B, drift, D))
    sides = tuple(None if each is None else padded(each) for each in iterate.sides)
    return whole, tuple(map(padded, iterate.answer.risks)), sides
