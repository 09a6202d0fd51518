"""Which ranks solve which samples next: the policy alone, with no MPI and no clock.

It is list scheduling, finest level first. Rank 0 solves too, and may not answer until its own
chunk is done, so the other ranks are given enough to last until then. Ranks that a round leaves
idle solve ahead, at the points that the method expects to ask for.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mlls_fem.support.arrays import Booleans, Floats

# A chunk must repay its message, and is what a kill can lose.
_SHORTEST_CHUNK = 0.002
_LONGEST_CHUNK = 0.5
# A few lucky timings must not earn a huge chunk.
_GROWTH = 16
_GUESSED_COST_RATIO = 4.0
# Solve times scatter, so the others' work must last a little longer than rank 0's.
_LOOK_AHEAD = 1.2
# The other ranks, rank 0 among them, stay free for whatever the next round asks.
_SHARE_AHEAD = 0.75
# A set-up cannot be abandoned, so a guess may risk only this share of the time so far on one.
_RISKED_SHARE = 0.25


@dataclass(frozen=True)
class Chunk:
    """Some rows of a level's points, the ranks that solve them, and the time expected.

    If they are solved ahead, `guess` says which batch of the guess the rows belong to.
    """

    level: int
    rows: range
    ranks: range
    seconds: float
    guess: int | None = None

    @property
    def is_ahead(self) -> bool:
        return self.guess is not None


@dataclass
class _Timing:
    solves: int = 0
    seconds: float = 0.0
    setup: float = 0.0


class Scheduler:
    """With `whole_levels`, a level's samples are not cut into chunks."""

    def __init__(
        self, ranks: int, group_size: Callable[[int], int], whole_levels: bool = False
    ) -> None:
        self._ranks, self._group_size, self._whole_levels = ranks, group_size, whole_levels
        self._waiting: dict[int, range] = {}
        self._guesses: dict[int, tuple[int, range]] = {}
        self._sizes: dict[int, int] = {}
        self._began = math.inf
        self._timings: defaultdict[int, _Timing] = defaultdict(_Timing)
        self._has_level = defaultdict[int, Booleans](lambda: np.zeros(ranks, bool))
        self._queues: list[list[Chunk]] = [[] for _ in range(ranks)]
        # When each rank should end its current chunk, and the seconds of those behind it.
        self._due, self._queued = np.zeros(ranks), np.zeros(ranks)
        self._is_idle, self._is_ahead = np.ones(ranks, bool), np.zeros(ranks, bool)

    @property
    def is_running(self) -> bool:
        """Whether chunks of the round are running."""
        return not (self._is_idle | self._is_ahead).all()

    @property
    def is_waiting(self) -> bool:
        return bool(self._waiting)

    @property
    def is_stuck(self) -> bool:
        """After `assign`: whether the deadline is all that keeps samples waiting."""
        return self.is_waiting and bool(self._is_idle.all())

    def idle_ranks(self) -> list[int]:
        """All but rank 0."""
        return [rank for rank in np.flatnonzero(self._is_idle).tolist() if rank]

    def start(self, counts: Mapping[int, int]) -> None:
        """Begin a round with so many samples on each level."""
        self._sizes = {level: min(self._group_size(level), self._ranks) for level in counts}
        levels = sorted(counts, key=lambda level: (self._sizes[level], level), reverse=True)
        self._waiting = {level: range(counts[level]) for level in levels if counts[level]}

    def expect(self, batches: Sequence[tuple[int, int]]) -> None:
        """Replace the guess: a level and a count for each batch, the likeliest first.

        A solve that outlasts the whole guess, spread over the ranks, would end the run late. So
        such solves start first.
        """
        spread = sum(count * self._solve_time(level) for level, count in batches) / self._ranks
        lengths = [max(self._solve_time(level), spread) for level, _ in batches]
        order = sorted(range(len(batches)), key=lambda k: -lengths[k])
        self._guesses = {k: (batches[k][0], range(batches[k][1])) for k in order if batches[k][1]}

    def cancel(self) -> None:
        self._waiting, self._guesses = {}, {}

    def assign(self, now: float, deadline: float = math.inf) -> list[Chunk]:
        """The chunks to send now. None is expected to end after the deadline."""
        chunks, self._began = [], min(self._began, now)
        while chunk := (self._next_chunk if self._waiting else self._next_guess)(now, deadline):
            self._hand_out(chunk, now)
            chunks.append(chunk)
        return chunks

    def finish(self, chunk: Chunk, now: float, solves: int, seconds: float, setup: float) -> None:
        timing = self._timings[chunk.level]
        timing.solves += solves
        timing.seconds += seconds
        timing.setup = max(timing.setup, setup)
        for rank in chunk.ranks:
            queue = self._queues[rank]
            # The reply may have waited for rank 0, while the rank went on to its next chunk.
            ended = min(now, self._due[rank] - queue[0].seconds + setup + seconds)
            queue.remove(chunk)
            self._is_idle[rank], self._is_ahead[rank] = not queue, False
            self._due[rank] = ended + queue[0].seconds if queue else 0.0
            self._queued[rank] = sum(later.seconds for later in queue[1:])

    def _next_chunk(self, now: float, deadline: float) -> Chunk | None:
        free_at = np.maximum(self._due, now) + self._queued
        can_take = self._is_idle | (free_at < now + _LOOK_AHEAD * (free_at[0] - now))
        can_take &= ~self._is_ahead
        can_take[0] = self._is_idle[0]
        if not can_take.any():
            return None
        for level, rows in self._waiting.items():
            # An untimed level goes to idle ranks only, since it may take any time.
            allowed = can_take if self._timings[level].solves else self._is_idle
            if ranks := self._choose(level, self._sizes[level], allowed, free_at):
                time_left = deadline - free_at[ranks.start : ranks.stop].max()
                if chunk := self._cut(level, rows, ranks, time_left, self._waiting_seconds()):
                    return chunk
        return None

    def _next_guess(self, now: float, deadline: float) -> Chunk | None:
        if not self._guesses or self._is_ahead.sum() + 1 > _SHARE_AHEAD * self._ranks:
            return None
        allowed = self._is_idle.copy()
        allowed[0] = False
        for guess, (level, rows) in self._guesses.items():
            if not (ranks := self._choose(level, 1, allowed, self._due)):
                return None
            is_new = not self._has_level[level][ranks.start]
            if is_new and self._setup_time(level) > _RISKED_SHARE * (now - self._began):
                continue
            seconds = len(rows) * self._solve_time(level)
            if chunk := self._cut(level, rows, ranks, deadline - now, seconds):
                return replace(chunk, guess=guess)
        return None

    def _cut(
        self, level: int, rows: range, ranks: range, time_left: float, waiting_seconds: float
    ) -> Chunk | None:
        setup = 0.0 if self._has_level[level][ranks.start] else self._timings[level].setup
        if not self._whole_levels:
            rows = rows[: self._chunk_size(level, time_left - setup, waiting_seconds)]
        seconds = setup + len(rows) * self._solve_time(level)
        return Chunk(level, rows, ranks, seconds) if rows else None

    def _choose(self, level: int, size: int, allowed: Booleans, free_at: Floats) -> range | None:
        """The block of ranks to use: one that has built the level if there is one, free first."""

        def blocks(values: np.ndarray) -> np.ndarray:
            return values[: self._ranks // size * size].reshape(-1, size)

        candidates = np.flatnonzero(blocks(allowed).all(axis=1))
        if not len(candidates):
            return None
        # An idle block goes before a busy one, or new ranks would never take up the level.
        is_busy = ~blocks(self._is_idle)[candidates].all(axis=1)
        is_new = ~self._has_level[level][candidates * size]
        # Ties go to the last block, which spares rank 0 the longest solves.
        keys = -candidates, blocks(free_at)[candidates].max(axis=1), is_new, is_busy
        first = int(candidates[np.lexsort(keys)[0]]) * size
        return range(first, first + size)

    def _chunk_size(self, level: int, time_left: float, waiting_seconds: float) -> int:
        if not self._timings[level].solves:
            return int(time_left > 0)
        # Chunks shrink as the round drains, so that all ranks end together.
        share = _LONGEST_CHUNK if self._ranks == 1 else waiting_seconds / (2 * self._ranks)
        seconds = min(max(share, _SHORTEST_CHUNK), _LONGEST_CHUNK)
        each = self._solve_time(level)
        most = min(_GROWTH * self._timings[level].solves, max(time_left, 0.0) / each)
        return int(min(max(seconds / each, 1), most))

    def _waiting_seconds(self) -> float:
        return sum(
            len(rows) * self._sizes[level] * self._solve_time(level)
            for level, rows in self._waiting.items()
        )

    def _solve_time(self, level: int) -> float:
        """The mean so far, or a guess from the next coarser level that has been timed."""
        for known in range(level, min(level, 0) - 1, -1):
            if (timing := self._timings[known]).solves:
                ratio = _GUESSED_COST_RATIO ** min(level - known, 2)
                return max(timing.seconds / timing.solves, 1e-9) * ratio
        return 0.0

    def _setup_time(self, level: int) -> float:
        known = max((k for k in range(level + 1) if self._timings[k].solves), default=level)
        return self._timings[known].setup * _GUESSED_COST_RATIO ** (level - known)

    def _hand_out(self, chunk: Chunk, now: float) -> None:
        if chunk.guess is None:
            self._waiting[chunk.level] = self._waiting[chunk.level][len(chunk.rows) :]
            if not self._waiting[chunk.level]:
                del self._waiting[chunk.level]
        elif rest := self._guesses[chunk.guess][1][len(chunk.rows) :]:
            self._guesses[chunk.guess] = chunk.level, rest
        else:
            del self._guesses[chunk.guess]
        for rank in chunk.ranks:
            if self._is_idle[rank]:
                self._due[rank] = now + chunk.seconds
            else:
                self._queued[rank] += chunk.seconds
            self._queues[rank].append(chunk)
            self._is_ahead[rank] = chunk.is_ahead
            self._is_idle[rank], self._has_level[chunk.level][rank] = False, True
