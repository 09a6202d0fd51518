"""The objects that a user's UFL is made of on one level, and that UFL made ready to compile."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, extract_coefficients
from ufl.algorithms.analysis import extract_constants
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.compute_form_data import preprocess_form

from mlls_fem.fem.forms.numpy_coefficients import Field, FieldLike
from mlls_fem.fem.forms.present import Present
from mlls_fem.fem.forms.regions import Regions
from mlls_fem.fem.forms.watcher import Watcher
from mlls_fem.fem.meshes.mesh_arrays import MeshArrays
from mlls_fem.fem.runtime.failures import together
from mlls_fem.support.arrays import Floats

type Expr = Any
"""A UFL expression. UFL adds its operators at run time, where a type checker cannot see them."""


class InputVector(dolfinx.fem.Constant):  # type: ignore[type-arg]
    """The inputs as one UFL vector, which can also be indexed by their names."""

    def __init__(self, mesh: Any, names: Sequence[str]) -> None:
        super().__init__(mesh, np.zeros(len(names)))
        self._names = tuple(names)

    def __getitem__(self, key: Any) -> Expr:
        if isinstance(key, str):
            if key not in self._names:
                raise KeyError(f"there is no input {key!r}; the inputs are {self._names}")
            key = self._names.index(key)
        elif isinstance(key, int):
            if not -len(self._names) <= key < len(self._names):
                raise IndexError(f"there is no s.y[{key}]: the model has {len(self._names)} inputs")
            key %= len(self._names)
        elif isinstance(key, slice):
            return ufl.as_vector([self[j] for j in range(len(self._names))[key]])
        return super().__getitem__(key)  # type: ignore[no-untyped-call]


class Discretisation:
    """A mesh on some ranks, the solution on it, the inputs, and the fields that follow them."""

    def __init__(
        self,
        arrays: MeshArrays,
        comm: MPI.Comm,
        element: Any,
        input_names: Sequence[str],
        quadrature_degree: int | None,
        watcher: Watcher,
    ) -> None:
        self.mesh, self.gap, self.watcher = arrays.build(comm), arrays.gap, watcher
        self.arrays, self.regions = arrays, Regions(self.mesh, arrays, watcher)
        self.space = dolfinx.fem.functionspace(self.mesh, element)
        self.u = dolfinx.fem.Function(self.space, name="u")
        self.y = InputVector(self.mesh, input_names)
        self.order = max(element.degree, 1)
        self.quadrature_degree = quadrature_degree
        self.field_degree = 2 * self.order if quadrature_degree is None else quadrature_degree
        self.fields: list[Field] = []
        self.present = Present(self.mesh, self.fields, self.y.value)
        self.shared: dict[Any, Any] = {}
        """Symbolic work that other levels may have done."""
        self._has_point = False

    def add_field(self, source: FieldLike) -> Any:
        return self._keep(Field.at_quadrature_points(source, self.mesh, self.field_degree))

    def set_point(self, point: Floats, fields: list[Field] | None = None) -> None:
        """Collective. Set the inputs, and update these fields, by default all."""
        self.y.value, self._has_point = point, True
        with together(self.mesh.comm):
            for field in self.fields if fields is None else fields:
                if field.varies:
                    field.update(point)

    def fields_in(self, form: ufl.Form | Expr) -> list[Field]:
        used = set(extract_coefficients(form))
        return [field for field in self.fields if field.function in used]

    def varies(self, form: ufl.Form | Expr) -> bool:
        """Whether a form or an expression depends on the inputs, other than through u."""
        return self.y in extract_constants(form) or any(f.varies for f in self.fields_in(form))

    def continued(self, expression: Expr, cells: Any) -> Expr:
        """The expression with fields that have values all over these cells."""
        self._check_mesh(expression)
        interpolants = {
            field.function: self._keep(field.interpolant(self.order + 1, cells))
            for field in self._quadrature_fields(expression)
        }
        return ufl.replace(expression, interpolants) if interpolants else expression

    def compile_at(self, expression: Expr, reference: Floats) -> Any:
        """A DOLFINx expression for the values at these points of each cell."""
        if not ufl.domain.extract_domains(expression):  # Plain numbers must be tied to the mesh.
            expression += dolfinx.fem.Constant(self.mesh, np.zeros(expression.ufl_shape))
        return dolfinx.fem.Expression(expression, reference, comm=self.mesh.comm)

    def finished(self, form: ufl.Form) -> ufl.Form:
        """The form with plain subdomains, and every quadrature degree fixed as FFCx would."""
        self._check_mesh(form)
        groups: dict[tuple[Any, ...], ufl.Integral] = {}
        for integral in self.regions.resolved(preprocess_form(form, False)).integrals():
            key = integral.integral_type(), integral.subdomain_id(), repr(integral.metadata())
            integrand = integral.integrand()
            if integral.integral_type() in ("cell", "exterior_facet"):
                integrand = self.watcher.integrand(self, integrand, integral.integral_type())
            if integral.integral_type() != "cell" and self._quadrature_fields(integrand):
                integrand = self.continued(integrand, self.regions.cells_beside(integral))
            if key in groups:
                integrand += groups[key].integrand()
            groups[key] = integral.reconstruct(integrand)
        return ufl.Form(
            [
                integral.reconstruct(
                    metadata=integral.metadata() | {"quadrature_degree": self._degree(integral)}
                )
                for integral in groups.values()
            ]
        )

    def _keep(self, field: Field) -> Any:
        self.fields.append(field)
        if self._has_point:  # A user's solve made it.
            self.set_point(self.y.value, [field])
        return field.function

    def _check_mesh(self, form: ufl.Form | Expr) -> None:
        if any(domain is not self.mesh.ufl_domain() for domain in ufl.domain.extract_domains(form)):
            raise ValueError(
                "the problem uses another mesh than s.mesh: each level has its own, so make "
                "constants, functions and measures inside problem(s)"
            )

    def _degree(self, integral: ufl.Integral) -> int:
        if self._quadrature_fields(integral.integrand()):
            return self.field_degree
        degree = integral.metadata().get("quadrature_degree", self.quadrature_degree)
        if degree is None:
            degree = np.max(estimate_total_polynomial_degree(integral.integrand()))
            degree += np.max(compute_integrand_scaling_factor(integral)[1])
        return int(degree)

    def _quadrature_fields(self, expression: Expr) -> list[Field]:
        return [f for f in self.fields_in(expression) if f.function.ufl_element().is_quadrature]
