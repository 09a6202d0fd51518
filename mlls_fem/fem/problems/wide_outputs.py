"""The arrays and fields among a problem's outputs, across its levels."""

import numpy as np

from mlls_fem.approximation.fields.element import Element
from mlls_fem.approximation.fields.geometry import Places
from mlls_fem.approximation.fields.norm import Norm, Sparse
from mlls_fem.approximation.fields.space import NodalSpace
from mlls_fem.fem.meshes.refinement import child_corners
from mlls_fem.fem.outputs.field import FieldProbe
from mlls_fem.fem.outputs.probe import Probe
from mlls_fem.fem.problems.level import Definition, Level
from mlls_fem.hierarchy.wide import SAME_LENGTH, Kinds, Wide, WideArray, WideField
from mlls_fem.support.arrays import Floats, Integers

# What a fit holds of a field at its peak, beside the solver, as measured on the finest level.
_BYTES_A_VALUE, _BYTES_A_CELL = 300, 200


class WideOutputs:
    """What the outputs are, from the first level that shows it. All others must agree."""

    def __init__(self, coarsest: Level) -> None:
        self._definition, self._count = coarsest.definition, len(coarsest.probes)
        self._known: dict[int, tuple[int, Wide | None]] = {}
        self.kinds: Kinds = ()
        self.learn(coarsest)
        fields = [probe for probe in coarsest.probes if isinstance(probe, FieldProbe)]
        held = sum(_BYTES_A_VALUE * f.size + _BYTES_A_CELL * len(f.cells) for f in fields)
        self._bytes_a_cell = held / len(coarsest.arrays.cells)

    def memory_needed(self, cells: int) -> float:
        """Roughly the bytes that the fields take, if the finest level has so many cells."""
        return self._bytes_a_cell * cells

    @property
    def is_complete(self) -> bool:
        """A function must have been called before it is known to return one number or many."""
        return len(self._known) == self._count

    def learn(self, level: Level) -> None:
        if len(level.probes) != self._count:
            raise ValueError(
                f"the problem has {len(level.probes)} outputs on level {level.number}, "
                f"but {self._count} on level 0"
            )
        for position, probe in enumerate(level.probes):
            if position in self._known:
                _check(probe, level.number, *self._known[position])
            elif isinstance(probe, FieldProbe):
                self._known[position] = level.number, _Field(self._definition, position)
            elif probe.is_known:
                array = None if probe.coordinates is None else WideArray(probe.coordinates)
                self._known[position] = level.number, array
        kinds = [self._known.get(position, (0, None))[1] for position in range(self._count)]
        self.kinds = kinds if any(kinds) else ()


def sizes_of(level: Level, values: Floats) -> Floats:
    """Each output's norm in each row of a level's values, for a level on one rank."""
    parts = np.split(values, np.cumsum([probe.size for probe in level.probes])[:-1], axis=1)
    return np.column_stack(
        [
            probe.space().norm()(part)
            if isinstance(probe, FieldProbe)
            else np.hypot.reduce(np.abs(part), axis=1) / probe.size**0.5
            for probe, part in zip(level.probes, parts, strict=True)
        ]
    )


def _check(probe: Probe, level: int, first: int, kind: Wide | None) -> None:
    if isinstance(probe, FieldProbe) != isinstance(kind, WideField):
        raise ValueError(f"{probe.label} must be a Field on all levels or on none")
    if not probe.is_known or isinstance(kind, WideField):
        return
    if probe.size != (size := 1 if kind is None else kind.size(first)):
        raise ValueError(
            f"{probe.label} has {probe.size} values on level {level}, but {size} on level {first}. "
            f"{SAME_LENGTH}"
        )
    if isinstance(kind, WideArray) and not _agree(probe.coordinates, kind.coordinates):
        raise ValueError(
            f"{probe.label} has other coordinates on level {level} than on level {first}. "
            f"{SAME_LENGTH}"
        )


def _agree(given: Floats | None, known: Floats) -> bool:
    if given is None or given.shape != known.shape:
        return False
    return np.allclose(given, known, rtol=1e-9, atol=1e-9 * np.abs(known).max())


class _Field(WideField):
    """It keeps a level's mesh as plain arrays, and not the level."""

    def __init__(self, definition: Definition, position: int) -> None:
        self._definition, self._position = definition, position
        self._spaces: dict[int, tuple[NodalSpace, Integers]] = {}
        self._norms: dict[int, Norm] = {}
        self._transfers: dict[tuple[int, int], Sparse] = {}

    def space(self, level: int) -> NodalSpace:
        return self._with_cells(level)[0]

    def norm(self, level: int) -> Norm:
        if level not in self._norms:
            self._norms[level] = self.space(level).norm()
        return self._norms[level]

    def transfer(self, coarse: int, fine: int) -> Sparse:
        if (coarse, fine) not in self._transfers:
            parents = self._parents(coarse, fine) if self._definition.meshes.nested else None
            matrix = self.space(fine).interpolation(self.space(coarse), parents)
            self._transfers[coarse, fine] = matrix
        return self._transfers[coarse, fine]

    def _with_cells(self, level: int) -> tuple[NodalSpace, Integers]:
        if level not in self._spaces:
            probe = self._definition.serial_level(level).probes[self._position]
            assert isinstance(probe, FieldProbe)
            space = probe.space()
            if level and space.shape != self.space(0).shape:
                raise ValueError(
                    f"{probe.label} has the shape {space.shape} on level {level}, "
                    f"but {self.space(0).shape} on level 0"
                )
            self._spaces[level] = space, probe.cells
        return self._spaces[level]

    def _parents(self, coarse: int, fine: int) -> Places:
        """The fine nodes' places in their cells' ancestors, even if the meshes were bent or fitted.

        A region's cell may have an ancestor outside the region; its nodes are left out.
        """
        (space, fine_cells), (_, coarse_cells) = map(self._with_cells, (fine, coarse))
        homes, reference = space.homes()
        cells, hats = fine_cells[homes], Element(space.element.cell, 1)
        corners = child_corners(self._definition.meshes.arrays(0).cell_type)
        for _ in range(fine - coarse):
            cells, children = np.divmod(cells, len(corners))
            reference = np.einsum("mv,mvd->md", hats.values(reference), corners[children])
        found = np.searchsorted(coarse_cells, cells).clip(max=len(coarse_cells) - 1)
        places = Places(np.arange(len(cells)), found, reference, np.zeros(len(cells)))
        return places.chosen(coarse_cells[found] == cells)
