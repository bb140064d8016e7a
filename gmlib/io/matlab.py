"""A policy as a .mat file. docs/files.md gives the layout."""

from os import PathLike

import numpy as np
from scipy.io import savemat

from gmlib.policy import Policy
from gmlib.support.atomic_write import replacing


def write(path: str | PathLike[str], policy: Policy) -> None:
    """Vectors become columns and matrices come first, so `gains(:, :, k, i)` is one gain.

    A policy that version 1 can hold is written as version 1. Version 2 has no `A` and `B`, so that
    a program for version 1 stops, where it would otherwise apply the policy wrongly.
    """
    model, count = policy.model, len(policy.gains)
    vectors = {
        "weights": policy.kernels.weights,
        "means": policy.kernels.means,
        "centers": policy.centers,
        "feedforward": policy.feedforward,
        "offsets": policy.offsets,
    }
    matrices = {
        "covariances": policy.kernels.covariances,
        "gains": policy.gains,
        "noise_gains": 0 * policy.gains if policy.noise_gains is None else policy.noise_gains,
    }
    if (
        plain := not model.drift.any()
        and policy.navigation is None
        and policy.linearization is None
    ):
        matrices |= {"A": model.A[0], "B": model.B[0]}
    else:
        A, B, drift = (
            np.broadcast_to(a, (count, *a.shape[1:])) for a in (model.A, model.B, model.drift)
        )
        matrices |= {"model_A": A, "model_B": B}
        vectors["model_drift"] = drift
    if policy.navigation is not None and model.filter_gains is not None:
        C = policy.navigation.sensors(len(policy.feedforward))[0]
        matrices |= {"C": C, "filter_gains": model.filter_gains}
    contents = {name: array.T for name, array in vectors.items()}
    contents |= {name: array.mT.T for name, array in matrices.items()}
    with replacing(path) as file:
        savemat(file, contents | {"version": np.array(1.0 if plain else 2.0)})
