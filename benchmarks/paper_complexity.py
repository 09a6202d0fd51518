"""Theorem 4.1 measured: the slope of work against error, and the gain over a single level.

The slopes come from synthetic hierarchies that attain their rates. The gain is that on Kink with
d = 2 and P1 elements, at the error 1e-5 (1e-3 with --quick); the target is 10. Each of its levels
is interpolated in |y| from 15 DOLFINx solves, and is charged the model's declared work.
"""

import argparse
import functools
import itertools
import math
import statistics
import sys
from pathlib import Path

import numpy as np

import mlls_fem as ml

# The refinements give each regime spaces of up to a few hundred terms.
REGIMES = {
    "polynomial": ml.Rates(alpha=0.5, sigma=1, beta_s=1.5, beta_w=1.5, gamma=1, refinement=1.4),
    "balanced": ml.Rates(alpha=1, sigma=1, beta_s=1, beta_w=1, gamma=1, refinement=1.75),
    "mesh": ml.Rates(alpha=2, sigma=1, beta_s=1, beta_w=1, gamma=2, refinement=1.75),
    "mesh, shifted": ml.Rates(alpha=2, sigma=1, beta_s=1, beta_w=2, gamma=2, refinement=1.45),
}
LEVEL_COUNTS = range(5, 11)
# Chebyshev series with these degrees alone are cheap, and their tails are known exactly.
DEGREES = np.unique(np.round(1.25 ** np.arange(60))).astype(int)


def synthetic_model(rates):
    """f_n = f + n^-beta_s (a tail of f), where the tail's L2 norm is n^(beta_s - beta_w)."""

    def response(level, y):
        n = rates.refinement**level
        in_tail = n ** ((rates.beta_w - rates.beta_s) / rates.alpha) <= DEGREES
        coefficients = (1 + n**-rates.beta_s * in_tail) * DEGREES**-rates.alpha
        return math.sqrt(2) * np.cos(np.arccos(y) * DEGREES) @ coefficients

    return ml.FunctionModel(
        response,
        inputs=[ml.Beta(0.5, 0.5, -1, 1)],
        work=lambda level: rates.refinement ** (rates.gamma * level),
        rates=rates,
    )


def synthetic_error(rates, surrogate):
    found = surrogate.coefficients
    exact = np.zeros(DEGREES[-1] + 1)
    exact[DEGREES] = DEGREES**-rates.alpha
    exact[: len(found)] -= found
    return float(np.linalg.norm(exact))


def fitted_slopes(rates, seeds):
    """The slope of log work against -log error: as it is, and without the logarithms.

    The practical sample rule has one logarithm fewer than the theorem's.
    """
    model, works, errors = synthetic_model(rates), [], []
    for levels in LEVEL_COUNTS:
        fits = [ml.fit(model, method=ml.APriori(levels=levels), seed=seed) for seed in range(seeds)]
        works.append(fits[0].work)
        errors.append(statistics.median(synthetic_error(rates, fit.surrogate) for fit in fits))
    digits = -np.log(errors)
    # The theorem's |log eps| stands for the number of levels.
    logarithms = (rates.log_exponent - 1) * np.log(LEVEL_COUNTS)
    return [np.polyfit(digits, np.log(works) - part, 1)[0] for part in (0, logarithms)]


def kink_works(target, seeds):
    """The least work with which each method's median error on Kink meets the target."""
    sys.path.append(str(Path(__file__).parent.parent / "demos"))
    from paper_figures import Kink, measurer, radial_interpolant

    kink = Kink(dim=2)
    table = functools.cache(functools.partial(radial_interpolant, kink))
    model = ml.FunctionModel(
        lambda level, y: table(level)(y), kink.inputs, work=kink.work, rates=kink.rates
    )
    exact = radial_interpolant(Kink(dim=2, order=3), 3)
    measure = measurer(model, exact)

    def first_to_succeed(runs):
        for method, budget in runs:
            point = statistics.median_low(measure(method, budget, seed) for seed in range(seeds))
            if point.error <= target:
                return point.work
        return math.inf

    def multilevel(method):
        return first_to_succeed((method, kink.work(0) / target / 30 * 1.3**k) for k in range(30))

    def single(level):
        methods = (ml.SingleLevel(level=level, degree=degree) for degree in range(2, 50, 2))
        return first_to_succeed((method, None) for method in methods)

    # No coarser level can meet the target, and a still finer one only costs more.
    y = model.inputs.sample(10_000)
    mesh_errors = (
        np.sqrt(np.mean((table(level)(y) - exact(y)) ** 2)) for level in itertools.count()
    )
    coarsest = next(level for level, error in enumerate(mesh_errors) if error < target)
    return {
        "best `SingleLevel`": min(single(coarsest), single(coarsest + 1)),
        "`APriori()`": multilevel(ml.APriori()),
        "`APriori(nested=True)`": multilevel(ml.APriori(nested=True)),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one seed, and the error 1e-3")
    quick = parser.parse_args().quick
    seeds, target = (1, 1e-3) if quick else (5, 1e-5)
    print("| regime | lambda | t | slope without logarithms | slope | single level's exponent |")
    print("|---|---|---|---|---|---|")
    for name, rates in REGIMES.items():
        raw, corrected = fitted_slopes(rates, seeds)
        theory = f"{rates.exponent:.2f} | {rates.log_exponent:g}"
        single = rates.single_level_exponent
        print(f"| {name} | {theory} | {corrected:.2f} | {raw:.2f} | {single:.2f} |", flush=True)
    works = kink_works(target, seeds)
    print(f"\n| Kink, d = 2, error {target:g} | work | gain |\n|---|---|---|")
    for name, work in works.items():
        print(f"| {name} | {work:.3g} | {next(iter(works.values())) / work:.1f} |")


if __name__ == "__main__":
    main()
