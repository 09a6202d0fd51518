"""Members of public objects that the package's parts owe each other, and users are not promised."""

from collections.abc import Callable, Iterable


def internal[F: Callable[..., object]](member: F) -> F:
    """Mark a method, or the function of a property, as part of an internal interface."""
    vars(member)["is_internal"] = True
    return member


class Public:
    """An object that users hold. `dir`, and so completion, leaves out its internal members."""

    def __dir__(self) -> Iterable[str]:
        marked = {
            name
            for kind in type(self).__mro__
            for name, member in vars(kind).items()
            if _is_internal(member)
        }
        return [name for name in super().__dir__() if name not in marked]


def _is_internal(member: object) -> bool:
    for wrapped in ("fget", "func", "__func__"):  # property, cached_property, classmethod
        member = getattr(member, wrapped, member)
    return getattr(member, "is_internal", False) is True
