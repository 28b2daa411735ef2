"""Starting points for a fit, from the mean records and outcomes against the master equation.

The likelihood has a local optimum near every wrong Rabi frequency. Means are cheap to compare at hundreds of
frequencies, whatever the number of shots, and they also show the IQ angle and the delay.
"""

from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qtml.detector.apparatus import number
from qtml.detector.known import Detector
from qtml.detector.rebinning import coarse_shots
from qtml.inference.hypothesis import Hypothesis
from qtml.physics.model import vector_of
from qtml.physics.sweep import whiten
from qtml.physics.system import master_equation
from qtml.shots.batch import batches
from qtml.shots.shots import Shots

HORIZON = 4096  # Bins.
MEAN_BINS = 6_000_000
MOST_WAVEFORMS = 4
MOST_PREPARATIONS = 24
LONGEST_DELAY = 16  # Bins.
LONGEST_GAP = 6  # Bins of unrecorded evolution.
GAP_SHARE = 0.1  # What the readouts must gain by a gap. A smaller one is within reach of the climb.
MIRROR_SHARE = 0.01  # What the records must gain by the other sign of Q. A signal in I alone gains only by rounding.
DELAY_PRICE = 8.0  # In log-likelihood: a delay of whole bins must be plain to see.
OPTIONAL_PRICE = 10.0  # The same for a term that the model holds at zero.
TURNS = 24  # Directions tried in the plane of two frequencies.
HOPELESS = 0.6  # A peak with less than this share of the best one's evidence is not tried.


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
    counts = torch.zeros(len(rows), bins)
    sums = torch.zeros(len(rows), bins, shots.channels)
    outcomes = torch.zeros(bins + 1, len(rows), len(labels.readouts) + 1)
    for batch in batches(shots):
        x, running = batch.padded(bins)
        preparation = torch.searchsorted(rows, labels.preparation_rows(shots.preparations, batch.preparation))
        counts.index_add_(0, preparation, running.float())
        sums.index_add_(0, preparation, (x - offset.float()) * running.unsqueeze(-1))
        where = (batch.length.clamp(max=bins), preparation, labels.readout_rows(shots.axes, batch.axis, batch.outcome))
        outcomes.index_put_(where, (batch.length <= bins).float(), accumulate=True)
    means = whiten(sums / counts.clamp(min=1).unsqueeze(-1), taps.float())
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
        self.longest_gap = min(LONGEST_GAP, self.bins // 4) if gaps and shots.waveforms is None else 0
        if detector is not None and detector.learns("delay") and shots.waveforms is None:
            self.shifts = [*range(min(LONGEST_DELAY, self.bins // 4) + 1), *range(-self.longest_gap, 0)]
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
        shots = shots.spread(max(2000, MEAN_BINS // self.bins // hypothesis.calibration.rebin))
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
            optional: Parameters at zero that may leave it, at a price.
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
                    is_peak &= evidence >= min(HOPELESS * evidence.max(), evidence.max() - 10)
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
        return points, evidence - OPTIONAL_PRICE * (points[:, self._optional] != 0).sum(1)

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
        counts, sums, outcomes = map(torch.stack, zip(*(m[1:] for m in self.means), strict=True))

        def read(vectors: Tensor) -> Tensor:
            return (states.flatten(1, 3) @ vectors.mT).unflatten(1, states.shape[1:4]).float()

        axes = torch.tensor([self.hypothesis.labels.axes.index(axis) for axis, _ in self.hypothesis.labels.readouts])
        same_axis = (axes[:, None] == axes).float()
        outcomes = torch.stack([_shifted(outcomes[..., :-1], -gap) for gap in range(self.longest_gap + 1)])
        trials, flat = outcomes @ same_axis, 1 / same_axis.sum(0)
        predicted = (read(system.effects) - flat).flatten(1)
        overlap = predicted @ ((outcomes - trials * flat) / flat).flatten(1).T
        power = predicted.square() @ (trials / flat).flatten(1).T
        size = (overlap / (power + 1e-9)).clamp(0, 1)
        by_gap = size * (overlap - size * power / 2)
        by_gap[:, 1:] = (1 - GAP_SHARE) * by_gap[:, 1:] - DELAY_PRICE
        from_outcomes, gap = by_gap.max(1)

        signal = read(system.measurement[:, :, 0])
        signal = (signal[:, :, 1:] + signal[:, :, :-1]).flatten(1, 3)

        def early(data: Tensor) -> Tensor:
            """The data as if recorded with no delay, for each delay: (shifts, groups × bins × preparations, …)."""
            return torch.stack([_shifted(data, n) for n in self.shifts]).flatten(1, 3)

        signal, sums = self.by_group(signal), self.by_group(sums)
        signal, sums = torch.cat([signal, signal], dim=-1), torch.cat([sums, sums.conj()], dim=-1)  # Both signs of Q.
        weights, total = early(counts), counts.sum().clamp(min=1)
        overlap = torch.einsum("nic,sic->nsc", signal.conj(), early(sums))
        power = torch.einsum("nic,si->nsc", signal.abs().square(), weights)
        if self.shared_mean:
            by_time = weights.unflatten(1, counts.shape).to(signal.dtype)
            mean = torch.einsum("ngtpc,sgtp->nstc", signal.unflatten(1, counts.shape), by_time)
            shots = by_time.real.sum((1, 3)).clamp(min=1)
            data = early(sums).unflatten(1, counts.shape).sum((1, 3))
            overlap = overlap - (mean.conj() * data / shots[..., None]).sum(2)
            power = (power - (mean.abs().square() / shots[..., None]).sum(2)).maximum(1e-3 * power)
        elif self.centred:
            mean = torch.einsum("nic,si->nsc", signal, weights.to(signal.dtype)) / total
            overlap = overlap - mean.conj() * sums.sum((0, 1, 2))
            power = (power - total * mean.abs().square()).maximum(1e-3 * power)
        overlap, power = (x.unflatten(-1, (2, -1)) for x in (overlap, power))
        explained = torch.where(self.turns, overlap.abs(), overlap.real.clamp(min=0)).square() / (2 * power + 1e-12)
        explained[:, :, 1] = explained[:, :, 1] * (1 - MIRROR_SHARE) * self.mirrors - DELAY_PRICE
        explained, mirror = explained.max(2)
        overlap = torch.where(mirror == 1, overlap[:, :, 1], overlap[:, :, 0])
        from_records, shift = (explained.sum(-1) - DELAY_PRICE * (torch.arange(len(self.shifts)) > 0)).max(1)
        delay, best = torch.tensor(self.shifts)[shift], (torch.arange(len(points)), shift)
        return Evidence((from_outcomes + from_records).double(), delay, gap, overlap[best], mirror[best] == 1)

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
            ends = {number("tail"): unrecorded * hypothesis.dt}
            apparatus = apparatus.with_numbers(ends if len(self.shifts) > 1 else ends | {number("lead"): 0.0})
        return replace(hypothesis, calibration=calibration, apparatus=apparatus)
