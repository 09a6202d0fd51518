"""Builds the C files beside this one, on first use, and passes NumPy arrays to them."""

import ctypes
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mlls_fem.fem.runtime.compilation import form_cache
from mlls_fem.support.arrays import Floats
from mlls_fem.support.compiler import CompilationError, shared_library

type Indices = NDArray[np.intc]
type Word = int | NDArray[Any] | Struct

LANES = 4
"""How many numbers a SIMD vector holds."""
_SOURCES = Path(__file__).parent


class NotApplicable(Exception):
    """The fast path cannot take this problem. The message says why."""


class Struct:
    """A C struct of pointers and `ptrdiff_t`s, given in order. It keeps its arrays alive."""

    def __init__(self, *members: Word) -> None:
        self.members = members
        self.words = np.array([_word(member) for member in members], dtype=np.intp)
        self.address = _word(self.words)


def indices(values: ArrayLike) -> Indices:
    return np.ascontiguousarray(values, dtype=np.intc)


def aligned(size: int) -> Floats:
    """Work space that starts on a 64-byte boundary, as SIMD vectors must."""
    space = np.zeros(size + 8)
    return space[-space.ctypes.data % 64 // 8 :][:size]


@functools.cache
def routine(source: str, name: str, lanes: int = LANES) -> Callable[..., int]:
    """A C function whose arguments are all pointers or `ptrdiff_t`s. Its result is an `int`."""
    function = getattr(_library(source, lanes), name)

    def call(*arguments: Word) -> int:
        if function.argtypes is None:
            function.argtypes = [ctypes.c_void_p] * len(arguments)
        return int(function(*map(_word, arguments)))

    return call


def _word(value: Word) -> int:
    if isinstance(value, np.ndarray):
        try:  # Several times quicker than `value.ctypes`.
            return ctypes.addressof(ctypes.c_char.from_buffer(value))
        except (TypeError, ValueError):
            if not value.flags.c_contiguous:
                raise ValueError("the compiled kernels take contiguous arrays only") from None
            return value.ctypes.data
    return value.address if isinstance(value, Struct) else int(value)


@functools.cache
def _library(source: str, lanes: int) -> ctypes.CDLL:
    try:
        return shared_library(_SOURCES / source, [f"-DLANES={lanes}"], form_cache())
    except CompilationError as error:
        raise NotApplicable(f"its C kernels did not compile: {error}") from error
