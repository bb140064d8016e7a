"""What a solve has done so far: its table of iterations, and a line that nbval does not check."""

import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from tqdm.std import TqdmDefaultWriteLock, tqdm

PATIENCE, REFRESH = 2.0, 0.1  # seconds, before a bar appears and between its updates


class _Bar(tqdm):
    """tqdm's own lock would fix the multiprocessing start method, and its monitor is a thread."""

    monitor_interval = 0


_Bar.set_lock(TqdmDefaultWriteLock.th_lock)  # the half that keeps threads apart


class _NotebookLine:
    """A file for tqdm that rewrites one output of a cell.

    The output begins and ends empty, so neither nbval nor the saved notebook sees any text.
    """

    encoding = "utf-8"

    @cached_property
    def _output(self) -> Any:
        from IPython.display import display

        return display(display_id=True)

    def write(self, text: str) -> None:
        """tqdm ends by writing blanks over its line."""
        self._output.update({"text/plain": text.strip()} if text.strip() else {}, raw=True)


class Progress:
    """Call it after each unit of work. A thread keeps the line's clock going in between.

    `show` is True for at once, False for never, and None for when someone is waiting: in a
    notebook or a terminal, after a couple of seconds.
    """

    def __init__(self, show: bool | None, label: str, unit: str, total: int | None = None) -> None:
        if show not in (True, False, None):
            raise ValueError(f"progress must be True, False or None; got {show!r}")
        shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
        line = _NotebookLine() if hasattr(shell, "kernel") else None
        watched = line is not None or (sys.stderr is not None and sys.stderr.isatty())
        self._bar = _Bar(
            desc=label,
            total=total,
            unit=f" {unit}",
            file=line or sys.stderr,
            leave=False,
            position=line and 0,  # and not below a bar of the user's
            miniters=0,
            smoothing=0,  # the average rate, since the clock's updates would spoil a recent one
            mininterval=REFRESH,
            delay=0 if show else PATIENCE,
            disable=not (watched if show is None else show),
        )
        self._clock, self._done = threading.Thread(target=self._keep_time), threading.Event()

    def __call__(self) -> None:
        self._bar.update()

    def show(self, status: str) -> None:
        """Put this text at the end of the line."""
        self._bar.set_postfix_str(status, refresh=False)
        self._bar.update(0)

    def _keep_time(self) -> None:
        while not self._done.wait(5 * REFRESH):
            self._bar.update(0)

    def __enter__(self) -> Self:
        if not self._bar.disable:
            self._clock.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._done.set()
        if self._clock.is_alive():
            self._clock.join()
        self._bar.close()


def in_background(job: Callable[[Callable[[], bool]], Any]) -> Any:
    """The result of a job, from a thread, so that Ctrl-C is acted on at once.

    The job gets a function that says whether nobody waits for it any longer.
    """
    future: Future[Any] = Future()

    def run() -> None:
        try:
            future.set_result(job(abandoned.is_set))
        except BaseException as error:
            future.set_exception(error)

    abandoned = threading.Event()
    try:
        threading.Thread(target=run, daemon=True).start()  # the process may end before it does
        while not wait([future], 5 * REFRESH).done:
            pass  # on Windows, Ctrl-C does not end a wait that has no limit
        return future.result()
    finally:
        abandoned.set()


class Row(NamedTuple):
    """One iteration. Without defects, the three fields of the ratio test keep their defaults."""

    stage: str
    cost: float
    violation: float
    step_ratio: float = 1.0
    trust_region: float = np.inf
    accepted: bool = True
    start: str = ""
    stop: str = ""


TABLE = np.dtype(list(zip(Row._fields, ("U8", *[float] * 4, bool, "U40", "U40"), strict=True)))


class Log:
    """What one call of `solve` has done so far."""

    def __init__(
        self, tick: Callable[[], object] = str, show: Callable[[str], object] = str
    ) -> None:
        self.tick, self.show = tick, show  # after each call of the solver, and each iteration
        self.solves = 0
        self.rows: list[Row] = []

    def stopped(self, index: int, reason: str) -> None:
        """Say why a search ended at a row."""
        self.rows[index] = self.rows[index]._replace(stop=reason)

    def record(self, row: Row) -> int:
        """Add an iteration to the table, show it, and return its index."""
        self.rows.append(row)
        self.show(f"{row.stage}: cost {row.cost:.6g}, violation {row.violation:.1e}")
        return len(self.rows) - 1
