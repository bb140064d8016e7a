"""Finding the notebooks, reading their parameters, and running them through papermill."""

import ast
import math
import os
import signal
import sys
import tempfile
import uuid
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from subprocess import Popen
from typing import Any, cast

from jupyter_client.kernelspec import KernelSpec
from jupyter_client.manager import AsyncKernelManager
from jupyter_core.utils import ensure_event_loop

from gmlib import examples

FOLDER = examples.NOTEBOOKS
# In bytes. macOS allows a socket's path 104, and Jupyter appends a number for each channel.
LONGEST_SOCKET_PATH = 95


def shipped() -> list[Path]:
    """The project's notebooks, in order."""
    return sorted(FOLDER.glob("[0-9]*.ipynb"))


def find(name: str) -> Path:
    """A notebook from its path, its name or its number."""
    if name.endswith(".ipynb") and Path(os.path.expanduser(name)).is_file():
        return Path(name).expanduser().resolve()
    for path in shipped():
        if name in (path.name, path.stem) or name.zfill(2) == path.stem.split("_")[0]:
            return path
    raise ValueError(f"no notebook {name!r}; choose from {', '.join(p.stem for p in shipped())}")


def defaults(path: Path) -> dict[str, Any]:
    """The names and values in a notebook's parameters cell."""
    import nbformat  # here, since it takes seconds that `gmlib --help` need not wait

    try:
        cells = nbformat.read(path, as_version=4).cells
        source = "\n".join(c.source for c in cells if "parameters" in c.metadata.get("tags", ()))
        values = {}
        for line in ast.parse(source).body:
            if isinstance(line, ast.Assign):
                values[ast.unparse(line.targets[0])] = ast.literal_eval(line.value)
            elif isinstance(line, ast.AnnAssign) and line.value is not None:
                values[ast.unparse(line.target)] = ast.literal_eval(line.value)
    except (nbformat.ValidationError, AttributeError, SyntaxError, ValueError) as error:
        raise ValueError(f"{path.name} needs a parameters cell of plain values: {error}") from None
    return values


def parse(name: str, text: str, default: Any) -> Any:
    """The value that `text` spells, if it is of the default's kind. papermill would only guess."""
    if isinstance(default, str):
        if not name.endswith("_file"):
            return text
        if not Path(text).expanduser().is_file():
            raise ValueError(f"parameter {name}: there is no file {text!r}")
        return str(Path(text).expanduser().resolve())  # the notebook runs in another folder
    try:
        return _like(ast.literal_eval(text.title() if isinstance(default, bool) else text), default)
    except (OverflowError, SyntaxError, TypeError, ValueError):
        kinds = {bool: "true or false", int: "a whole number", float: "a number"}
        kinds[list] = "a list of one or more values"
        wanted = f"{kinds.get(type(default), 'a Python literal')}, such as {default}"
        raise ValueError(f"parameter {name} must be {wanted}; got {text!r}") from None


def _like(value: Any, default: Any) -> Any:
    if isinstance(default, list) and isinstance(value, list | tuple):
        if default and not value:
            raise ValueError
        return [_like(item, default[0]) if default else item for item in value]
    if type(default) in (int, float) and type(value) in (int, float):
        if math.isfinite(value) and type(default)(value) == value:
            return type(default)(value)
    elif default is None or type(value) is type(default):
        return value
    raise ValueError


class Kernels:
    """The kernels of one run, so that another thread can end them. Ctrl-C does not reach them."""

    def __init__(self) -> None:
        self._processes: list[Popen] = []
        self._stopped = False

    def add(self, process: Popen) -> None:
        self._processes.append(process)
        if self._stopped:
            self.stop()

    def stop(self) -> None:
        """End those that run, with their workers, and any that is still starting."""
        self._stopped = True
        for process in [each for each in self._processes if each.poll() is None]:
            with suppress(OSError):  # it has just ended
                if os.name == "posix":
                    os.killpg(process.pid, signal.SIGKILL)
                else:
                    process.kill()


class _OwnKernel(AsyncKernelManager):
    """Starts this very interpreter, even if the user has another kernel called python3."""

    kernels: Kernels

    def __init__(self, **options: Any) -> None:
        # Socket files keep the kernel off the network, and parallel kernels off each other's ports.
        socket = os.path.join(tempfile.gettempdir(), f"gmlib-{uuid.uuid4().hex[:12]}")
        if os.name == "posix" and len(os.fsencode(socket)) <= LONGEST_SOCKET_PATH:
            options |= {"transport": "ipc", "ip": socket}
        super().__init__(**options)

    @property
    def kernel_spec(self) -> KernelSpec:
        command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
        return KernelSpec(argv=command, language="python")

    async def start_kernel(self, **options: Any) -> None:  # type: ignore[override]
        # The matrices are small, so more threads only get in the way of other notebooks.
        env = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", **os.environ}
        env["PYDEVD_DISABLE_FILE_VALIDATION"] = "1"  # or ipykernel 6 prints a debugger's warning
        env["MPLBACKEND"] = "module://matplotlib_inline.backend_inline"
        # Shutting down begins with an interrupt, which the kernel would log as an error.
        quiet = [*options.get("extra_arguments", []), "--IPKernelApp.log_level=CRITICAL"]
        await super().start_kernel(**options | {"env": env, "extra_arguments": quiet})
        self.kernels.add(cast(Any, self.provisioner).process)


def execute(
    path: Path, parameters: Mapping[str, Any], copy: Path, kernels: Kernels | None = None
) -> str | None:
    """Run a notebook in its own folder and write it, executed, to `copy`. Returns any error."""
    import papermill  # which imports nbformat

    manager = type("Kernel", (_OwnKernel,), {"kernels": kernels or Kernels()})
    # papermill takes a path for a format string.
    paths = [str(name).replace("{", "{{").replace("}", "}}") for name in (path, copy)]
    try:
        papermill.execute_notebook(
            *paths,
            dict(parameters),
            kernel_name="python3",
            language="python",
            progress_bar=False,
            request_save_on_cell_execute=False,
            kernel_manager_class=manager,
            resources={"metadata": {"path": str(path.parent)}},
        )
    except papermill.PapermillExecutionError as error:
        return f"{error.ename}: {error.evalue}"
    except Exception as error:  # the kernel died, or never started
        return f"{type(error).__name__}: {error}"
    finally:
        ensure_event_loop().close()  # Jupyter opens one for this thread, and never closes it
    return None
