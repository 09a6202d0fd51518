"""The solver benchmark's baseline: one `LinearProblem`, reused, as a careful user would write it.

It has the models' meshes and quadrature. What depends on x alone is tabulated beforehand.
"""

import itertools

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem

ITERATIVE = "CG + GAMG"
_DIRECT = {"ksp_type": "preonly", "pc_factor_mat_ordering_type": "nd"}
SOLVERS = {
    "LU": _DIRECT | {"pc_type": "lu"},
    "Cholesky": _DIRECT | {"pc_type": "cholesky"},
    "MUMPS": {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    ITERATIVE: {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": 1e-10},
}
# PETSc keeps some options of a prefix, and would give them to the next problem that has it.
PREFIXES = (f"plain_{number}_" for number in itertools.count())


def quadrature_degree(order):
    """That of the built-in models."""
    return 1 if order == 1 else 2 * order


def box(n, tdim, low):
    corners = [np.full(tdim, float(low)), np.ones(tdim)]
    create = mesh.create_rectangle if tdim == 2 else mesh.create_box
    return create(MPI.COMM_SELF, corners, [n] * tdim)


def kink(domain, degree):
    """The coefficient in UFL, and a function that sets it for a point y."""
    x, cube = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0)

    def update(y):
        cube.value = np.linalg.norm(y) ** 3

    return 1 + ufl.sqrt(ufl.dot(x, x)) + cube, update


def cosine_modes(x, cos=np.cos, dim=16):
    waves = [(b1, k - b1) for k in range(1, dim) for b1 in range(k + 1)][:dim]
    return [
        0.547 / m**2 * cos(2 * np.pi * b1 * x[0]) * cos(2 * np.pi * b2 * x[1])
        for m, (b1, b2) in enumerate(waves, start=1)
    ]


def exponential(domain, degree):
    a, table = tabulated_modes(domain, degree)
    return a, lambda y: np.exp(y @ table, out=a.x.array)


def affine(domain, degree):
    a, table = tabulated_modes(domain, degree)
    return a, lambda y: np.add(1, y @ table, out=a.x.array)


def tabulated_modes(domain, degree):
    element = basix.ufl.quadrature_element(domain.basix_cell(), degree=degree)
    a = fem.Function(fem.functionspace(domain, element))
    return a, np.array(cosine_modes(a.function_space.tabulate_dof_coordinates().T))


class Plain:
    """-div(a grad u) = 1 with u = 0 on the boundary, and Q = weight * the integral of u."""

    def __init__(self, domain, order, coefficient, weight):
        space = fem.functionspace(domain, ("Lagrange", order))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        dx = ufl.dx(domain, degree=quadrature_degree(order))
        a, self._update = coefficient(domain, quadrature_degree(order))
        tdim = domain.topology.dim
        domain.topology.create_connectivity(tdim - 1, tdim)
        facets = mesh.exterior_facet_indices(domain.topology)
        self._bc = fem.dirichletbc(0.0, fem.locate_dofs_topological(space, tdim - 1, facets), space)
        self._forms = a * ufl.inner(ufl.grad(u), ufl.grad(v)) * dx, v * ufl.dx
        self._u = fem.Function(space)
        self._output = fem.form(weight * self._u * ufl.dx)

    def solver(self, name):
        """A function from points to values of Q."""
        problem = LinearProblem(
            *self._forms,
            bcs=[self._bc],
            u=self._u,
            petsc_options=SOLVERS[name] | {"ksp_error_if_not_converged": True},
            petsc_options_prefix=next(PREFIXES),
        )

        def value(y):
            self._update(y)
            problem.solve()
            return fem.assemble_scalar(self._output)

        return lambda points: np.array([value(y) for y in points])
