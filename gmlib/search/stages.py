"""The stages of a local search: the means first, and then the gains. Each runs the one loop.

1. "path": the means alone, as if nothing were uncertain (`starts/`). A linear system with
   free gains needs no such stage.
2. "means": the means under fixed gains, whose spreads give each chance constraint its margin.
3. "gains": the means and the gains together. If only the means are then off, stage 2 mends them.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gmlib.model.costs import QuadraticCost
from gmlib.program.layouts.covariances import Covariances
from gmlib.program.layouts.layout import Factors, StartFactors
from gmlib.program.layouts.means import Means
from gmlib.program.planner import Planner
from gmlib.program.subproblem import Subproblem, total
from gmlib.program.units import Reference
from gmlib.scvx import Settings
from gmlib.search.local import Search, multistart
from gmlib.search.options import Options
from gmlib.search.starts.nominal_path import nominal_paths
from gmlib.search.terms import dynamics, zones
from gmlib.search.terms.regulator import Regulator, retuned, stiffened
from gmlib.search.terms.tangents import Tangents

# The weights of the constraints in the regulators that are tried, from none to dominant. With free
# gains they are tried only if the first one's violation is above CROWDED units, which would take
# several expensive programs to work off.
CONSTRAINT_WEIGHTS, CROWDED = (0.0, 0.01, 0.1, 1.0, 10.0), 3.0
STIFFENINGS = 7  # of the cells that those leave violated, which reach a window of 1e-6 units

# A later stage starts with this w, and with the trust weight in this range. Under a lighter one,
# the means would drift along what is flat in the cost, at an expensive stage.
RESTART_DEFECT_WEIGHT, RESTART_TRUST_WEIGHTS = 1e4, (0.01, 3.0)


def starts(subproblem: Subproblem, options: Options, settings: Settings) -> Iterator[Search]:
    """The start of the last stage, and then any to fall back on."""
    problem = subproblem.problem
    planner = Planner(options.solver, options.log, options.method != "uniform")
    start = Search(planner, subproblem, settings)
    if problem.linear and not options.fixed_gains:
        start = zones.along(start, options.paths(subproblem))
        yield _free_gains(start, options) if options.takes_covariances(problem) else start
        return
    for path in nominal_paths(start, options):
        start = restarted(replace(path, settings=settings, last=None))
        reference = Reference(path.subproblem.reference.gains, path.iterate.moments)
        noisy = dynamics.with_noise(replace(start.subproblem, reference=reference))
        start = replace(start, subproblem=noisy)
        if not options.fixed_gains:
            yield _free_gains(start, options)
        elif isinstance(options.feedback, str):
            yield replace(_best_regulator(start, STIFFENINGS), last=None).but(soft=subproblem.soft)
        else:
            yield _on_means(start, start.subproblem.with_gains(options.feedback))


def restarted(search: Search) -> Search:
    """With the weights for a new stage, in place of those that the end of a search leaves."""
    if search.subproblem.problem.linear:
        return search
    trust = float(np.clip(search.state.trust_weight, *RESTART_TRUST_WEIGHTS))
    state = replace(search.state, trust_weight=trust, defect_weight=RESTART_DEFECT_WEIGHT)
    weights = RESTART_TRUST_WEIGHTS[0], search.settings.trust_weights[1]
    settings = replace(search.settings, trust_weights=weights, remainder=np.inf)
    return replace(search, state=state, settings=settings)


def _free_gains(start: Search, options: Options) -> Search:
    """Where stage 3 starts: at the gentlest regulator that meets the goals.

    If its spreads leave the path no room, that is a poor reference, and stage 2 finds a better one.
    """
    problem, first = start.subproblem.problem, Regulator().designed(start.subproblem)
    first = first if problem.linear else zones.refaced(first)
    layout = Covariances if options.takes_covariances(problem) else Factors
    if problem.linear:
        # On `long_rendezvous_60`, the exact program for the initial uncertainty comes within 0.3%
        # of the optimum, and the regulator within 22%. Zones and exact targets start otherwise.
        spreads_count = problem.constraints or not isinstance(problem.cost, QuadraticCost)
        if spreads_count and not problem.has_zones and problem.terminal != "exact":
            layout = StartFactors
    elif total(first.judged(first.reference.moments)[1]) > CROWDED:
        first = _best_regulator(start, 0).after().subproblem
    else:
        first = dynamics.about_policy(first)
    first = replace(first.without(Regulator), layout=layout)
    return replace(start, subproblem=first if layout is Factors else first.with_term(Tangents()))


def _best_regulator(start: Search, stiffenings: int) -> Search:
    """The best of one step of the means under each of some regulators."""

    def one_step(regulator: Regulator) -> Iterator[Search]:
        first = _on_means(start, regulator.designed(start.subproblem)).but(soft=True)
        yield replace(first, last=first.planner.solve(first.subproblem, first.state))

    weights = CONSTRAINT_WEIGHTS if start.subproblem.cells else CONSTRAINT_WEIGHTS[:1]
    found = latest = multistart(map(one_step, map(Regulator, weights)))[0]
    for _ in range(stiffenings):
        if (stiffer := stiffened(latest.iterate)) is None:
            break
        latest = multistart([one_step(stiffer)])[0]
        found = multistart([[found], [latest]])[0]
    return found


def _on_means(start: Search, subproblem: Subproblem) -> Search:
    """The program on the means, under the subproblem's gains."""
    subproblem = dynamics.about_policy(zones.refaced(replace(subproblem, layout=Means)))
    return replace(start, subproblem=retuned(subproblem))
