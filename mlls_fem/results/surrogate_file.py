"""A surrogate as JSON data and plain arrays, and back."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mlls_fem.approximation.surrogate import Surrogate
from mlls_fem.polynomials.copula import Copula
from mlls_fem.polynomials.density import restore_basis
from mlls_fem.polynomials.index_sets import MAX_TERMS, IndexSet
from mlls_fem.polynomials.inputs import Basis, Inputs, distinct_names
from mlls_fem.polynomials.product import ProductInputs
from mlls_fem.results import wide_file
from mlls_fem.results.archive import Arrays, RefusedFile

MAX_DEGREE = 100_000
_BASIS_PREFIX = "basis_"


def pack(surrogate: Surrogate) -> tuple[dict[str, Any], Arrays]:
    basis = surrogate.basis
    pairs = np.array([pair for term in basis.indices for pair in term], np.int64).reshape(-1, 2)
    numbers = surrogate.numbers()
    arrays = {
        "coefficients": np.zeros((len(basis), 0)) if numbers is None else numbers.coefficients,
        "term_sizes": np.array([len(term) for term in basis.indices], np.int64),
        "variables": pairs[:, 0],
        "degrees": pairs[:, 1],
        **{_BASIS_PREFIX + name: array for name, array in basis.arrays().items()},
    }
    header = {"inputs": _describe(basis.inputs), "outputs": list(surrogate.outputs)}
    if not surrogate.wide_parts():
        return header, arrays
    kinds, more = wide_file.pack(surrogate)
    return header | {"kinds": kinds}, {**arrays, **more}


def unpack(header: Mapping[str, Any], arrays: Arrays) -> Surrogate:
    inputs, outputs = header["inputs"], distinct_names("outputs", header["outputs"])
    indices = _indices(len(inputs["names"]), arrays)
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("an array holds a value that is not finite")
    basis_arrays = {
        name.removeprefix(_BASIS_PREFIX): array
        for name, array in arrays.items()
        if name.startswith(_BASIS_PREFIX)
    }
    basis = _RESTORERS[inputs["kind"]](inputs, indices, basis_arrays)
    if "kinds" in header:
        return wide_file.unpack(header, basis, arrays)
    coefficients = arrays["coefficients"].astype(float)
    if coefficients.shape != (len(indices), len(outputs)) and (
        coefficients.shape != (len(indices),) or len(outputs) > 1
    ):
        raise ValueError(
            f"coefficients of shape {coefficients.shape} do not fit "
            f"{len(indices)} terms and {len(outputs)} outputs"
        )
    return Surrogate(basis, coefficients, outputs)


def _indices(dim: int, arrays: Arrays) -> IndexSet:
    sizes, variables, degrees = (
        arrays[name].astype(np.int64, casting="safe")
        for name in ("term_sizes", "variables", "degrees")
    )
    if len(sizes) > MAX_TERMS or degrees.max(initial=0) > MAX_DEGREE:
        raise RefusedFile(
            f"it is beyond a result file's limits of {MAX_TERMS:,} terms and degree {MAX_DEGREE:,}"
        )
    if sizes[0] != 0 or sizes.max() > dim or not variables.shape == degrees.shape == (sizes.sum(),):
        raise ValueError("term_sizes does not fit the variables and degrees")
    owners = np.repeat(np.arange(len(sizes)), sizes)
    in_range = (variables >= 0) & (variables < dim) & (degrees > 0)
    if not in_range.all() or (np.diff(owners * dim + variables) <= 0).any():
        raise ValueError("a term has an impossible variable or degree")
    pairs = zip(variables.tolist(), degrees.tolist(), strict=True)
    indices = IndexSet(dim, (tuple(itertools.islice(pairs, size)) for size in sizes.tolist()))
    if len(indices) < len(sizes):
        raise ValueError("a term occurs twice")
    return indices


def _describe(inputs: Inputs) -> dict[str, Any]:
    if isinstance(inputs, Copula):
        return _describe(inputs.marginals) | {"kind": "copula", "order": inputs.order.tolist()}
    if not isinstance(inputs, ProductInputs):
        return inputs.describe()
    # A tabulated distribution is long, and often shared by many inputs: keep each one once.
    distinct: list[dict[str, Any]] = []
    positions = []
    for marginal in inputs:
        if (description := marginal.record()) not in distinct:
            distinct.append(description)
        positions.append(distinct.index(description))
    return {
        "kind": "product",
        "names": list(inputs.names),
        "distributions": distinct,
        "marginals": positions,
    }


def _marginals(description: Mapping[str, Any]) -> ProductInputs:
    kept = description["distributions"]
    numbers = [str(position) for position in range(len(kept))]
    distinct = ProductInputs.restore({"marginals": kept, "names": numbers})
    marginals = [distinct[position] for position in description["marginals"]]
    if len(marginals) != len(description["names"]):
        raise ValueError("the inputs' names and distributions differ in number")
    return ProductInputs(marginals, description["names"])


def _restore_product(description: Mapping[str, Any], indices: IndexSet, _: Arrays) -> Basis:
    return _marginals(description).basis(indices)


def _restore_copula(description: Mapping[str, Any], indices: IndexSet, arrays: Arrays) -> Basis:
    order, factor = np.array(description["order"], np.intp), arrays["factor"].astype(float)
    return Copula(_marginals(description), order, factor).basis(indices)


_RESTORERS: dict[str, Callable[[Mapping[str, Any], IndexSet, Arrays], Basis]] = {
    "product": _restore_product,
    "copula": _restore_copula,
    "density": restore_basis,
}
