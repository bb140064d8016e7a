"""The loop alone, on plain nonlinear programs whose optima are known."""

import ast
from dataclasses import dataclass, replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

from gmlib import scvx
from gmlib.scvx import Loop, Settings, Stop, Trial, Value


def slopes(function, z):
    steps = 1e-6 * np.eye(len(z))
    return np.array([np.subtract(function(z + h), function(z - h)) / 2e-6 for h in steps]).T


@dataclass(frozen=True)
class Program:
    """Minimise f(z) such that g(z) = 0 and low <= z <= high, with f and g linearised at z."""

    f: object
    g: object
    z: np.ndarray
    low: float = -1e3
    high: float = 1e3
    final = False

    def at(self, z):
        outside = np.maximum(np.maximum(self.low - z, z - self.high) - 1e-7, 0)
        return Value(self.f(z), np.array(self.g(z)), outside.sum())

    @property
    def value(self):
        return self.at(self.z)

    @property
    def units(self):
        return 1.0, np.ones(len(self.value.defects))

    @property
    def error(self):
        return np.abs(self.value.defects).max() / 1e-7

    def solve(self, state):
        d = cp.Variable(len(self.z))
        cost = self.value.cost + slopes(self.f, self.z) @ d
        xi = self.value.defects + slopes(self.g, self.z) @ d + state.correction
        outside = cp.sum(cp.pos(self.low - self.z - d) + cp.pos(self.z + d - self.high))
        merit = cost + cp.sum(cp.multiply(state.multipliers, xi)) + state.penalty * outside
        merit += state.defect_weight / 2 * cp.sum_squares(xi)
        cp.Problem(cp.Minimize(merit + state.trust_weight * cp.sum_squares(d))).solve("CLARABEL")
        actual = self.at(z := self.z + d.value)
        return Trial(z, Value(cost.value, xi.value, actual.violation), actual)

    def about(self, step):
        return replace(self, z=step.trial.point)


def finished(program, report=id, **options):
    loop = Loop(program, **{"settings": Settings(tolerance=1e-7)} | options)
    for step in loop:
        report(step)
    return loop.model.z, loop


def circle(z):
    return [z @ z - 1]


CIRCLE = Program(lambda z: z[0] + z[1], circle, np.array([2.0, -0.5]))


def test_the_lowest_point_of_a_circle_and_its_multiplier():
    z, loop = finished(CIRCLE)
    assert loop.stop is Stop.CONVERGED
    assert z == pytest.approx(-np.sqrt([0.5, 0.5]), abs=1e-3)
    assert loop.state.multipliers == pytest.approx([np.sqrt(0.5)], rel=1e-2)


def test_a_bound_that_cuts_the_circle():
    z, loop = finished(replace(CIRCLE, f=lambda z: 3 + z[0], low=-0.6))
    assert loop.stop is Stop.CONVERGED
    assert z == pytest.approx([-0.6, 0.8], abs=1e-5) or z == pytest.approx([0.8, -0.6], abs=1e-5)


def test_the_box_of_a_given_surface_with_the_most_volume_is_a_cube():
    box = Program(lambda z: -z.prod(), lambda z: [z @ np.roll(z, 1) - 3], np.array([0.4, 1, 2]), 0)
    assert finished(box)[0] == pytest.approx([1, 1, 1], abs=2e-3)


def test_a_step_that_only_the_curvature_spoils_is_corrected():
    """On the circle this cost is -z_0, but every straight step leaves the circle."""

    class Uncorrected(Program):
        def solve(self, state):
            return super().solve(replace(state, correction=0.0))

    stiff, counts = scvx.State(defect_weight=1e4), []
    for kind in (Program, Uncorrected):
        steps, each = [], kind(lambda z: 2 - z[0], circle, np.array([np.cos(2.0), np.sin(2.0)]))
        assert finished(each, state=stiff, report=steps.append)[0][0] == pytest.approx(1, abs=1e-5)
        counts.append(len(steps))
    assert counts[0] < counts[1]


def test_a_function_that_fails_far_away_only_shortens_the_step():
    def root(z):
        if z[0] <= 0:
            raise ArithmeticError
        return [np.sqrt(z[0]) - 0.1]

    program = Program(lambda z: 1 + z[0], root, np.array([4.0]))
    assert finished(program, failures=(ArithmeticError,))[0] == pytest.approx([0.01], abs=1e-6)
    with pytest.raises(ArithmeticError):
        finished(program)


@pytest.mark.parametrize(
    ("changes", "settings", "reasons"),
    [
        ({"g": lambda z: [z @ z + 1]}, {}, (Stop.DEFECTS, Stop.TRUST_REGION)),
        ({"low": 1.0, "high": 0.0}, {}, (Stop.STALLED,)),
        ({}, {"max_iterations": 3}, (Stop.ITERATIONS,)),
    ],
)
def test_it_says_why_it_gave_up(changes, settings, reasons):
    assert finished(replace(CIRCLE, **changes), settings=Settings(**settings))[1].stop in reasons


def test_it_stops_where_each_new_model_only_moves_the_optimum_about():
    class Shifting(Program):
        def about(self, step):
            return replace(self, z=step.trial.point, low=0.1 * np.sin(2 * len(steps)))

    steps, line = [], Shifting(lambda z: 3 + z.sum(), lambda z: [z[0] - z[1]], np.zeros(2), 0.05)
    assert finished(line, report=steps.append)[1].stop is Stop.SETBACKS
    assert len(steps) < 20


def test_it_imports_nothing_of_steering():
    nodes = ast.walk(ast.parse(Path(scvx.__file__).read_text()))
    ours = {n.module for n in nodes if isinstance(n, ast.ImportFrom) and "gmlib" in n.module}
    assert ours == {"gmlib.support.linalg"}
