"""What the paper's methods share: values of differences, and their projections."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from mlls_fem.approximation.least_squares import (
    STABLE_EIGENVALUE,
    LinearSolver,
    Projection,
    project,
)
from mlls_fem.approximation.sample_rules import practical_count
from mlls_fem.approximation.sample_sets import Sampler
from mlls_fem.methods.protocol import Batch, Correction, Solver
from mlls_fem.polynomials.index_sets import IndexSet
from mlls_fem.polynomials.inputs import Basis
from mlls_fem.results.goal import Tolerance
from mlls_fem.support.arrays import Floats

MOST_TERMS = 20_000
"""A budget buys no larger space than this, whose fit already takes many minutes."""

# With a smaller share of its samples, a level is fitted in a smaller space.
_ENOUGH_SOLVED = 0.75


def check_size(terms: int, limit: int = MOST_TERMS) -> None:
    if terms > limit:
        raise ValueError(f"a space would have {terms:,} terms, and the limit is {limit:,}")


def settings_repr(method: Any) -> str:
    """A dataclass as the call that makes it, without defaults or the addresses of functions."""
    settings = [
        f"{field.name}={getattr(value, '__name__', None) or repr(value)}"
        for field in dataclasses.fields(method)
        if (value := getattr(method, field.name)) != field.default
    ]
    return f"{type(method).__name__}({', '.join(settings)})"


def refuse_tolerance(method: str, tol: Tolerance, rtol: Tolerance, instead: str) -> None:
    if tol is not None or rtol is not None:
        raise ValueError(
            f"{method} has no error estimate, so it cannot stop at tol or rtol. "
            f"Give it {instead}, or use the default method, Adaptive."
        )


def solve_differences(solver: Solver, batches: Sequence[Batch], coarsest: int = 0) -> list[Floats]:
    """f_l - f_(l-1) for each batch, in one round; on the coarsest level, f_l itself."""
    coarser = [Batch(batch.level - 1, batch.points) for batch in batches if batch.level > coarsest]
    values = solver.solve([*batches, *coarser])
    subtracted = iter(values[len(batches) :])
    return [
        fine - next(subtracted) if batch.level > coarsest else fine
        for batch, fine in zip(batches, values, strict=False)
    ]


def fit_corrections(
    batches: Sequence[Batch],
    differences: Sequence[Floats],
    bases: Sequence[Basis],
    sampler: Sampler,
    *,
    conditioned: bool = False,
    solver: LinearSolver = "auto",
) -> tuple[tuple[Correction, ...], tuple[str, ...]]:
    """Project each level's values that are not NaN. Return the corrections, and warnings."""
    fitted, notes = [], []
    for batch, values, planned in zip(batches, differences, bases, strict=True):
        solved = np.isfinite(values).all(axis=1)
        points, basis = batch.points[solved], planned
        if len(points) == 0:
            notes.append(f"Level {batch.level} got no sample, so the surrogate ends below it.")
            break
        if len(points) < max(len(planned), _ENOUGH_SOLVED * len(solved)):
            basis = _leading_terms(planned, len(points))
            notes.append(
                f"Level {batch.level} got {len(points)} of its {len(solved)} samples, "
                f"so it uses {len(basis)} of its {len(planned)} terms."
            )
        log_weights = sampler.log_weights(planned, points)
        projection = project(basis, points, values[solved], log_weights, solver=solver)
        notes += _gramian_notes(batch.level, projection, conditioned)
        fitted.append(
            Correction(
                level=batch.level,
                basis=basis,
                coefficients=(projection.conditioned() if conditioned else projection).coefficients,
                samples=len(points),
                gramian_deviation=projection.gramian_deviation,
            )
        )
    return tuple(fitted), tuple(notes)


def _leading_terms(basis: Basis, samples: int) -> Basis:
    """As many of the first terms as these few samples can carry."""
    terms = [
        term
        for count, term in enumerate(basis.indices, start=1)
        if count == 1 or practical_count(count) <= samples
    ]
    return basis.inputs.basis(IndexSet(len(basis.inputs), terms))


def _gramian_notes(level: int, projection: Projection, conditioned: bool) -> list[str]:
    if conditioned and projection.gramian_deviation > 0.5:
        return [
            f"On level {level}, ||G - I|| = {projection.gramian_deviation:.2f} exceeds 1/2, so "
            "the conditioned projection is zero and the surrogate lacks this level. "
            "Use samples='certified'."
        ]
    if projection.smallest_eigenvalue < STABLE_EIGENVALUE:
        return [
            f"The fit on level {level} may be unstable: its Gramian has the eigenvalue "
            f"{projection.smallest_eigenvalue:.2g}. More samples would help."
        ]
    return []
