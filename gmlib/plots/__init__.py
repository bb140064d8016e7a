"""The standard plots. Each is one call on a solution, and none touches matplotlib's global style.

Plots of one panel take `ax=` and return it. Those with a panel for each coordinate or constraint
take `axes=` and return them, and `overview` and `density_grid` return their figure.

Coordinates are given by index, or by their names in the system's `state_names` or `control_names`.
A colour stands for the same initial kernel in every plot, and after ten the colours repeat.
"""

from gmlib.plots.allocation import risk_map
from gmlib.plots.convergence import history
from gmlib.plots.densities import animate_density, density, density_grid
from gmlib.plots.files import save
from gmlib.plots.histories import control_histories, margins, state_histories
from gmlib.plots.outcomes import fuel_histogram, terminal_scatter
from gmlib.plots.runs import control_magnitudes, overview, trajectories
from gmlib.plots.space import trajectories_3d

__all__ = [
    "animate_density",
    "control_histories",
    "control_magnitudes",
    "density",
    "density_grid",
    "fuel_histogram",
    "history",
    "margins",
    "overview",
    "risk_map",
    "save",
    "state_histories",
    "terminal_scatter",
    "trajectories",
    "trajectories_3d",
]
