"""A weak form with its Dirichlet conditions, split into a(u, v) = L(v) if it is linear."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.compute_form_data import preprocess_form

from mlls_fem.fem.forms.dirichlet import Dirichlet
from mlls_fem.fem.forms.discretisation import Discretisation
from mlls_fem.fem.forms.numpy_coefficients import Field
from mlls_fem.fem.forms.regions import Region
from mlls_fem.fem.forms.transplant import stock_of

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
        null_space: Sequence[Any] | None = None,
    ) -> None:
        self.on, self.check_ellipticity = on, check_ellipticity
        self.dirichlet = Dirichlet(on, {} if dirichlet is None else dirichlet)
        if not isinstance(null_space, list | None):
            raise TypeError(
                f"null_space must be a list of modes, such as [1]; got {null_space!r:.80}"
            )
        self.null_space = [Dirichlet(on, {None: mode}, timeless=True) for mode in null_space or ()]
        stated = _one_form(form)
        self.stock = stock = stock_of(on, stated)
        self.original: Equation = on.shared.get(stock.key, self) if stock else self
        """The first equation that was alike, on whichever level."""
        if stock and self.original.stock and self.original is not self:
            self.is_linear: bool = self.original.is_linear
            forms = [stock.transplanted(f, self.original.stock) for f in self.original.forms]
        else:
            self.is_linear, *forms = _derived(_residual(stated, on), on)
            if stock and stock.holds_all_of(forms):
                on.shared[stock.key] = self
        self.forms: list[ufl.Form] = forms
        """The bilinear form, and the load or else the residual."""
        if self.is_linear:
            self.bilinear, self.load = forms
        else:
            self.bilinear, self.residual = forms

    @cached_property
    def residual(self) -> ufl.Form:
        """That of a linear equation is made of its two sides, to have the same quadrature."""
        trial = self.bilinear.arguments()[1]
        applied = ufl.replace(self.bilinear, {trial: self.on.u})
        return ufl.Form([*applied.integrals(), *(-term for term in self.load.integrals())])

    @cached_property
    def fields(self) -> list[Field]:
        forms = (self.bilinear, self.load) if self.is_linear else (self.residual,)
        used = [field for form in forms for field in self.on.fields_in(form)]
        return list(dict.fromkeys([*used, *self.dirichlet.fields]))

    @cached_property
    def switches(self) -> bool:
        """Whether the form has a jump or a kink in u, such as a conditional or a maximum."""
        return not self.is_linear and any(
            self.on.u in extract_coefficients(switch)
            for form in (self.residual, self.bilinear)
            for switch in extract_type(form, ufl.classes.Condition)
        )


def is_affine(form: ufl.Form, u: Any) -> bool:
    # A switch on u has the derivative zero, and is nonlinear all the same.
    switches = extract_type(form, ufl.classes.Condition)
    derivative = expand_derivatives(ufl.derivative(form, u))
    return not any(u in extract_coefficients(part) for part in (derivative, *switches))


def at_zero(form: ufl.Form, u: Any) -> ufl.Form:
    zeroed: ufl.Form = ufl.replace(form, {u: ufl.zero(*u.ufl_shape)})
    return zeroed


def _derived(residual: ufl.Form, on: Discretisation) -> tuple[bool, ufl.Form, ufl.Form]:
    if is_affine(residual, on.u):
        return (
            True,
            on.finished(ufl.derivative(residual, on.u)),
            on.finished(-at_zero(residual, on.u)),
        )
    residual = on.finished(residual)
    return False, expand_derivatives(ufl.derivative(residual, on.u)), residual


def _one_form(given: WeakForm) -> ufl.Form:
    sides = (given.lhs, given.rhs) if isinstance(given, ufl.equation.Equation) else (given, 0)
    terms: list[Any] = [side for side in sides if not (isinstance(side, int | float) and side == 0)]
    if not terms or not all(isinstance(term, ufl.Form) for term in terms):
        raise TypeError(
            "the equation must be a UFL form (an expression times s.dx), two forms a == L, or a "
            f"function solve(y); got {' == '.join(type(term).__name__ for term in terms)}"
        )
    form: ufl.Form = terms[0] - terms[1] if len(terms) == 2 else terms[0]
    return form


def _residual(form: ufl.Form, on: Discretisation) -> ufl.Form:
    trials = [argument for argument in form.arguments() if argument.number() == 1]
    form = expand_derivatives(ufl.replace(form, dict.fromkeys(trials, on.u)))
    if on.u not in form.coefficients():
        raise ValueError("the weak form does not depend on the solution s.u")
    try:
        check_form_arity(preprocess_form(form, False), (ufl.TestFunction(on.space),))
    except ArityMismatch as error:
        raise ValueError("each term of the weak form needs the test function s.v, once") from error
    return form
