"""A flow of Darcy with 100 modes that is exceeded once in 1e5: `ml.estimate` beside OpenTURNS.

    python benchmarks/statistics_rare.py [--seeds N] [--points N] [--reference N]

Subset simulation runs on level 3, the coarsest that changes the probability by under 5 %, with
`--points` in each step. Its work falls with the square of its error, and is scaled to the same
claim as ours: 10 % at 95 %. `--reference` makes the reference anew, by plain importance sampling.
The exit status is 1 unless every run is within 10 %, with a tenth of the peer's work.
"""

import argparse
import sys
import time
import warnings

import numpy as np
import timed_models
from scipy import stats
from threadpoolctl import threadpool_limits

import mlls_fem as ml

LIMIT, RTOL, LEVEL = 10.6, 0.1, 3
PROBABILITY = 1.04e-5  # +- 2e-7, by --reference 100000


def reference(model, count):
    """Every point is solved on level 1. Those near the limit are extrapolated from finer ones."""
    dim, rng = len(model.inputs), np.random.default_rng(2020)
    proposal = stats.norm(4.3 * (np.arange(dim) == 0), np.where(np.arange(dim) < 12, 1.3, 1.0))
    y = proposal.rvs((count, dim), random_state=rng)
    weights = np.exp((stats.norm.logpdf(y) - proposal.logpdf(y)).sum(axis=1))
    flow = model.evaluate(1, y)
    # Level 1 is never off by a fifth, nor level 2 by a twentieth.
    is_near = np.abs(flow / LIMIT - 1) < 0.2
    flow[is_near] = model.evaluate(2, y[is_near])
    is_near &= np.abs(flow / LIMIT - 1) < 0.05
    flow[is_near] += 4 / 3 * (model.evaluate(3, y[is_near]) - flow[is_near])
    hits = weights * (flow > LIMIT)
    return hits.mean(), hits.std() / np.sqrt(count)


def subset_simulation(model, points):
    """The probability, its coefficient of variation, and the work."""
    import openturns as ot

    solves = []

    def flow(y):
        solves.append(len(y))
        return model.evaluate(LEVEL, np.asarray(y))[:, None]

    ot.RandomGenerator.SetSeed(0)
    function = ot.PythonFunction(len(model.inputs), 1, func_sample=flow)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(len(model.inputs))))
    method = ot.SubsetSampling(ot.ThresholdEvent(output, ot.Greater(), LIMIT))
    method.setConditionalProbability(0.1)
    method.setBlockSize(points // 10)
    method.setMaximumOuterSampling(10)
    method.run()
    result = method.getResult()
    work = sum(solves) * model.work(LEVEL)
    return result.getProbabilityEstimate(), result.getCoefficientOfVariation(), work


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--points", type=int, default=10_000)
    parser.add_argument("--reference", type=int, default=0)
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*modes leave out")
    model = timed_models.darcy(100, order=1)
    if options.reference:
        print("Reference: {:.3e} +- {:.1e}".format(*reference(model, options.reference)))
        return
    print("| Method | Probability | Bound at 95 % | Work | Seconds |\n" + "|---" * 5 + "|")
    answers = []
    for seed in range(options.seeds):
        start = time.process_time()
        answers.append(answer := ml.estimate(model, ml.Exceedance(LIMIT), rtol=RTOL, seed=seed))
        share, seconds = answer.error_estimate / answer.value, time.process_time() - start
        print(
            f"| `estimate`, seed {seed} | {answer.value:.2e} | {share:.0%} | {answer.work:.1e} "
            f"| {seconds:.1f} |",
            flush=True,
        )
    start = time.process_time()
    with threadpool_limits(1):
        value, variation, work = subset_simulation(model, options.points)
    seconds, scale = time.process_time() - start, (1.96 * variation / RTOL) ** 2
    print(
        f"| Subset simulation | {value:.2e} | {1.96 * variation:.0%} | {work:.1e} | {seconds:.0f} |"
    )
    print(f"| The same, scaled | | {RTOL:.0%} | {scale * work:.1e} | {scale * seconds:.0f} |")
    is_good = [
        a.converged and abs(a.value / PROBABILITY - 1) <= RTOL and a.work <= scale * work / 10
        for a in answers
    ]
    sys.exit(0 if all(is_good) else 1)


if __name__ == "__main__":
    main()
