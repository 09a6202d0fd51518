"""`fit_table`: from solves that already exist to a result."""

import os
import time
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mlls_fem.approximation.surrogate import Surrogate
from mlls_fem.methods.tables.cross_validation import FEWEST_POINTS, Stage, cross_validated
from mlls_fem.methods.tables.gaps import coverage_doubt, mesh_error
from mlls_fem.methods.tables.rows import Rows
from mlls_fem.polynomials.copula import Copula
from mlls_fem.polynomials.distributions import Uniform
from mlls_fem.polynomials.inputs import Inputs, distinct_names
from mlls_fem.polynomials.joint import joint_inputs
from mlls_fem.polynomials.product import InputsLike, ProductInputs
from mlls_fem.results.findings import LevelSummary, OutputSummary
from mlls_fem.results.result import Result
from mlls_fem.support.arrays import Floats, Integers, as_points, whole_number
from mlls_fem.support.csv_points import read_columns
from mlls_fem.support.files import PathLike

# An error from fewer tests than this is a rough guess.
_FEW_POINTS = 12


def fit_table(
    points: ArrayLike | Mapping[str, ArrayLike] | PathLike,
    values: ArrayLike | Sequence[str],
    inputs: InputsLike | None = None,
    *,
    levels: ArrayLike | None = None,
    outputs: Sequence[str] | None = None,
    decimal: str | None = None,
    max_terms: int = 2000,
    seed: int = 0,
) -> Result:
    """Build a surrogate, with a cross-validated error, from solves that already exist.

    points, values: arrays (n, d) and (n,) or (n, q). Or a CSV file, a data frame or a dict of
        columns, and the name or names of the columns that hold the values.
    inputs: the distributions, as for a model. With only their names, or nothing, each input is
        uniform over its range in the table.
    levels: each row's level, or the name of their column: whole numbers, the finest the highest.
    outputs: names for the columns of an array of values.
    decimal: "point" or "comma", for a file that does not show its decimal mark.
    """
    start = time.perf_counter()
    joint = None if inputs is None or _are_names(inputs) else joint_inputs(inputs)
    names: Any = inputs if joint is None else joint.names
    if isinstance(points, str | os.PathLike) or hasattr(points, "keys"):
        outputs = outputs or _as_names(values)
        points, values, levels = _columns(points, names, values, levels, decimal)
    y, table, steps = _checked(points, values, levels, None if names is None else len(names))
    notes = []
    if joint is None:
        joint = _spanning(y, names)
        notes.append("Moments and Sobol indices take each input as uniform over its range.")
    latent = joint.latent
    if not isinstance(latent, ProductInputs):
        raise ValueError("a table needs independent inputs or a GaussianCopula, not a Density")

    columns = table.reshape(len(y), -1)
    numbered = [f"Q{k + 1}" for k in range(columns.shape[1])] if table.ndim == 2 else ["Q"]
    outputs = distinct_names("outputs", outputs or numbered)
    if len(outputs) != len(numbered):
        raise ValueError(f"there are {len(numbered)} values a point, but {len(outputs)} outputs")
    variables = joint.to_latent(y) if isinstance(joint, Copula) else y
    rows = Rows.arranged(variables, columns, steps, whole_number("seed", seed))
    doubts = _count_doubts(rows)
    stages, errors = cross_validated(latent, rows, whole_number("max_terms", max_terms, 1))
    doubts += filter(None, [coverage_doubt(joint, y)])
    mesh = mesh_error(latent, rows)
    if isinstance(mesh, str):
        doubts.append(f"The mesh error is unknown, and the error estimate leaves it out: {mesh}.")
    total = errors[-1] if isinstance(mesh, str) else np.hypot(errors[-1], mesh)

    basis, coefficients = joint.summed([(stages[-1].basis, stages[-1].coefficients)])
    for doubt in doubts:
        warnings.warn(doubt, RuntimeWarning, stacklevel=2)
    return Result(
        surrogate=Surrogate(basis, coefficients.reshape(-1, *table.shape[1:]), outputs),
        status="completed",
        message="The table was fitted. The polynomials' error is cross-validated.",
        error_estimate=float(np.linalg.norm(total)),
        mesh_error=None if isinstance(mesh, str) else float(np.linalg.norm(mesh)),
        outputs=tuple(
            OutputSummary(
                error_estimate=float(error),
                mesh_error=None if isinstance(mesh, str) else float(mesh[k]),
            )
            for k, error in enumerate(total)
        ),
        warnings=tuple(doubts),
        work=0.0,
        work_is_measured=False,
        levels=_levels(rows, stages, errors),
        history=(),
        failures=0,
        notes=(*notes, *doubts),
        model="a table",
        method="fit_table",
        tol=None,
        rtol=None,
        budget=None,
        seed=seed,
        ranks=1,
        seconds=time.perf_counter() - start,
    )


def _are_names(given: object) -> bool:
    return isinstance(given, list | tuple) and all(isinstance(item, str) for item in given)


def _as_names(values: Any) -> tuple[str, ...]:
    return distinct_names("the values' columns", [values] if isinstance(values, str) else values)


def _columns(
    source: Any, names: Sequence[str] | None, values: Any, levels: Any, decimal: str | None
) -> tuple[Floats, Floats, Any]:
    """The points, values and levels in the named columns of a file or a data frame."""
    if names is None:
        raise ValueError("give inputs: the names of their columns, or distributions by name")
    outputs, level = _as_names(values), [levels] if isinstance(levels, str) else []
    wanted = distinct_names("the inputs, values and levels", [*names, *outputs, *level])
    if not hasattr(source, "keys"):
        table = read_columns(source, wanted, decimal)
    elif missing := [name for name in wanted if name not in source]:
        raise ValueError(f"the table has no column {missing[0]!r}")
    else:
        table = np.column_stack([source[name] for name in wanted])
    points, found, rest = np.split(table, np.cumsum([len(names), len(outputs)]), axis=1)
    return (
        points,
        found[:, 0] if isinstance(values, str) else found,
        rest[:, 0] if level else levels,
    )


def _checked(
    points: Any, values: Any, levels: Any, dim: int | None
) -> tuple[Floats, Floats, Integers]:
    given, table = np.asarray(points, float), np.asarray(values, float)
    given = given[:, None] if given.ndim == 1 else given
    y = as_points(given, given.shape[-1] if dim is None else dim)
    steps = np.zeros(len(y)) if levels is None else np.asarray(levels, float)
    if table.ndim not in (1, 2) or len(table) != len(y) or not table.size:
        raise ValueError(f"{len(y)} points need a row of values each; got shape {table.shape}")
    if (bad := np.argwhere(~np.isfinite(table))).size:
        raise ValueError(
            f"the value of point {bad[0, 0]} is not finite. Leave out the solves that failed"
        )
    if steps.shape != (len(y),):
        raise ValueError(f"{len(y)} points need a level each; got shape {steps.shape}")
    if (wrong := steps[~np.isfinite(steps) | (steps != np.abs(steps.round()))]).size:
        raise ValueError(
            f"a level must be a whole number from 0, and higher for a finer mesh; got {wrong[0]:g}"
        )
    return y, table, steps.astype(np.intp)


def _spanning(points: Floats, names: Sequence[str] | None) -> Inputs:
    ranges = zip(points.min(axis=0), points.max(axis=0), strict=True)
    marginals = [Uniform(low, high) if low < high else low for low, high in ranges]
    return joint_inputs(marginals) if names is None else ProductInputs(marginals, names)


def _count_doubts(rows: Rows) -> list[str]:
    count = int(rows.solved[:, -1].sum())
    has = f"level {rows.levels[-1]} has" if len(rows.levels) > 1 else "the table has"
    if count < FEWEST_POINTS:
        raise ValueError(f"a fit needs {FEWEST_POINTS} distinct points, but {has} {count}")
    return [f"The error estimate is rough: {has} only {count} points."] * (count < _FEW_POINTS)


def _levels(rows: Rows, stages: list[Stage], errors: list[Floats]) -> tuple[LevelSummary, ...]:
    terms = {stage.level: stage.own_terms for stage in stages}
    norms = {s.level: float(np.linalg.norm(e)) for s, e in zip(stages, errors, strict=True)}
    return tuple(
        LevelSummary(
            level=level,
            unknowns=None,
            terms=terms.get(level, 0),
            samples=count * (level in terms),
            solves=count,
            work=0.0,
            seconds=0.0,
            error=norms.get(level),
            gramian_deviation=None,
        )
        for level, count in zip(rows.levels, rows.solved.sum(axis=0).tolist(), strict=True)
    )
