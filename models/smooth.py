"""Coefficients with finitely many derivatives: Proposition 6.1 of the paper."""

import warnings
from functools import partial
from typing import Unpack

import numpy as np

from mlls_fem.fem import Setting
from mlls_fem.fem.forms.discretisation import Expr
from mlls_fem.fem.forms.numpy_coefficients import FieldLike, Sampled
from mlls_fem.fem.meshes.mesh_hierarchy import MeshLike
from mlls_fem.hierarchy.fingerprint import fingerprint
from mlls_fem.hierarchy.rates import Rates
from mlls_fem.polynomials.inputs import Inputs
from mlls_fem.polynomials.joint import joint_inputs
from mlls_fem.polynomials.product import InputsLike, ProductInputs
from mlls_fem.support.arrays import Floats, format_point, whole_number

from .diffusion import Diffusion, SolverOptions
from .domain import Datum, Domain


class _FinitelySmooth(Diffusion):
    def __init__(
        self,
        mesh: MeshLike,
        coefficient: FieldLike,
        inputs: InputsLike,
        x_smoothness: int,
        source: Datum,
        weight: Datum,
        order: int,
        options: SolverOptions,
    ) -> None:
        self._domain = Domain(mesh, options.get("max_level"))
        _check_ellipticity(coefficient, self._domain, joint_inputs(inputs))
        super().__init__(
            self._domain,
            partial(self._diffusion, coefficient),
            inputs,
            source=source,
            weight=weight,
            order=order,
            **options,
        )
        self._data["coefficient"] = fingerprint(coefficient)
        # Elements of higher order than the coefficient's smoothness are promised nothing more.
        self._mesh_rate = min(order, x_smoothness) + 1
        if order > x_smoothness:
            self._remarks.append(
                f"The declared rates are those of order {x_smoothness}, not {order}: the "
                f"coefficient is only C^{x_smoothness} in x."
            )

    @staticmethod
    def _diffusion(coefficient: FieldLike, s: Setting) -> Expr:
        return s.field(coefficient)

    def _total_degree_rates(self, alpha: int, beta_s: int) -> Rates:
        sigma = len(self.inputs)
        return self._domain.rates(alpha=alpha, sigma=sigma, beta_s=beta_s, beta_w=self._mesh_rate)


class JointlySmooth(_FinitelySmooth):
    """-div(a grad u) = source, u = 0 on the boundary, Q = integral of weight * u, for a
    `coefficient` a(x, y) with `smoothness` continuous derivatives in (x, y) together.

    With r = min(order, smoothness): beta_w = r + 1, beta_s = 2 and alpha = smoothness - 1.
    """

    def __init__(
        self,
        mesh: MeshLike,
        coefficient: FieldLike,
        inputs: InputsLike,
        *,
        smoothness: int,
        source: Datum = 1.0,
        weight: Datum = 1.0,
        order: int = 1,
        **options: Unpack[SolverOptions],
    ) -> None:
        smoothness = whole_number("smoothness", smoothness, 1)
        super().__init__(mesh, coefficient, inputs, smoothness, source, weight, order, options)
        if smoothness > 1:
            self.rates = self._total_degree_rates(alpha=smoothness - 1, beta_s=2)
        else:
            self._remarks.append(
                "With smoothness=1 the polynomial rate alpha = smoothness - 1 is zero, so the "
                "model declares no rates. The default method needs none."
            )
            warnings.warn(self._remarks[-1], stacklevel=2)


class MixedSmooth(_FinitelySmooth):
    """-div(a grad u) = source, u = 0 on the boundary, Q = integral of weight * u, for a
    `coefficient` a(x, y) whose `y_smoothness` derivatives in y each have `x_smoothness` in x.

    With r = min(order, x_smoothness): beta_w = beta_s = r + 1 and alpha = y_smoothness.
    """

    def __init__(
        self,
        mesh: MeshLike,
        coefficient: FieldLike,
        inputs: InputsLike,
        *,
        x_smoothness: int,
        y_smoothness: int,
        source: Datum = 1.0,
        weight: Datum = 1.0,
        order: int = 1,
        **options: Unpack[SolverOptions],
    ) -> None:
        x_smoothness = whole_number("x_smoothness", x_smoothness, 1)
        alpha = whole_number("y_smoothness", y_smoothness, 1)
        super().__init__(mesh, coefficient, inputs, x_smoothness, source, weight, order, options)
        self.rates = self._total_degree_rates(alpha=alpha, beta_s=self._mesh_rate)


def _check_ellipticity(coefficient: FieldLike, domain: Domain, inputs: Inputs) -> None:
    points = _trial_points(inputs)
    values = Sampled(coefficient, domain.x)(points)
    row, column = np.unravel_index(values.argmin(), values.shape)
    if not values[row, column] > 0:
        raise ValueError(
            f"the coefficient is not uniformly elliptic: it must be positive, but is "
            f"{values[row, column]:.3g} at {domain.place(column)}, y = {format_point(points[row])}"
        )


def _trial_points(inputs: Inputs) -> Floats:
    """Random inputs, and the corners of their box, where a coefficient is often least."""
    draws = inputs.sample(128)
    if not isinstance(inputs, ProductInputs):
        return draws
    bounds = inputs.box
    low, high = np.where(np.isfinite(bounds.T), bounds.T, [draws.min(axis=0), draws.max(axis=0)])
    corners = np.where(draws < np.median(draws, axis=0), low, high)
    return np.vstack([draws, np.unique(corners, axis=0), low, high, (low + high) / 2])
