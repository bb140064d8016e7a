"""One convex program as data: Problem 2, the policy about which it is laid out, and its terms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np

from gmlib.model.constraints.cells import Cells
from gmlib.model.costs import Cost, Quadratic
from gmlib.model.goals import Goal, Routes
from gmlib.model.moments import Moments
from gmlib.model.problem import Problem
from gmlib.model.system.linear_model import LinearModel
from gmlib.policy import Policy
from gmlib.program.units import Reference, Units
from gmlib.support.linalg import Array, Mask
from gmlib.verification.recheck import TERMINAL_TOLERANCE, spread_error

if TYPE_CHECKING:
    from gmlib.program.assembly import Program
    from gmlib.program.layouts.layout import Layout
    from gmlib.scvx import Step

Requirement = int | str  # a constraint, by its index, or the covariance of a goal, by its name
Shortfalls = dict[Requirement, Array]  # by how many units each is missed; a spare unit is -1

TOUCHING = 5e-10  # in units: a slack below this could be lost to the controller's rounding

SomeTerm = TypeVar("SomeTerm", bound="Term")


def total(shortfalls: Shortfalls) -> float:
    """The violation: the sum of those that are positive."""
    return float(sum(np.maximum(each, 0).sum() for each in shortfalls.values()))


class Term:
    """One feature beyond the paper, made convex about a reference. Every method is optional.

    A term never changes: `moved` puts another in its place.
    """

    stage = ""  # what the table of iterations calls a program with this term, if it is notable
    variables = 0  # how many it takes from `Program.take`
    holds: Sequence[Mask] = ()  # for each constraint, cells that have to be in the program
    closing = False  # whether it is added last, since it reads the rows that the others change
    cost_size = 0.0  # how much a cost that it models changes over one unit
    cost_weight = 1.0  # by which the cost counts beside what the term adds to it

    # A term that linearises an equation has defects, which get a virtual control.
    defects: Array = np.zeros(0)  # those of the reference
    defect_units: Array = np.zeros(0)
    error = 0.0  # by how many tolerances the reference does worse here than it was planned to

    def add_to(self, program: Program) -> None:
        """Add variables, costs and constraints to Problem 2, or change its rows."""

    def moved(self, subproblem: Subproblem, iterate: Iterate, step: Step | None) -> Subproblem:
        """The subproblem, with this term's part of it made convex about the iterate."""
        return subproblem

    def charge(self, subproblem: Subproblem, shortfalls: Shortfalls) -> float:
        """Add its own violations to the shortfalls, and return what it adds to the objective."""
        return 0.0

    def finished(self, policy: Policy) -> Policy:
        """The layout's policy, with whatever the controller has to know of this term."""
        return policy

    # The rest is for a term that linearises a function of the user's. When the dynamics have moved
    # the reference, each term is `fitted` about it, the units are measured, and each is `placed`.

    def fitted(self, subproblem: Subproblem) -> Subproblem:
        """With its linearisation."""
        return subproblem

    def placed(self, subproblem: Subproblem) -> Subproblem:
        """With its defects, and with whatever else depends on the units."""
        return subproblem

    def foreseen(self, iterate: Iterate, subproblem: Subproblem) -> float:
        """What the program took the merit of its iterate to be, beyond the iterate's objective."""
        return 0.0

    def true_defects(self, iterate: Iterate, subproblem: Subproblem) -> Array:
        """Those of the subproblem's iterate, from the equation itself."""
        return self.defects

    def lagrangian(self, subproblem: Subproblem, problem: Problem, z: Array, lam: Array) -> Array:
        """What it linearises, weighted by its multipliers, at points z (K, N + 1, P, n + m)."""
        return np.zeros(z.shape[:-1])


@dataclass(frozen=True, eq=False)
class Subproblem:
    """The paper's program has no terms, and its reference only sets the origin of the unknowns."""

    problem: Problem
    routes: Routes
    shared: bool  # whether the kernels share one feedforward
    model: LinearModel
    cost: Cost
    quadratic: Quadratic  # which stands in for the cost in units and regulators
    goals: Sequence[Goal]
    cells: Sequence[Cells]
    risks: Sequence[Array]  # for each constraint, (kernels, steps, faces)

    layout: type[Layout]
    reference: Reference
    units: Units
    terms: tuple[Term, ...] = ()
    soft: bool = False  # whether cells and covariances may be violated, at the loop's penalty

    @property
    def weights(self) -> Array:
        """Those of the kernels."""
        return self.routes.kernels.weights

    @property
    def stage(self) -> str:
        """What is optimised, for the table of iterations."""
        return next((term.stage for term in self.terms if term.stage), self.layout.stage)

    @property
    def moves_spreads(self) -> bool:
        """Whether a gain, a burn with an execution error or a kernel's miss changes a goal's."""
        whole = any(goal.mixture is not None for goal in self.goals)
        return self.layout.frees_gains or self.model.has_execution_errors or whole

    @cached_property
    def cell_units(self) -> list[Array]:
        """For each constraint, how much the face of each cell can be expected to vary."""
        return [self.units.of_cells(c, self.reference.moments, not self.soft) for c in self.cells]

    @property
    def typical(self) -> Moments[Array]:
        """The reference's moments, with controls that are nowhere zero.

        A linear problem's regulator is near the optimum, but a guess may have no controls at all.
        """
        controls = np.abs(self.reference.moments.controls)
        controls[..., 0] += (0.1 if self.problem.linear else 0.5) * self.units.control
        return replace(self.reference.moments, controls=controls)

    @cached_property
    def cost_unit(self) -> float:
        """About as much as the optimum costs, over the weight that the terms leave the cost."""
        weight = np.prod([term.cost_weight for term in self.terms])
        size = self.cost.size(self.typical) + sum(term.cost_size for term in self.terms)
        return (size or 1.0) / float(weight)

    def slacks(self, moments: Moments[Array]) -> list[Array]:
        """Of the cells, in units. A zone that has no supporting hyperplanes yet is left out."""
        each = zip(self.cells, self.risks, self.cell_units, strict=True)
        return [
            np.where(cells.convex, cells.slack(cells.clearance(moments), delta) / unit, np.inf)
            for cells, delta, unit in each
        ]

    def judged(
        self, moments: Moments[Array], slacks: Sequence[Array] | None = None
    ) -> tuple[float, Shortfalls]:
        """The objective of a policy with these moments, and its shortfalls."""
        slacks = self.slacks(moments) if slacks is None else slacks
        shortfalls: Shortfalls = {c: TOUCHING - slack for c, slack in enumerate(slacks)}
        for goal in self.goals:
            shortfalls[goal.name] = np.array(spread_error(goal, moments) - TERMINAL_TOLERANCE)
        charges = sum(term.charge(self, shortfalls) for term in self.terms)
        return self.cost.score(moments) + charges, shortfalls

    def split(self, values: Array | float) -> list[Array]:
        """A number for each of the loop's defects, as an array like those of each term."""
        ends = np.cumsum([term.defects.size for term in self.terms], dtype=int)
        parts = np.split(np.broadcast_to(values, ends.max(initial=0)), ends)
        return [parts[t].reshape(term.defects.shape) for t, term in enumerate(self.terms)]

    def fitted(self) -> Subproblem:
        """After `fitted` of every term."""
        return reduce(lambda found, term: term.fitted(found), self.terms, self)

    def placed(self) -> Subproblem:
        """After `placed` of every term, from the last to the first."""
        return reduce(lambda found, term: term.placed(found), reversed(self.terms), self)

    def term(self, kind: type[SomeTerm]) -> SomeTerm | None:
        """The term of this kind, if there is one."""
        return next((term for term in self.terms if type(term) is kind), None)

    def with_term(self, term: Term, **changes: object) -> Subproblem:
        """With this term, in place of any of its kind, and with changes to other fields."""
        terms = {type(each): each for each in (*self.terms, term)}
        return replace(self, terms=tuple(terms.values()), **changes)  # type: ignore[arg-type]

    def without(self, kind: type[Term]) -> Subproblem:
        """Without any term of this kind."""
        return replace(self, terms=tuple(term for term in self.terms if type(term) is not kind))

    def with_gains(self, gains: Array) -> Subproblem:
        """With these gains on the state about the reference's means."""
        kernels, joint = self.routes.kernels, not self.cost.by_step
        gains = gains * self.problem.controlled[:, None, None]
        model, reference = Reference.of(self.model, kernels, self.reference.moments, gains, joint)
        return replace(self, model=model, reference=reference)


class Prices(NamedTuple):
    """What the cost would fall by, to first order."""

    back_off: float  # without the back-off
    goals: float  # in a search, if the goals' deviations doubled


@dataclass(frozen=True, eq=False)
class Iterate:
    """A policy, and the subproblem that it solves, with any risks that the program chose."""

    subproblem: Subproblem
    policy: Policy
    moments: Moments[Array]
    cost: float
    objective: float  # the cost as the program sees it, and what the terms add to that
    shortfalls: Shortfalls
    values: Array  # of the layout's unknowns
    defects: dict[type[Term], Array]  # that the program predicts: each term's virtual control
    prices: Prices
    tangents: bool  # whether the program took any of the square root

    @cached_property
    def violation(self) -> float:
        """The sum over all the requirements, each in its unit."""
        return total(self.shortfalls)

    @property
    def cells(self) -> Sequence[Cells]:
        """With the supporting hyperplanes of any zones."""
        return self.subproblem.cells

    @property
    def risks(self) -> Sequence[Array]:
        """Those of the cells."""
        return self.subproblem.risks
