"""The methods that solve with an assembled matrix, and which to try. All is collective."""

import itertools
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Protocol

import numpy as np
import petsc4py.PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from mlls_fem.fem.runtime.failures import SINGULAR, Failure
from mlls_fem.support.arrays import Floats

PETSc: Any = petsc4py.PETSc

type Options = Mapping[str, Any]

PLAIN_LU = {"ksp_type": "preonly", "pc_type": "lu"}
MULTIGRID = {
    "ksp_type": "gmres",
    "ksp_max_it": 300,
    "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": False,  # Or a value would depend on the first sample.
}
_PIVOTING_PACKAGES: dict[str, Options] = {"mumps": {"mat_mumps_icntl_14": 100}}
_ROUGH_TOLERANCE = 1e-7
_prefixes = (f"mlls_fem_{number}_" for number in itertools.count())


def pivoting_lu() -> Options | None:
    """The options for an LU that pivots, which PETSc's own does not. `None` if it has none."""
    for package, options in _PIVOTING_PACKAGES.items():
        if PETSc.Sys.hasExternalPackage(package):
            return {**PLAIN_LU, "pc_factor_mat_solver_type": package, **options}
    return None


class Method(Protocol):
    def solve(self, load: Floats, roughly: bool) -> Floats:
        """This rank's part of the solution, for the matrix as it now is."""

    def mismatch(self) -> str:
        """What it means if a solution does not match its load."""

    def destroy(self) -> None: ...


class Krylov:
    """A PETSc KSP. It keeps its symbolic factorisation from one matrix to the next."""

    def __init__(self, matrix: Any, defaults: Options, chosen: Options) -> None:
        self._ksp = PETSc.KSP().create(matrix.comm)
        self._ksp.setOperators(matrix)
        self._x, self._b = matrix.createVecs()
        self._unread: tuple[Options, Options] | None = defaults, chosen

    def solve(self, load: Floats, roughly: bool) -> Floats:
        ksp = self._ksp
        self._b.array_w[:] = load
        self._x.zeroEntries()
        if self._unread is not None:  # Some options are read only during the first solve.
            with configured(ksp, *self._unread):
                self._run(roughly)
            self._unread = None
        else:
            self._run(roughly)
        if (reason := ksp.getConvergedReason()) < 0:
            if ksp.getType() == "preonly":
                raise Failure(self.mismatch())
            raise Failure(
                f"the linear solver failed with {reason_name(PETSc.KSP, reason)} after "
                f"{ksp.getIterationNumber()} iterations; check petsc_options, and that the "
                "problem is not singular"
            )
        return np.array(self._x.array_r)

    def mismatch(self) -> str:
        if self._ksp.getPC().getType() in ("lu", "cholesky"):
            return SINGULAR
        if self._ksp.getType() == "preonly":
            return f"ksp_type preonly needs an exact pc_type, or else {SINGULAR}"
        return f"the linear solver is too inexact, or else {SINGULAR}"

    def destroy(self) -> None:
        for petsc_object in (self._ksp, self._x, self._b):
            petsc_object.destroy()

    def _run(self, roughly: bool) -> None:
        tolerance = self._ksp.rtol
        if roughly:
            self._ksp.rtol = max(tolerance, _ROUGH_TOLERANCE)
        self._ksp.solve(self._b, self._x)
        self._ksp.rtol = tolerance


class GatheredLU:
    """SciPy's SuperLU, for a PETSc that cannot pivot. Each rank factorises the whole matrix."""

    def __init__(self, matrix: Any) -> None:
        self._matrix, self._comm = matrix, matrix.comm.tompi4py()
        self._state = None

    def solve(self, load: Floats, roughly: bool) -> Floats:
        if self._state != self._matrix.stateGet():
            self._factorise()
            self._state = self._matrix.stateGet()
        whole = self._factors.solve(self._row_scales * np.concatenate(self._comm.allgather(load)))
        return np.asarray(whole[slice(*self._matrix.getOwnershipRange())])

    def mismatch(self) -> str:
        return SINGULAR

    def destroy(self) -> None:
        pass

    def _factorise(self) -> None:
        starts, columns, entries = self._matrix.getValuesCSR()
        shape = len(starts) - 1, self._matrix.getSize()[1]
        whole = sparse.vstack(
            self._comm.allgather(sparse.csr_array((entries, columns, starts), shape))
        )
        # Pivots are chosen by size, which must not depend on the equations' units.
        sizes = abs(whole).sum(axis=1)
        self._row_scales = 1 / np.where(sizes > 0, sizes, 1)
        try:
            self._factors = splu((sparse.diags_array(self._row_scales) @ whole).tocsc())
        except RuntimeError:
            raise Failure(SINGULAR) from None


@contextmanager
def configured(method: Any, defaults: Options, chosen: Options) -> Iterator[None]:
    """Give options to a PETSc object, and warn of the chosen ones that the block did not use."""
    prefix = next(_prefixes)
    database, options = PETSc.Options(prefix), {"ksp_rtol": 1e-12, **defaults, **chosen}
    for name, value in options.items():
        database[name] = value
    try:
        method.setOptionsPrefix(prefix)
        method.setFromOptions()
        yield
        if unused := [name for name in chosen if not database.used(prefix + name)]:
            warnings.warn(f"PETSc did not use the options {', '.join(unused)}", stacklevel=1)
    except PETSc.Error as error:
        if chosen:
            error.add_note(f"The petsc_options were {dict(chosen)}.")
        raise
    finally:
        for name in options:
            del database[name]


def reason_name(method: Any, reason: int) -> str:
    names = vars(method.ConvergedReason)
    return next(str(name) for name, code in names.items() if code == reason)
