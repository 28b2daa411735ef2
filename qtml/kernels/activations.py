"""The logistic function on vectors, without a call to the maths library."""

import math

from qtml.kernels.functions import ROUND
from qtml.kernels.runtime import device_function
from qtml.kernels.simd import Vec, reinterpret, select

_LN_2 = math.log(2)
_LIMIT = 30.0  # σ(−30) is 1e-13: as good as 0, and far from the slow subnormal numbers.
_B, _C = 6.0150195, 12.030114  # Padé's 6 and 12, moved to minimise the largest error.


@device_function
def sigmoid(x: Vec) -> Vec:
    """1 / (1 + e⁻ˣ), to within 3e-7. NaN stays NaN.

    With e⁻ˣ = 2ᵏ eᶠ and |f| ≤ ln(2)/2, the approximation eᶠ = (c + f² + b f) / (c + f² − b f) shares its one division
    with the logistic function's.
    """
    x = select(x > _LIMIT, _LIMIT, x)
    x = select(x < -_LIMIT, -_LIMIT, x)
    rounded = ROUND - x * (1 / _LN_2)
    f = (ROUND - rounded) * _LN_2 - x
    even, odd = f * f + _C, f * _B
    below = even - odd
    return below / (reinterpret(reinterpret(rounded) << 23) * (even + odd) + below)
