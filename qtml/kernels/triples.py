"""Vectors of three `Vec`s, for kernels. A sum starts from the `total` that it is given, so each product is fused."""

from typing import Any

from qtml.kernels.runtime import device_function
from qtml.kernels.simd import Vec, load, pick, select, store

Triple = tuple[Vec, Vec, Vec]


@device_function
def load3(array: Any, at: int, stride: int) -> Triple:
    return load(array, at), load(array, at + stride), load(array, at + 2 * stride)


@device_function
def pick3(array: Any, at: int, stride: int) -> Triple:
    return pick(array, at), pick(array, at + stride), pick(array, at + 2 * stride)


@device_function
def add_to(array: Any, at: int, c: Vec, a: Triple) -> None:
    """Add c a to three `Vec`s in a row."""
    for i in range(3):
        store(array, at + i, load(array, at + i) + c * a[i])


@device_function
def scale(c: Vec, a: Triple) -> Triple:
    return c * a[0], c * a[1], c * a[2]


@device_function
def axpy(c: Vec, a: Triple, total: Triple) -> Triple:
    return total[0] + c * a[0], total[1] + c * a[1], total[2] + c * a[2]


@device_function
def dot(a: Triple, b: Triple, total: Vec) -> Vec:
    return total + a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@device_function
def add_cross(a: Triple, b: Triple, total: Triple) -> Triple:
    return (
        total[0] + a[1] * b[2] - a[2] * b[1],
        total[1] + a[2] * b[0] - a[0] * b[2],
        total[2] + a[0] * b[1] - a[1] * b[0],
    )


@device_function
def select3(mask: Any, a: Triple, b: Triple) -> Triple:
    return select(mask, a[0], b[0]), select(mask, a[1], b[1]), select(mask, a[2], b[2])
