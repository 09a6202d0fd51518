"""Times the fast path beside a reused plain `LinearProblem` with its best solver, on one core."""

import argparse
import time
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import solver_plain as plain
import ufl
from threadpoolctl import threadpool_limits

import mlls_fem as ml
from mlls_fem import fem
from mlls_fem.models import Cookies, CosineModes, Kink

QUICK_UNKNOWNS = 20_000
UNKNOWNS_A_BATCH = 200_000


class Case(NamedTuple):
    name: str
    model: Callable
    coefficient: Callable
    levels: int
    order: int = 1
    tdim: int = 2
    coarsest: int = 4

    def target(self, n):
        return 3 if self.order > 1 or self.tdim > 2 else 10 if n <= 8 else 5

    def plain(self, n):
        low, weight = (-1, 0.5) if self.coefficient is plain.kink else (0, 1.0)
        return plain.Plain(plain.box(n, self.tdim, low), self.order, self.coefficient, weight)


def users_model(coefficient, mesh, dim, output, order=1):
    def problem(s):
        residual = (coefficient(s) * ufl.inner(ufl.grad(s.u), ufl.grad(s.v)) - s.v) * s.dx
        return fem.Problem(residual, dirichlet={"boundary": 0.0}, outputs=output(s))

    inputs = [ml.Uniform(-1, 1)] * dim
    return fem.PDEModel(
        mesh, problem, inputs, order=order, quadrature_degree=plain.quadrature_degree(order)
    )


def kink(s):
    return 1 + ufl.sqrt(ufl.dot(s.x, s.x)) + ufl.dot(s.y, s.y) ** 1.5


def exponential(s):
    return ufl.exp(sum(s.y[m] * mode for m, mode in enumerate(plain.cosine_modes(s.x, ufl.cos))))


def kink_with_maximum(order):
    """The maximum is no multiple of the load, so the solve must resolve all of u."""

    def outputs(s):
        return {"Q": 0.5 * s.u * s.dx, "max": fem.Maximum(s.u)}

    return users_model(kink, plain.box(4, 2, -1), 3, outputs, order)


def kink_3d(order):
    return users_model(kink, plain.box(7, 3, -1), 3, lambda s: 0.5 * s.u * s.dx, order)


def exponential_3d(order):
    return users_model(exponential, plain.box(7, 3, 0), 16, lambda s: s.u * s.dx, order)


COSINE_MODES = partial(CosineModes, form="exponential")
CASES = [
    Case("Kink P1", Kink, plain.kink, 8),
    Case("exp CosineModes P1", COSINE_MODES, plain.exponential, 8),
    Case("Kink P1, also max u", kink_with_maximum, plain.kink, 8),
    Case("Kink P2", Kink, plain.kink, 7, order=2),
    Case("exp CosineModes P2", COSINE_MODES, plain.exponential, 7, order=2),
    Case("3D Kink P1", kink_3d, plain.kink, 4, tdim=3, coarsest=7),
    Case("3D exp CosineModes P1", exponential_3d, plain.exponential, 4, tdim=3, coarsest=7),
    Case("3D Kink P2", kink_3d, plain.kink, 3, order=2, tdim=3, coarsest=7),
]


def figure(value):
    return np.format_float_positional(value, precision=3, fractional=False, trim="-")


def timed(function, points, repeats):
    """The least CPU milliseconds a point, and the values."""
    best = np.inf
    for _ in range(repeats):
        start = time.process_time()
        values = function(points)
        best = min(best, time.process_time() - start)
    return 1e3 * best / len(points), values


def time_model(model, level):
    """Points, their Q, seconds for set-up and four solves, and ms a solve in a batch and singly."""
    count = max(4, UNKNOWNS_A_BATCH // model.unknowns(level))
    points = model.inputs.sample(count)
    evaluate = partial(model.evaluate, level)
    first, _ = timed(evaluate, points[:4], 1)
    batched, values = timed(evaluate, points, 3)
    single, _ = timed(evaluate, points[:1], 3)
    return points, values.reshape(count, -1)[:, 0], 4 * first / 1e3, batched, single


def time_plain(make, solvers, points, repeats):
    """For each solver: ms a solve, the values, and seconds for set-up and four solves."""
    results, start = {}, time.process_time()
    problem = make()
    shared = time.process_time() - start
    for name in solvers:
        start = time.process_time()
        solve = problem.solver(name)
        solve(points[-1:])
        first = shared + time.process_time() - start
        milliseconds, values = timed(solve, points, repeats)
        results[name] = milliseconds, values, first + 3 * milliseconds / 1e3
    return results


def compare(case, most_unknowns):
    """Print a row for each level, and yield its ratio over its target."""
    # A first model fills the form cache, so that the set-up times are free of compilation.
    warm = case.model(order=case.order)
    warm.evaluate(0, warm.inputs.sample(1))
    model, solvers = case.model(order=case.order), list(plain.SOLVERS)
    for level in range(case.levels):
        n, unknowns = case.coarsest * 2**level, model.unknowns(level)
        if unknowns > most_unknowns:
            return
        points, values, set_up, batched, single = time_model(model, level)
        count = int(np.clip(10_000 // unknowns, 1, 100))
        results = time_plain(
            partial(case.plain, n), solvers, points[:count], 1 if unknowns > 1e5 else 2
        )
        best = min(results, key=lambda name: results[name][0])
        milliseconds, reference, _ = results[best]
        their_set_up = min(result[2] for result in results.values())
        difference = np.abs(values[:count] / reference - 1).max()
        assert difference < 1e-9, f"{case.name}, n = {n}: Q differs by {difference:.1e}"
        print(
            f"| {case.name} | {n} | {unknowns:,} | {set_up:.2f} | {their_set_up:.2f} "
            f"| {figure(batched)} "
            f"| {figure(single)} | {figure(milliseconds)} | {best} "
            f"| {milliseconds / batched:.1f} | {case.target(n)} | {difference:.0e} |",
            flush=True,
        )
        yield milliseconds / batched / case.target(n)
        # Past the tiny meshes, a factorisation far behind the best solver stays behind.
        if unknowns > 3000:
            limit = 1.5 * milliseconds
            solvers = [s for s in solvers if s == plain.ITERATIVE or results[s][0] < limit]


def scaling(name, model, levels):
    """Print the time an unknown on each level, and the ratio of the largest to the least."""
    cost = {
        model.unknowns(level): 1e6 * time_model(model, level)[3] / model.unknowns(level)
        for level in levels
    }
    cells = ", ".join(f"{nanoseconds:.0f} at {size:,}" for size, nanoseconds in cost.items())
    print(f"| {name} | {cells} | {max(cost.values()) / min(cost.values()):.2f} | 2 |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help=f"up to {QUICK_UNKNOWNS:,} unknowns")
    quick = parser.parse_args().quick
    most_unknowns = QUICK_UNKNOWNS if quick else np.inf
    threadpool_limits(1)
    print(
        "| problem | n | unknowns | set-up and 4 solves, s | plain, s | ms in a batch "
        "| ms singly | plain, ms "
        f"| its solver | ratio | target | difference in Q |\n{'|---' * 12}|"
    )
    margin = min(margin for case in CASES for margin in compare(case, most_unknowns))
    print(f"\nThe least ratio is {margin:.2f} times its target.\n")
    if quick:
        return
    print(f"| problem | ns an unknown, at unknowns | largest / least | target |\n{'|---' * 4}|")
    scaling("Kink P1", Kink(), range(5, 9))
    scaling("exp CosineModes P1", COSINE_MODES(), range(5, 9))
    scaling("Cookies Q1", Cookies(), range(2, 6))


if __name__ == "__main__":
    main()
