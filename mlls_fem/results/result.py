"""What a fit returns."""

from dataclasses import dataclass, fields
from pathlib import Path

from mlls_fem.results import description, surrogate_file
from mlls_fem.results.archive import RefusedFile, read_archive, write_archive
from mlls_fem.results.findings import Findings
from mlls_fem.support.files import PathLike
from mlls_fem.support.records import from_json, to_json
from mlls_fem.support.text import number


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(Findings):
    """A surrogate, how far it can be trusted, and what it cost."""

    def save(self, path: PathLike) -> None:
        """Write the result, for `load`. An earlier file is replaced in one step, or not at all."""
        header, arrays = surrogate_file.pack(self.surrogate)
        names = [field.name for field in fields(self) if field.name != "surrogate"]
        header["result"] = {name: to_json(getattr(self, name)) for name in names}
        try:
            write_archive(result_path(path), header, arrays)
        except RefusedFile as error:
            raise ValueError(f"cannot write {path}: {error}") from None

    def __str__(self) -> str:
        return description.as_text(self)

    def __repr__(self) -> str:
        estimate = number(self.error_estimate)
        return f"<Result: {self.status}, error estimate {estimate}, {self.surrogate!r}>"

    def _repr_html_(self) -> str:
        return description.as_html(self)


def load(path: PathLike) -> Result:
    """Read a saved result: a file, or the folder of a run. It runs no code from the file."""
    file = result_path(path)
    if not file.exists() and (others := sorted(file.parent.glob(f"*/{file.name}"))):
        raise FileNotFoundError(
            f"there is no {file}. Name one run's folder, such as {others[0].parent}"
        )
    with file.open("rb") as stream:
        try:
            header, arrays = read_archive(stream)
            surrogate = surrogate_file.unpack(header, arrays)
            return from_json(Result, header["result"], surrogate=surrogate)
        except RefusedFile as error:
            raise ValueError(f"cannot read {file}: {error}") from None
        # Damage surfaces as almost any exception of zipfile, zlib, json or NumPy.
        except Exception as error:
            cause = f"no valid entry {error}" if isinstance(error, KeyError) else error
            raise ValueError(
                f"cannot read {file}: it is damaged, truncated or no mlls-fem result ({cause})"
            ) from error


def result_path(path: PathLike) -> Path:
    """The file itself, or the result file in a run's folder."""
    given = Path(path).expanduser()
    return given / "result.npz" if given.is_dir() or str(path).endswith("/") else given
