"""Builds the C files beside this one, on first use, and passes NumPy arrays to them."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import subprocess
import sysconfig
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mlls_fem.fem.runtime.compilation import atomic_directory
from mlls_fem.support.arrays import Floats

type Indices = NDArray[np.intc]
type Word = int | NDArray[Any] | Struct

_SOURCES = Path(__file__).parent


class NotApplicable(Exception):
    """The fast path cannot take this problem. The message says why."""


class Struct:
    """A C struct of pointers and `ptrdiff_t`s, given in order. It keeps its arrays alive."""

    def __init__(self, *members: Word) -> None:
        self.members = members
        self.words = np.array([_word(member) for member in members], dtype=np.intp)


def indices(values: ArrayLike) -> Indices:
    return np.ascontiguousarray(values, dtype=np.intc)


def aligned(size: int) -> Floats:
    """Work space that starts on a 64-byte boundary, as SIMD vectors must."""
    space = np.zeros(size + 8)
    return space[-space.ctypes.data % 64 // 8 :][:size]


@functools.cache
def routine(source: str, name: str, lanes: int = 1) -> Callable[..., int]:
    """A C function whose arguments are all pointers or `ptrdiff_t`s. Its result is an `int`."""
    function = getattr(_library(source, lanes), name)

    def call(*arguments: Word) -> int:
        return int(function(*(ctypes.c_void_p(_word(argument)) for argument in arguments)))

    return call


@functools.cache
def optimisation_flags() -> list[str]:
    """Flags for this processor. They name it, so that a cluster's unlike nodes share no code."""
    # Without contraction into fused multiply-adds, every lane and processor rounds alike.
    flags = ["-O3", "-g0", "-ffp-contract=off", f"-DMACHINE_{platform.machine()}"]
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        if x86_features := next((line for line in lines if line.startswith("flags")), ""):
            digest = hashlib.sha256(x86_features.encode()).hexdigest()[:16]
            flags += ["-march=native", f"-DFEATURES_{digest}"]
    return flags


def _word(value: Word) -> int:
    if isinstance(value, Struct):
        value = value.words
    if not isinstance(value, np.ndarray):
        return int(value)
    if not value.flags.c_contiguous:
        raise ValueError("the compiled kernels take contiguous arrays only")
    return value.ctypes.data


@functools.cache
def _library(source: str, lanes: int) -> ctypes.CDLL:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    flags = [*optimisation_flags(), "-shared", "-fPIC", f"-DLANES={lanes}"]
    texts = [path.read_text() for path in sorted(_SOURCES.glob("*.c"))]

    def build(directory: Path) -> None:
        command = [*compiler, *flags, str(_SOURCES / source), "-o", str(directory / "kernels.so")]
        try:
            subprocess.run(command, check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            detail = getattr(error, "stderr", None) or error
            raise NotApplicable(f"its C kernels did not compile: {detail}") from error

    return ctypes.CDLL(str(atomic_directory(repr((source, flags, texts)), build) / "kernels.so"))
