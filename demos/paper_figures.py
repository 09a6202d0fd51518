"""Redraw the two figures of the paper on DOLFINx: work and time against the L2 error.

Haji-Ali, Nobile, Tempone and Wolfers, ESAIM: M2AN 54 (2020) 649-677, section 7. The problem is
-div((1 + |x| + |y|^3) grad u) = 1 on [-1, 1]^2, here with P1 elements. For d = 2, 3, 4 and 6 it
compares the best single level, the a priori multilevel method and Algorithm 1.

    python demos/paper_figures.py [--quick] [--out DIR]      # mpirun works too
"""

import argparse
import math
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from matplotlib.figure import Figure

import mlls_fem as ml
from mlls_fem.models import Kink

COLOURS = {"single level": "tab:red", "a priori": "tab:blue", "Algorithm 1": "tab:green"}


class Point(NamedTuple):
    error: float
    work: float
    seconds: float


def radial_interpolant(model, level, degree=14):
    """f_level as a function of points y, from a few solves: it depends on s = |y|^3 alone.

    In z = 1 / (1.7 + s) it is analytic far around the range of s. Only references use this.
    """
    dim = len(model.inputs)

    def on_diagonal(z):
        return model.evaluate(level, np.outer(np.cbrt(1 / z - 1.7) / dim**0.5, np.ones(dim)))

    series = np.polynomial.Chebyshev.interpolate(
        on_diagonal, degree, 1 / (1.7 + np.array([dim**1.5, 0]))
    )
    return lambda y: series(1 / (1.7 + np.linalg.norm(y, axis=1) ** 3))


def measurer(model, exact):
    """A function that runs a fit and gives its `Point`."""
    y = model.inputs.sample(10_000, seed=2020)
    truth = exact(y)

    def measure(method, budget=None, seed=0):
        result = ml.fit(model, method=method, budget=budget, seed=seed)
        error = np.sqrt(np.mean((result.surrogate(y) - truth) ** 2))
        return Point(float(error), result.work, result.seconds)

    return measure


def single_level_runs(model, measure, budget, most_terms):
    """Fits of growing degree on each level, until the level's mesh error stops their progress."""
    runs = []
    for level in range(model.max_level + 1):
        errors = [math.inf, math.inf]
        for degree in (2, 4, 6, 8, 12, 16, 24, 32, 48):
            method = ml.SingleLevel(level=level, degree=degree)
            plan = method.plan(model)
            if plan.work > budget or plan.levels[0].terms > most_terms:
                break
            runs.append(measure(method))
            errors.append(runs[-1].error)
            if errors[-1] > 0.9 * errors[-3]:
                break
    return runs


def envelope(points, cost):
    """The points that no other beats in both error and this cost."""
    best = []
    for point in sorted(points, key=lambda point: getattr(point, cost)):
        if not best or point.error < best[-1].error:
            best.append(point)
    return best


def curves(model, exact, budget, most_terms):
    """The runs of the three methods, with budgets up to this many solves on level 0."""
    dim = len(model.inputs)
    budgets = model.work(0) * np.geomspace(100, budget, round(math.log(budget / 100, 3)) + 1)
    measure = measurer(model, exact)
    # As in the paper, sigma = d/2 describes these small spaces better than d does.
    a_priori = ml.APriori(rates={"sigma": dim / 2})
    for level in range(model.max_level + 1):
        model.evaluate(level, np.zeros(dim))  # so that no method is timed with a level's set-up
    return {
        "single level": single_level_runs(model, measure, budgets[-1], most_terms),
        "a priori": [measure(a_priori, work) for work in budgets],
        "Algorithm 1": [measure(ml.Greedy(), work) for work in budgets],
    }


def panels(dims, label):
    """A figure with logarithmic axes for each dimension."""
    rows = math.ceil(len(dims) / 2)
    figure = Figure(figsize=(10, 4 * rows), layout="constrained")
    axes = dict(zip(dims, figure.subplots(rows, 2).flat, strict=False))
    for dim, ax in axes.items():
        ax.set(title=f"d = {dim}", xlabel="L2 error", ylabel=label, xscale="log", yscale="log")
        ax.grid(alpha=0.3)
    return figure, axes


def draw(ax, name, points, cost):
    shown = envelope(points, cost) if name == "single level" else points
    errors, costs = [point.error for point in shown], [getattr(point, cost) for point in shown]
    ax.plot(errors, costs, "o-", color=COLOURS[name], markersize=4, label=name)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="small budgets: a few seconds")
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the figures")
    arguments = parser.parse_args()
    budget, most_terms, finest = (1000, 100, 4) if arguments.quick else (50_000, 1000, 7)
    exact = radial_interpolant(Kink(dim=6, order=3), finest // 2)
    models = {dim: Kink(dim=dim, max_level=finest) for dim in (2, 3, 4, 6)}
    runs = {dim: curves(model, exact, budget, most_terms) for dim, model in models.items()}
    if MPI.COMM_WORLD.rank > 0:
        return
    arguments.out.mkdir(parents=True, exist_ok=True)
    for cost in ("work", "seconds"):
        figure, axes = panels(list(runs), cost)
        for dim, ax in axes.items():
            for name, points in runs[dim].items():
                draw(ax, name, points, cost)
            ax.legend()
        figure.savefig(arguments.out / f"paper-{cost}.png", dpi=120)
    print("The least error within the budget:")
    for dim, by_method in runs.items():
        errors = (f"{name} {min(points).error:.2e}" for name, points in by_method.items())
        print(f"d = {dim}: {', '.join(errors)}")
    print(f"The figures are paper-work.png and paper-seconds.png in {arguments.out}.")


if __name__ == "__main__":
    main()
