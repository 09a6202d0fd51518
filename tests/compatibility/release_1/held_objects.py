"""The package's objects that a user's function may refer to. They are part of its identity."""

from pathlib import Path

from mpi4py import MPI  # Before DOLFINx, whose wheels need it.

from dolfinx.mesh import create_unit_square
from scipy import stats

import mlls_fem as ml
from mlls_fem import fem, models

RESULT = ml.load(Path(__file__).parents[2] / "fixtures/version-1/function")
MESH = create_unit_square(MPI.COMM_SELF, 2, 2)
KINK = models.Kink(dim=2)
OBJECTS = {
    "modules": [ml, fem, models, ml.plots],
    "classes": [ml.Uniform, fem.Problem, fem.PointValue, fem.Maximum, ml.fit, ml.load],
    "distributions": [ml.Uniform(), ml.Beta(2, 3), ml.Normal(), ml.LogNormal()],
    "inputs": ml.FunctionModel(max, {"a": stats.loguniform(1, 2)}).inputs,
    "index set": ml.IndexSet.total_degree(2, 2),
    "rates": ml.Rates(alpha=1, sigma=1, beta_s=1, beta_w=1, gamma=1),
    "surrogate": RESULT.surrogate,
    "result": RESULT,
    "outputs": [fem.PointValue(1.0, (0.5, 0.5)), fem.Maximum(1.0)],
    "random field": fem.KarhunenLoeve(MESH, dim=2, length=0.5),
    "models": [KINK, KINK.evaluate, models.CosineModes(dim=2), models.Cookies(cells=5)],
}
