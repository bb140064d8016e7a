"""From a subproblem to cvxpy and back: Problem 2, wrapped in what the subproblem adds to it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import cvxpy as cp
import numpy as np

from gmlib.program.decisions import Decisions
from gmlib.program.problem_2 import problem_2
from gmlib.program.quantiles import FixedQuantiles, ParameterQuantiles, VariableQuantiles
from gmlib.program.rows import ChanceRows, GoalRows
from gmlib.program.slacks import Slacks
from gmlib.program.solvers import Solver
from gmlib.program.subproblem import Subproblem
from gmlib.support.linalg import Array, Mask

# A goal's covariance is met less closely than a cell, since it gathers the errors of all the steps.
GOAL_BACK_OFFS = 10


@dataclass(frozen=True)
class Answer:
    """What the solver returned. It has not been checked."""

    values: Array
    risks: list[Array]
    relaxations: dict[int, Array]  # of each face's bound, for the constraints that were relaxed
    ending_gradient: Array | None  # of the cost, if the terminal factors were prescribed
    paid: float  # for the relaxations, in the cost's own units
    cost_of_back_off: float  # what backing off the bounds has cost, to first order
    slack: float  # the largest, in units
    exact: bool  # whether the program took no tangents of the square root


class Program:
    """A subproblem on the cells in `working`, with each bound less its `back_off`, in units."""

    def __init__(
        self, decisions: Decisions, subproblem: Subproblem, working: Sequence[Mask], back_off: float
    ) -> None:
        self._decisions, self._subproblem, self._back_off = decisions, subproblem, back_off
        self._working, self._slacks = [mask.copy() for mask in working], Slacks(subproblem)
        limit = 1 - subproblem.goal_back_off - GOAL_BACK_OFFS * back_off * bool(subproblem.penalty)
        goals = [
            GoalRows.of(goal, decisions.scaling, cp.Constant(limit) + self._slacks.widening(goal))
            for goal in subproblem.goals
        ]
        held = (c for c, mask in enumerate(working) if mask.any() and subproblem.cells[c].convex)
        self._chances = {c: self._rows(c) for c in held}
        objective, rules = problem_2(decisions, decisions.cost, goals, list(self._chances.values()))

        self._ending = None
        if subproblem.pull is not None:
            objective = (
                objective - subproblem.pull.ravel() @ decisions.ends(subproblem.goals[0]).flat()
            )
        if subproblem.ending is not None:  # (Sigma_N^i)^(1/2) = Sigma_f^(1/2) O_i
            rules += decisions.rest_of_ending(target := subproblem.goals[0], subproblem.ending)
            if subproblem.ending.size:
                self._ending = decisions.ends(target).flat() == subproblem.ending.ravel()
                rules.append(self._ending)
        objective, signs = self._slacks.charge(objective + decisions.penalty(subproblem))
        self._objective, self._rules = objective, rules + signs
        self._program: cp.Problem | None = None

    def serves(self, subproblem: Subproblem, working: Sequence[Mask], back_off: float) -> bool:
        """Whether only the given risks differ, so that cvxpy need not compile again."""
        names = {field.name for field in fields(subproblem)} - {"risks"}
        same = all(getattr(subproblem, name) is getattr(self._subproblem, name) for name in names)
        same_cells = all(map(np.array_equal, working, self._working))
        return same and same_cells and back_off == self._back_off and not subproblem.convexified

    def solve(self, solver: Solver, risks: Sequence[Array], attempt: int) -> Answer:
        """Hand the program to the solver."""
        quantiles = {c: rows.quantiles for c, rows in self._chances.items()}
        for c, each in quantiles.items():
            each.start(risks[c])
        if self._program is None:
            self._program = solver.program(self._objective, self._rules)
        rough = self._subproblem.form == "covariances"
        (solver.rough() if rough else solver).run(self._program, attempt)
        gradient = None
        if self._ending is not None:
            gradient = -np.reshape(
                self._ending.dual_value, np.asarray(self._subproblem.ending).shape
            )
        return Answer(
            np.array(self._decisions.variable.value),
            [quantiles[c].risks() if c in quantiles else r for c, r in enumerate(risks)],
            self._slacks.relaxations(),
            gradient,
            self._slacks.paid() * self._decisions.cost_unit,
            self._back_off * self._pressure() * self._decisions.cost_unit,
            self._slacks.largest(),
            self._decisions.exact,
        )

    def _pressure(self) -> float:
        """How fast the cost would fall if the bounds of all the cells rose by a unit."""
        bounds = {id(rows.bound) for rows in self._chances.values()}
        rules = [rule for rule in self._rules if id(rule.args[-1]) in bounds]
        return float(sum(np.sum(rule.dual_value) for rule in rules))

    def _rows(self, c: int) -> ChanceRows:
        subproblem, chosen = self._subproblem, self._working[c]
        cells, units = subproblem.cells[c], self._decisions.units(subproblem.cells[c])
        if subproblem.spreads is None:
            kind = FixedQuantiles if subproblem.convexified else ParameterQuantiles
            quantiles = kind(cells, chosen, subproblem.risks[c])
        else:
            spreads = subproblem.spreads[c][chosen] / units[chosen][:, None]
            weights, overspend = self._decisions.origin.weights, self._slacks.overspend
            quantiles = VariableQuantiles(
                cells, chosen, weights, subproblem.risks[c], spreads, overspend
            )
        room = self._slacks.room(c, chosen, units) - self._back_off
        return ChanceRows.of(cells, chosen, units, room, quantiles)
