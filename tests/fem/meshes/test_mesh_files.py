"""One tagged mesh, written in each way that Gmsh, meshio and DOLFINx have."""

from mpi4py import MPI

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from geometries import OCC, area, gmsh_session, volume, written
from pde_problems import INPUTS, MESHES, poisson, unit_mesh

from mlls_fem import fem
from mlls_fem.fem.meshes.curved.shape import Shape
from mlls_fem.fem.meshes.mesh_hierarchy import MeshHierarchy

BODIES = {
    2: "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 2, 1};",
    3: "Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0, 0, 2, 1, 1};",
}


def bar(dim):
    """The cell tags 1 and 2 have the sizes 1 and 2, and the facet tags 11 and 12 the size 1."""
    cell, facet = ("Curve", "Surface", "Volume")[dim - 1], ("Curve", "Surface")[dim - 2]
    return f"""{OCC} {BODIES[dim]} Coherence; Mesh.MeshSizeMin = .6;
        Physical {cell}("short", 1) = {{1}}; Physical {cell}("long", 2) = {{2}};
        Physical {facet}("left", 11) = {facet} In BoundingBox{{-1, -1, -1, .1, 2, 2}};
        Physical {facet}("right", 12) = {facet} In BoundingBox{{2.9, -1, -1, 4, 2, 2}};"""


def assert_is_the_bar(source, dim):
    mesh = MeshHierarchy(source).arrays(1)
    assert mesh.gdim == dim
    sizes = [volume(mesh), volume(mesh, 1), volume(mesh, 2), area(mesh, 11), area(mesh, 12)]
    assert sizes == pytest.approx([3, 1, 2, 1, 1])


def part_of(mesh, block_type, prune=False):
    """As the FEniCS tutorials take one kind of element from a Gmsh file."""
    cells, points = mesh.get_cells_type(block_type), mesh.points
    if prune:
        used, cells = np.unique(cells, return_inverse=True)
        points = points[used]
    tags = mesh.get_cell_data("gmsh:physical", block_type)
    return meshio.Mesh(points, {block_type: cells}, cell_data={"name_to_read": [tags]})


@pytest.fixture(params=[2, 3])
def dim(request):
    return request.param


@pytest.mark.parametrize(
    "options",
    [
        "",
        "Mesh.Binary = 1;",
        "Mesh.SaveAll = 1;",
        "Mesh.SaveParametric = 1;",
        "Mesh.MshFileVersion = 2.2;",
        "Mesh.MshFileVersion = 2.2; Mesh.Binary = 1;",
        "Mesh.ElementOrder = 2;",
        "Mesh.ElementOrder = 3;",
    ],
)
def test_by_gmsh(tmp_path, dim, options):
    assert_is_the_bar(written(tmp_path, bar(dim) + options), dim)


def test_cubic_hexahedra_have_their_nodes_in_place(tmp_path):
    text = """Transfinite Curve{:} = 2; Transfinite Surface{:}; Transfinite Volume{:};
        Recombine Surface{:}; Mesh.ElementOrder = 3;"""
    path = written(tmp_path, bar(3) + text)
    assert_is_the_bar(path, 3)
    mesh = MeshHierarchy(path).arrays(0)
    assert (mesh.cell_name, mesh.degree) == ("hexahedron", 3)
    assert not len(Shape.of(mesh).cells)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("bar.xdmf", {}),
        ("bar.xdmf", {"data_format": "XML"}),
        ("bar.xdmf", {"data_format": "Binary"}),
        ("bar.msh", {"file_format": "gmsh"}),
        ("bar.msh", {"file_format": "gmsh22"}),
    ],
)
def test_converted_whole_by_meshio(tmp_path, dim, order, name, options):
    mesh = meshio.read(written(tmp_path, f"{bar(dim)} Mesh.ElementOrder = {order};"), "gmsh")
    meshio.write(tmp_path / name, mesh, **options)
    assert_is_the_bar(tmp_path / name, dim)


@pytest.mark.parametrize("prune", [False, True])
def test_in_two_files_by_meshio(tmp_path, dim, prune):
    mesh = meshio.read(written(tmp_path, bar(dim)), "gmsh")
    paths = [tmp_path / "facets.xdmf", tmp_path / "cells.xdmf"]
    for path, block_type in zip(paths, ("line", "triangle", "tetra")[dim - 2 :], strict=False):
        part_of(mesh, block_type, prune).write(path)
    assert_is_the_bar(paths, dim)
    assert_is_the_bar(paths[::-1], dim)


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
@pytest.mark.parametrize("order", [1, 2])
def test_by_dolfinx_with_one_tag_in_two_grids(tmp_path, dim, encoding, order):
    with gmsh_session(tmp_path, f"{bar(dim)} Mesh.ElementOrder = {order};") as gmsh:
        data = dolfinx.io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_SELF, 0)
    mesh, cells = data.mesh, data.cell_tags
    halves = [
        dolfinx.mesh.meshtags(mesh, dim, cells.indices[k::2].copy(), cells.values[k::2].copy())
        for k in (0, 1)
    ]
    path, encoding = tmp_path / "bar.xdmf", dolfinx.io.XDMFFile.Encoding[encoding]
    with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "w", encoding) as file:
        file.write_mesh(mesh)
        for number, tags in enumerate([*halves, data.facet_tags]):
            tags.name = f"tags{number}"
            file.write_meshtags(tags, mesh.geometry)
    assert_is_the_bar(path, dim)


def square(z=False, **cell_data):
    mesh = unit_mesh(n=2)
    cells = {"triangle": mesh.geometry.dofmaps[0]}
    data = {name: [np.array(values)] for name, values in cell_data.items()}
    return meshio.Mesh(mesh.geometry.x[:, : 2 + z], cells, cell_data=data)


@pytest.mark.parametrize("tags", [[1] * 4 + [2] * 4, [1.0] * 4 + [2.0] * 4])
def test_real_valued_data_before_the_tags(tmp_path, tags):
    whole = {"conductivity": [1.0] * 8} if isinstance(tags[0], int) else {}
    square(porosity=[1.3] * 8, **whole, tags=tags).write(tmp_path / "square.xdmf")
    assert volume(MeshHierarchy(tmp_path / "square.xdmf").arrays(0), 1) == pytest.approx(0.5)


@pytest.mark.parametrize("gdim", [2, 3])
def test_a_flat_mesh_with_a_z_column_serves_problems_of_either_dimension(tmp_path, gdim):
    def problem(s):
        return poisson(s, outputs=ufl.div(ufl.as_vector([s.u] * gdim)) * s.dx)

    square(z=True).write(tmp_path / "flat.xdmf")
    model = fem.PDEModel(tmp_path / "flat.xdmf", problem, INPUTS)
    assert model._coarsest.mesh.geometry.dim == gdim
    assert model.identity()["mesh"] == "8 triangle cells, f50820b1dea6b304"  # As in release 1.


def test_errors_name_their_cause(tmp_path):
    with pytest.raises(ValueError, match="declares a volume but holds none of its cells"):
        MeshHierarchy(MESHES / "no-volume-group.msh")
    square().write(tmp_path / "square.msh")
    with pytest.raises(ValueError, match=r"Ansys.*gmsh22"):
        MeshHierarchy(tmp_path / "square.msh")
    mesh = square(tags=[1] * 8)
    mesh.write(tmp_path / "square.xdmf")
    mesh.points = mesh.points + 0.1
    mesh.write(tmp_path / "moved.xdmf")
    with pytest.raises(ValueError, match="triangle elements that are not in its first grid"):
        MeshHierarchy([tmp_path / "square.xdmf", tmp_path / "moved.xdmf"])
    meshio.Mesh(np.eye(6, 3), {"wedge": [range(6)]}).write(tmp_path / "wedge.xdmf")
    with pytest.raises(ValueError, match="Wedge elements; supported are"):
        MeshHierarchy(tmp_path / "wedge.xdmf")
    (tmp_path / "square.h5").unlink()
    with pytest.raises(FileNotFoundError, match=r"square\.h5, which holds"):
        MeshHierarchy(tmp_path / "square.xdmf")
