"""From a subproblem to a policy: call the solver, propagate the moments, and retry if need be."""

from dataclasses import fields, replace

import numpy as np

from gmlib.model.moments import Moments
from gmlib.paper.moments import propagate
from gmlib.policy import Policy
from gmlib.program import size
from gmlib.program.assembly import Program
from gmlib.program.layouts.layout import Layout
from gmlib.program.solvers import ATTEMPTS, Solver
from gmlib.program.subproblem import Iterate, Subproblem
from gmlib.program.working_set import WorkingSet
from gmlib.scvx import State
from gmlib.support import memory
from gmlib.support.errors import InfeasibleError, SolverError
from gmlib.support.linalg import Array, log_growth, root
from gmlib.support.progress import Log
from gmlib.verification import recheck

# A kernel can sit on a bound with no spread, and the solver's error would then decide on which side
# all its samples fall. So bounds are backed off by a share of their unit: five times the solver's
# tolerance, or the second number where it works less closely. The widest moves a cost by 0.01%.
FIRST_BACK_OFF, ROUGH_BACK_OFF, WIDEST_BACK_OFF = 5e-8, 2e-6, 1e-4
NONLINEAR_BACK_OFF = 2e-5  # it has to cover the defects that are left too
DEAR = 1e-4  # of the cost: half of a search's tolerance. A back-off that costs more is narrowed.


class Planner:
    """Solves subproblems of one problem. The working set and the back-off carry over.

    With `many_risks`, a program that has no terms is compiled once for any risks.
    """

    def __init__(self, solver: Solver, log: Log, many_risks: bool = False) -> None:
        self.solver, self.log, self._many_risks = solver, log, many_risks
        self._room, self._held = memory.available(), WorkingSet()
        self._program: Program | None = None
        self._last: Moments[Array] | None = None

    def solve(self, subproblem: Subproblem, state: State = State()) -> Iterate:  # noqa: B008
        """The optimum. Raises InfeasibleError, or SolverError if every attempt fails."""
        self.log.solves += 1
        first = ROUGH_BACK_OFF if subproblem.layout.rough else FIRST_BACK_OFF
        first = first if subproblem.problem.linear else NONLINEAR_BACK_OFF
        self._held.back_off, attempt = self._held.back_off or first, 0
        self._held.start(subproblem, self._last if subproblem.problem.linear else None)
        reusable = self._many_risks and not subproblem.terms and not subproblem.soft
        program = self._program if reusable else None
        while True:
            if program is None or not self._serves(program, subproblem):
                self._require_room(subproblem)
                program = Program(self.solver, subproblem, self._held, state, reusable)
                self._program = program if reusable else None
            try:
                if iterate := self._iterate(program, subproblem, min(attempt, ATTEMPTS - 1)):
                    return iterate
            except SolverError:
                # After the last of the settings, one more attempt may take a wider back-off.
                if (attempt := attempt + 1) >= ATTEMPTS + (self._held.back_off != program.back_off):
                    raise

    def _require_room(self, subproblem: Subproblem) -> None:
        problem, count = subproblem.problem, len(subproblem.weights)
        held = [mask.sum() / count for mask in self._held.masks]
        needed = size.needed(problem, subproblem.layout.name, held, count, self.solver.name)
        size.require(problem, needed, self._room)

    def _iterate(self, program: Program, subproblem: Subproblem, attempt: int) -> Iterate | None:
        """One call of the solver. None if that showed that the program has to change."""
        layout, (solved, values) = program.layout, program.solve(subproblem.risks, attempt)
        self.log.tick()
        policy = _policy(solved, layout, values)
        for term in solved.terms:
            policy = term.finished(policy)
        if layout.stage == "path":
            moments = layout.moments.at(values, subproblem.weights)
        else:
            moments = propagate(policy, not subproblem.cost.by_step)
        slacks = solved.slacks(moments)
        if self._held.grow(slacks):
            return None
        defects = {kind: xi.at(values) for kind, (xi, _) in program.virtual.items()}
        found = solved.cost.value(moments), *solved.judged(moments, slacks), values, defects
        iterate = Iterate(solved, policy, moments, *found, program.prices(), layout.tangents)
        if not subproblem.soft:
            self._check(iterate, retry=attempt > 0)
        elif self._adjusted(program, iterate):
            return None
        self._last = moments
        return iterate

    def _serves(self, program: Program, subproblem: Subproblem) -> bool:
        """Whether only the given risks differ, so that cvxpy need not compile again."""
        names = {field.name for field in fields(subproblem)} - {"risks"}
        same = all(getattr(subproblem, name) is getattr(program.subproblem, name) for name in names)
        same_cells = all(map(np.array_equal, self._held.masks, program.working))
        return same and same_cells and self._held.back_off == program.back_off

    def _adjusted(self, program: Program, iterate: Iterate) -> bool:
        """Fit the back-off to a soft program's answer. True if it has to be solved again."""
        subproblem, moments, shortfalls = iterate.subproblem, iterate.moments, iterate.shortfalls
        if subproblem.stage != "path" and (fault := recheck.mean_fault(subproblem.goals, moments)):
            raise SolverError(f"the solver's policy was rejected: {fault}")
        used = max([0.0, *(np.max(np.asarray(slack.value)) for slack in program.slacks)])
        dear = iterate.prices.back_off > DEAR * abs(subproblem.cost.score(moments))
        seen = (r for r in shortfalls if subproblem.moves_spreads or isinstance(r, int))
        worst = max((shortfalls[r].max() for r in seen), default=0)
        if worst > 2 * used:  # the program did not know of it
            # Large values excuse the solver's error, but not what a first-order model left out.
            self._widen(worst, np.ones(1) if program.layout.first_order else iterate.values)
        elif used < 2 * self._held.back_off > 10 * FIRST_BACK_OFF and dear:
            self._held.back_off /= 10
            return used > self._held.back_off  # it was in the way, as in a narrow window
        return False

    def _check(self, iterate: Iterate, retry: bool) -> None:
        """A wider back-off costs something, so only a retry gets one."""
        subproblem, moments, shortfalls = iterate.subproblem, iterate.moments, iterate.shortfalls
        goals = [goal for goal in subproblem.goals if goal.name in shortfalls]
        if not subproblem.moves_spreads and any(shortfalls[goal.name] > 0 for goal in goals):
            raise InfeasibleError("the gains leave a goal's covariance too large")
        fault = recheck.goal_fault(goals, moments)
        for c in range(len(subproblem.cells)):
            if (worst := np.max(shortfalls.get(c, 0))) > 0:
                fault = f"it breaks {subproblem.problem.label(c)}"
                if retry:
                    self._widen(worst, iterate.values)
        if fault and (growth := max(map(log_growth, subproblem.model.A))) > np.log(1e6):
            fault += (
                f". A multiplies every rounding error by 1e{growth / np.log(10):.0f} over the "
                "horizon: shorten it, or close an inner loop that stabilises A"
            )
        if fault:
            raise SolverError(f"the solver's policy was rejected: {fault}")

    def _widen(self, shortfall: float, values: Array) -> None:
        widest = WIDEST_BACK_OFF * max(1, np.abs(values).max())
        self._held.back_off = min(4 * (self._held.back_off + shortfall), widest)


def _policy(subproblem: Subproblem, layout: Layout, values: Array) -> Policy:
    """That of a nonlinear problem keeps its model, moved so that its means have no defects."""
    problem, routes = subproblem.problem, subproblem.routes
    law = layout.law(values, subproblem.goals)
    kernels, model, controls = routes.kernels, None, law.V + law.shifts
    if not problem.linear:
        model = subproblem.model.through(layout.moments.states.at(values)[..., 0], controls)
        model = model.under(root(kernels.covariances), np.asarray(law.K), controls, law.L)
    return Policy(
        system=problem.system,
        kernels=kernels,
        routes=np.column_stack([routes.origins, routes.destinations]),
        feedforward=law.V,
        offsets=np.zeros_like(law.shifts) if subproblem.shared else law.shifts,
        gains=law.L,
        centers=np.tile(kernels.mean, (len(law.L), 1)) if subproblem.shared else kernels.means,
        noise_gains=law.K,
        navigation=problem.navigation,
        linearization=model and replace(model, varying=None),
    )
