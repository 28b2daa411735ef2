"""Each shot's own offset, gain and angle, from the drift that was learned."""

from dataclasses import replace

import numpy as np
import torch

from qtml.detector.calibration import Calibration
from qtml.inference.terms.apparatus import DRIFTS, Apparatus, indices_of
from qtml.inference.terms.shapes import Array, drift_shapes
from qtml.shots.batch import Batch


def generators(calibration: Calibration) -> dict[str, Array]:
    """What a change of each pair's gain and angle does to centred samples, (pairs, channels, channels).

    A lone channel has a gain and no angle.
    """
    owner, mixing = np.repeat(np.arange(len(calibration.widths)), calibration.widths), calibration.mixing()
    gain = np.array([np.diag(1.0 * (owner == group)) for group in range(len(calibration.widths))])
    quarter_turn = np.eye(len(owner), k=1) - np.eye(len(owner), k=-1)
    pairs = gain[np.equal(calibration.widths, 2)]
    return {"drift_gain": gain, "drift_angle": mixing @ (pairs @ quarter_turn @ pairs) @ np.linalg.inv(mixing)}


def course(apparatus: Apparatus, kind: str, position: Array, width: int) -> Array:
    """One kind of drift at each position, (shots, width)."""
    names = apparatus.names(kind)
    sizes = np.zeros((max((indices_of(name)[0] for name in names), default=0), width))
    for name in names:
        k, column = indices_of(name)
        sizes[k - 1, column] = apparatus.numbers[name]
    used = np.flatnonzero(sizes.any(1))
    return drift_shapes(list(used + 1), position).T @ sizes[used]


def without_drift(batch: Batch, apparatus: Apparatus, calibration: Calibration) -> Batch:
    """The batch with the `mixing` and `shift` that undo the drift."""
    drifts = any(apparatus.numbers[name] for name in apparatus.names(*DRIFTS))
    position = apparatus.position(batch.shots) if drifts else None
    if position is None:
        return batch if batch.mixing is None else replace(batch, mixing=None, shift=None)
    gains, turns = generators(calibration).values()
    gain = np.exp(course(apparatus, "drift_gain", position, len(gains)))
    angle, is_pair = np.zeros_like(gain), np.equal(calibration.widths, 2)
    angle[:, is_pair] = course(apparatus, "drift_angle", position, len(turns))
    mixing = np.tensordot(gain * np.cos(angle), gains, 1) + np.tensordot((gain * np.sin(angle))[:, is_pair], turns, 1)
    offset = course(apparatus, "drift_offset", position, calibration.channels) @ calibration.response(batch.dt).T
    shift = np.einsum("sij,sj->si", mixing, offset)
    return replace(
        batch, mixing=torch.from_numpy(mixing).to(batch.samples), shift=torch.from_numpy(shift).to(batch.samples)
    )
