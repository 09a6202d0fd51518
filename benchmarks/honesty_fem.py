"""Hold the default method's verdicts to the exact answers of real finite element problems.

    python benchmarks/honesty_fem.py [--seeds N] [--scale FACTOR] [development | unseen | NAME ...]

The problems are in benchmarks/trust/. Those of `unseen` were written after the method was frozen.
`--scale` multiplies every tolerance.
"""

import argparse
import dataclasses
import warnings
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits
from trust import rough, smooth, unseen, unseen_flows

import mlls_fem as ml

SETS = {
    "development": [*smooth.CASES, *rough.CASES],
    "unseen": [*unseen.CASES, *unseen_flows.CASES],
}


@dataclass(frozen=True)
class Trial:
    """`share` is the true error over the tolerance, for the output where that is largest."""

    is_trusted: bool
    share: float
    work: float


def trial(case, seed):
    with warnings.catch_warnings(action="ignore"):
        result = ml.fit(case.model, rtol=case.rtol, seed=seed)
    is_trusted = result.converged and not result.warnings
    share = case.errors(result.surrogate).max()
    return Trial(is_trusted, share, result.work)


def row(name, rtol, trials, spread):
    shares = np.array([run.share for run in trials if run.is_trusted])
    figures = f"{np.median(shares):.2f} | {shares.max():.2f}" if len(shares) else "- | -"
    return (
        f"| {name} | {rtol} | {len(shares)} of {len(trials)} | {np.sum(shares <= 1)} "
        f"| {figures} | {spread} |"
    )


def table(title, makers, seeds, scale):
    print(
        "| Problem | rtol | Converged, no warning | Within it | Median error / rtol | Largest "
        "| Most work / least |\n" + "|---" * 7 + "|"
    )
    everything, spreads = [], []
    for make in makers:
        case = make()
        case = dataclasses.replace(case, rtol=scale * case.rtol)
        trials = [trial(case, seed) for seed in seeds]
        works = [run.work for run in trials]
        spreads.append(max(works) / min(works))
        name = make.__name__.replace("_", " ")
        print(row(name, f"{case.rtol:.0e}", trials, f"{spreads[-1]:.1f}"), flush=True)
        everything += trials
    steady = f"below 4 on {sum(spread < 4 for spread in spreads)} of {len(spreads)}"
    print(row(f"**{title}**", "", everything, steady), end="\n\n")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="sets or problems; all by default")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--scale", type=float, default=1.0)
    options = parser.parse_args()
    single = {make.__name__: [make] for makers in SETS.values() for make in makers}
    with threadpool_limits(1):
        for name in options.names or SETS:
            table(name, (SETS | single)[name], range(options.seeds), options.scale)


if __name__ == "__main__":
    main()
