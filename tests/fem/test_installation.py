import importlib
import sys

from mpi4py import MPI  # noqa: F401  (DOLFINx's wheels need it loaded first)

import dolfinx
import numpy as np
import pytest

from mlls_fem import fem, models


@pytest.mark.parametrize("package", [fem.__name__, models.__name__])
@pytest.mark.parametrize(
    ("attribute", "value", "cause"),
    [
        ("__version__", "0.9.0", "this is DOLFINx 0.9.0"),
        ("__version__", "0.110.0", "this is DOLFINx 0.110.0"),
        ("default_scalar_type", np.complex128, "complex128 numbers"),
        ("default_scalar_type", np.float32, "float32 numbers"),
        ("has_petsc4py", False, "without petsc4py"),
        (None, None, "is not installed"),
    ],
)
def test_the_wrong_dolfinx_is_named_at_import(monkeypatch, package, attribute, value, cause):
    if attribute is None:
        monkeypatch.setitem(sys.modules, "dolfinx", None)
    else:
        monkeypatch.setattr(dolfinx, attribute, value)
    monkeypatch.delitem(sys.modules, fem.__name__)
    monkeypatch.delitem(sys.modules, models.__name__)
    with pytest.raises(ImportError, match=f"needs DOLFINx 0.11 .*{cause}: install it with"):
        importlib.import_module(package)
