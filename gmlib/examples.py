"""The example of the paper's numerical section, and what the notebooks need to be run again."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path

import numpy as np

from gmlib.constraints.chance import HalfPlanes, NormBound
from gmlib.distributions.gaussian import Gaussian, GaussianMixture
from gmlib.problem import Problem
from gmlib.support import inputs
from gmlib.system.linear import LinearSystem

_PACKAGE = Path(__file__).parent
# A wheel carries the notebooks inside the package; a checkout has them beside it.
NOTEBOOKS = (_PACKAGE if (_PACKAGE / "notebooks").is_dir() else _PACKAGE.parent) / "notebooks"

PAPER = {"state_risk": 0.005, "control_risk": 0.005, "control_limit": 6.5, "horizon": 20}


def paper(
    *,
    state_risk: float = 0.005,
    control_risk: float = 0.005,
    control_limit: float = 6.5,
    horizon: int = 20,
) -> Problem:
    """The problem of Figure 2: a planar double integrator, state (x, y, vx, vy), for 4 seconds.

    Its constraints are the corridor and then the control bound. Under uniform risk it only just
    has a policy: a limit of 6.49, a state risk of 0.0047, or 19 or 22 steps leave none.
    """
    dt = 4 / inputs.as_count("horizon", horizon, inputs.MAX_HORIZON)
    covariance = np.diag([0.05, 0.05, 0.01, 0.01])
    return Problem(
        system=LinearSystem(
            np.eye(4) + dt * np.eye(4, k=2), np.kron([[dt**2 / 2], [dt]], np.eye(2))
        ),
        horizon=horizon,
        initial=GaussianMixture(
            [0.3, 0.4, 0.3],
            np.array([[5, -1, 5, 0], [3.5, 0.5, 8, 0], [4, -0.5, 7, 0]]),
            covariance,
        ),
        target=Gaussian([8, 5.5, 0, 0], covariance),
        constraints=[
            HalfPlanes(
                [[1.3, -1, 0, 0], [-1.0, 1, 0, 0]], [11, -1], risk=state_risk, name="corridor"
            ),
            NormBound(control_limit, risk=control_risk, name="control bound"),
        ],
    )


def caveat(parameters: Mapping[str, object], **described: object) -> str:
    """A warning in Markdown if a notebook's `parameters` are not those that its text describes.

    It is empty if they are. A notebook passes `globals()`.
    """
    if missing := [name for name in described if name not in parameters]:
        raise ValueError(f"parameters must have an entry for {', '.join(missing)}")
    changed = [f"`{name}`" for name, value in described.items() if parameters[name] != value]
    if not changed:
        return ""
    return (
        f"**This run changes {', '.join(changed)}.** The text, and all that it quotes from the "
        "paper, describes the default parameters and may not hold here.\n"
    )


def locate(path: str | PathLike[str]) -> Path:
    """`path`, or the file of that name beside the notebooks if only that exists."""
    given = Path(path).expanduser()
    return NOTEBOOKS / given if not given.exists() and (NOTEBOOKS / given).is_file() else given
