"""The standard plots. Each is one call on a solution, and none touches matplotlib's global style.

Plots of one panel take `ax=` and return it; those of several return their figure.
"""

from gmlib.plots.allocation import history, risk_map
from gmlib.plots.densities import animate_density, density, density_grid
from gmlib.plots.flights import control_magnitudes, overview, trajectories
from gmlib.plots.style import save

__all__ = [
    "animate_density",
    "control_magnitudes",
    "density",
    "density_grid",
    "history",
    "overview",
    "risk_map",
    "save",
    "trajectories",
]
