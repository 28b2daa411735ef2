"""What a simulation needs of the memory and the disk, claimed before it starts."""

import torch

from qtml.kernels.simd import LANES
from qtml.shots.guards import BYTES_A_SHOT, memory_room
from qtml.simulation.protocol import Protocol

FEWER = "Simulate fewer `shots`, or give the protocol a larger `dt` or a shorter `max_duration`."


def shot_bytes(protocol: Protocol, shots: int, trajectories: int, observables: int) -> float:
    """The expected size of these shots, of which the first `trajectories` keep their true states."""
    bins = sum(protocol.bin_range) / 2
    records = float(shots) * (bins * protocol.channels * 4 + BYTES_A_SHOT)
    return records + min(shots, max(trajectories, 0)) * (bins + 1) * observables * 4


def claim_steps(protocol: Protocol, step: float) -> None:
    """Each thread draws the noise of a whole bin at once."""
    steps = protocol.dt / step
    size = steps * protocol.channels * LANES * 4 * torch.get_num_threads()
    memory_room("Give a larger `step`, in µs.").claim(size, f"With `step` {step:g}, the {steps:.3g} steps of one bin")
