"""Wider bins for records that are sampled more finely than their filter can follow."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import torch

from qtml.readers.mapping import ShotMapping
from qtml.readers.records import rebinned
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots

_made: WeakKeyDictionary[Shots, tuple[int, Shots]] = WeakKeyDictionary()  # A fit sweeps one batch many times.


def coarse_shots(shots: Shots, factor: int) -> Shots:
    """With `factor` samples added up into each bin. Last samples that fill no bin are left out."""
    if factor == 1:
        return shots
    if shots not in _made or _made[shots][0] != factor:
        _made[shots] = factor, rebinned(shots, ShotMapping(rebin=factor, remainder="trim"))[0]
    return _made[shots][1]


def coarse_batch(batch: Batch, factor: int) -> Batch:
    """The same for a batch, unless it has been rebinned already. Its `shots` stay those that were recorded."""
    if factor == 1 or batch.remainder is not None:
        return batch
    coarse = coarse_shots(batch.shots, factor)
    return replace(
        batch,
        samples=torch.from_numpy(coarse.samples).to(batch.samples),
        start=torch.from_numpy(coarse.start).to(batch.start),
        length=batch.length // factor,
        remainder=batch.length % factor,
        dt=batch.dt * factor,
    )
