"""A trained network and its calibration as one `torch.export` program, which runs without qtml."""

import copy
import importlib
import io
import json
import os
import warnings
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.export import Dim, ExportedProgram
from torch.nn.functional import conv1d, pad

import qtml
from qtml.atomic import atomic_path
from qtml.errors import QtmlError
from qtml.labels import PREPARATIONS
from qtml.learners.base import Learner
from qtml.learners.loading import load_learner
from qtml.physics.sweep import Whitening
from qtml.shots.shots import Shots, packed_start

FORMAT = 1
TOLERANCE = 1e-4  # Of a component, between the program and `trajectories`.


@dataclass
class _Batch:
    """The documented attributes of `Batch`, as plain tensors. No readout is known."""

    record: Tensor
    valid: Tensor
    length: Tensor
    preparation: Tensor
    axis: Tensor
    outcome: Tensor
    dt: float
    drive: Tensor | None

    def __len__(self) -> int:
        return len(self.length)


class _Program(nn.Module):
    """From records as recorded, with NaN past each end, preparations and any drive, to what `trajectories` gives."""

    taps: Tensor
    offset: Tensor  # With the mean record, (bins + 1, channels). The last row holds for all later bins.

    def __init__(self, learner: Learner, whitening: Whitening) -> None:
        super().__init__()
        self.learner = learner
        self.register_buffer("taps", (whitening.taps * learner.dt**0.5).float())
        mean = torch.zeros(0, learner.channels) if whitening.mean is None else whitening.mean
        self.register_buffer("offset", (whitening.offset + pad(mean, (0, 0, 0, 1))).float())

    def forward(self, record: Tensor, preparation: Tensor, drive: Tensor | None = None) -> Tensor:
        running = ~record.isnan().any(-1, keepdim=True)
        lags = len(self.taps)
        offset = self.offset[torch.arange(record.shape[1]).clamp(max=len(self.offset) - 1)]
        centred = pad((record - offset).where(running, 0), (0, 0, lags, 0))
        # Not `whiten`, whose runs of bins cannot be traced for any number of bins.
        increments = conv1d(centred.mT, self.taps.flip(0).permute(1, 2, 0)).mT[:, 1:].where(running, 0)
        valid, none = pad(running[..., 0], (1, 0), value=True), torch.zeros_like(preparation)
        drive = None if drive is None else drive.where(running, 0)
        batch = _Batch(increments, valid, running.sum((1, 2)), preparation, none - 1, none, self.learner.dt, drive)
        return self.learner(batch)[..., :3].where(valid[..., None], torch.nan)


def export(
    run: Learner | str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    bins: int | None = None,
    overwrite: bool = False,
) -> Path:
    """Write a trained network, with its calibration, as a program for `torch.export.load`, and return its path.

    The program takes `record`, (shots, bins, channels) float32 as recorded with NaN past each shot's end, and
    `preparation`, (shots,) int64 into (+z, −z, +x, −x, +y, −y, steady). A network that was trained with a sampled drive
    also takes `drive`, (shots, bins, controls) float32. It returns what `trajectories` does. It is written only after
    it has been read back and has done so.

    Args:
        run: A run folder, a checkpoint, or a trained learner.
        out: The file, by custom ending in `.pt2`.
        bins: Fix the number of bins, for a network whose code cannot be traced for any number.
        overwrite: Replace the file if it exists.
    """
    learner = copy.deepcopy(run).cpu().eval() if isinstance(run, Learner) else load_learner(run)
    name, fitted = type(learner).__name__, learner.fitted_hypothesis()
    if learner.given_device_model is not None:
        raise QtmlError(
            f"{name} runs a device model's filter in qtml's own kernels, which torch.export cannot hold. "
            "Only networks are exported; use `qtml.load_learner` for this one."
        )
    if fitted is None or (bins is not None and bins < 2):
        raise QtmlError("Give a network that has been trained, and at least 2 `bins` if any.")
    with atomic_path(Path(out).expanduser(), overwrite=overwrite) as staged:
        program = _trace(_Program(learner, fitted.whitening), _noise(learner, 5, bins), bins)
        about = {"format": FORMAT, "qtml": qtml.__version__, "dt": learner.dt, "preparations": PREPARATIONS}
        buffer = io.BytesIO()
        torch.export.save(program, buffer, extra_files={"qtml.json": json.dumps(about)})
        trial = _noise(learner, 24, bins or 200)
        states = torch.export.load(io.BytesIO(buffer.getvalue())).module()(*_inputs(trial)).detach().numpy()
        if not np.allclose(states, learner.trajectories(trial), rtol=0, atol=TOLERANCE, equal_nan=True):
            raise QtmlError(
                f"The exported {name} does not give the states that `trajectories` gives, so it was not written. "
                "Does its `forward` draw random numbers, or need the shots sorted by length?"
            )
        staged.write_bytes(buffer.getvalue())
    return Path(out).expanduser()


def _trace(module: _Program, example: Shots, bins: int | None) -> ExportedProgram:
    in_time = {0: Dim.DYNAMIC} | ({} if bins else {1: Dim.DYNAMIC})
    shapes = (in_time, {0: Dim.DYNAMIC}, in_time)[: 2 + bool(example.controls)]
    with ExitStack() as stack, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Of the attributes that torch's own recurrent layers set.
        with suppress(ImportError, AttributeError):  # Without these torch unrolls such a layer, and so needs `bins`.
            patches = importlib.import_module("torch.export._patches")
            stack.enter_context(patches.register_gru_while_loop_decomposition())
            stack.enter_context(patches.register_lstm_while_loop_decomposition())
        try:
            program = torch.export.export(module, _inputs(example), dynamic_shapes=shapes, strict=False)
        except Exception as error:
            remedy = "" if bins else "Fix the number of bins with --bins. "
            raise QtmlError(
                f"torch.export cannot trace {type(module.learner).__name__}.forward: {str(error).splitlines()[0]} "
                f"{remedy}In `forward`, take sizes from `.shape` and not from `len`, and read no tensor's values."
            ) from error
    graph = str(program.graph_module.print_readable(print_output=False))
    for symbol in [symbol for symbol in program.range_constraints if str(symbol) not in graph]:
        del program.range_constraints[symbol]  # A traced loop's counter, of which every load would warn.
    return program


def _inputs(shots: Shots) -> tuple[Tensor, ...]:
    drive = [] if shots.waveforms is None else [shots.waveforms[shots.waveform]]
    return tuple(map(torch.from_numpy, [shots.record, shots.preparation_index.astype(np.int64), *drive]))


def _noise(learner: Learner, count: int, longest: int | None) -> Shots:
    """Shots of all preparations and many lengths, whose records are noise as the learner's detector records it."""
    fitted, length = learner.fitted_hypothesis(), np.linspace(0, longest or 11, count).astype(np.int64)
    assert fitted is not None
    calibration, random = fitted.calibration, np.random.default_rng(0)
    colour = np.eye(learner.channels) - calibration.whitening.sum(0)
    noise = np.zeros((calibration.order + length.sum(), learner.channels))
    for t in range(calibration.order, len(noise)):
        past = np.einsum("kij,kj->i", calibration.whitening, noise[t - calibration.order : t][::-1])
        noise[t] = past + colour @ random.normal(0, learner.dt**0.5, learner.channels)
    samples = (calibration.offset + noise[calibration.order :] @ calibration.mixing().T).astype(np.float32)
    preparation, none = (np.arange(count) % len(PREPARATIONS)).astype(np.int16), np.zeros(count, np.int16)
    shots = Shots(samples, packed_start(length), length, learner.dt, preparation, none - 1, none.astype(np.int8))
    if not learner.controls:
        return shots
    waveforms = random.random((count, shots.longest, learner.controls), np.float32)
    return replace(shots, waveforms=waveforms, waveform=np.arange(count, dtype=np.int32))
