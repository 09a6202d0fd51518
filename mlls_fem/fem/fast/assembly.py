"""A linear equation's matrices and loads for batches of y: by its kernels, or from tables."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np

from mlls_fem.fem.fast.coefficients import Coefficients, Evaluator, Separable, constant
from mlls_fem.fem.fast.kernels import KernelAssembler
from mlls_fem.fem.fast.native import NotApplicable
from mlls_fem.fem.fast.pattern import Numbering
from mlls_fem.fem.fast.positivity import KernelPositivity, tabulated_positivity
from mlls_fem.fem.fast.symbols import Binding
from mlls_fem.fem.fast.tables import Sum, Unsymmetric, checked, tabulated
from mlls_fem.support.arrays import Booleans, Floats

# Tables with fewer values cost too little to wait for.
_SMALL_TABLES = 2**21
# How many solves repay the tables: a few, and more for each function of x.
_SOLVES_TO_REPAY, _SOLVES_A_SHAPE = 6, 1
# By how much a sum of tables may be smaller than its terms. It loses that factor in accuracy.
_MOST_CANCELLATION = 1e3


class Assembly:
    """It starts with the kernels, and makes tables once enough solves have been asked for.

    `upper` is as for a `KernelAssembler`. If it is 0, this may raise `Unsymmetric`. A level that
    `is_brief` serves a few solves and never gets tables.
    """

    def __init__(
        self, binding: Binding, numbering: Numbering, upper: int, *, is_brief: bool = False
    ) -> None:
        self._binding, self._numbering, self._uppers = binding, numbering, (upper, None)
        self._kernels = cache(self._kernel_assembler)
        self._tables: dict[int, Evaluator] = {}
        self._is_positive: Callable[[Floats], Booleans] | None = None
        self._term_diagonals: Separable | None = None
        self._extend: Callable[[Floats], Floats] = np.asarray
        self._numbers = [number for number, form in enumerate(binding.forms) if not form.empty()]
        self._solves_to_wait = np.inf if is_brief else self._solves_that_repay()
        if not self._solves_to_wait:
            self._tabulate()
        elif not binding.on.varies(binding.forms[1]):
            self._tables[1] = Separable(constant(1), self._kernels(1)(1, {}))
        # Now, so that `NotApplicable` shows before any solve.
        for number in {0, 1} - set(self._tables):
            self._kernels(number)
        self._positivity = None if self._is_positive else KernelPositivity(binding)
        if not upper and 0 not in self._tables:
            check_symmetry(binding, self._kernels(0))

    def extend_matrices(self, linear_map: Callable[[Floats], Floats]) -> None:
        """From now on the matrices undergo this map. A table does so only once."""
        self._extend = linear_map
        if isinstance(table := self._tables.get(0), Separable):
            table.table = linear_map(table.table)

    def expect(self, solves: int) -> None:
        waited, self._solves_to_wait = self._solves_to_wait, self._solves_to_wait - solves
        if waited > 0 >= self._solves_to_wait:
            with suppress(Unsymmetric):
                self._tabulate()

    def __call__(self, points: Floats) -> tuple[Floats, Floats, Booleans]:
        """The matrices, the loads, and whether the diffusion coefficient is positive."""
        count, inputs = len(points), cache(lambda: self._binding.inputs(points))
        matrix, load = self._tables.get(0), self._tables.get(1)
        matrices = matrix(points) if matrix else self._kernels(0)(count, inputs())
        if (inexact := self._cancels(points, matrices)).any():
            exact = self._kernels(0)(count, inputs(), inexact)[inexact]
            matrices[inexact] = self._extend(exact) if isinstance(matrix, Separable) else exact
        if self._is_positive:
            is_positive = self._is_positive(points)
        else:
            assert self._positivity is not None
            is_positive = self._positivity(count, inputs())
        return (
            matrices if isinstance(matrix, Separable) else self._extend(matrices),
            load(points) if load else self._kernels(1)(count, inputs()),
            is_positive,
        )

    def _cancels(self, points: Floats, matrices: Floats) -> Booleans:
        """As in a + (y - a) h(x) for a tiny y. The rows' sums would keep the rounding of a."""
        if self._term_diagonals is None:
            return np.zeros(len(points), dtype=bool)
        diagonals = abs(matrices.take(self._diagonal, axis=1))
        return np.asarray((self._term_diagonals(points) > diagonals).any(axis=1))

    def _solves_that_repay(self) -> float:
        try:
            sizes = [
                size for n in self._numbers for size in self._binding.symbols.slots(n).values_a_cell
            ]
        except RecursionError:
            return np.inf
        is_small = self._binding.cells * max(sum(sizes), 1) <= _SMALL_TABLES
        return 0 if is_small else _SOLVES_TO_REPAY + _SOLVES_A_SHAPE * len(sizes)

    def _tabulate(self) -> None:
        binding, numbering, coefficients = (
            self._binding,
            self._numbering,
            Coefficients(self._binding),
        )
        for number in self._numbers:
            with suppress(NotApplicable, RecursionError):  # The kernels can do it all.
                self._tables[number] = tabulated(
                    binding, number, coefficients, numbering, self._uppers[number]
                )
        if (table := self._tables.get(0)) is None:
            return
        with suppress(NotApplicable, RecursionError):
            self._is_positive = tabulated_positivity(binding, coefficients)
        if isinstance(terms := table.separable if isinstance(table, Sum) else table, Separable):
            self._diagonal = numbering.pattern.start[1 : len(numbering.free) + 1] - 1
            sizes = abs(terms.table.take(self._diagonal, axis=1)) / _MOST_CANCELLATION
            self._term_diagonals = Separable(lambda points: abs(terms.weights(points)), sizes)
        self.extend_matrices(self._extend)

    def _kernel_assembler(self, number: int) -> KernelAssembler:
        return plain_assembler(self._binding, number, self._numbering, self._uppers[number])


def check_symmetry(binding: Binding, assemble: KernelAssembler) -> None:
    """Raise `Unsymmetric` unless some element matrices are symmetric for made-up data."""
    on = binding.on
    data: dict[Any, Floats] = {
        f.function: np.full((1, len(f.function.x.array)), 0.3) for f in binding.fields
    }
    data[on.y] = np.linspace(0.3, 0.4, len(on.y))[None]
    # Nearly constant, so that a solid is not turned inside out.
    ripple = 1e-6 * np.ptp(on.mesh.geometry.x) * np.sin(np.arange(len(on.u.x.array)))
    data[on.u] = 0.3 + ripple[None]
    checked(assemble.glimpse(data))


def plain_assembler(
    binding: Binding, number: int, numbering: Numbering, upper: int | None
) -> KernelAssembler:
    """Of the form as it stands. A nonlinear one takes its solution in the numbering's order."""
    kernels, on = binding.kernels(binding.symbols.kernels(number)), binding.on
    return KernelAssembler(kernels, binding.forms[number], on.mesh, numbering, upper, on.u)
