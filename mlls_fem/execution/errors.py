"""Errors that cross ranks, and which of them need a traceback to be understood."""

import pickle
import traceback

from mlls_fem.hierarchy.model import SolveError

_REFUSALS = (ValueError, TypeError, RuntimeError, ImportError, MemoryError, OSError)


class RemoteTraceback(Exception):
    """The cause of an error that another rank raised."""

    def __init__(self, text: str, refusal: bool) -> None:
        super().__init__(text)
        self.refusal = refusal


class Raised:
    """An error that keeps its traceback, as text, when it is sent to another rank."""

    def __init__(self, error: BaseException, rank: int) -> None:
        self.error, self._rank = error, rank

    def __getstate__(self) -> tuple[BaseException, int, str, bool]:
        text = f"on rank {self._rank}:\n{full_text(origin(self.error))}"
        return _picklable(self.error), self._rank, text, is_refusal(self.error)

    def __setstate__(self, state: tuple[BaseException, int, str, bool]) -> None:
        self.error, self._rank, text, refusal = state
        self.error.__cause__ = RemoteTraceback(text, refusal)


def is_refusal(error: BaseException) -> bool:
    """Whether this package raised the error on purpose, so that its message says it all."""
    if isinstance(error.__cause__, RemoteTraceback):
        return error.__cause__.refusal
    if origin(error) is not error:
        return is_refusal(origin(error))
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    module = frames[-1].f_globals.get("__name__", "") if frames else ""
    return isinstance(error, _REFUSALS) and module.partition(".")[0] == "mlls_fem"


def origin(error: BaseException) -> BaseException:
    """What the model raised, where the error is a failed solve."""
    return (error.__cause__ or error) if isinstance(error, SolveError) else error


def full_text(error: BaseException) -> str:
    return "".join(traceback.format_exception(error)).rstrip()


def _picklable(error: BaseException) -> BaseException:
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")
    return error
