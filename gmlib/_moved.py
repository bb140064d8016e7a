"""Import paths of earlier releases, such as `gmlib.errors` and `gmlib.model.costs`, keep working.

Only modules that held public objects are listed.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "cli": "command.cli",
    "errors": "support.errors",
    "notebook_runs": "command.notebook_runs",
    "samples": "io.samples",
    "flight.flown": "verification.flown",
    "flight.policy": "policy",
    "flight.simulation": "simulation",
    "loops.allocation": "allocation",
    "model.cone": "constraints.cone",
    "model.constraints": "constraints.chance",
    "model.costs": "costs",
    "model.distributions": "distributions.gaussian",
    "model.keep_out": "constraints.keep_out",
    "model.linear_model": "system.linear_model",
    "model.navigation": "system.navigation",
    "model.nonlinear_system": "system.nonlinear",
    "model.problem": "problem",
    "model.system": "system.linear",
    "model.user_function": "system.user_function",
    "model.waypoints": "constraints.waypoints",
}
FOLDERS = {name.partition(".")[0] for name in MOVED if "." in name}


class Redirect(MetaPathFinder, Loader):
    """Makes an old name the very module that it now is, loaded only when it is asked for."""

    def find_spec(self, name: str, path: object, target: object = None) -> ModuleSpec | None:
        package, _, module = name.partition(".")
        if package != "gmlib" or not (module in MOVED or module in FOLDERS):
            return None
        return ModuleSpec(name, self, is_package=module in FOLDERS)

    def exec_module(self, module: ModuleType) -> None:
        old = module.__name__.partition(".")[2]
        if old in MOVED:
            sys.modules[module.__name__] = import_module(f"gmlib.{MOVED[old]}")
        for folder, _, name in (path.partition(".") for path in MOVED):
            if name and folder == old:
                setattr(module, name, import_module(f"gmlib.{old}.{name}"))


# It comes first, since a checkout can keep an old folder for the bytecode that is left in it.
sys.meta_path.insert(0, Redirect())
