"""Solutions as .npz files, with no pickle. docs/files.md gives the layout.

The keys are the names of the dataclasses' fields. A new field needs a default, which older files
take, and a higher VERSION. Renaming a field also needs a migration of the older keys in `_rebuild`.
"""

import zipfile
import zlib
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from gmlib.model.constraints.chance import HalfPlanes, NormBound
from gmlib.model.constraints.cone import Cone
from gmlib.model.constraints.keep_out import KeepOut, KeepOutPolytope
from gmlib.model.constraints.outputs import LinearOutput
from gmlib.model.constraints.waypoints import Waypoint
from gmlib.model.costs import CostSum, FuelCost, NormCost, QuadraticCost
from gmlib.model.distributions.gaussian import Gaussian, GaussianMixture
from gmlib.model.fingerprint import Fingerprint
from gmlib.model.function_cost import FunctionCost
from gmlib.model.problem import Problem
from gmlib.model.system.continuous_time import Rates
from gmlib.model.system.execution import Gates
from gmlib.model.system.linear import LinearSystem
from gmlib.model.system.linear_model import LinearModel
from gmlib.model.system.navigation import Navigation
from gmlib.model.system.nonlinear import NonlinearSystem
from gmlib.model.system.sensors import Sensors
from gmlib.model.system.user_function import Unsaved
from gmlib.policy import Policy
from gmlib.support.atomic_write import replacing
from gmlib.support.inputs import store
from gmlib.support.progress import TABLE, Row
from gmlib.verification import recheck
from gmlib.verification.flown import Flown

FORMAT, VERSION = "gmlib.Solution", 4
CONTENTS = ("problem", "policy", "cost", "history", "allocation", "lower_bound", "solves")
SINCE_ADDED: dict[str, Any] = {"sides": (), "flown": None, "fingerprint": None, "fits": ()}
CLASSES: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        *(Problem, Policy, LinearSystem, Gaussian, GaussianMixture),
        *(QuadraticCost, NormCost, FuelCost, HalfPlanes, NormBound),
        *(Cone, KeepOut, KeepOutPolytope, Waypoint, Navigation),
        *(NonlinearSystem, Unsaved, LinearModel, Flown, Fingerprint, Gates, Sensors),
        *(CostSum, FunctionCost, LinearOutput, Rates),
    )
}
UNREADABLE = zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, TypeError, ValueError


def write(path: str | PathLike[str], **contents: object) -> None:
    """Save the fields of a solution."""
    if Path(path).suffix.lower() == ".mat":
        raise ValueError("path ends in .mat, but save writes .npz; export_mat writes .mat")
    arrays: dict[str, Any] = {"format": FORMAT, "version": VERSION}
    for name in (*CONTENTS, *SINCE_ADDED):
        arrays |= _flatten(name, contents[name])
    if contents["log"] is not None:  # a reader that does not know the table can do without it
        arrays["iterations"] = contents["log"]
    with replacing(path) as file:
        np.savez_compressed(file, allow_pickle=False, **arrays)


def read(path: str | PathLike[str]) -> dict[str, Any]:
    """The fields of a saved solution."""
    with Path(path).expanduser().open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
        except UNREADABLE:
            raise ValueError(
                f"{path} is not a gmlib solution, or is cut short or damaged"
            ) from None
    if str(arrays.get("format")) != FORMAT:
        raise ValueError(f"{path} is not a gmlib solution: it has no format entry {FORMAT!r}")
    if (version := str(arrays.get("version"))) not in map(str, range(1, VERSION + 1)):
        raise ValueError(
            f"{path} has format version {version}, and this gmlib reads up to {VERSION}; "
            "if the file is newer, upgrade gmlib"
        )
    try:
        contents = {name: _rebuild(name, arrays) for name in CONTENTS}
        contents |= SINCE_ADDED | _parts("", list(SINCE_ADDED), arrays)
        if (log := arrays.get("iterations")) is not None:
            contents["log"] = np.array([Row(*row) for row in log.tolist()], TABLE)
        checked = (contents[name] for name in ("policy", "cost", "allocation", "sides", "flown"))
        fault = recheck.solution_fault(contents["problem"].fitted(contents["fits"]), *checked)
    except KeyError as error:
        raise ValueError(f"{path} is damaged, or from a newer gmlib: no {error}") from None
    except (AttributeError, IndexError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error}") from None
    if fault:
        raise ValueError(f"{path} holds a policy that does not solve its problem: {fault}")
    return contents


def difference(saved: object, given: object) -> str | None:
    """The first number or word in which two parts of a problem differ, outside a system."""
    ours, its = (_flatten("", each) for each in (saved, given))
    keys = (key for key in ours | its if not key.startswith("/system"))
    changed = (key for key in keys if not np.array_equal(ours.get(key, ()), its.get(key, ())))
    return next((f"{key[1:]} differs" for key in changed), None)


def _names(kind: Any) -> list[str]:
    return [field.name for field in fields(kind)] + ["rates"] * (kind is LinearSystem)


def _flatten(key: str, value: Any) -> dict[str, Any]:
    if value is None:
        return {f"{key}/type": "None"}
    if callable(value) and not isinstance(value, Unsaved):
        value = Unsaved()
    if isinstance(value, NonlinearSystem | Problem):
        value = value.without_code()
    arrays: dict[str, Any] = {f"{key}/type": type(value).__name__}
    if isinstance(value, tuple):
        arrays[f"{key}/length"] = len(value)
        parts = {str(index): part for index, part in enumerate(value)}
    elif type(value) in CLASSES.values():
        parts = {name: getattr(value, name) for name in _names(type(value))}
    elif isinstance(value, np.ndarray | np.generic | str | int | float):
        return {key: value}
    else:
        raise ValueError(
            f"{key} is a {type(value).__name__}, which the file format does not know; "
            "a dataclass can be listed in gmlib.io.storage.CLASSES"
        )
    for name, part in parts.items():
        arrays |= _flatten(f"{key}/{name}", part)
    return arrays


def _rebuild(key: str, arrays: dict[str, Any]) -> Any:
    if f"{key}/type" not in arrays:
        return arrays[key] if arrays[key].ndim else arrays[key].item()
    kind = str(arrays[f"{key}/type"])
    if kind == "None":
        return None
    if kind == "tuple":
        return tuple(_rebuild(f"{key}/{i}", arrays) for i in range(arrays[f"{key}/length"]))
    parts = _parts(f"{key}/", _names(CLASSES[kind]), arrays)
    rates = {"rates": parts.pop("rates")} if "rates" in parts else {}  # which is no argument
    store(made := CLASSES[kind](**parts), **rates)
    return made


def _parts(prefix: str, names: list[str], arrays: dict[str, Any]) -> dict[str, Any]:
    """Those of these names. A file of an earlier version lacks the ones that were added since."""
    if int(arrays["version"]) < VERSION:
        names = [name for name in names if arrays.keys() & {prefix + name, f"{prefix}{name}/type"}]
    return {name: _rebuild(prefix + name, arrays) for name in names}
