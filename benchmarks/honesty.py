"""Compare the default method's verdict and error estimate with the true error.

    python benchmarks/honesty.py [--seeds N] [NAME ...]

Each hierarchy is fitted with 20 seeds. The tolerance moves with the seed over a factor of 9, so
that no hierarchy is judged at one lucky distance from its next level.
"""

import argparse
from dataclasses import dataclass

import numpy as np
from hierarchies import HIERARCHIES

import mlls_fem as ml

# An error below this share of the tolerance is rounding, which no estimate can follow.
ROUNDING_SHARE = 1e-6


@dataclass(frozen=True)
class Trial:
    converged: bool
    tol: float
    error: float
    estimate: float
    work: float


def trial(hierarchy, seed):
    golden_fraction = (seed + 0.5) * (5**0.5 - 1) / 2 % 1
    tol = hierarchy.tol * 3 ** (2 * golden_fraction - 1)
    result = ml.fit(hierarchy.model(), tol=tol, seed=seed)
    error = hierarchy.error(result.surrogate)
    return Trial(result.converged, tol, error, result.error_estimate, result.work)


def error_shares(trials):
    """The true error over the tolerance, in the runs that say they converged."""
    return np.array([run.error / run.tol for run in trials if run.converged])


def overestimates(trials):
    """The estimate over the true error, where that is above rounding."""
    return np.array([t.estimate / t.error for t in trials if t.error > ROUNDING_SHARE * t.tol])


def row(name, trials):
    shares, ratios = error_shares(trials), overestimates(trials)
    median = f"{np.median(ratios):.1f}" if len(ratios) > len(trials) / 2 else "rounding"
    return (
        f"| {name} | {len(shares)} of {len(trials)} | {np.sum(shares <= 1)} "
        f"| {shares.max(initial=0):.2f} | {median} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help="hierarchies; all by default")
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    print("| Hierarchy | Converged | Within tol | Largest error / tol | Median estimate / error |")
    print("|---|---|---|---|---|")
    everything = []
    for name in options.names or HIERARCHIES:
        trials = [trial(HIERARCHIES[name], seed) for seed in range(options.seeds)]
        print(row(name, trials), flush=True)
        everything += trials
    print(row("**all**", everything))
    print(
        "\nTargets: 95% within tol, none above 2 tol, and a median estimate / error of at most 3."
    )


if __name__ == "__main__":
    main()
