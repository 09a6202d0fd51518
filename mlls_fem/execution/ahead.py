"""Solves made on a guess, kept until they are asked for."""

from collections import defaultdict
from collections.abc import Iterable, Sequence

import numpy as np

from mlls_fem.execution.solves import Solves, point_keys
from mlls_fem.methods.protocol import Batch
from mlls_fem.support.arrays import Floats


class Ahead:
    """A row that was tried and is not done, as after a failure, is solved again if asked for."""

    def __init__(self) -> None:
        self.count = 0
        self._tried: defaultdict[int, dict[bytes, tuple[Solves, int]]] = defaultdict(dict)

    def add(self, points: Floats, samples: Solves) -> None:
        self.count += int(samples.done.sum())
        for row, key in enumerate(point_keys(points)):
            self._tried[samples.level][key] = samples, row

    def take(self, level: int, points: Floats) -> Solves:
        """Hand over the solves at those points that have one."""
        found, tried = Solves(level, len(points)), self._tried[level]
        for row, key in enumerate(point_keys(points) if tried else ()):
            if key in tried:
                samples, source = tried.pop(key)
                found.insert(np.array([row]), samples.row(source))
        return found

    def untried(self, guess: Sequence[Batch], others: Iterable[Batch]) -> list[Batch]:
        """The guess without what was tried, what is among the others, and what it repeats."""
        seen: defaultdict[int, set[bytes]] = defaultdict(set)
        for batch in others if guess else ():
            seen[batch.level].update(point_keys(batch.points))
        fresh = []
        for batch in guess:
            rows, known = [], seen[batch.level]
            for row, key in enumerate(point_keys(batch.points)):
                if key not in known and key not in self._tried[batch.level]:
                    known.add(key)
                    rows.append(row)
            if rows:
                fresh.append(Batch(batch.level, batch.points[rows]))
        return fresh

    def unused(self) -> list[tuple[int, float]]:
        """The level and seconds of each solve that was not asked for."""
        entries = (entry for tried in self._tried.values() for entry in tried.values())
        seconds = ((samples.level, float(samples.seconds[row])) for samples, row in entries)
        return [solve for solve in seconds if not np.isnan(solve[1])]
