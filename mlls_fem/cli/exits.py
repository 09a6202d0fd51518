"""Exit codes, and errors as messages."""

import traceback

SUCCESS = 0
FAILED = 1  # argparse takes 2, for a wrong command line
STOPPED_EARLY = 3

_REFUSALS = (ValueError, TypeError, RuntimeError, ImportError, MemoryError)


def explain(error: BaseException, in_full: bool = False) -> str:
    """A refusal by this package is its message alone. Anything else comes with its traceback."""
    if in_full or not _is_refusal(error):
        return "".join(traceback.format_exception(error)).rstrip()
    return "\n".join([f"mlls-fem: error: {error}", *getattr(error, "__notes__", ())])


def _is_refusal(error: BaseException) -> bool:
    if isinstance(error, OSError):
        return True
    modules = [
        frame.f_globals.get("__name__") for frame, _ in traceback.walk_tb(error.__traceback__)
    ]
    return isinstance(error, _REFUSALS) and (not modules or str(modules[-1]).startswith("mlls_fem"))
