"""What a function's compiled code does, and which names it takes from outside."""

import dis
from collections.abc import Iterator
from dataclasses import dataclass
from types import CodeType

# These come and go with line breaks and with the number of constants, a docstring among them.
_FILLERS = ("NOP", "EXTENDED_ARG")
_TALLY_METHODS = ("append", "extend", "add")


@dataclass(frozen=True)
class Names:
    """`tallies` are what the code counts in or logs to: `n += 1`, `n[0] += 1`, `log.append(y)`.

    Each is a name, with the key where that is a constant.
    """

    globals: set[str]
    attributes: set[str]
    imports: set[str]
    tallies: set[tuple[str, object]]


def program(code: CodeType) -> list[object]:
    """The operations and their operands, whatever the comments, layout and docstring."""
    steps: list[dis.Instruction] = []
    positions = {}
    for step in dis.get_instructions(code):
        positions[step.offset] = len(steps)
        if step.opname not in _FILLERS:
            steps.append(step)
    parts: list[object] = [code.co_varnames]
    for step in steps:
        parts += step.opname, positions[step.argval] if step.opcode in dis.hasjrel else step.argval
    return parts


def names(code: CodeType) -> Names:
    steps = list(_with_inner_code(code))

    def operands(*operations: str) -> set[str]:
        return {step.argval for step in steps if step.opname in operations}

    return Names(
        globals=operands("LOAD_GLOBAL", "LOAD_NAME"),
        attributes=operands("LOAD_ATTR"),
        imports=operands("IMPORT_NAME"),
        tallies=set(_tallies(steps)),
    )


def _with_inner_code(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner_code(constant)


def _tallies(steps: list[dis.Instruction]) -> Iterator[tuple[str, object]]:
    for first, second, third in zip(steps, steps[1:], steps[2:], strict=False):
        if first.argrepr == "+=" and second.opname in ("STORE_GLOBAL", "STORE_DEREF"):
            yield second.argval, None
        elif first.opname in ("LOAD_GLOBAL", "LOAD_DEREF"):
            is_logged_to = second.opname == "LOAD_ATTR" and second.argval in _TALLY_METHODS
            # An assignment such as n[key] += 1 copies both n and the key.
            if is_logged_to or (third.opname, third.arg) == ("COPY", 2):
                yield first.argval, second.argval if second.opname == "LOAD_CONST" else None
