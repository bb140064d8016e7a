"""From a subproblem to cvxpy and back: Problem 2, its terms, and the loop's model of the merit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gmlib.paper.problem_2 import GoalRows, problem_2
from gmlib.paper.theorem_2 import ChanceRows
from gmlib.program.solvers import DIVERGED, Solver
from gmlib.program.subproblem import Prices, Subproblem, Term
from gmlib.program.working_set import WorkingSet
from gmlib.scvx import State
from gmlib.support.affine import Affine
from gmlib.support.errors import SolverError
from gmlib.support.linalg import Array

# A goal's covariance is met less closely than a cell, since it gathers the errors of all the steps.
GOAL_BACK_OFFS = 10


class Program:
    """A subproblem on the cells that are `held`. If it is `reusable`, it serves for any risks.

    A term may change `chances`, `goals` and `drift`, and add to `objective`, `squares`, `rules`,
    `equalities` and `readers`. The objective is in units of the cost.
    """

    def __init__(
        self, solver: Solver, subproblem: Subproblem, held: WorkingSet, state: State, reusable: bool
    ) -> None:
        self.subproblem = subproblem
        self.layout = layout = subproblem.layout(subproblem, solver.quadratic)
        self.state, self.back_off = state, held.back_off
        self.working = working = [mask.copy() for mask in held.masks]
        self.goals = [GoalRows(g, layout.moments, subproblem.units.state) for g in subproblem.goals]
        each = zip(subproblem.cells, working, subproblem.cell_units, subproblem.risks, strict=True)
        self.chances = {
            c: ChanceRows(cells, chosen, units, risks)
            for c, (cells, mask, units, risks) in enumerate(each)
            if cells.convex and (chosen := mask & cells.needed(risks)).any()
        }
        self.drift: list[Affine] = []  # what is added to each step of the means, (K, N, n)
        self.objective: cp.Expression | float = layout.penalty
        self.squares: list[Affine] = []  # whose squared entries are added to the objective
        self.rules = list(layout.rules)
        self.equalities: list[Affine] = []  # whose entries are to vanish, as exactly as can be
        self.readers: list[Callable[[Subproblem], Subproblem]] = []  # of what the solver chose
        self.slacks: list[cp.Variable] = []
        self.stretch: Affine | None = None  # dT / T, once a term has made the duration free

        self._taken, self._largest_weight = layout.paths.size, 1.0
        self._goal_signs: list[cp.Constraint] = []  # of the goals' slacks
        self._quantiles: dict[int, list[cp.Parameter]] = {}
        self.virtual = self._virtual_controls()
        self._with_slacks()
        for term in sorted(subproblem.terms, key=lambda term: term.closing):
            term.add_to(self)
        # As parameters, the quantiles let Algorithm 1 compile once for all of its risks.
        for c, rows in self.chances.items() if reusable else ():
            self._quantiles[c] = [cp.Parameter(len(rows.step)) for _ in rows.margins]
            rows.margins = [partial(cp.multiply, each) for each in self._quantiles[c]]
        defects, chances = Affine.joined([self._defects(), *self.equalities]), self.chances.values()
        self._equalities = Affine.joined([defects, *(rows.miss for rows in self.goals)])
        cost, unit = subproblem.cost, subproblem.cost_unit
        J, rules = problem_2(layout.moments, cost, unit, self.goals, chances)
        self._bounds = [r for r in rules if any(r.args[-1] is rows.bound for rows in chances)]
        J += self.objective + (Affine.joined(self.squares).sum_squares() if self.squares else 0)
        J /= np.sqrt(self._largest_weight)  # which keeps the cost and that weight as far from 1
        self._solver = solver.rough() if layout.rough else solver
        self._compiled = solver.program(J, [defects.flat() == 0, *rules, *self.rules])

    def take(self, count: int) -> Affine:
        """Some of those unknowns."""
        self._taken += count
        return self.layout.z[self._taken - count : self._taken]

    def stretched(self, slopes: Array | float) -> Affine:
        """What a change of the duration adds to something with these slopes in dT / T."""
        stretch = 0.0 * self.layout.z[:1] if self.stretch is None else self.stretch
        return slopes * stretch[np.zeros(np.shape(slopes), int)]

    def charged(self, size: int, weight: float) -> cp.Variable:
        """New variables that are not negative, and add this weight each to the objective."""
        self.rules.append((variable := cp.Variable(size)) >= 0)
        self.objective += weight * cp.sum(variable)
        self._largest_weight = max(self._largest_weight, weight)
        return variable

    def solve(self, risks: Sequence[Array], attempt: int) -> tuple[Subproblem, Array]:
        """The subproblem with all that the solver chose, and the values of the unknowns."""
        for c, quantiles in self._quantiles.items():
            values = self.chances[c].cells.quantiles(risks[c])[self.chances[c].chosen]
            for quantile, value in zip(quantiles, values.T, strict=True):
                quantile.value = value
        self._solver.run(self._compiled, attempt)
        values, found = np.array(self.layout.z.variable.value), self.subproblem
        if not np.abs(values).max() < DIVERGED:
            raise SolverError("the solver diverged")
        found = found if risks is found.risks else replace(found, risks=risks)
        for read in self.readers:
            found = read(found)
        vars(found).update(cell_units=self.subproblem.cell_units)  # in which it was solved
        plain = self.layout.name == "factors" and all(goal.pools for goal in found.goals)
        return found, values if plain and not self.drift else self._on_the_means(values)

    def prices(self) -> Prices:
        """After solving, read off the duals."""
        unit, weight = self.subproblem.cost_unit, np.sqrt(self._largest_weight)
        cells = weight * sum(float(np.sum(rule.dual_value)) for rule in self._bounds)
        duals = (weight * float(np.sum(rule.dual_value)) for rule in self._goal_signs)
        goals = sum(self.state.penalty - dual for dual in duals)
        return Prices(self.back_off * cells * unit, goals * unit)

    def _virtual_controls(self) -> dict[type[Term], tuple[Affine, Array]]:
        """Each term's xi and its correction, with the penalty lambda' xi + w |xi|^2 / 2."""
        subproblem, found = self.subproblem, {}
        each = subproblem.split(self.state.multipliers), subproblem.split(self.state.correction)
        for term, multipliers, own in zip(subproblem.terms, *each, strict=True):
            if term.defects.size:
                z = self.take(term.defects.size).reshaped(*term.defects.shape)
                unit = term.defect_units / np.sqrt(self.state.defect_weight)
                # Up to a constant, that is (z + lambda unit)^2 / 2 for xi = unit z.
                self.squares.append(0.5**0.5 * z)
                slope = (multipliers * unit).ravel() / subproblem.cost_unit
                self.objective += (slope @ z.matrix) @ z.variable
                found[type(term)] = unit * z, own
        return found

    def _with_slacks(self) -> None:
        """Back the bounds off. If they are soft, add the penalty tau max(h, 0) on each."""
        subproblem = self.subproblem
        bounded = [rows for rows in self.goals if rows.goal.pools and not rows.goal.exact]
        for rows in self.chances.values():
            rows.bound = cp.Constant(np.asarray(rows.bound.value) - self.back_off)
            if subproblem.soft:
                self.slacks.append(self.charged(len(rows.step), self.state.penalty))
                rows.bound += self.slacks[-1]
        for goal in bounded if subproblem.soft and subproblem.moves_spreads else ():
            self.slacks.append(self.charged(1, self.state.penalty))
            self._goal_signs.append(self.rules[-1])
            goal.limit = self.slacks[-1][0] + (1 - GOAL_BACK_OFFS * self.back_off)

    def _defects(self) -> Affine:
        """What has to vanish for X = A x_0 + B U, with the terms' drift."""
        defects, unit = self.layout.defects, self.subproblem.units.state
        for drift in self.drift:  # on the paths that are means, of which each kernel has one
            rows = defects.positions()[np.flatnonzero(self.layout.factors.column == 0)].ravel()
            scatter = sparse.eye_array(defects.offset.size, format="csc")[:, rows].tocsr()
            defects += ((1 / unit) * drift).through(scatter).reshaped(*defects.shape)
        return defects.reshaped(-1)[np.diff(defects.matrix.indptr) > 0]

    def _on_the_means(self, values: Array) -> Array:
        """The nearest values at which the paths obey the dynamics and meet the goals' means.

        The solver's error is a share of the whole trip, and the check's a share of the target.
        """
        E = self._equalities.matrix
        solve = splu(sparse.csc_array(E @ E.T + 1e-13 * sparse.eye_array(E.shape[0]))).solve
        for _ in range(3):
            values = values - E.T @ solve(self._equalities.at(values))
        return values
