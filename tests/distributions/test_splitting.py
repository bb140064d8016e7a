import re
from pathlib import Path

import numpy as np
import pytest
from problems import covariance
from scipy import stats

import gmlib as gm

FULL = covariance(np.random.default_rng(0), 3)
COVARIANCES = {
    "regular": FULL,
    "tiny": 1e-30 * FULL,
    "mixed units": FULL * np.outer([1e-9, 1e9, 1], [1e-9, 1e9, 1]),
    "a line": np.outer([1, -2, 3], [1, -2, 3]),
    "a known coordinate": np.diag([4, 0, 1]),
    "a point": np.zeros((3, 3)),
}


def tail(kernels, x):
    law = gm.Gaussian(0, 1).split(kernels)
    return stats.norm.sf(np.c_[x], law.means[:, 0], law.covariances[:, 0, 0] ** 0.5) @ law.weights


@pytest.mark.parametrize("kernels", [1, 2, 5, 40])
@pytest.mark.parametrize("name", COVARIANCES)
def test_the_moments_are_kept_and_the_longest_axis_narrows(name, kernels):
    matrix = COVARIANCES[name]
    spread = np.sqrt(np.diag(matrix))
    unit = np.where(spread > 0, spread, 1)
    law = gm.Gaussian(3 * unit, matrix).split(kernels)
    assert len(law.weights) == kernels
    np.testing.assert_allclose(law.mean, 3 * unit, rtol=1e-13)
    np.testing.assert_allclose((law.covariance - matrix) / np.outer(unit, unit), 0, atol=1e-13)
    assert not law.covariances[:, spread == 0].any()
    axes, variances, _ = np.linalg.svd(matrix)
    narrowed = axes[:, 0] @ law.covariances @ axes[:, 0]
    np.testing.assert_allclose(narrowed, variances[0] * kernels**-0.75)


def test_a_split_along_a_coordinate_is_the_same_in_any_units():
    unit = np.array([1e-9, 1e9, 1])
    law = gm.Gaussian(np.zeros(3), FULL).split(3, direction=[2, 0, 0])
    other = gm.Gaussian(np.zeros(3), FULL * np.outer(unit, unit)).split(3, direction=[1, 0, 0])
    np.testing.assert_allclose(law.covariances[:, 0, 0], FULL[0, 0] * 3**-0.75)
    np.testing.assert_allclose(other.means / unit, law.means, atol=1e-12)
    np.testing.assert_allclose(other.covariances / np.outer(unit, unit), law.covariances)


def test_more_kernels_come_closer_to_the_gaussian():
    x = np.linspace(-6, 6, 601)
    gaps = [
        np.abs(tail(kernels, x) - stats.norm.sf(x)).max() for kernels in (2, 3, 5, 7, 9, 15, 25)
    ]
    assert gaps == sorted(gaps, reverse=True)
    assert gaps[2] < 0.0025  # five kernels


def test_the_tails_are_those_in_the_manual():
    page = (Path(__file__).parents[2] / "docs" / "limits.md").read_text()
    rows = re.findall(r"^\| (\d+)((?: \| \d\.\d\d){5}) \|$", page, re.MULTILINE)
    assert len(rows) == 7
    for kernels, cells in rows:
        ratios = tail(int(kernels), [2, 3, 4, 5]) / stats.norm.sf([2, 3, 4, 5])
        stated = [float(cell) for cell in cells.split("|")[1:]]
        np.testing.assert_allclose([int(kernels) ** -0.375, *ratios], stated, atol=0.0051)


@pytest.mark.parametrize("kernels", [0, 2.5, 1001, "three"])
def test_a_bad_number_of_kernels_is_refused(kernels):
    with pytest.raises(ValueError, match=r"^kernels"):
        gm.Gaussian(0, 1).split(kernels)


@pytest.mark.parametrize("direction", [[0, 0], [1, -1], [1, 0, 0], [np.nan, 1]])
def test_a_bad_direction_is_refused(direction):
    with pytest.raises(ValueError, match=r"^direction"):
        gm.Gaussian([0, 0], np.ones((2, 2))).split(3, direction=direction)
