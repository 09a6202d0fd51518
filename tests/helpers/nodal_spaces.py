"""Spaces on the unit box that are built without DOLFINx, and VTK's view of a written file."""

import itertools

import numpy as np

from mlls_fem.approximation.fields.element import Element
from mlls_fem.approximation.fields.geometry import Geometry
from mlls_fem.approximation.fields.space import NodalSpace


def box_space(cell, degree, cells=3, skewed=True, **options):
    """A discontinuous space. Half of its simplices are mirrored, and its inner nodes are moved."""
    linear, element = Element(cell, 1), Element(cell, degree)
    tdim, shapes = linear.tdim, [linear.steps]
    if linear.is_simplex:
        paths = itertools.permutations(np.eye(tdim, dtype=int))
        shapes = [np.cumsum([np.zeros(tdim, int), *path], axis=0) for path in paths]
    starts = itertools.product(range(cells), repeat=tdim)
    corners = np.array([start + shape for start in starts for shape in shapes]) / cells
    x, numbers = np.unique(corners.reshape(-1, tdim), axis=0, return_inverse=True)
    moves = np.random.default_rng(0).uniform(-0.1, 0.1, x.shape) / cells
    x += skewed * moves * ((x > 0) & (x < 1)).all(axis=1, keepdims=True)
    geometry = Geometry(linear, x, numbers.reshape(len(corners), -1).astype(np.int32))
    nodes = np.arange(len(corners) * len(element.steps), dtype=np.int32)
    return NodalSpace(geometry, element, nodes.reshape(len(corners), -1), **options)


def read_by_vtk(path, points):
    """Each array as VTK interpolates it at the points, and the sizes of the cells."""
    from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
    from vtkmodules.vtkCommonCore import vtkPoints
    from vtkmodules.vtkCommonDataModel import vtkPolyData
    from vtkmodules.vtkFiltersCore import vtkProbeFilter
    from vtkmodules.vtkFiltersVerdict import vtkCellSizeFilter
    from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

    reader, places, cloud = vtkXMLUnstructuredGridReader(), vtkPoints(), vtkPolyData()
    reader.SetFileName(str(path))
    places.SetData(numpy_to_vtk(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), deep=True))
    cloud.SetPoints(places)
    probe, sizes = vtkProbeFilter(), vtkCellSizeFilter()
    probe.SetInputData(cloud)
    probe.SetSourceConnection(reader.GetOutputPort())
    probe.SetComputeTolerance(False)
    probe.SetTolerance(1e-9)
    sizes.SetInputConnection(reader.GetOutputPort())
    for step in (probe, sizes):
        step.Update()
    data = probe.GetOutput().GetPointData()
    arrays = {
        data.GetArrayName(k): vtk_to_numpy(data.GetArray(k))
        for k in range(data.GetNumberOfArrays())
    }
    assert arrays.pop("vtkValidPointMask").all()
    measure = ("Length", "Area", "Volume")[points.shape[1] - 1]
    return arrays, vtk_to_numpy(sizes.GetOutput().GetCellData().GetArray(measure))
