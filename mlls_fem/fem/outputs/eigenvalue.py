"""Eigenvalues as outputs."""

import importlib.util
import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from mlls_fem.fem.forms.dirichlet import Dirichlet
from mlls_fem.fem.forms.discretisation import Discretisation
from mlls_fem.fem.forms.equation import Equation, at_zero, is_affine
from mlls_fem.fem.outputs.probe import Probe, Stated, only_one
from mlls_fem.fem.runtime.snapshot import Snapshot
from mlls_fem.support.arrays import whole_number

_spectra: "weakref.WeakValueDictionary[tuple[int, ...], _Spectrum]" = weakref.WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Eigenvalue:
    """The lowest `lam` with stiffness(w, v) = lam * mass(w, v), or the `index`-th after it.

    The forms are symmetric. In them w is `s.u`, or else a `TrialFunction`, beside which `s.u` is
    the problem's solution. w is zero where the problem has Dirichlet data.
    """

    stiffness: ufl.Form
    mass: ufl.Form
    index: int = 0


class EigenvalueProbe(Probe):
    def __init__(self, on: Discretisation, output: Eigenvalue) -> None:
        if importlib.util.find_spec("slepc4py") is None:
            raise ImportError("an Eigenvalue needs SLEPc: install slepc4py beside petsc4py")
        self._on, self._output, self._index = on, output, whole_number("index", output.index)
        self._spectrum: _Spectrum | None = None

    def bind(self, stated: Stated) -> None:
        source, output = only_one(stated, "Eigenvalue"), self._output
        dirichlet = source.dirichlet if isinstance(source, Equation) else source
        key = id(output.stiffness), id(output.mass), id(dirichlet)
        self._spectrum = _spectra[key] = _spectra.get(key) or _Spectrum(self._on, output, dirichlet)
        self._spectrum.count = max(self._spectrum.count, self._index + 1)

    def __call__(self) -> float:
        if self._spectrum is None:
            self.bind(())
        assert self._spectrum is not None
        return float(self._spectrum.values()[self._index])


class _Spectrum:
    """The lowest eigenvalues of two forms, found once for all the outputs that name them."""

    def __init__(self, on: Discretisation, output: Eigenvalue, dirichlet: Dirichlet | None) -> None:
        self._on, self._output, self._dirichlet = on, output, dirichlet  # Their ids are its key.
        self._forms = [_bilinear(on, form) for form in (output.stiffness, output.mass)]
        self._data = Snapshot.of_forms(on.mesh, self._forms)
        self._pencil: Any = None
        self.count, self._values = 0, np.empty(0)

    def values(self) -> Any:
        # Late, so that the fast path never loads PETSc.
        from mlls_fem.fem.outputs.pencil import Pencil

        if self._data.has_changed() or len(self._values) < self.count:
            fixed = np.empty(0, dtype=int) if self._dirichlet is None else self._dirichlet.dofs
            self._pencil = self._pencil or Pencil(self._on.space, self._forms, fixed)
            self._values = self._pencil.lowest(self.count)
            self._data.take()
        return self._values


def _bilinear(on: Discretisation, form: ufl.Form) -> ufl.Form:
    if isinstance(form, ufl.Form) and len(form.arguments()) == 2:
        return on.finished(form)
    if (
        not isinstance(form, ufl.Form)
        or len(form.arguments()) != 1
        or not is_affine(form, on.u)
        or not at_zero(ufl.algorithms.expand_derivatives(form), on.u).empty()
    ):
        raise ValueError(
            "an Eigenvalue takes two forms, each linear in s.v and in s.u or a TrialFunction, "
            "such as s.u * s.v * s.dx"
        )
    return on.finished(ufl.derivative(form, on.u))
