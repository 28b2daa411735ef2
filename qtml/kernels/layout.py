"""A filter's matrices, rearranged as the kernels read them."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.kernels.exact import Series
from qtml.kernels.general import Products, Segments
from qtml.kernels.simd import STEPS
from qtml.physics.expansion import Expansion

VANISHING = 1e-13  # An entry of the maps that is smaller is zero by symmetry.


def series_of(expansion: Expansion, maps: NDArray[np.float32], support: NDArray[np.bool_]) -> tuple[Series, Any]:
    """For a qubit's kernel, from each member's maps; with the order that sorts its `d_maps` as the support is."""
    series, sources, factors, order = _sparse_sums(
        expansion, (support & (np.abs(maps) > VANISHING).any(0)).tobytes(), support.tobytes()
    )
    return series._replace(values=maps.reshape(len(maps), -1).take(sources, axis=1) * factors), order


def products_of(expansion: Expansion, maps: NDArray[np.float32], support: NDArray[np.bool_]) -> Products:
    """For the kernel of any dimension."""
    products = _segmented(expansion, support.tobytes(), maps.shape[-1])
    values = np.append(maps[support], np.float32(0))
    forward, backward = (part._replace(values=values[part.values]) for part in products[:2])
    return products._replace(maps=forward, transposed=backward)


def recurrence_of(expansion: Expansion) -> NDArray[np.int64]:
    return np.column_stack([np.reshape(expansion.recurrence, (-1, 4)), expansion.degrees[1:]]).astype(
        np.int64, order="C"
    )


@lru_cache(64)
def _sparse_sums(expansion: Expansion, nonzero: bytes, support: bytes) -> tuple[Series, Any, Any, Any]:
    """The sparse sums; for each of their values, its place in the maps and its factor; and the order of `d_maps`."""
    mask, wanted = (np.frombuffer(each, bool).reshape(-1, 16) for each in (nonzero, support))
    rows: list[list[Any]] = [[(f, 16 * f + e, 1) for f in np.flatnonzero(mask[:, e])] for e in range(16)]
    for variable in range(expansion.channels + 2 * expansion.onset):
        slopes = [(f, n, i) for q, f, n, i in expansion.slopes if q == variable]
        rows += [[(i, 16 * f + e, n) for f, n, i in slopes if mask[f, e]] for e in range(16)]
    rows += [[(f, 16 * f + e, 1) for f in np.flatnonzero(wanted[:, e])] for e in range(16)]
    terms, sources, factors = np.array([item for row in rows for item in row], np.int64).T.copy()
    bounds = np.cumsum([0, *map(len, rows)]).astype(np.uint32)
    series = Series(bounds, terms, None, recurrence_of(expansion), expansion.unobserved)
    return series, sources, factors.astype(np.float32), np.argsort(sources[bounds[-17] :])


@lru_cache(16)
def _segmented(expansion: Expansion, support: bytes, side: int) -> Products:
    """`Products` with each value's place among the entries of the support, or −1, in place of the value."""
    mask = np.frombuffer(support, bool).reshape(-1, side, side)
    mask = np.pad(mask, ((0, expansion.kernel_features - len(mask)), (0, 0), (0, 0)))
    places = np.where(mask, mask.cumsum().reshape(mask.shape) - 1, -1)

    def segments(matrices: NDArray[np.int64]) -> Segments:
        padded = np.pad(matrices, ((0, 0), (0, -side % STEPS), (0, 0)), constant_values=-1)
        runs = padded.reshape(len(mask), -1, STEPS, side).transpose(1, 0, 3, 2)  # (row tiles, terms, columns, STEPS)
        kept = (runs >= 0).any(-1)
        return Segments(np.append(0, kept.sum(-1).cumsum()), np.nonzero(kept)[2].copy(), runs[kept])

    forward = segments(places)
    others = (recurrence_of(expansion), np.array(expansion.slopes, np.int64).reshape(-1, 4), expansion.unobserved)
    return Products(forward, segments(places.transpose(0, 2, 1)), forward.values.ravel(), *others)
