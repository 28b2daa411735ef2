"""Small sums in registers: of four `Vec`s, which hold a qubit's state, and Kahan's."""

from typing import Any

from qtml.kernels.runtime import device_function
from qtml.kernels.simd import Vec, load, select, store

Quad = tuple[Vec, Vec, Vec, Vec]


@device_function
def load4(array: Any, at: int, stride: int) -> Quad:
    return load(array, at), load(array, at + stride), load(array, at + 2 * stride), load(array, at + 3 * stride)


@device_function
def store4(array: Any, at: int, stride: int, q: Quad) -> None:
    store(array, at, q[0])
    store(array, at + stride, q[1])
    store(array, at + 2 * stride, q[2])
    store(array, at + 3 * stride, q[3])


@device_function
def dot4(a: Quad, b: Quad) -> Vec:
    return (a[0] * b[0] + a[1] * b[1]) + (a[2] * b[2] + a[3] * b[3])


@device_function
def scale4(c: Vec, a: Quad) -> Quad:
    return c * a[0], c * a[1], c * a[2], c * a[3]


@device_function
def axpy4(c: Vec, a: Quad, b: Quad) -> Quad:
    """c a + b."""
    return c * a[0] + b[0], c * a[1] + b[1], c * a[2] + b[2], c * a[3] + b[3]


@device_function
def select4(mask: Any, a: Quad, b: Quad) -> Quad:
    return select(mask, a[0], b[0]), select(mask, a[1], b[1]), select(mask, a[2], b[2]), select(mask, a[3], b[3])


@device_function
def add_compensated(total: Vec, lost: Vec, term: Vec) -> tuple[Vec, Vec]:
    """Kahan's sum, which keeps float32 precise over very long shots."""
    term = term - lost
    grown = total + term
    return grown, (grown - total) - term
