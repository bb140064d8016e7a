"""Speed, as ratios against the term-by-term baseline in the same run. `make bench` runs it.

Every call builds its problem anew, so no answer is carried over. The two sides of a ratio take
turns, so that both meet the same load on the machine, and the median ratio is reported.
"""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from statistics import median

import baseline
import cases
import numpy as np

import gmlib as gm

Job = Callable[[], float]
clock = time.perf_counter


def problem(example: baseline.Example, noise: np.ndarray | None = None) -> gm.Problem:
    return gm.Problem(
        system=gm.LinearSystem(*example.dynamics(), D=noise),
        horizon=example.horizon,
        initial=gm.GaussianMixture(example.weights, example.means, example.covariance),
        target=gm.Gaussian(example.goal, example.covariance),
        constraints=[
            gm.HalfPlanes(example.a, example.b, risk=example.risk),
            gm.NormBound(example.limit, risk=example.risk),
        ],
    )


def ours(
    example: baseline.Example, allocation: str = "uniform", noise: np.ndarray | None = None
) -> Job:
    return lambda: gm.solve(problem(example, noise), allocation, progress=False).cost


def theirs(example: baseline.Example) -> Job:
    return lambda: baseline.solve(example)[0]


def timed(job: Callable[[], object], repeats: int = 1) -> tuple[float, object]:
    start = clock()
    results = [job() for _ in range(repeats)]
    return (clock() - start) / repeats, results[-1]


def compare(name: str, slow: Job, fast: Job, rounds: int, goal: str, same: bool = False) -> None:
    pairs = [(timed(slow), timed(fast, 3)) for _ in range(rounds)]
    (_, expected), (_, found) = pairs[0]
    if same and not np.isclose(found, expected, rtol=2e-5):
        sys.exit(f"{name}: the optimum is {found}, and the baseline's is {expected}")
    ratio = median(a[0] / b[0] for a, b in pairs)
    first, second = (median(pair[side][0] for pair in pairs) for side in (0, 1))
    print(f"| {name} | {first:.3g} s | {second:.3g} s | {ratio:.1f}x | {goal} |", flush=True)


def long_horizon() -> gm.Solution:
    return gm.solve(problem(baseline.scaled(200, 3)), progress=False)


def case_rows(names: list[str]) -> None:
    """Each case's time against a solve of Figure 2 by the baseline, just before and just after."""
    print("\n| Case | Cost | Solves | Time | Baselines | Goal (aim) | Peak memory | Goal |")
    print("| --- " * 8 + "|")
    figure_2 = theirs(baseline.paper())
    before, ratios = timed(figure_2)[0], {}
    for name in names:
        seconds, peak, cost, solves = cases.measured_case(clock, name)
        after, (most, aim, memory) = timed(figure_2)[0], cases.GOALS[name]
        ratios[name] = 2 * seconds / (before + after)
        print(
            f"| {name} | {cost:.7g} | {solves} | {seconds:.3g} s "
            f"| {ratios[name]:.1f} | {most} ({aim}) "
            f"| {peak:.0f} MB | {memory} MB |",
            flush=True,
        )
        before = after
    if set(classics := cases.GROUPS["classics"]) <= set(ratios):
        slowest = max(classics, key=ratios.__getitem__)
        print(
            f"\nThe {len(classics)} classics, each within 0.5% of IPOPT's optimum: "
            f"median {median(map(ratios.__getitem__, classics)):.1f} baselines (goal 3, aim 1), "
            f"and the slowest, {slowest}, {ratios[slowest]:.1f} (goal 30, aim 10)"
        )


def random_row() -> None:
    """The median over random nonlinear problems, with the baseline taken between them."""
    figure_2, ratios = theirs(baseline.paper()), []
    for first in range(0, 40, 8):
        unit = timed(figure_2)[0]
        ratios += [
            timed(cases.random_nonlinear(seed))[0] / unit for seed in range(first, first + 8)
        ]
    print(f"\nRandom nonlinear problems: median {median(ratios):.2f} baselines (goal 1.5, aim 0.7)")


def figures() -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "gmlib", "figures", "--jobs", "2", "--out", folder]
        subprocess.run(command, check=True, capture_output=True)


def main() -> None:
    known = ["paper", "random", "scaling", "figures", *cases.GROUPS, *cases.GOALS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="case", help=f"only these: {', '.join(known)}")
    parser.add_argument("--quick", action="store_true", help="skip the slowest measures")
    parser.add_argument("--cpu", action="store_true", help="CPU time, for a machine that is busy")
    options = parser.parse_args()
    if unknown := set(options.names) - set(known):
        parser.error(f"no case {unknown.pop()}; there are {', '.join(known)}")
    slowest = [] if options.quick else ["random", "scaling", *["figures"] * (not options.cpu)]
    asked = options.names or ["paper", *cases.GOALS, *slowest]
    names = [each for name in asked for each in cases.GROUPS.get(name, [name])]
    global clock
    clock = time.process_time if options.cpu else time.perf_counter
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    ours(baseline.scaled(20, 3))()  # the first call pays for imports
    if "paper" in names:
        paper_rows(options.quick)
    if chosen := [name for name in names if name in cases.GOALS]:
        case_rows(chosen)
    if "random" in names:
        random_row()
    if "scaling" in names:
        scaling_row()
    if "figures" in names:
        print(f"make figures: {timed(figures)[0]:.0f} s")


def scaling_row() -> None:
    short, long = (cases.measured(clock, cases.rendezvous, horizon) for horizon in (20, 100))
    print(
        f"\nThe rendezvous on 100 steps: {long[0]:.3g} s and {long[1]:.0f} MB, "
        f"{long[0] / short[0]:.1f}x the time on 20 (goal: 12x or less, aim 6x)"
    )


def paper_rows(quick: bool) -> None:
    paper, small, long = baseline.paper(), baseline.scaled(20, 3), baseline.scaled(200, 3)
    noisy = ours(replace(paper, b=np.array([11.2, -1])), noise=0.03 * np.eye(4, 2, k=-2))

    def ira() -> float:
        return baseline.ira(paper)[-1]

    print("\n| Measure | Against | gmlib | Ratio | Goal |\n| --- | --- | --- | --- | --- |")
    compare("Figure 2, uniform risk", theirs(paper), ours(paper), 5, "17x or more", same=True)
    compare("The IRA run", ira, ours(paper, "ira"), 3, "28x or more", same=True)
    compare("Optimized allocation, against IRA", ira, ours(paper, "optimized"), 3, "5x or more")
    compare("Process noise, against Figure 2", theirs(paper), noisy, 3, "0.5x or more")
    if not quick:
        compare("200 steps", theirs(long), ours(long), 1, "20x or more", same=True)
    compare("gmlib on 200 steps, against 20", ours(long), ours(small), 5, "20x or less")
    compare(
        "gmlib on 30 kernels, against 3",
        ours(baseline.scaled(20, 30)),
        ours(small),
        5,
        "15x or less",
    )

    solution, peak = gm.solve(problem(paper)), cases.measured(clock, long_horizon)[1]
    print(f"\nPeak memory on 200 steps: {peak:.0f} MB (goal: under 700)")
    print(f"100,000 Monte Carlo runs: {timed(lambda: solution.simulate(100_000, 0), 3)[0]:.2f} s")
    print(f"joint_risk on Figure 2: {timed(lambda: gm.joint_risk(solution), 3)[0]:.2f} s")


if __name__ == "__main__":
    main()
