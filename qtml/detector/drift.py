"""Each shot's own offset, gain and angle, from the drift that was learned."""

from dataclasses import replace

import numpy as np
import torch

from qtml.detector.apparatus import DRIFTS, Apparatus, indices_of
from qtml.detector.calibration import Calibration
from qtml.detector.shapes import Array, drift_shapes
from qtml.shots.batch import Batch


def generators(calibration: Calibration) -> dict[str, Array]:
    """What a change of each pair's gain and angle does to centred samples, (pairs, channels, channels).

    A lone channel has a gain and no angle.
    """
    channels, pairs, mixing = calibration.channels, len(calibration.angle), calibration.mixing()
    gain = np.array([np.kron(np.diag(unit), np.eye(2 if pairs else 1)) for unit in np.eye(pairs or channels)])
    turns = [mixing @ np.kron(np.diag(unit), [[0, 1], [-1, 0]]) @ np.linalg.inv(mixing) for unit in np.eye(pairs)]
    return {"drift_gain": gain, "drift_angle": np.reshape(turns, (pairs, channels, channels))}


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
    if len(turns):
        angle = course(apparatus, "drift_angle", position, len(turns))
        mixing = np.tensordot(gain * np.cos(angle), gains, 1) + np.tensordot(gain * np.sin(angle), turns, 1)
    else:
        mixing = np.tensordot(gain, gains, 1)
    offset = course(apparatus, "drift_offset", position, calibration.channels) @ calibration.response(batch.dt).T
    shift = np.einsum("sij,sj->si", mixing, offset)
    return replace(
        batch, mixing=torch.from_numpy(mixing).to(batch.samples), shift=torch.from_numpy(shift).to(batch.samples)
    )
