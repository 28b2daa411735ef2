"""The matrix products of the fused GRU, in tiles of eight sums that stay in registers.

A block of BLOCK shots moves through time together. A *row* is one quantity for each shot of a block: two vectors.
Positions in arrays of rows count rows.
"""

import numpy as np

from qtml.kernels.runtime import device_function
from qtml.kernels.simd import LANES, Vec, load, pick, store

BLOCK = 2 * LANES
TILE = 4  # Rows in a tile.

Tile = tuple[Vec, Vec, Vec, Vec, Vec, Vec, Vec, Vec]


@device_function
def load_tile(rows: np.ndarray, row: int) -> Tile:
    """TILE rows, from `row` on."""
    i = 2 * row
    a, b, c, d = load(rows, i), load(rows, i + 1), load(rows, i + 2), load(rows, i + 3)
    return a, b, c, d, load(rows, i + 4), load(rows, i + 5), load(rows, i + 6), load(rows, i + 7)


@device_function
def store_tile(rows: np.ndarray, row: int, tile: Tile) -> None:
    """Write TILE rows, from `row` on."""
    for i in range(2 * TILE):
        store(rows, 2 * row + i, tile[i])


@device_function
def bias_tile(matrix: np.ndarray, at: int) -> Tile:
    """TILE numbers of `matrix`, each repeated along a row."""
    a, b, c, d = pick(matrix, at), pick(matrix, at + 1), pick(matrix, at + 2), pick(matrix, at + 3)
    return a, a, b, b, c, c, d, d


@device_function
def _add_outer(t: Tile, a: Vec, b: Vec, c: Vec, d: Vec, u: Vec, v: Vec) -> Tile:
    return (
        t[0] + a * u,
        t[1] + a * v,
        t[2] + b * u,
        t[3] + b * v,
        t[4] + c * u,
        t[5] + c * v,
        t[6] + d * u,
        t[7] + d * v,
    )


@device_function
def add_product(tile: Tile, matrix: np.ndarray, column: int, rows: np.ndarray, row: int, first: int, last: int) -> Tile:
    """tile[i] + Σ_k matrix[k, column + i] · rows[row + k], for k from `first` up to `last`."""
    for k in range(first, last):
        at, source = k * matrix.shape[1] + column, 2 * (row + k)
        a, b, c, d = pick(matrix, at), pick(matrix, at + 1), pick(matrix, at + 2), pick(matrix, at + 3)
        tile = _add_outer(tile, a, b, c, d, load(rows, source), load(rows, source + 1))
    return tile


@device_function
def add_correlation(tile: Tile, left: np.ndarray, i: int, right: np.ndarray, j: int, steps: int) -> Tile:
    """tile[a, b] + Σ_t left[t, i + a] · right[t, j + b], for TILE × 2 pairs of rows. Lanes are not summed."""
    for step in range(steps):
        for half in range(2):
            p, q = 2 * (step * left.shape[1] + i) + half, 2 * (step * right.shape[1] + j) + half
            a, b, c, d = load(left, p), load(left, p + 2), load(left, p + 4), load(left, p + 6)
            tile = _add_outer(tile, a, b, c, d, load(right, q), load(right, q + 2))
    return tile
