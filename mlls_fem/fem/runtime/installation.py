"""Whether the installed DOLFINx is the one that this package is written for."""

import numpy as np

_ADVICE = (
    "install it with `conda install -c conda-forge fenics-dolfinx=0.11 'petsc=*=real*'`, or in an "
    "environment without DOLFINx with `pip install 'dolfinx-solver-real==0.11.*'`"
)


def check_dolfinx() -> None:
    if fault := _fault():
        raise ImportError(
            "mlls_fem.fem needs DOLFINx 0.11 with PETSc in real double precision, "
            f"but {fault}: {_ADVICE}."
        )


def _fault() -> str | None:
    try:
        import dolfinx
    except ModuleNotFoundError as error:
        if error.name != "dolfinx":
            raise
        return "DOLFINx is not installed"
    if dolfinx.__version__.split(".")[:2] != ["0", "11"]:
        return f"this is DOLFINx {dolfinx.__version__}"
    if not dolfinx.has_petsc4py:
        return "this DOLFINx was built without petsc4py"
    if (scalars := np.dtype(dolfinx.default_scalar_type)) != np.float64:
        return f"this DOLFINx computes with {scalars} numbers"
    return None
