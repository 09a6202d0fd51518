"""What a fit and an estimate have in common, once their solves are done."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

from mlls_fem.execution.ledger import Ledger
from mlls_fem.execution.session import Session


class StoppedTooEarly(RuntimeError):
    """A signal or the walltime ended the run before there was any result."""


@dataclass(frozen=True)
class Run[T]:
    """A result, and how this very run came by its solves."""

    result: T
    solves_reused: int
    solves_by_rank: list[int]
    setup_seconds: dict[int, float]

    @classmethod
    def of(cls, result: T, session: Session, ledger: Ledger) -> "Run[T]":
        supplier = ledger.supplier
        by_rank = [supplier.solves_by_rank[rank] for rank in range(session.team.size)]
        return cls(result, supplier.reused, by_rank, supplier.setup_seconds)


def from_all_ranks(session: Session, remarks: Callable[[], list[str]]) -> list[str]:
    """Collective. A rank knows only of the levels that it has built."""
    gathered = session.team.gather(session.team.together(remarks))
    return list(dict.fromkeys(itertools.chain(*gathered)))


def how_to_go_on(session: Session, ledger: Ledger) -> str:
    cause = "The walltime ran out" if ledger.stopped == "walltime" else "The run was interrupted"
    if session.store is None:
        return f"{cause}. With store=, a run keeps its solves and can go on later."
    return f"{cause}. The finished solves are in {session.store}: run the same again to go on."


def skipped_failures(ledger: Ledger, biased: str) -> list[str]:
    if not ledger.failures:
        return []
    return [
        f"{len(ledger.failures):,} of {ledger.solves.total():,} solves failed and were "
        f"skipped. This biases the {biased} where they fail, and the error estimate does not "
        f"see it. The first: {ledger.failures[0]}."
    ]
