import heapq
import itertools
import math

import numpy as np
import pytest

from mlls_fem.execution.scheduler import Scheduler


def play(scheduler, ranks, counts, seconds, deadline=math.inf):
    """One round on a simulated clock: the chunks in the order given out, and its length."""
    scheduler.start(counts)
    chunks, ends, free_at, now, order = [], [], np.zeros(ranks), 0.0, itertools.count()
    while True:
        for chunk in scheduler.assign(now, deadline):
            took = sum(seconds(chunk.level, row) for row in chunk.rows)
            free_at[chunk.ranks] = end = max(now, *free_at[chunk.ranks]) + took
            heapq.heappush(ends, (end, next(order), chunk, took))
            chunks.append(chunk)
        if not ends:
            return chunks, now
        now, _, chunk, took = heapq.heappop(ends)
        scheduler.finish(chunk, now, len(chunk.rows), took, 0.0)


def by_level(level, row):
    return 1e-4 * 16**level


COUNTS = {0: 100_000, 1: 5000, 2: 300, 3: 20}


@pytest.mark.parametrize("ranks", [1, 2, 7])
def test_expensive_samples_go_first_cheap_ones_in_chunks_and_all_end_together(ranks):
    chunks, length = play(Scheduler(ranks, lambda level: 1), ranks, COUNTS, by_level)
    for level, count in COUNTS.items():
        assert [row for c in chunks if c.level == level for row in c.rows] == list(range(count))
    assert {chunk.level for chunk in chunks[:ranks]} == {3}
    assert {chunk.ranks.start for chunk in chunks} == set(range(ranks))
    assert len(chunks) < 500 and max(chunk.seconds for chunk in chunks) <= 0.5
    assert length < 1.02 * sum(n * by_level(level, 0) for level, n in COUNTS.items()) / ranks


def test_uneven_solves_are_balanced_as_they_finish():
    times = np.random.default_rng(0).exponential(1.0, 400)
    _, length = play(Scheduler(4, lambda level: 1), 4, {0: 400}, lambda level, row: times[row])
    assert length < times.sum() / 4 + times.max()


def test_a_fine_level_stays_on_the_ranks_that_have_built_it():
    scheduler = Scheduler(8, lambda level: 1)
    rounds = [play(scheduler, 8, {3: 2, 0: 1000}, by_level)[0] for _ in range(5)]
    assert len({c.ranks for chunks in rounds for c in chunks if c.level == 3}) == 2


def test_groups_are_fixed_blocks_and_the_ranks_left_over_take_coarse_samples():
    chunks, _ = play(Scheduler(7, lambda level: [1, 1, 3, 100][level]), 7, COUNTS, by_level)
    used = {level: {c.ranks for c in chunks if c.level == level} for level in COUNTS}
    assert used[3] == {range(7)} and used[2] == {range(3), range(3, 6)}
    assert range(6, 7) in used[1]


def test_guesses_take_idle_ranks_only_with_the_long_solves_first_and_leave_some_free():
    scheduler = Scheduler(8, lambda level: 1)
    play(scheduler, 8, {0: 8, 1: 8, 2: 8, 3: 1}, by_level)
    scheduler.expect([(1, 20), (2, 3), (3, 2)])
    scheduler.start({0: 1})
    asked, *ahead = scheduler.assign(10.0)
    assert not asked.is_ahead and [chunk.level for chunk in ahead] == [3, 3, 1, 1, 1, 1]
    taken = {chunk.ranks.start for chunk in ahead}
    assert 0 not in taken
    scheduler.finish(asked, 10.0, 1, 1e-4, 0.0)
    assert not scheduler.is_running

    scheduler.start({2: 50})
    assert {chunk.ranks.start for chunk in scheduler.assign(10.0)} == set(range(8)) - taken


def test_a_long_set_up_is_not_risked_on_a_guess_early_in_a_run():
    scheduler = Scheduler(2, lambda level: 1)
    scheduler.start({0: 1})
    scheduler.finish(*scheduler.assign(0.0), 1.0, 1, 1e-3, setup=1.0)
    scheduler.expect([(2, 1)])
    assert not scheduler.assign(10.0) and scheduler.assign(100.0)


def test_nothing_is_started_that_would_end_after_the_deadline():
    scheduler = Scheduler(3, lambda level: 1)
    _, length = play(scheduler, 3, COUNTS, by_level, deadline=2.0)
    assert 1.9 < length <= 2.0 + 1e-9 and scheduler.is_waiting
