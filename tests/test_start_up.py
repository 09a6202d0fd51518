import subprocess
import sys

import pytest

import mlls_fem as ml

HEAVY = {"scipy.stats", "scipy.optimize", "matplotlib", "mpi4py.MPI", "dolfinx", "requests"}


def modules_after(code):
    script = f"import sys, mlls_fem as ml\n{code}\nprint(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())


def test_a_run_imports_only_what_it_uses(tmp_path):
    path = str(tmp_path / "result.npz")
    model = "ml.FunctionModel(lambda level, y: y[:, 0] ** 2, [ml.Uniform()], max_level=0)"
    fitting = modules_after(f"ml.fit({model}, tol=1e-3).save({path!r})")
    assert not fitting & {*HEAVY, "mlls_fem.plots", "mlls_fem.methods.paper"}
    loading = modules_after(f"ml.load({path!r}).surrogate([0.5])")
    assert not loading & {*HEAVY, "scipy.linalg", "scipy.special", "mlls_fem.methods"}


def test_every_public_name_is_found_and_no_other():
    assert all(getattr(ml, name) for name in ml.__all__)
    with pytest.raises(AttributeError, match="no attribute 'Fit'"):
        ml.Fit  # noqa: B018
