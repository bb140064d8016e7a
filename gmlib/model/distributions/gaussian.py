"""Gaussians and Gaussian mixtures. Covariances may be singular."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from gmlib.model.distributions import fitting, splitting
from gmlib.model.distributions.posterior import posterior
from gmlib.support import display, inputs
from gmlib.support.linalg import Array, Indices, deviations, root, scales, thin_root


class Distribution:
    """What a Gaussian, as a mixture of one kernel, shares with any other mixture."""

    weights: Array  # (K,), the paper's alpha
    means: Array  # (K, n)
    covariances: Array  # (K, n, n)
    mean: Array  # (n,)
    covariance: Array  # (n, n)

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return self.means.shape[1]

    def sample(self, samples: int, seed: inputs.Seed = None) -> Array:
        """Draw independent samples.

        Parameters
        ----------
        samples : int
            How many.
        seed : int or numpy.random.Generator, optional
            By default each call differs.

        Returns
        -------
        numpy.ndarray, (samples, n)
            One in each row.

        Raises
        ------
        ValueError
            If they would not fit in memory.

        Examples
        --------
        >>> import gmlib as gm
        >>> mixture = gm.GaussianMixture([0.5, 0.5], [[-1], [1]], 1)
        >>> mixture.sample(5, seed=0).shape
        (5, 1)
        """
        count = inputs.as_rows("samples", samples, self.dimension)
        rng = inputs.as_generator(seed)
        labels = rng.choice(len(self.weights), count, p=self.weights)
        points = rng.standard_normal((count, self.dimension))
        for i, factor in enumerate(root(self.covariances)):
            points[labels == i] = self.means[i] + points[labels == i] @ factor.T
        return points

    @inputs.labelled(x="sx")
    def logpdf(self, x: ArrayLike) -> Array:
        """The logarithm of the probability density.

        A singular kernel has no density. It adds +inf on its support, and nothing off it.

        Parameters
        ----------
        x : array_like, (..., n)
            The points.

        Returns
        -------
        numpy.ndarray, (...)
            A value for each point.

        Raises
        ------
        ValueError
            If the points have the wrong shape, or are not finite.

        Examples
        --------
        >>> import gmlib as gm
        >>> round(float(gm.Gaussian(0, 1).logpdf([0])), 4)
        -0.9189
        """
        points = inputs.as_points("x", x, self.dimension)
        unit, logs = scales(self.covariance), []
        for i in np.flatnonzero(self.weights):
            factor, inverse = thin_root(self.covariances[i])
            offset, spread = points - self.means[i], deviations(self.covariances[i])
            whitened = offset @ inverse.T
            if len(inverse) < self.dimension:
                rounding = 1e-5 * spread + 1e-12 * (abs(points) + unit)
                outside = np.any(np.abs(offset - whitened @ factor.T) > rounding, axis=-1)
                logs.append(np.where(outside, -np.inf, np.inf))
            else:
                volume = np.linalg.slogdet(factor / spread[:, None])[1] + np.log(spread).sum()
                squares = np.sum(whitened**2, axis=-1) + self.dimension * np.log(2 * np.pi)
                logs.append(np.log(self.weights[i]) - volume - squares / 2)
        return logsumexp(logs, axis=0)

    def pdf(self, x: ArrayLike) -> Array:
        """The probability density. See `logpdf` for singular kernels.

        Parameters
        ----------
        x : array_like, (..., n)
            The points.

        Returns
        -------
        numpy.ndarray, (...)
            A value for each point.

        Raises
        ------
        ValueError
            If the points have the wrong shape, or are not finite.

        Examples
        --------
        >>> import gmlib as gm
        >>> round(float(gm.Gaussian(0, 1).pdf([0])), 4)
        0.3989
        """
        return np.exp(self.logpdf(x))

    @inputs.labelled(x="sx")
    def posterior(self, x: ArrayLike) -> Array:
        r"""The probability that a point came from each kernel, the paper's lambda.

        .. math:: \lambda_i(x) \propto \alpha_i \, \mathcal N(x; \mu_i, \Sigma_i)

        A point on a kernel of lower dimension belongs to it. Where kernels are singular or nearly
        so, x may have been rounded, and a point beside such a kernel can belong to it too.

        Parameters
        ----------
        x : array_like, (..., n)
            The points.

        Returns
        -------
        numpy.ndarray, (..., K)
            Probabilities that sum to 1 for each point.

        Raises
        ------
        ValueError
            If the points have the wrong shape, or are not finite.

        Examples
        --------
        >>> import gmlib as gm
        >>> mixture = gm.GaussianMixture([0.5, 0.5], [[-1], [1]], 1)
        >>> mixture.posterior([0])
        array([0.5, 0.5])
        """
        points, live = inputs.as_points("x", x, self.dimension), self.weights > 0
        kernels = self.weights[live], self.means[live], self.covariances[live]
        odds = np.zeros((points.size // self.dimension, len(live)))
        odds[:, live] = posterior(points.reshape(-1, self.dimension), *kernels)
        return odds.reshape(*points.shape[:-1], -1)

    def _repr_html_(self) -> str:
        columns = zip(self.weights, self.means, deviations(self.covariances), strict=True)
        rows = [(i, *row) for i, row in enumerate(columns)]
        return display.table(repr(self), ("kernel", "weight", "mean", "standard deviation"), rows)


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Gaussian(Distribution):
    r"""The Gaussian distribution :math:`\mathcal N(\text{mean}, \text{covariance})`.

    It is also a mixture of one kernel, with `weights`, `means` and `covariances`.

    Parameters
    ----------
    mean : array_like, (n,)
        A number will do in one dimension.
    covariance : array_like, (n, n)
        Positive semidefinite. It holds variances, and not standard deviations.

    Raises
    ------
    ValueError
        If the shapes disagree, or the covariance is not symmetric and positive semidefinite.

    Examples
    --------
    >>> import gmlib as gm
    >>> gm.Gaussian([8, 5.5], [[0.05, 0], [0, 0.05]])
    Gaussian(2 dimensions)
    """

    mean: Array
    covariance: Array

    @inputs.labelled(mean="x", covariance="xx")
    def __init__(self, mean: ArrayLike, covariance: ArrayLike) -> None:
        mean = inputs.as_vector("mean", mean)
        matrix = np.atleast_2d(inputs.as_array("covariance", covariance))
        if matrix.shape != (mean.size, mean.size):
            wanted = f"{(mean.size, mean.size)} to match the mean"
            raise inputs.shape_error("covariance", wanted, np.shape(covariance))
        matrix = inputs.as_semidefinite("covariance", matrix)
        inputs.store(self, mean=mean, covariance=matrix)
        inputs.store(self, weights=np.ones(1), means=mean[None], covariances=matrix[None])

    def marginal(self, coordinates: ArrayLike) -> Gaussian:
        """The distribution of some of the coordinates.

        Parameters
        ----------
        coordinates : sequence of int
            Which ones, counted from 0.

        Returns
        -------
        Gaussian
            Of those coordinates, in that order.

        Raises
        ------
        ValueError
            If there is no such coordinate.

        Examples
        --------
        >>> import gmlib as gm
        >>> gm.Gaussian([1, 2], [[1, 0], [0, 4]]).marginal([1]).mean
        array([2.])
        """
        keep = inputs.as_indices("coordinates", coordinates, self.dimension - 1)
        return Gaussian(self.mean[keep], self.covariance[np.ix_(keep, keep)])

    @inputs.labelled(direction="x")
    def split(self, kernels: int, *, direction: ArrayLike | None = None) -> GaussianMixture:
        """Split it into a row of narrower kernels, with exactly this mean and covariance.

        Narrow kernels suit nonlinear dynamics, since each gets its own linearisation. The far
        tails along the split are lighter than the Gaussian's, so small risks are understated.
        Beyond 3 standard deviations, 3, 5 and 9 kernels keep 53%, 94% and 98% of the probability.
        Beyond 4, they keep 9%, 20% and 87%.

        Parameters
        ----------
        kernels : int
            How many. In each, ``direction @ x`` has ``kernels ** (-3 / 8)`` of its deviation.
        direction : array_like, (n,), optional
            The default is the longest axis of the covariance, in the units given. If those are
            mixed, name the direction that matters.

        Returns
        -------
        GaussianMixture
            The kernels, in their order along the direction.

        Raises
        ------
        ValueError
            If `kernels` is out of range, or the direction has the wrong shape or no variance.

        Examples
        --------
        >>> import gmlib as gm
        >>> gm.Gaussian(0, 4).split(3).covariance.round(6)
        array([[4.]])
        """
        return GaussianMixture(*splitting.split(self.mean, self.covariance, kernels, direction))

    def __repr__(self) -> str:
        return f"Gaussian({display.count(self.dimension, 'dimension')})"


@dataclass(frozen=True, init=False, eq=False, repr=False)
class GaussianMixture(Distribution):
    r"""A weighted sum of K Gaussian distributions, which are called its kernels.

    .. math:: p(x) = \sum_i \alpha_i \, \mathcal N(x; \mu_i, \Sigma_i)

    Its attributes `mean` and `covariance` are those of the whole mixture.

    Parameters
    ----------
    weights : array_like, (K,)
        They are not negative, and sum to 1.
    means : array_like, (K, n)
        A row for each kernel.
    covariances : array_like, (K, n, n) or (n, n)
        One for each kernel, or one for all. They may be singular.

    Raises
    ------
    ValueError
        If the shapes disagree, the weights do not sum to 1, or a covariance is not one.

    Examples
    --------
    >>> import gmlib as gm
    >>> mixture = gm.GaussianMixture([0.5, 0.5], [[-1], [1]], 1)
    >>> mixture.covariance
    array([[2.]])
    """

    weights: Array
    means: Array
    covariances: Array

    @inputs.labelled(weights="k", means="kx", covariances="xx")
    def __init__(self, weights: ArrayLike, means: ArrayLike, covariances: ArrayLike) -> None:
        weights = _as_weights(weights)
        means = _as_means(means, len(weights))
        covariances = _as_covariances(covariances, means)
        inputs.store(self, weights=weights, means=means, covariances=covariances)

    @cached_property
    def mean(self) -> Array:  # type: ignore[override]
        """The mean of the whole mixture, the paper's mu^g."""
        return inputs.frozen(self.means[0] + self.weights @ (self.means - self.means[0]))

    @cached_property
    def covariance(self) -> Array:  # type: ignore[override]
        """The covariance of the whole mixture, within and between kernels."""
        offsets = self.means - self.mean
        each = self.covariances + offsets[:, :, None] * offsets[:, None, :]
        return inputs.frozen(np.tensordot(self.weights, each, 1))

    def marginal(self, coordinates: ArrayLike) -> GaussianMixture:
        """The distribution of some of the coordinates.

        Parameters
        ----------
        coordinates : sequence of int
            Which ones, counted from 0.

        Returns
        -------
        GaussianMixture
            Of those coordinates, in that order.

        Raises
        ------
        ValueError
            If there is no such coordinate.

        Examples
        --------
        >>> import gmlib as gm
        >>> gm.GaussianMixture([1], [[1, 2]], [[1, 0], [0, 4]]).marginal([1]).mean
        array([2.])
        """
        keep = inputs.as_indices("coordinates", coordinates, self.dimension - 1)
        covariances = self.covariances[:, keep][:, :, keep]
        return GaussianMixture(self.weights, self.means[:, keep], covariances)

    @classmethod
    @inputs.labelled(samples="Sx", weights="s")
    def fit(
        cls,
        samples: ArrayLike,
        kernels: int | None = None,
        seed: inputs.Seed = 0,
        weights: ArrayLike | None = None,
    ) -> GaussianMixture:
        """Fit a mixture to samples, by expectation-maximisation. The fit is the same in any units.

        Copies left by resampling count as one sample, and no kernel is narrower than the grid to
        which the samples were rounded.

        Parameters
        ----------
        samples : array_like, (S, n)
            One in each row.
        kernels : int, optional
            By default, the number from 1 to 10 with the lowest Bayesian information criterion.
        seed : int or numpy.random.Generator, default 0
            Of the starting points.
        weights : array_like, (S,), optional
            Those of a particle filter, on any scale.

        Returns
        -------
        GaussianMixture
            With the heaviest kernel first.

        Raises
        ------
        ValueError
            If the samples are not finite, or are too few for so many kernels.

        Examples
        --------
        >>> import gmlib as gm
        >>> cloud = gm.GaussianMixture([0.7, 0.3], [[-5], [5]], 1).sample(500, seed=0)
        >>> gm.GaussianMixture.fit(cloud).means.round()
        array([[-5.],
               [ 5.]])
        """
        return cls(*fitting.fit(samples, kernels, seed, weights))

    @classmethod
    def from_sklearn(cls, model: Any) -> GaussianMixture:
        """Take over a mixture that scikit-learn has fitted.

        Parameters
        ----------
        model : sklearn.mixture.GaussianMixture
            Of any `covariance_type`.

        Returns
        -------
        GaussianMixture
            With the same kernels.

        Raises
        ------
        ValueError
            If the model is not a fitted mixture.

        Examples
        --------
        >>> import gmlib as gm
        >>> from sklearn.mixture import GaussianMixture
        >>> gm.GaussianMixture.from_sklearn(GaussianMixture().fit([[0], [2]])).mean.round(6)
        array([1.])
        """
        return cls(*fitting.parameters(model))

    def __repr__(self) -> str:
        kernels = display.count(len(self.weights), "kernel")
        return f"GaussianMixture({kernels}, {display.count(self.dimension, 'dimension')})"


def draw_kernels(law: Distribution, points: Array, rng: np.random.Generator) -> Indices:
    """For each point, kernel i with the probability lambda_i that the point came from it."""
    cumulative = law.posterior(points).cumsum(axis=1)
    return np.sum(cumulative <= rng.random((len(points), 1)) * cumulative[:, -1:], axis=1)


def _as_weights(value: ArrayLike) -> Array:
    weights = inputs.as_vector("weights", value)
    inputs.as_count("the number of kernels (weights)", len(weights), inputs.MAX_KERNELS)
    if weights.min() < 0:
        raise ValueError(f"weights must not be negative; got {weights.min():g}")
    error = abs(weights.sum() - 1)
    if error > inputs.ROUNDING:
        raise ValueError(f"weights must sum to 1; they sum to {weights.sum():.9g}")
    # Weights that are normalised already keep their bits, so a copy samples identically.
    return weights / weights.sum() if error > 1e-14 else weights


def _as_means(value: ArrayLike, kernels: int) -> Array:
    means = inputs.as_array("means", value)
    if kernels == 1:
        return inputs.as_vector("means of one kernel", means)[None]
    if means.ndim == 0 or len(means) != kernels or np.squeeze(means[0]).ndim > 1:
        wanted = f"({kernels}, n), a row for each of the weights"
        raise inputs.shape_error("means", wanted, means.shape)
    return means.reshape(kernels, -1)


def _as_covariances(value: ArrayLike, means: Array) -> Array:
    (kernels, n), matrices = means.shape, inputs.as_array("covariances", value)
    if n == 1 and matrices.size in (1, kernels):
        matrices = matrices.reshape(-1, 1, 1)
    elif matrices.shape not in ((n, n), (kernels, n, n)):
        wanted = f"{(kernels, n, n)} or {(n, n)} to match the means"
        raise inputs.shape_error("covariances", wanted, matrices.shape)
    matrices = inputs.as_semidefinite("covariances", matrices)
    return np.broadcast_to(matrices, (kernels, n, n)).copy()
