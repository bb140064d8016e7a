"""Integrate many states over one step, all with the same substeps.

The method is SciPy's DOP853. Its driver is not used, because it takes the mean of the errors over
all rows and needs an absolute tolerance, which has units.
"""

from collections.abc import Callable

import numpy as np
from scipy.integrate import DOP853

from gmlib.support.linalg import Array
from gmlib.system.user_function import DynamicsError, UserFunction

TOLERANCE = 5e-9  # of each coordinate's own size, in each row and substep; the estimate is cautious
MAX_SUBSTEPS = 5_000
SHORTEST = 1e-13  # substep, as a part of the step
BLOCK = 32_768  # numbers in the states that are worked on at once, to stay in the cache
STAGES = DOP853.n_stages
WEIGHTS = np.array([DOP853.B, DOP853.E5[:STAGES], DOP853.E3[:STAGES]])

Forcing = Callable[[float, slice], Array]  # of the part of the step that has passed, and the rows


def integrate(
    rate: UserFunction,
    k: int,
    x: Array,
    u: Array,
    start: float,
    length: float,
    forcing: Forcing | None = None,
) -> Array:
    """Each row of x after `length`, under dx/dt = rate(x, u, t) + forcing."""
    while True:
        trusted = len(rate.layouts)
        try:
            end = _Step(rate, k, x, u, start, length, forcing).run()
        except DynamicsError:
            if len(rate.layouts) == trusted:
                raise
        else:
            if len(rate.layouts) == trusted:  # or else some stages came from a wrong layout
                return end


class _Step:
    """One step under way. States are kept as columns, so that each coordinate is in one piece."""

    def __init__(
        self,
        rate: UserFunction,
        k: int,
        x: Array,
        u: Array,
        start: float,
        length: float,
        forcing: Forcing | None,
    ) -> None:
        self.rate, self.k, self.start, self.length, self.forcing = rate, k, start, length, forcing
        self.x, self.u = np.ascontiguousarray(x.T), np.asfortranarray(u)
        count = -(-x.size // BLOCK)
        self.blocks = [slice(len(x) * i // count, len(x) * (i + 1) // count) for i in range(count)]
        self.done = 0.0

    def run(self) -> Array:
        first, part, growth = self.x, 1.0, 5.0
        failure, worst = None, 0
        for _ in range(MAX_SUBSTEPS):
            pieces = np.ceil((1 - self.done) / part)
            part = (1 - self.done) / pieces
            try:
                end, error, worst = self._attempt(part)
                failure = None
            except DynamicsError as raised:
                # A substep that is too long can leave the function's domain. Its start cannot.
                self.rate(self.k, self.x.T, self.u, self.start + self.done * self.length)
                failure, error = raised, np.inf
            if error <= 1:
                if pieces == 1:
                    return end.T
                self.x, self.done = end, self.done + part
            part *= min(max(0.9 * max(error, 1e-9) ** -0.125, 0.2), growth)
            growth = 5.0 if error <= 1 else 1.0
            if part < SHORTEST:
                break
        raise failure or DynamicsError.at(
            f"rate could not be integrated past t = {self.start + self.done * self.length:.8g}: "
            "the state blows up, or the rate is too stiff or too rough. Smooth the rate, shorten "
            "dt, or give NonlinearSystem a step function with an integrator that suits it",
            self.k,
            first[:, worst],
            self.u[worst],
        )

    def _attempt(self, part: float) -> tuple[Array, float, int]:
        """The states after a substep, its largest error over that allowed, and the row of that."""
        end, largest, worst = np.empty_like(self.x), 0.0, 0
        for rows in self.blocks:
            end[:, rows], errors = self._substep(part, rows)
            if errors.max() > largest:
                largest, worst = errors.max(), rows.start + int(errors.argmax())
            if largest > 1:
                break
        return end, largest, worst

    def _substep(self, part: float, rows: slice) -> tuple[Array, Array]:
        x, u, h = self.x[:, rows], self.u[rows], part * self.length
        slopes = np.empty((STAGES, *x.shape))
        flat, weights = slopes.reshape(STAGES, -1), h * DOP853.A
        for i, passed in enumerate((self.done + part * DOP853.C).tolist()):
            stage = x + (weights[i, :i] @ flat[:i]).reshape(x.shape) if i else x
            t = self.start + passed * self.length
            slopes[i] = self.rate(self.k, stage.T, u, t, check=i == STAGES - 1).T
            if self.forcing:
                slopes[i] += self.forcing(passed, rows).T
        change, fifth, third = (h * WEIGHTS @ flat).reshape(3, *x.shape)
        end = x + change
        size = np.maximum(np.abs(x), np.abs(end))
        errors = _errors(fifth, third, TOLERANCE * size)
        if errors.max() > 1:
            # A coordinate at rest near zero has no size yet, so take one from where it is heading.
            before, after = 1e-3 * self.length * np.abs(slopes[[0, -1]])
            size += after * (before <= np.abs(x))
            rounding = self.rate.rounding(self.k, x.T, u, self.start + self.done * self.length)
            errors = _errors(fifth, third, TOLERANCE * size + h * rounding.T)
        return end, np.where(np.isfinite(end).all(axis=0), errors, np.inf)


def _errors(fifth: Array, third: Array, allowed: Array) -> Array:
    """DOP853's estimate for each state, from its two embedded rules, with the maximum norm."""
    allowed = allowed + 1e-300
    fifth, third = (np.abs(fifth) / allowed).max(axis=0), (np.abs(third) / allowed).max(axis=0)
    errors = fifth**2 / np.sqrt(fifth**2 + 0.01 * third**2 + 1e-300)
    return np.where(np.isnan(errors), np.inf, errors)
