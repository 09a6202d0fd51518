"""Hold the verdicts of `ml.estimate` to independent answers.

    python benchmarks/honesty_statistics.py [--seeds N] [--first SEED] [--scale FACTOR]
        [--walltime SECONDS] [NAME ...]

The problems are in statistics_problems.py and statistics_pdes.py; the names `functions` and `pdes`
stand for all of either. `--scale` multiplies every tolerance. The exit status is 1 unless 95% of
the converged runs are within their tolerance, and none is beyond 3 times it.
"""

import argparse
import sys
import time
import warnings
from dataclasses import dataclass

import numpy as np
import statistics_pdes
import statistics_problems
from threadpoolctl import threadpool_limits

import mlls_fem as ml

SETS = {"functions": statistics_problems.CASES, "pdes": statistics_pdes.CASES}
COLUMNS = (
    "Problem | Statistic | Tolerance | Converged | Within it | Median error / tolerance | Largest "
    "| Bound holds | Warned | Median work | Seconds a run"
)


@dataclass(frozen=True)
class Trial:
    """`share` is the true error over the tolerance."""

    converged: bool
    share: float
    is_bounded: bool
    has_warned: bool
    work: float
    seconds: float


def trial(case, seed, scale, walltime):
    goal = {"rtol" if case.exact else "tol": scale * case.tolerance}
    start = time.process_time()
    with warnings.catch_warnings(record=True, action="always") as caught:
        answer = ml.estimate(case.model, case.statistic, seed=seed, walltime=walltime, **goal)
    error = abs(answer.value - case.exact)
    return Trial(
        answer.converged,
        error / (scale * case.tolerance * (abs(case.exact) or 1)),
        error <= answer.error_estimate,
        bool(caught),
        answer.work,
        time.process_time() - start,
    )


def converged_shares(trials):
    return np.array([run.share for run in trials if run.converged])


def row(labels, trials):
    shares = converged_shares(trials)
    cells = [
        *labels,
        f"{len(shares)} of {len(trials)}",
        np.sum(shares <= 1),
        *((f"{np.median(shares):.2f}", f"{shares.max():.2f}") if len(shares) else "--"),
        sum(run.is_bounded for run in trials),
        sum(run.has_warned for run in trials),
        f"{np.median([run.work for run in trials]):.1e}",
        f"{np.mean([run.seconds for run in trials]):.2f}",
    ]
    return f"| {' | '.join(map(str, cells))} |"


def main():
    single = {make.__name__: [make] for makers in SETS.values() for make in makers}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"of {', '.join(SETS | single)}; all by default")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--scale", type=float, default=1.0)
    parser.add_argument("--walltime", type=float, default=60.0, help="seconds for each run")
    options = parser.parse_args()
    if unknown := set(options.names) - set(SETS | single):
        parser.error(f"no such problem: {', '.join(sorted(unknown))}")
    print(f"| {COLUMNS} |\n" + "|---" * (COLUMNS.count("|") + 1) + "|")
    everything = []
    for make in (make for name in options.names or SETS for make in (SETS | single)[name]):
        with threadpool_limits(1):
            case = make()
            seeds = range(options.first, options.first + options.seeds)
            trials = [trial(case, seed, options.scale, options.walltime) for seed in seeds]
        statistic = f"{type(case.statistic).__name__} {case.exact:.3g}"
        tolerance = f"{options.scale * case.tolerance:g}{'' if case.exact else ', absolute'}"
        print(row([make.__name__.replace("_", " "), statistic, tolerance], trials), flush=True)
        everything += trials
    print(row(["**All**", "", ""], everything))
    shares = converged_shares(everything)
    sys.exit(0 if len(shares) and np.mean(shares <= 1) >= 0.95 and shares.max() <= 3 else 1)


if __name__ == "__main__":
    main()
