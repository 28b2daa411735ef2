"""From records that lie one after another to vectors with one shot in each lane."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from qtml.kernels.simd import LANES, intrinsic

_INT = ir.IntType(32)
_FLOATS, _INTS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(_INT, LANES)


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _load_first(builder: Any, address: Any, count: Any) -> Any:
    """The first `count` floats at `address`, and zeros. No other memory is touched."""
    counts = builder.insert_element(_INTS(ir.Undefined), builder.trunc(count, _INT), _INT(0))
    mask = builder.icmp_signed("<", _INTS(list(range(LANES))), builder.shuffle_vector(counts, counts, _INTS(None)))
    vector = builder.bitcast(address, _FLOATS.as_pointer())
    return _call(builder, f"llvm.masked.load.v{LANES}f32.p0", _FLOATS, vector, _INT(4), mask, _FLOATS(None))


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Interleaving row i with row i + LANES/2, log₂ LANES times over, turns rows into columns."""
    half = LANES // 2
    orders = [_INTS([first + i + side for i in range(half) for side in (0, LANES)]) for first in (0, half)]
    for _ in range(LANES.bit_length() - 1):
        rows = [builder.shuffle_vector(rows[i], rows[i + half], order) for i in range(half) for order in orders]
    return rows


@intrinsic
def gather_square(_: Any, source: Any, starts: Any, lengths: Any, width: Any, first: Any, out: Any) -> Any:
    """Write LANES vectors to `out`: lane i of vector j is float `first` + j of record i, or zero past its end.

    Record i is the `lengths[i]` rows of `source` from row `starts[i]` on, and a row has `width` floats.
    """

    def emit(context: Any, builder: Any, sig: Any, values: Any) -> None:
        floats, start, length, vectors = (
            context.make_array(sig.args[i])(context, builder, values[i]).data for i in (0, 1, 2, 5)
        )
        row, skipped = (context.cast(builder, values[i], sig.args[i], types.int64) for i in (3, 4))
        rows = []
        for lane in range(LANES):
            begin, size = (builder.mul(builder.load(builder.gep(a, [_INT(lane)])), row) for a in (start, length))
            address = builder.gep(floats, [builder.add(begin, skipped)])
            rows.append(_load_first(builder, address, builder.sub(size, skipped)))
        vectors = builder.bitcast(vectors, _FLOATS.as_pointer())
        for j, column in enumerate(_transposed(builder, rows)):
            builder.store(column, builder.gep(vectors, [_INT(j)]), align=4)

    return types.void(source, starts, lengths, width, first, out), emit


@intrinsic
def prefetch(_: Any, source: Any, index: Any) -> Any:
    """Begin to bring the `index`-th float of `source` into the cache. It need not exist."""

    def emit(context: Any, builder: Any, sig: Any, values: Any) -> None:
        address = builder.gep(context.make_array(sig.args[0])(context, builder, values[0]).data, [values[1]])
        address = builder.bitcast(address, ir.IntType(8).as_pointer())
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), address, _INT(0), _INT(2), _INT(1))

    return types.void(source, types.int64), emit
