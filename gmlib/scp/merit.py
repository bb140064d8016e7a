"""The merit function: the cost, and a penalty on all that a policy fails to meet.

    J + lambda' g + w |g|^2 / 2 + tau sum max(h, 0),

where g are the defects of the dynamics and h the other constraints.
"""

from typing import NamedTuple

import numpy as np

from gmlib.program.iterate import Iterate
from gmlib.program.planner import Planner
from gmlib.program.slacks import OVERSPENDING_WEIGHT
from gmlib.program.subproblem import Subproblem
from gmlib.support.linalg import Array


class Value(NamedTuple):
    """The merit, and two of its parts."""

    merit: float
    lagrangian: float  # J + lambda' g, which estimates the cost once the defects are gone
    quadratic: float = 0.0  # w |g|^2 / 2


class Merit:
    """With the weights and the units of one subproblem."""

    def __init__(self, planner: Planner, subproblem: Subproblem) -> None:
        self._planner, self._subproblem = planner, subproblem
        self.cost_unit = planner.decisions(subproblem).cost_unit
        self._scaling = planner.scaling(subproblem)
        weight = max(subproblem.penalty, OVERSPENDING_WEIGHT * subproblem.overspend)
        self.penalty = weight * self.cost_unit  # tau

    def of(self, iterate: Iterate, defects: Array | None) -> Value:
        """That of an iterate, if it has these defects."""
        return self._value(iterate.objective, iterate.violation, defects)

    def of_reference(self, previous: Iterate | None) -> Value:
        """That of the subproblem's reference, which is the `previous` iterate if there is one."""
        subproblem, planner = self._subproblem, self._planner
        if subproblem.virtual_control is None or subproblem.reference is None:
            return Value(np.inf, np.inf) if previous is None else self.of(previous, None)
        moments = subproblem.reference.moments  # on the new model, which has moved its spreads
        if previous is None and not moments.controls.any():
            return Value(np.inf, np.inf)  # a guess without controls is no measure of any step
        objective = planner.problem.cost.score(moments) + (previous.answer.paid if previous else 0)
        violation = planner.violations(subproblem, moments).sum()
        return self._value(objective, violation, subproblem.virtual_control.defects)

    def quadratic_term(self, defects: Array) -> float:
        """w |g|^2 / 2."""
        assert self._subproblem.virtual_control is not None
        unit = self._subproblem.virtual_control.unit(self._scaling)
        return float(self.cost_unit * np.sum((defects / unit) ** 2) / 2)

    def next_multipliers(self, defects: Array) -> Array:
        """lambda + w g."""
        virtual = self._subproblem.virtual_control
        assert virtual is not None
        return virtual.multipliers + self.cost_unit * defects / virtual.unit(self._scaling) ** 2

    def _value(self, objective: float, violation: float, defects: Array | None) -> Value:
        penalty = self.penalty * violation
        if defects is None or (virtual := self._subproblem.virtual_control) is None:
            return Value(objective + penalty, objective)
        lagrangian = objective + float(np.sum(virtual.multipliers * defects))
        quadratic = self.quadratic_term(defects)
        return Value(lagrangian + quadratic + penalty, lagrangian, quadratic)
