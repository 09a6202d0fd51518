"""The paper's experiment on its own finite-difference levels, beside its published points.

The a priori method runs the paper's plans, and its errors (median of 5 seeds, against the exact
response) are divided by the paper's. The target is a ratio between 1/3 and 3 at every point.
The figure adds the single level and Algorithm 1. There, our work charges every solve; the paper's
leaves out the coarse solve of each difference, which would add a half.

The levels are read from tables that agree with the solves to rounding, unless --solve is given.
"""

import argparse
import csv
import math
import statistics
import sys
from pathlib import Path

import numpy as np
from paper_levels import exact_response, paper_model

import mlls_fem as ml

sys.path.append(str(Path(__file__).parent.parent / "demos"))
import paper_figures as figures

DIMS = (2, 3, 4, 6)
PAPER_METHOD = ml.APriori(space="dyadic")


def published(dim, method):
    """The paper's (error, work), by increasing work."""
    lines = Path(__file__).with_name("paper_points.csv").read_text().splitlines()
    rows = csv.DictReader(line for line in lines if not line.startswith("#"))
    chosen = (row for row in rows if (int(row["d"]), row["method"]) == (dim, method))
    return [(float(row["error"]), float(row["work"])) for row in chosen]


def paper_plan(model, work):
    """The largest plan whose work, as the paper counts it, is no more than this."""
    plan = PAPER_METHOD.plan(model, budget=1.6 * work)
    while paper_work(plan) > work * (1 + 1e-7):
        plan = PAPER_METHOD.plan(model, budget=plan.work - 1)
    return plan


def paper_work(plan):
    """The paper's accounting: unrounded sample counts, and the fine solve of a difference only."""
    return sum(2**row.level * 2 * row.terms * math.log2(row.terms + 1) for row in plan.levels)


def a_priori_rows(model, measure, most_terms, seeds):
    """For each published point: our median run, its work as the paper counts, and the point."""
    for error, work in published(len(model.inputs), "a priori"):
        plan = paper_plan(model, work)
        if plan.levels[0].terms > most_terms:
            return
        runs = [measure(PAPER_METHOD, plan.work, seed) for seed in range(seeds)]
        yield statistics.median_low(runs), paper_work(plan), (error, work)


def draw(ax, model, measure, a_priori, most_terms):
    budget = min(a_priori[-1].work, 250_000)  # beyond this, Algorithm 1 is very slow for d = 6
    budgets = np.geomspace(100, budget, 6)
    ours = {
        "single level": figures.single_level_runs(model, measure, 4 * budget, most_terms),
        "a priori": a_priori,
        "Algorithm 1": [measure(ml.Greedy(), work) for work in budgets],
    }
    for name, points in ours.items():
        figures.draw(ax, name, points, "work")
        errors, works = zip(*published(len(model.inputs), name), strict=True)
        ax.plot(errors, works, ":", color=figures.COLOURS[name], label=f"{name}, Haji-Ali et al.")
    ax.legend(fontsize=8)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    size = parser.add_mutually_exclusive_group()
    size.add_argument("--quick", action="store_true", help="up to 100 terms, and one seed")
    size.add_argument("--full", action="store_true", help="all points, not just up to 1000 terms")
    parser.add_argument("--solve", action="store_true", help="run every solve")
    parser.add_argument("--out", type=Path, default=Path("out"), help="folder for the figure")
    arguments = parser.parse_args()
    most_terms = 100 if arguments.quick else math.inf if arguments.full else 1000
    figure, axes = figures.panels(DIMS, "work")
    print("| d | points | last error | the paper's | error ratios | within 3 | work differs by |")
    print("|---|---|---|---|---|---|---|")
    for dim in DIMS:
        model = paper_model(dim, tabulated=not arguments.solve)
        measure = figures.measurer(model, exact_response)
        rows = list(a_priori_rows(model, measure, most_terms, seeds=1 if arguments.quick else 5))
        ratios = [run.error / error for run, _, (error, _) in rows]
        mismatch = max(abs(ours / work - 1) for _, ours, (_, work) in rows)
        print(
            f"| {dim} | {len(rows)} of {len(published(dim, 'a priori'))} | {rows[-1][0].error:.2e} "
            f"| {rows[-1][2][0]:.2e} | {min(ratios):.2f} to {max(ratios):.2f} "
            f"| {'yes' if min(ratios) >= 1 / 3 and max(ratios) <= 3 else 'NO'} | {mismatch:.0e} |",
            flush=True,
        )
        draw(axes[dim], model, measure, [run for run, _, _ in rows], min(most_terms, 1000))
    arguments.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(arguments.out / "paper-comparison.png", dpi=120)
    print(f"\nThe figure is {arguments.out / 'paper-comparison.png'}.")


if __name__ == "__main__":
    main()
