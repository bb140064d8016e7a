"""The problems in cases/, whose costs come from a separate, slow transcription (good to 2e-5)."""

import json
from pathlib import Path

import gmlib as gm

FOLDER = Path(__file__).parent / "cases"


def read(name):
    return json.loads((FOLDER / f"{name}.json").read_text())


def problem(name, terminal="pooled"):
    case = read(name)
    costs = {"quadratic": gm.QuadraticCost, "norm": gm.NormCost, "fuel": gm.FuelCost}
    constraints = {"half_planes": gm.HalfPlanes, "norm_bound": gm.NormBound}
    target = gm.GaussianMixture if "weights" in case["target"] else gm.Gaussian
    return gm.Problem(
        system=gm.LinearSystem(case["A"], case["B"], D=case.get("D")),
        horizon=case["horizon"],
        initial=gm.GaussianMixture(**case["initial"]),
        target=target(**case["target"]),
        cost=costs[case["cost"].pop("kind")](**case["cost"]),
        constraints=[constraints[c.pop("kind")](**c) for c in case["constraints"]],
        terminal=terminal,
    )
