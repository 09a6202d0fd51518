"""The peer's problems in wall_time.py, in plain DOLFINx."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import solver_plain as plain
import ufl
from dolfinx import fem


def build(name, order, mesh):
    """`mesh` is the number of squares a side, or a file."""
    if name == "Kink":
        return plain.Plain(plain.box(int(mesh), 2, -1), order, plain.kink, 0.5)
    if name == "CosineModes":
        return plain.Plain(plain.box(int(mesh), 2, 0), order, plain.affine, 1.0)
    return Darcy(int(mesh), order) if name == "Darcy" else Cookies(mesh, order)


class Darcy(plain.Plain):
    """Before a solve it needs `modes`, the field's modes at its quadrature `places`."""

    def __init__(self, n, order):
        domain, degree = plain.box(n, 2, 0), 2 * order
        element = basix.ufl.quadrature_element(domain.basix_cell(), degree=degree)
        k = fem.Function(fem.functionspace(domain, element))
        self.places, self.modes = k.function_space.tabulate_dof_coordinates().T, None
        self._update = lambda y: np.exp(y @ self.modes, out=k.x.array)
        space, dx = fem.functionspace(domain, ("Lagrange", order)), ufl.dx(domain, degree=degree)
        u, v, self._u = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
        ends = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
        pressure = fem.Function(space)
        pressure.interpolate(lambda x: 1 - x[0])
        self._bc = fem.dirichletbc(pressure, ends)
        self._forms = k * ufl.dot(ufl.grad(u), ufl.grad(v)) * dx, fem.Constant(domain, 0.0) * v * dx
        self._output = fem.form(-k * self._u.dx(0) * dx)


class Cookies(plain.Plain):
    def __init__(self, path, order):
        from dolfinx.io import gmsh

        data = gmsh.read_from_msh(path, MPI.COMM_SELF, gdim=2)
        tags = np.zeros(len(data.cell_tags.indices), int)
        tags[data.cell_tags.indices] = data.cell_tags.values
        a = fem.Function(fem.functionspace(data.mesh, ("DG", 0)))

        def update(y):
            a.x.array[:] = 1 + np.append(y, [0, 0])[tags - 1]

        super().__init__(data.mesh, order, lambda domain, degree: (a, update), 1.0)
        centre = ufl.dx(data.mesh, subdomain_data=data.cell_tags)(9)
        self._forms = self._forms[0], 100 * ufl.TestFunction(self._u.function_space) * centre
        self._output = fem.form(self._u * centre)
