"""What a subproblem may add to each linearised step of the means, so that it is always feasible."""

from dataclasses import dataclass

import numpy as np

from gmlib.program.scaling import Scaling
from gmlib.support.linalg import Array


@dataclass(frozen=True, eq=False)
class VirtualControl:
    """x_{k+1} = A x_k + B u_k + drift - xi_k, with the penalty lambda' xi + w |xi|^2 / 2.

    That is the augmented Lagrangian of SCvx*. Arrays have the shape (K, N, n).
    """

    defects: Array  # g: the xi that the reference needs
    multipliers: Array  # lambda, in units of the cost over those of the state
    weight: float  # w, for a cost of 1 and a xi that adds up to the size of the path
    # The controls' size that would mend the defects of the initial guess. While the virtual control
    # does most of the work, the reference's own controls are far too small to be the unit.
    least_size: float = 0.0
    correction: Array | float = 0.0  # added to the drift: the error that a first solution had

    def unit(self, scaling: Scaling) -> Array:
        """The xi, in each coordinate, whose quadratic term at one step is half the cost's unit."""
        kernels, horizon, _ = self.defects.shape
        return scaling.mean_size * scaling.state_unit / np.sqrt(self.weight * horizon / kernels)
