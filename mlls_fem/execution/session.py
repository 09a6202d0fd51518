"""Rank 0 decides what to solve, and all ranks solve it."""

import contextlib
import json
import platform
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from mlls_fem.execution.dispatcher import Dispatcher
from mlls_fem.execution.late_petsc import petsc_starting_alone
from mlls_fem.execution.ledger import Ledger
from mlls_fem.execution.scheduler import Scheduler
from mlls_fem.execution.stop import Stop, walltime_seconds
from mlls_fem.execution.store import Store, open_store
from mlls_fem.execution.supplier import Supplier
from mlls_fem.execution.team import Team
from mlls_fem.execution.worker import Worker
from mlls_fem.hierarchy.model import Model, mesh_level
from mlls_fem.hierarchy.wide import has_field
from mlls_fem.methods.protocol import Batch
from mlls_fem.support.arrays import Floats
from mlls_fem.support.files import PathLike

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


@dataclass(frozen=True)
class Session:
    """`arguments` are those that the model was built from, for a store to name changed ones.

    Unless it `may_solve`, the run ends at the first round that the store cannot answer in full.
    `seeds` are the run's own, and then those of the other cases in its sweep. A run with none
    neither takes over other runs' points nor passes its own on.
    """

    model: Model
    team: Team
    stop: Stop
    store: Path | None = None
    skip_failures: bool = False
    arguments: Mapping[str, str] = field(default_factory=dict)
    may_solve: bool = True
    seeds: Sequence[int] = (0,)

    @classmethod
    def of(
        cls,
        model: Model,
        team: Team,
        store: PathLike | None,
        walltime: float | str | None,
        on_failure: str,
    ) -> "Session":
        """From the arguments that `fit` and `estimate` share. The walltime starts now."""
        stop = Stop(None if walltime is None else walltime_seconds(walltime))
        return cls(model, team, stop, None if store is None else Path(store), on_failure == "skip")

    def run[T](self, lead: Callable[[Ledger], T]) -> T:
        """Collective. Call `lead` on rank 0 with a solver, and give every rank what it returns."""
        self.team.start_conversation()
        returned: list[T] = []
        worker = Worker(self.model, self.team, self.stop, self.skip_failures)
        with petsc_starting_alone(self.team), worker:
            if self.team.rank == 0:
                self.team.together(lambda: returned.append(self._lead(worker, lead)))
            else:
                self.team.together(worker.serve)
        return self.team.from_root(returned.pop, shared=self.model.inputs)

    def _lead[T](self, worker: Worker, lead: Callable[[Ledger], T]) -> T:
        # Chunks follow the clock. Where none are needed, the same seed gives the very same bits.
        is_plain = self.team.size == 1 and self.store is None and not self.stop.is_time_limited
        scheduler = Scheduler(
            self.team.size,
            lambda job: self.model.group_size(mesh_level(job)),
            whole_levels=is_plain,
        )
        dispatcher = Dispatcher(self.team, worker, scheduler, self.stop, threaded=not is_plain)
        try:
            with self._open_store() as store:
                if store is not None and self.seeds:
                    store.settle_heritage(self.seeds)
                elif store is not None:
                    store.withhold(True)
                supplier = Supplier(
                    dispatcher,
                    store,
                    self.stop,
                    self.skip_failures,
                    self.may_solve,
                    has_field(self.model.kinds()),
                )
                with dispatcher.serving(supplier):
                    return lead(Ledger(self.model, supplier, self.stop))
        finally:
            dispatcher.dismiss()

    def _open_store(self) -> contextlib.AbstractContextManager[Store | None]:
        if self.store is None:
            return contextlib.nullcontext()
        python = ".".join(platform.python_version_tuple()[:2])
        context = {**self.arguments, "Python version": python}
        return open_store(self.store, _identity(self.model), context, self.model.revision())


def solve_everywhere(
    model: Model, level: int, points: Floats, comm: "Intracomm | None" = None
) -> Floats:
    """Collective. The values (n, q) at rank 0's points, shared among the ranks, on every rank."""
    session = Session(model, Team.of(comm), Stop())
    return session.run(lambda ledger: ledger.solve([Batch(level, points)])[0])


def _identity(model: Model) -> dict[str, str]:
    identity = {**model.identity(), "number of inputs": str(len(model.inputs))}
    inputs = model.inputs.describe()
    if inputs["kind"] == "product":
        described = zip(inputs["names"], inputs["marginals"], strict=True)
        for position, (name, marginal) in enumerate(described, start=1):
            identity[f"input {position}"] = f"{name} {json.dumps(marginal)}"
    else:
        identity["inputs"] = json.dumps(inputs)
    return identity
