import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from sklearn import mixture

import gmlib as gm

TRUTH = gm.GaussianMixture(
    [0.5, 0.3, 0.2],
    [[0, 0], [6, 1], [-2, 7]],
    [[[1, 0.6], [0.6, 1]], [[0.3, 0], [0, 2]], [[1, -0.3], [-0.3, 0.2]]],
)
CLOUD = TRUTH.sample(900, seed=0)


@pytest.fixture(scope="module")
def fitted():
    return gm.GaussianMixture.fit(CLOUD)


def test_bic_recovers_the_mixture_that_made_the_cloud(fitted):
    np.testing.assert_allclose(fitted.weights, TRUTH.weights, atol=0.05)
    np.testing.assert_allclose(fitted.means, TRUTH.means, atol=0.25)
    np.testing.assert_allclose(fitted.covariances, TRUTH.covariances, atol=0.4)


@pytest.mark.parametrize("unit", [[1e-6, 1e-6], [1e6, 1e-6]])
def test_the_fit_is_the_same_in_any_units(fitted, unit):
    other = gm.GaussianMixture.fit(CLOUD * unit)
    np.testing.assert_allclose(other.weights, fitted.weights, rtol=1e-6)
    np.testing.assert_allclose(other.means / unit, fitted.means, atol=1e-6)
    covariances = other.covariances / np.outer(unit, unit)
    np.testing.assert_allclose(covariances, fitted.covariances, atol=1e-6)


def test_an_outlier_gets_a_kernel_of_its_own_and_leaves_the_others_alone(fitted):
    law = gm.GaussianMixture.fit(np.vstack([CLOUD, [1e3, 1e3]]))
    np.testing.assert_allclose(law.means, [*fitted.means, [1e3, 1e3]], atol=0.02)
    np.testing.assert_allclose(law.covariances[:3], fitted.covariances, atol=0.02)


@pytest.mark.parametrize("seed", range(3))
def test_a_small_gaussian_cloud_is_one_kernel(seed):
    cloud = np.random.default_rng(seed).normal(size=(60, 3))
    assert len(gm.GaussianMixture.fit(cloud).weights) == 1


def test_one_kernel_has_the_clouds_moments():
    law = gm.GaussianMixture.fit(CLOUD, kernels=1)
    np.testing.assert_allclose(law.mean, CLOUD.mean(axis=0))
    np.testing.assert_allclose(law.covariance, np.cov(CLOUD.T, bias=True), rtol=1e-6)


def test_a_coordinate_that_never_varies_gets_no_spread():
    law = gm.GaussianMixture.fit(np.column_stack([CLOUD, np.full(len(CLOUD), 0.1)]), kernels=3)
    assert not law.covariances[:, 2].any()
    assert law.means[:, 2].tolist() == [0.1] * 3


def narrowest(law):
    return np.sqrt(np.linalg.eigvalsh(law.covariances).min())


def test_a_coordinate_that_is_constant_in_one_cluster_stays_known_there():
    cloud = np.random.default_rng(0).normal(size=(500, 2))
    cloud[:300] = cloud[:300] * [1, 0] + [9, 0.1]
    law = gm.GaussianMixture.fit(cloud, kernels=2)
    assert (law.means[0, 1], law.covariances[0, 1].tolist()) == (0.1, [0, 0])


def test_a_linear_relation_between_coordinates_is_kept():
    law = gm.GaussianMixture.fit(np.column_stack([CLOUD, CLOUD @ [2, -1]]), kernels=3)
    np.testing.assert_allclose(law.covariances @ [2, -1, -1], 0, atol=1e-12)


@pytest.mark.parametrize("noise", [0, 1e-5])
@pytest.mark.parametrize("dimension", [1, 2, 4])
def test_resampled_particles_give_no_spikes(dimension, noise):
    rng = np.random.default_rng(dimension)
    cloud = rng.choice(rng.normal(size=(30, dimension)), 400, p=rng.dirichlet(np.ones(30)))
    cloud += noise * rng.normal(size=cloud.shape)
    assert len(gm.GaussianMixture.fit(cloud).weights) == 1
    assert narrowest(gm.GaussianMixture.fit(cloud, kernels=5)) > 0.05


@pytest.mark.parametrize("steps", [[1], [2, 2], [0.5, 2], [1e-12, 1], [0.37, 1, 3]])
def test_rounded_samples_give_no_spikes(steps):
    cloud = np.round(np.random.default_rng(0).normal(size=(400, len(steps))) / steps) * steps
    assert len(gm.GaussianMixture.fit(cloud).weights) == 1
    variances = np.diagonal(gm.GaussianMixture.fit(cloud, 4).covariances, axis1=1, axis2=2)
    assert np.all(variances >= 0.999 * np.square(steps) / 12)  # that of a uniform cell


def test_clusters_are_found_on_a_coarse_grid():
    cloud = gm.GaussianMixture([0.6, 0.4], [0, 7], 4).sample(1000, seed=0).round()
    np.testing.assert_allclose(gm.GaussianMixture.fit(cloud).means, [[0], [7]], atol=0.4)


def test_an_outlier_is_no_spike():
    law = gm.GaussianMixture.fit(np.vstack([CLOUD, [1e3, 1e3]]), kernels=4)
    assert np.linalg.eigvalsh(law.covariances[3]).min() > 0.5**2


@pytest.mark.parametrize("dimension", [2, 5])
@pytest.mark.parametrize("seed", range(4))
def test_long_clusters_side_by_side_are_found(dimension, seed):
    turn = stats.ortho_group.rvs(dimension, random_state=seed) if seed else np.eye(dimension)
    covariance = turn.T @ np.diag([0.01, 900, 9, 9, 9][:dimension]) @ turn
    truth = gm.GaussianMixture([0.4, 0.3, 0.3], np.outer(range(3), turn[0]), covariance)
    law = gm.GaussianMixture.fit(truth.sample(600, seed), kernels=3)
    np.testing.assert_allclose(np.sort(law.means @ turn[0]), [0, 1, 2], atol=0.05)


@pytest.mark.parametrize("scale", [1e-300, 1, 1e300])
def test_one_kernel_has_the_weighted_moments(scale):
    weights = np.random.default_rng(0).random(len(CLOUD))
    law = gm.GaussianMixture.fit(CLOUD, 1, weights=scale * weights)
    np.testing.assert_allclose(law.mean, np.average(CLOUD, axis=0, weights=weights))
    np.testing.assert_allclose(law.covariance, np.cov(CLOUD.T, aweights=weights, bias=True))


def test_importance_weights_recover_the_mixture_behind_them():
    cloud = np.random.default_rng(0).uniform([-6, -5], [9, 10], (4000, 2))
    law = gm.GaussianMixture.fit(cloud, weights=TRUTH.pdf(cloud))
    np.testing.assert_allclose(law.weights, TRUTH.weights, atol=0.06)
    np.testing.assert_allclose(law.means, TRUTH.means, atol=0.3)


def test_whole_weights_are_copies_and_a_weight_of_zero_is_no_sample():
    copies = np.random.default_rng(0).integers(4, size=len(CLOUD))
    weighted = gm.GaussianMixture.fit(np.where(copies[:, None], CLOUD, 1e9), 3, weights=copies)
    repeated = gm.GaussianMixture.fit(np.repeat(CLOUD, copies, axis=0), 3)
    np.testing.assert_allclose(weighted.means, repeated.means)
    np.testing.assert_allclose(weighted.covariances, repeated.covariances)


def test_weights_that_have_collapsed_give_the_one_particle_left():
    weights = np.exp(-50.0 * np.arange(len(CLOUD)))
    for kernels in (None, 3):
        law = gm.GaussianMixture.fit(CLOUD, kernels, weights=weights)
        np.testing.assert_allclose(law.mean, CLOUD[0])


@pytest.mark.parametrize("weights", [[1, 1], [1, -1, 1], [0, 0, 0], [1, np.nan, 1], "equal"])
def test_bad_weights_are_refused(weights):
    with pytest.raises(ValueError, match=r"^weights"):
        gm.GaussianMixture.fit(CLOUD[:3], weights=weights)


def test_fitting_never_swaps_the_warning_filters(monkeypatch):
    def refuse(*args, **kwargs):
        raise AssertionError("the filters belong to the whole process")

    before = list(warnings.filters)
    with monkeypatch.context() as patch, ThreadPoolExecutor(2) as pool:
        patch.setattr(warnings, "catch_warnings", refuse)
        first, second = pool.map(lambda _: gm.GaussianMixture.fit(CLOUD, 3), range(2))
    assert warnings.filters == before
    np.testing.assert_array_equal(first.means, second.means)


@pytest.mark.parametrize("kind", ["full", "tied", "diag", "spherical"])
def test_a_fitted_model_of_any_covariance_type_keeps_its_density(kind):
    model = mixture.GaussianMixture(2, covariance_type=kind, random_state=0).fit(CLOUD)
    law = gm.GaussianMixture.from_sklearn(model)
    np.testing.assert_allclose(law.logpdf(CLOUD), model.score_samples(CLOUD))


def test_what_cannot_be_fitted_is_refused():
    with pytest.raises(ValueError, match="one sample a row"):
        gm.GaussianMixture.fit(CLOUD.T)
    with pytest.raises(ValueError, match="kernels is 5, but only 4"):
        gm.GaussianMixture.fit(CLOUD[:4], kernels=5)
    with pytest.raises(ValueError, match="has been fitted"):
        gm.GaussianMixture.from_sklearn(mixture.GaussianMixture())
