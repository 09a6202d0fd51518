"""Fingerprints of user code and data, for `Model.identity`.

A user's function is seen by its compiled code, so comments and layout do not count, and by all
that it refers to: defaults, closure, globals, and the user's other functions, classes and modules.
Installed libraries are seen by name only, and of their objects only the numerical data.
"""

import contextlib
import dataclasses
import enum
import functools
import hashlib
import importlib.util
import inspect
import numbers
import re
import sys
import sysconfig
import types
from collections import deque
from collections.abc import Iterable
from operator import attrgetter
from pathlib import Path, PurePath
from typing import Any

import numpy as np

from mlls_fem.hierarchy import bytecode
from mlls_fem.support.records import ADDED_LATER

_DEEPEST = 100
_PLAIN = (type(None), numbers.Number, bytes, range, slice, np.dtype, np.generic, enum.Enum)
_TALLY_TYPES = (int, float, list, set, dict, deque)
# Other files that a function names, such as its log, may change without changing its values.
_DATA_SUFFIXES = (".msh", ".xdmf", ".h5", ".geo", ".stl", ".step", ".npy", ".npz", ".mat")
_DATA_LIBRARIES = ("numpy", "scipy", "mlls_fem", "argparse", "types")
_LIBRARY_FOLDERS = tuple(sysconfig.get_paths()[name] for name in ("stdlib", "purelib", "platlib"))
_INSTALLED = re.compile(r"\b(site|dist)-packages\b")
_DOLFINX_DATA = {
    "Constant": attrgetter("value"),
    "Function": attrgetter("x.array"),
    "Mesh": attrgetter("geometry.x"),
    "MeshTags": attrgetter("indices", "values"),
}


def fingerprint(thing: object) -> str:
    """A text that is the same in every process for the same function, array, value or file."""
    if isinstance(thing, Path) and thing.is_file():
        return _file_hash(thing)[:16]
    return examine(thing)[0]


def examine(thing: object) -> tuple[str, list[object]]:
    """The fingerprint of a function or an object, and all the objects that went into it."""
    seen: dict[int, tuple[object, str]] = {}
    text = _text(thing, seen, 0)
    return _hash(text.encode(errors="backslashreplace"))[:16], [each for each, _ in seen.values()]


def _text(thing: object, seen: dict[int, tuple[object, str]], depth: int) -> str:
    """`seen` holds on to each object, whose id could otherwise be used again."""
    if isinstance(thing, str | PurePath):
        return _text_or_data_file(str(thing))
    if isinstance(thing, _PLAIN):
        return repr(thing.item() if isinstance(thing, np.generic) else thing)
    if id(thing) not in seen:
        seen[id(thing)] = thing, "cycle"
        try:
            parts = _parts(thing) if depth < _DEEPEST else ()
        except Exception:  # such as a half-built model, which its own problem refers to
            parts = [type(thing).__name__]
        joined = "\0".join([_text(part, seen, depth + 1) for part in parts])
        seen[id(thing)] = thing, _hash(joined.encode(errors="backslashreplace"))
    return seen[id(thing)][1]


def _parts(thing: Any) -> Iterable[object]:
    match thing:
        case np.ndarray() if not thing.dtype.hasobject:
            return [thing.dtype, thing.shape, _hash(thing.tobytes())]
        case np.ndarray():
            return [thing.tolist()]
        case list() | tuple() | deque():
            return thing
        case set() | frozenset():
            return sorted(map(fingerprint, thing))
        case dict() | types.MappingProxyType():
            return sorted(thing.items(), key=lambda item: fingerprint(item[0]))
        case types.FunctionType():
            return _function_parts(thing)
        case types.CodeType():
            return bytecode.program(thing)
        case types.MethodType():
            return [thing.__func__, thing.__self__]
        case functools.partial():
            return [thing.func, thing.args, thing.keywords]
        case functools.cached_property():
            return [thing.func]
        case property():
            return [thing.fget]
        case types.ModuleType():
            return [thing.__name__]
        case type():
            return _class_parts(thing)
    return _object_parts(thing)


def _function_parts(function: types.FunctionType) -> list[object]:
    code, scope, closure = function.__code__, function.__globals__, {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            closure[name] = cell.cell_contents
    if _is_library(scope.get("__name__"), code.co_filename):
        return [function.__qualname__, closure]
    names = bytecode.names(code)
    values = {name: scope[name] for name in names.globals if name in scope} | closure
    used = {name: _used_of(value, names.attributes) for name, value in values.items()}
    for name, key in names.tallies:
        value = used.get(name)
        if isinstance(value, dict) and key is not None:
            used[name] = value | {key: None}
        elif isinstance(value, _TALLY_TYPES):
            used[name] = None
    imported = [_module_source(name) for name in sorted(names.imports)]
    return [code, function.__defaults__, function.__kwdefaults__, used, imported]


def _used_of(value: object, attributes: set[str]) -> object:
    """The value itself or, of a user's module, the members that the code names."""
    if not isinstance(value, types.ModuleType) or _is_library_module(value.__name__):
        return value
    members = vars(value)
    return {name: _used_of(members[name], attributes - {name}) for name in attributes & {*members}}


def _module_source(name: str) -> str:
    """A user's module that a function imports itself may not be loaded yet: read its file."""
    top, *inner = name.split(".")
    with contextlib.suppress(ImportError, ValueError, OSError):
        spec = importlib.util.find_spec(top)
        if spec is not None and spec.origin is not None and not _is_library(top, spec.origin):
            file = Path(spec.origin)
            return _file_hash(file.parent.joinpath(*inner).with_suffix(".py") if inner else file)
    return name


def _class_parts(kind: type) -> list[object]:
    if _is_library_module(kind.__module__):
        return [kind.__name__]
    members = {
        name: member
        for name, member in vars(kind).items()
        if inspect.isfunction(member) or not name.startswith(("__", "_abc_"))
    }
    return [members, kind.__bases__]


def _object_parts(thing: Any) -> list[object]:
    kind = type(thing)
    library = kind.__module__.partition(".")[0] if _is_library_module(kind.__module__) else None
    if library == "mlls_fem" and hasattr(kind, "identity"):
        return [kind, thing.identity()]
    if library == "mlls_fem" and hasattr(kind, "describe"):
        return [thing.describe()]
    if library == "dolfinx" and kind.__name__ in _DOLFINX_DATA:
        return [kind, _DOLFINX_DATA[kind.__name__](thing)]
    if library == "ufl":
        # UFL numbers its objects in the order of their making.
        return [re.sub(r"_\{?\d+\}?|#\d+|0x[0-9a-f]+", "", str(thing))]
    if library == "pandas" and hasattr(kind, "to_numpy"):
        return [thing.to_numpy()]
    if isinstance(thing, types.BuiltinFunctionType | np.ufunc):
        return [thing.__name__]
    if library is None or library in _DATA_LIBRARIES:
        return [kind, _attributes(thing)]
    # Decorators such as functools.cache and numba.jit keep the function that they wrap.
    return [kind, thing.__wrapped__ if "__wrapped__" in dir(thing) else None]


def _attributes(thing: object) -> dict[str, object]:
    kind, attributes = type(thing), dict(getattr(thing, "__dict__", {}))
    for name, slot in inspect.getmembers_static(kind, inspect.ismemberdescriptor):
        if not name.startswith("__"):
            with contextlib.suppress(AttributeError):
                attributes[name] = slot.__get__(thing)
    for field in dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ():
        if field.metadata == ADDED_LATER:
            attributes.pop(field.name, None)
    return {
        name: value
        for name, value in attributes.items()
        if not isinstance(inspect.getattr_static(kind, name, None), functools.cached_property)
    }


def _is_library(module: str | None, file: str | None) -> bool:
    if (module or "").partition(".")[0] == "mlls_fem":
        return True
    if file is None:
        return module in sys.stdlib_module_names
    return file.startswith((*_LIBRARY_FOLDERS, "<frozen")) or bool(_INSTALLED.search(file))


def _is_library_module(name: str) -> bool:
    package = name.partition(".")[0]
    # Under a runner such as cProfile, the script's classes name the runner's module.
    if package == "__main__":
        return False
    return _is_library(package, getattr(sys.modules.get(package), "__file__", None))


def _text_or_data_file(text: str) -> str:
    if text.lower().endswith(_DATA_SUFFIXES):
        with contextlib.suppress(OSError, ValueError):
            return _file_hash(Path(text))
    return repr(text)


def _file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
