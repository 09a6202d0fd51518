"""Meshes made by Gmsh in the test's own process, and their measures by plain quadrature."""

from contextlib import contextmanager

import basix
import numpy as np
import pytest

from mlls_fem.fem.meshes.mesh_arrays import equispaced

OCC = 'SetFactory("OpenCASCADE");'


def gmsh_module():
    try:
        import gmsh
    except (ImportError, OSError) as error:
        pytest.skip(f"Gmsh cannot be loaded: {error}")
    return gmsh


def geo_file(folder, text):
    gmsh_module()
    path = folder / "part.geo"
    path.write_text(text + "\n")
    return path


@contextmanager
def gmsh_session(folder, text):
    """Gmsh, with this geometry meshed."""
    gmsh = gmsh_module()
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(geo_file(folder, text)))
        gmsh.model.mesh.generate(gmsh.model.getDimension())
        yield gmsh
    finally:
        gmsh.finalize()


def written(folder, text, name="part.msh"):
    with gmsh_session(folder, text) as gmsh:
        gmsh.write(str(folder / name))
    return folder / name


def _sizes(mesh, cell_type, embedding, cells):
    """Of the part of each cell that `embedding`, the corners of a reference cell, spans."""
    points, weights = basix.make_quadrature(cell_type, 6)
    hats = equispaced(cell_type, 1).tabulate(1, points)[..., 0] @ embedding
    slopes = equispaced(mesh.cell_type, mesh.degree).tabulate(1, hats[0])[1:, :, :, 0]
    nodes = mesh.vertices[mesh.cells] if mesh.nodes is None else mesh.nodes
    jacobians = hats[1:].swapaxes(0, 1) @ slopes.swapaxes(0, 1) @ nodes[cells, None]
    return np.sqrt(np.linalg.det(jacobians @ jacobians.swapaxes(2, 3))) @ weights


def volume(mesh, tag=None):
    cells = slice(None) if tag is None else mesh.cell_tags[mesh.cell_names.get(tag, tag)]
    return _sizes(mesh, mesh.cell_type, basix.geometry(mesh.cell_type), cells).sum()


def area(mesh, tag):
    cells, local = mesh.facet_tags[mesh.facet_names.get(tag, tag)].T
    facet_type = basix.cell.subentity_types(mesh.cell_type)[-2][0]
    return sum(
        _sizes(mesh, facet_type, basix.geometry(mesh.cell_type)[corners], cells[local == k]).sum()
        for k, corners in enumerate(basix.topology(mesh.cell_type)[-2])
    )
