"""A number that carries a unit is refused, since its unit would be ignored."""

import numpy as np
import pandas as pd
import pytest

import gmlib as gm


def quantity(value, **unit):
    """As astropy's have a `unit`, and pint's and unyt's have `units`."""
    return np.asarray(value, float).view(type("Quantity", (np.ndarray,), unit))


@pytest.mark.parametrize("attribute", ["unit", "units"])
def test_alone_or_in_a_list(attribute):
    with pytest.raises(ValueError, match="angle carries the unit deg"):
        gm.Cone([0, 0], [0, 1], quantity(1.5, **{attribute: "deg"}), risk=0.01)
    with pytest.raises(ValueError, match="means carries the unit km"):
        gm.GaussianMixture([0.5, 0.5], [[0.0], [quantity(1, **{attribute: "km"})]], 1)


def test_as_the_result_of_a_function():
    system = gm.NonlinearSystem(lambda x, u, k: quantity(x + u, unit="km"), 1, 1)
    with pytest.raises(ValueError, match="step returned the unit km"):
        system.advance(0, [0], [1])


def test_radians_and_a_column_named_unit_are_plain_numbers():
    assert gm.Cone([0, 0], [0, 1], quantity(0.5, unit="rad"), risk=0.01).angle == 0.5
    assert gm.Gaussian(pd.Series({"unit": 1, "y": 2}), np.eye(2)).mean.tolist() == [1, 2]
