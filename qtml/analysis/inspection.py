"""What `qtml inspect` finds in a data set, and what looks wrong with it."""

from dataclasses import dataclass, field, replace

import numpy as np
import torch

from qtml.analysis.exports import detector_table
from qtml.detector.known import Detector
from qtml.detector.noise import autocorrelation
from qtml.detector.spectrum import advised_rebin, colour_of
from qtml.errors import QtmlError
from qtml.inference.device_fit import prepare
from qtml.inference.fit.signal import is_visible, signal_strength
from qtml.inference.likelihood.filter_pass import FilterPass
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.likelihood.states import observables_of
from qtml.inference.passes import run_steps
from qtml.inference.plan import Plan
from qtml.inference.starts.first_look import carrier_advice, carrier_of, rebin_advice
from qtml.labels import AXES, PREPARATIONS, STEADY
from qtml.learners.readout import tomography
from qtml.physics.models.rabi import RabiModel
from qtml.shots.batch import batches
from qtml.shots.discrete import holds_bits, is_discrete
from qtml.shots.pieces import in_pieces
from qtml.shots.shots import Shots, channel_names
from qtml.tables import Table, with_error

QUICK_BINS = 2_000_000
GROUP_BINS = 50_000_000
FLIP_EVIDENCE = 12.0  # In log-likelihood, enough for thousands of groups.
CLIPPED = 2e-4


@dataclass
class Inspection:
    tables: list[Table] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def sample_of(shots: Shots, bins: int) -> Shots:
    """About this many bins: some of the shots, or the beginnings of long records that have no readout."""
    sample = shots.spread(max(100, int(bins / (shots.length.mean() + 1))))
    if sample.has_readout or sample.length.sum() <= 2 * bins:
        return sample
    return replace(sample, length=np.minimum(sample.length, bins // len(sample)))


def inspect(shots: Shots) -> Inspection:
    """Counts, noise, a quick calibration under a rough fit of the Rabi model, SPAM, and warnings."""
    dropped = [[f"dropped: {why}", f"{n:,}"] for why, n in shots.provenance.get("dropped", {}).items()]
    found = Inspection([(["understood as", ""], [*map(list, shots.summary().items()), *dropped])])
    found.warnings += map(str, shots.provenance.get("notes", ()))
    _count_settings(shots, found)
    is_qubit = shots.preparations in (PREPARATIONS, (STEADY,)) and shots.axes == AXES and shots.channels <= 2
    try:
        shots = in_pieces(shots.without_gaps())
    except QtmlError as error:
        found.warnings.append(str(error))
        return found
    sample = sample_of(shots, QUICK_BINS)
    if sample.length.sum() >= 100:
        _find_clipping(sample, found)
        lags = autocorrelation(sample, min(5, sample.longest - 1))
        rows = [
            [name, *(f"{x:+.3f}" for x in column)] for name, column in zip(channel_names(shots), lags.T, strict=True)
        ]
        found.tables.append((["noise autocorrelation", *(f"lag {k + 1}" for k in range(len(lags)))], rows))
    if discrete := is_discrete(samples := sample.packed_samples()):  # They have no gain, carrier or Gaussian noise.
        found.tables[0][1].append(["samples", "thresholded bits" if holds_bits(samples) else "counts"])
    carrier = _look_at_spectrum(shots, found) if sample.length.sum() >= 100 and not discrete else None
    if is_qubit and not discrete:
        try:
            if carrier is None:
                _calibrate(shots, sample, found)
        except QtmlError as error:
            found.warnings.append(f"No calibration could be made. {error}")
    if is_qubit and shots.preparations == PREPARATIONS:
        _show_spam(shots, found)
    return found


def _look_at_spectrum(shots: Shots, found: Inspection) -> float | None:
    """As a fit does. Returns the frequency of a carrier."""
    if (carrier := carrier_of(RabiModel(), shots)) is not None:
        found.warnings.append(f"{carrier_advice(carrier)} in a fit, or --demodulate {carrier:g} here.")
    elif (colour := colour_of(shots)) and colour.is_hard and (factor := advised_rebin(shots)) > 1:
        found.warnings.append(f"{rebin_advice(shots, factor)}. A fit of a device model does so by itself.")
    return carrier


def _count_settings(shots: Shots, found: Inspection) -> None:
    counts = np.zeros((len(shots.preparations), len(shots.axes) + 1), int)
    np.add.at(counts, (shots.preparation_index, shots.axis_index), 1)
    used = np.flatnonzero(counts.sum(0))
    header = ["shots", *([*(f"readout {axis}" for axis in shots.axes), "no readout"][i] for i in used)]
    rows = [
        [label, *(f"{n:,}" for n in row[used])]
        for label, row in zip(shots.preparations, counts, strict=True)
        if row.any()
    ]
    found.tables.append((header, rows))
    columns = range(len(shots.axes)) if shots.has_readout else [-1]
    missing = [
        label if not row.any() else f"({label}, {shots.axes[a]})"
        for label, row in zip(shots.preparations, counts, strict=True)
        for a in columns
        if not row[a]
    ]
    if missing := list(dict.fromkeys(missing)):
        listed = ", ".join(missing[:18]) + (", …" if len(missing) > 18 else "")
        found.warnings.append(
            f"Missing settings: {listed}. A fit still works, but some parameters may be less well determined."
        )


def _find_clipping(sample: Shots, found: Inspection) -> None:
    for name, x in zip(channel_names(sample), sample.packed_samples().T, strict=True):
        if is_discrete(x[:, None]):
            continue
        levels, counts = np.unique(x, return_counts=True)
        # A tail thins out, so more samples at the last level than at the one before it have been piled up there.
        piled = sum(counts[e] for e, inner in ((0, 1), (-1, -2)) if len(levels) > 3 and counts[e] > counts[inner] + 5)
        if piled > CLIPPED * len(x):
            found.warnings.append(
                f"Clipping: {100 * piled / len(x):.2g}% of {name} sits at the ends of its range. Lower the gain."
            )


def _calibrate(shots: Shots, sample: Shots, found: Inspection) -> None:
    """The fit ignores the outcomes, so that it can judge their labels."""

    def blind(some: Shots) -> Shots:
        return replace(some, axis_index=np.full_like(some.axis_index, -1), outcome=np.zeros_like(some.outcome))

    plan = Plan(Detector())
    fitted = prepare(RabiModel(free=["relaxation"]), blind(sample), plan)
    if not is_visible(run_steps(signal_strength(fitted, sample)), plan):
        found.warnings.append(
            f"No qubit signal is seen in {len(sample):,} shots. Check that these are the right channels, that they are "
            "demodulated, and that each record lies beside its own labels."
        )
        return
    header, rows = detector_table(fitted.calibration.state())
    found.tables.append(([f"{header[0]} (rough)", ""], rows))
    if shots.preparations == PREPARATIONS:  # Only a preparation shows the sign.
        _find_flipped_groups(fitted, shots, blind(sample_of(shots, GROUP_BINS)), found)

    likelihood, overlap, power = Likelihood(fitted), np.zeros(3), np.zeros(3)
    for batch in batches(sample[np.abs(sample.outcome) == 1]):
        bloch = observables_of(likelihood.filter_pass, likelihood.evaluate(batch).final.float())
        predicted = bloch[torch.arange(len(batch)), batch.axis]
        overlap += np.bincount(batch.axis, predicted * batch.outcome, 3)
        power += np.bincount(batch.axis, predicted.square(), 3)
    if swapped := [axis for axis, z in zip(AXES, overlap / np.sqrt(power + 1), strict=True) if z < -4]:
        found.warnings.append(
            f"The outcome labels look swapped (readout {', '.join(swapped)}): they go against the preparations and the "
            "records. +1 must be the ground state. Check `ground_label`, `outcome_labels` or `axis_labels`."
        )


def _find_flipped_groups(fitted: Hypothesis, shots: Shots, sample: Shots, found: Inspection) -> None:
    """Groups of one setting and duration that are far more likely with the other sign of I, about 0 or its offset."""
    axis = sample_of(shots, GROUP_BINS).axis_index.astype(int)
    keys, group = np.unique(np.stack([sample.preparation_index, axis, sample.length], 1), axis=0, return_inverse=True)
    # A bare sweep also scores the first bins, which show the sign best.
    filter_pass, evidence = FilterPass(fitted), np.zeros((3, len(keys)))
    plain, sign = filter_pass.filter.whitening, torch.tensor([-1.0, 1.0])[: sample.channels]
    flipped = plain._replace(taps=plain.taps * sign)
    for k, whitening in enumerate([plain, flipped, flipped._replace(offset=plain.offset * sign)]):
        filter_pass.filter = replace(filter_pass.filter, whitening=whitening)
        for batch in map(fitted.prepared, batches(sample)):
            evidence[k] += np.bincount(
                group.ravel()[batch.index], filter_pass.run(batch, "record", False).log, len(keys)
            )
    gain = evidence[1:].max(0) - evidence[0]
    setting = keys[:, 0] * 4 + keys[:, 1] + 1
    dissent = np.bincount(setting, gain < -FLIP_EVIDENCE / 2)
    whole = np.flatnonzero((np.bincount(setting, gain) > FLIP_EVIDENCE) & (dissent == 0))
    labels = [f"({PREPARATIONS[s // 4]}, {('no readout', *AXES)[s % 4]})" for s in whole]
    for p, a, n in keys[(gain > FLIP_EVIDENCE) & ~np.isin(setting, whole)]:
        labels.append(f"({PREPARATIONS[p]}, {(*AXES, 'no readout')[a]}, {n * shots.dt:g} µs)")
    if labels:
        found.warnings.append(
            f"The sign of I looks flipped in {len(labels)} group(s): {', '.join(labels[:12])}"
            f"{', …' * (len(labels) > 12)}. Flip them back (for a QNL file, with `flip_groups`), or leave them out."
        )


def _show_spam(shots: Shots, found: Inspection) -> None:
    means, counts = (table.numpy() for table in tomography(shots))
    if counts.any():
        errors = np.sqrt((1 - means**2 + 2 / counts.clip(1)) / counts.clip(1))
        rows = [
            [label, *(with_error(*cell) if n else "" for *cell, n in zip(*row, strict=True))]
            for label, *row in zip(PREPARATIONS, means, errors, counts, strict=True)
            if row[2].any()
        ]
        found.tables.append((["SPAM at T = 0", *(f"⟨{axis}⟩" for axis in AXES)], rows))
