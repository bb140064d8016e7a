"""Choosing a cvxpy solver, calling it, and turning its failures into our own errors."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import cache
from typing import Any

import cvxpy as cp

from gmlib.program import clarabel_call
from gmlib.support.errors import InfeasibleError, SolverError
from gmlib.support.inputs import check_type
from gmlib.support.progress import in_background

# "Almost solved" means 1e-4 unless told otherwise, which is too coarse to call an optimum.
ACCURACY = 2e-6
# Decisions are of order one, and tolerances are relative to them. So a program that is infeasible
# by a rounding can be called solved at a point this far out, at any cost.
DIVERGED = 1e7
_ALMOST = ("reduced_tol_gap_abs", "reduced_tol_gap_rel", "reduced_tol_feas")
_CLARABEL: dict[str, Any] = {"direct_solve_method": "qdldl", "chordal_decomposition_enable": False}
_CLARABEL |= dict.fromkeys(_ALMOST, ACCURACY)
# The settings of each attempt. A later one is tried when an earlier one fails or is inaccurate.
_SAFER = {"max_step_fraction": 0.9, "static_regularization_constant": 1e-7}
_SAFEST = {"tol_feas": 1e-10, "max_step_fraction": 0.8, "equilibrate_enable": False}
_EXACT_ATTEMPTS = [_CLARABEL, _CLARABEL | _SAFER, _CLARABEL | _SAFEST]
_SCS_ATTEMPTS = [{"eps_abs": eps, "eps_rel": eps} for eps in (1e-7, 1e-8, 1e-9)]
ATTEMPTS = 3  # one for each of those settings
# A small, exact program is in its own units already. So it first does without the solver's scaling,
# which adds a sixth to IRA's iterations, and without the refinement of each linear solve, which is
# much of their time. It has to reach the full accuracy so.
_PLAIN = {"equilibrate_enable": False, "iterative_refinement_enable": False}
_QUICK = _CLARABEL | _PLAIN | dict.fromkeys(_ALMOST, 1e-8)
# For one iteration on covariances, whose result is good to 1e-4 at best. Their frames scale them
# better than the solver does, whose scaling adds half to the iterations of the case `station`. The
# gap has to resolve the fuel of a kernel that counts only by a tie-break, as in notebook 13.
_ROUGH = _CLARABEL | {"tol_gap_abs": 2e-7, "tol_gap_rel": 2e-7} | dict.fromkeys(_ALMOST, 1e-4)
_ROUGH_ATTEMPTS = [
    _ROUGH | _PLAIN,
    _ROUGH | _SAFER,
    _ROUGH | {"max_step_fraction": 0.8, "static_regularization_constant": 1e-6},
]
# Cones from these sides on make the factorisation dense enough for a supernodal method. It takes
# half the time on covariance blocks of side 19, and a tenth on a terminal cone of side 80. One
# thread keeps the result the same from run to run.
DENSE_SIDE, DENSE_SIDE_OF_BLOCKS = 24, 12
_SUPERNODAL = {"direct_solve_method": "faer", "max_threads": 1}
_TAKE_QUADRATICS = ("CLARABEL", "SCS")  # others get a quadratic cost as a cone
_SEMIDEFINITE = ("CLARABEL", "COPT", "COSMO", "CVXOPT", "MOSEK", "SCS", "SDPA")


class Solver:
    """A solver that is known to be there, with the user's options."""

    def __init__(self, name: str, options: Mapping[str, Any] | None) -> None:
        if not isinstance(name, str) or name.upper() not in (*_SEMIDEFINITE, *_installed(name)):
            raise ValueError(
                "solver must name a conic solver of cvxpy, such as 'CLARABEL', 'MOSEK' or 'SCS'; "
                f"got {name!r}"
            )
        check_type("solver_options", options, Mapping | None, "a dict")
        self.name, self._options = name.upper(), dict(options or {})
        if self.name == "MOSEK":
            _require_mosek()
        elif self.name not in _installed(name):
            raise SolverError(f"the solver {self.name} is not installed; 'CLARABEL' always is")
        self._direct = self.name == "CLARABEL" and clarabel_call.AVAILABLE
        self.quadratic = self.name in _TAKE_QUADRATICS
        self._attempts, self._dense_side = _EXACT_ATTEMPTS, DENSE_SIDE

    def quick(self) -> "Solver":
        """This solver with the settings for the paper's own program."""
        other = copy(self)
        other._attempts = [_QUICK, *_EXACT_ATTEMPTS[1:]]
        return other

    def rough(self) -> "Solver":
        """This solver with the settings for the covariance form."""
        other = copy(self)
        other._attempts, other._dense_side = _ROUGH_ATTEMPTS, DENSE_SIDE_OF_BLOCKS
        return other

    def program(self, objective: cp.Expression, rules: Sequence[cp.Constraint]) -> cp.Problem:
        """The program that minimises an objective, in the form that suits this solver."""
        each = map(clarabel_call.packed, rules) if self._direct else rules
        return cp.Problem(cp.Minimize(objective), list(each))

    def run(self, program: cp.Problem, attempt: int) -> None:
        """Solve in place, or raise.

        These are the steps of `program.solve`, less two things that it adds: a warning that could
        only be silenced for the whole process, and a cached solver that keeps old settings.
        """
        ours = {"CLARABEL": self._attempts, "SCS": _SCS_ATTEMPTS}.get(self.name, [{}] * ATTEMPTS)
        options = ours[attempt] | self._options
        verbose, _ = options.pop("verbose", False), options.pop("warm_start", None)
        try:
            how: Any = {"canon_backend": _backend(program), "ignore_dpp": _large(program)}
            data, chain, inverse = program.get_problem_data(self.name, **how, solver_opts=options)
            if self.name == "CLARABEL" and max(data["dims"].psd, default=0) >= self._dense_side:
                options |= {k: self._options.get(k, v) for k, v in _SUPERNODAL.items()}

            def call(stop: Callable[[], bool]) -> Any:
                if self._direct:
                    return clarabel_call.solve(data, verbose, options, stop)
                return chain.solve_via_data(program, data, False, verbose, options)

            raw = in_background(call)
            result = chain.invert(raw, inverse)
        except BaseException as error:
            # A Rust solver's panic is no Exception, and has no class that can be imported.
            if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                raise
            by_mosek = "err_param" in str(getattr(error, "errno", ""))
            if self._options and (isinstance(error, TypeError | ValueError) or by_mosek):
                raise ValueError(f"solver_options were refused by {self.name}: {error}") from error
            raise SolverError(f"{self.name} failed: {error}") from error
        if result.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
            raise InfeasibleError("no policy meets the requirements")
        nearly = result.status == cp.OPTIMAL_INACCURATE and self.name == "CLARABEL"
        if result.status != cp.OPTIMAL and not nearly:
            reason = getattr(raw, "status", result.status)
            raise SolverError(f"{self.name} stopped short of the optimum ({reason})")
        program.unpack(result)


def _backend(program: cp.Problem) -> str:
    """cvxpy's C++ backend compiles small programs fastest, but takes no stack of matrices."""
    return "SCIPY" if any(isinstance(rule, cp.PSD) for rule in program.constraints) else "CPP"


def _large(program: cp.Problem) -> bool:
    """Whether to compile anew for each value of the parameters.

    To compile once for all of them, cvxpy takes 24 bytes for each variable times each parameter.
    """
    variables = sum(variable.size for variable in program.variables())
    return variables * sum(parameter.size for parameter in program.parameters()) > 1e6


@cache
def _installed(name: str) -> tuple[str, ...]:
    """The solvers that are there. Asking cvxpy imports them all, which the default can skip."""
    return ("CLARABEL",) if name.upper() == "CLARABEL" else tuple(cp.installed_solvers())


def _require_mosek() -> None:
    advice = "or use solver='CLARABEL', which needs no licence"
    try:
        import mosek
    except ImportError:
        raise SolverError(
            f"MOSEK is not installed: run `pip install mosek` and get a licence, {advice}"
        ) from None
    try:
        with mosek.Env() as environment:
            for feature in (mosek.feature.pts, mosek.feature.pton):  # the base, and its cones
                environment.checkoutlicense(feature)
    except mosek.Error as error:
        raise SolverError(
            f"MOSEK has no valid licence ({error.errno}): put one in ~/mosek/mosek.lic or set "
            f"MOSEKLM_LICENSE_FILE, {advice}"
        ) from None
