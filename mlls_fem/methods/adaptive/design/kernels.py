"""The calls of `products.c`. They take plain arrays, so that any rank can make them."""

import ctypes
import functools
import logging
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from mlls_fem.methods.protocol import Resident
from mlls_fem.support.arrays import Floats, Integers
from mlls_fem.support.compiler import CompilationError, shared_library

type Precision = Literal["float", "double"]
type Reals = NDArray[np.floating]

# Points are stored in blocks, and summed in segments. Ranks take whole segments.
BLOCK, SEGMENT = 64, 1024
DTYPES = {"float": "float32", "double": "float64"}


@dataclass(frozen=True)
class Products:
    """Products of rows in the table of univariate polynomials: `Basis` in the C file."""

    tops: Integers
    steps: Floats
    factors: Integers

    def at(self, blocks: Floats, count: int) -> Integers:
        table = self.tops, self.steps, len(self.steps) + 1
        return _struct(blocks, count, len(self.tops), *table, self.factors, *self.factors.shape)


@dataclass(frozen=True)
class Families:
    """Terms, each of which is its parent times one more row: `Children` in the C file."""

    parents: Products
    ends: Integers
    rows: Integers


@functools.cache
def are_compiled() -> bool:
    try:
        _library("double")
    except (CompilationError, OSError, RuntimeError) as error:
        logging.getLogger("mlls_fem").info("large fits are slower without C kernels: %s", error)
        return False
    return True


def matrix(blocks: Floats, products: Products, scales: Floats) -> Floats:
    values = np.empty((len(products.factors), len(scales)))
    _call("matrix", "double", products.at(blocks, len(scales)), scales, values)
    return values.T


def sweep(
    families: Families,
    squared: bool,
    precision: Precision,
    coefficients: Reals | None,
    blocks: Resident,
    offsets: Floats,
    weights: Floats | None,
) -> tuple[Floats, Reals]:
    """The values (points, columns), and the sums (segments, columns, terms)."""
    values, terms = np.array(offsets, order="C"), len(families.rows)
    count, columns = values.shape
    sums = np.empty(
        (0 if weights is None else -(-count // SEGMENT), columns, terms), DTYPES[precision]
    )
    basis = families.parents.at(blocks.array, count)
    children = _struct(families.ends, families.rows, terms)
    arguments = basis, children, squared, columns, coefficients, values, weights, sums
    _call("sweep", precision, *arguments)
    return values, sums


def _call(name: str, precision: Precision, *arguments: NDArray[Any] | int | None) -> None:
    words = (ctypes.c_void_p(_word(argument)) for argument in arguments)
    if getattr(_library(precision), name)(*words):
        raise MemoryError("there is no memory left for the fit")


def _struct(*members: NDArray[Any] | int) -> Integers:
    return np.array([_word(member) for member in members], np.intp)


def _word(value: NDArray[Any] | int | None) -> int:
    if not isinstance(value, np.ndarray):
        return int(value or 0)
    assert value.flags.c_contiguous
    return value.ctypes.data


@functools.cache
def _library(precision: Precision) -> ctypes.CDLL:
    options = [f"-DREAL={precision}", f"-DBLOCK={BLOCK}", f"-DSEGMENT={SEGMENT}"]
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return shared_library(Path(__file__).with_name("products.c"), options, cache)
