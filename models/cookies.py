"""The cookies problem of the UM-Bridge benchmarks."""

from typing import Unpack

import numpy as np
import ufl

from mlls_fem.fem import Setting
from mlls_fem.fem.forms.discretisation import Expr
from mlls_fem.polynomials.distributions import Uniform
from mlls_fem.support.arrays import Booleans, Floats, whole_number

from .diffusion import Diffusion, SolverOptions
from .domain import Domain, square

_CENTRES = [(a, b) for b in (0.2, 0.5, 0.8) for a in (0.2, 0.5, 0.8) if (a, b) != (0.5, 0.5)]
_RADIUS = 0.13


class Cookies(Diffusion):
    """-div(a grad u) = 100 on F = [0.4, 0.6]^2 and 0 elsewhere in [0, 1]^2, Q = integral over F.

    a = 1 + y_n on the n-th of eight discs and 1 between them, with y_n uniform on [-0.99, -0.2].
    Level l has cells * 2**l squares a side; by default level 4 is the published discretisation.
    The meshes do not follow the discs, so no rates are declared.
    """

    def __init__(self, order: int = 1, cells: int = 25, **options: Unpack[SolverOptions]) -> None:
        if whole_number("cells", cells, 5) % 5:
            raise ValueError(f"cells must be a multiple of 5, so that the mesh fits F; got {cells}")
        if options.get("quadrature_degree") is None:
            options["quadrature_degree"] = max(8, 2 * whole_number("order", order, 1))
        super().__init__(
            Domain(square(0.0, 1.0, cells, "quadrilateral"), None),
            _coefficient,
            [Uniform(-0.99, -0.2)] * len(_CENTRES),
            source=100.0,
            weight=1.0,
            support=_in_centre,
            order=order,
            **options,
        )
        self._data.clear()  # The class's name stands for them.


def _coefficient(s: Setting) -> Expr:
    return 1 + sum(
        s.y[n] * ufl.conditional((s.x[0] - a) ** 2 + (s.x[1] - b) ** 2 < _RADIUS**2, 1, 0)
        for n, (a, b) in enumerate(_CENTRES)
    )


def _in_centre(x: Floats) -> Booleans:
    return np.asarray((np.abs(x[:2] - 0.5) < 0.1).all(axis=0))
