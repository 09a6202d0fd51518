"""The default method's error within a budget, beside the paper's results and the peers'.

    python benchmarks/budgets.py [--seeds N] [paper] [growth] [peers]

Every fit has a process of its own, on one thread. Errors are against the exact response. Time is
processor time, of which the tabulated levels take next to none. Memory is the process's peak.
All are medians over the seeds.
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import paper_levels
from threadpoolctl import threadpool_limits

import mlls_fem as ml

# By dimension: the paper's final error, and 1/3, 1/10 and 1/100 of its work for d = 2, or else
# 1/20, 1/100 and 1/300.
PAPER = {
    2: (1.3e-5, 130_000, 39_000, 3_900),
    3: (1.7e-5, 73_000, 14_600, 4_867),
    4: (5.2e-5, 56_000, 11_200, 3_733),
    6: (2.0e-4, 46_000, 9_200, 3_067),
}
# The peer, the problem, the peer's error and work, and the share of that work which is allowed.
PEERS = [
    ("PyApprox", "Kink", 2, 5.8e-6, 73_301, 1 / 2),
    ("PyApprox", "Kink", 3, 5.4e-5, 13_909, 1 / 2),
    ("PyApprox", "Kink", 4, 4.3e-4, 6_005, 1 / 2),
    ("PyApprox", "Kink", 6, 5.1e-3, 2_197, 1 / 2),
    ("PyApprox", "CosineModes", 16, 1.8e-4, 1_031, 1),
    ("OpenTURNS", "Kink", 3, 3.9e-5, 819_200, 1 / 20),
    ("OpenTURNS", "Kink", 6, 2.6e-4, 307_200, 1 / 20),
    ("OpenTURNS", "CosineModes", 16, 4.4e-6, 3_276_800, 1 / 20),
]


def on_paper_levels(dim, budget, seed):
    """The error, the seconds and the peak memory in MB."""
    start = time.process_time()
    with threadpool_limits(1):
        result = ml.fit(paper_levels.paper_model(dim), budget=budget, seed=seed)
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    seconds = time.process_time() - start
    return paper_levels.l2_error(result.surrogate), seconds, megabytes


def medians(dim, budget, seeds):
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        runs = [pool.submit(on_paper_levels, dim, budget, seed) for seed in seeds]
    return np.median([run.result() for run in runs], axis=0)


def paper_table(budgets, seeds):
    print("| d | Budget | Paper's error | Error | Time | Memory |\n|---|---|---|---|---|---|")
    for dim, budget in budgets:
        error, seconds, megabytes = medians(dim, budget, seeds)
        print(
            f"| {dim} | {budget:,} | {PAPER[dim][0]:.1e} | {error:.1e} | {seconds:.1f} s "
            f"| {megabytes:.0f} MB |",
            flush=True,
        )


def peers_table(seeds):
    import problems  # DOLFINx would add to the memory of the other tables' processes

    print("| Problem | Peer | Its error | Its work | Our error | Our budget |\n" + "|---" * 6 + "|")
    for peer, name, dim, error, work, share in PEERS:
        model, budget = problems.with_peer_work(problems.build(name, dim)), int(share * work)
        fits = (ml.fit(model, budget=budget, seed=seed) for seed in seeds)
        ours = np.median([problems.l2_error(name, dim, fit.surrogate) for fit in fits])
        print(
            f"| {name}, d = {dim} | {peer} | {error:.1e} | {work:,} | {ours:.1e} | {budget:,} |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="*", choices=["paper", "growth", "peers"])
    parser.add_argument("--seeds", type=int, default=5)
    options = parser.parse_args()
    seeds = range(options.seeds)
    for table in options.tables or ["paper", "growth", "peers"]:
        if table == "paper":
            paper_table([(dim, b) for dim, (_, *budgets) in PAPER.items() for b in budgets], seeds)
        elif table == "growth":
            paper_table([(dim, 10 * budget) for dim, (_, budget, *_) in PAPER.items()], seeds)
        else:
            peers_table(seeds)
        print()


if __name__ == "__main__":
    main()
