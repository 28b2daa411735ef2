"""Vectors of LANES numbers as Numba values, so that a kernel handles LANES shots with scalar-looking code.

Numba's auto-vectoriser gives up on recurrences over many small arrays. These types map straight to LLVM vectors,
which LLVM lowers to whatever the processor has (AVX-512, AVX2, SSE, NEON).

- `Vec` is float32: `+ - * /`, unary minus and comparisons, with plain numbers broadcast. `a * b + c` is fused.
- `Bits` is uint32: `+ - ^ | & << >>`.
- `Tile` is STEPS consecutive `Vec`s with the same arithmetic: a loop over it keeps STEPS registers busy at once.
- `Mask` is the result of a comparison: `& | ~`, `select`, `any_lane`.

`load` and `store` count in whole vectors from the start of a C-contiguous array, and check no bounds.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model

# Numba's cache is keyed by the same features, so no kernel is ever loaded for another width.
_FEATURES = getattr(config, "CPU_FEATURES", None)
LANES = 16 if "+avx512f" in (get_host_cpu_features() if _FEATURES is None else _FEATURES) else 8
STEPS = 8

# For annotations: the values exist only inside compiled code, where an intrinsic's first argument is not passed.
Vec: TypeAlias = Any
Bits: TypeAlias = Any
intrinsic: Callable[[Any], Any] = extending.intrinsic


class _Lanes(types.Type):
    def __init__(self, name: str, scalar: types.Type, element: ir.Type, width: int = LANES) -> None:
        super().__init__(name)
        self.scalar, self.element, self.width = scalar, str(element), width

    @property
    def llvm(self) -> ir.VectorType:
        element = ir.FloatType() if self.element == "float" else ir.IntType(int(self.element[1:]))
        return ir.VectorType(element, self.width)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Lanes) -> None:
        super().__init__(manager, kind, kind.llvm)


_VEC = _Lanes("Vec", types.float32, ir.FloatType())
_TILE = _Lanes("Tile", types.float32, ir.FloatType(), LANES * STEPS)
_BITS = _Lanes("Bits", types.uint32, ir.IntType(32))
_MASK = _Lanes("Mask", types.boolean, ir.IntType(1))
_INDEX = ir.IntType(32)


def _broadcast(context: Any, builder: Any, value: Any, source: Any, kind: _Lanes) -> Any:
    if source == kind:
        return value
    first = builder.insert_element(
        kind.llvm(ir.Undefined), context.cast(builder, value, source, kind.scalar), _INDEX(0)
    )
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, kind.width)(None))


def _operator(functions: list[Any], emitters: dict[_Lanes, Callable[..., Any]], result: _Lanes | None = None) -> None:
    """Teach Numba one operator on the given kinds of vector, mixed freely with plain numbers."""

    def kind_of(arguments: Any) -> _Lanes | None:
        kind = next((a for a in arguments if a in emitters), None)
        return kind if all(a == kind or isinstance(a, types.Number) for a in arguments) else None

    def generic(self: Any, arguments: Any, keywords: Any) -> Any:
        kind = kind_of(arguments)
        return kind and signature(result or kind, *arguments)

    def lower(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        kind = kind_of(sig.args)
        assert kind is not None
        operands = (_broadcast(context, builder, v, t, kind) for v, t in zip(values, sig.args, strict=True))
        return emitters[kind](builder, *operands)

    for function in functions:
        infer_global(function)(type("LanesOperator", (AbstractTemplate,), {"generic": generic}))
        for operands in [(_Lanes,), (_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)]:
            lower_builtin(function, *operands)(lower)


def _fusable(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


_Builder = ir.IRBuilder
_operator([operator.add, operator.iadd], {_VEC: _fusable("fadd"), _TILE: _fusable("fadd"), _BITS: _Builder.add})
_operator([operator.sub, operator.isub], {_VEC: _fusable("fsub"), _TILE: _fusable("fsub"), _BITS: _Builder.sub})
_operator([operator.mul, operator.imul], {_VEC: _fusable("fmul"), _TILE: _fusable("fmul")})
_operator([operator.truediv, operator.itruediv], {_VEC: _Builder.fdiv})
_operator([operator.neg], dict.fromkeys([_VEC, _TILE], lambda builder, a: builder.fneg(a, flags=("contract",))))
_operator([operator.xor, operator.ixor], {_BITS: _Builder.xor})
_operator([operator.or_, operator.ior], {_BITS: _Builder.or_, _MASK: _Builder.or_})
_operator([operator.and_, operator.iand], {_BITS: _Builder.and_, _MASK: _Builder.and_})
_operator([operator.invert], {_MASK: lambda builder, a: builder.xor(a, _MASK.llvm([1] * LANES))})
_operator([operator.lshift], {_BITS: _Builder.shl})
_operator([operator.rshift], {_BITS: _Builder.lshr})
for _function, _symbol in [(operator.lt, "<"), (operator.le, "<="), (operator.gt, ">"), (operator.ge, ">=")]:
    _operator([_function], {_VEC: _comparison(_symbol)}, _MASK)


def _address(context: Any, builder: Any, sig: Any, values: Any, kind: _Lanes) -> Any:
    data = context.make_array(sig.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], sig.args[1], types.intp)
    return builder.gep(builder.bitcast(data, kind.llvm.as_pointer()), [index], inbounds=True)


def _kind_in(array: Any) -> _Lanes:
    if not (isinstance(array, types.Array) and array.layout == "C" and array.dtype in (types.float32, types.uint32)):
        raise TypeError(f"expected a C-contiguous array of float32 or uint32, got {array}")
    return _VEC if array.dtype == types.float32 else _BITS


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The `index`-th vector of `array`."""
    kind = _kind_in(array)
    return kind(array, index), lambda c, b, sig, v: b.load(_address(c, b, sig, v, kind), align=4, typ=kind.llvm)


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write the `index`-th vector of `array`. A plain number fills it."""
    kind = _kind_in(array)

    def emit(context: Any, builder: Any, sig: Any, values: Any) -> None:
        vector = _broadcast(context, builder, values[2], sig.args[2], kind)
        builder.store(vector, _address(context, builder, sig, values, kind), align=4)

    return types.void(array, index, value), emit


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """A number in every lane."""
    return _VEC(number), lambda c, b, sig, v: _broadcast(c, b, v[0], sig.args[0], _VEC)


@intrinsic
def pick(_: Any, array: Any, index: Any) -> Any:
    """The `index`-th float32 of `array` in every lane: `splat(array.flat[index])` without the test for a sign."""
    _kind_in(array)

    def emit(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        address = builder.gep(data, [context.cast(builder, values[1], index, types.intp)], inbounds=True)
        return _broadcast(context, builder, builder.load(address), types.float32, _VEC)

    return _VEC(array, index), emit


@intrinsic
def select(_: Any, mask: Any, yes: Any, no: Any) -> Any:
    """`yes` in the lanes where `mask` holds and `no` in the others."""

    def emit(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        return builder.select(values[0], *(_broadcast(context, builder, values[i], sig.args[i], _VEC) for i in (1, 2)))

    return _VEC(mask, yes, no), emit


@intrinsic
def any_lane(_: Any, mask: Any) -> Any:
    """Whether `mask` holds in some lane."""
    packed = ir.IntType(LANES)
    return types.boolean(mask), lambda c, b, sig, v: b.icmp_unsigned("!=", b.bitcast(v[0], packed), packed(0))


@intrinsic
def sqrt(_: Any, x: Any) -> Any:
    """Square root of each lane."""

    def emit(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        kind = ir.FunctionType(_VEC.llvm, [_VEC.llvm])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{LANES}f32"), values)

    return _VEC(x), emit


@intrinsic
def reinterpret(_: Any, x: Any) -> Any:
    """The bits of a `Vec`, or the `Vec` that has these bits."""
    kind = _BITS if x == _VEC else _VEC
    return kind(x), lambda c, b, sig, v: b.bitcast(v[0], kind.llvm)


@intrinsic
def to_float(_: Any, bits: Any) -> Any:
    """Each lane, read as a signed integer, as a float."""
    return _VEC(bits), lambda c, b, sig, v: b.sitofp(v[0], _VEC.llvm)


@intrinsic
def load_tile(_: Any, array: Any, index: Any) -> Any:
    """The STEPS vectors of `array` that start at the `index`-th."""

    def emit(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, sig, values, _kind_in(array)), _TILE.llvm.as_pointer())
        return builder.load(address, align=4, typ=_TILE.llvm)

    return _TILE(array, index), emit


@intrinsic
def store_tile(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write the STEPS vectors of `array` that start at the `index`-th. A plain number fills them."""

    def emit(context: Any, builder: Any, sig: Any, values: Any) -> None:
        address = builder.bitcast(_address(context, builder, sig, values, _kind_in(array)), _TILE.llvm.as_pointer())
        builder.store(_broadcast(context, builder, values[2], sig.args[2], _TILE), address, align=4)

    return types.void(array, index, value), emit


@intrinsic
def splat_tile(_: Any, number: Any) -> Any:
    """A number in every lane of every step."""
    return _TILE(number), lambda c, b, sig, v: _broadcast(c, b, v[0], sig.args[0], _TILE)


@intrinsic
def repeat(_: Any, vector: Any) -> Any:
    """The tile with this `Vec` in every step."""
    order = ir.VectorType(_INDEX, LANES * STEPS)(list(range(LANES)) * STEPS)
    return _TILE(vector), lambda c, b, sig, v: b.shuffle_vector(v[0], v[0], order)


@intrinsic
def dot_steps(_: Any, a: Any, b: Any) -> Any:
    """The sum over the steps of the product of two tiles: a `Vec`."""

    def emit(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        def product(step: int) -> Any:
            lanes = ir.VectorType(_INDEX, LANES)(list(range(step * LANES, (step + 1) * LANES)))
            return _fusable("fmul")(builder, *(builder.shuffle_vector(tile, tile, lanes) for tile in values))

        chains = [product(0), product(1)]  # Two chains hide the latency of a fused multiply-add.
        for step in range(2, STEPS):
            chains[step % 2] = _fusable("fadd")(builder, chains[step % 2], product(step))
        return builder.fadd(*chains)

    return _VEC(a, b), emit


@intrinsic
def local_square(_: Any, side: Any) -> Any:
    """Room on the stack for n × n `Vec`s, where n is the length of the tuple `side`. Small ones live in registers."""
    kind = types.Array(types.float32, 1, "C")

    def emit(context: Any, builder: Any, sig: Any, values: Any) -> Any:
        memory = cgutils.alloca_once(builder, ir.ArrayType(_VEC.llvm, len(side) ** 2))
        array, size = context.make_array(kind)(context, builder), context.get_constant(types.intp, 4)
        data, shape = builder.bitcast(memory, array.data.type), [size.type(len(side) ** 2 * LANES)]
        context.populate_array(array, data=data, shape=shape, strides=[size], itemsize=size, meminfo=None)
        return array._getvalue()  # noqa: SLF001

    return kind(side), emit
