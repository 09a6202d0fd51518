"""From what a user gives as `inputs` to their joint distribution."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from mlls_fem.polynomials.copula import Copula
from mlls_fem.polynomials.distributions import Normal
from mlls_fem.polynomials.inputs import Inputs
from mlls_fem.polynomials.product import InputsLike, MultivariateNormal, ProductInputs, as_inputs
from mlls_fem.support.arrays import Floats, Integers

_ROUNDING = 1e-8
# A score with less variance of its own than this follows from the others.
_LEAST_VARIANCE = 1e-12
# Below this, an unpivoted factor would magnify rounding.
_SAFE_PIVOT = 1e-4


def joint_inputs(inputs: InputsLike) -> Inputs:
    # By name, since scipy.stats is slow to import and keeps this class private.
    if type(inputs).__name__ == "multivariate_normal_frozen":
        normal = cast(MultivariateNormal, inputs)
        return correlated_normals(normal.mean, normal.cov)
    return as_inputs(inputs)


class GaussianCopula(Copula):
    """Correlated inputs with any continuous distributions, for use as a model's `inputs`.

    `marginals` is a list of distributions, or a dict of them by name. `correlation` (d, d) is that
    of their normal scores, which for normal inputs is their own.

        GaussianCopula({"E": LogNormal(5, 0.1), "nu": Uniform(0.2, 0.3)}, [[1, 0.6], [0.6, 1]])
    """

    def __init__(
        self, marginals: Sequence[Any] | Mapping[str, Any], correlation: ArrayLike
    ) -> None:
        product = as_inputs(marginals)
        if not isinstance(product, ProductInputs):
            raise TypeError(f"marginals must be a list or a dict of distributions, got {product!r}")
        matrix = _checked(correlation, product.names)
        correlated = np.flatnonzero(np.count_nonzero(matrix, axis=1) > 1)
        order, factor = _cholesky(matrix[np.ix_(correlated, correlated)])
        super().__init__(product, correlated[order], factor)


def correlated_normals(mean: Iterable[float], covariance: ArrayLike) -> Inputs:
    means = list(mean)
    matrix = _square("covariance", covariance, len(means))
    if (matrix.diagonal() < 0).any():
        raise ValueError(f"the covariance holds the negative variance {matrix.diagonal().min():g}")
    stds = np.sqrt(matrix.diagonal())
    marginals = [Normal(m, std) if std else m for m, std in zip(means, stds, strict=True)]
    scales = np.where(stds > 0, stds, np.inf)
    correlation = matrix / scales / scales[:, None]
    np.fill_diagonal(correlation, 1.0)
    return GaussianCopula(marginals, correlation)


def _square(what: str, given: ArrayLike, dim: int) -> Floats:
    try:
        matrix = np.array(given, dtype=float)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    if matrix.shape != (dim, dim) or not np.isfinite(matrix).all():
        raise ValueError(
            f"the {what} of {dim} inputs must be {dim} rows of {dim} finite numbers, "
            f"got {given!r:.80}"
        )
    return matrix


def _checked(correlation: ArrayLike, names: Sequence[str]) -> Floats:
    matrix = _square("correlation", correlation, len(names))
    if (wrong := np.flatnonzero(np.abs(matrix.diagonal() - 1) > _ROUNDING)).size:
        raise ValueError(
            f"the correlation of {names[wrong[0]]!r} with itself must be 1, got "
            f"{matrix[wrong[0], wrong[0]]:g}. Is the matrix a covariance?"
        )
    if (uneven := np.argwhere(np.abs(matrix - matrix.T) > _ROUNDING)).size:
        j, k = uneven[0]
        raise ValueError(
            f"the correlation must be symmetric, but that of {names[j]!r} and {names[k]!r} is "
            f"both {matrix[j, k]:g} and {matrix[k, j]:g}"
        )
    if (least := np.linalg.eigvalsh(matrix)[0]) < -_ROUNDING:
        raise ValueError(
            "no inputs can have these correlations together: the matrix has the negative "
            f"eigenvalue {least:.2g}"
        )
    return np.asarray(matrix + matrix.T) / 2


def _cholesky(correlation: Floats) -> tuple[Integers, Floats]:
    """The order of the rows, and the factor. A nearly singular matrix is pivoted and cut."""
    if not correlation.size:
        return np.zeros(0, np.intp), correlation
    from scipy.linalg import lapack  # slow to import

    factor, failed = lapack.dpotrf(correlation, lower=True)
    if not failed and factor.diagonal().min() > _SAFE_PIVOT:
        return np.arange(len(factor)), np.tril(factor)
    factor, pivots, rank, _ = lapack.dpstrf(correlation, tol=_LEAST_VARIANCE, lower=True)
    return pivots.astype(np.intp) - 1, np.tril(factor)[:, :rank]
