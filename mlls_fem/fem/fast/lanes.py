"""Has FFCx write kernels that take several cells at once, one in each SIMD lane.

Every number that a kernel reads, computes or returns becomes a vector, in the notation of GCC and
Clang. Each lane meets the operations of the ordinary kernel, in their order.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from ffcx.codegeneration import lnodes
from ffcx.codegeneration.C import expression, integral
from ffcx.codegeneration.C.formatter import Formatter

from mlls_fem.fem.fast.native import LANES

_COMPARISONS = (lnodes.EQ, lnodes.NE, lnodes.LT, lnodes.LE, lnodes.GT, lnodes.GE)
_BODY = """
typedef double lanes __attribute__((vector_size({bytes})));
typedef __typeof__((lanes){{0}} < (lanes){{0}}) mask;
void *const given[] = {{A, (void *)w, (void *)c, (void *)coordinate_dofs}};
{{
lanes *restrict A = given[0];
const lanes *restrict w = given[1], *restrict c = given[2], *restrict coordinate_dofs = given[3];
{statements}
}}
"""


@contextmanager
def in_lanes() -> Iterator[None]:
    """Kernels that are compiled inside the block need flags of their own, to be cached apart."""
    writers: list[Any] = [integral, expression]
    try:
        for writer in writers:
            writer.Formatter = _body_writer
        yield
    finally:
        for writer in writers:
            writer.Formatter = Formatter


def _body_writer(dtype: Any) -> Callable[[Any], str]:
    return lambda node: _BODY.format(bytes=8 * LANES, statements=_LaneFormatter(dtype)(node))


class _LaneFormatter(Formatter):
    def __call__(self, node: Any) -> str:  # type: ignore[override]
        match node:
            case lnodes.VariableDecl() if node.symbol.dtype == lnodes.DataType.BOOL:
                return f"mask {self(node.symbol)} = {self(node.value)};\n"
            case lnodes.VariableDecl():
                return f"lanes {self(node.symbol)} = {self._spread(node.value)};\n"
            case lnodes.ArrayDecl() if not node.const and not _has_values(node):
                sizes = "".join(f"[{size}]" for size in node.sizes)
                return f"lanes {self(node.symbol)}{sizes} = {{0}};\n"
            case lnodes.Assign():
                return f"{self(node.lhs)} = {self._spread(node.rhs)};\n"
            case lnodes.And() | lnodes.Or():
                return f"({self(node.lhs)} {node.op[0]} {self(node.rhs)})"
            case lnodes.Not():
                return f"(~{self(node.arg)})"
            case lnodes.Conditional():
                true, false, where = (
                    self._spread(node.true),
                    self._spread(node.false),
                    self(node.condition),
                )
                return f"((lanes)(({where} & (mask){true}) | (~{where} & (mask){false})))"
            case lnodes.MathFunction():
                return self._lane_by_lane(node)
        if isinstance(node, _COMPARISONS):
            return f"({self._spread(node.lhs)} {node.op} {self._spread(node.rhs)})"
        return str(super().__call__(node))

    def _spread(self, node: Any) -> str:
        """A plain number goes to all lanes. Subtracting zero changes no value, nor its sign."""
        return f"(({self(node)}) - (lanes){{0}})"

    def _lane_by_lane(self, call: Any) -> str:
        declarations, arguments, lane = "", [], lnodes.Symbol("lane", lnodes.DataType.INT)
        for number, argument in enumerate(call.args):
            if not isinstance(argument, lnodes.LiteralInt | lnodes.LiteralFloat):
                declarations += f"lanes in{number} = {self._spread(argument)}; "
                argument = lnodes.Symbol(f"in{number}", lnodes.DataType.SCALAR)[lane]
            arguments.append(argument)
        value = super().__call__(lnodes.MathFunction(call.function, arguments))
        loop = f"for (int lane = 0; lane < {LANES}; lane++) out[lane] = {value};"
        return f"({{ {declarations}lanes out; {loop} out; }})"


def _has_values(array: Any) -> bool:
    return array.values is not None and bool(array.values.any())
