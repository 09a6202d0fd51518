"""`fit`: from a model and a goal to a result."""

import dataclasses
import functools
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from mlls_fem.approximation.surrogate import Surrogate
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
from mlls_fem.hierarchy.wide import has_field
from mlls_fem.methods.adaptive import Adaptive
from mlls_fem.methods.latent import in_latent_variables
from mlls_fem.methods.protocol import Limits, Method, Outcome, Task
from mlls_fem.results import description
from mlls_fem.results.findings import LevelSummary
from mlls_fem.results.goal import Tolerance
from mlls_fem.results.result import Result
from mlls_fem.support.files import PathLike

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


@dataclass(frozen=True, kw_only=True)
class Settings(Limits):
    """What is asked of one fit, checked."""

    method: Method

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.method, Method):
            raise TypeError(f"method must be one such as ml.Adaptive(), got {self.method!r}")

    def check(self, model: Model) -> None:
        super().check(model)
        if has_field(model.kinds()) and not self.method.serves_fields():
            raise ValueError(
                f"{type(self.method).__name__} cannot fit a fem.Field, whose values differ in "
                "number from level to level. Use Adaptive or SingleLevel, or take the field "
                "at fixed points: fem.PointValue(expression, points)"
            )
        self.method.check(model.in_latent_variables(), self.tol, self.rtol, self.budget)


def fit(
    model: Model,
    *,
    tol: Tolerance = None,
    rtol: Tolerance = None,
    budget: float | None = None,
    method: Method | None = None,
    seed: int = 0,
    store: PathLike | None = None,
    comm: "Intracomm | None" = None,
    walltime: float | str | None = None,
    on_failure: Literal["stop", "skip"] = "stop",
) -> Result:
    """Build a polynomial surrogate of the model's response. Collective: every rank gets it.

    tol, rtol: the L2 error to reach, mesh error included; absolute, or relative to the response.
        Each named output meets `rtol` by itself. Either may be a dict of values by name.
    budget: the most work to spend, in the model's unit. Stored solves count too.
    method: `Adaptive()` unless given.
    store: a file that keeps every solve. The same call again goes on from it.
    comm: the ranks that share the solves; all of them unless given.
    walltime: seconds or "HH:MM:SS". Like SIGTERM and Ctrl-C, it ends the fit with the best
        surrogate so far, and the result's `status` says so.
    on_failure: "stop" raises `SolveError`; "skip" leaves failed solves out, which biases the fit.
    """
    team = Team.of(comm)

    def prepare() -> tuple[Settings, Session]:
        Stop.exit_if_terminated()
        chosen = Adaptive() if method is None else method
        settings = Settings(
            method=chosen, tol=tol, rtol=rtol, budget=budget, seed=seed, on_failure=on_failure
        )
        settings.check(model)
        session = Session.of(model, team, store, walltime, on_failure)
        return settings, dataclasses.replace(session, seeds=[settings.seed])

    settings, session = team.together(prepare)
    with session.stop:
        run = execute(settings, session)
    for warning in run.result.warnings if team.rank == 0 else ():
        warnings.warn(warning, RuntimeWarning, stacklevel=2)
    return run.result


def execute(
    settings: Settings, session: Session, keep: Callable[[Run[Result]], None] | None = None
) -> Run[Result]:
    """Collective. One fit. On rank 0, `keep` is now and then given the run so far."""
    run = session.run(lambda ledger: _lead(settings, session, ledger, keep))
    notes = from_all_ranks(session, session.model.result_notes)
    doubts = from_all_ranks(session, lambda: session.model.doubts(_accuracy(run.result)))
    result = dataclasses.replace(
        run.result,
        notes=(*notes, *run.result.notes, *doubts),
        warnings=(*run.result.warnings, *doubts),
    )
    return dataclasses.replace(run, result=result)


def _accuracy(result: Result) -> float:
    """The least relative error that a result claims for an output."""
    overall = result.surrogate.overall()
    sizes = np.atleast_1d(np.hypot(overall.mean, overall.std))
    shared = description.tolerance(result) or 0.0
    claims = [
        max(row.tolerance or shared, row.error_estimate or 0.0) / size
        for row, size in zip(result.outputs, sizes, strict=True)
        if size and not row.is_zero
    ]
    return float(min(claims, default=0.0))


def _lead(
    settings: Settings, session: Session, ledger: Ledger, keep: Callable[[Run[Result]], None] | None
) -> Run[Result]:
    start, model = time.perf_counter(), session.model
    goal: dict[str, Any] = {"tol": settings.tol, "rtol": settings.rtol, "budget": settings.budget}
    limited = session.stop.is_time_limited
    task = Task(model=model, solver=ledger, seed=settings.seed, time_limited=limited, **goal)
    run_of = functools.partial(_run_of, settings, session, ledger, start)
    if keep is not None:
        interim = Interim[Outcome](ledger, lambda outcome: keep(run_of(outcome)))
        task = dataclasses.replace(task, offer=interim.offer)
    ledger.budget = settings.budget
    try:
        outcome = settings.method.run(in_latent_variables(task))
    except SolveError as error:
        explain_failure(error, model.inputs)
        raise
    ledger.supplier.finish()
    return run_of(outcome)


def _run_of(
    settings: Settings, session: Session, ledger: Ledger, start: float, outcome: Outcome
) -> Run[Result]:
    model, supplier = session.model, ledger.supplier
    solves_unused, work_unused = ledger.unused()
    if not outcome.corrections:
        raise _no_surrogate(outcome, session, ledger)
    cautions = _cautions(outcome, session, ledger)
    result = Result(
        surrogate=_surrogate(model, outcome, supplier.value_shape or ()),
        status=outcome.status,
        message=outcome.message,
        error_estimate=outcome.error_estimate,
        mesh_error=outcome.mesh_error,
        outputs=outcome.outputs,
        work=ledger.spent,
        work_is_measured=model.work(0) is None,
        levels=_levels(model, outcome, ledger),
        history=tuple(ledger.history),
        failures=len(ledger.failures),
        solves_ahead=supplier.ahead.count,
        solves_unused=solves_unused,
        work_unused=work_unused,
        notes=(*outcome.notes, *supplier.notes, *cautions),
        warnings=tuple(cautions),
        model=type(model).__name__,
        method=repr(settings.method),
        seed=settings.seed,
        ranks=session.team.size,
        seconds=time.perf_counter() - start,
        tol=settings.tol,
        rtol=settings.rtol,
        budget=settings.budget,
    )
    return Run.of(result, session, ledger)


def _no_surrogate(outcome: Outcome, session: Session, ledger: Ledger) -> RuntimeError:
    if ledger.stopped is None:
        return RuntimeError(f"no surrogate could be fitted: {outcome.message}")
    return StoppedTooEarly(f"{how_to_go_on(session, ledger)} There is no surrogate yet.")


def _cautions(outcome: Outcome, session: Session, ledger: Ledger) -> list[str]:
    cautions = [*outcome.warnings, *skipped_failures(ledger, "surrogate")]
    if outcome.status in ("walltime", "interrupted"):
        cautions.append(how_to_go_on(session, ledger))
    return cautions


def _surrogate(model: Model, outcome: Outcome, value_shape: tuple[int, ...]) -> Surrogate:
    if model.kinds():
        from mlls_fem.hierarchy.assembly import wide_surrogate  # Scalars need none of it.

        return wide_surrogate(model, outcome.corrections)
    basis, coefficients = model.inputs.summed(
        [(correction.basis, correction.coefficients) for correction in outcome.corrections]
    )
    numbered = [f"Q{k + 1}" for k in range(value_shape[0])] if value_shape else ["Q"]
    return Surrogate(basis, coefficients.reshape(-1, *value_shape), model.outputs or numbered)


def _levels(model: Model, outcome: Outcome, ledger: Ledger) -> tuple[LevelSummary, ...]:
    corrections = {correction.level: correction for correction in outcome.corrections}
    rows = []
    for level in sorted({*corrections, *map(mesh_level, +ledger.solves)}):
        correction, jobs = corrections.get(level), (level, blind_probe(level))
        rows.append(
            LevelSummary(
                level=level,
                unknowns=model.unknowns(level),
                terms=len(correction.basis) if correction else 0,
                samples=correction.samples if correction else 0,
                solves=sum(ledger.solves[job] for job in jobs),
                work=sum(map(ledger.work, jobs)),
                seconds=sum(ledger.seconds[job] for job in jobs),
                error=correction.error if correction else None,
                gramian_deviation=correction.gramian_deviation if correction else None,
            )
        )
    return tuple(rows)
