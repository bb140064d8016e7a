"""Requirements that may give, at a price."""

import cvxpy as cp
import numpy as np

from gmlib.goals import Goal
from gmlib.program.subproblem import Subproblem
from gmlib.support.linalg import Array, Mask

# What a unit costs. Loosening a bound is a question about that bound alone; a budget is
# overspent only on the way to a policy, and there the cost should still steer.
PRICE_OF_BOUND, PRICE_OF_BUDGET = 1e5, 1e3
# Where all else may be broken too, that has to cost more again, so the bound comes cheaper.
PRICE_OF_BOUND_AMONG_OTHERS = 1e2


class Slacks:
    """Hands out the room that a subproblem allows, and charges for it."""

    def __init__(self, subproblem: Subproblem) -> None:
        self._subproblem = subproblem
        self._charges: list[tuple[float, cp.Variable]] = []
        self._give: dict[int, cp.Expression] = {}
        self._signs: list[cp.Constraint] = []
        self._breaches: list[cp.Variable] = []
        self._of_bound = PRICE_OF_BOUND_AMONG_OTHERS if subproblem.price else PRICE_OF_BOUND
        self._of_breach = subproblem.price * (self._of_bound if subproblem.relaxed else 1)
        self._given: list[cp.Variable] = []
        of_budget = max(PRICE_OF_BUDGET, 10 * self._of_bound * bool(subproblem.relaxed))
        self.overspend = self._priced(1, of_budget)[0] if subproblem.overspend else 0.0

    def room(self, constraint: int, chosen: Mask, units: Array) -> cp.Expression | float:
        """How far the bound of each chosen cell is raised, in its unit. A face gives as a whole."""
        if constraint not in self._subproblem.relaxed:
            return self._breach(int(chosen.sum()))
        widest = units.max(axis=(0, 1))
        self._given.append(self._priced(len(widest), self._of_bound))
        self._give[constraint] = give = cp.multiply(widest, self._given[-1])
        return give[np.nonzero(chosen)[2]] / units[chosen]

    def widening(self, goal: Goal) -> cp.Expression:
        """By what share of themselves the goal's deviations grow."""
        if goal.name not in self._subproblem.relaxed:
            return cp.sum(self._breach(1) if goal.pools and not goal.exact else 0.0)
        self._given.append(self._priced(1, self._of_bound))
        return self._given[-1][0]

    def charge(self, cost: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """The cost with the price of all the room that was handed out."""
        if not self._charges:
            return cost, []
        total = cost + sum(price * cp.sum(room) for price, room in self._charges)
        self._size = np.sqrt(max(price for price, _ in self._charges))
        if self._of_breach:  # it is rarely paid, and then says nothing of the objective's size
            self._size = self._of_breach / (
                10 if self._subproblem.violated else self._subproblem.price
            )
        signs = [room >= 0 for _, room in self._charges]
        self._signs = [sign for sign in signs if any(sign.args[1] is b for b in self._breaches)]
        return total / self._size, signs

    def give(self) -> dict[int, Array]:
        """After solving, the change of each face's bound."""
        return {c: np.maximum(np.asarray(give.value), 0) for c, give in self._give.items()}

    def paid(self) -> float:
        """After solving, what the give has added to the cost, in the cost's unit."""
        return self._of_bound * float(sum(np.sum(np.asarray(g.value)) for g in self._given))

    def violation(self) -> float:
        """After solving, by how many units the program knowingly broke a requirement."""
        return max([0.0, *(float(np.max(np.asarray(room.value))) for room in self._breaches)])

    def worth(self) -> float:
        """After solving, the most that a unit of violation would gain, in the terms of its price."""
        spare = [self._size * np.min(sign.dual_value) / self._of_breach for sign in self._signs]
        return self._subproblem.price * (1 - float(min(spare, default=1)))

    def _breach(self, size: int) -> cp.Expression | float:
        if not self._of_breach:
            return 0.0
        self._breaches.append(self._priced(size, self._of_breach))
        return self._breaches[-1]

    def _priced(self, size: int, price: float) -> cp.Variable:
        self._charges.append((price, room := cp.Variable(size)))
        return room
