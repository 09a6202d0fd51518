"""Evaluate a 1000-term, 6-input surrogate at 100,000 points, beside OpenTURNS and Chaospy.

    python benchmarks/evaluation.py [--quick] [--threads N]

It needs the extra `benchmarks`. Every library gets the same polynomial, points and threads, in a
process of its own. Each of a peer's ways to evaluate is timed, and its fastest counts.
"""

import argparse
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import mlls_fem as ml
from mlls_fem.polynomials.product import as_inputs

DIM, TERMS, TARGET = 6, 1000, 3


def index_sets():
    """The 1000 lowest terms by total degree, and by the product of the degrees."""
    total = ml.IndexSet.total_degree(DIM, 7).to_array()
    cross = ml.IndexSet.hyperbolic_cross(DIM, 30).to_array()
    cross = cross[np.argsort((cross + 1).prod(axis=1), kind="stable")]
    return {"total degree": total[:TERMS], "hyperbolic cross": cross[:TERMS]}


def mlls_fem_forms(indices, coefficients, threads):
    basis = as_inputs([ml.Uniform(-1, 1)] * DIM).basis(ml.IndexSet.from_array(indices))
    return {"surrogate(y)": ml.Surrogate(basis, coefficients, ["Q"])}


def openturns_forms(indices, coefficients, threads):
    import openturns as ot

    ot.TBB.SetThreadsNumber(threads)
    factory = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * DIM)
    position = factory.getEnumerateFunction().inverse
    functions = [factory.build(position(index)) for index in indices.tolist()]
    columns = ot.Sample(coefficients[:, None])
    identity, distribution = ot.IdentityFunction(DIM), factory.getMeasure()
    chaos = ot.FunctionalChaosResult(
        distribution.getSample(1),
        ot.Sample(1, 1),
        distribution,
        identity,
        identity,
        factory,
        [position(index) for index in indices.tolist()],
        columns,
        functions,
    )
    forms = {
        "getMetaModel": chaos.getMetaModel(),
        "getComposedMetaModel": chaos.getComposedMetaModel(),
        "LinearCombinationFunction": ot.LinearCombinationFunction(functions, coefficients),
    }
    return {name: lambda y, f=f: np.asarray(f(y))[:, 0] for name, f in forms.items()}


def chaospy_forms(indices, coefficients, threads):
    """Chaospy holds a surrogate as a sum of monomials, so the coefficients are converted."""
    import chaospy

    legendre = [
        np.polynomial.legendre.leg2poly([0] * n + [np.sqrt(2 * n + 1)])
        for n in range(indices.max() + 1)
    ]
    monomials = {}
    for index, coefficient in zip(indices, coefficients, strict=True):
        for powers in np.ndindex(*index + 1):
            factor = np.prod([legendre[n][k] for n, k in zip(index, powers, strict=True)])
            if factor:
                monomials[powers] = monomials.get(powers, 0.0) + coefficient * factor
    polynomial = chaospy.polynomial(monomials)

    def in_chunks(y, size):
        blocks = (np.ascontiguousarray(y[k : k + size].T) for k in range(0, len(y), size))
        return np.concatenate([polynomial(*block) for block in blocks])

    return {
        "polynomial(*y)": lambda y: in_chunks(y, len(y)),
        "polynomial(*y), 20,000 at a time": lambda y: in_chunks(y, 20_000),
    }


def timed(function, points):
    start = time.perf_counter()
    values = function(points)
    return time.perf_counter() - start, values


def measure(forms, indices, coefficients, points, threads, repeats):
    """The fastest form's name, its best time, and its values."""
    candidates = forms(indices, coefficients, threads).items()
    runs = [(name, *timed(form, points)) for name, form in candidates for _ in range(repeats)]
    return min(runs, key=lambda run: run[1])


def in_own_process(*arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="10,000 points, timed once")
    parser.add_argument("--threads", type=int, default=1, help="for every library")
    options = parser.parse_args()
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "OPENTURNS_NUM_THREADS"):
        os.environ[variable] = str(options.threads)
    count, repeats = (10_000, 1) if options.quick else (100_000, 2)
    rng = np.random.default_rng(0)
    points = rng.uniform(-1, 1, (count, DIM))
    libraries = {"mlls-fem": mlls_fem_forms, "OpenTURNS": openturns_forms, "Chaospy": chaospy_forms}

    print(f"{TERMS} terms, {DIM} inputs, {count:,} points, {options.threads} thread(s)\n")
    print("| terms | library | form | seconds | times ours | largest difference |")
    print("|---|---|---|---|---|---|")
    ratios = []
    for label, indices in index_sets().items():
        assert len(indices) == TERMS
        coefficients = rng.standard_normal(TERMS) * 0.5 ** indices.sum(axis=1)
        rows = {
            library: in_own_process(forms, indices, coefficients, points, options.threads, repeats)
            for library, forms in libraries.items()
        }
        _, our_seconds, our_values = rows["mlls-fem"]
        for library, (form, seconds, values) in rows.items():
            difference = np.abs(values - our_values).max()
            assert difference < 1e-8, f"{library} evaluates another polynomial: {difference}"
            ratio = seconds / our_seconds
            print(
                f"| {label} | {library} | `{form}` | {seconds:.3f} | {ratio:.1f} "
                f"| {difference:.0e} |"
            )
        ratios.append(min(rows[peer][1] for peer in ("OpenTURNS", "Chaospy")) / our_seconds)
    print(f"\nAt least {min(ratios):.1f} times faster than the faster peer (target: {TARGET}).")


if __name__ == "__main__":
    main()
