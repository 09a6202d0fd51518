"""Checking a study file's keys and names, with the nearest right one for a mistyped one."""

import difflib
import inspect
import typing
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

type Table = dict[str, Any]


def unknown(what: str, given: object, known: Collection[str]) -> ValueError:
    nearest = difflib.get_close_matches(str(given).strip().lower(), known, n=1, cutoff=0.5)
    guess = f" Did you mean {nearest[0]!r}?" if nearest else ""
    return ValueError(f"unknown {what}: {given!r}.{guess} Known: {', '.join(known) or 'none'}.")


def check_keys(given: Iterable[str], known: Collection[str], where: str) -> None:
    for key in given:
        if key not in known:
            raise unknown(f"key {where}", key, known)


def choose[T](what: str, name: object, choices: Mapping[str, T]) -> T:
    """Names match whatever their case, so that "CosineModes" is "cosine_modes"."""
    for key, choice in choices.items():
        if _plain(key) == _plain(str(name)):
            return choice
    raise unknown(what, name, choices)


def as_table(what: str, value: object) -> Table:
    if not isinstance(value, dict):
        raise ValueError(f"{what} must be a table of keys and values, got {value!r}")
    return value


def keywords(factory: Callable[..., object]) -> list[str] | None:
    """The keyword arguments that `factory` takes, or `None` if it takes any."""
    names = []
    for parameter in inspect.signature(factory).parameters.values():
        if parameter.kind is parameter.VAR_KEYWORD:
            if typing.get_origin(parameter.annotation) is not typing.Unpack:
                return None
            names += typing.get_args(parameter.annotation)[0].__annotations__
        elif parameter.kind is not parameter.VAR_POSITIONAL:
            names.append(parameter.name)
    return names


def check_arguments(factory: Callable[..., object], arguments: Table, what: str) -> None:
    if (known := keywords(factory)) is not None:
        check_keys(arguments, known, f"for {what}")
    try:
        inspect.signature(factory).bind(**arguments)
    except TypeError as error:
        raise ValueError(f"{what} is {error}") from None


def construct[T](factory: Callable[..., T], arguments: Table, what: str) -> T:
    check_arguments(factory, arguments, what)
    return factory(**arguments)


def _plain(name: str) -> str:
    return "".join(filter(str.isalnum, name.lower()))
