"""Finds the diffusion coefficient in a weak form, and checks that it is positive."""

import itertools
import math
from typing import Any

import basix
import numpy as np
import ufl
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_type

from mlls_fem.fem.forms.discretisation import Expr
from mlls_fem.fem.forms.equation import Equation
from mlls_fem.fem.runtime.failures import NOT_POSITIVE, Failure, together

_VALUES_AT_ONCE = 2**20


class Diffusion:
    """For each component of the solution, the matrix K of the terms (K grad u, grad v) dx."""

    def __init__(self, equation: Equation) -> None:
        self._mesh, self._may_vanish = equation.on.mesh, not equation.is_linear
        applies = may_diffuse(equation.on.space.ufl_element())
        terms = [
            (integral, matrices)
            for integral in equation.bilinear.integrals_by_type("cell")
            if applies and (matrices := diffusion_matrices(integral, equation.bilinear)) is not None
        ]
        self.is_present = bool(terms)
        self._terms: list[tuple[Any, Any]] = []
        if not terms or not equation.check_ellipticity:
            return
        # A field has values only at its own quadrature points.
        degree = max((_has_field(k), i.metadata()["quadrature_degree"]) for i, k in terms)[1]
        points: Any = basix.make_quadrature(self._mesh.basix_cell(), degree)[0]
        owned = np.arange(self._mesh.topology.index_map(self._mesh.topology.dim).size_local)
        regions = [
            np.isin(owned, dict(integral.subdomain_data()).get(integral.subdomain_id(), owned))
            for integral, _ in terms
        ]
        self._cells = np.flatnonzero(np.any(regions, axis=0)).astype(np.int32)
        if all(_is_uniform(matrices) for _, matrices in terms):
            # One point serves for all that lie in the same regions.
            first = np.unique(np.array(regions)[:, self._cells], axis=1, return_index=True)[1]
            points, self._cells = points[:1], self._cells[first]
        for (_, matrices), region in zip(terms, regions, strict=True):
            self._terms.append((equation.on.compile_at(matrices, points), region))
        self._shape = (len(points), *terms[0][1].ufl_shape)

    def check(self) -> None:
        """Collective. Raise unless the terms add up to a positive coefficient at every point."""
        if not self._terms:
            return
        chunk = max(_VALUES_AT_ONCE // math.prod(self._shape), 1)
        with together(self._mesh.comm):
            for start in range(0, len(self._cells), chunk):
                if not self._is_positive(self._cells[start : start + chunk]):
                    raise Failure(NOT_POSITIVE)

    def _is_positive(self, cells: Any) -> bool:
        total = np.zeros((len(cells), *self._shape))
        for expression, where in self._terms:
            if (inside := where[cells]).all():
                total += expression.eval(self._mesh, cells)
            elif inside.any():
                total[inside] += expression.eval(self._mesh, cells[inside])
        diagonal = np.einsum("...ii->...i", total)
        if np.count_nonzero(total) == diagonal.size and diagonal.min() > 0:
            return True
        # The margin lets diffusion along some directions only pass, as in streamline diffusion.
        margin = 1e-12 * np.einsum("...ii", total) + (1e-300 if self._may_vanish else 0)
        total = total + total.swapaxes(-1, -2) + margin[..., None, None] * np.eye(total.shape[-1])
        try:
            np.linalg.cholesky(total[np.isfinite(margin)])
        except np.linalg.LinAlgError:
            return False
        return True


def may_diffuse(element: Any) -> bool:
    """Not a mixed element, whose blocks may have either sign, nor one for div or curl."""
    return not element.is_mixed and element.pullback == ufl.identity_pullback


def diffusion_matrices(integral: ufl.Integral, form: ufl.Form) -> Expr | None:
    """The tensor (components, gdim, gdim) of one integral, or `None` if it has no such term."""
    test, trial = form.arguments()
    gdim = ufl.grad(test).ufl_shape[-1]

    def with_gradient(argument: Any, index: tuple[int, ...]) -> dict[Expr, Expr]:
        gradient = ufl.grad(argument)
        unit = np.zeros(gradient.ufl_shape)
        unit[index] = 1
        return {
            argument: ufl.zero(*argument.ufl_shape),
            gradient: ufl.as_tensor(unit.tolist()),
            ufl.grad(gradient): ufl.zero(*gradient.ufl_shape, gdim),
        }

    entries = [
        ufl.replace(
            integral.integrand(), with_gradient(test, (*c, i)) | with_gradient(trial, (*c, j))
        )
        for c, i, j in itertools.product(np.ndindex(test.ufl_shape), range(gdim), range(gdim))
    ]
    if all(isinstance(entry, ufl.classes.Zero) for entry in entries):
        return None
    rows = itertools.batched(entries, gdim)
    return ufl.as_tensor(list(itertools.batched(rows, gdim)))


def _is_uniform(expression: Expr) -> bool:
    return not extract_type(expression, (ufl.Coefficient, ufl.classes.GeometricQuantity))


def _has_field(expression: Expr) -> bool:
    return any(f.ufl_element().is_quadrature for f in extract_coefficients(expression))
