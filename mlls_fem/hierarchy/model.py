"""The model protocol: a hierarchy of approximations f_0, f_1, ... to a response y -> f(y)."""

import copy
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Literal

import numpy as np
from numpy.typing import ArrayLike

from mlls_fem.hierarchy.fingerprint import examine
from mlls_fem.hierarchy.rates import Rates
from mlls_fem.hierarchy.truncation import Truncations
from mlls_fem.hierarchy.wide import (
    SAME_LENGTH,
    Declared,
    Kinds,
    declared_arrays,
    has_field,
    sizes,
    widths,
)
from mlls_fem.polynomials.index_sets import IndexSet
from mlls_fem.polynomials.inputs import distinct_names
from mlls_fem.polynomials.joint import joint_inputs
from mlls_fem.polynomials.product import InputsLike
from mlls_fem.support.arrays import Floats, as_points, format_point, whole_number
from mlls_fem.support.internal import Public, internal

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm


def blind_probe(level: int) -> int:
    """The negative number under which a level's blind error is asked for, and stored."""
    return -1 - level


def mesh_level(job: int) -> int:
    """The level that a solve or a blind probe is made on."""
    return max(job, blind_probe(job))


class SolveError(RuntimeError):
    """A solve failed. `level`, `point` and `cause` say where and why."""

    def __init__(self, cause: str, level: int, point: Floats) -> None:
        super().__init__(cause, level, point)
        self.cause, self.level, self.point = cause, mesh_level(level), np.array(point)

    def __str__(self) -> str:
        return f"{self.cause} (level {self.level}, y = {format_point(self.point)})"


class Model(Public, ABC):
    """Named inputs, levels 0..max_level, and what a solve on each level costs.

    The `internal` members are what methods and ranks need of a model.
    """

    _truncations = Truncations()

    def __init__(
        self,
        inputs: InputsLike,
        *,
        outputs: Declared | None = None,
        max_level: int | None = None,
        rates: Rates | None = None,
    ) -> None:
        self.inputs = joint_inputs(inputs)
        self.outputs = None if outputs is None else distinct_names("outputs", outputs)
        self._kinds = declared_arrays(outputs)
        self.max_level = None if max_level is None else whole_number("max_level", max_level)
        self.rates = rates

    def _adopt(self, code: object) -> str:
        """The fingerprint of the user's code. The random fields in it become the model's."""
        source, objects = examine(code)
        inner = [each.truncations for each in objects if isinstance(each, Model)]
        self._truncations = Truncations([*objects, *(f for each in inner for f in each.fields)])
        return source

    @property
    @internal
    def truncations(self) -> Truncations:
        """What the model's random fields leave out."""
        return self._truncations

    def evaluate(self, level: int, y: ArrayLike) -> Floats:
        """f_level at points y of shape (n, d), in the user's units: shape (n,) or (n, q).

        An array takes a column for each entry, and a field one for each value on that level.
        """
        return self.evaluate_on(level, as_points(y, len(self.inputs)), None)

    def work(self, level: int) -> float | None:
        """The declared cost of one solve, in any unit. `None` has it measured, in seconds."""
        return None

    def unknowns(self, level: int) -> int | None:
        """The size of the discrete problem, where it is known. It builds no mesh if it can."""
        return None

    @abstractmethod
    @internal
    def solve_batch(self, level: int, points: Floats, comm: "Intracomm | None") -> ArrayLike:
        """The values at `points`. They must not depend on the batch or on earlier solves.

        With a `comm` the call is collective on it, and every rank returns the values or raises.
        """

    @internal
    def prepare_level(self, level: int, comm: "Intracomm | None") -> None:
        """Do the level's one-off set-up now, so that it is not timed as a solve."""

    @internal
    def kinds(self) -> Kinds:
        """What each output is, if any is an array or a field. Else it is empty."""
        return self._kinds

    @internal
    def account_for(self, level: int, point: Floats, width: int) -> None:
        """A solve elsewhere gave so many values. Find out why, if `kinds` does not tell."""

    @internal
    def group_size(self, level: int) -> int:
        """How many ranks should share one solve. A run with fewer ranks uses all it has."""
        return 1

    @internal
    def refusal(self, level: int) -> str | None:
        """Why the level cannot be solved, or `None` if it can. It builds nothing."""
        if self.max_level is not None and level > self.max_level:
            return f"level {level} is beyond the model's max_level of {self.max_level}"
        return self._truncations.refusal(level)

    @internal
    def is_exact(self) -> bool:
        """Whether level 0 is the response itself, so that there is no mesh error."""
        return self.max_level == 0

    @internal
    def is_vectorized(self) -> bool:
        """Whether a call with many points is quicker than a call for each."""
        return True

    @internal
    def polynomial_space(self, m: float) -> IndexSet:
        """The polynomial space V_m that `rates` speak of."""
        return IndexSet.capped("total_degree", int(m + 1e-9), self.inputs.highest_degrees)

    @internal
    def in_latent_variables(self) -> "Model":
        """The model as a method sees it, with correlated inputs made independent. Not to solve."""
        if self.inputs.latent is self.inputs:
            return self
        view = copy.copy(self)
        view.inputs = self.inputs.latent
        return view

    @abstractmethod
    @internal
    def identity(self) -> dict[str, str]:
        """All that fixes the values f_level(y), inputs apart, under names that a user knows.

        A sample store refuses a model whose identity differs from the one it was filled by.
        """

    @internal
    def revision(self) -> int:
        """It rises when a release corrects the values. A store supplies only those of this one."""
        return 0

    @internal
    def has_blind_spots(self) -> bool:
        """Whether levels may agree by chance. It is cheap, and the same on every rank."""
        # A run that has the choice ends on level 2 or a finer one.
        return self._truncations.hide_variance(
            2 if self.max_level is None else min(self.max_level, 2)
        )

    @internal
    def blind_error(self, level: int, points: Floats, comm: "Intracomm | None") -> Floats:
        """The size of the error that differences between levels do not show, for each output.

        It comes from features and random fields that the level's mesh does not follow, and depends
        on the level and the point alone. Call it only if the model `has_blind_spots`; a `comm` is
        as in a solve.
        """
        plain = restored = self.evaluate_on(level, points, comm)
        if self._truncations.hide_variance(level):
            with self._truncations.restored():
                restored = self.evaluate_on(level, points, comm)
        return np.abs(sizes(self.kinds(), level, restored - plain))

    @internal
    def equal_levels(self) -> Literal["exact", "doubtful", "wrong"]:
        """What it means if all levels give the same values."""
        return "doubtful"

    @internal
    def result_notes(self) -> list[str]:
        """What a result should say about the model, such as the solver used or a truncation."""
        return self._truncations.notes()

    @internal
    def doubts(self, accuracy: float = 0.0) -> list[str]:
        """Errors that the levels share and no estimate sees. A fit warns of each.

        `accuracy` is the relative error that the run claims: one far below it may be left out.
        """
        return []

    @internal
    def evaluate_on(self, level: int, points: Floats, comm: "Intracomm | None") -> Floats:
        if refusal := self.refusal(whole_number("level", level)):
            raise ValueError(refusal)
        values = self.checked_values(
            level, len(points), self.solve_batch(level, points.copy(), comm)
        )
        failed = ~np.isfinite(values if values.ndim == 2 else values[:, None]).all(axis=1)
        if failed.any():
            row = int(failed.argmax())
            cause = "NaN" if np.isnan(values[row]).any() else "an infinite value"
            raise SolveError(f"the model returned {cause}", level, points[row])
        return values

    @internal
    def checked_values(
        self, level: int, count: int, returned: ArrayLike, is_blind: bool = False
    ) -> Floats:
        values = np.asarray(returned)
        if values.dtype.kind not in "fiub":
            raise TypeError(
                f"on level {level} the model returned {returned!r:.60}, which is not real numbers"
            )
        if values.ndim not in (1, 2) or len(values) != count or 0 in values.shape[1:]:
            raise ValueError(
                f"on level {level} the model returned shape {values.shape} for {count} points; "
                f"expected ({count},) or ({count}, q)"
            )
        if values.ndim == 1 and (is_blind or self.kinds()):
            values = values[:, None]
        if not is_blind:
            self._check_width(level, values.shape[1] if values.ndim == 2 else 1)
        return values.astype(float)

    def _check_width(self, level: int, width: int) -> None:
        returned = f"on level {level} the model returned {width} values a point"
        if not (kinds := self.kinds()):
            if self.outputs is not None and width != len(self.outputs):
                raise ValueError(f"{returned}, but it names {len(self.outputs)} outputs")
        elif not has_field(kinds) and width != sum(taken := widths(kinds, level)):
            each = (f"{n} for {name!r}" for name, n in zip(self.outputs or (), taken, strict=True))
            raise ValueError(f"{returned}, but its outputs take {', '.join(each)}. {SAME_LENGTH}")
