"""The mean flow of Darcy with 100 modes: `ml.estimate` beside QMCPy, on the same solver.

    python benchmarks/statistics_darcy.py [--seeds N] [RUN ...]

A run is `budget=B` or `tol=T` for `ml.estimate`, or `qmcpy=RMSE`. Further settings of QMCPy follow
after commas, as in `qmcpy=1e-3,first=2,replications=8`. Seconds are those of the processor, once
the meshes are built. The exit status is 1 if a budget of 1.4e6 misses an RMS error of 1e-3.
"""

import argparse
import sys
import time
import warnings

import numpy as np
import qmcpy
import timed_models
from threadpoolctl import threadpool_limits

import mlls_fem as ml

MEAN = 1.16385  # +- 4e-5, by multilevel quasi-Monte Carlo
RUNS = ["budget=7e5", "budget=1.4e6", "qmcpy=2.5e-3"]
# The least work for the true error, of those that were tried. QMCPy overrates its sampling error
# and underrates its bias, so it does best with a looser tolerance and a given finest level.
BEST = {"first": 1, "replications": 4, "n_init": 2, "levels_min": 3, "lattice": 0}


class Difference(qmcpy.integrand.AbstractIntegrand):
    """A level's difference, as QMCPy asks for it. `spent` collects the work of all levels."""

    def __init__(self, sampler, model, first, spent, level=None):
        self.sampler, self.true_measure = sampler, qmcpy.Gaussian(sampler, decomp_type="Cholesky")
        self.model, self.first, self.spent, self.multilevel = model, first, spent, True
        self.levels = [first + k for k in range((level or 0) + 1)][-2:]
        self.cost = sum(map(model.work, self.levels))
        shape = () if level is None else (2,)
        super().__init__(dimension_indv=shape, dimension_comb=shape, parallel=False)

    def g(self, t, **_):
        points = t.reshape(-1, t.shape[-1])
        self.spent.append(len(points) * self.cost)
        values = [self.model.evaluate(level, points) for level in self.levels]
        return np.reshape([np.zeros(len(points)), *values][-2:], (2, *t.shape[:-1]))

    def _spawn(self, level, sampler):
        return Difference(sampler, self.model, self.first, self.spent, int(level))


def by_qmcpy(model, seed, qmcpy_tolerance, **settings):
    first, replications, n_init, levels_min, lattice = map(int, (BEST | settings).values())
    points = qmcpy.Lattice if lattice else qmcpy.DigitalNetB2
    sampler, spent = points(len(model.inputs), seed=seed, replications=replications), []
    integrand = Difference(sampler, model, first, spent)
    value, _ = qmcpy.CubMLQMC(
        integrand, rmse_tol=qmcpy_tolerance, n_init=n_init, levels_min=levels_min
    ).integrate()
    return float(value), sum(spent), np.nan


def by_estimate(model, seed, **goal):
    answer = ml.estimate(model, ml.Mean(), seed=seed, **goal)
    return answer.value, answer.work, answer.error_estimate


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", nargs="*", default=RUNS)
    parser.add_argument("--seeds", type=int, default=20)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*modes leave out")
    model, has_passed = timed_models.darcy(100, order=1), True
    for level in range(6):
        model.evaluate(level, model.inputs.sample(1))
    print(
        "| Run | True RMS error | Median bound | Median work | Seconds a run |\n" + "|---" * 5 + "|"
    )
    for run in options.runs:
        settings = {key: float(text) for key, text in (p.split("=") for p in run.split(","))}
        peer = [settings.pop("qmcpy")] if "qmcpy" in settings else []
        start, method = time.process_time(), by_qmcpy if peer else by_estimate
        with threadpool_limits(1):
            trials = [method(model, seed, *peer, **settings) for seed in range(options.seeds)]
        seconds = (time.process_time() - start) / options.seeds
        values, works, bounds = np.transpose(trials)
        error, bound = np.sqrt(np.mean((values - MEAN) ** 2)), np.median(bounds)
        cells = f"{error:.1e}", "none" if peer else f"{bound:.1e}", f"{np.median(works):.1e}"
        print(f"| `{run}` | {' | '.join(cells)} | {seconds:.1f} |", flush=True)
        has_passed &= settings.get("budget") != 1.4e6 or error <= 1e-3
    sys.exit(0 if has_passed else 1)


if __name__ == "__main__":
    main()
