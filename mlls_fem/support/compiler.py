"""Builds C files on first use, into a cache that processes share and that a kill cannot damage."""

import contextlib
import ctypes
import functools
import hashlib
import os
import platform
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path


class CompilationError(Exception):
    """There is no C compiler, or it failed. The message is its own."""


def cached_directory(cache: Path, key: str, build: Callable[[Path], object]) -> Path:
    """The directory for `key`. If there is none yet, `build` fills a private one first."""
    root = cache / "mlls-fem"
    directory = root / hashlib.sha256(f"{key} {sys.version} {sys.prefix}".encode()).hexdigest()[:32]
    if directory.exists():
        return directory
    root.mkdir(parents=True, exist_ok=True)
    private = Path(tempfile.mkdtemp(prefix="unfinished-", dir=root))
    try:
        build(private)
        private.rename(directory)
    except OSError:
        if not directory.exists():  # Otherwise another process finished first.
            raise
    finally:
        shutil.rmtree(private, ignore_errors=True)
    return directory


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


def shared_library(source: Path, options: Sequence[str], cache: Path) -> ctypes.CDLL:
    """The compiled `source`, which may include the C files beside it."""
    flags = [*optimisation_flags(), "-shared", "-fPIC", *options]
    texts = [path.read_text() for path in sorted(source.parent.glob("*.c"))]

    def build(directory: Path) -> None:
        compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
        command = [*compiler, *flags, str(source), "-o", str(directory / "kernels.so")]
        try:
            subprocess.run(command, check=True, capture_output=True, text=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise CompilationError(getattr(error, "stderr", None) or error) from error

    directory = cached_directory(cache, repr((source.name, flags, texts)), build)
    return ctypes.CDLL(str(directory / "kernels.so"))
