"""Replay real studies' rounds through the real scheduler, for 16 to 1024 SIMULATED ranks.

    python benchmarks/scaling_simulated.py [--quick]

Each study is run here once, to record its rounds, its solve and set-up times, and the method's own
time. In the replay, rank 0 answers no one while it solves, and spends a fixed time on each chunk;
solve times scatter by 10%. Start-up, the network and memory bandwidth are not simulated.

Efficiency is the time on one rank over ranks x the simulated time. The bound in brackets is what no
scheduler could beat: each round takes its longest solve, or its work spread evenly if that is more.
"""

import argparse
import dataclasses
import heapq
import itertools
import time
from collections import Counter
from dataclasses import dataclass

import numpy as np
from scaling_model import build

import mlls_fem as ml
from mlls_fem.execution.scheduler import Scheduler
from mlls_fem.execution.session import Session
from mlls_fem.execution.stop import Stop
from mlls_fem.execution.team import Team
from mlls_fem.methods.protocol import Task
from mlls_fem.models import Kink

RANKS = (16, 64, 256, 1024)
SECONDS_A_CHUNK = 3e-4  # to schedule it, send it, receive it and store it
SCATTER = 0.1


@dataclass(frozen=True)
class Recording:
    rounds: list[Counter]
    solve_seconds: dict[int, float]
    setup_seconds: dict[int, float]
    method_seconds: float

    def slowed(self, factor):
        """The same rounds, had each solve taken so many time steps."""
        seconds = {level: factor * seconds for level, seconds in self.solve_seconds.items()}
        return dataclasses.replace(self, solve_seconds=seconds)


def record(model, method, budget):
    model.evaluate(0, model.inputs.sample(1))  # the form cache is warm in a long study

    def lead(ledger):
        rounds, solve, waited = [], ledger.solve, []

        def timed_solve(batches):
            before, start = ledger.solves.copy(), time.perf_counter()
            values = solve(batches)
            waited.append(time.perf_counter() - start)
            rounds.append(ledger.solves - before)
            return values

        ledger.solve, start = timed_solve, time.perf_counter()
        method.run(Task(model=model, solver=ledger, tol=None, rtol=None, budget=budget, seed=0))
        own = time.perf_counter() - start - sum(waited)
        means = {level: ledger.seconds[level] / n for level, n in (+ledger.solves).items()}
        return Recording([r for r in rounds if r], means, ledger.supplier.setup_seconds, own)

    return Session(model, Team(), Stop()).run(lead)


def solve_times(recording):
    """For each round and level, the seconds of every solve."""
    rng = np.random.default_rng(0)
    return [
        {
            level: recording.solve_seconds[level] * rng.lognormal(0, SCATTER, count)
            for level, count in counts.items()
        }
        for counts in recording.rounds
    ]


def simulate(recording, ranks):
    scheduler, built, order = Scheduler(ranks, lambda level: 1), set(), itertools.count()
    free_at, replies, now = np.zeros(ranks), [], 0.0

    def send(chunk, times):
        rank, level = chunk.ranks.start, chunk.level
        setup = 0.0 if (rank, level) in built else recording.setup_seconds[level]
        built.add((rank, level))
        seconds = times[level][chunk.rows].sum()
        free_at[rank] = max(now, free_at[rank]) + setup + seconds
        heapq.heappush(replies, (free_at[rank], next(order), chunk, seconds, setup))

    for times in solve_times(recording):
        scheduler.start({level: len(seconds) for level, seconds in times.items()})
        while scheduler.is_waiting or replies:
            # Rank 0 starts on its own chunk once it has sent the others.
            for chunk in sorted(scheduler.assign(now), key=lambda chunk: chunk.ranks.start == 0):
                now += SECONDS_A_CHUNK
                send(chunk, times)
            now = max(now, free_at[0], replies[0][0])
            while replies and replies[0][0] <= now:
                _, _, chunk, seconds, setup = heapq.heappop(replies)
                scheduler.finish(chunk, now, len(chunk.rows), seconds, setup)
    return now + recording.method_seconds


def shortest_possible(recording, ranks):
    total, built = recording.method_seconds, set()
    for times in solve_times(recording):
        setup = {level: recording.setup_seconds[level] * (level not in built) for level in times}
        built.update(times)
        longest = max(setup[level] + seconds.max() for level, seconds in times.items())
        total += max(longest, (sum(setup.values()) + sum(map(np.sum, times.values()))) / ranks)
    return total


def row(name, recording):
    alone = shortest_possible(recording, 1)
    cells = [
        f"{alone / ranks / simulate(recording, ranks):.1%} "
        f"({alone / ranks / shortest_possible(recording, ranks):.1%})"
        for ranks in RANKS
    ]
    solves = sum(counts.total() for counts in recording.rounds)
    facts = [len(recording.rounds), f"{solves:,}", f"{recording.method_seconds / alone:.2%}"]
    return f"| {' | '.join(map(str, [name, *facts, *cells]))} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="studies a tenth the size")
    size = 0.1 if parser.parse_args().quick else 1.0
    studies = {
        "Adaptive, nonlinear": (build(), ml.Adaptive(), 5e6 * size),
        "APriori, Kink d = 2": (Kink(dim=2), ml.APriori(), 5e7 * size),
    }
    print("Simulated efficiency (and its bound)\n")
    print(
        f"| study | rounds | solves | method's share | {' | '.join(f'{n} ranks' for n in RANKS)} |"
    )
    print("|---" * (4 + len(RANKS)) + "|")
    for name, study in studies.items():
        recording = record(*study)
        print(row(name, recording), flush=True)
        print(row(f"{name}, solves 1000 times as long", recording.slowed(1000)), flush=True)


if __name__ == "__main__":
    main()
