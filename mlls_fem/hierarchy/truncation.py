"""What a model knows of the random fields that its code refers to, and of what they leave out."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager

from mlls_fem.support.internal import Public, internal


class CutField(Public):
    """A field of which every level has the same `dim` modes. The model is that of these modes."""

    dim: int
    captured_variance: float


class GrowingField(Public, ABC):
    """A field that gains modes with the level, so that what it leaves out is mesh error."""

    @abstractmethod
    @internal
    def hides_variance(self, level: int) -> bool:
        """Whether the level is too coarse for differences of levels to show what is left out."""

    @abstractmethod
    @internal
    def restored(self) -> AbstractContextManager[None]:
        """Within it, the levels that hide variance have it back, as white noise."""

    @abstractmethod
    @internal
    def refusal(self, level: int) -> str | None:
        """Why the field cannot be had on the level, or `None` if it can."""


class Truncations:
    """The random fields among some objects."""

    def __init__(self, objects: Iterable[object] = ()) -> None:
        found = {id(each): each for each in objects if isinstance(each, CutField | GrowingField)}
        self.fields = list(found.values())
        self._cut = [field for field in self.fields if isinstance(field, CutField)]
        self._growing = [field for field in self.fields if isinstance(field, GrowingField)]

    def hide_variance(self, level: int) -> bool:
        return any(field.hides_variance(level) for field in self._growing)

    @contextmanager
    def restored(self) -> Iterator[None]:
        with ExitStack() as stack:
            for field in self._growing:
                stack.enter_context(field.restored())
            yield

    def refusal(self, level: int) -> str | None:
        return next(filter(None, (field.refusal(level) for field in self._growing)), None)

    def notes(self) -> list[str]:
        cut = [
            f"The {field.dim} Karhunen-Loeve modes hold {field.captured_variance:.1%} of the "
            f"field's variance, so {_share_left_out(field)} is left out. The error estimate is "
            "for this truncated field."
            for field in self._cut
        ]
        whole = (
            "The random field is not truncated: each level adds modes, and the error estimate "
            "covers those left out. Its last input is a seed for the fine modes, whose effect no "
            "polynomial follows."
        )
        return cut + [whole] * bool(self._growing)

    def doubts(self, accuracy: float) -> list[str]:
        # A lognormal coefficient's mean changes by about the variance that is left out.
        return [
            f"The {field.dim} Karhunen-Loeve modes leave out {_share_left_out(field)} of the "
            "field's variance, which may change the answer by more than its error estimate. "
            "The answer is for the truncated field. fem.RandomField gives the whole one."
            for field in self._cut
            if 1 - field.captured_variance > accuracy
        ]


def _share_left_out(field: CutField) -> str:
    share = 1 - field.captured_variance
    return f"{100 * share:.3g}%" if share >= 1e-5 else "less than 0.001%"
