"""A weak form with its Dirichlet conditions, split into a(u, v) = L(v) if it is linear."""

from collections.abc import Mapping
from typing import Any

import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.compute_form_data import preprocess_form

from mlls_fem.fem.dirichlet import Dirichlet
from mlls_fem.fem.discretisation import Discretisation
from mlls_fem.fem.regions import Region

type WeakForm = ufl.Form | ufl.equation.Equation
"""A residual F, or F == 0, or a == L."""


class Equation:
    """Linear: `bilinear`(u, v) = `load`(v). Otherwise `bilinear` is the `residual`'s Jacobian."""

    def __init__(
        self,
        on: Discretisation,
        form: WeakForm,
        dirichlet: Mapping[Region, Any] | None,
        check_ellipticity: bool,
    ) -> None:
        self.on, self.check_ellipticity = on, check_ellipticity
        self.dirichlet = Dirichlet(on, {} if dirichlet is None else dirichlet)
        residual = _residual(form, on)
        self.is_linear = is_affine(residual, on.u)
        if self.is_linear:
            in_trial = ufl.replace(residual, {on.u: ufl.TrialFunction(on.space)})
            self.bilinear = on.finished(ufl.lhs(in_trial))
            self.load = on.finished(ufl.rhs(in_trial))
        else:
            self.residual = on.finished(residual)
            self.bilinear = expand_derivatives(ufl.derivative(self.residual, on.u))


def is_affine(form: ufl.Form, u: Any) -> bool:
    # A switch on u has the derivative zero, and is nonlinear all the same.
    switches = extract_type(form, ufl.classes.Condition)
    derivative = expand_derivatives(ufl.derivative(form, u))
    return not any(u in extract_coefficients(part) for part in (derivative, *switches))


def _residual(form: WeakForm, on: Discretisation) -> ufl.Form:
    if isinstance(form, ufl.equation.Equation):
        form = form.lhs - form.rhs if isinstance(form.rhs, ufl.Form) else form.lhs
    if not isinstance(form, ufl.Form):
        raise TypeError(
            "the equation must be a UFL form (an expression times s.dx), a == L, or a function "
            f"solve(y); got {form!r:.80}"
        )
    trials = [argument for argument in form.arguments() if argument.number() == 1]
    form = expand_derivatives(ufl.replace(form, dict.fromkeys(trials, on.u)))
    if on.u not in form.coefficients():
        raise ValueError("the weak form does not depend on the solution s.u")
    try:
        check_form_arity(preprocess_form(form, False), (ufl.TestFunction(on.space),))
    except ArityMismatch as error:
        raise ValueError("each term of the weak form needs the test function s.v, once") from error
    return form
