"""The peak and the width of a quadratic log-likelihood."""

import numpy as np
from scipy.optimize import lsq_linear

from qtml.inference.terms.base import Array
from qtml.inference.thresholds import THRESHOLDS

ROUNDING = 1e-8  # Of an information, once it has been through an inverse.


def bounded_step(score: Array, curvature: Array, low: Array, high: Array) -> Array:
    """The δ in low ≤ δ ≤ high that maximizes score·δ − δ·curvature·δ/2."""
    scale = np.sqrt(curvature.diagonal())
    score, low, high = score / scale, low * scale, np.maximum(high * scale, low * scale + 1e-12)
    curvature = curvature / np.outer(scale, scale) + 1e-10 * np.eye(len(scale))
    covariance = np.linalg.inv(curvature)
    unbounded = covariance @ score
    # Few numbers ever meet a bound. The bounded problem is solved for those alone, and the others follow them.
    step, met = unbounded, np.zeros(len(score), bool)
    while (outside := ~met & ((step < low) | (step > high))).any():
        met |= outside
        values, vectors = np.linalg.eigh(covariance[np.ix_(met, met)])
        root = (vectors / np.sqrt(values.clip(1e-10))).T
        inside = lsq_linear(root, root @ unbounded[met], (low[met], high[met]), method="bvls").x
        step = unbounded + covariance[:, met] @ (root.T @ (root @ (inside - unbounded[met])))
        step[met] = inside
    return step / scale


def invert(information: Array, size: Array) -> Array:
    """The inverse of an information matrix, under the vague prior."""
    padded = information + np.diag((THRESHOLDS.vague_prior * size) ** -2.0)
    scale = np.outer(*[np.sqrt(padded.diagonal())] * 2)
    values, vectors = np.linalg.eigh(padded / scale)
    return (vectors / values.clip(1e-14)) @ vectors.T / scale


def left_over(information: Array, explained: Array) -> Array:
    """The information less the part that other numbers explain.

    Where they explain all, the plain difference is rounding of either sign, which with many shots outgrows a prior.
    """
    scale = np.outer(*[np.sqrt(information.diagonal().clip(1e-300))] * 2)
    values, vectors = np.linalg.eigh((information - explained) / scale)
    return (vectors * values.clip(ROUNDING)) @ vectors.T * scale
