"""Idle ranks take shares of a method's own arithmetic."""

import io
import itertools
import pickle
import weakref
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from mlls_fem.execution.team import Team, wait_until
from mlls_fem.methods.protocol import Crew, Resident


@dataclass(frozen=True)
class Job:
    """A pickled function, and the numbers of the residents that the rank should go on keeping."""

    data: bytes
    kept: list[int]


class IdleRanks(Crew):
    """Rank 0's side. While `borrow` lends ranks, nothing else sends to them or receives."""

    def __init__(self, team: Team, borrow: Callable[[], AbstractContextManager[list[int]]]) -> None:
        self._team, self._borrow = team, borrow
        self._numbers = itertools.count()
        self._sent: dict[int, weakref.WeakKeyDictionary[Resident, int]] = {}

    def free_ranks(self) -> int:
        with self._borrow() as ranks:
            return 1 + len(ranks)

    def share[T](self, jobs: Sequence[Callable[[], T]]) -> list[T]:
        if len(jobs) == 1:
            return [jobs[0]()]
        with self._borrow() as ranks:
            helpers: dict[int, int] = {}
            try:
                for k, rank in zip(range(1, len(jobs)), ranks, strict=False):
                    self._team.send(self._packed(jobs[k], rank), rank)
                    helpers[k] = rank
                self._team.finish_sending()
                results = {k: job() for k, job in enumerate(jobs) if k not in helpers}
            finally:
                answers = {k: self._answer(rank) for k, rank in helpers.items()}
        # What failed elsewhere is done here, where an error can be raised.
        results |= {k: answer[0] if answer else jobs[k]() for k, answer in answers.items()}
        return [results[k] for k in range(len(jobs))]

    def _packed(self, job: Callable[[], object], rank: int) -> Job:
        sent, numbers = self._sent.setdefault(rank, weakref.WeakKeyDictionary()), self._numbers

        class Pickler(pickle.Pickler):
            def persistent_id(self, item: object) -> object:
                if not isinstance(item, Resident):
                    return None
                if item in sent:
                    return sent[item], None
                sent[item] = next(numbers)
                return sent[item], item.array

        stream = io.BytesIO()
        Pickler(stream, protocol=5).dump(job)
        return Job(stream.getvalue(), list(sent.values()))

    def _answer(self, rank: int) -> Any:
        answers: list[Any] = []

        def has_answered() -> bool:
            answers.extend(self._team.receive(rank))
            return bool(answers)

        wait_until(has_answered)
        return answers[0]


class Hand:
    """Another rank's side."""

    def __init__(self) -> None:
        self._residents: dict[int, Resident] = {}

    def carry_out(self, job: Job) -> list[object]:
        """The result in a list, which is empty after an error."""
        residents = self._residents
        for number in residents.keys() - job.kept:
            del residents[number]

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, reference: Any) -> Resident:
                number, array = reference
                if array is not None:
                    residents[number] = Resident(array)
                return residents[number]

        try:
            return [Unpickler(io.BytesIO(job.data)).load()()]
        except Exception:
            return []
