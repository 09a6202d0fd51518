"""The problem that all built-in models share, as in section 6 of the paper."""

from collections.abc import Callable, Mapping
from typing import Any, TypedDict, Unpack

import dolfinx
import numpy as np
import ufl

from mlls_fem.fem import PDEModel, Problem, Setting
from mlls_fem.fem.forms.discretisation import Expr
from mlls_fem.fem.forms.regions import Region
from mlls_fem.polynomials.product import InputsLike
from mlls_fem.support.arrays import whole_number

from .domain import Datum, Domain, describe


class SolverOptions(TypedDict, total=False):
    """The options of `PDEModel` that every built-in model takes."""

    curved: bool | None
    max_level: int | None
    quadrature_degree: int | None
    fast: bool
    petsc_options: Mapping[str, Any] | None
    ranks_per_solve: int | Callable[[int], int] | None


class Diffusion(PDEModel):
    """-div(a grad u) = source with u = 0 on the boundary, and Q = the integral of weight * u.

    Given a `support`, the source and the weight are zero on all other cells.
    """

    def __init__(
        self,
        domain: Domain,
        coefficient: Callable[[Setting], Expr],
        inputs: InputsLike,
        *,
        source: Datum,
        weight: Datum,
        order: int,
        support: Region | None = None,
        **options: Unpack[SolverOptions],
    ) -> None:
        def problem(s: Setting) -> Problem:
            f, g = (s.field(d) if callable(d) else _constant(s, d) for d in (source, weight))
            flux = coefficient(s) * ufl.grad(s.u)
            inside = s.dx if support is None else s.dx(support)
            residual = ufl.dot(flux, ufl.grad(s.v)) * s.dx - f * s.v * inside
            return Problem(residual, dirichlet={"boundary": 0.0}, outputs=g * s.u * inside)

        domain.data_norm(source, weight)  # Bad data are named now, not at the first solve.
        self._data = {"source": describe("source", source), "weight": describe("weight", weight)}
        degree = 2 * whole_number("order", order, 1)
        if options.get("quadrature_degree") is None:
            # For linear simplices the midpoint is as accurate, with a third of the points or less.
            options["quadrature_degree"] = 1 if order == 1 and domain.is_simplicial else degree
        super().__init__(domain.meshes, problem, inputs, order=order, **options)
        self._remarks: list[str] = []
        if not np.isfinite(self.inputs.box).all():
            self._remarks.append(
                "The inputs are unbounded, so the coefficient need not be bounded from above and "
                "below, as the declared rates assume. The default method does not use them."
            )

    def result_notes(self) -> list[str]:
        return [*super().result_notes(), *self._remarks]

    def identity(self) -> dict[str, str]:
        # The data fix the problem. This package's own source would only change with its version.
        identity = super().identity()
        del identity["source of the problem"]
        return identity | self._data


def _constant(s: Setting, value: float) -> Expr:
    """Unlike a literal, it needs no new compilation for a new value, and may be zero."""
    return dolfinx.fem.Constant(s.mesh, np.float64(value))
