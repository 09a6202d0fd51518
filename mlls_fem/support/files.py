"""Reading text as editors save it, and writing files that are never left half written."""

import codecs
import contextlib
import errno
import os
import uuid
from pathlib import Path

type PathLike = str | os.PathLike[str]

# UTF-32 first: its little-endian mark begins with that of UTF-16.
_MARKED_ENCODINGS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
)


def read_text(path: PathLike) -> str:
    """The text of a UTF-8, UTF-16 or UTF-32 file, with plain newlines."""
    data = Path(path).read_bytes()
    try:
        return decode(data)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ValueError(
            f"{path}, line {line}: this is not {error.encoding.upper()} text; save it as UTF-8"
        ) from None


def decode(data: bytes) -> str:
    return data.decode(_encoding(data)).replace("\r\n", "\n").replace("\r", "\n")


def _encoding(data: bytes) -> str:
    for marks, encoding in _MARKED_ENCODINGS:
        if data.startswith(marks):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of each ASCII character.
    even, odd = data[0:200:2].count(0), data[1:200:2].count(0)
    if 4 * max(even, odd) > len(data[:200]):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8-sig"


def write_atomically(path: PathLike, data: bytes) -> None:
    """Replace the file in one step. Several ranks may write the same path at once."""
    target = Path(path).expanduser().resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        if target.exists() and not target.is_file():
            raise OSError(errno.EINVAL, "Not a regular file")
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        cause = "the disk is full, or your quota is used up" if is_full else error.strerror
        raise OSError(
            error.errno, f"cannot write {path}: {cause}. Any earlier file there is unchanged."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
