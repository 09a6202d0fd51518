"""`estimate`: from a model and some statistics to an answer."""

import dataclasses
import functools
import time
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Literal

from mlls_fem.execution.interim import Interim
from mlls_fem.execution.ledger import Ledger
from mlls_fem.execution.run import (
    Run,
    StoppedTooEarly,
    from_all_ranks,
    how_to_go_on,
    skipped_failures,
)
from mlls_fem.execution.session import Session
from mlls_fem.execution.stop import Stop
from mlls_fem.execution.team import Team
from mlls_fem.hierarchy.far_points import explain_failure
from mlls_fem.hierarchy.model import Model, SolveError, blind_probe, mesh_level
from mlls_fem.methods.protocol import Task
from mlls_fem.methods.statistics.driver import Driver
from mlls_fem.methods.statistics.estimator import Figure
from mlls_fem.methods.statistics.kinds import Statistic
from mlls_fem.methods.statistics.remarks import Remarks
from mlls_fem.methods.statistics.request import Request
from mlls_fem.results.answer import Answer
from mlls_fem.results.answer_data import LevelWork, StatisticSummary
from mlls_fem.results.goal import Tolerance
from mlls_fem.support.files import PathLike

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

type Keep = Callable[[Run[Answer]], None]


def estimate(
    model: Model,
    statistics: Statistic | Sequence[Statistic],
    *,
    tol: Tolerance = None,
    rtol: Tolerance = None,
    budget: float | None = None,
    seed: int = 0,
    store: PathLike | None = None,
    comm: "Intracomm | None" = None,
    walltime: float | str | None = None,
    on_failure: Literal["stop", "skip"] = "stop",
) -> Answer:
    """Estimate statistics of each of the model's outputs. Collective: every rank gets the answer.

    statistics: `Mean()`, `Std()`, `Exceedance(limit)` or `Quantile(probability)`, or a list.
    tol, rtol: the error that each value may have at 95 %, mesh error included; absolute, or
        relative to that value. Either may be a dict by output, and a statistic may have its own.

    The other arguments are those of `fit`.
    """
    team = Team.of(comm)

    def prepare() -> tuple[Request, Session]:
        Stop.exit_if_terminated()
        request = Request(
            statistics=statistics,
            tol=tol,
            rtol=rtol,
            budget=budget,
            seed=seed,
            on_failure=on_failure,
        )
        request.check(model)
        return request, Session.of(model, team, store, walltime, on_failure)

    request, session = team.together(prepare)
    with session.stop:
        answer = execute(request, session).result
    for warning in answer.warnings if team.rank == 0 else ():
        warnings.warn(warning, RuntimeWarning, stacklevel=2)
    return answer


def execute(request: Request, session: Session, keep: Keep | None = None) -> Run[Answer]:
    """Collective. One estimate. On rank 0, `keep` is now and then given the run so far."""
    session = dataclasses.replace(session, seeds=())
    run = session.run(lambda ledger: _lead(request, session, ledger, keep))
    answer, model = run.result, session.model
    claims = [
        max(row.tolerance or 0.0, row.error_estimate) / abs(row.value)
        for row in answer.statistics
        if row.value and not row.is_zero
    ]
    notes = from_all_ranks(session, model.result_notes)
    accuracy = min(claims, default=0.0)
    doubts = from_all_ranks(
        session, lambda: [*model.doubts(accuracy), *model.truncations.doubts(accuracy)]
    )
    answer = dataclasses.replace(
        answer, notes=(*notes, *answer.notes, *doubts), warnings=(*answer.warnings, *doubts)
    )
    return dataclasses.replace(run, result=answer)


def _lead(request: Request, session: Session, ledger: Ledger, keep: Keep | None) -> Run[Answer]:
    start, model = time.perf_counter(), session.model
    task = Task(
        model=model, solver=ledger, tol=None, rtol=None, budget=request.budget, seed=request.seed
    )
    driver = Driver(task, request)
    run_of = functools.partial(_run_of, request, session, ledger, driver, start)
    interim = Interim(ledger, keep or (lambda run: None))
    try:
        driver.run(lambda: interim.offer(run_of) if keep else None)
    except SolveError as error:
        explain_failure(error, model.inputs)
        raise
    ledger.supplier.finish()
    return run_of()


def _run_of(
    request: Request, session: Session, ledger: Ledger, driver: Driver, start: float
) -> Run[Answer]:
    if not driver.strands:
        raise StoppedTooEarly(f"{how_to_go_on(session, ledger)} There is no estimate yet.")
    model = session.model
    remarks = Remarks(driver.bench, driver.strands)
    status, message = remarks.verdict()
    cautions = [*remarks.warnings(), *skipped_failures(ledger, "statistics")]
    cautions += [how_to_go_on(session, ledger)] * (status in ("walltime", "interrupted"))
    answer = Answer(
        statistics=tuple(map(_summary, driver.figures())),
        is_list=isinstance(request.statistics, Sequence),
        status=status,
        message=message,
        work=ledger.spent,
        work_is_measured=model.work(0) is None,
        budget=request.budget,
        levels=tuple(_level(k, model, ledger) for k in sorted({*map(mesh_level, +ledger.solves)})),
        history=tuple(ledger.history),
        failures=len(ledger.failures),
        notes=(*remarks.notes(), *ledger.supplier.notes, *_excused(ledger), *cautions),
        warnings=tuple(cautions),
        model=type(model).__name__,
        seed=request.seed,
        ranks=session.team.size,
        seconds=time.perf_counter() - start,
    )
    return Run.of(answer, session, ledger)


def _excused(ledger: Ledger) -> list[str]:
    if not (failures := ledger.excused):
        return []
    return [
        f"{len(failures):,} solves failed far out in the inputs' tails, where they only explored "
        f"or weighed next to nothing. The first: {failures[0]}."
    ]


def _summary(figure: Figure) -> StatisticSummary:
    wish = figure.wish
    return StatisticSummary(
        statistic=str(wish.statistic),
        position=wish.position,
        output=wish.column.name,
        entry=wish.column.entry,
        value=float(figure.value),
        error_estimate=float(figure.error),
        sampling_error=float(figure.sampling),
        mesh_error=float(figure.mesh),
        tolerance=float(figure.tolerance) if wish.has_tolerance else None,
        is_zero=bool(figure.is_zero),
        converged=bool(figure.is_met),
    )


def _level(level: int, model: Model, ledger: Ledger) -> LevelWork:
    jobs = level, blind_probe(level)
    return LevelWork(
        level=level,
        unknowns=model.unknowns(level),
        solves=sum(ledger.solves[job] for job in jobs),
        work=sum(map(ledger.work, jobs)),
        seconds=sum(ledger.seconds[job] for job in jobs),
    )
