import numpy as np
import pytest
from sampling import assert_flies

import gmlib as gm

I2 = np.eye(2)
LINE = gm.LinearSystem(1, 1), 6, gm.Gaussian(0, 4), gm.Gaussian(0, 4)


def test_a_waypoint_splits_the_trip_in_two():
    solution = gm.solve(gm.Problem(*LINE, waypoints=[gm.Waypoint(2, 3)]))
    assert solution.cost == pytest.approx(9 / 2 + 9 / 4, rel=1e-6)


def test_a_waypoint_bounds_the_covariance():
    solution = gm.solve(gm.Problem(*LINE, waypoints=gm.Waypoint(-3, 0, covariance=1)))
    assert solution.cost == pytest.approx((2 - 1) ** 2 / 4, rel=1e-5)
    assert solution.states[4].covariance == pytest.approx(1, rel=1e-5)


def test_free_coordinates_cost_nothing():
    start, end = gm.Gaussian([5, 2], 4 * I2), gm.Gaussian(0, 1)
    solution = gm.solve(gm.Problem(gm.LinearSystem(I2, I2), 4, start, end, target_coordinates=[1]))
    assert solution.cost == pytest.approx((2**2 + 1) / 4, rel=1e-5)
    assert solution.states[-1].mean == pytest.approx([5, 0], abs=1e-5)
    assert_flies(solution)


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"waypoints": gm.Waypoint(7, 0)}, r"waypoints\[0\].*step"),
        ({"waypoints": gm.Waypoint(0, 0)}, r"waypoints\[0\].*step"),
        ({"waypoints": gm.Waypoint(1, [0, 0])}, r"waypoints\[0\]"),
        ({"target_coordinates": [1]}, "target_coordinates"),
        ({"target_coordinates": [0, 0]}, "twice"),
    ],
)
def test_what_does_not_fit_is_refused(more, message):
    with pytest.raises(ValueError, match=message):
        gm.Problem(*LINE, **more)
