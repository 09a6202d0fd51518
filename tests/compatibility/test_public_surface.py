"""Whatever is public is kept for good, so a name becomes public here, on purpose."""

from mpi4py import MPI  # Before DOLFINx, whose wheels need it.

import pytest
from dolfinx.mesh import create_unit_interval
from launch import ROOT

import mlls_fem as ml
from mlls_fem import fem, models

MODEL = "evaluate inputs max_level outputs rates unknowns work"
SURFACE = [
    (ml.Uniform, "high low support"),
    (ml.Normal, "mean std support"),
    (ml.Mean, "output rtol tol"),
    (lambda: ml.Exceedance(1), "below limit output rtol tol"),
    (ml.Adaptive, "max_terms"),
    (lambda: ml.Density(lambda y: 1 + y[:, 0], [(0, 1)]), "names quadrature_error sample"),
    (lambda: ml.FunctionModel(max, [ml.Uniform()]), MODEL),
    (lambda: ml.FunctionModel(max, [ml.Uniform()]).inputs, "names sample"),
    (models.Kink, MODEL),
    (
        lambda: ml.IndexSet.tensor([1]),
        "dim from_array hyperbolic_cross tensor to_array total_degree weighted",
    ),
    (
        lambda: ml.load(ROOT / "tests/fixtures/version-1").surrogate,
        "coefficients covariance exceedance gradient indices inputs mean output outputs quantile "
        "sobol std variance",
    ),
    (
        lambda: ml.load(ROOT / "tests/fixtures/version-2/fields").surrogate.output("u"),
        "at coefficients covariance exceedance gradient indices inputs mean output outputs points "
        "quantile shape sobol std variance write",
    ),
    (
        lambda: ml.load(ROOT / "tests/fixtures/version-2/fields").surrogate.output("line"),
        "coefficients coordinates covariance exceedance gradient indices inputs mean output "
        "outputs quantile sobol std variance",
    ),
    (
        lambda: fem.KarhunenLoeve(create_unit_interval(MPI.COMM_SELF, 4), dim=1, length=1),
        "at captured_variance dim eigenvalues inputs modes",
    ),
    (lambda: fem.RandomField(create_unit_interval(MPI.COMM_SELF, 4), length=1), "at inputs"),
]


@pytest.mark.parametrize(("make", "names"), SURFACE)
def test_internal_members_stay_out_of_sight(make, names):
    assert [name for name in dir(make()) if not name.startswith("_")] == names.split()
