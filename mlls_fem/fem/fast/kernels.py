"""Assembles a form for a batch of samples by calling its FFCx kernels from one C loop."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices

from mlls_fem.fem.fast.native import (
    Indices,
    NotApplicable,
    Struct,
    indices,
    routine,
)
from mlls_fem.fem.fast.pattern import Numbering
from mlls_fem.fem.meshes.mesh_arrays import Mesh
from mlls_fem.support.arrays import Floats
from mlls_fem.support.compiler import optimisation_flags

# In the order of UFCx's integral types.
INTEGRAL_TYPES = ("cell", "exterior_facet")

# One row a sample, for each `ufl.Coefficient` or `ufl.Constant` that changes with the sample.
type Inputs = Mapping[Any, Floats]


class KernelAssembler:
    """Gives vectors, or the entries of lower triangles, in the order of a `Numbering`."""

    def __init__(self, form: ufl.Form, mesh: Mesh, numbering: Numbering) -> None:
        rank = len(form.arguments())
        dofs = numbering.cells.shape[1]
        self.width = numbering.pattern.entries if rank == 2 else numbering.size
        self.entries_a_cell = dofs * (dofs + 1) // 2 if rank == 2 else dofs
        options = {"cffi_extra_compile_args": optimisation_flags()}
        self._compiled = compiled = fem.compile_form(mesh.comm, form, jit_options=options)
        self._constants = form.constants()
        ufcx, ffi = compiled.ufcx_form, compiled.module.ffi
        positions = ufcx.original_coefficient_positions
        coefficients = [form.coefficients()[positions[i]] for i in range(ufcx.num_coefficients)]
        self._integrals = []
        for number, kind in enumerate(INTEGRAL_TYPES):
            for i in range(*ufcx.form_integral_offsets[number : number + 2]):
                kernel = int(ffi.cast("uintptr_t", ufcx.form_integrals[i].tabulate_tensor_float64))
                entities = _entities(form, mesh, kind, ufcx.form_integral_ids[i])
                integral = _Integral(kernel, rank, mesh, entities, coefficients, numbering)
                self._integrals.append(integral)

    def __call__(self, count: int, inputs: Inputs) -> Floats:
        """One row a sample. Rows are NaN if an element matrix is not symmetric."""
        sums = np.zeros((count, self.width))
        for integral in self._integrals:
            integral.add(inputs, self._joined_constants(count, inputs), sums)
        return sums

    def unassembled(self, inputs: Inputs) -> tuple[Floats, Indices, Indices]:
        """Each number that one sample would add, with its place in the sums and its cell."""
        constants = self._joined_constants(1, inputs)
        parts = [integral.unassembled(inputs, constants) for integral in self._integrals]
        values, targets, cells = map(np.concatenate, zip(*parts, strict=True))
        return values, targets, cells

    def _joined_constants(self, count: int, inputs: Inputs) -> Floats:
        values = [
            inputs[c] if c in inputs else np.reshape(c.value, (1, -1)) for c in self._constants
        ]
        return _join(count, values)


class _Integral:
    """One kernel with its cells or facets, and what of its input is the same for all samples."""

    def __init__(
        self,
        kernel: int,
        rank: int,
        mesh: Mesh,
        entities: Indices,
        coefficients: list[Any],
        numbering: Numbering,
    ) -> None:
        cells, facets = indices(entities.T)
        self._cells, self._cell_count = cells, len(numbering.cells)
        self._whole_mesh = np.array_equal(cells, np.arange(self._cell_count))
        self._coefficients = coefficients
        self._packed = {
            c: c.x.array[_dofs(c, cells)][None] for c in coefficients if isinstance(c, fem.Function)
        }
        coordinates = mesh.geometry.x.take(mesh.geometry.dofmaps[0].take(cells, axis=0), axis=0)
        dofs = numbering.cells.take(cells, axis=0)
        sizes = dofs.shape[1], coordinates.shape[1], sum(c.ufl_element().dim for c in coefficients)
        self._targets = numbering.pattern.locate(dofs) if rank == 2 else dofs
        tensor = np.zeros(dofs.shape[1] ** rank)
        self._struct = Struct(kernel, rank, len(cells), *sizes, coordinates, facets, tensor)

    def add(
        self, inputs: Inputs, constants: Floats, sums: Floats, targets: Indices | None = None
    ) -> None:
        count, width = sums.shape
        packed = _join(count, list(self._pack(count, inputs)))
        targets = self._targets if targets is None else targets
        routine("assembly.c", "assemble")(
            self._struct, targets, count, packed, constants, constants.shape[1], sums, width
        )

    def unassembled(self, inputs: Inputs, constants: Floats) -> tuple[Floats, Indices, Indices]:
        values = np.zeros((1, self._targets.size))
        self.add(inputs, constants, values, np.arange(values.size, dtype=np.intc))
        return values[0], self._targets.ravel(), self._cells.repeat(self._targets.shape[1])

    def _pack(self, count: int, inputs: Inputs) -> Iterator[Floats]:
        for coefficient in self._coefficients:
            if coefficient not in inputs:
                yield self._packed[coefficient]
            elif isinstance(coefficient, fem.Function):
                yield inputs[coefficient][:, _dofs(coefficient, self._cells)]
            else:
                by_cell = inputs[coefficient].reshape(count, self._cell_count, -1)
                yield by_cell if self._whole_mesh else by_cell[:, self._cells]


def _join(count: int, parts: list[Floats]) -> Floats:
    """The parts side by side, with those that have a single row repeated for each sample."""
    parts = [
        np.broadcast_to(part, (count, *part.shape[1:])) for part in parts or [np.empty((1, 0))]
    ]
    joined = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=-1)
    return np.ascontiguousarray(joined, dtype=float)


def _dofs(function: Any, cells: Indices) -> Indices:
    space = function.function_space
    if space.element.needs_dof_transformations:
        raise NotApplicable(f"a coefficient's element is {space.ufl_element().family_name}")
    block, nodes = space.dofmap.bs, space.dofmap.list[cells]
    return indices(block * nodes[..., None] + np.arange(block)).reshape(-1, block * nodes.shape[1])


def _entities(form: ufl.Form, mesh: Mesh, kind: str, subdomain: int) -> Indices:
    """Rows of a cell and a local facet, which is 0 in cell integrals. -1 means everywhere."""
    topology = mesh.topology
    if subdomain >= 0:
        integral = next(i for i in form.integrals_by_type(kind) if i.subdomain_id() == subdomain)
        entities = dict(integral.subdomain_data())[subdomain]
    elif kind == "cell":
        entities = np.arange(topology.index_map(topology.dim).size_local)
    else:
        topology.create_connectivity(topology.dim - 1, topology.dim)
        facets = exterior_facet_indices(topology)
        entities = fem.compute_integration_domains(
            fem.IntegralType.exterior_facet, topology, facets
        )
    if kind == "cell":
        return indices(np.column_stack([entities, np.zeros_like(entities)]))
    return indices(entities).reshape(-1, 2)
