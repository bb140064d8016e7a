import numpy as np
import pytest
from sampling import assert_flies, outside
from scipy import stats

import gmlib as gm

I3 = np.eye(3)


def test_the_mean_clears_the_cone_by_both_quantiles():
    # Nothing can shrink the last step's noise, so the least height is known.
    system, angle = gm.LinearSystem(0 * I3, I3, 0.1 * I3), 0.6
    cone = gm.Cone([0, 0, 0], [0, 0, 2], angle, risk=0.02, steps=[1])
    law = gm.Gaussian([0, 0, 0], I3)
    solution = gm.solve(gm.Problem(system, 2, law, law, constraints=cone))
    height = 0.1 * (stats.norm.isf(0.01) + stats.chi.isf(0.01, 2) / np.tan(angle))
    assert solution.states[1].mean == pytest.approx([0, 0, height], abs=1e-5)
    assert_flies(solution)


def test_a_line_is_inside_on_its_safe_interval():
    rng = np.random.default_rng(0)
    cone = gm.Cone([1, 0, -1], [1, 2, 2], 0.7, risk=0.1)
    G, g, bounds = cone.faces(3)
    start, slope = rng.normal(size=(2, 500, 3))
    low, high = cone.safe_interval(start @ G[0].T + g, slope @ G[0].T, bounds)
    t = np.linspace(-30, 30, 301)
    points = start[:, None] + t[:, None] * slope[:, None]
    assert np.array_equal(outside(cone, points), (t < low[:, None]) | (t > high[:, None]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(([0, 0], [0, 1], 30), "radians"), (([0, 0], [0, 0], 1), "axis"), (([0], [0, 1], 1), "apex")],
)
def test_a_bad_cone_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        gm.Cone(*arguments, risk=0.1)
