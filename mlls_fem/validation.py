"""Compare a surrogate with fresh solves."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mlls_fem.approximation.estimates import Estimate, estimate_of, root_mean_square
from mlls_fem.approximation.fields.norm import applied
from mlls_fem.approximation.fields.surrogate import FieldSurrogate
from mlls_fem.approximation.surrogate import Surrogate
from mlls_fem.execution.ledger import Ledger
from mlls_fem.execution.session import Session, solve_everywhere
from mlls_fem.execution.stop import Stop
from mlls_fem.execution.team import Team
from mlls_fem.hierarchy import wide
from mlls_fem.hierarchy.model import Model
from mlls_fem.methods.protocol import Batch
from mlls_fem.results.result import Result
from mlls_fem.support.arrays import Floats, read_only, whole_number
from mlls_fem.support.text import listed, printable, scientific

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# It keeps these points apart from those of a fit with the same seed.
_STREAM = int.from_bytes(b"validate")
_MOST_SHOWN = 20
_VALUES_AT_ONCE = 1 << 23


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Validation:
    """The solves `values` at `points`, and the `residuals` that the surrogate leaves.

    For an array or a field, they hold the norm of its values and of its residual.
    """

    level: int
    outputs: tuple[str, ...]
    points: Floats
    values: Floats
    residuals: Floats

    @property
    def error(self) -> Estimate:
        """The L2 distance between the surrogate and this level, whose own mesh error it holds."""
        return estimate_of(root_mean_square(self._squares))

    @property
    def errors(self) -> dict[str, Estimate]:
        """The same for each output, by name."""
        columns = self.residuals.reshape(len(self.points), -1).T
        return {
            name: estimate_of(root_mean_square(column**2))
            for name, column in zip(self.outputs, columns, strict=True)
        }

    @property
    def max_error(self) -> float:
        return float(np.sqrt(self._squares.max()))

    @property
    def _squares(self) -> Floats:
        return np.asarray((self.residuals.reshape(len(self.points), -1) ** 2).sum(axis=1))

    def __repr__(self) -> str:
        error = self.error
        value, low, high = (scientific(float(x)) for x in (error.value, error.low, error.high))
        each = [f"\n{printable(name)}: {error}" for name, error in self.errors.items()]
        return (
            f"Against {len(self.points):,} fresh solves on level {self.level}: L2 error {value} "
            f"(95 % interval: {low} to {high}), largest {scientific(self.max_error)}. "
            "It includes that level's own mesh error."
        ) + "".join(each if 1 < len(each) <= _MOST_SHOWN else ())


def validate(
    result: Result | Surrogate,
    model: Model,
    *,
    level: int,
    samples: int = 100,
    seed: int = 0,
    comm: "Intracomm | None" = None,
) -> Validation:
    """Solve on `level` at random points that no fit has seen, and compare.

    Collective, like `fit`: the ranks share the solves, and each gets the outcome.
    """
    surrogate = result.surrogate if isinstance(result, Result) else result
    _check_inputs(surrogate, model)
    if refusal := model.refusal(whole_number("level", level)):
        raise ValueError(refusal)
    rng = np.random.default_rng([whole_number("seed", seed), _STREAM])
    count = whole_number("samples", samples, 2)
    points = Team.of(comm).from_root(lambda: model.inputs.sample(count, rng))
    compare = _compare_norms if surrogate.wide_parts() else _compare
    values, residuals = compare(surrogate, model, level, points, comm)
    return Validation(
        level=level,
        outputs=surrogate.outputs,
        points=read_only(points),
        values=read_only(values),
        residuals=read_only(residuals),
    )


def _compare(
    surrogate: Surrogate, model: Model, level: int, points: Floats, comm: "Intracomm | None"
) -> tuple[Floats, Floats]:
    predicted = surrogate(points)
    values = solve_everywhere(model, level, points, comm)
    if values.size != predicted.size:
        raise ValueError(
            f"the model returns {values.size // len(points)} values a point, "
            f"but the surrogate has {len(surrogate.outputs)}"
        )
    values = values.reshape(predicted.shape)
    return values, values - predicted


def _compare_norms(
    surrogate: Surrogate, model: Model, level: int, points: Floats, comm: "Intracomm | None"
) -> tuple[Floats, Floats]:
    """Some points at a time, since a fine level's fields are large. Those are compared on it."""
    team, parts = Team.of(comm), [surrogate.output(name) for name in surrogate.outputs]

    @functools.cache
    def predictor(position: int) -> Callable[[Floats], Floats]:
        part, kind = parts[position], model.kinds()[position]
        if not isinstance(part, FieldSurrogate) or not isinstance(kind, wide.WideField):
            return lambda y: part(y).reshape(len(y), -1)
        matrix = kind.space(level).interpolation(part.space)
        return lambda y: applied(matrix, part(y).reshape(len(y), -1))

    def compared(y: Floats, ledger: Ledger) -> tuple[Floats, int]:
        solved, kinds = ledger.solve([Batch(level, y)])[0], model.kinds()
        is_alike = bool(kinds) and model.outputs == surrogate.outputs
        predicted = [predictor(k)(y) for k in range(len(parts)) if is_alike]
        if not is_alike or [own.shape[1] for own in predicted] != wide.widths(kinds, level):
            raise ValueError(
                f"the surrogate's outputs are {listed(surrogate.outputs)}, and the model's differ "
                "from them in their names or their shapes"
            )
        both = solved, solved - np.hstack(predicted)
        return np.array([wide.sizes(kinds, level, rows) for rows in both]), solved.shape[1]

    blocks, done, step = [], 0, team.size
    while done < len(points):
        lead = functools.partial(compared, points[done : done + step])
        block, width = Session(model, team, Stop()).run(lead)
        blocks.append(block)
        done, step = done + step, max(team.size, _VALUES_AT_ONCE // width)
    values, residuals = np.concatenate(blocks, axis=1)
    return values, residuals


def _check_inputs(surrogate: Surrogate, model: Model) -> None:
    """Other distributions are allowed: they show how the surrogate fares under them."""
    if surrogate.inputs.names != model.inputs.names:
        raise ValueError(
            f"the surrogate's inputs are {listed(surrogate.inputs.names)}, "
            f"but the model's are {listed(model.inputs.names)}"
        )
