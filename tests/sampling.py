"""Judging sampled runs, from a problem's fields alone."""

import numpy as np

import gmlib as gm


def violation_rate(constraint, runs):
    paths = runs.states if constraint.on == "state" else runs.controls
    default = slice(1 if constraint.on == "state" else 0, None)
    paths = paths[:, default if constraint.steps is None else constraint.steps]
    if isinstance(constraint, gm.HalfPlanes):
        return np.any(paths @ constraint.a.T > constraint.b, axis=(1, 2)).mean()
    images = paths if constraint.G is None else paths @ constraint.G.T
    images = images if constraint.g is None else images + constraint.g
    return np.any(np.linalg.norm(images, axis=2) > constraint.limit, axis=1).mean()


def assert_risks_kept(problem, runs, allowance=0):
    """`allowance` is in standard errors, for policies that use up nearly all their risk."""
    for constraint, reported in zip(problem.constraints, runs.violation_rates, strict=True):
        rate, error = violation_rate(constraint, runs), np.sqrt(constraint.risk / len(runs.states))
        assert rate == reported
        assert rate <= constraint.risk + allowance * error


def assert_sample_matches(points, mean, covariance):
    """To within five standard errors, with room for tails heavier than a Gaussian's."""
    count, scale = len(points), np.sqrt(np.diag(covariance)) + 1e-9 * np.abs(points).max()
    assert np.abs((points.mean(axis=0) - mean) / scale).max() < 5 / np.sqrt(count)
    error = (np.cov(points.T) - covariance) / np.outer(scale, scale)
    assert np.abs(error).max() < 12 / np.sqrt(count)


def assert_moments_match(solution, runs):
    for laws, paths in ((solution.states, runs.states), (solution.controls, runs.controls)):
        for k, law in enumerate(laws):
            assert_sample_matches(paths[:, k], law.mean, law.covariance)


def kurtosis_score(points):
    """Mardia's kurtosis, in standard errors from that of a Gaussian."""
    (count, n), offsets = points.shape, points - points.mean(axis=0)
    squared = np.sum(offsets @ np.linalg.inv(np.cov(points.T)) * offsets, axis=1)
    return (np.mean(squared**2) - n * (n + 2)) / np.sqrt(8 * n * (n + 2) / count)
