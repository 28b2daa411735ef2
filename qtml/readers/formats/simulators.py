"""Results of QuTiP's `smesolve` and dynamiqs's `dsmesolve`. Both give currents; a record holds increments ΔM."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.errors import QtmlError
from qtml.readers.arrays import Block, held
from qtml.readers.formats.qutip_scale import check_scale
from qtml.readers.mapping import ShotMapping
from qtml.readers.timing import even_step


def read_qutip(result: Any, mapping: ShotMapping) -> Iterator[Block]:
    """ΔM = J Δt for homodyne detection, and J Δt/√2 for each heterodyne quadrature."""
    if getattr(result, "measurement", None) is None or not np.size(result.measurement):
        raise QtmlError("it holds no measurement. Call smesolve with options={'store_measurement': 'start'}.")
    current = np.asarray(result.measurement)
    if not hasattr(result, "num_trajectories"):
        current = current[None]
    if np.iscomplexobj(current):
        current = current.real
    noise_factor = np.sqrt(2) if result.heterodyne else 1
    current = current.reshape(len(current), -1, current.shape[-1])
    block = _block("QuTiP", current / noise_factor, result.times, mapping)
    check_scale(result, current, noise_factor, block)
    if mapping.rebin == 1:
        block.notes.append(
            "QuTiP samples the signal once a bin. Unless the bins are the solver's own steps, that biases a fit: "
            "output every step with store_measurement='start', and add them up with `rebin`."
        )
    yield block


def read_dynamiqs(result: Any, mapping: ShotMapping) -> Iterator[Block]:
    """ΔM = I Δt. Batch axes are flattened into shots, with the trajectories running fastest."""
    if getattr(result, "measurements", None) is None:
        raise QtmlError("it holds no measurements. Pass the result of dynamiqs.dsmesolve.")
    current = np.asarray(result.measurements)
    yield _block("dynamiqs", current.reshape(-1, *current.shape[-2:]), result.tsave, mapping)


def _block(layout: str, current: NDArray[Any], times: Any, mapping: ShotMapping) -> Block:
    """`current` is (shots, channels, bins)."""
    if fixed := mapping.given().keys() & {"dt", "record", "order", "interleaved"}:
        raise QtmlError(f"a {layout} result settles `{min(fixed)}` itself. Leave that option out.")
    dt = even_step(np.asarray(times), "times")
    arrays = {"record": held(current * dt), "dt": held(dt)}
    return Block(layout, arrays, implied={"order": "shots, channels, bins"}, calibrated=True)
