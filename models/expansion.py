"""Coefficients that are analytic in many inputs: Proposition 6.2 of the paper."""

import heapq
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Unpack

import numpy as np

from mlls_fem.fem import KarhunenLoeve, RandomField, Setting
from mlls_fem.fem.forms.discretisation import Expr
from mlls_fem.fem.meshes.mesh_hierarchy import MeshLike
from mlls_fem.hierarchy.rates import Rates
from mlls_fem.polynomials.distributions import Uniform
from mlls_fem.polynomials.index_sets import MAX_TERMS, IndexSet
from mlls_fem.polynomials.inputs import Inputs
from mlls_fem.polynomials.product import ProductInputs, as_inputs
from mlls_fem.support.arrays import Floats, finite_number, positive_number, whole_number

from .diffusion import Diffusion, SolverOptions
from .domain import Datum, Domain, describe, values_at
from .forms import FORMS, Coefficient
from .hypotheses import Survey
from .modes import LevelModes, Modes, as_mode_sum

type FormName = Literal["affine", "quadratic", "exponential"]


class Expansion(Diffusion):
    """-div(a grad u) = source, u = 0 on the boundary, Q = integral of weight * u, where
    s = sum_j y_j psi_j(x) and a = offset + s, offset + s^2 or exp(offset + s), by `form`.

    `modes` is a list of functions psi(x), a random field of `fem`, or a series psi(j, x), j >= 0.
    A series is cut after `dim` terms, or where Q changes by at most `truncation`; given `r_max`,
    `truncation_error` bounds that change. `inputs` is one distribution for all y_j, or a list
    or dict of them; by default it is the field's own, or uniform on [-1, 1].

    `r_max` states that the C^r norm of psi_j is O(j^-(r_max + 1 - r)). It must exceed `order`,
    and gives alpha just below r_max - order. Finitely many modes need none: order + 1 is taken.
    """

    def __init__(
        self,
        mesh: MeshLike,
        modes: Modes,
        inputs: Any = None,
        *,
        form: FormName = "affine",
        offset: Datum | None = None,
        r_max: float | None = None,
        dim: int | None = None,
        truncation: float | None = None,
        source: Datum = 1.0,
        weight: Datum = 1.0,
        order: int = 1,
        **options: Unpack[SolverOptions],
    ) -> None:
        if form not in list(FORMS):
            raise ValueError(f"form must be one of {', '.join(map(repr, FORMS))}; got {form!r}")
        if offset is None:
            offset = FORMS[form].default_offset
        if inputs is None:
            inputs = (
                modes.inputs if isinstance(modes, KarhunenLoeve | RandomField) else Uniform(-1, 1)
            )
        identity = {"form": form, "offset": describe("offset", offset)}
        domain = Domain(mesh, options.get("max_level"))
        rates = _rates(whole_number("order", order, 1), r_max, domain)
        survey = Survey(domain, FORMS[form], values_at("offset", offset, domain.x))
        data_norm = domain.data_norm(source, weight)
        dim, self.truncation_error = _cut(survey, modes, inputs, r_max, data_norm, dim, truncation)

        self._modes = as_mode_sum(modes, dim)
        inputs = _independent(inputs, self._modes.dim)
        table = self._modes.modes(domain.x)
        survey.coefficient_range(table, inputs.box)
        self._degree_weights = survey.degree_weights(table, inputs)
        cut, whole = self._modes, modes if isinstance(modes, RandomField) else None

        def coefficient(s: Setting) -> Expr:
            mode_sum = cut if whole is None else LevelModes(whole, s.level)
            return s.field(Coefficient(FORMS[form], offset, mode_sum))

        super().__init__(
            domain,
            coefficient,
            inputs,
            source=source,
            weight=weight,
            order=order,
            **options,
        )
        self.rates = rates if whole is None else None
        self._data |= identity | self._modes.identity() | {"dim": str(self._modes.dim)}

    def index_set(self, terms: int) -> IndexSet:
        """The anisotropic space V_m with m = `terms`: the indices k of least sum_j w_j k_j.

        w_j is the expected decay rate in y_j, which is larger for a smaller mode.
        """
        if whole_number("terms", terms, 1) > MAX_TERMS:
            raise ValueError(f"an index set can have at most {MAX_TERMS:,} terms, not {terms:,}")
        return _cheapest(self._degree_weights, terms)

    def polynomial_space(self, m: float) -> IndexSet:
        return self.index_set(int(m + 1e-9))

    def result_notes(self) -> list[str]:
        notes = super().result_notes()
        if self.truncation_error is not None:
            notes.append(
                f"The series of modes is cut after {self._modes.dim} terms. That changes Q by at "
                f"most {self.truncation_error:.2g}, which the error estimate does not include."
            )
        return notes


def _rates(order: int, r_max: float | None, domain: Domain) -> Rates:
    limit = order + 1 if r_max is None else finite_number("r_max", r_max)
    if limit <= order:
        raise ValueError(
            f"the rates need order < r_max, but order = {order} and r_max = {limit:g}: the modes' "
            f"derivatives of order {order} do not add up. Lower the order, or keep finitely many "
            "modes and leave r_max out"
        )
    # Every alpha below r_max - order holds, but not that limit itself.
    alpha = 0.99 * (limit - order)
    return domain.rates(alpha=alpha, sigma=1, beta_s=order + 1, beta_w=order + 1)


def _cut(
    survey: Survey,
    modes: Modes,
    inputs: Any,
    r_max: float | None,
    data_norm: float,
    dim: int | None,
    truncation: float | None,
) -> tuple[int | None, float | None]:
    """How many modes to keep, and a bound on the error if they are the start of a series."""
    if callable(modes) and r_max is not None and _is_one_distribution(inputs):
        support = _independent(inputs, 1).box[0]
        if np.isfinite(support).all() and (dim is None) != (truncation is None):
            return survey.truncate(
                modes,
                r_max,
                support,
                data_norm,
                dim=None if dim is None else whole_number("dim", dim, 1),
                target=np.inf if truncation is None else positive_number("truncation", truncation),
            )
    if truncation is not None:
        raise ValueError(
            "truncation takes the place of dim. It needs a series psi(j, x) as modes, its decay "
            "r_max, and one bounded distribution as inputs"
        )
    if dim is None and callable(modes) and not _is_one_distribution(inputs):
        return len(inputs), None
    return dim, None


def _is_one_distribution(inputs: Any) -> bool:
    return not isinstance(inputs, Inputs | Sequence | Mapping)


def _independent(inputs: Any, dim: int) -> ProductInputs:
    checked = as_inputs([inputs] * dim if _is_one_distribution(inputs) else inputs)
    if not isinstance(checked, ProductInputs):
        raise TypeError("an expansion needs independent inputs; MixedSmooth takes any")
    if len(checked) != dim:
        raise ValueError(f"there are {dim} modes but {len(checked)} inputs")
    return checked


def _cheapest(weights: Floats, count: int) -> IndexSet:
    """Best first. An index is a sorted tuple of its variables' ranks, one for each degree."""
    order = np.argsort(weights, kind="stable")
    costs, variables = weights[order].tolist(), order.tolist()
    found: list[tuple[int, ...]] = [()]
    queue: list[tuple[float, tuple[int, ...]]] = [(costs[0], (0,))]
    while len(found) < count:
        _, ranks = heapq.heappop(queue)
        found.append(ranks)
        # Each index is reached once: by repeating its last rank, or by raising it.
        for successor in ((*ranks, ranks[-1]), (*ranks[:-1], ranks[-1] + 1)):
            if successor[-1] < len(costs):
                heapq.heappush(queue, (sum(costs[rank] for rank in successor), successor))
    terms = (Counter(variables[rank] for rank in ranks) for ranks in found)
    return IndexSet(len(costs), (tuple(sorted(term.items())) for term in terms))
