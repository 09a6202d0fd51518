from mpi4py import MPI

import basix
import dolfinx
import numpy as np
import pytest
from pde_problems import (
    CELLS,
    INPUTS,
    MESHES,
    left,
    poisson,
    right,
    two_materials,
    two_materials_exact,
    unit_mesh,
)
from ufl import grad, inner

from mlls_fem import fem
from mlls_fem.fem.meshes.mesh_hierarchy import MeshHierarchy


def cell_set(vertices, cells):
    return {frozenset(map(tuple, corners)) for corners in vertices[cells].round(12)}


def tagged(mesh):
    """The cell tag 1 for x < 1/2, and the facet tags 11 at x = 0 and 12 at x = 1."""
    tdim = mesh.topology.dim
    cells = dolfinx.mesh.locate_entities(mesh, tdim, lambda x: x[0] < 0.51)
    ends = [dolfinx.mesh.locate_entities_boundary(mesh, tdim - 1, end) for end in (left, right)]
    facets, values = np.concatenate(ends), np.repeat([11, 12], [len(end) for end in ends])
    order = np.argsort(facets)
    cell_tags = dolfinx.mesh.meshtags(mesh, tdim, cells, 1)
    facet_tags = dolfinx.mesh.meshtags(mesh, tdim - 1, facets[order], values[order].astype("i4"))
    cell_tags.name, facet_tags.name = "cells", "facets"
    return mesh, cell_tags, facet_tags


def assert_tags_in_place(arrays, n):
    """Against DOLFINx's own mesh with n cells a side."""
    _, cell_tags, facet_tags = tagged(unit_mesh(arrays.cell_name, n))
    assert len(arrays.cell_tags[1]) == len(cell_tags.indices)
    assert arrays.vertices[arrays.cells[arrays.cell_tags[1]], 0].max() == 0.5
    corners = np.array(basix.topology(arrays.cell_type)[-2])
    for tag, x in ((11, 0), (12, 1)):
        cells, local = arrays.facet_tags[tag].T
        assert len(cells) == len(facet_tags.find(tag))
        assert (arrays.vertices[arrays.cells[cells[:, None], corners[local]], 0] == x).all()


@pytest.mark.parametrize("cell", CELLS)
def test_refinement_gives_the_finer_box_mesh_with_its_tags(cell):
    hierarchy, fine = MeshHierarchy(tagged(unit_mesh(cell, 2))), unit_mesh(cell, 8)
    arrays, tdim = hierarchy.arrays(2), fine.topology.dim
    expected = cell_set(fine.geometry.x[:, :tdim], fine.geometry.dofmaps[0])
    assert cell_set(arrays.vertices, arrays.cells) == expected
    assert_tags_in_place(arrays, 8)
    for dim in range(tdim + 1):
        fine.topology.create_entities(dim)
        assert hierarchy.counts(2)[dim] == fine.topology.index_map(dim).size_local


@pytest.mark.parametrize("form", ["2.2-text", "2.2-binary", "4.1-text", "4.1-binary"])
def test_gmsh_files_keep_overlapping_and_named_groups(form):
    def sizes(s):
        regions = [s.dx("plate"), s.dx("glass wool"), s.ds(10), s.ds(("inlet", "outlet", 11))]
        return poisson(s, outputs={str(k): 1 * region for k, region in enumerate(regions)})

    path = MESHES / f"plate-{form}.msh"
    assert fem.PDEModel(path, sizes, INPUTS).evaluate(1, [1, 0])[0] == pytest.approx([3, 2, 8, 2])
    values = fem.PDEModel(str(path), two_materials, INPUTS).evaluate(2, [1.5, 0.7])
    assert values[0] == pytest.approx(two_materials_exact(1.5, 0.7), rel=1e-10)


@pytest.mark.parametrize("cells", ["tetrahedra", "hexahedra"])
def test_second_order_gmsh_solids(cells):
    def bar(s):
        outputs = {"integral": s.u * s.dx(9), "inlet": 1 * s.ds("inlet")}
        return poisson(s, dirichlet={"inlet": 0, "outlet": 0}, outputs=outputs)

    model = fem.PDEModel(MESHES / f"bar-{cells}.msh", bar, INPUTS, order=2, quadrature_degree=4)
    assert model.evaluate(1, [2, 0])[0] == pytest.approx([27 / 24, 1], rel=1e-10)


def test_curved_cells_stay_curved():
    def disc(s):
        outputs = {"centre": fem.PointValue(s.u, (0, 0)), "edge": fem.PointValue(s.u, (0.7, 0.7))}
        return poisson(s, dirichlet={"rim": 0}, outputs=outputs)

    model = fem.PDEModel(MESHES / "disc-cubic.msh", disc, INPUTS, order=2)
    assert model.evaluate(2, [1, 0])[0] == pytest.approx([1 / 4, 0.02 / 4], abs=2e-4)


@pytest.mark.parametrize("separate", [False, True])
def test_xdmf_with_tags(tmp_path, separate):
    mesh, *tags = tagged(unit_mesh("tetrahedron", 2))
    mesh.topology.create_connectivity(2, 3)
    contents = {"mesh": tags[:1], "facets": tags[1:]} if separate else {"mesh": tags}
    for name, written in contents.items():
        with dolfinx.io.XDMFFile(MPI.COMM_SELF, tmp_path / f"{name}.xdmf", "w") as file:
            file.write_mesh(mesh)
            for marked in written:
                file.write_meshtags(marked, mesh.geometry)
    hierarchy = MeshHierarchy([tmp_path / f"{name}.xdmf" for name in contents])
    assert_tags_in_place(hierarchy.arrays(1), 4)


def test_a_mesh_function_is_asked_once_a_level_and_never_for_a_large_mesh_not_in_use():
    asked = []

    def graded(level):
        asked.append(level)
        mesh = unit_mesh("interval", 4 * 3**level)
        mesh.geometry.x[:] **= 2
        return mesh

    model = fem.PDEModel(graded, poisson, INPUTS)
    widths = np.diff(np.linspace(0, 1, 109) ** 2)
    assert model.evaluate(3, [1, 0]) == pytest.approx((1 - (widths**3).sum()) / 12, rel=1e-10)
    assert model.unknowns(3) == 109
    assert asked == [0, 1, 2, 3]
    assert model.work(14) / model.work(13) == pytest.approx(3, rel=0.01)
    assert asked == list(range(8))


@pytest.mark.parametrize("form", ["2.2-text", "2.2-binary", "4.1-text", "4.1-binary"])
def test_damaged_files_are_refused(tmp_path, form):
    data, path = (MESHES / f"plate-{form}.msh").read_bytes(), tmp_path / "cut.msh"
    end = data.index(b"$EndElements")
    for damaged in (b"", data[: len(data) // 2], data[: end - 30] + data[end:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"cannot read the mesh .*cut\.msh"):
            MeshHierarchy(path)


def test_a_surface_taken_from_a_solid():
    def screened(s):
        residual = (inner(grad(s.u), grad(s.v)) + (s.u - s.x[0]) * s.v) * s.dx
        return fem.Problem(residual, outputs=s.u * s.dx)

    solid = unit_mesh("tetrahedron", 1)
    solid.topology.create_connectivity(2, 3)
    faces = dolfinx.mesh.exterior_facet_indices(solid.topology)
    model = fem.PDEModel(dolfinx.mesh.create_submesh(solid, 2, faces)[0], screened, INPUTS)
    assert model.evaluate(2, [1, 0]) == pytest.approx(3)


def test_other_things_are_no_mesh():
    with pytest.raises(FileNotFoundError, match=r"no mesh file .*absent\.msh"):
        MeshHierarchy("absent.msh")
    with pytest.raises(ValueError, match=r"one \.msh file"):
        MeshHierarchy(__file__)
    with pytest.raises(TypeError, match="mesh must be a DOLFINx mesh"):
        MeshHierarchy(lambda level: None)
