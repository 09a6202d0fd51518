"""The problem of the paper's experiments."""

from typing import Unpack

import numpy as np
import ufl

from mlls_fem.fem import Setting
from mlls_fem.fem.forms.discretisation import Expr
from mlls_fem.fem.forms.numpy_coefficients import FieldLike
from mlls_fem.polynomials.distributions import Uniform
from mlls_fem.support.arrays import Floats, whole_number

from .diffusion import SolverOptions
from .domain import square
from .smooth import MixedSmooth


class Kink(MixedSmooth):
    """-div(a grad u) = 1 on [-1, 1]^2, a = 1 + |x| + |y|^3, Q = half the integral of u.

    y is uniform on [-1, 1]^dim. Level l has 4 * 2**l squares a side, cut into triangles.
    """

    def __init__(self, dim: int = 3, order: int = 1, **options: Unpack[SolverOptions]) -> None:
        super().__init__(
            square(-1.0, 1.0, 4),
            _coefficient,
            [Uniform(-1, 1)] * whole_number("dim", dim, 1),
            x_smoothness=1,
            y_smoothness=3,
            weight=0.5,
            order=order,
            **options,
        )
        del self._data["coefficient"]
        self._data["dim"] = str(dim)

    @staticmethod
    def _diffusion(coefficient: FieldLike, s: Setting) -> Expr:
        # In UFL the solver sees a sum of terms g(y) h(x), and assembles each h once.
        return 1 + ufl.sqrt(ufl.dot(s.x, s.x)) + ufl.dot(s.y, s.y) ** 1.5


def _coefficient(x: Floats, y: Floats) -> Floats:
    return np.asarray(1 + np.linalg.norm(x, axis=0) + np.linalg.norm(y) ** 3)
