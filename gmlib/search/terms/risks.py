"""The risks as unknowns: `allocation="optimized"`.

quantile * spread is not convex when both vary, and the tail is no cone. Each is replaced by a
convex bound from above that is exact at the reference, so whatever the program finds within the
budget is truly feasible, and no worse than the reference.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import cvxpy as cp
import numpy as np
from scipy import sparse

from gmlib.paper.theorem_2 import ChanceRows
from gmlib.program.assembly import Program
from gmlib.program.subproblem import Iterate, Shortfalls, Subproblem, Term
from gmlib.scvx import Step
from gmlib.search.terms.relaxation import Relaxed
from gmlib.support.linalg import Array, Mask
from gmlib.verification.recheck import overspending

BUDGET_BACK_OFF = 2e-6  # kept back, so that the solver's error cannot overspend
# A whole budget counts as this many units of violation, so that a start which overspends is mended
# first, while the cost still steers.
BUDGET_UNITS = 30.0
_STRIDES = np.array([0.04, 0.15, 0.4, 0.8, 1.4, 2.4, 4, 7, 12, 60])
LOG_RISK_NODES = np.r_[-_STRIDES[::-1], 0, _STRIDES]  # around the reference's risk


@dataclass(frozen=True, eq=False)
class FreeRisks(Term):
    """The risks vary about those that the reference needs, in the cells of the program."""

    spreads: Sequence[Array] = ()  # the reference's
    holds: Sequence[Mask] = ()  # a risk can move only in a cell that the program holds
    stage = "risks"

    def moved(self, subproblem: Subproblem, iterate: Iterate, step: Step | None) -> Subproblem:
        moments = iterate.moments if subproblem.problem.linear else subproblem.reference.moments
        risks, spreads, holds = [], [], []
        for cells, given in zip(subproblem.cells, iterate.risks, strict=True):
            if subproblem.term(Relaxed):  # the risks are those on the bounds as it relaxed them
                slack = cells.slack(cells.clearance(iterate.moments), given)
                cells = cells.raised(-slack.min(axis=(0, 1), initial=0))
            used = cells.risk_in_use(clearance := cells.clearance(moments))
            if overspending([cells], moments.weights, [used]):  # no cell can then stay free
                used = cells.tube * cells.face_risks(used)
            risks.append(np.clip(used, cells.least_risk, cells.most_risk(moments.weights)))
            spreads.append(clearance.spreads)
            holds.append((risks[-1] > cells.least_risk) & cells.convex)
        return subproblem.with_term(replace(self, spreads=spreads, holds=holds), risks=risks)

    def charge(self, subproblem: Subproblem, shortfalls: Shortfalls) -> float:
        shortfalls["budget"] = np.array(BUDGET_UNITS * overspent(subproblem))
        return 0.0

    def add_to(self, program: Program) -> None:
        subproblem, weight = program.subproblem, BUDGET_UNITS * program.state.penalty
        excess = program.charged(1, weight)[0] if overspent(subproblem) else cp.Constant(0.0)
        for c, rows in program.chances.items():
            quantiles = _Quantiles(c, rows, subproblem)
            rows.margins = quantiles.margins(self.spreads[c])
            program.rules += quantiles.budget(excess)
            program.readers.append(quantiles.read)


def overspent(subproblem: Subproblem) -> float:
    """By what share its risks overspend a budget."""
    return overspending(subproblem.cells, subproblem.weights, subproblem.risks)


class _Quantiles:
    """Those of one constraint's cells in a program. For each tail, they are before + unit step."""

    def __init__(self, c: int, rows: ChanceRows, subproblem: Subproblem) -> None:
        self.c, self.rows = c, rows
        self.risks, self.weights = subproblem.risks[c], subproblem.weights
        self.before = rows.cells.quantiles(self.risks)[rows.chosen].T
        self.units = np.maximum(self.before / 10, 1)  # quantiles for any tails run to thousands
        self.steps = [cp.Variable(len(rows.step)) for _ in self.before]

    def margins(self, spreads: Array) -> list[Callable[[cp.Expression], cp.Expression]]:
        """From each spread to its margin, which is exact at the reference's `spreads`."""
        own = (spreads[self.rows.chosen] / self.rows.unit[:, None]).T
        each = zip(self.before, self.units, self.steps, own, strict=True)
        return [partial(_product, *one) for one in each]

    def budget(self, excess: cp.Expression) -> list[cp.Constraint]:
        """sum alpha_i tail(quantile) <= risk. The tail is convex, so its chords lie above it."""
        cells, chosen, risks, weights = self.rows.cells, self.rows.chosen, self.risks, self.weights
        ranges = 0 * risks + cells.least_risk, cells.most_risk(weights)
        own, least, most = (cells.face_risks(each)[chosen] for each in (risks, *ranges))
        nodes = np.clip(own[:, None] * np.exp(LOG_RISK_NODES), least[:, None], most[:, None])
        weight = weights[:, None, None] * cells.weights * cells.tube / cells.constraint.risk
        shares, share, rules = weight[chosen, None] * nodes, cp.Variable(len(own)), []
        for tail, unit, step in zip(cells.tails, self.units, self.steps, strict=True):
            places = (tail.quantile(nodes) - tail.quantile(own)[:, None]) / unit[:, None]
            cell, node = np.nonzero(np.diff(places) < -1e-9)
            slope = np.diff(shares)[cell, node] / np.diff(places)[cell, node]
            chords = shares[cell, node] + cp.multiply(slope, step[cell] - places[cell, node])
            rules += [share[cell] >= chords, step <= places[:, 0], step >= places[:, -1]]
        outside = cells.spent(weights, risks * ~chosen) / cells.constraint.risk
        entries = np.ones(len(own)), (self.rows.row % len(outside), np.arange(len(own)))
        totals = sparse.csr_array(entries, (len(outside), len(own)))
        return [*rules, totals @ share <= 1 - BUDGET_BACK_OFF - outside + excess]

    def read(self, subproblem: Subproblem) -> Subproblem:
        """With the risks that the solver chose."""
        cells, chosen = self.rows.cells, self.rows.chosen
        own, risks = self.risks.copy(), list(subproblem.risks)
        found = self.before + self.units * np.array([step.value for step in self.steps])
        each = [tail.risk(q) for tail, q in zip(cells.tails, found, strict=True)]
        own[chosen] = np.max(each, axis=0) * (cells.tube + 0 * own)[chosen]
        risks[self.c] = np.minimum(own, cells.most_risk(self.weights))
        return replace(subproblem, risks=risks)


def _product(
    q: Array, unit: Array, a: cp.Variable, s: Array, spread: cp.Expression
) -> cp.Expression:
    """(q + unit a) spread, about the spread s, by the bound a b <= r (a + b / r)^2 / 4."""
    r = np.maximum(s * unit, 1e-2 * (s * unit).max() + 1e-9) / np.maximum(q / unit, 1)
    both = a + cp.multiply(unit / r, spread - s)
    return cp.multiply(q, spread) + cp.multiply(s * unit, a) + cp.multiply(r / 4, cp.square(both))
