"""The simulator's second backend: `qutip.smesolve`, shot by shot."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtml.physics.model import DeviceModel, tensors_of
from qtml.physics.operators import operator, to_matrix, to_vector
from qtml.physics.system import channel_operators


def smesolve_shots(
    device: DeviceModel,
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
    """The same task as `kernels.rouchon.rouchon_fused`, with QuTiP's solver and its random numbers."""
    import qutip

    terms, exported = device.operators(tensors_of(device)), device.to_qutip()
    monitored = [qutip.Qobj(c) for c in channel_operators(terms, samples.shape[1]).numpy()]
    # QuTiP's signal is one sample, not an average, so it is taken at every step and added up here.
    options = {"method": "rouchon", "dt": step, "store_measurement": "start", "store_states": True, "progress_bar": ""}
    final = initial.clone()
    for shot, (length, first_sample, first_state, waveform) in enumerate(columns.T):
        path = initial[shot : shot + 1]
        if length:
            times = np.arange(length * steps + 1) * step
            hamiltonian: Any = exported["H"]
            if waveforms is not None:
                drive = waveforms[waveform, np.minimum(np.arange(length + 1), length - 1)].astype(float) - 1
                driven = [[qutip.Qobj(operator(h).numpy()), drive[:, k]] for k, h in enumerate(terms.controls)]
                hamiltonian = qutip.QobjEvo([hamiltonian, *driven], tlist=times[::steps] - step / 2, order=0)
            rho, seeds = qutip.Qobj(to_matrix(initial[shot]).numpy()), [np.random.SeedSequence(keys[shot].tolist())]
            result = qutip.smesolve(
                hamiltonian, rho, times, exported["c_ops"], monitored, ntraj=1, seeds=seeds, options=options
            )
            increments = np.real(result.measurement[0]).T.reshape(length, steps, -1).sum(1) * step
            samples[first_sample : first_sample + length] = increments
            path = to_vector(torch.from_numpy(np.stack([state.full() for state in result.states[::steps]])))
        if first_state >= 0:
            states[first_state : first_state + length + 1] = (path @ observables.T).numpy()
        final[shot] = path[-1]
    return final
