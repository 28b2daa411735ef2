"""What a physicist looks at first: mean records and tomography beside the model, and the noise's spectrum."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from qtml.detector.spectrum import power_spectrum
from qtml.inference.findings import Curve, Curves, Spectrum
from qtml.inference.likelihood.conditions import by_condition
from qtml.inference.likelihood.filter_pass import FilterPass, unobserving
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.innovations import innovations
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.likelihood.states import signal_track
from qtml.inference.terms.base import Array
from qtml.labels import STEADY
from qtml.physics.sweep import resized, whiten
from qtml.shots.batch import Batch, by_length
from qtml.shots.shots import channel_names

RECORD_POINTS, TOMOGRAPHY_POINTS = 25, 16
SPECTRUM_SAMPLES = 400_000
MOST_SETTINGS = 6  # Of preparations, and of readout axes.
MOST_CONDITIONS = 4


class _Means:
    """Sums of the time, the data, its square and the model, for each point of one curve."""

    def __init__(self, points: int) -> None:
        self.sums = np.zeros((5, points))

    def add(self, point: Any, count: Array | float, *terms: Array) -> None:
        for total, term in zip(self.sums, (count * np.ones(len(point)), *terms), strict=True):
            total += np.bincount(point, term, len(total))

    def curve(self, unit: float = 1.0) -> Curve:
        count, *sums = self.sums[:, self.sums[0] > 1]
        time, data, square, model = (total / count for total in sums)
        stderr = np.sqrt((square - data**2 + 1 / count) / count)
        return Curve(_short(time), _short(data * unit), _short(stderr * unit), _short(model * unit))


def _short(values: Array) -> list[float]:
    return [float(f"{x:.4g}") for x in values]


def _prepared(hypothesis: Hypothesis, sample: Sequence[Batch]) -> Iterator[tuple[FilterPass, FilterPass, Batch]]:
    """Each batch with its filter and its master equation."""
    for own, parts in by_condition(hypothesis, sample):
        filter_pass, blind = FilterPass(own), unobserving(own)
        yield from ((filter_pass, blind, own.prepared(batch)) for batch in by_length(parts))


def curves_of(hypothesis: Hypothesis, sample: Sequence[Batch]) -> Curves:
    """The model's curves are those of its master equation, which has not seen the records."""
    conditions, spectrum = sample[0].shots.conditions, _spectrum(hypothesis, sample)
    if len(conditions) < 2 or STEADY in sample[0].shots.preparations:
        return replace(_means_of(hypothesis, sample), spectrum=spectrum)
    present = np.unique(np.concatenate([np.asarray(batch.shots.condition_index) for batch in sample]))
    found = {}
    for k in present[np.unique(np.linspace(0, len(present) - 1, MOST_CONDITIONS).round().astype(int))]:
        parts = [batch.select(np.flatnonzero(batch.shots.condition_index == k)) for batch in sample]
        found[conditions[k]] = _means_of(hypothesis, [part for part in parts if len(part)])
    return Curves({}, {}, spectrum, found)


def _means_of(hypothesis: Hypothesis, sample: Sequence[Batch]) -> Curves:
    shots = sample[0].shots
    dt, longest = hypothesis.dt, max(batch.longest for batch in sample) // hypothesis.calibration.rebin
    names = channel_names(shots)
    records: dict[tuple[int, int], _Means] = {}
    readouts: dict[tuple[int, int], _Means] = {}
    for filter_pass, blind, batch in _prepared(hypothesis, sample):
        filter, initial = filter_pass.filter, filter_pass.ends(batch, "record")[0]
        u, seen, signal, final = signal_track(filter, batch.records, initial, blind.filter)
        if (shared := filter.whitening.mean) is not None:  # It is part of what was recorded.
            shared = whiten(resized(shared.T, batch.longest).T[None], filter.whitening.taps).transpose(0, 2).to(u)
            u, signal = u + shared, signal + shared
        bins, preparations = np.arange(batch.longest), np.unique(batch.shots.preparation_index)[:MOST_SETTINGS]
        member = torch.from_numpy(batch.shots.preparation_index[:, None] == preparations).to(u)
        totals = [((x * seen) @ member).numpy().T for x in (seen[None], u, u.square(), signal)]
        for p, counts, *sums in zip(preparations, *totals, strict=True):
            count = counts[:, 0]
            for c in range(shots.channels):
                means = records.setdefault((c, int(p)), _Means(RECORD_POINTS))
                point = bins * RECORD_POINTS // max(longest, 1)
                means.add(point, count, count * (bins + 0.5) * dt, *(total[:, c] for total in sums))
        _add_readouts(readouts, batch, filter_pass, final.T.double(), longest)

    def nested(curves: dict[tuple[int, int], _Means], outer: Sequence[str], unit: float) -> dict[str, dict[str, Curve]]:
        found: dict[str, dict[str, Curve]] = {}
        for (i, p), means in sorted(curves.items()):
            if (curve := means.curve(unit)).time and (outer[i] in found or len(found) < MOST_SETTINGS):
                found.setdefault(outer[i], {})[shots.preparations[p]] = curve
        return found

    if STEADY in shots.preparations:  # The time within a piece of a record means nothing.
        records, readouts = {}, {}
    return Curves(nested(records, names, dt**-0.5), nested(readouts, shots.axes, 1.0), None)


def _add_readouts(
    readouts: dict[tuple[int, int], _Means], batch: Batch, filter_pass: FilterPass, final: torch.Tensor, longest: int
) -> None:
    first, came_first = filter_pass.first_outcomes(batch)
    predicted, length = (filter_pass.effects[first] * final).sum(1).numpy(), batch.length.cpu().numpy()
    shots, happened = batch.shots, came_first.double().numpy()
    for a in np.unique(shots.axis_index[shots.axis_index >= 0]):
        for p in np.unique(shots.preparation_index)[:MOST_SETTINGS]:
            mine = (shots.axis_index == a) & (shots.preparation_index == p)
            means = readouts.setdefault((int(a), int(p)), _Means(TOMOGRAPHY_POINTS))
            point = length[mine] * TOMOGRAPHY_POINTS // (longest + 1)
            means.add(point, 1.0, shots.length[mine] * shots.dt, happened[mine], happened[mine], predicted[mine])


def _spectrum(hypothesis: Hypothesis, sample: Sequence[Batch]) -> Spectrum | None:
    """Of the records as the filter gets them, and of the innovations."""
    hypothesis, (part, *_) = next(by_condition(hypothesis, sample[:1]))
    batch = hypothesis.prepared(Batch.of(part.shots.spread(max(20, SPECTRUM_SAMPLES // (part.shots.longest + 1)))))
    left = innovations(Likelihood(hypothesis), batch).u.transpose(0, 2)
    first = max(hypothesis.calibration.skip, int(Likelihood(hypothesis).unscored(batch).max()))
    length = (batch.length.cpu().numpy() - first).clip(0)
    raw = batch.centred(batch.padded(max(batch.longest, 1))[0], hypothesis.whitening)
    raw = raw.cpu().numpy() @ np.linalg.inv(hypothesis.calibration.response(hypothesis.dt)).T
    recorded, white = (power_spectrum(x[:, first:], length) for x in (raw, left.cpu().numpy()))
    if recorded is None or white is None:
        return None
    frequency = np.linspace(0, 0.5 / hypothesis.dt, len(white))
    return Spectrum(_short(frequency), list(map(_short, recorded.T)), list(map(_short, white.T)))
