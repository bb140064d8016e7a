"""`solve`: from a problem to a checked solution."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gmlib.diagnosis.explanation import explain
from gmlib.model.problem import Problem
from gmlib.paper.algorithm_1 import IRA
from gmlib.program.solvers import Solver
from gmlib.program.subproblem import Iterate
from gmlib.search import convex, rounds
from gmlib.search.arguments import as_gains, as_guess
from gmlib.search.attempts import attempt
from gmlib.search.options import Options
from gmlib.search.record import Record
from gmlib.solution import Solution
from gmlib.support import inputs
from gmlib.support.errors import InfeasibleError, SolverError
from gmlib.support.progress import TABLE, Log, Progress

Guess = ArrayLike | tuple[ArrayLike | None, ArrayLike | None] | Solution | None


def solve(
    problem: Problem,
    allocation: str | IRA | Sequence[ArrayLike] = "uniform",
    *,
    feedforward: str | None = None,
    solver: str = "CLARABEL",
    solver_options: Mapping[str, Any] | None = None,
    progress: bool | None = None,
    guess: Guess = None,
    feedback: str | ArrayLike = "optimal",
    advice: bool = True,
) -> Solution:
    r"""Find the cheapest policy for a problem, and check it independently of the solver.

    In each kernel :math:`i`, the policy is affine in the initial state and in the effect
    :math:`\eta_k` that the noise has had so far:

    .. math:: u_k = v_k^i + L_k^i (x_0 - c^i) + K_k^i \eta_k

    A convex problem takes one program. Others go through sequential convex programming, which finds
    a local optimum. If the problem has any function of yours, execution errors or a free duration,
    the policy is also checked by Monte Carlo simulation, and ``solution.flown`` has the results.

    Parameters
    ----------
    problem : Problem
        What to solve.
    allocation : {"uniform", "ira", "optimized"}, IRA or list of array_like, default "uniform"
        How each constraint's risk is split among kernels, steps and faces. "ira" is the paper's
        Algorithm 1. "optimized" is never worse, and needs no feasible start. Your own split is an
        array (kernels, steps, faces) for each constraint.
    feedforward : {"shared", "per_kernel"}, optional
        Whether the kernels share one feedforward control, as in the paper. That usually sends them
        all round one side of an obstacle. By default it is shared, unless the target is a mixture,
        `terminal` is "exact", the gains are fixed, or the problem needs the Monte Carlo check.
        With fixed gains, "shared" gives one law for all, and the controller draws no kernel. A goal
        then holds the mean of the whole mixture, and bounds its second moment.
    solver : str, default "CLARABEL"
        Any cvxpy solver with second-order and semidefinite cones.
    solver_options : dict, optional
        That solver's own settings.
    progress : bool, optional
        Whether to show a progress line. By default it appears in a notebook or a terminal after two
        seconds.
    guess : array_like, tuple or Solution, optional
        Where a local search starts: controls (N, m), a solution, or a pair of states (N + 1, n) and
        controls, either of which may be None. The states need not obey the dynamics.
    feedback : {"optimal", "lqr", "none"} or array_like, (m, n) or (N, m, n), default "optimal"
        "optimal" optimises the gains with the means. Otherwise only the means are optimised, which
        is much faster with many states. "lqr" takes Riccati gains, and your own gains K act as
        ``u = mean + K (x - mean)``, so for a regulator ``u = -K x``, give -K. "none" is
        open loop: one plan for all the kernels.
    advice : bool, default True
        Whether to look for the cause and for remedies if no policy is found. That can take several
        times as long as the search, so give False in a sweep where many points fail.

    Returns
    -------
    Solution
        The policy, with its cost and the distribution of every state and control.

    Raises
    ------
    InfeasibleError
        If no policy was found. The message says what is proved, and which change works.
    SolverError
        If the solver is missing or fails, or a search does not converge. If that happens after a
        first policy was found, the best one so far is returned with a RuntimeWarning. A budget
        that the Monte Carlo check can neither confirm nor refute gets one too.
    ValueError
        If an option is wrong, the problem is too large for the memory, or your function fails.

    Examples
    --------
    >>> import gmlib as gm
    >>> gm.solve(gm.examples.paper())
    Solution(cost=194.546, 1 solve)
    """
    options = as_options(allocation, feedforward, solver, solver_options, guess, feedback, advice)
    solution, stopped = solve_quietly(problem, options, progress)
    if stopped:
        warnings.warn(stopped, RuntimeWarning, stacklevel=2)
    return solution


def solve_quietly(
    problem: Problem, options: Options, progress: bool | None = False
) -> tuple[Solution, str]:
    """`solve`, which returns its warning, or "" if it has none."""
    inputs.check_type("problem", problem, Problem, "a Problem")
    if not isinstance(options.feedback, str):
        options = replace(options, feedback=as_gains(problem, options.feedback))
    options.check(problem)
    if options.guess is not None:
        options = replace(options, guess=as_guess(problem, options.guess))
    with Progress(progress, "solving", "programs") as bar:
        options = replace(options, log=Log(bar, bar.show))
        steer = convex.steer if convex.applies(problem, options) else attempt
        try:
            record = (steer if problem.linear else rounds.steer)(problem, options)
            if record.best is None:
                raise explain(problem, options, record) if options.advice else _unexplained(record)
        except MemoryError as error:  # the estimate was too low, or others took the memory since
            raise ValueError(f"the problem is above the size limit: {error}") from None
    policy, risks, sides, fits = _with_empty_kernels(problem, record.best)
    solution = Solution(
        problem=problem if problem.duration is None else replace(problem, system=policy.system),
        policy=policy,
        cost=record.cost,
        history=np.array(record.history),
        allocation=risks,
        lower_bound=record.lower_bound,
        solves=options.log.solves,
        sides=sides,
        flown=record.flown,
        fingerprint=record.fingerprint,
        log=np.array(options.log.rows, dtype=TABLE),
        fits=fits,
    )
    stopped = "the iteration stopped early, so this is the best policy so far"
    cautions = [] if record.failure is None else [f"{stopped}: {record.failure}"]
    for c, confirmed in enumerate(record.flown.confirmed if record.flown else ()):
        if not confirmed:
            cautions.append(f"the runs could not confirm {problem.label(c)}; see solution.flown")
    return solution, ". Also, ".join(cautions)


def as_options(
    allocation: Any = "uniform",
    feedforward: str | None = None,
    solver: str = "CLARABEL",
    solver_options: Mapping[str, Any] | None = None,
    guess: Any = None,
    feedback: Any = "optimal",
    advice: bool = True,
) -> Options:
    """Refuse a misspelt option before any work is done. Arrays wait for the problem's shape."""
    if not isinstance(allocation, IRA | list | tuple | np.ndarray):
        inputs.as_choice("allocation", allocation, ("uniform", "ira", "optimized"))
        allocation = IRA() if allocation == "ira" else allocation
    if feedforward is not None:
        inputs.as_choice("feedforward", feedforward, ("shared", "per_kernel"))
    if not isinstance(feedback, str):
        inputs.as_array("feedback", feedback)
    elif inputs.as_choice("feedback", feedback, ("optimal", "lqr", "none")) == "none":
        feedback, feedforward = 0, feedforward or "shared"
    guess = guess._moments if isinstance(guess, Solution) else guess
    chosen, advice = Solver(solver, solver_options), inputs.as_flag("advice", advice)
    return Options(allocation, feedforward, chosen, feedback, guess, advice)


def _unexplained(record: Record) -> Exception:
    """A solver may also stumble where there is no policy, and only the advice can tell."""
    kind = SolverError if isinstance(record.failure, SolverError) else InfeasibleError
    return kind(f"No policy was found: {record.failure}. With advice=True, this says why.")


def _with_empty_kernels(problem: Problem, iterate: Iterate) -> tuple[Any, ...]:
    """Put back the kernels of weight 0, with no gain or risk, so that indices are the user's."""
    policy, kernels = iterate.policy, len(problem.initial.weights)
    sides = tuple(cells.sides for cells in iterate.cells)
    fits = () if problem.linear or not any(problem.outputs) else iterate.subproblem.problem.fits
    if len(problem.target_weights) > 1 or len(policy.routes) == kernels:
        return policy, tuple(iterate.risks), sides, fits

    def padded(part: Any) -> Any:
        """Every array in it has the kernel as its first axis, but for the filter's first error."""
        if isinstance(part, np.ndarray):
            whole = np.zeros((kernels, *part.shape[1:]))
            whole[policy.routes[:, 0]] = part
            return whole
        if isinstance(part, tuple):
            return tuple(map(padded, part))
        names = vars(part).keys() - {"initial_error"} if part else ()
        return part and replace(part, **{name: padded(getattr(part, name)) for name in names})

    names = ("offsets", "gains", "centers", "noise_gains", "linearization")
    own = {name: padded(getattr(policy, name)) for name in names}
    own |= {"kernels": problem.start, "routes": np.outer(np.arange(kernels), [1, 0])}
    return replace(policy, **own), *padded((tuple(iterate.risks), sides, fits))
