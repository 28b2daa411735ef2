"""Simulation of a large system in the few numbers that carry its filter, at a cost that its dimension does not set."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtml.kernels.rouchon import normal
from qtml.physics.drawing import draw_records
from qtml.physics.expansion import choose_expansion
from qtml.physics.model import DeviceModel
from qtml.physics.reduction import Series, drive_range_of, reduced_spaces
from qtml.physics.space import Space
from qtml.physics.system import Labels, System
from qtml.simulation.protocol import Protocol

LARGEST_WHOLE = 8  # A larger dimension is simulated in a reduced space, if there is a good one.
TOLERANCE = 5e-4  # Of a shot's log-likelihood.
SHOTS_AT_ONCE = 1024


def simulation_space(device: DeviceModel, protocol: Protocol) -> Space | None:
    if Labels(device).dimension <= LARGEST_WHOLE:
        return None
    drives = None if (waveforms := protocol.waveforms()) is None else torch.from_numpy(waveforms)
    return next(reduced_spaces(device, protocol.channels, protocol.dt, protocol.bin_range[1], TOLERANCE, drives))


def reduced_shots(
    system: System,
    step: float,
    steps: int,
    initial: Tensor,
    keys: NDArray[np.uint32],
    columns: NDArray[np.int64],
    waveforms: NDArray[np.float32] | None,
    observables: Tensor,
    samples: NDArray[np.float32],
    states: NDArray[np.float32],
) -> Tensor:
    """The same task as `kernels.rouchon.rouchon_fused`, by the exact filter over bins as short as `step`."""
    drive_range = None if waveforms is None else drive_range_of(torch.from_numpy(waveforms))
    expansion = choose_expansion(system, step, drive_range and drive_range[1], least_order=2, reduced=True)
    maps, channels, final = Series.of(system, expansion, step, drive_range).maps, samples.shape[1], initial.float()
    order = np.argsort(-columns[0], kind="stable")
    for part in np.array_split(order, -(-len(order) // SHOTS_AT_ONCE)):
        length, first_sample, first_state, waveform = columns[:, part]
        noise = torch.from_numpy(normal(keys[part], int(length[0]) * steps * channels).copy())
        noise, v = noise.view(len(part), int(length[0]), steps, channels).permute(1, 2, 0, 3), final[part]
        for t in range(length[0] + 1):
            count = int((length >= t).sum())
            if t:
                drive = None
                if waveforms is not None and drive_range is not None:
                    drive = (torch.from_numpy(waveforms[waveform[:count], t - 1]) - drive_range[0]).float()
                    drive = drive.expand(steps, -1, -1)
                variables, path = draw_records(expansion, maps, v[:count], noise[t - 1, :, :count], drive)
                samples[first_sample[:count] + t - 1] = (variables[..., :channels].sum(0) * step**0.5).numpy()
                v[:count] = path[-1]
            kept = np.flatnonzero(first_state[:count] >= 0)
            states[first_state[kept] + t] = (v[kept] @ observables.T.float()).numpy()
        final[part] = v
    return final.double()
