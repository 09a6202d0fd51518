"""An equation that a user's own solve calls again and again, with data that change in place."""

import numpy as np

from mlls_fem.fem.fast.assembly import check_symmetry, plain_assembler
from mlls_fem.fem.fast.linear import solutions
from mlls_fem.fem.fast.newton import Newton
from mlls_fem.fem.fast.positivity import KernelPositivity
from mlls_fem.fem.fast.solver import Attempts
from mlls_fem.fem.fast.system import Choice, System, prepared
from mlls_fem.fem.forms.equation import Equation
from mlls_fem.fem.problems.level import Level
from mlls_fem.fem.runtime.snapshot import Snapshot
from mlls_fem.support.arrays import Floats


class Stepper:
    """It raises `NotApplicable` if no fast method applies."""

    def __init__(self, level: Level, equation: Equation) -> None:
        self._system = system = System(level, equation)
        # A function other than a field is likely to be the last step's solution.
        reused = set(equation.bilinear.coefficients()) <= {f.function for f in level.fields}
        kind = _LinearStep if equation.is_linear else _NonlinearStep
        self._attempts = Attempts(
            system.choices(reused=reused), lambda choice: kind(system, choice)
        )

    def __call__(self) -> bool:
        """Solve for `u`. If it cannot vouch for a solution, it leaves `u` and returns false."""
        system = self._system
        fixed = system.present_values()
        with np.errstate(all="ignore"):
            for attempt in self._attempts:
                if (values := attempt(fixed)) is not None and np.isfinite(values.sum()):
                    system.level.u.x.array[:] = values[0].take(system.numbering.place)
                    return True
        return False


class _LinearStep:
    """Keeps the matrix and its factors, or its failure, until something that it reads changes."""

    def __init__(self, system: System, choice: Choice) -> None:
        self._system, self._choice, binding = system, choice, system.binding
        self._matrix = plain_assembler(binding, 0, system.numbering, system.upper(choice))
        if choice.symmetric:
            check_symmetry(binding, self._matrix)
        self._load = plain_assembler(binding, 1, system.numbering, None)
        self._method, self._is_positive = system.method(choice), KernelPositivity(binding)
        self._data = Snapshot.of_forms(system.level.mesh, binding.forms[:1])
        self._matrices: Floats | None = None

    def __call__(self, fixed: Floats) -> Floats | None:
        if is_new := self._data.has_changed():
            self._data.forget()
            is_positive = self._is_positive(1, {})[0]
            self._matrices = prepared(self._method, self._matrix(1, {})) if is_positive else None
        values = None
        if self._matrices is not None:
            values = solutions(
                self._system,
                self._choice,
                self._method,
                self._matrices,
                self._load(1, {}),
                fixed,
                np.array([is_new]),
            )
        if is_new:
            self._data.take()
        return values


class _NonlinearStep:
    """Starts from the present solution."""

    def __init__(self, system: System, choice: Choice) -> None:
        self._system, self._newton = system, Newton(system, choice)
        self._is_positive = KernelPositivity(system.binding)

    def __call__(self, fixed: Floats) -> Floats | None:
        if not self._is_positive(1, {})[0]:
            return None
        start = np.asarray(self._system.level.u.x.array, float).take(self._system.numbering.order)
        return self._newton.solve({}, start[None], fixed)
