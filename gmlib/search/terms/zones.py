"""Keep-out zones, convexified: a supporting hyperplane for each kernel, step and zone.

The first iterate ignores the zones. Where its mean path cuts one, that stretch is moved sideways,
by the shortest way that is free, and the hyperplanes face the moved path. From then on they face
the last iterate, so each kernel slides round the way that it has found. `ways_round` lists the
other ways to begin. A hyperplane is held as its normal, in `sides`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
from scipy.linalg import null_space
from scipy.ndimage import find_objects, label

from gmlib.model.constraints.cells import Cells
from gmlib.model.constraints.keep_out import KeepOut, KeepOutPolytope, Zones
from gmlib.model.moments import Moments
from gmlib.program.subproblem import Iterate, Subproblem, Term
from gmlib.program.units import Units
from gmlib.scvx import Step
from gmlib.search.local import ALIKE, SCREENING, Search, best, multistart, or_not_found
from gmlib.search.terms.one_law import OneLaw
from gmlib.support.linalg import Array, Mask, nonzero_or

TOUCH = 1e-3  # units of slack that are only the back-off, and what a screening leaves
FAR_WORSE = 2.0  # a side that lacks less than this many times the best one's margin can slide there
BETWEEN = np.linspace(0, 1, 8, endpoint=False)[:, None]  # where a path is looked at between steps
BLOCK = 2_000  # entries of the zones, beyond which the trials go in parts, to bound the memory
# A normal nearer to a cloud's thin axis leaves less margin, but gives a smaller tube. So the
# normals that would face so many times the spread are tried too.
WIDER = (1, 0.5, 0.7, 0.85, 1.1, 1.25, 1.5, 2.5)
SHIFTS = 1.2 ** np.arange(-6, 42)  # that are tried, in depths of the cut


@dataclass(frozen=True, eq=False)
class Hyperplanes(Term):
    """The last two fields say how the first hyperplanes are chosen."""

    units: Units
    other_way: bool = False  # whether each path takes its second choice
    together: bool = False  # whether all kernels go one way, and pass an obstacle's on one side

    def moved(self, subproblem: Subproblem, iterate: Iterate, step: Step | None) -> Subproblem:
        each = enumerate(subproblem.problem.cells)
        found = {c: self.faced(subproblem, c, iterate.moments) for c, raw in each if not raw.convex}
        cells = [found.get(c, old) for c, old in enumerate(subproblem.cells)]
        return replace(subproblem, cells=cells)

    def faced(self, subproblem: Subproblem, c: int, moments: Moments[Array]) -> Cells:
        """The hyperplanes of one constraint's zones that leave these moments the most room."""
        cells, old, risks = subproblem.problem.cells[c], subproblem.cells[c], subproblem.risks[c]
        zones = cells.constraint
        assert isinstance(zones, Zones)
        along_path, unit = zones.on != "control", self._unit(cells)
        if old.sides is None and self.together and along_path:
            moments = _gathered(moments)
        images = cells.images(moments)
        noise = np.broadcast_to(cells.noise, (*images.shape[:-1], cells.noise.shape[-1]))
        factors = np.concatenate([images[..., 1:], noise], axis=-1)
        means, reach = images[..., 0], cells.quantiles(risks)[..., None] * factors
        metric = (cells.G * unit) @ (cells.G * unit).mT
        inside = cells.size(means) > cells.bounds
        if old.sides is None and along_path:
            paths = cells.values(moments)[..., 0]
            detours = partial(self._detours, subproblem.problem.cells, cells)
            shifts = np.array([*map(detours, paths, reach)])
            # Feedback has yet to narrow the kernel, so its spread says little about the side.
            moved = np.any(shifts != 0, axis=-1)[..., None, None]
            means, reach = means + np.matvec(cells.G, shifts), np.where(moved, 1e-3, 1) * reach
        elif old.sides is None and self.other_way and isinstance(zones, KeepOut):
            means, reach = _chattering(means, -cells.bounds), 1e-3 * reach
        wider = WIDER if cells.scatter.size else WIDER[:1]

        def roomiest(shift: Array | float, *known: Array) -> Array:
            sides = [*known, *(zones.facing(means + shift, each * reach, metric) for each in wider)]
            planes = map(cells.but(g=cells.g + shift).faced, sides)
            best = np.argmax([_room(each, moments, risks) for each in planes], axis=0)
            return np.choose((best * ~(inside & along_path))[..., None], sides)

        if old.sides is not None:
            return cells.faced(roomiest(0.0, old.sides))
        new = cells.faced(roomiest(0.0))
        if not (self.together and cells.scatter.size):
            return new
        # Move out of the nearest kernel of an obstacle, to either side, and face all from there.
        worst = (room := _room(new, moments, risks)).argmin(axis=2, keepdims=True)[..., None]
        sizes = np.linalg.norm(np.vecmat(normals := np.asarray(new.sides), reach), axis=-1)
        shifts = normals * ((room < 0) * (sizes - cells.bounds))[..., None]
        shift = np.take_along_axis(shifts, worst, axis=2)
        return cells.faced(roomiest(-shift if self.other_way else shift))

    def _unit(self, cells: Cells) -> Array:
        """That of y."""
        unit = nonzero_or(cells.unit(self.units.of(cells.on)))
        return 1 + 0 * unit if cells.on == "control" else unit

    def _detours(self, every: Sequence[Cells], cells: Cells, path: Array, reach: Array) -> Array:
        """How to move each point of a path (steps, n) to get round each zone: (steps, zones, n)."""
        shifts = np.zeros((*cells.shape, path.shape[-1]))
        lengths = np.linalg.norm(cells.G * (unit := self._unit(cells)), axis=-1)
        if not (ball := isinstance(cells.constraint, KeepOut)):  # planes may differ in their units
            cells = cells.but(G=cells.G / lengths[..., None], g=cells.g / lengths)
        depths = _depths(cells, path[None])[0]
        for zone, depth in enumerate(depths.T):
            for (run,) in find_objects(label(depth > 0)[0]):
                ends = path[run.start], path[min(run.stop, len(path) - 1)]
                G = cells.G[run.start, zone] * unit
                spread = reach[run.start + depth[run].argmax(), zone]
                travel = (ends[1] - ends[0]) / unit
                ways = _across(G, travel, spread if ball else None) * unit
                images, deepest = ways @ (G / unit).T, depth[run].max()
                lengths = np.linalg.norm(images, axis=1, keepdims=True)
                ways *= deepest / lengths
                margins = ball * np.linalg.norm(images / lengths @ spread, axis=1) / deepest
                margin = (run.stop - run.start) // 2 + 1
                near = slice(max(run.start - margin, 0), run.stop + margin)
                blocked = _blocked(every, cells, path, run, np.kron(SHIFTS[:, None], ways))
                shifts[near, zone] = self._shortest(ways, margins, blocked)
        return shifts

    def _shortest(self, ways: Array, margins: Array, blocked: Mask) -> Array:
        """The least shift along one of `ways` that takes a run of the path out of every zone.

        Each way counts as longer by the margin that the spread will need on that side.
        """
        # What is still in a zone ranks last, and before that what breaks another constraint.
        lengths = np.log(SHIFTS[:, None] + margins).ravel()
        ranks = (lengths - lengths.min()) / (np.ptp(lengths) + 0.1) + [2, 1] @ blocked
        if self.other_way:
            ranks[np.argmin(ranks.round(9)) % len(ways) :: len(ways)] += 1.5
        # It goes on by what it saves, so that the hyperplanes face that way and no other.
        shift, way = divmod(np.argmin(ranks.round(9)), len(ways))
        return np.asarray((SHIFTS[shift] + margins.max() - margins[way]) * ways[way])


def _blocked(every: Sequence[Cells], cells: Cells, path: Array, run: slice, trials: Array) -> Mask:
    """Whether each shift leaves a run of the path in a zone, or breaks another constraint."""
    steps, blocked = cells.times[run], np.zeros((2, len(trials)), bool)
    onwards = slice(run.start, run.stop + 1)
    for part in np.array_split(np.arange(len(trials)), 1 + cells.g[onwards].size // BLOCK):
        depths = _depths(cells, path[onwards] + trials[part, None], onwards)
        blocked[0, part] = np.any(depths[:, : len(steps)] > 0, axis=(1, 2))
    alike = (other for other in every if other.constraint.on == cells.constraint.on)
    for other in (other for other in alike if other.constraint is not cells.constraint):
        for k, row in zip(*np.nonzero(steps[:, None] == other.times), strict=True):
            images = np.matvec(other.G[row], (path[run][k] + trials)[:, None]) + other.g[row]
            blocked[1] |= np.any(other.size(images) > other.bounds[row], axis=1)
    return blocked


def _room(planes: Cells, moments: Moments[Array], risks: Array) -> Array:
    """The slack. Beside a cloud, whose spread differs much by side, it counts in spreads."""
    slack = planes.slack(clearance := planes.clearance(moments), risks)
    return slack / nonzero_or(clearance.spreads[..., 0]) if planes.scatter.size else slack


def along(start: Search, guess: Moments[Array] | None) -> Search:
    """The start, with each zone of the state on the side that these paths take."""
    subproblem = start.subproblem
    if guess is None or not subproblem.problem.has_zones:
        return start
    guess, term = guess.certain(guess.shape[1]), Hyperplanes(subproblem.units)
    guess.states[..., 1:] = 1e-6 * np.diag(subproblem.units.state)
    cells = [
        old if old.convex or old.on == "control" else term.faced(subproblem, c, guess)
        for c, old in enumerate(subproblem.cells)
    ]
    start = start.but(cells=cells)
    return start.adding(term) if all(each.convex for each in cells) else start


def refaced(subproblem: Subproblem) -> Subproblem:
    """With a better side for each cell in which the reference's spread makes the old one far worse.

    A path that has no spread takes the nearest side, but a long cloud steps aside along its width.
    """
    if (term := subproblem.term(Hyperplanes)) is None:
        return subproblem
    moments, found = subproblem.reference.moments, list(subproblem.cells)
    each = zip(subproblem.problem.cells, subproblem.cells, subproblem.risks, strict=True)
    for c, (raw, old, risks) in enumerate(each):
        if old.sides is not None:
            new = term.faced(subproblem, c, moments)
            now, before = (each.slack(each.clearance(moments), risks) for each in (new, old))
            better = np.minimum(now, 0) > before / FAR_WORSE
            found[c] = raw.faced(np.where(better[..., None], np.asarray(new.sides), old.sides))
    return replace(subproblem, cells=found)


def round_zones(start: Search) -> Iterator[Search]:
    """The points of a search, by the best way round. Raises NotFoundError if none is feasible."""
    if all(cells.convex for cells in start.subproblem.cells):
        yield from or_not_found(start.points())
        return
    rough = replace(SCREENING, tolerance=max(SCREENING.tolerance, start.settings.tolerance))
    yield from or_not_found([first := ways_round([replace(start, settings=rough).stepped()])[0]])
    if rough.tolerance > start.settings.tolerance:
        yield from replace(first, settings=start.settings).points()


def optimum(start: Search) -> Search:
    """The best of those."""
    return best(round_zones(start))


def ways_round(found: list[Search]) -> list[Search]:
    """If the first of these results ignores some zones, the ways round them from it, best first.

    A shared feedforward can part the kernels only by gains that also spread each of them. So it may
    do better to keep them together.
    """
    free, subproblem = found[0], found[0].subproblem
    if all(cells.convex for cells in subproblem.cells):
        return found
    clouds = any(cells.scatter.size for cells in subproblem.cells)
    tied = subproblem.shared or subproblem.term(OneLaw) or clouds
    starts: dict[tuple[float, ...], Search] = {}  # one for each distinct set of sides
    for way in product((False, True), (False, True) if tied else (False,)):
        start = free.adding(Hyperplanes(subproblem.units, *way))
        normals = [cells.sides for cells in start.subproblem.cells if cells.sides is not None]
        start = replace(start, last=None, origin=f"{free.origin}, way {len(starts) + 1}")
        starts.setdefault(tuple(np.concatenate(normals, axis=None).round(8)), start)
    return multistart(map(Search.points, starts.values()), ALIKE)


def retimed(path: Search) -> Search:
    """Pass the polytopes a step earlier, or later, for as long as that pays.

    Without a spread their corners are sharp, so each timing of a corner is a local optimum. In the
    case `station`, the first one found costs 25% more than the best.
    """
    slacks = path.iterate.subproblem.slacks(path.iterate.moments)
    near = (path.iterate.cells[c].constraint for c, s in enumerate(slacks) if s.min() < TOUCH)
    touches = any(isinstance(each, KeepOutPolytope) and each.on != "control" for each in near)
    for steps in (-1, 1) if touches else ():
        while True:
            pairs = zip(path.subproblem.problem.cells, path.subproblem.cells, strict=True)
            moved = replace(path.but(cells=[_later(*pair, steps) for pair in pairs]), last=None)
            found = multistart([[path], moved.points()], alike=path.settings.tolerance)[0]
            if found is path:
                break
            path = found
    return path


def _later(zones: Cells, planes: Cells, steps: int) -> Cells:
    if planes.sides is None or planes.on == "control":
        return planes
    rows = np.arange(len(planes.steps))
    return zones.faced(planes.sides[:, np.clip(rows - steps, 0, rows[-1])])


def _gathered(moments: Moments[Array]) -> Moments[Array]:
    """With every kernel on the mean path of the mixture."""
    states = moments.states.copy()
    states[..., 0] = np.tensordot(moments.weights, states[..., 0], 1)
    return replace(moments, states=states)


def _chattering(means: Array, radii: Array) -> Array:
    """Controls (K, steps, zones, p) outside these balls, whose running sum stays near the given."""
    moved, owed = means.copy(), np.zeros_like(means[:, 0])
    for k, radius in enumerate(radii[..., None]):
        wanted = means[:, k] + owed
        wanted += 1e-6 * radius * (-1) ** k  # zero has no direction
        length = np.linalg.norm(wanted, axis=-1, keepdims=True)
        if wanted.shape[-1] > 1:  # what is too much goes sideways, and the next step takes it back
            aside = np.linalg.svd(wanted[..., None, :])[2][..., 1, :]
            aside *= np.where(np.vecdot(aside, means[:, k]) > 0, -1, 1)[..., None]
            moved[:, k] = wanted + aside * np.sqrt(np.maximum(radius**2 - length**2, 0))
        else:
            moved[:, k] = wanted * np.maximum(radius / length, 1)
        owed = wanted - moved[:, k]
    return moved


def _depths(cells: Cells, paths: Array, rows: slice = slice(None)) -> Array:
    """How deep paths (S, steps, n) go into each zone, from each step until the next."""
    images = np.matvec(cells.G[rows], paths[:, :, None]) + cells.g[rows]
    joined = (np.diff(cells.times[rows], append=np.inf) <= 1)[:, None, None]
    strides = joined * np.diff(images, axis=1, append=images[:, -1:])
    points = images[..., None, :] + BETWEEN * strides[..., None, :]
    return np.asarray(cells.size(points).max(axis=-1) - cells.bounds[rows])


def _across(G: Array, travel: Array, spread: Array | None) -> Array:
    """Directions that G sees and that are square to the travel, if there are any, both ways.

    A ball has its own measure of angles, and there they are the principal axes of the `spread`.
    """
    images, lengths, axes = np.linalg.svd(G, full_matrices=False)
    seen = lengths > 1e-9 * lengths[0]
    images, axes, lengths = images[:, seen], axes[seen], lengths[seen] ** (spread is not None)
    across = null_space((lengths * (axes @ travel))[None]) if seen.sum() > 1 else np.eye(1)
    if spread is not None:
        across = across @ np.linalg.svd((images @ across).T @ spread)[0]
    return np.vstack([ways := across.T / lengths @ axes, -ways])
