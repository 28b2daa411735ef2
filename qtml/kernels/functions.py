"""Logarithms, exponentials and random numbers on `Vec`s."""

import math
from typing import Any

from qtml.kernels.runtime import device_function
from qtml.kernels.simd import Bits, Vec, load, reinterpret, sqrt, store, to_float

ROUND = 1.5 * 2**23 + 127  # Adding this rounds to an integer k, and leaves the exponent field of 2ᵏ in the low bits.


@device_function
def log(x: Vec) -> Vec:
    """ln x for positive, normal x, to float32 precision."""
    shifted = reinterpret(x) + (0x3F800000 - 0x3F3504F3)  # Puts the mantissa between √½ and √2.
    mantissa = reinterpret((shifted & 0x007FFFFF) + 0x3F3504F3)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    t = s * s
    series = s * (2.0 + t * (2 / 3 + t * (2 / 5 + t * (2 / 7 + t * (2 / 9)))))
    return to_float((shifted >> 23) - 127) * math.log(2) + series


@device_function
def exp(x: Vec) -> Vec:
    """eˣ for |x| < 80, to 3e-6 of itself at worst: 2ᵏ times a series."""
    rounded = ROUND + x * (1 / math.log(2))
    f = x - (rounded - ROUND) * math.log(2)
    series = 1.0 + f * (1.0 + f * (1 / 2 + f * (1 / 6 + f * (1 / 24 + f * (1 / 120 + f * (1 / 720))))))
    return reinterpret(reinterpret(rounded) << 23) * series


@device_function
def _rotate(x: Bits, bits: int) -> Bits:
    return (x << bits) | (x >> (32 - bits))


@device_function
def _next_bits(state: tuple[Bits, ...]) -> tuple[Bits, tuple[Bits, ...]]:
    """Blackman and Vigna's xoshiro128++."""
    a, b, c, d = state
    c, d = c ^ a, d ^ b
    return _rotate(state[0] + state[3], 7) + a, (a ^ d, b ^ c, c ^ (b << 9), _rotate(d, 11))


@device_function
def fill_normal(generator: Any, at: int, out: Any, count: int) -> None:
    """Write `count` standard normal vectors, rounded up to even, by Box and Muller's method.

    Each lane has its own generator, whose state is the four vectors of `generator` from `at` on.
    """
    state = (load(generator, at), load(generator, at + 1), load(generator, at + 2), load(generator, at + 3))
    for i in range(0, count, 2):
        first, state = _next_bits(state)
        second, state = _next_bits(state)
        radius = sqrt(-2.0 * log((to_float(first >> 1) + 0.5) * 2.0**-31))
        x = to_float(second) * (math.pi * 2.0**-32)  # Half the angle, from −π/2 to π/2.
        t = x * x
        sin = x * (1.0 - t * (1 / 6 - t * (1 / 120 - t * (1 / 5040 - t * (1 / 362880 - t * (1 / 39916800))))))
        cos = 1.0 - t * (1 / 2 - t * (1 / 24 - t * (1 / 720 - t * (1 / 40320 - t * (1 / 3628800)))))
        store(out, i, radius * (1.0 - 2.0 * sin * sin))
        store(out, i + 1, radius * (2.0 * sin * cos))
    store(generator, at, state[0])
    store(generator, at + 1, state[1])
    store(generator, at + 2, state[2])
    store(generator, at + 3, state[3])
