"""The true joint risk of each constraint, without waiting for rare runs to happen.

A run that violates c cells is counted c times in the sum of the cells' risks. So the joint risk is
that sum, with each violation weighted by 1 / c. To estimate it, pick a cell by its own risk, draw a
run that violates it (`verification/violations.py`), and count the other cells that it violates.
The safe set need not be convex, and the relative error does not grow as the risk shrinks.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from gmlib.model.constraints.cells import Cells
from gmlib.solution import Solution
from gmlib.support import inputs
from gmlib.support.linalg import Array, Indices
from gmlib.verification.deviations import Deviations
from gmlib.verification.simulation import rare_runs, resolved_runs
from gmlib.verification.violations import Violations

REPLICATES = 16  # independent scramblings, whose scatter gives the standard error
DEFENSIVE_SHARE = 0.05  # of the directions, given to cells by a ceiling on their risk
SOBOL_DRAWS = 32  # of a run's draws; the later ones are plainly random
FINALISTS = 16  # of the steps that tie for the worst in a rough estimate
MAX_DIRECTIONS = 2**22  # the limit on the work that one call may ask for
LEAST_RISK = 1e-8  # that is followed on nonlinear dynamics: a hundredth of what missions ask for


@dataclass(frozen=True)
class JointRisk:
    """What `joint_risk` found for one constraint.

    Attributes
    ----------
    probability : float
        That the constraint is violated at any of its steps. Under ``scope="step"`` it is the
        probability at the worst step, which is what `risk` then bounds.
    error : float
        The standard error of that estimate.

    Examples
    --------
    >>> import gmlib as gm
    >>> solution = gm.solve(gm.examples.paper(horizon=5))
    >>> all(risk.probability < 0.005 for risk in gm.joint_risk(solution))
    True
    """

    probability: float
    error: float


def joint_risk(
    solution: Solution, directions: int = 8192, seed: inputs.Seed = 0
) -> tuple[JointRisk, ...]:
    r"""Estimate the true probability that each chance constraint is violated.

    A constraint's budget only bounds that probability, by Boole's inequality. On a linear problem
    this uses importance sampling, so its relative error does not grow as the risk shrinks:

    .. math:: P[\text{any is violated}] = \sum_j P[j] \; E[1 / c \mid j],

    where :math:`j` is the violation of one face at one step, and :math:`c` counts those of a run.
    On other problems, and with `between`, it follows `directions` runs at a time on the
    true dynamics towards a violation, down to a probability of 1e-8. The noise is
    Gaussian, whatever a constraint's `tails`.

    Parameters
    ----------
    solution : Solution
        The policy and its problem.
    directions : int, default 8192
        The number of samples, which is rounded up to a power of two. More lower the error.
    seed : int or numpy.random.Generator, default 0
        Of the samples.

    Returns
    -------
    tuple of JointRisk
        One for each constraint, with its `probability` and standard `error`.

    Raises
    ------
    ValueError
        If `solution` is not a Solution, or `directions` is above the size limit.

    Examples
    --------
    >>> import gmlib as gm
    >>> corridor, thrust = gm.joint_risk(gm.solve(gm.examples.paper()))
    >>> round(corridor.probability, 4)  # of a budget of 0.005
    0.0002
    """
    inputs.check_type("solution", solution, Solution, "a Solution")
    directions = inputs.as_count("directions", directions, MAX_DIRECTIONS)
    count = 2 ** max(4, int(np.ceil(np.log2(directions / REPLICATES))))
    rng = inputs.as_generator(seed)
    with np.errstate(divide="ignore", invalid="ignore"):  # a line can be a point, or hit an apex
        return tuple(
            _risk(solution, cells, count, rng)
            if solution.problem.linear and not cells.output
            else _simulated(solution, c, directions, rng)
            for c, cells in enumerate(solution.problem.cells)
        )


def _simulated(solution: Solution, c: int, size: int, rng: np.random.Generator) -> JointRisk:
    problem, policy = solution._fitted, solution.policy
    plant = resolved_runs(problem, policy, problem.initial.sample(8, rng), rng)[1]
    found = rare_runs(policy, plant, c, LEAST_RISK, size, rng).estimate()
    return JointRisk(found.risk, found.error if found.runs else max(found.risk, found.at_most))


class _Kernel:
    """One kernel's runs under one constraint. Its cells are numbered by step, then by face."""

    def __init__(self, solution: Solution, i: int, cells: Cells, rng: np.random.Generator) -> None:
        self.cells, self.weights = cells, solution._moments.weights[i] * cells.weights.ravel()
        self.deviations = Deviations.of(solution.policy, i, cells.on)
        self.means = solution._moments.of(cells.on)[i, cells.steps, :, 0]
        means = np.matvec(cells.G, self.means[:, None]) + cells.g
        own = cells.G @ self.deviations.factors[cells.steps, None]
        factors = np.concatenate([own, cells.scatter], axis=-1)
        self.violations = Violations(cells, np.concatenate(means), np.concatenate(factors), rng)

    def samples(
        self, chosen: Indices, points: Array, row: int | None, rng: np.random.Generator
    ) -> Array:
        """Unbiased samples of each chosen cell's part in the risk of the path, or of one row."""
        cells, (rows, faces) = self.cells, np.divmod(chosen, self.cells.shape[1])
        deviations = self.deviations if row is None else self.deviations.at(cells.steps[row])
        part = slice(None) if row is None else slice(row, row + 1)
        steps, places = (cells.steps, rows) if row is None else (np.zeros(1, int), 0 * rows)
        each, used = np.arange(len(chosen)), 2 + self.violations.rank
        wanted, weights = self.violations.draw(chosen, points[:, :used])

        # Draw a whole run, then replace the coordinates of it that the chosen cell sees.
        xi = special.ndtri(points[:, used : used + deviations.dimension])
        xi = np.hstack([xi, rng.standard_normal((len(xi), deviations.dimension - xi.shape[1]))])
        G, S = cells.G[rows, faces], cells.scatter[rows, faces]
        W = self.violations.whitening[chosen]
        zeta = rng.standard_normal(S[:, 0].shape)  # the draw of an obstacle
        drawn = np.matvec(G, deviations.propagate(xi)[each, steps[places]]) + np.matvec(S, zeta)
        change = np.vecmat(wanted - np.matvec(W, drawn), W)
        xi += deviations.gradients(steps[places], np.vecmat(change, G))
        zeta += np.vecmat(change, S)

        paths = (self.means[part] + deviations.propagate(xi)[:, steps]).swapaxes(0, 1)
        images = (paths[:, None] @ cells.G[part].mT).transpose(2, 0, 1, 3) + cells.g[part]
        if zeta.size:  # a run meets one kernel at each step, and has the chosen one at its own
            below = cells.weights.cumsum(axis=1)[rows, faces]
            ranks = below - rng.random(len(rows)) * cells.weights[rows, faces]
            images = images[:, :, 0] - cells.g[part, 0] - cells.centers(ranks, -zeta)[:, part]
            images, faces = images[:, :, None], 0 * faces
        broken = cells.size(images) > cells.bounds[part, : images.shape[2]]
        broken[each, places, faces] = True
        return self.weights[chosen] * weights / broken.sum(axis=(1, 2))


def _risk(solution: Solution, cells: Cells, count: int, rng: np.random.Generator) -> JointRisk:
    kernels = [_Kernel(solution, i, cells, rng) for i, live in enumerate(solution._live) if live]
    width = 3 + max(k.violations.rank + min(k.deviations.dimension, SOBOL_DRAWS) for k in kernels)
    seed = int(rng.integers(2**63))  # the same points at every step, which sharpens the comparison

    def estimate(row: int | None, count: int) -> JointRisk:
        return _estimate(kernels, row, _points(width, count, seed), rng)

    if cells.constraint.scope == "path":
        return estimate(None, count)
    # A step's risk is between that of its worst face and the sum over its faces.
    chances = np.array([(k.weights * k.violations.chances).reshape(cells.shape) for k in kernels])
    rows = np.flatnonzero(chances.sum(axis=(0, 2)) > 0.5 * chances.max(axis=2).sum(axis=0).max())
    first = list(_points(width, max(16, count // 8), seed + 1))
    rough = {row: _estimate(kernels, row, first, rng) for row in rows.tolist()}
    least = max((risk.probability - 3 * risk.error for risk in rough.values()), default=0)
    close = [row for row, risk in rough.items() if risk.probability + 3 * risk.error >= least]
    close = sorted(close, key=lambda row: -rough[row].probability)[:FINALISTS]
    return max((estimate(row, count) for row in close or [0]), key=lambda risk: risk.probability)


def _estimate(
    kernels: list[_Kernel], row: int | None, rounds: Iterable[Array], rng: np.random.Generator
) -> JointRisk:
    """The risk of the whole path, or of the step in one row of the cells."""
    cells = kernels[0].cells
    counted = np.repeat([row in (None, each) for each in range(cells.shape[0])], cells.shape[1])
    chances = counted * np.array([k.weights * k.violations.chances for k in kernels])
    ceilings = counted * np.array([k.weights * k.violations.ceilings for k in kernels])
    if not ceilings.any():
        return JointRisk(0.0, 0.0)
    shares = chances / (chances.sum() or 1) + DEFENSIVE_SHARE * (ceilings / ceilings.sum())
    shares = shares.ravel() / shares.sum()
    live = np.flatnonzero(shares)
    entries = cells.g.size + kernels[0].deviations.dimension + kernels[0].deviations.H[..., 0].size
    size = max(16, 2**21 // entries) if row is None else 4096  # bounds the memory

    means, count = [], 0
    for points in rounds:
        chosen = live[np.searchsorted(np.cumsum(shares[live])[:-1], points[:, 0])]
        owners, own = np.divmod(chosen, len(counted))
        values = np.empty(len(points))
        for i in np.unique(owners):
            mine = np.flatnonzero(owners == i)
            for block in np.array_split(mine, -(-len(mine) // size)):
                values[block] = kernels[i].samples(own[block], points[block, 1:], row, rng)
        means.append((values / shares[chosen]).reshape(REPLICATES, -1).mean(axis=1))
        count += len(points)
    estimates = np.mean(means, axis=0)
    mean = float(estimates.mean())
    scatter = np.std(estimates / (mean or 1), ddof=1) / np.sqrt(REPLICATES)
    # The replicates can all agree and yet all miss what is rarer than one direction in `count`.
    return JointRisk(min(mean, 1.0), mean * float(np.hypot(scatter, 1 / count)))


def _points(width: int, count: int, seed: int) -> Iterator[Array]:
    """`count` Sobol points for each replicate, in rounds that hold a part of every replicate."""
    from scipy.stats import qmc  # slow to import

    engines = [qmc.Sobol(width, rng=rng) for rng in np.random.default_rng(seed).spawn(REPLICATES)]
    for _ in range(max(1, count // 512)):
        points = np.vstack([engine.random(min(count, 512)) for engine in engines])
        yield points.clip(1e-12, 1 - 1e-12)
