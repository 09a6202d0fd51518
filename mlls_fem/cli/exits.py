"""Exit codes, and errors as messages."""

from mlls_fem.execution.errors import full_text, is_refusal, origin

SUCCESS = 0
FAILED = 1  # argparse takes 2, for a wrong command line
STOPPED_EARLY = 3


def explain(error: BaseException, in_full: bool = False) -> str:
    """A refusal by this package is its message alone. Anything else comes with its traceback."""
    message = "\n".join([f"mlls-fem: error: {error}", *getattr(error, "__notes__", ())])
    if in_full:
        return full_text(error)
    if is_refusal(error) or isinstance(error, OSError):
        return message
    return full_text(error) if origin(error) is error else f"{full_text(origin(error))}\n{message}"
