"""Meshes with their tags from files."""

import os
from collections.abc import Sequence
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from mlls_fem.fem.meshes import gmsh_format, xdmf_format
from mlls_fem.fem.meshes.curved import cad
from mlls_fem.fem.meshes.curved.part import Part
from mlls_fem.fem.meshes.elements import assembled


def read_mesh_files(names: Sequence[str | os.PathLike[str]]) -> Part:
    """One .msh or CAD file, or an .xdmf file with the mesh and any that hold more tags."""
    paths = [Path(name) for name in names]
    for path in paths:
        if not path.is_file():
            raise FileNotFoundError(f"there is no mesh file {path.absolute()}")
    suffixes = [path.suffix.lower() for path in paths]
    try:
        if suffixes == [".msh"]:
            file = gmsh_format.parse(paths[0].read_bytes())
            mesh, labels = assembled(file)
            return Part(mesh, drawn=None if file.drawn is None else np.isin(labels, file.drawn))
        if set(suffixes) <= {".xdmf", ".xmf"}:
            return Part(xdmf_format.read(paths), may_be_padded=True)
        if len(paths) == 1 and suffixes[0] in cad.SUFFIXES:
            return cad.read_cad_file(paths[0])
        raise ValueError(
            f"expected one .msh file, .xdmf files, or one of {', '.join(cad.SUFFIXES)}; "
            "`meshio convert` turns most other meshes into .xdmf"
        )
    except FileNotFoundError:
        raise
    except (ValueError, LookupError, RuntimeError, OSError, ElementTree.ParseError) as error:
        raise ValueError(f"cannot read the mesh {', '.join(map(str, paths))}: {error}") from error
