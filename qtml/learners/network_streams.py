"""The streams of learners that are networks."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from qtml.errors import QtmlError
from qtml.kernels.kraus import kraus_outputs
from qtml.labels import PREPARATIONS, STEADY
from qtml.learners.networks.kraus import Kraus, within_sphere
from qtml.learners.stream import Floats, Stream
from qtml.physics.sweep import Whitening
from qtml.readers.settings import standard_preparation
from qtml.shots.shots import Shots


def preparation_index(label: str, knows_steady: bool = False) -> int:
    """Where a label is in `PREPARATIONS`. The steady state comes after those."""
    if knows_steady and label == STEADY:
        return len(PREPARATIONS)
    if (known := standard_preparation(label)) is None:
        raise QtmlError(f"A network has no preparation `{label}`. Give one of {', '.join(PREPARATIONS)}, g or e.")
    return PREPARATIONS.index(known)


def cardinal_weights(bloch: Any) -> NDArray[np.float64]:
    """w(±a) = (rₐ² ± rₐ)/2 + (1 − |r|²)/6 for the six preparations.

    They add up to 1, their mean state is r, and a preparation's own Bloch vector gives it all the weight.
    """
    try:
        r = np.asarray(bloch)
    except ValueError:
        r = np.zeros(0)
    if r.shape != (3,) or r.dtype.kind not in "iuf" or not r @ r <= 1 + 1e-5:
        raise QtmlError("Give `preparation` as a label such as +z, or as a Bloch vector (x, y, z) of length up to 1.")
    along = np.outer(r[[2, 0, 1]], [1, -1]).ravel()
    return (along**2 + along) / 2 + (1 - r @ r) / 6


def _required(drive: Floats | None, controls: int) -> Floats | None:
    if controls and drive is None:
        raise QtmlError("This network was trained with a sampled drive. Give `drive` too; 1 is the nominal drive.")
    return drive


class RunningCalibration:
    """From recorded samples to increments ΔM, piece by piece. It keeps the whitening filter's memory."""

    def __init__(self, whitening: Whitening, dt: float) -> None:
        self.taps, self.offset = whitening.taps.numpy() * dt**0.5, whitening.offset.numpy()
        self.past = np.zeros((len(self.taps) - 1, len(self.offset)))
        self.mean = self.past[:0] if whitening.mean is None else whitening.mean.numpy()  # Of the bins still to come.

    def __call__(self, samples: Floats) -> Floats:
        bins, lags = len(samples), len(self.past)
        centred, mean = samples - self.offset, self.mean[:bins]
        centred[: len(mean)] -= mean
        x = np.concatenate([self.past, centred])
        self.past, self.mean = x[bins:], self.mean[bins:]
        windows = np.lib.stride_tricks.sliding_window_view(x, lags + 1, axis=0)
        return np.einsum("kij,tjk->ti", self.taps[::-1], windows).astype(np.float32)


class RecurrentStream(Stream):
    """Carries a recurrent layer's hidden state. It has its own copy of the layers, on the CPU.

    Args:
        layer: Called as an `nn.GRU` is for one shot.
        hidden: Before the first sample, (units,).
        inputs: From increments and the drive, each (bins, …), to what the layer reads.
    """

    def __init__(
        self,
        layer: nn.Module,
        decode: nn.Linear,
        hidden: Tensor,
        calibration: RunningCalibration,
        inputs: Callable[[Tensor, Tensor | None], Tensor],
        controls: int,
    ) -> None:
        self.layer, self.decode = (copy.deepcopy(part).cpu().float().requires_grad_(False) for part in (layer, decode))
        self.hidden, self.calibration, self.inputs = hidden.detach().cpu().float()[None], calibration, inputs
        super().__init__(self.decode(self.hidden)[0, :3].numpy(), len(calibration.offset), controls)

    def advance(self, samples: Floats, drive: Floats | None) -> Floats:
        given = None if _required(drive, self.controls) is None else torch.tensor(drive)
        later, self.hidden = self.layer(self.inputs(torch.from_numpy(self.calibration(samples)), given), self.hidden)
        return self.decode(later)[:, :3].contiguous().numpy()


class KrausStream(Stream):
    """Carries a Kraus cell's hidden state, and the count of the first bins. It has its own weights, on the CPU.

    Args:
        hidden: Before the first sample, (1, levels²).
        inputs: As for `RecurrentStream`.
    """

    def __init__(
        self,
        cell: Kraus,
        hidden: Tensor,
        calibration: RunningCalibration,
        inputs: Callable[[Tensor, Tensor | None], Tensor],
        controls: int,
    ) -> None:
        maps, self.operators, self.hidden = (x.detach().cpu().float() for x in (*cell.stages(), hidden))
        size = maps.shape[2]
        self.maps = torch.cat([maps[:, : size + 3], torch.eye(size).expand(len(maps), -1, -1)], dim=1)
        self.calibration, self.inputs, self.dt = calibration, inputs, cell.dt
        first = within_sphere(self.maps[0, size : size + 3] @ self.hidden[0], dim=0)
        super().__init__(first.numpy(), len(calibration.offset), controls)

    def advance(self, samples: Floats, drive: Floats | None) -> Floats:
        given = None if _required(drive, self.controls) is None else torch.tensor(drive)
        inputs = self.inputs(torch.from_numpy(self.calibration(samples)), given)[None] / self.dt**0.5
        outputs = kraus_outputs(self.maps, self.operators, self.hidden, inputs, torch.tensor([len(samples)]))[0]
        passed = min(len(samples), len(self.maps) - 1)
        self.maps, self.operators, self.hidden = self.maps[passed:], self.operators[passed:], outputs[-1:, 3:].clone()
        return within_sphere(outputs[1:, :3], dim=1).contiguous().numpy()


class RerunStream(Stream):
    """For any causal learner: each piece runs the whole record again, and so costs more than the one before.

    Args:
        states_of: The trajectory of one shot, (bins + 1, observables).
        preparation: Into `PREPARATIONS`.
    """

    def __init__(
        self, states_of: Callable[[Shots], Floats], preparation: int, dt: float, channels: int, controls: int
    ) -> None:
        self.states_of, self.preparation, self.dt = states_of, preparation, dt
        # Not every network takes an empty record, and the first state depends on no sample.
        samples, drive = np.zeros((1, channels), np.float32), np.ones((1, controls), np.float32)
        super().__init__(states_of(self._shot(samples, drive))[0], channels, controls)
        self.samples, self.drive = samples[:0], drive[:0]

    def advance(self, samples: Floats, drive: Floats | None) -> Floats:
        record = np.concatenate([self.samples, samples])
        drive = _required(drive, self.controls)
        waveform = self.drive if drive is None else np.concatenate([self.drive, drive])
        states = self.states_of(self._shot(record, waveform))
        self.samples, self.drive = record, waveform
        return states[-len(samples) :].copy()

    def _shot(self, samples: Floats, drive: Floats) -> Shots:
        return Shots(
            samples=samples,
            start=np.zeros(1, np.int64),
            length=np.array([len(samples)], np.int64),
            dt=self.dt,
            preparation_index=np.array([self.preparation], np.int16),
            axis_index=np.array([-1], np.int16),
            outcome=np.zeros(1, np.int8),
            waveforms=drive[None] if drive.size else None,
            waveform=np.zeros(1, np.int32) if drive.size else None,
        )
