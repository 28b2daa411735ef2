"""`FilterPass`: the likelihood of shots under one definite device and detector, with each shot's score."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qtml.inference.likelihood.filter_matrices import MOMENTS, filter_matrices, names_in_matrices
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.stencil import NEGLIGIBLE, pruned, stencil
from qtml.inference.terms.apparatus import acting
from qtml.inference.terms.base import OnTheMean, OnTheStrength, OverTheAcquisition, indices_of
from qtml.kernels.sweep import is_fused, sweep
from qtml.physics.strong import weight_offset
from qtml.physics.sweep import Filter, Objective, Records, Sweep, effect_gradient, outcome_probability
from qtml.shots.batch import Batch

Target = Literal["outcome", "record", "joint"]

GROUP_FLOATS = 2**26  # Bounds the memory of a pass.


class Scored(NamedTuple):
    """What the filter says of each shot, on the CPU.

    Attributes:
        log: The log-likelihood, in float64, (shots,).
        values: The scores, (free, shots), or else the filter's last state, (D, shots).
        rejected: How many bins were wild, (shots,).
    """

    log: Tensor
    values: Tensor
    rejected: Tensor


def groups(filter: Filter, records: Records, initial: Tensor) -> Iterator[slice]:
    """Runs of shots to filter at once. They are sorted, so each run has little padding."""
    first, (terms, side, _) = 0, filter.maps.shape
    floats = GROUP_FLOATS * (1 if initial.device.type == "cpu" else 4)
    while first < max(len(records), 1):
        size = max(len(records), 1)
        if len(records) and not is_fused(filter, initial):
            size = max(1, floats // ((int(records.length[first]) + side) * terms * side))
        elif side > 4:  # Each shot may have its own gradient of the maps.
            size = 32 * max(torch.get_num_threads(), floats // 32 // int(filter.support.sum()))
        yield slice(first, first + size)
        first += size


class FilterPass:
    """A hypothesis made ready for passes of the filter, with the derivatives for the numbers in `free`.

    A pass gives each shot's gradient with respect to the matrices. The matrices' own derivatives are small and the
    same for all shots; they come from central differences in float64, so a model may be written with any library.
    A drift's number gets the score of its constant shape, and a variance gets none: `Likelihood` completes them.

    Args:
        moved: What to add to some of the model's parameters.
        for_sums: Whether only sums over many shots are wanted. Half of a qubit's entries are then too faint to matter.
    """

    def __init__(
        self, hypothesis: Hypothesis, free: Sequence[str] = (), moved: Mapping[str, float] = {}, for_sums: bool = False
    ) -> None:
        self.hypothesis, self.free, self.for_sums = hypothesis, list(free), for_sums
        own = list(hypothesis.model.parameters)
        names = own + names_in_matrices(hypothesis)
        self._physical = [i for i, name in enumerate(free) if name in names]
        points, weights = stencil(hypothesis, names, [free[i] for i in self._physical])
        points += torch.tensor([moved.get(name, 0.0) for name in names], dtype=torch.float64)
        with torch.no_grad():
            made = filter_matrices(hypothesis, points[:, : len(own)], points[:, len(own) :])
        maps, support = pruned(hypothesis, made.maps, for_sums)
        self.initial, self.effects, self.advance, self.substeps = (field[0] for field in made[1:])
        self._d_maps, self._d_initial, self._d_effects = (
            torch.tensordot(field.movedim(0, -1), weights, 1) for field in (made.maps[:, support], *made[1:3])
        )
        prepared = (made.initial[:, :-1], *made[2:])
        self.ends_vary = any((field - field[0]).abs().max() > NEGLIGIBLE for field in prepared)
        self.filter = Filter(
            hypothesis.scheme,
            hypothesis.expansion,
            maps,
            support,
            hypothesis.whitening,
            hypothesis.drive_range and hypothesis.drive_range[0],
            _tensor(hypothesis.apparatus.strength(hypothesis.arrival)),
        )
        if hypothesis.expansion.nodes:
            moments = FilterPass(replace(hypothesis, most_order=MOMENTS), (), moved).filter
            self.filter = replace(self.filter, moments=moments)
        self._prepare_detector()

    def _prepare_detector(self) -> None:
        """The derivatives of what `Sweep.d_whitening` is the gradient of."""
        hypothesis, free = self.hypothesis, self.free
        calibration, apparatus, dt = hypothesis.calibration, hypothesis.apparatus, hypothesis.dt
        taps, channels = calibration.taps(dt), calibration.channels
        # Of the taps as the kernel rounds them: over 10⁸ bins the difference is several units of log-likelihood.
        log_jacobian = np.linalg.slogdet(taps[0].astype(np.float32).astype(float))[1]
        self._per_bin = float(log_jacobian) - channels / 2 * math.log(2 * math.pi)

        steady = [i for i, name in enumerate(free) if name.startswith("detector.") and i not in self._physical]
        names = [free[i] for i in steady]
        points, weights = stencil(hypothesis, names, names)
        tried = calibration.with_values(names, points.numpy())
        tried_taps, sizes = tried.taps(dt), apparatus.mean_sizes(channels)
        tried_rows = [tried_taps.reshape(len(points), -1), tried.offset, np.linalg.slogdet(tried_taps[:, :1])[1]]
        # For each number: the derivative of the taps, of the offset, and of each bin's log-Jacobian.
        slopes = dict(zip(steady, weights.numpy().T @ np.hstack(tried_rows), strict=True))
        of_mean = {}  # A drift of the gain or the angle acts before the mean record is taken off.
        for name, kind in acting(OverTheAcquisition, free).items():
            i, column = free.index(name), indices_of(name)[1]
            generator, shift = kind.generators(calibration)[column], kind.shifts(calibration, dt)[column]
            slopes[i] = np.r_[(taps @ generator).ravel(), shift, generator.trace()]
            of_mean[i] = -(sizes @ generator.T).ravel()
        self._electronic, self._d_chain = list(slopes), torch.from_numpy(np.array(list(slopes.values())))
        self._of_mean = {i: torch.from_numpy(slope) for i, slope in of_mean.items() if slope.any()}

        mean_shapes = apparatus.mean_shapes() if self._of_mean or acting(OnTheMean, free) else {}
        onset = apparatus.names(OnTheStrength) if acting(OnTheStrength, free) else []
        rows = [f"{shape}.{c}" for shape in mean_shapes for c in range(channels)] + onset
        self._shaped = {i: rows.index(name) for i, name in enumerate(free) if name in rows}
        self._shapes = (
            _tensor(np.array(list(mean_shapes.values())) if mean_shapes else None),
            _tensor(apparatus.strength_shapes(hypothesis.arrival) if onset else None),
        )

    def rows(self, batch: Batch, target: Target = "joint") -> tuple[Tensor, Tensor]:
        """Each shot's row of `initial` and of `effects`."""
        labels = self.hypothesis.labels
        preparation = labels.preparation_rows(batch.shots.preparations, batch.preparation)
        if target == "record":
            return preparation, torch.full_like(preparation, len(labels.readouts))
        readout = labels.readout_rows(batch.shots.axes, batch.axis, batch.outcome)
        return preparation, readout + (0 if batch.remainder is None else batch.remainder * (len(labels.readouts) + 1))

    def ends(self, batch: Batch, target: Target = "joint") -> tuple[Tensor, Tensor]:
        """Each shot's initial state and effect, (shots, D), in the batch's precision and on its device."""
        preparation, readout = self.rows(batch, target)
        return _by_shot(self.initial, preparation, batch), _by_shot(self.effects, readout, batch)

    def first_outcomes(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The row of `effects` for the first outcome on each shot's axis, and whether that happened. On the CPU."""
        axes, row = [axis for axis, _ in self.hypothesis.labels.readouts], self.rows(batch)[1].cpu()
        readout = row % (len(axes) + 1)
        first = row - readout + torch.tensor([*map(axes.index, axes), len(axes)], device="cpu")[readout]
        return first, row == first

    def observed_bins(self, records: Records) -> Tensor:
        return (records.length.cpu() - self.filter.whitening.skip).clamp(min=0).double()

    def run(self, batch: Batch, target: Target, scores: bool) -> Scored:
        """Filter a batch that `Hypothesis.prepared` made, for its scores or for its last states."""
        preparation, readout = self.rows(batch, target)
        initial, effect = _by_shot(self.initial, preparation, batch), _by_shot(self.effects, readout, batch)
        weight, parts = float(target != "outcome"), []
        for group in groups(self.filter, batch, initial):
            records, objective = batch.records[group], None
            if scores:
                detector = bool(self._electronic or self._shaped)
                objective = Objective(weight, effect[group], None, detector, self._d_maps.to(initial), *self._shapes)
            swept = sweep(self.filter, records, initial[group], objective)
            log = outcome_probability(effect[group], swept.final).cpu().double().log()
            if weight:
                log += self._record(swept, records)
            values = swept.final.T
            if scores:
                assert swept.d_maps is not None and swept.d_initial is not None
                physical = swept.d_maps.T + _through(self._d_initial, preparation[group], swept.d_initial)
                if target != "record":
                    physical += _through(self._d_effects, readout[group], effect_gradient(effect[group], swept.final))
                values = self._all_scores(physical.cpu(), swept, records, weight)
            parts.append(Scored(log, values.cpu(), swept.rejected.cpu()))
        return parts[0] if len(parts) == 1 else Scored(*(torch.cat(f, dim=-1) for f in zip(*parts, strict=True)))

    def _record(self, swept: Sweep, records: Records) -> Tensor:
        """log p(record), as a density of the recorded samples."""
        per_bin = self._per_bin if records.mixing is None else self._per_bin + _log_determinant(records.mixing)
        observed = self.observed_bins(records)
        scale = weight_offset(observed, records.length.cpu()) if self.filter.expansion.nodes else 0
        return swept.record.cpu().double() + observed * per_bin - scale

    def _all_scores(self, physical: Tensor, swept: Sweep, records: Records, weight: float) -> Tensor:
        """Those of the device with those of the detector, and zeros for the variances, (free, shots)."""
        scores = physical.new_zeros(len(self.free), len(records))
        _put(scores, self._physical, physical)
        if swept.d_whitening is None:
            return scores
        taps, channels = self.filter.whitening.taps.numel(), len(self.filter.whitening.offset)
        d_taps, d_offset, d_shapes = swept.d_whitening.T.cpu().tensor_split([taps, taps + channels])
        _put(scores, list(self._shaped), d_shapes.index_select(0, _index(list(self._shaped.values()))))
        if self._electronic:
            if records.mixing is not None:
                d_offset = (records.mixing.cpu().permute(1, 2, 0) * d_offset.unsqueeze(1)).sum(0)
            chain = torch.cat([d_taps, d_offset, weight * self.observed_bins(records)[None].to(d_taps)])
            _put(scores, self._electronic, self._d_chain.to(chain) @ chain)
        for i, slope in self._of_mean.items():
            scores[i] += slope.to(d_shapes) @ d_shapes[: len(slope)]
        return scores


def _index(places: list[int]) -> Tensor:
    return torch.tensor(places, dtype=torch.long, device="cpu")


def _put(table: Tensor, places: list[int], rows: Tensor) -> None:
    """`table[places] = rows`, by whole rows, which is several times faster."""
    table.index_copy_(0, _index(places), rows)


def _by_shot(table: Tensor, rows: Tensor, batch: Batch) -> Tensor:
    """Each shot's row. The shots lie last in memory, as they do in the kernels."""
    return table.T.to(batch.samples).gather(1, rows.expand(table.shape[1], -1)).T


def unobserving(hypothesis: Hypothesis) -> FilterPass:
    """With the exact filter stripped of its record terms, which leaves the master equation."""
    return FilterPass(replace(hypothesis, scheme="exact", most_order=0))


def _tensor(array: np.ndarray | None) -> Tensor | None:
    return None if array is None else torch.from_numpy(array)


def _log_determinant(matrices: Tensor) -> Tensor:
    m = matrices.cpu().numpy().astype(float)
    if m.shape[-1] == 2:  # The usual case, for which the general routine is slow.
        return torch.from_numpy(np.log(np.abs(m[:, 0, 0] * m[:, 1, 1] - m[:, 0, 1] * m[:, 1, 0])))
    return torch.from_numpy(np.linalg.slogdet(m)[1])


def _through(derivative: Tensor, row: Tensor, gradient: Tensor) -> Tensor:
    """gradient[s] · derivative[row[s]], (rows, D, free) and (shots, D) → (free, shots)."""
    if not derivative.any():
        return gradient.new_zeros(())
    if derivative.shape[0] * derivative.shape[1] > 256:
        return (gradient.unsqueeze(-1) * derivative.to(gradient)[row]).sum(1).T
    # For a small table, one product with a matrix that is mostly zeros is several times faster.
    is_own = row == torch.arange(len(derivative), device=row.device)[:, None]
    spread = is_own.to(gradient).unsqueeze(1) * gradient.T.contiguous()
    return derivative.flatten(0, 1).T.to(gradient) @ spread.flatten(0, 1)
