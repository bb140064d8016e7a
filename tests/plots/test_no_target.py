"""Every plot of a problem that has no target."""

import drawn
import matplotlib.pyplot as plt
import numpy as np
import pytest

import gmlib as gm

pytestmark = pytest.mark.usefixtures("no_screen")


@pytest.fixture(scope="module")
def untargeted():
    initial = gm.GaussianMixture([0.5, 0.5], [[0, 0, 0], [1, 0, 0]], 0.01 * np.eye(3))
    finish = gm.HalfPlanes([-1, 0, 0], -2, risk=0.01, steps=[-1])
    system = gm.LinearSystem(np.eye(3), np.eye(3))
    return gm.solve(gm.Problem(system, 3, initial, None, constraints=[finish]))


@pytest.mark.parametrize(
    ("name", "options"),
    [(name, {}) for name in gm.plots.__all__ if name not in ("save", "density")]
    + [("density", {"step": 3})]
    + [(name, {"coordinates": 0}) for name in ("trajectories", "terminal_scatter")],
)
def test_no_target_is_drawn_or_missed(untargeted, name, options):
    result = getattr(gm.plots, name)(untargeted, **options)
    if name == "animate_density":
        assert result.to_jshtml().count("data:image/png") == 4
        return
    for ax in plt.gcf().axes:
        assert ax.has_data()
        assert np.isfinite([ax.get_xlim(), ax.get_ylim()]).all()
        assert "target" not in str([drawn.labels(ax), drawn.missing(ax)])
