"""Compare a surrogate with fresh solves."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mlls_fem.approximation.estimates import Estimate, estimate_of, root_mean_square
from mlls_fem.approximation.surrogate import Surrogate
from mlls_fem.execution.session import solve_everywhere
from mlls_fem.execution.team import Team
from mlls_fem.hierarchy.model import Model
from mlls_fem.results.result import Result
from mlls_fem.support.arrays import Floats, read_only, whole_number
from mlls_fem.support.text import listed, printable, scientific

if TYPE_CHECKING:
    from mpi4py.MPI import Intracomm

# It keeps these points apart from those of a fit with the same seed.
_STREAM = int.from_bytes(b"validate")
_MOST_SHOWN = 20


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Validation:
    """The solves `values` at `points`, and the `residuals` that the surrogate leaves."""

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
    predicted = surrogate(points)
    values = solve_everywhere(model, level, points, comm)
    if values.size != predicted.size:
        raise ValueError(
            f"the model returns {values.size // count} values a point, "
            f"but the surrogate has {len(surrogate.outputs)}"
        )
    values = values.reshape(predicted.shape)
    return Validation(
        level=level,
        outputs=surrogate.outputs,
        points=read_only(points),
        values=read_only(values),
        residuals=read_only(values - predicted),
    )


def _check_inputs(surrogate: Surrogate, model: Model) -> None:
    """Other distributions are allowed: they show how the surrogate fares under them."""
    if surrogate.inputs.names != model.inputs.names:
        raise ValueError(
            f"the surrogate's inputs are {listed(surrogate.inputs.names)}, "
            f"but the model's are {listed(model.inputs.names)}"
        )
