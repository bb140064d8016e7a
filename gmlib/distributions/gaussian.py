"""Gaussians and Gaussian mixtures. Covariances may be singular."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from gmlib.distributions import fitting, splitting
from gmlib.distributions.posterior import posterior
from gmlib.support import display, inputs
from gmlib.support.linalg import Array, deviations, nonzero_or, root, thin_root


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
        """Draw a (samples, n) array."""
        count = inputs.as_rows("samples", samples, self.dimension)
        rng = inputs.as_generator(seed)
        labels = rng.choice(len(self.weights), count, p=self.weights)
        points = rng.standard_normal((count, self.dimension))
        for i, factor in enumerate(root(self.covariances)):
            points[labels == i] = self.means[i] + points[labels == i] @ factor.T
        return points

    def logpdf(self, x: ArrayLike) -> Array:
        """The log density at points of shape (..., n).

        A singular kernel has no density: it adds +inf on its support and nothing off it.
        """
        points = inputs.as_points("x", x, self.dimension)
        unit, logs = nonzero_or(deviations(self.covariance)), []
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
        """The density at points of shape (..., n). See `logpdf`."""
        return np.exp(self.logpdf(x))

    def posterior(self, x: ArrayLike) -> Array:
        """lambda_i(x), the probability that x came from each kernel, with shape (..., K).

        A point on a kernel of lower dimension belongs to it. Where kernels are singular or
        nearly so, x may have been rounded, and a point beside such a kernel can belong to it too.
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
    """N(mean, covariance), with shapes (n,) and (n, n)."""

    mean: Array
    covariance: Array

    def __init__(self, mean: ArrayLike, covariance: ArrayLike) -> None:
        mean = inputs.as_vector("mean", mean)
        matrix = np.atleast_2d(inputs.as_array("covariance", covariance))
        if matrix.shape != (mean.size, mean.size):
            raise ValueError(
                f"covariance must have shape {(mean.size, mean.size)} to match the mean; "
                f"got {np.shape(covariance)}"
            )
        matrix = inputs.as_semidefinite("covariance", matrix)
        inputs.store(self, mean=mean, covariance=matrix)
        inputs.store(self, weights=np.ones(1), means=mean[None], covariances=matrix[None])

    def marginal(self, coordinates: ArrayLike) -> Gaussian:
        """The distribution of the chosen coordinates, counted from 0."""
        keep = inputs.as_indices("coordinates", coordinates, self.dimension - 1)
        return Gaussian(self.mean[keep], self.covariance[np.ix_(keep, keep)])

    def split(self, kernels: int, *, direction: ArrayLike | None = None) -> GaussianMixture:
        """A mixture of narrower kernels in a row, with exactly this mean and covariance.

        In each kernel, `direction @ x` has kernels^(-3/8) of its standard deviation. By default
        that is the longest axis of the covariance, in the units given; if they are mixed, name
        the direction that matters.

        The far tails along it are lighter than the Gaussian's, so small risks are understated.
        Beyond 3 standard deviations, 3, 5 and 9 kernels keep 53%, 94% and 98% of the probability;
        beyond 4, they keep 9%, 20% and 87%.
        """
        return GaussianMixture(*splitting.split(self.mean, self.covariance, kernels, direction))

    def __repr__(self) -> str:
        return f"Gaussian({display.count(self.dimension, 'dimension')})"


@dataclass(frozen=True, init=False, eq=False, repr=False)
class GaussianMixture(Distribution):
    """sum_i weights[i] N(means[i], covariances[i]), with shapes (K,), (K, n) and (K, n, n).

    One (n, n) covariance serves for every kernel. `mean` and `covariance` are the mixture's own.
    """

    weights: Array
    means: Array
    covariances: Array

    def __init__(self, weights: ArrayLike, means: ArrayLike, covariances: ArrayLike) -> None:
        weights = _as_weights(weights)
        means = _as_means(means, len(weights))
        inputs.store(
            self, weights=weights, means=means, covariances=_as_covariances(covariances, means)
        )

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
        """The distribution of the chosen coordinates, counted from 0."""
        keep = inputs.as_indices("coordinates", coordinates, self.dimension - 1)
        covariances = self.covariances[:, keep][:, :, keep]
        return GaussianMixture(self.weights, self.means[:, keep], covariances)

    @classmethod
    def fit(
        cls,
        samples: ArrayLike,
        kernels: int | None = None,
        seed: inputs.Seed = 0,
        weights: ArrayLike | None = None,
    ) -> GaussianMixture:
        """Fit a (samples, n) cloud, heaviest kernel first. The fit is the same in any units.

        Without `kernels`, their number is the one from 1 to 10 with the lowest BIC. `weights`
        has one for each sample, on any scale. Copies left by resampling count as one sample, and
        no kernel is narrower than the grid to which the samples were rounded.
        """
        return cls(*fitting.fit(samples, kernels, seed, weights))

    @classmethod
    def from_sklearn(cls, model: Any) -> GaussianMixture:
        """Take over a fitted scikit-learn mixture of any `covariance_type`."""
        return cls(*fitting.parameters(model))

    def __repr__(self) -> str:
        kernels = display.count(len(self.weights), "kernel")
        return f"GaussianMixture({kernels}, {display.count(self.dimension, 'dimension')})"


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
        raise ValueError(
            f"means must have shape ({kernels}, n), a row for each of the weights; "
            f"got {means.shape}"
        )
    return means.reshape(kernels, -1)


def _as_covariances(value: ArrayLike, means: Array) -> Array:
    (kernels, n), matrices = means.shape, inputs.as_array("covariances", value)
    if n == 1 and matrices.size in (1, kernels):
        matrices = matrices.reshape(-1, 1, 1)
    elif matrices.shape not in ((n, n), (kernels, n, n)):
        raise ValueError(
            f"covariances must have shape {(kernels, n, n)} or {(n, n)} to match the means; "
            f"got {matrices.shape}"
        )
    matrices = inputs.as_semidefinite("covariances", matrices)
    return np.broadcast_to(matrices, (kernels, n, n)).copy()
