"""Starting points for a fit, from the mean records and outcomes against the master equation.

The likelihood has a local optimum near every wrong Rabi frequency. Means are cheap to compare at hundreds of
frequencies, whatever the number of shots, and they also show the IQ angle and the delay.
"""

from dataclasses import replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qtml.detector.known import Detector
from qtml.detector.rebinning import coarse_shots
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.terms.apparatus import HORIZON
from qtml.inference.terms.unrecorded_time import LEAD, TAIL
from qtml.inference.thresholds import THRESHOLDS
from qtml.kernels.totals import group_totals
from qtml.physics.model import vector_of
from qtml.physics.sweep import whiten
from qtml.physics.system import master_equation
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots

MOST_WAVEFORMS = 4
MOST_PREPARATIONS = 24
TURNS = 24  # Directions tried in the plane of two frequencies.


class _Means(NamedTuple):
    """Sums over the shots of one drive, by time and preparation."""

    drive: Tensor | None
    counts: Tensor  # (bins, preparations)
    sums: Tensor  # Of the whitened samples, (bins, preparations, channels)
    outcomes: Tensor  # Counts, (bins + 1, preparations, readouts + 1)


class Evidence(NamedTuple):
    """For each point: its log-likelihood, and its best delay and gap in bins.

    Then for each IQ pair or lone channel: the overlap of data and model, and whether that took the other sign of Q.
    """

    total: Tensor
    delay: Tensor
    gap: Tensor
    overlap: Tensor
    mirror: Tensor


def _shifted(series: Tensor, bins: int) -> Tensor:
    """Earlier by so many bins along the second axis, with zeros for what is missing."""
    moved = series.roll(-bins, 1)
    moved[:, slice(-bins, None) if bins > 0 else slice(-bins)] = 0
    return moved


def _means(hypothesis: Hypothesis, shots: Shots, drive: Tensor | None, bins: int, rows: Tensor) -> _Means:
    """`rows` are those of the preparations in use, in order."""
    labels, (taps, offset, skip, _) = hypothesis.labels, hypothesis.calibration.as_whitening(hypothesis.dt)
    batch = Batch.of(shots)
    preparation = torch.searchsorted(rows, labels.preparation_rows(shots.preparations, batch.preparation))
    sums, counts = map(torch.from_numpy, group_totals(batch.records, preparation.numpy(), len(rows), bins))
    centred = (sums - counts.unsqueeze(-1) * offset) / counts.clamp(min=1).unsqueeze(-1)
    means, counts = whiten(centred.float(), taps.float()), counts.float()
    outcomes = torch.zeros(bins + 1, len(rows), len(labels.readouts) + 1)
    where = (batch.length.clamp(max=bins), preparation, labels.readout_rows(shots.axes, batch.axis, batch.outcome))
    outcomes.index_put_(where, (batch.length <= bins).float(), accumulate=True)
    counts[:, :skip] = 0
    return _Means(drive, counts.T, (means * counts.unsqueeze(-1)).transpose(0, 1), outcomes)


class Scan:
    """Scores parameter values by how much of the means they explain, in units of log-likelihood.

    The size of the predicted signal is left free, so that a wrong η or Γ_d does not hide the right frequency.

    Args:
        detector: What is known of the detection chain; None for records that are increments already.
        shared_mean: Whether all shots may share any mean record, so that only the preparations' differences count.
        gaps: Whether the device may evolve unrecorded, before the record or after it.
    """

    def __init__(
        self, hypothesis: Hypothesis, shots: Shots, detector: Detector | None, shared_mean: bool, gaps: bool
    ) -> None:
        self.hypothesis, self.bins = hypothesis, min(max(shots.longest // hypothesis.calibration.rebin, 1), HORIZON)
        # For each IQ pair or lone channel: whether its angle, or its sign, is to be found.
        keys = ["angle" if width == 2 else "mirrored" for width in hypothesis.calibration.widths]
        self.turns = torch.tensor([detector is not None and detector.learns(key) for key in keys])
        self.mirrors = torch.tensor([bool(detector and detector.learns("mirrored")) and key == "angle" for key in keys])
        self.shifts = (
            [round(hypothesis.calibration.delay[0] / hypothesis.dt)] if hypothesis.calibration.delay[0] > 0 else [0]
        )
        self.longest_gap = min(THRESHOLDS.longest_gap, self.bins // 4) if gaps and shots.waveforms is None else 0
        if detector is not None and detector.learns("delay") and shots.waveforms is None:
            self.shifts = [*range(min(THRESHOLDS.longest_delay, self.bins // 4) + 1), *range(-self.longest_gap, 0)]
        self.bins += self.longest_gap
        self.centred = detector is not None and detector.learns("offset")
        self.shared_mean = shared_mean
        self._optional: list[int] = []
        self.gather(shots)

    def gather(self, shots: Shots) -> None:
        """Sum up the shots, once for all points."""
        hypothesis, counts = self.hypothesis, np.bincount(shots.preparation_index)
        if np.count_nonzero(counts) > MOST_PREPARATIONS:
            shots = shots[np.isin(shots.preparation_index, np.argsort(-counts, kind="stable")[:MOST_PREPARATIONS])]
        index = torch.from_numpy(np.unique(shots.preparation_index)).long()
        self.rows = hypothesis.labels.preparation_rows(shots.preparations, index).unique()
        shots = shots.spread(max(2000, THRESHOLDS.scan_bins // self.bins // hypothesis.calibration.rebin))
        shots = coarse_shots(shots, hypothesis.calibration.rebin)
        if shots.waveforms is None or shots.waveform is None:
            self.means = [_means(hypothesis, shots, None, self.bins, self.rows)]
        else:
            common = np.argsort(-np.bincount(shots.waveform), kind="stable")[:MOST_WAVEFORMS]
            drives = torch.from_numpy(shots.waveforms).double()
            self.means = [
                _means(hypothesis, shots[shots.waveform == w], drives[w], self.bins, self.rows) for w in common
            ]

    def candidates(self, free: list[str], optional: list[str], count: int = 3) -> list[Hypothesis]:
        """The most promising starts, best first. Each scanned parameter is varied in turn, twice over.

        Args:
            optional: Parameters at zero that may leave it, for a penalty.
        """
        model = self.hypothesis.model
        names = list(model.parameters)
        scanned = [i for i, name in enumerate(names) if name in free + optional and model.parameters[name].scan]
        frequencies = [i for i in scanned if model.parameters[names[i]].scan == "frequency"]
        self._optional = [names.index(name) for name in optional]
        best = vector_of(model)
        peaks = best[None]
        for round_ in range(2):
            for rank, i in enumerate(scanned):
                points, evidence = self._line(best, i)
                if round_ and not rank:
                    padded = torch.nn.functional.pad(evidence, (1, 1), value=-torch.inf)
                    is_peak = (evidence >= padded[:-2]) & (evidence > padded[2:])
                    is_peak &= evidence >= min(THRESHOLDS.weakest_peak * evidence.max(), evidence.max() - 10)
                    peaks = points[is_peak][evidence[is_peak].argsort(descending=True)[:count]]
                best = points[evidence.argmax()]
                if not rank:  # The first frequency has found the right size, though perhaps about the wrong axis.
                    for pair in combinations(frequencies, 2):
                        best = self._best_turn(best, pair)
        return [self.oriented(point) for point in (best, *peaks[1:])]

    def _scored(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Those of the points that are physical, and the evidence for each."""
        low, high, _ = torch.from_numpy(self.hypothesis.limits(list(self.hypothesis.model.parameters)))
        points = points[((points >= low) & (points <= high)).all(1)]
        evidence = torch.cat([self.evidence(part).total for part in points.split(self._part_size())])
        evidence = evidence.nan_to_num(-torch.inf)  # A reduced filter can diverge far from where it was made.
        return points, evidence - THRESHOLDS.optional_penalty * (points[:, self._optional] != 0).sum(1)

    def _line(self, through: Tensor, i: int) -> tuple[Tensor, Tensor]:
        kind = list(self.hypothesis.model.parameters.values())[i].scan
        values = [*self._grid(kind), float(through[i]), *([0.0] if i in self._optional else [])]
        grid = torch.tensor(values, dtype=torch.float64).unique()
        points = through.repeat(len(grid), 1)
        points[:, i] = grid
        points, evidence = self._scored(points)
        # A tie goes to the positive sign, and to the start.
        return points, evidence - (points[:, i] < 0) * 1.0 - (points[:, i] != through[i]) * 1.0

    def _best_turn(self, through: Tensor, pair: tuple[int, int]) -> Tensor:
        """The best way to share the size of two frequencies between them."""
        angles = torch.arange(TURNS, dtype=torch.float64) * (2 * torch.pi / TURNS)
        points = through.repeat(TURNS + 1, 1)
        points[1:, pair] = through[list(pair)].norm() * torch.stack([angles.cos(), angles.sin()], 1).round(decimals=9)
        points, evidence = self._scored(points)
        evidence[0] += 1
        return points[evidence.argmax()]

    def _part_size(self) -> int:
        labels = self.hypothesis.labels
        return max(1, 2**22 // (len(labels.space) * (self.bins * len(self.rows) + labels.dimension**2)))

    def _grid(self, kind: str | None) -> list[float]:
        duration, nyquist = self.bins * self.hypothesis.dt, np.pi / self.hypothesis.dt
        if kind == "rate":
            return np.geomspace(0.3 / duration, nyquist / 3, 16).tolist()
        grid = [0.5 / duration]
        while (following := grid[-1] + max(1.5 / duration, 0.02 * grid[-1])) < nyquist:
            grid.append(following)
        return [*grid, *(-frequency for frequency in grid)]

    def by_group(self, values: Tensor) -> Tensor:
        """Channels along the last axis as one complex number for each IQ pair or lone channel."""
        groups = values.split(list(self.hypothesis.calibration.widths), -1)
        return torch.stack([g[..., 0] + 1j * g[..., 1:].sum(-1) for g in groups], dim=-1)

    def evidence(self, points: Tensor) -> Evidence:
        system = self.hypothesis.system(points)
        system = system._replace(initial=system.initial[:, self.rows])
        states = torch.stack([master_equation(system, self.hypothesis.dt, self.bins, m.drive) for m in self.means], 1)

        def read(vectors: Tensor) -> Tensor:
            return (states.flatten(1, 3) @ vectors.mT).unflatten(1, states.shape[1:4]).float()

        from_outcomes, gap = self._of_outcomes(read(system.effects))
        signal = read(system.measurement[:, :, 0])
        overlap, power = self._of_records(signal[:, :, 1:] + signal[:, :, :-1])
        explained = torch.where(self.turns, overlap.abs(), overlap.real.clamp(min=0)).square() / (2 * power + 1e-12)
        explained[:, :, 1] = (
            explained[:, :, 1] * (1 - THRESHOLDS.mirror_share) * self.mirrors - THRESHOLDS.delay_penalty
        )
        explained, mirror = explained.max(2)
        overlap = torch.where(mirror == 1, overlap[:, :, 1], overlap[:, :, 0])
        from_records, shift = (explained.sum(-1) - THRESHOLDS.delay_penalty * (torch.arange(len(self.shifts)) > 0)).max(
            1
        )
        delay, best = torch.tensor(self.shifts)[shift], (torch.arange(len(points)), shift)
        return Evidence((from_outcomes + from_records).double(), delay, gap, overlap[best], mirror[best] == 1)

    @cached_property
    def _readouts(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each outcome's chance by guessing. Then for each gap, over that chance: its excess count and its trials."""
        labels, outcomes = self.hypothesis.labels, torch.stack([means.outcomes for means in self.means])
        axes = torch.tensor([labels.axes.index(axis) for axis, _ in labels.readouts])
        same_axis = (axes[:, None] == axes).float()
        outcomes = torch.stack([_shifted(outcomes[..., :-1], -gap) for gap in range(self.longest_gap + 1)])
        trials, flat = outcomes @ same_axis, 1 / same_axis.sum(0)
        return flat, (outcomes / flat - trials).flatten(1), (trials / flat).flatten(1)

    def _of_outcomes(self, probabilities: Tensor) -> tuple[Tensor, Tensor]:
        """Each point's evidence from the readouts, and its best gap."""
        flat, excess, trials = self._readouts
        predicted = (probabilities - flat).flatten(1)
        overlap, power = predicted @ excess.T, predicted.square() @ trials.T
        size = (overlap / (power + 1e-9)).clamp(0, 1)
        by_gap = size * (overlap - size * power / 2)
        by_gap[:, 1:] = (1 - THRESHOLDS.gap_share) * by_gap[:, 1:] - THRESHOLDS.delay_penalty
        return by_gap.max(1)

    @cached_property
    def _records(self) -> tuple[Tensor, Tensor, Tensor]:
        """The data as if recorded with no delay, for each delay: (shifts, drives, bins, preparations, …).

        Returns:
            The counts; the counts over the root of those that share a mean; and the sums without that mean.
        """
        counts, sums = torch.stack([m.counts for m in self.means]), torch.stack([m.sums for m in self.means])
        early_counts, early_sums = (torch.stack([_shifted(data, n) for n in self.shifts]) for data in (counts, sums))
        if self.shared_mean:
            sharing = early_counts.sum((1, 3), keepdim=True).clamp(min=1)
            mean = early_sums.sum((1, 3), keepdim=True) / sharing.unsqueeze(-1)
        else:
            sharing = counts.sum().clamp(min=1)
            mean = sums.sum((0, 1, 2)) / sharing * self.centred
        return early_counts, early_counts / sharing.sqrt(), early_sums - early_counts.unsqueeze(-1) * mean

    def _of_records(self, signal: Tensor) -> tuple[Tensor, Tensor]:
        """The signal's overlap with the data, and its power: (points, shifts, signs of Q, pairs or lone channels)."""
        counts, shares, sums = self._records
        products = self.by_group(torch.einsum("ngtpc,sgtpd->nscd", signal, sums))
        # The conjugate of the signal times the data, and times their mirror image.
        signs = (self.by_group(each.mT).conj().diagonal(0, -2, -1) for each in (products.conj(), products))
        power = torch.einsum("ngtpc,sgtp->nsc", signal.square(), counts)
        if self.shared_mean:
            of_mean = torch.einsum("ngtpc,sgtp->tncs", signal, shares).square_().sum(0).mT
        else:
            of_mean = torch.einsum("ngtpc,sgtp->nsc", signal, shares).square() * self.centred
        power, of_mean = (torch.view_as_real(self.by_group(each)).sum(-1) for each in (power, of_mean))
        return torch.stack(list(signs), dim=2), (power - of_mean).maximum(1e-3 * power).unsqueeze(2)

    def oriented(self, point: Tensor) -> Hypothesis:
        """At these values of the model, with the angle, the delay and the gap that suit them."""
        _, delay, gap, overlap, mirror = self.evidence(point[None])
        hypothesis = self.hypothesis.with_vector(list(self.hypothesis.model.parameters), point)
        calibration = replace(hypothesis.calibration, mirrored=hypothesis.calibration.mirrored ^ mirror[0].numpy())
        calibration = calibration.turned((overlap[0].angle() * self.turns).double().numpy())
        if len(self.shifts) > 1:
            calibration = replace(calibration, delay=np.array([int(delay) * hypothesis.dt]))
        apparatus = hypothesis.apparatus
        if unrecorded := max(int(gap), -int(delay)):  # A negative delay stands for a gap before the record.
            ends = {TAIL: unrecorded * hypothesis.dt}
            apparatus = apparatus.with_numbers(ends if len(self.shifts) > 1 else ends | {LEAD: 0.0})
        return replace(hypothesis, calibration=calibration, apparatus=apparatus)
