"""From a request to cvxpy and back: Problem 2, wrapped in what the request adds to it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import cvxpy as cp
import numpy as np

from gmlib.costs import Cost
from gmlib.program.decisions import Decisions
from gmlib.program.elastic import Elastic
from gmlib.program.problem_2 import problem_2
from gmlib.program.quantiles import FixedQuantiles, VariableQuantiles
from gmlib.program.request import Request
from gmlib.program.rows import ChanceRows, GoalRows
from gmlib.program.solvers import Solver
from gmlib.support.linalg import Array, Mask

GOAL_HAIRS = 10  # by which a local search backs off the covariance of a goal


@dataclass(frozen=True)
class Answer:
    """What the solver returned. It has not been checked."""

    values: Array
    risks: list[Array]
    give: dict[int, Array]  # of each face's bound, for the constraints that gave
    ending_gradient: Array | None  # of the cost, if the terminal factors were prescribed
    paid: float  # for the give, in the cost's own units
    price_of_hair: float  # what backing off the bounds has cost, to first order
    breach: float  # that a price allowed, in units
    worth: float  # of a unit of breach: any higher price would have kept it from being paid
    exact: bool  # whether the program was the request itself, and took no tangents


class Program:
    """A request on the cells in `working`, with each bound backed off by its `hair`, in units."""

    def __init__(
        self,
        decisions: Decisions,
        cost: Cost,
        request: Request,
        working: Sequence[Mask],
        hair: float,
    ) -> None:
        self._decisions, self._request, self._hair = decisions, request, hair
        self._working, self._elastic = [mask.copy() for mask in working], Elastic(request)
        limit = 1 - GOAL_HAIRS * hair if request.price else 1
        goals = [
            GoalRows.of(goal, decisions.scaling, 0.0, limit + self._elastic.widening(goal))
            for goal in request.goals
        ]
        held = (c for c, mask in enumerate(working) if mask.any() and request.cells[c].convex)
        self._chances = {c: self._rows(c) for c in held}
        objective, rules = problem_2(decisions, cost, goals, list(self._chances.values()))

        self._ending, target = None, request.goals[0]
        if request.pull is not None:
            objective = objective - request.pull.ravel() @ decisions.ends(target).flat()
        if request.ending is not None:  # (Sigma_N^i)^(1/2) = Sigma_f^(1/2) O_i
            rules += decisions.rest_of_ending(target, request.ending)
            if request.ending.size:
                self._ending = decisions.ends(target).flat() == request.ending.ravel()
                rules.append(self._ending)
        if request.tether is not None:
            objective = objective + request.tether.penalty(decisions)
        objective, signs = self._elastic.charge(objective + decisions.penalty())
        self._program = cp.Problem(cp.Minimize(objective), rules + signs)

    def serves(self, request: Request, working: Sequence[Mask], hair: float) -> bool:
        """Whether only the given risks differ, so that cvxpy need not compile again."""
        names = {field.name for field in fields(request)} - {"risks"}
        same = all(getattr(request, name) is getattr(self._request, name) for name in names)
        same_cells = all(map(np.array_equal, working, self._working))
        return same and same_cells and hair == self._hair and request.spreads is None

    def solve(self, solver: Solver, risks: Sequence[Array], attempt: int) -> Answer:
        """Hand the program to the solver."""
        quantiles = {c: rows.quantiles for c, rows in self._chances.items()}
        for c, each in quantiles.items():
            each.start(risks[c])
        (solver if self._request.anchor is None else solver.rough()).run(self._program, attempt)
        gradient = None
        if self._ending is not None:
            gradient = -np.reshape(self._ending.dual_value, np.asarray(self._request.ending).shape)
        return Answer(
            np.array(self._decisions.variable.value),
            [quantiles[c].risks() if c in quantiles else r for c, r in enumerate(risks)],
            self._elastic.give(),
            gradient,
            self._elastic.paid() * self._decisions.cost_unit,
            self._hair * self._pressure() * self._decisions.cost_unit,
            self._elastic.breach(),
            self._elastic.worth(),
            self._decisions.exact,
        )

    def _pressure(self) -> float:
        """How fast the cost would fall if the bounds of all the cells rose by a unit."""
        bounds = {id(rows.bound) for rows in self._chances.values()}
        rules = [rule for rule in self._program.constraints if id(rule.args[-1]) in bounds]
        return float(sum(np.sum(rule.dual_value) for rule in rules))

    def _rows(self, c: int) -> ChanceRows:
        request, chosen = self._request, self._working[c]
        cells, units = request.cells[c], self._decisions.units(request.cells[c])
        if request.spreads is None:
            quantiles = FixedQuantiles(cells, chosen)
        else:
            spreads = request.spreads[c][chosen] / units[chosen][:, None]
            weights, overspend = self._decisions.reference.weights, self._elastic.overspend
            quantiles = VariableQuantiles(
                cells, chosen, weights, request.risks[c], spreads, overspend
            )
        room = self._elastic.room(c, chosen, units) - self._hair
        return ChanceRows.of(cells, chosen, units, room, quantiles)
