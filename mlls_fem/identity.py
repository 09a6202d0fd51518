"""Fingerprints of user code and data, for `Model._identity`."""

import hashlib
import inspect


def fingerprint(thing: object) -> str:
    """A text that is the same in every process for the same function, array or value."""
    if inspect.isfunction(thing):
        return hashlib.sha256(thing.__code__.co_code).hexdigest()[:16]
    return repr(thing)
