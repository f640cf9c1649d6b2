"""The exponential and the logarithm on lanes. The C library's take one number at a time."""

import math
from typing import Any

from llvmlite import ir

from bayes_lotox.kernels.lanes import FUSE, LANES, VECTOR, constant, instruction, lanes_type

_BITS = ir.VectorType(ir.IntType(64), LANES)


def _polynomial(builder: Any, x: Any, coefficients: list[float]) -> Any:
    """Horner's rule on the even and the odd terms, which the processor runs side by side."""

    def multiply_add(a: Any, b: Any, c: Any) -> Any:
        return builder.fadd(builder.fmul(a, b, flags=FUSE), c, flags=FUSE)

    square, halves = builder.fmul(x, x), []
    for terms in (coefficients[0::2], coefficients[1::2]):
        halves.append(constant(terms[-1]))
        for term in terms[-2::-1]:
            halves[-1] = multiply_add(halves[-1], square, constant(term))
    return multiply_add(halves[1], x, halves[0])


@instruction(lanes_type)
def exp(builder: Any, x: Any) -> Any:
    """e^x for x <= 700, to a relative 1e-15; 0 below -700."""
    rounder = constant(1.5 * 2.0**52)  # adding it leaves the nearest integer in the low bits
    shifted = builder.fadd(builder.fmul(x, constant(1 / math.log(2))), rounder)
    power = builder.fsub(shifted, rounder)
    rest = x
    for part in (0.6931471803691238, 1.9082149292705877e-10):  # log 2, in two parts that multiply exactly
        rest = builder.fsub(rest, builder.fmul(power, constant(part), flags=FUSE), flags=FUSE)
    series = _polynomial(builder, rest, [1 / math.factorial(n) for n in range(13)])
    exponent = builder.shl(builder.bitcast(shifted, _BITS), constant(52, _BITS))
    result = builder.bitcast(builder.add(builder.bitcast(series, _BITS), exponent), VECTOR)
    return builder.select(builder.fcmp_ordered(">", x, constant(-700.0)), result, constant(0.0))


@instruction(lanes_type)
def mantissa(builder: Any, x: Any) -> Any:
    """m in [1, 2) with x = m 2^e."""
    fraction = builder.and_(builder.bitcast(x, _BITS), constant(2**52 - 1, _BITS))
    return builder.bitcast(builder.or_(fraction, constant(1023 << 52, _BITS)), VECTOR)


@instruction(lanes_type)
def exponent(builder: Any, x: Any) -> Any:
    """e with x = m 2^e, m in [1, 2)."""
    biased = builder.lshr(builder.bitcast(x, _BITS), constant(52, _BITS))
    shifted = builder.bitcast(builder.or_(biased, constant(1075 << 52, _BITS)), VECTOR)
    return builder.fsub(shifted, constant(2.0**52 + 1023))


@instruction(lanes_type)
def log_mantissa(builder: Any, m: Any) -> Any:
    """log m for m in [1, 2), as 2 artanh((m - 1) / (m + 1))."""
    s = builder.fdiv(builder.fsub(m, constant(1.0)), builder.fadd(m, constant(1.0)))
    return builder.fmul(s, _polynomial(builder, builder.fmul(s, s), [2 / (2 * n + 1) for n in range(17)]))
