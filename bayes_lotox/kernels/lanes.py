"""A numba type that holds one float64 for each of LANES subjects.

Arithmetic on it compiles to SIMD instructions of whatever width the processor has, so the recursions
read like scalar code. It exists in compiled code only.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 16

_DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
_BITS = ir.VectorType(ir.IntType(64), LANES)
_INDEX = ir.IntType(32)
_FUSE = ("contract",)  # multiply-adds may fuse; nothing is reordered


class _LanesType(types.Type):
    """LANES doubles."""


class _MaskType(types.Type):
    """The result of comparing lanes."""


class _BufferType(types.Type):
    """A pointer to lanes: `buffer[i]` loads or stores, `buffer + i` moves on."""


lanes_type, mask_type, buffer_type = _LanesType("lanes"), _MaskType("lane_mask"), _BufferType("lane_buffer")
doubles, integers = types.CPointer(types.float64), types.CPointer(types.int32)


def _store_as(numba_type: type, llvm_type: Any) -> None:
    register_model(numba_type)(lambda manager, kind: models.PrimitiveModel(manager, kind, llvm_type))


_store_as(_LanesType, _DOUBLES)
_store_as(_MaskType, ir.VectorType(ir.IntType(1), LANES))
_store_as(_BufferType, _DOUBLES.as_pointer())


def _constant(value: float, kind: Any = _DOUBLES) -> Any:
    return ir.Constant(kind, [value] * LANES)


def _spread(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    if kind == lanes_type:
        return value
    first = builder.insert_element(
        _DOUBLES(None), context.cast(builder, value, kind, types.float64), _INDEX(0)
    )
    return builder.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None))


def _operator(symbols: list[Any], result: Any, emit: Callable[..., Any]) -> None:
    def typer(left, right):  # type: ignore[no-untyped-def]
        numeric = all(kind == lanes_type or isinstance(kind, types.Number) for kind in (left, right))
        return result if numeric and lanes_type in (left, right) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_spread(context, builder, value, kind) for value, kind in pairs))

    for symbol in symbols:
        type_callable(symbol)(lambda context: typer)
        for kinds in ((_LanesType, _LanesType), (_LanesType, types.Number), (types.Number, _LanesType)):
            lower_builtin(symbol, *kinds)(lower)


def maximum(left: Any, right: Any) -> Any:
    """The larger value in each lane."""
    raise TypeError("lanes exist in compiled code only")


_operator([operator.add, operator.iadd], lanes_type, lambda b, x, y: b.fadd(x, y, flags=_FUSE))
_operator([operator.sub, operator.isub], lanes_type, lambda b, x, y: b.fsub(x, y, flags=_FUSE))
_operator([operator.mul, operator.imul], lanes_type, lambda b, x, y: b.fmul(x, y, flags=_FUSE))
_operator([operator.truediv], lanes_type, lambda b, x, y: b.fdiv(x, y))
_operator([operator.gt], mask_type, lambda b, x, y: b.fcmp_ordered(">", x, y))
_operator([operator.eq], mask_type, lambda b, x, y: b.fcmp_ordered("==", x, y))
_operator([maximum], lanes_type, lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y))


@type_callable(operator.getitem)
def _type_load(context: Any) -> Any:
    return lambda buffer, index: lanes_type if buffer == buffer_type else None


@lower_builtin(operator.getitem, _BufferType, types.Integer)
def _load(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.load(builder.gep(values[0], [values[1]]), align=8)


@type_callable(operator.setitem)
def _type_store(context: Any) -> Any:
    return lambda buffer, index, value: types.none if (buffer, value) == (buffer_type, lanes_type) else None


@lower_builtin(operator.setitem, _BufferType, types.Integer, _LanesType)
def _store(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    builder.store(values[2], builder.gep(values[0], [values[1]]), align=8)
    return context.get_dummy_value()


@type_callable(operator.add)
def _type_advance(context: Any) -> Any:
    return lambda buffer, index: buffer if buffer == buffer_type else None


@lower_builtin(operator.add, _BufferType, types.Integer)
def _advance(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    return builder.gep(values[0], [values[1]])


def _instruction(result: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, *values)` callable from compiled code."""

    def wrap(emit: Callable[..., Any]) -> Any:
        def stub() -> None:
            raise TypeError("lanes exist in compiled code only")

        stub.__name__ = stub.__qualname__ = emit.__name__
        typers = [lambda a: result, lambda a, b: result, lambda a, b, c: result]
        type_callable(stub)(lambda context: typers[emit.__code__.co_argcount - 2])
        lower_builtin(stub, types.VarArg(types.Any))(
            lambda context, builder, signature, values: emit(builder, *values) or context.get_dummy_value()
        )
        return stub

    return wrap


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    """The same number in every lane."""
    return lanes_type(value), lambda context, builder, _, values: _spread(context, builder, values[0], value)


@intrinsic
def where(typing: Any, mask: Any, yes: Any, no: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        choices = _spread(context, builder, values[1], yes), _spread(context, builder, values[2], no)
        return builder.select(values[0], *choices)

    return lanes_type(mask, yes, no), lower


@_instruction(buffer_type)
def as_lanes(builder: Any, pointer: Any) -> Any:
    return builder.bitcast(pointer, _DOUBLES.as_pointer())


@_instruction(doubles)
def as_doubles(builder: Any, buffer: Any) -> Any:
    return builder.bitcast(buffer, ir.DoubleType().as_pointer())


@_instruction(buffer_type)
def aligned(builder: Any, pointer: Any) -> Any:
    """The first address from `pointer` on where lanes start on a cache line."""
    word = ir.IntType(64)
    address = builder.and_(builder.add(builder.ptrtoint(pointer, word), word(63)), word(-64))
    return builder.inttoptr(address, _DOUBLES.as_pointer())


@_instruction(lanes_type)
def load_integers(builder: Any, pointer: Any, index: Any) -> Any:
    vector = ir.VectorType(_INDEX, LANES)
    address = builder.gep(builder.bitcast(pointer, vector.as_pointer()), [index])
    return builder.sitofp(builder.load(address, align=4), _DOUBLES)


def _addresses(builder: Any, table: Any, positions: Any) -> list[Any]:
    table = builder.bitcast(table, ir.DoubleType().as_pointer())
    return [builder.gep(table, [builder.load(builder.gep(positions, [_INDEX(i)]))]) for i in range(LANES)]


@_instruction(lanes_type)
def gather(builder: Any, table: Any, positions: Any) -> Any:
    """Lane i gets the double at positions[i] of the table."""
    result = _DOUBLES(None)
    for i, address in enumerate(_addresses(builder, table, positions)):
        result = builder.insert_element(result, builder.load(address), _INDEX(i))
    return result


@_instruction(types.none)
def scatter_add(builder: Any, table: Any, positions: Any, value: Any) -> None:
    """Add lane i to the double at positions[i] of the table."""
    for i, address in enumerate(_addresses(builder, table, positions)):
        builder.store(builder.fadd(builder.load(address), builder.extract_element(value, _INDEX(i))), address)


@_instruction(types.float64)
def lane_sum(builder: Any, value: Any) -> Any:
    """The sum over lanes, by halving, so that it is the same on every processor."""
    width = LANES
    while width > 1:
        width //= 2
        halves = (ir.VectorType(_INDEX, width)(list(range(at, at + width))) for at in (0, width))
        value = builder.fadd(*(builder.shuffle_vector(value, value, half) for half in halves))
    return builder.extract_element(value, _INDEX(0))


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    result = _constant(coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        result = builder.fadd(builder.fmul(result, x, flags=_FUSE), _constant(coefficient), flags=_FUSE)
    return result


@_instruction(lanes_type)
def exp(builder: Any, x: Any) -> Any:
    """e^x for x <= 0, to 2 units in the last place; 0 below -700."""
    rounder = _constant(1.5 * 2.0**52)  # adding it leaves the nearest integer in the low bits
    shifted = builder.fadd(builder.fmul(x, _constant(1 / math.log(2))), rounder)
    power = builder.fsub(shifted, rounder)
    rest = x
    for part in (0.6931471803691238, 1.9082149292705877e-10):  # log 2, in two parts that multiply exactly
        rest = builder.fsub(rest, builder.fmul(power, _constant(part), flags=_FUSE), flags=_FUSE)
    series = _polynomial(builder, rest, [1 / math.factorial(n) for n in range(14)])
    exponent = builder.shl(builder.bitcast(shifted, _BITS), _constant(52, _BITS))
    result = builder.bitcast(builder.add(builder.bitcast(series, _BITS), exponent), _DOUBLES)
    return builder.select(builder.fcmp_ordered(">", x, _constant(-700.0)), result, _constant(0.0))


@_instruction(lanes_type)
def mantissa(builder: Any, x: Any) -> Any:
    """m in [1, 2) with x = m 2^e."""
    fraction = builder.and_(builder.bitcast(x, _BITS), _constant(2**52 - 1, _BITS))
    return builder.bitcast(builder.or_(fraction, _constant(1023 << 52, _BITS)), _DOUBLES)


@_instruction(lanes_type)
def exponent(builder: Any, x: Any) -> Any:
    """e with x = m 2^e, m in [1, 2)."""
    biased = builder.lshr(builder.bitcast(x, _BITS), _constant(52, _BITS))
    shifted = builder.bitcast(builder.or_(biased, _constant(1075 << 52, _BITS)), _DOUBLES)
    return builder.fsub(shifted, _constant(2.0**52 + 1023))


@_instruction(lanes_type)
def log_mantissa(builder: Any, m: Any) -> Any:
    """log m for m in [1, 2), as 2 artanh((m - 1) / (m + 1))."""
    s = builder.fdiv(builder.fsub(m, _constant(1.0)), builder.fadd(m, _constant(1.0)))
    return builder.fmul(s, _polynomial(builder, builder.fmul(s, s), [2 / (2 * n + 1) for n in range(17)]))


@intrinsic
def after(typing: Any, pointer: Any, count: Any) -> Any:
    """A pointer to numbers, moved on by `count` of them."""
    return pointer(pointer, count), lambda context, builder, _, values: builder.gep(values[0], [values[1]])


@intrinsic
def data_of(typing: Any, array: Any) -> Any:
    """A pointer to the first element of a contiguous array, which the caller keeps alive."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return cgutils.create_struct_proxy(array)(context, builder, value=values[0]).data

    return types.CPointer(array.dtype)(array), lower


allocate = types.ExternalFunction("malloc", doubles(types.intp))
release = types.ExternalFunction("free", types.void(doubles))
