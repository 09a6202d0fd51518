"""Parts of a mesh, named by tag, name or locator, and integrals over them."""

import numbers
from collections.abc import Callable, Iterator
from typing import Any

import dolfinx
import numpy as np
import ufl
from dolfinx.fem import IntegralType

from mlls_fem.fem.forms.locators import Locators
from mlls_fem.fem.forms.watcher import Locator, Watcher
from mlls_fem.fem.meshes.mesh_arrays import Mesh, MeshArrays, facets_of_cells
from mlls_fem.support.arrays import Floats, Integers

type Region = int | str | Callable[[Floats], Any] | tuple[Region, ...]
"""A tag, a Gmsh name, "boundary", a DOLFINx locator function, or a tuple for their union."""

_FIRST_UNTAGGED_ID = 1_000_000
_Measure: Any = ufl.Measure


class Regions:
    """Finds the local cells and facets of regions. Every method is collective on the mesh."""

    def __init__(self, mesh: Mesh, arrays: MeshArrays, watcher: Watcher) -> None:
        self.locators, self._watcher = Locators(mesh, arrays), watcher
        self.mesh, self._arrays, self._tdim = mesh, arrays, arrays.tdim
        self._subdomains: dict[str, list[tuple[int, Any]]] = {
            kind: [] for kind in ("cell", "exterior_facet", "interior_facet")
        }

    def cells(self, region: Region | None) -> Integers:
        if region is None:
            return np.arange(len(self.mesh.geometry.dofmaps[0]))
        return self._entities(region, "cell")

    def support(self, region: Region | None) -> tuple[int, Integers]:
        """The dimension and entities of a Dirichlet region.

        A locator takes boundary facets, or failing those inner facets, edges or vertices.
        """
        if region is None:
            return self._tdim, self.cells(None)
        if not callable(region):
            return self._tdim - 1, self._entities(region, "exterior_facet")
        facets = self.locators.boundary_facets(region)
        dim, inner = (0, facets[:0]) if self._any(facets) else self._inner_support(region)
        if not self._any(facets) and not self._any(inner):
            facets = self.locators.touched(region, "exterior_facet")
            if not self._any(facets):
                cells = self.locators.touched(region, "cell")
                dim, inner = self._tdim - 1, np.unique(facets_of_cells(self.mesh)[cells])
        facets = self._watcher.region(region, "exterior_facet", facets, self.mesh)
        if self._any(facets):
            return self._tdim - 1, facets
        return dim, self._nonempty(inner, f"{_describe(region)} matches no vertex")

    def measure(self, kind: str, metadata: dict[str, int]) -> ufl.Measure:
        return _RegionMeasure(self, kind, metadata, self._subdomains[kind])

    def subdomain_id(self, region: Region, kind: str) -> int:
        """Register the region with the measures of this kind."""
        known = self._subdomains[kind]
        is_tag = isinstance(region, numbers.Integral)
        number = int(region) if is_tag else _FIRST_UNTAGGED_ID + len(known)  # type: ignore[arg-type]
        if number not in dict(known):
            entities = self._entities(region, kind)
            has_entities = not callable(region) or self._any(entities)  # A watcher may take all.
            if kind != "cell":
                is_outer = np.isin(entities, self._outer_facets())
                entities = entities[is_outer == (kind == "exterior_facet")]
            domain = dolfinx.fem.compute_integration_domains(
                IntegralType[kind], self.mesh.topology, entities.astype(np.int32)
            )
            where = "inside: use s.dS" if kind == "exterior_facet" else "on the boundary: use s.ds"
            if has_entities:
                self._nonempty(domain, f"the facets of {_describe(region)} all lie {where}")
            known.append((number, domain))
        return number

    def resolved(self, form: ufl.Form) -> ufl.Form:
        """The form with one plain subdomain an integral, whichever measures it was made of."""
        subdomains: dict[str, list[tuple[int, Any]]] = {}
        numbers: dict[tuple[str, int, int], int] = {}
        integrals = []
        for integral, tag in _by_subdomain(form):
            kind, data = integral.integral_type(), integral.subdomain_data()
            known = subdomains.setdefault(kind, [])
            if tag != "everywhere":
                if data is None and kind in self._subdomains:
                    self.subdomain_id(tag, kind)
                    data = self._subdomains[kind]
                if (kind, id(data), tag) not in numbers:
                    numbers[kind, id(data), tag] = len(known) + 1
                    known.append((len(known) + 1, self._tagged_domain(kind, data, tag)))
                tag = numbers[kind, id(data), tag]
            integrals.append(integral.reconstruct(subdomain_id=tag, subdomain_data=known))
        return ufl.Form(integrals)

    def cells_beside(self, integral: ufl.Integral) -> Integers:
        """The cells that a resolved integral over facets reads."""
        if (tag := integral.subdomain_id()) != "everywhere":
            return np.unique(np.ravel(dict(integral.subdomain_data())[tag])[::2])
        if integral.integral_type() != "exterior_facet":
            return self.cells(None)
        facets = facets_of_cells(self.mesh)
        return np.flatnonzero(np.isin(facets, self._outer_facets()).any(axis=1))

    def _outer_facets(self) -> Integers:
        self.mesh.topology.create_connectivity(self._tdim - 1, self._tdim)
        return dolfinx.mesh.exterior_facet_indices(self.mesh.topology).astype(int)

    def _tagged_domain(self, kind: str, data: Any, tag: int) -> Any:
        domains = dolfinx.fem.forms.get_integration_domains(IntegralType[kind], data, [tag])
        domain: Any = dict(domains).get(tag, [])
        if data is self._subdomains.get(kind):
            return domain
        return self._nonempty(domain, f"the measure's subdomain_data has no {kind} with tag {tag}")

    def _entities(self, region: Region, kind: str) -> Integers:
        """Sorted local cells or facets, ghosts included."""
        if kind != "cell":
            self.mesh.topology.create_connectivity(self._tdim - 1, self._tdim)
        if isinstance(region, tuple | list):
            return np.unique(np.concatenate([self._entities(part, kind) for part in region]))
        if callable(region):
            return self._located(region, kind)
        arrays, original = self._arrays, self.mesh.topology.original_cell_index
        if kind == "cell":
            tag = _tag(region, "cell", arrays.cell_tags, arrays.cell_names)
            return np.flatnonzero(np.isin(original, arrays.cell_tags[tag]))
        if region == "boundary" and region not in arrays.facet_names:
            return self._outer_facets()
        facets = facets_of_cells(self.mesh)
        pairs = arrays.facet_tags[_tag(region, "facet", arrays.facet_tags, arrays.facet_names)]
        marked = np.zeros((len(arrays.cells), facets.shape[1]), dtype=bool)
        marked[pairs[:, 0], pairs[:, 1]] = True
        return np.unique(facets[marked[original]])

    def _located(self, locator: Locator, kind: str) -> Integers:
        problem = f"{_describe(locator)} matches no {kind.replace('_', ' ')}"
        if kind == "interior_facet":
            self._watcher.note("anchors", id(locator), locator)
            found: Any = dolfinx.mesh.locate_entities(self.mesh, self._tdim - 1, locator)
            return np.asarray(np.sort(self._nonempty(found, problem)))
        if kind == "cell":
            # By midpoint, so that a locator and its opposite share out all the cells.
            cells = self.cells(None).astype(np.int32)
            self.mesh.topology.create_connectivity(self._tdim, self._tdim)
            midpoints = dolfinx.mesh.compute_midpoints(self.mesh, self._tdim, cells)
            found = np.flatnonzero(locator(midpoints.T))
        else:
            found = self.locators.boundary_facets(locator)
        if not self._any(found):
            found = self._nonempty(self.locators.touched(locator, kind), problem)
        return self._watcher.region(locator, kind, found, self.mesh)

    def _inner_support(self, locator: Locator) -> tuple[int, Integers]:
        self._watcher.note("anchors", id(locator), locator)
        cells = self._watcher.region(locator, "cell", self.locators.whole_cells(locator), self.mesh)
        for dim in reversed(range(self._tdim)):
            found: Any = dolfinx.mesh.locate_entities(self.mesh, dim, locator)
            if dim == self._tdim - 1:
                # Rounding may put the vertices on a region's rim outside it.
                given, found = found, np.union1d(found, facets_of_cells(self.mesh)[cells])
                self.locators.overrules_vertices |= len(found) > len(given)
            if self._any(found):
                break
        return dim, found

    def _any(self, entities: Any) -> bool:
        return bool(self.mesh.comm.allreduce(len(entities)))

    def _nonempty[T: Any](self, entities: T, problem: str) -> T:
        if not self._any(entities):
            raise ValueError(f"{problem} (the mesh has {len(self._arrays.cells)} cells)")
        return entities


class _RegionMeasure(_Measure):  # type: ignore[misc]
    """A measure that takes any region in place of a subdomain's number."""

    def __init__(self, regions: Regions, kind: str, metadata: dict[str, int], data: Any) -> None:
        super().__init__(kind, regions.mesh, metadata=metadata, subdomain_data=data)
        self._regions = regions

    def __call__(self, subdomain_id: Any = None, *args: Any, **options: Any) -> Any:
        if subdomain_id is not None:
            subdomain_id = self._regions.subdomain_id(subdomain_id, self.integral_type())
        return super().__call__(subdomain_id, *args, **options)


def _by_subdomain(form: ufl.Form) -> Iterator[tuple[ufl.Integral, Any]]:
    for integral in form.integrals():
        tags = integral.subdomain_id()
        for tag in tags if isinstance(tags, tuple) else (tags,):
            yield integral, tag


def _tag(region: Any, what: str, tags: dict[int, Integers], names: dict[str, int]) -> int:
    if not isinstance(region, str | numbers.Integral):
        raise TypeError(f"a region must be a tag, a name or a locator function, got {region!r}")
    tag = names.get(region) if isinstance(region, str) else int(region)
    if tag is None or tag not in tags:
        name_of = {tag: f" ({name!r})" for name, tag in names.items()}
        known = ", ".join(f"{tag}{name_of.get(tag, '')}" for tag in sorted(tags))
        raise ValueError(
            f"the mesh has no {what} tag {region!r}; "
            + (f"its {what} tags are {known}" if tags else f"it came with no {what} tags")
        )
    return tag


def _describe(region: Region) -> str:
    code = getattr(region, "__code__", None)
    if code is None:
        return f"the region {region!r}"
    return f"the locator {code.co_name} ({code.co_filename}, line {code.co_firstlineno})"
