"""Running a study's cases, one after the other, into an output folder."""

import contextlib
import functools
import hashlib
import logging
import re
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from pathlib import Path

from mlls_fem import estimation, fitting
from mlls_fem.execution.lock import exclusive_use
from mlls_fem.execution.run import Run, StoppedTooEarly
from mlls_fem.execution.session import Session
from mlls_fem.execution.stop import Stop
from mlls_fem.execution.team import Team
from mlls_fem.hierarchy.model import Model, SolveError
from mlls_fem.methods.statistics.request import Request
from mlls_fem.results.answer import Answer
from mlls_fem.results.result import Result
from mlls_fem.study.recipe import Recipe
from mlls_fem.study.study_file import Case

type Finished = Run[Result] | Run[Answer]
type Ending = Finished | SolveError | StoppedTooEarly

_LOG = logging.getLogger("mlls_fem")
_LONGEST_NAME = 120


class Runner:
    """All methods are collective, and raise on every rank or on none."""

    def __init__(self, cases: list[Case], out: Path, team: Team, may_solve: bool = True) -> None:
        self._cases, self._out, self._team, self._may_solve = cases, out, team, may_solve
        # A model keeps its meshes, so only the latest one is held.
        self._build: Callable[[Recipe], Model] = functools.lru_cache(1)(Recipe.build)

    def checked_models(self) -> Iterator[tuple[Case, Model]]:
        for case in self._cases:
            yield case, self._team.together(functools.partial(self._checked_model, case))

    def run(
        self, stop: Stop, keep: Callable[[Case, Finished], None]
    ) -> Generator[tuple[Case, Ending]]:
        """A failed solve ends its own case only. A signal or the walltime ends them all.

        On rank 0, `keep` is now and then given the running case's result so far.
        """
        for _ in self.checked_models():
            pass
        with contextlib.ExitStack() as held:
            lock = exclusive_use(self._out, self._out / ".lock")
            self._team.from_root(lambda: held.enter_context(lock))
            for position, (case, model) in enumerate(self.checked_models(), start=1):
                place = f"case {position} of {len(self._cases)}: " if case.label else ""
                ranks = f"{self._team.size} rank{'s' * (self._team.size > 1)}"
                if self._team.rank == 0:
                    _LOG.info("%s%s on %s", place, case.label or case.model.label, ranks)
                yield case, self._execute(case, model, stop, keep)
                if any(self._team.gather(stop.reason)):
                    return

    def _checked_model(self, case: Case) -> Model:
        try:
            model = self._build(case.model)
            case.settings.check(model)
        except Exception as error:
            error.add_note(
                f"This is in {f'the case {case.label}' if case.label else case.model.label}."
            )
            raise
        return model

    def _execute(
        self, case: Case, model: Model, stop: Stop, keep: Callable[[Case, Finished], None]
    ) -> Ending:
        store = folder(self._out, case.model_label) / "samples.sqlite"
        arguments = {key: repr(value) for key, value in case.model.table.items()}
        skip = case.settings.on_failure == "skip"
        seeds = [other.settings.seed for other in (case, *self._cases)]
        session = Session(model, self._team, stop, store, skip, arguments, self._may_solve, seeds)

        def labelled[T: (Result, Answer)](run: Run[T]) -> Run[T]:
            return replace(run, result=replace(run.result, model=case.model.label))

        try:
            if isinstance(settings := case.settings, Request):
                answer = estimation.execute(settings, session, lambda r: keep(case, labelled(r)))
                return labelled(answer)
            return labelled(fitting.execute(settings, session, lambda r: keep(case, labelled(r))))
        except (SolveError, StoppedTooEarly) as error:
            return error


def folder(out: Path, label: str) -> Path:
    """The label's folder. A label that is no safe name is mended, and kept apart by a hash."""
    name = re.sub(r"[^\w.=,+-]", "_", label, flags=re.ASCII)[:_LONGEST_NAME]
    if name != label:
        name += "-" + hashlib.sha256(label.encode()).hexdigest()[:8]
    return out / name
