"""Carries what was derived from a form over to another level on which the form is alike.

That takes one pass over the result, where differentiating and checking the form take twenty.
"""

from collections.abc import Sequence
from typing import Any

import ufl
from ufl.algorithms.map_integrands import map_expr_dag  # type: ignore[attr-defined]

from mlls_fem.fem.forms.discretisation import Discretisation, Expr
from mlls_fem.fem.forms.watcher import Watcher


class Stock:
    """A user's form on one level, with the functions, constants and subdomains that it holds."""

    def __init__(self, on: Discretisation, form: ufl.Form) -> None:
        self._on, self.terminals = on, terminals_of([form])
        self.subdomains = [_subdomain(i) for i in on.regions.resolved(form).integrals()]
        fields = {field.function for field in on.fields}
        roles = tuple((t is on.u, t is on.y, t in fields) for t in self.terminals)
        self.key = form.signature(), roles
        """Equal where the forms are alike."""

    def holds_all_of(self, derived: Sequence[ufl.Form]) -> bool:
        """Whether they came of this form alone, with no function or subdomain made for them."""
        integrals = [integral for form in derived for integral in form.integrals()]
        return set(terminals_of(derived)) <= set(self.terminals) and (
            {id(_subdomain(integral)) for integral in integrals} <= set(map(id, self.subdomains))
        )

    def transplanted(self, derived: ufl.Form, source: "Stock") -> ufl.Form:
        on, domain = self._on, self._on.mesh.ufl_domain()
        own = dict(zip(source.terminals, self.terminals, strict=True))
        entities = dict(zip(map(id, source.subdomains), self.subdomains, strict=True))

        def counterpart(part: Expr, *operands: Expr) -> Expr:
            if isinstance(part, ufl.Argument):
                return ufl.Argument(on.space, part.number())
            if isinstance(part, ufl.classes.GeometricQuantity):
                return type(part)(domain)
            return part._ufl_expr_reconstruct_(*operands) if operands else own.get(part, part)

        integrals, subdomains = [], dict[str, list[tuple[int, Any]]]()
        for integral in derived.integrals():
            kind, number = integral.integral_type(), integral.subdomain_id()
            known = subdomains.setdefault(kind, [])
            if number != "everywhere" and number not in dict(known):
                known.append((number, entities[id(_subdomain(integral))]))
            integrand = map_expr_dag(counterpart, integral.integrand(), compress=False)
            if kind in ("cell", "exterior_facet"):
                on.watcher.integrand(on, integrand, kind)
            integrals.append(integral.reconstruct(integrand, domain=domain, subdomain_data=known))
        return ufl.Form(integrals)


def stock_of(on: Discretisation, form: ufl.Form) -> Stock | None:
    """`None` if this level's forms may come out unlike those of others."""
    is_plain = on.mesh.comm.size == 1 and type(on.watcher) is Watcher
    is_own = form.ufl_domains() == (on.mesh.ufl_domain(),)
    return Stock(on, form) if is_plain and is_own else None


def terminals_of(forms: Sequence[ufl.Form]) -> list[Any]:
    return [terminal for form in forms for terminal in (*form.coefficients(), *form.constants())]


def _subdomain(integral: ufl.Integral) -> Any:
    """Its entities, or `None` for everywhere."""
    return dict(integral.subdomain_data()).get(integral.subdomain_id())
