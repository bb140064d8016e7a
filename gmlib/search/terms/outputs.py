"""Constraints and waypoints on the user's functions, and on nonlinear motion between the steps.

Each output y = f(z) is linearised statistically, as a step is, and gets a virtual control as a step
does. Its defect is how far the y that a constraint is held to lies from the true one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from math import prod

import numpy as np

from gmlib.model.constraints.cells import faced
from gmlib.model.constraints.outputs import LinearOutput, Output
from gmlib.model.goals import goals
from gmlib.model.problem import Problem
from gmlib.program.assembly import Program
from gmlib.program.subproblem import Iterate, Subproblem, Term
from gmlib.scvx import Step
from gmlib.search.differences import mean_change
from gmlib.search.regression import regression
from gmlib.search.terms import dynamics
from gmlib.search.terms.duration import by_stretch
from gmlib.support.linalg import Array, Indices, compressed, nonzero_or, root


@dataclass(frozen=True, eq=False)
class Outputs(Term):
    """Its flat arrays hold (K, rows, q) of each output in turn: the constraints, then waypoints."""

    defects: Array = field(default_factory=lambda: Term.defects)
    defect_units: Array = field(default_factory=lambda: Term.defects)
    stretch_slopes: Array | float = 0.0
    error: float = 0.0

    def fitted(self, subproblem: Subproblem) -> Subproblem:
        problem, moments = subproblem.problem, subproblem.reference.moments
        fits, z, slopes = list(problem.fits), moments.of("both"), []
        for index, output, *_ in _each(subproblem):
            function = partial(_values, subproblem, problem, output)
            fit = regression(function, z[:, output.steps], subproblem.units.both, output.function)
            fits[index] = _with_noise(subproblem, output, LinearOutput(*fit))
            at = partial(_values, subproblem, output=output, points=z[:, output.steps][..., 0])
            slopes.append(0 * fit[1] + (by_stretch(subproblem, at) if output.shares.any() else 0))
        term = replace(self, stretch_slopes=np.concatenate(slopes, axis=None))
        return with_fits(subproblem.with_term(term), fits)

    def placed(self, subproblem: Subproblem) -> Subproblem:
        """With the reference's y where it is held: on a waypoint, or off by its last defect."""
        problem, moments, defects, units = subproblem.problem, subproblem.reference.moments, [], []
        for index, output, fit, where in _each(subproblem):
            y = fit.of(moments, output.steps)[..., 0]
            defects.append(self.defects[where] if self.defects.size else 0 * y)
            if index >= len(problem.cells):
                goal = subproblem.goals[index - len(problem.outputs)]
                defects[-1] = goal.averaged(y[:, 0] - goal.means - goal.offsets)[:, None]
            move = np.linalg.norm(fit.slopes * subproblem.units.both, axis=-1).max(axis=(0, 1))
            unit = nonzero_or(np.maximum(move, np.abs(defects[-1]).max(axis=(0, 1))))
            # Where y is flat it keeps its unit, or its defect would be one unit however small.
            kept = (move == 0) * self.defect_units[where] if self.defects.size else 0 * y
            units.append(np.maximum(unit * np.sqrt(len(y)), kept))
        flat, unit = np.concatenate(defects, axis=None), np.concatenate(units, axis=None)
        on_path = subproblem.stage == "path"  # a policy is judged on the true outputs, as a whole
        error = on_path * np.abs(flat / unit).max() / dynamics.PATH_TOLERANCE
        term = replace(self, defects=flat, defect_units=unit, error=float(error))
        return _shifted(subproblem.with_term(term), -flat)

    def add_to(self, program: Program) -> None:
        subproblem, (xi, correction) = program.subproblem, program.virtual[type(self)]
        shift = program.stretched(self.stretch_slopes) + (self.defects + correction)
        shift, count = -1.0 * xi + shift, len(subproblem.cells)
        for index, *_, where in _each(subproblem):
            if rows := program.chances.get(index):
                own = shift[where[rows.kernel, rows.row, :, None]]
                rows.g = (rows.picked(rows.cells.G) @ own)[..., 0] + rows.g
            elif index >= count:
                goal = program.goals[index - count - len(subproblem.problem.waypoints)]
                goal.miss += (1 / goal.unit) * shift[where[:, 0]]
        program.readers.append(lambda solved: _shifted(solved, shift.value))

    def true_defects(self, iterate: Iterate, subproblem: Subproblem) -> Array:
        """Where a constraint has slack, y can follow the error of the linearisation for nothing."""
        solved, old, new = iterate.subproblem, subproblem.reference.moments, iterate.moments
        xi = iterate.defects[type(self)]
        found, first = xi.copy(), {index: fit for index, _, fit, _ in _each(subproblem)}
        for index, output, fit, where in _each(solved):
            before = first[index].of(old, output.steps)[..., 0] + self.defects[where]
            f, g = (partial(_values, subproblem, s.problem, output) for s in (subproblem, solved))
            true = before + mean_change(f, g if output.shares.any() else f, old, new, output.steps)
            error = true - fit.of(new, output.steps)[..., 0] - xi[where]
            if index < len(solved.cells):
                cells = solved.cells[index]
                slack = np.maximum(cells.slack(cells.clearance(new), solved.risks[index]), 0)
                moves = np.linalg.norm(np.matvec(cells.G, error[:, :, None]), axis=-1)
                room = np.min(slack / nonzero_or(2 * moves, 1e-200), axis=-1, keepdims=True)
                error *= cells.convex * (1 - np.minimum(room, 1))
            found[where] += error
        return found

    def moved(self, subproblem: Subproblem, iterate: Iterate, step: Step | None) -> Subproblem:
        """Only its defects. The dynamics, which move after it, have every term fitted anew."""
        defects = 0.0 if step is None else step.trial.actual.defects
        own = subproblem.split(defects)[subproblem.terms.index(self)]
        return subproblem.with_term(replace(self, defects=own))

    def lagrangian(self, subproblem: Subproblem, problem: Problem, z: Array, lam: Array) -> Array:
        total = np.zeros(z.shape[:-1])
        for _, output, _, where in _each(subproblem):
            y = _values(subproblem, problem, output, z[:, output.steps])
            np.add.at(total.swapaxes(0, 1), output.steps, np.matvec(y, lam[where]).swapaxes(0, 1))
        return total


def with_fits(subproblem: Subproblem, fits: Sequence[LinearOutput | None]) -> Subproblem:
    """With these linear outputs in its problem, its cells and its goals."""
    problem = subproblem.problem.fitted(fits)
    cells = faced(problem.cells, [each.sides for each in subproblem.cells])
    new = goals(problem, subproblem.weights, subproblem.routes.destinations)
    each = zip(subproblem.goals, new, strict=True)
    aims = [replace(g, pools=old.pools, exact=old.exact, mixture=old.mixture) for old, g in each]
    return replace(subproblem, problem=problem, cells=cells, goals=aims)


def _each(subproblem: Subproblem) -> Iterator[tuple[int, Output, LinearOutput, Indices]]:
    """Each output, with its index in the problem, its fit, and its places in the flat arrays."""
    problem, taken = subproblem.problem, 0
    for index, (output, fit) in enumerate(zip(problem.outputs, problem.fits, strict=True)):
        if output is not None and fit is not None:
            shape = len(subproblem.weights), len(output.steps), output.size
            yield index, output, fit, taken + np.arange(prod(shape)).reshape(shape)
            taken += prod(shape)


def _values(subproblem: Subproblem, problem: Problem, output: Output, points: Array) -> Array:
    return output.at(dynamics.of(subproblem).of(problem).impatient(), points)


def _with_noise(subproblem: Subproblem, output: Output, fit: LinearOutput) -> LinearOutput:
    """With the white noise and the execution error of its step so far."""
    problem, z = subproblem.problem, subproblem.reference.moments.of("both")
    if not (z[..., 1:].any() and output.shares.any()):  # a path has no spread, and gets no noise
        return fit
    steps, z, (_, n, m) = dynamics.of(subproblem).of(problem), z[:, output.steps], problem.shape
    columns, shift = steps.white_noise(z[..., 0], partial(output.at, steps))
    if (gates := problem.execution_error) is not None:
        roots = root(gates.covariance(z[:, :, n:])).mT @ np.eye(m, n + m, n)
        errors = problem.controlled.take(output.steps, mode="clip")[:, None, None] * roots
        around = z[:, :, None, :, 0].repeat(m, axis=2)
        up, down = (output.at(steps, around, errors=sign * errors) for sign in (1, -1))
        columns = np.concatenate([columns, (up - down).mT / 2], axis=-1)
    return LinearOutput(fit.slopes, fit.offsets + shift, compressed(fit.noise, columns))


def _shifted(subproblem: Subproblem, shifts: Array) -> Subproblem:
    fits = list(subproblem.problem.fits)
    for index, _, fit, where in _each(subproblem):
        fits[index] = replace(fit, offsets=fit.offsets + shifts[where])
    return with_fits(subproblem, fits)
