import numpy as np
import pytest
from problems import covariance
from sampling import assert_sample_matches
from scipy import stats

import gmlib as gm

RNG = np.random.default_rng(0)
LAW = gm.GaussianMixture([0.2, 0.8], RNG.normal(size=(2, 3)), [covariance(RNG, 3) for _ in "ab"])
POINTS = RNG.normal(size=(5, 4, 3))


def weighted_densities(points, keep):
    return np.stack(
        [
            weight * stats.multivariate_normal(mean[keep], S[np.ix_(keep, keep)]).pdf(points)
            for weight, mean, S in zip(LAW.weights, LAW.means, LAW.covariances, strict=True)
        ],
        axis=-1,
    )


def test_density_and_posterior_agree_with_scipy():
    each = weighted_densities(POINTS, [0, 1, 2])
    np.testing.assert_allclose(LAW.pdf(POINTS), each.sum(-1))
    np.testing.assert_allclose(LAW.posterior(POINTS), each / each.sum(-1, keepdims=True))


def test_marginal_keeps_the_chosen_coordinates_in_their_order():
    expected = weighted_densities(POINTS[..., :2], [2, 0]).sum(-1)
    np.testing.assert_allclose(LAW.marginal([2, 0]).pdf(POINTS[..., :2]), expected)


def test_log_density_is_finite_where_the_density_underflows():
    assert gm.Gaussian(0, 1).logpdf(1000) == pytest.approx(stats.norm.logpdf(1000))


def test_moments_hold_the_spread_between_kernels():
    law = gm.GaussianMixture([0.25, 0.75], [-3, 1], [1, 2])
    assert (law.mean.item(), law.covariance.item()) == pytest.approx((0, 0.25 * 10 + 0.75 * 3))


@pytest.mark.parametrize("name", ["weights", "means", "covariances", "mean", "covariance"])
def test_no_array_of_a_distribution_can_be_changed(name):
    for law in (LAW, gm.Gaussian([0, 0], np.eye(2))):
        with pytest.raises(ValueError, match="read-only"):
            getattr(law, name)[...] = 0


def test_samples_are_seeded_and_have_the_mixtures_moments():
    assert_sample_matches(LAW.sample(50_000, seed=1), LAW.mean, LAW.covariance)
    np.testing.assert_array_equal(LAW.sample(5, seed=1), LAW.sample(5, seed=1))
    assert not np.array_equal(LAW.sample(5, seed=1), LAW.sample(5, seed=2))


def test_a_singular_kernel_has_infinite_density_on_its_support_and_none_beside_it():
    law = gm.GaussianMixture([0.5, 0.5], np.zeros((2, 2)), [np.ones((2, 2)), np.eye(2)])
    expected = [np.inf, 0.5 * stats.norm.pdf(0.7) * stats.norm.pdf(0.6)]
    np.testing.assert_allclose(law.pdf([[0.7, 0.7], [0.7, 0.6]]), expected)


def test_a_point_on_a_kernel_of_lower_dimension_belongs_to_it():
    law = gm.GaussianMixture([0.01, 0.99], np.zeros((2, 2)), [np.ones((2, 2)), np.eye(2)])
    np.testing.assert_array_equal(law.posterior([[0.7, 0.7], [0.7, 0.6]]), [[1, 0], [0, 1]])
