"""`fit`: from a model and a goal to a result."""

import time

from mlls_fem.approximation.surrogate import Surrogate
from mlls_fem.arrays import positive_number, whole_number
from mlls_fem.execution.ledger import Ledger
from mlls_fem.methods.protocol import Method, Outcome, Task
from mlls_fem.model import Model
from mlls_fem.result import LevelSummary, Result


def fit(
    model: Model,
    *,
    tol: float | None = None,
    rtol: float | None = None,
    budget: float | None = None,
    method: Method,
    seed: int = 0,
) -> Result:
    """Build a polynomial surrogate of the model's response."""
    start = time.perf_counter()
    tol, rtol, budget = (
        None if value is None else positive_number(name, value)
        for name, value in (("tol", tol), ("rtol", rtol), ("budget", budget))
    )
    seed = whole_number("seed", seed)
    method._check(model, tol, rtol, budget)
    ledger = Ledger(model)
    task = Task(model=model, solver=ledger, tol=tol, rtol=rtol, budget=budget, seed=seed)
    outcome = method._run(task)
    return Result(
        surrogate=_surrogate(model, outcome, ledger.value_shape),
        status=outcome.status,
        message=outcome.message,
        error_estimate=outcome.error_estimate,
        mesh_error=outcome.mesh_error,
        work=ledger.spent,
        work_is_measured=model.work(0) is None,
        levels=_levels(model, outcome, ledger),
        history=tuple(ledger.history),
        failures=0,
        notes=(*model._notes(), *outcome.notes),
        method=repr(method),
        tol=tol,
        rtol=rtol,
        budget=budget,
        seed=seed,
        ranks=1,
        seconds=time.perf_counter() - start,
    )


def _surrogate(model: Model, outcome: Outcome, value_shape: tuple[int, ...]) -> Surrogate:
    basis, coefficients = model.inputs._add(
        [(correction.basis, correction.coefficients) for correction in outcome.corrections]
    )
    numbered = [f"Q{k + 1}" for k in range(value_shape[0])] if value_shape else ["Q"]
    return Surrogate(basis, coefficients.reshape(-1, *value_shape), model.outputs or numbered)


def _levels(model: Model, outcome: Outcome, ledger: Ledger) -> tuple[LevelSummary, ...]:
    corrections = {correction.level: correction for correction in outcome.corrections}
    rows = []
    for level in sorted({*corrections, *+ledger.solves}):
        correction = corrections.get(level)
        rows.append(
            LevelSummary(
                level=level,
                unknowns=model.unknowns(level),
                terms=len(correction.basis) if correction else 0,
                samples=correction.samples if correction else 0,
                solves=ledger.solves[level],
                work=ledger.work(level),
                seconds=ledger.seconds[level],
                error=correction.error if correction else None,
                gramian_deviation=correction.gramian_deviation if correction else None,
            )
        )
    return tuple(rows)
