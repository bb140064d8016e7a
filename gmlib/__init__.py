"""Chance-constrained Gaussian mixture steering (Kumagai and Oguri, IEEE CDC 2024).

The public interface is the names below, `gmlib.plots` and `gmlib.examples`. Other modules are
internal and may change.
"""

from importlib import import_module
from types import ModuleType

from gmlib import _moved, examples
from gmlib.allocation import IRA
from gmlib.constraints.chance import HalfPlanes, NormBound
from gmlib.constraints.cone import Cone
from gmlib.constraints.keep_out import KeepOut, KeepOutPolytope
from gmlib.constraints.waypoints import Waypoint
from gmlib.costs import FuelCost, NormCost, QuadraticCost
from gmlib.distributions.gaussian import Gaussian, GaussianMixture
from gmlib.io.samples import read_samples
from gmlib.problem import Problem
from gmlib.risk import joint_risk
from gmlib.solution import Solution, load
from gmlib.steering import solve
from gmlib.support.errors import InfeasibleError, SolverError
from gmlib.sweeps import sweep
from gmlib.system.execution import Gates
from gmlib.system.linear import LinearSystem
from gmlib.system.navigation import Navigation
from gmlib.system.nonlinear import NonlinearSystem

__version__ = "0.1.0"

__all__ = [
    "IRA",
    "Cone",
    "FuelCost",
    "Gates",
    "Gaussian",
    "GaussianMixture",
    "HalfPlanes",
    "InfeasibleError",
    "KeepOut",
    "KeepOutPolytope",
    "LinearSystem",
    "Navigation",
    "NonlinearSystem",
    "NormBound",
    "NormCost",
    "Problem",
    "QuadraticCost",
    "Solution",
    "SolverError",
    "Waypoint",
    "examples",
    "joint_risk",
    "load",
    "read_samples",
    "solve",
    "sweep",
]


def __getattr__(name: str) -> ModuleType:
    """`gmlib.plots` loads matplotlib, so it is imported on first use."""
    if name != "plots" and name not in {*_moved.MOVED, *_moved.FOLDERS}:
        raise AttributeError(f"module 'gmlib' has no attribute {name!r}")
    return import_module(f"gmlib.{name}")
