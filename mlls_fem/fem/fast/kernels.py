"""Runs FFCx's kernels over a mesh for a batch of samples, from one C loop.

The loop reads the mesh's nodes, functions and constants where they lie, so none can be stale.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from cffi import VerificationError
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices
from numpy.typing import ArrayLike
from ufl.algorithms.analysis import extract_coefficients, extract_constants

from mlls_fem.fem.fast.lanes import in_lanes
from mlls_fem.fem.fast.native import (
    LANES,
    Indices,
    NotApplicable,
    Struct,
    Word,
    aligned,
    indices,
    routine,
)
from mlls_fem.fem.fast.pattern import Numbering
from mlls_fem.fem.forms.discretisation import Expr
from mlls_fem.fem.meshes.mesh_arrays import Mesh
from mlls_fem.support.arrays import Booleans, Floats
from mlls_fem.support.compiler import optimisation_flags

# In the order of UFCx's integral types.
INTEGRAL_TYPES = ("cell", "exterior_facet")

# One row a sample, for each `ufl.Coefficient` or `ufl.Constant` that changes with the sample.
type Inputs = Mapping[Any, Floats]


class Kernel(NamedTuple):
    """A compiled function, the size of its result, and what it reads."""

    address: int
    size: int
    coefficients: list[Any]
    constants: list[Any]
    kind: str = "cell"
    subdomain: int = -1

    def reading(self, own: Callable[[Any], Any]) -> "Kernel":
        coefficients, constants = list(map(own, self.coefficients)), list(map(own, self.constants))
        return self._replace(coefficients=coefficients, constants=constants)


def form_kernels(form: ufl.Form) -> list[Kernel]:
    if form.empty():
        return []
    ufcx, address, coefficients = _compiled(form, form.coefficients())
    size = math.prod(argument.ufl_element().dim for argument in form.arguments())
    terminals, ids = (coefficients, list(form.constants())), ufcx.form_integral_ids
    return [
        Kernel(address(ufcx.form_integrals[i]), size, *terminals, kind, ids[i])
        for number, kind in enumerate(INTEGRAL_TYPES)
        for i in range(*ufcx.form_integral_offsets[number : number + 2])
    ]


def expression_kernel(vector: Expr, points: Floats) -> Kernel:
    """Its result has the components of each point of the reference cell in turn."""
    ufcx, address, coefficients = _compiled((vector, points), extract_coefficients(vector))
    return Kernel(address(ufcx), len(points) * len(vector), coefficients, extract_constants(vector))


def _compiled(source: Any, coefficients: Any) -> tuple[Any, Callable[[Any], int], list[Any]]:
    # The -fno flags change no value. Without them, a square root is taken lane by lane.
    flags = [
        *optimisation_flags(),
        "-fno-math-errno",
        "-fno-trapping-math",
        f"-DLANES={LANES}",
        "-w",  # Users can do nothing about warnings in generated code.
    ]
    options = {"cffi_extra_compile_args": flags}
    try:
        with in_lanes():
            ufcx, module, _ = dolfinx.jit.ffcx_jit(
                MPI.COMM_SELF, source, {"scalar_type": np.float64}, options
            )
    except VerificationError as error:
        raise NotApplicable(f"its element kernels did not compile: {error}") from error
    positions = ufcx.original_coefficient_positions
    return (
        ufcx,
        lambda part: int(module.ffi.cast("uintptr_t", part.tabulate_tensor_float64)),
        [coefficients[positions[i]] for i in range(ufcx.num_coefficients)],
    )


class Loop:
    """A kernel on some cells or facets. `dofs` has the cells' places in inputs of another order."""

    def __init__(
        self, kernel: Kernel, mesh: Mesh, form: ufl.Form | None, dofs: Mapping[Any, Indices]
    ) -> None:
        self.cells, facets = _entities(form, mesh, kernel.kind, kernel.subdomain)
        terminals, nodes = [*kernel.constants, *kernel.coefficients], mesh.geometry.dofmaps[0]
        self._arrays = {terminal: _array(terminal) for terminal in terminals}
        self._own_sources = self._sources({})
        layouts = [_layout(terminal, dofs.get(terminal)) for terminal in terminals]
        packed = sum(width * block for _, width, block in layouts)
        self._struct = Struct(
            *(kernel.address, self.cells, facets, nodes, nodes.shape[1], mesh.geometry.x),
            *(len(kernel.constants), len(kernel.coefficients)),
            *(Struct(*itertools.chain(*layouts)), kernel.size),
            *(aligned(LANES * size) for size in (3 * nodes.shape[1], packed, packed, kernel.size)),
        )

    def targets(
        self, places: ArrayLike, *, shift: int = 0, triangle: int = 0, most: int | None = None
    ) -> Struct:
        """A `Targets` of assembly.c. `places` has a row for each entity, or is one for all."""
        places = indices(places)
        step = places.shape[1] if places.ndim == 2 else 0
        return Struct(len(self.cells[:most]), places, step, shift, triangle)

    def add(
        self, targets: Struct, inputs: Inputs, sums: Floats, wanted: Booleans | None = None
    ) -> None:
        sources, mask = (
            self._sources(inputs) if inputs else self._own_sources,
            0 if wanted is None else wanted,
        )
        routine("assembly.c", "assemble")(
            self._struct, targets, sources, len(sums), mask, sums, sums.shape[1]
        )

    def _sources(self, inputs: Inputs) -> Struct:
        words: list[Word] = []
        for terminal, own in self._arrays.items():
            values = np.ascontiguousarray(inputs.get(terminal, own), dtype=float)
            words += values, values.shape[1] if len(values) > 1 else 0
        return Struct(*words)


class KernelAssembler:
    """Gives vectors or matrices in the order of a `Numbering`. `form` has the subdomains.

    `upper` is where a matrix's upper triangle starts, 0 if it is symmetric, or `None` for a vector.
    """

    def __init__(
        self,
        kernels: list[Kernel],
        form: ufl.Form,
        mesh: Mesh,
        numbering: Numbering,
        upper: int | None,
        solution: Any = None,
    ) -> None:
        self.width = numbering.size if upper is None else numbering.pattern.entries + upper
        self._triangle = numbering.cells.shape[1] if upper == 0 else 0
        self._loops = [Loop(kernel, mesh, form, {solution: numbering.cells}) for kernel in kernels]
        self._places = [numbering.cells.take(loop.cells, axis=0) for loop in self._loops]
        if upper is not None:
            self._places = [numbering.pattern.locate(dofs, upper) for dofs in self._places]
        self._targets = self._first_entities(None)

    def __call__(self, count: int, inputs: Inputs, wanted: Booleans | None = None) -> Floats:
        """One row a sample. Rows are NaN if an element matrix lacks a promised symmetry."""
        sums = np.zeros((count, self.width))
        for loop, targets in zip(self._loops, self._targets, strict=True):
            loop.add(targets, inputs, sums, wanted)
        return sums

    def glimpse(self, inputs: Inputs) -> Floats:
        """One sample on a few entities of each integral."""
        sums = np.zeros((1, self.width))
        for loop, targets in zip(self._loops, self._first_entities(512), strict=True):
            loop.add(targets, inputs, sums)
        return sums

    def unassembled(self, inputs: Inputs) -> Floats:
        """Each number that one sample would add."""
        parts = [np.zeros((1, places.size)) for places in self._places]
        for loop, places, part in zip(self._loops, self._places, parts, strict=True):
            width = places.shape[1]
            targets = loop.targets(np.arange(width), shift=width, triangle=self._triangle)
            loop.add(targets, inputs, part)
        return np.asarray(np.concatenate(parts, axis=1)[0])

    def origins(self) -> tuple[Indices, Indices]:
        """For each unassembled number, its place in the sums and its cell."""
        pairs = zip(self._loops, self._places, strict=True)
        cells = [loop.cells.repeat(places.shape[1]) for loop, places in pairs]
        return np.concatenate(self._places, axis=None), np.concatenate(cells)

    def _first_entities(self, most: int | None) -> list[Struct]:
        pairs = zip(self._loops, self._places, strict=True)
        return [loop.targets(places, triangle=self._triangle, most=most) for loop, places in pairs]


def _array(terminal: Any) -> Floats:
    """A view of the values, as one row. A slot has none."""
    if isinstance(terminal, fem.Function):
        return np.asarray(terminal.x.array)[None]
    return terminal.value.reshape(1, -1) if isinstance(terminal, fem.Constant) else np.empty((1, 0))


def _layout(coefficient: Any, dofs: Indices | None) -> tuple[Word, int, int]:
    """The members of a `Layout` of assembly.c."""
    if isinstance(coefficient, ufl.Constant):
        return 0, math.prod(coefficient.ufl_shape), 1
    if dofs is not None:
        return dofs, dofs.shape[1], 1
    if not isinstance(coefficient, fem.Function):
        return 0, coefficient.ufl_element().dim, 1
    space = coefficient.function_space
    if space.element.needs_dof_transformations:
        raise NotApplicable(f"a coefficient's element is {space.ufl_element().family_name}")
    return space.dofmap.list, space.dofmap.list.shape[1], space.dofmap.bs


def _entities(form: Any, mesh: Mesh, kind: str, subdomain: int) -> tuple[Indices, Indices]:
    """Cells and their local facets, which are 0 in cell integrals. -1 means everywhere."""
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
        return indices(entities), np.zeros(len(entities), dtype=np.intc)
    return indices(np.ravel(entities)[::2]), indices(np.ravel(entities)[1::2])
