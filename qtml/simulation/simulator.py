"""Simulated experiments. A shot depends only on the seed and its own number, not on chunks or threads."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import torch
from numpy.typing import NDArray

import qtml
from qtml.detector.defects import Defects, add_wander, apply_defects
from qtml.errors import QtmlError
from qtml.kernels.rouchon import rouchon_fused
from qtml.physics.model import DeviceModel
from qtml.physics.models.swept import SweptModel
from qtml.physics.rouchon import rouchon_scheme
from qtml.physics.space import Space
from qtml.physics.system import Labels, build_system, require_controls
from qtml.recipe import describe
from qtml.shots.guards import Room, memory_room
from qtml.shots.joining import concatenate
from qtml.shots.shots import Shots, Truth, packed_start
from qtml.simulation.flaws import end_maps, stretches
from qtml.simulation.protocol import Protocol
from qtml.simulation.qutip_backend import smesolve_shots
from qtml.simulation.reduced import reduced_shots, simulation_space
from qtml.simulation.sizes import FEWER, claim_steps, shot_bytes

CHUNK_BINS = 4_000_000
_PREPARATION, _AXIS, _LENGTH, _WAVEFORM, _READOUT, _NOISE, _AMPLIFIER = 0, 1, 2, 3, 4, 5, 7  # Random streams.
_OFFSET, _LATER = 9, 11  # Each shot's own offset, and the noise of each stretch after the first.


def _hash(seed: int, numbers: NDArray[np.int64], stream: int) -> NDArray[np.uint64]:
    """64 random bits for each shot: SplitMix64 at the shot's number."""
    key = np.random.SeedSequence([seed, stream]).generate_state(1, np.uint64)
    x = key + numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> 31)


def _keys(seed: int, numbers: NDArray[np.int64], stream: int) -> NDArray[np.uint32]:
    return np.stack([_hash(seed, numbers, stream + i) for i in range(2)], axis=1).view(np.uint32)


def _draw(seed: int, numbers: NDArray[np.int64], stream: int, options: Sequence[int]) -> NDArray[np.int64]:
    return np.asarray(options, np.int64)[_hash(seed, numbers, stream) % np.uint64(len(options))]


def _part(columns: NDArray[np.int64], first: int, stop: int) -> NDArray[np.int64]:
    """The same columns for the bins from `first` up to `stop`."""
    length, sample, state, waveform = columns
    done = np.minimum(length, first)
    return np.stack([np.minimum(length, stop) - done, sample + done, np.where(state < 0, -1, state + done), waveform])


def _indices(chosen: Sequence[str] | None, known: list[str], what: str) -> list[int]:
    for label in chosen or ():
        if label not in known:
            raise QtmlError(f"The model has no {what} `{label}`. Choose among: {', '.join(known)}.")
    return [known.index(label) for label in (known if chosen is None else chosen)]


@dataclass
class Simulation:
    """The settings of `simulate`."""

    device: DeviceModel
    shots: int
    protocol: Protocol = field(default_factory=Protocol)
    defects: Defects | None = None
    seed: int = 0
    step: float = 0.001
    trajectories: int = 100_000
    backend: Literal["qtml", "qutip"] = "qtml"

    def __post_init__(self) -> None:
        if not (1 <= self.shots < 1e38 and self.seed >= 0 and 0 < self.step < math.inf):
            raise QtmlError("`shots` and `step` must be finite and above zero, and `seed` must not be negative.")
        self.shots, self.step = int(self.shots), float(self.step)
        if isinstance(self.device, SweptModel):
            self.device.at(None)  # It refuses, and names the conditions.
        if self.backend not in ("qtml", "qutip"):
            raise QtmlError(f"`backend` is {self.backend!r}. Choose qtml or qutip.")

    def provenance(self) -> dict[str, object]:
        """All that the shots depend on."""
        device = {"class": describe(self.device)["class"], "values": self.device.values}
        return {"simulated": describe(vars(self) | {"device": device}), "qtml": qtml.__version__}

    def chunks(self, size: int | None = None, room: Room | None = None) -> Iterator[Shots]:
        """The shots, `size` at a time. Refused at once if a chunk cannot fit in memory, or all of them in `room`."""
        parts = self.defects.subdivisions if self.defects else 1
        size = size or max(16, CHUNK_BINS // ((self.protocol.bin_range[1] + 1) * parts))
        observables, at_once = len(self.device.observables()), min(size, self.shots)
        what = f"{self.shots:,} shots of up to {self.protocol.bin_range[1]:,} bins"
        (room or memory_room(FEWER)).claim(shot_bytes(self.protocol, self.shots, self.trajectories, observables), what)
        chunk_bytes = parts * shot_bytes(self.protocol, at_once, self.trajectories, observables)
        memory_room(FEWER).claim(chunk_bytes, f"Simulating {what}")
        claim_steps(self.protocol, self.step)
        firsts = range(0, self.shots, size)
        is_steady = self.backend == "qtml" and not (self.defects and self.defects.onset)
        space = simulation_space(self.device, self.protocol) if is_steady else None
        return (self._run(np.arange(first, min(first + size, self.shots)), parts, space) for first in firsts)

    def _run(self, numbers: NDArray[np.int64], parts: int, space: Space | None) -> Shots:
        protocol, seed, labels = self.protocol, self.seed, Labels(self.device, space)
        system, waveforms = build_system(self.device, protocol.channels, space=space), protocol.waveforms()
        controls = require_controls(system, waveforms)
        preparations = _indices(protocol.preparations, labels.preparations, "preparation")
        preparation = _draw(seed, numbers, _PREPARATION, preparations)
        axis = _draw(seed, numbers, _AXIS, _indices(protocol.axes, labels.axes, "readout axis") or [-1])
        length = _draw(seed, numbers, _LENGTH, range(protocol.bin_range[0], protocol.bin_range[1] + 1))
        waveform = _draw(seed, numbers, _WAVEFORM, range(1 if waveforms is None else len(waveforms)))

        fine = length * parts
        rows = np.where(numbers < self.trajectories, fine + 1, 0)
        columns = np.stack([fine, packed_start(fine), np.where(rows > 0, packed_start(rows), -1), waveform])
        samples = np.empty((fine.sum(), protocol.channels), np.float32)
        states = np.empty((rows.sum(), len(labels.observables)), np.float32)
        steps = math.ceil(protocol.dt / parts / self.step - 1e-9)
        step = protocol.dt / parts / steps
        drives = None if waveforms is None else waveforms.repeat(parts, axis=1)
        defects = self.defects or Defects()
        before, after = end_maps(self.device, system, labels.space, defects)
        final = (system.initial @ before.T)[preparation]
        for segment, (first, stop, device) in enumerate(stretches(self.device, defects, step * steps, fine.max())):
            keys, part = (
                _keys(seed, numbers, _NOISE if segment == 0 else _LATER + 2 * segment),
                _part(columns, first, stop),
            )
            later = None if drives is None else drives[:, first:]
            task = (steps, final, keys, part, later, labels.expectation, samples, states)
            if self.backend == "qutip":
                final = smesolve_shots(device, step, *task)
            elif space:
                final = reduced_shots(system, step, *task)
            else:
                final = rouchon_fused(rouchon_scheme(device, protocol.channels, controls, step), *task)
        final = final @ after.T

        if self.defects:
            position, keys = (numbers + 0.5) / self.shots - 0.5, _keys(seed, numbers, _OFFSET)
            samples = add_wander(defects, samples, fine, protocol.dt / parts, position, keys)
            samples = apply_defects(defects, samples, length, protocol.dt, _keys(seed, numbers, _AMPLIFIER))
        if parts > 1:
            states = states[(np.arange(len(states)) - np.repeat(packed_start(rows), rows)) % parts == 0]
        uniform = (_hash(seed, numbers, _READOUT) >> 11) * 2.0**-53
        outcome, probability = _read_out(labels, (final @ system.effects.T).clamp(min=0), axis, uniform)
        kept = np.where(rows > 0, length + 1, 0)
        return Shots(
            samples=samples,
            start=packed_start(length),
            length=length,
            dt=protocol.dt,
            preparation_index=preparation.astype(np.int16),
            axis_index=axis.astype(np.int16),
            outcome=outcome,
            preparations=tuple(labels.preparations),
            axes=tuple(labels.axes),
            calibrated=self.defects is None or self.defects == Defects(),
            truth=Truth(probability, states, np.where(kept > 0, packed_start(kept), -1), self.device.values),
            provenance=self.provenance(),
            waveforms=waveforms,
            waveform=None if waveforms is None else waveform.astype(np.int32),
        )


def _read_out(
    labels: Labels, probabilities: torch.Tensor, axis: NDArray[np.int64], uniform: NDArray[np.float64]
) -> tuple[NDArray[np.int8], NDArray[np.float32]]:
    """Draw each shot's outcome by Born's rule, and give its probability."""
    on_axis = probabilities.numpy() * (np.array([labels.axes.index(a) for a, _ in labels.readouts]) == axis[:, None])
    cumulative = on_axis.cumsum(1)
    row = (cumulative > uniform[:, None] * cumulative[:, -1:]).argmax(1)
    outcome = np.where(axis >= 0, np.array([value for _, value in labels.readouts])[row], 0)
    return outcome.astype(np.int8), np.where(axis >= 0, on_axis[np.arange(len(row)), row], 1).astype(np.float32)


def simulate(
    device: DeviceModel,
    shots: int,
    protocol: Protocol | None = None,
    *,
    defects: Defects | None = None,
    seed: int = 0,
    step: float = 0.001,
    trajectories: int = 100_000,
    backend: Literal["qtml", "qutip"] = "qtml",
) -> Shots:
    """Simulate an experiment, with Rouchon's positivity-preserving scheme.

    Args:
        device: The true device.
        shots: How many shots.
        protocol: The bin width, durations and settings; by default the paper's.
        defects: Flaws of the apparatus and the detection chain; by default the records are increments ΔM.
        seed: The same seed gives the same shots.
        step: The longest integration step, in µs.
        trajectories: The true trajectory is kept for this many of the first shots.
        backend: `qutip` uses `qutip.smesolve`, which is independent and far slower.
    """
    settings = Simulation(device, shots, protocol or Protocol(), defects, seed, step, trajectories, backend)
    room = memory_room(f"{FEWER} `qtml simulate` writes to a file instead.")
    return concatenate(list(settings.chunks(room=room)))
