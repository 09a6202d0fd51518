"""A form cache that any number of processes can share, and that a kill cannot damage.

FFCx's own cache marks a compilation in progress with a file: other processes wait ten seconds
for it and then fail, and after a kill they do so for ever. Here each form is compiled in a
private directory, which is renamed into place once it is complete. Nothing waits or locks.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

import dolfinx
import ffcx.naming
import ffcx.options

from mlls_fem.support.compiler import cached_directory

_dolfinx_jit = dolfinx.jit.ffcx_jit
_loaded: dict[str, Any] = {}


def form_cache() -> Path:
    return Path(dolfinx.jit.get_options()["cache_dir"])


@contextmanager
def shared_cache() -> Iterator[None]:
    """Send all that DOLFINx compiles inside the block, a user's forms too, through the cache."""
    outer = dolfinx.jit.ffcx_jit
    dolfinx.jit.ffcx_jit = _compile
    try:
        yield
    finally:
        dolfinx.jit.ffcx_jit = outer


def _compile(
    comm: MPI.Comm,
    ufl_object: Any,
    form_compiler_options: dict[str, Any] | None = None,
    jit_options: dict[str, Any] | None = None,
) -> Any:
    def compile_in(directory: Path) -> Any:
        options = {**(jit_options or {}), "cache_dir": directory}
        return _dolfinx_jit(MPI.COMM_SELF, ufl_object, form_compiler_options, options)

    settings = ffcx.options.get_options(form_compiler_options), dolfinx.jit.get_options(jit_options)
    key = ffcx.naming.compute_signature([ufl_object], repr(settings))
    if key not in _loaded:
        _loaded[key] = compile_in(cached_directory(form_cache(), key, compile_in))
    return _loaded[key]
