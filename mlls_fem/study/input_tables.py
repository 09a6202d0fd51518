"""A study's `inputs`: tables of keys, as distributions. See docs/inputs.md."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mlls_fem.polynomials.conversion import as_distribution
from mlls_fem.polynomials.discrete import Discrete
from mlls_fem.polynomials.distributions import Beta, Distribution, LogNormal, Normal, Uniform
from mlls_fem.polynomials.inputs import Inputs
from mlls_fem.polynomials.joint import GaussianCopula, correlated_normals
from mlls_fem.study.keys import Table, as_table, check_keys, choose, construct
from mlls_fem.support.arrays import Floats, finite_number, positive_number
from mlls_fem.support.csv_points import read_columns

type Marginals = list[Distribution] | dict[str, Distribution]


def read_inputs(given: Table | list[Any], folder: Path) -> Marginals | Inputs:
    """Files are relative to the `folder`."""
    if isinstance(given, list) or not isinstance(given.get("distribution"), str):
        return _marginals(given, folder)

    def gaussian_copula(marginals: Any, correlation: Any) -> Inputs:
        laws = _marginals(marginals, folder)
        return GaussianCopula(laws, _matrix(correlation, laws, folder))

    def multivariate_normal(mean: Any, cov: Any) -> Inputs:
        return correlated_normals(mean, _matrix(cov, _listed("mean", mean), folder))

    kinds: dict[str, Callable[..., Inputs]] = {
        "gaussian_copula": gaussian_copula,
        "multivariate_normal": multivariate_normal,
    }
    keys = dict(given)
    kind = choose("joint distribution of the inputs", keys.pop("distribution"), kinds)
    return construct(kind, keys, "the table of inputs")


def _marginals(given: Any, folder: Path) -> Marginals:
    if isinstance(given, list):
        return [_distribution(f"y{j}", item, folder) for j, item in enumerate(given, start=1)]
    table = as_table("marginals", given)
    return {name: _distribution(name, item, folder) for name, item in table.items()}


def _distribution(name: str, value: object, folder: Path) -> Distribution:
    what = f"input {name!r}"
    if isinstance(value, int | float):
        return as_distribution(finite_number(what, value))
    keys = dict(as_table(f"{what}, unless it is a number,", value))
    if "distribution" not in keys:
        raise ValueError(f'{what} needs a key such as distribution = "uniform"')
    chosen = keys.pop("distribution")
    kinds: dict[str, Callable[..., object]] = {
        "uniform": Uniform,
        "normal": Normal,
        "lognormal": LogNormal.from_moments if keys.keys() & {"mean", "std"} else LogNormal,
        "beta": Beta,
        "discrete": _discrete,
        "sample": lambda values: values,
        "histogram": _histogram,
        "kde": _kde,
    }
    if str(chosen).lower() not in kinds and (family := _scipy_family(str(chosen).lower())):
        kinds[chosen] = lambda **parameters: _frozen(family, parameters)
    kind = choose(f"distribution for {what} (or name one of scipy.stats)", chosen, kinds)
    try:
        if "file" in keys and "values" not in keys:
            path, column = folder / str(keys.pop("file")), str(keys.pop("column", name))
            keys["values"] = read_columns(path, [column], keys.pop("decimal", None))[:, 0]
        return as_distribution(construct(kind, keys, f"the distribution {chosen!r}"))
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what}: {error}") from None


def _discrete(values: Any, probabilities: Any = None) -> Distribution:
    numbers = _listed("values", values)
    if probabilities is None:
        return Discrete(f"{len(numbers)} values", numbers, np.ones(len(numbers)))
    chances = _listed("probabilities", probabilities)
    if len(chances) != len(numbers) or not np.isclose(chances.sum(), 1):
        raise ValueError("give one probability for each value, with a sum of 1")
    return Discrete(f"{len(numbers)} values", numbers, chances)


def _histogram(edges: Any, counts: Any) -> object:
    from scipy import stats  # slow to import

    ends, masses = _listed("edges", edges), _listed("counts", counts)
    if len(ends) != len(masses) + 1 or (np.diff(ends) <= 0).any():
        raise ValueError("the edges must increase, and be one more than the counts")
    if (masses < 0).any() or not masses.any():
        raise ValueError("the counts must not be negative, nor all zero")
    return stats.rv_histogram((masses, ends), density=False)


def _kde(values: Any, bandwidth: float | None = None) -> object:
    from scipy import stats

    numbers = _listed("values", values)
    if not np.ptp(numbers):
        raise ValueError("a kernel density estimate needs values that differ")
    if bandwidth is None:
        return stats.gaussian_kde(numbers)
    factor = positive_number("bandwidth", bandwidth) / numbers.std(ddof=1)
    return stats.gaussian_kde(numbers, factor)


def _scipy_family(name: str) -> Any:
    from scipy import stats

    family = getattr(stats, name, None)
    return family if isinstance(family, stats.rv_continuous | stats.rv_discrete) else None


def _frozen(family: Any, parameters: Table) -> object:
    shapes = (family.shapes or "").replace(",", " ").split()
    optional = ["loc", "scale"] if hasattr(family, "pdf") else ["loc"]
    check_keys(parameters, [*shapes, *optional], f"for scipy.stats.{family.name}")
    if missing := [shape for shape in shapes if shape not in parameters]:
        raise ValueError(f"scipy.stats.{family.name} needs the key {missing[0]!r}")
    for key, value in parameters.items():
        # An end may be infinite, as truncnorm's.
        if not isinstance(value, int | float):
            raise ValueError(f"{key} must be a number, got {value!r}")
    return family(**parameters)


def _matrix(given: Any, inputs: Marginals | Floats, folder: Path) -> Any:
    if not isinstance(given, str):
        return given
    numbered = [f"y{j + 1}" for j in range(len(inputs))]
    return read_columns(folder / given, list(inputs) if isinstance(inputs, dict) else numbered)


def _listed(what: str, values: Any) -> Floats:
    if isinstance(values, str) or not isinstance(values, Sequence | np.ndarray) or not len(values):
        raise ValueError(f"{what} must be a list of numbers, got {values!r:.60}")
    return np.array([finite_number(f"each of the {what}", value) for value in values])
