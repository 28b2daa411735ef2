"""From a rough guess and raw shots to a hypothesis in the basin of the right optimum."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from qtml.detector.calibration import Calibration
from qtml.detector.noise import first_calibration
from qtml.detector.rebinning import coarse_shots
from qtml.inference.fit.candidates import optional_parameters
from qtml.inference.fit.fisher_scoring import climb
from qtml.inference.fit.scores import log_likelihood
from qtml.inference.fit.shared_mean import with_first_mean
from qtml.inference.likelihood.hypothesis import DELAY, Hypothesis
from qtml.inference.likelihood.priors import Known, freed_by
from qtml.inference.passes import Pass, Steps
from qtml.inference.plan import Plan, subset
from qtml.inference.starts.correlation_scan import CorrelationScan
from qtml.inference.starts.scan import Scan
from qtml.inference.starts.two_levels import two_level_start
from qtml.inference.terms.apparatus import Apparatus
from qtml.inference.terms.base import RELAXATION, Context
from qtml.inference.terms.drive_edges import DriveEdges
from qtml.inference.terms.sharpness import SHARPNESS
from qtml.inference.thresholds import THRESHOLDS
from qtml.labels import STEADY
from qtml.physics.model import DeviceModel, tensors_of, time_exponent, vector_of, with_free
from qtml.physics.models.rabi import RabiModel
from qtml.physics.system import detections
from qtml.shots.batch import batches
from qtml.shots.shots import Shots


def initial_hypothesis(
    model: DeviceModel, shots: Shots, plan: Plan, known: tuple[Known, ...] = (), rebin: int = 1
) -> Hypothesis:
    """The model as given, with a calibration from the records' moments."""
    widths = tuple(detections(model.operators(tensors_of(model)), shots.channels))
    calibration = Calibration.identity(shots.channels, widths)
    if plan.detector is not None:
        coarse = coarse_shots(shots.spread(THRESHOLDS.refine_shots[0] // rebin), rebin) if rebin > 1 else shots
        calibration = replace(first_calibration(coarse, plan.detector, widths), rebin=rebin)
    apparatus, model = Apparatus.ideal(shots, rebin), with_free(model, freed_by(known))
    return Hypothesis(model, calibration, shots.dt * rebin, "exact", shots.waveforms, apparatus=apparatus, known=known)


def find_start(hypothesis: Hypothesis, shots: Shots, plan: Plan) -> Steps[Hypothesis]:
    """Scan for the device's values, if asked to, and for the record's orientation and delay. Try the best of them."""
    if not plan.search and plan.detector is None:
        return hypothesis
    shared_mean = plan.extend != "nothing" and plan.detector is not None and len(np.unique(shots.preparation_index)) > 1
    shared_mean = shared_mean and not plan.is_steady
    yield Pass("scan", hypothesis, shots[:0])
    starts: list[Hypothesis] = []
    for start, has_open_signs in _starts(hypothesis, shots, plan, shared_mean):
        start = (yield from _with_likelier_sign(start, shots, plan)) if has_open_signs else start
        if all(start.state() != earlier.state() for earlier in starts):
            starts.append(start)

    sample, best, best_evidence = subset(hypothesis, shots, THRESHOLDS.search_shots), None, -math.inf
    for start in (_with_sharpness(_with_delay_skipped(start, plan), plan) for start in starts):
        if shared_mean:  # A large mean that is left out would mislead every step. If it is needless, it is dropped.
            shapes = min(THRESHOLDS.first_mean_shapes, start.apparatus.bins // 4)
            start = yield from with_first_mean(start, shapes, sample, plan)
        has_edges = bool(start.apparatus.names(DriveEdges))  # The scan took their lag for a delay.
        names = [name for name in plan.free(start) if name != DELAY or has_edges]
        fitted, evidence = yield from climb(start, names, sample, plan.calibrating, 20, THRESHOLDS.rough)
        evidence += _as_noise(hypothesis, sample, _left_out(start))
        if best is None or evidence > best_evidence + THRESHOLDS.better_start:
            best, best_evidence = fitted, evidence
    assert best is not None
    return _with_sharpness(best, plan)


def _with_sharpness(hypothesis: Hypothesis, plan: Plan) -> Hypothesis:
    """Resolved jumps show how the detector samples. Left out, that would be taken for colour."""
    if plan.detector is None or not hypothesis.expansion.nodes or SHARPNESS in hypothesis.apparatus.numbers:
        return hypothesis
    return replace(hypothesis, apparatus=hypothesis.apparatus.with_numbers({SHARPNESS: 0.5}))


def scan_of(hypothesis: Hypothesis, shots: Shots, plan: Plan, shared_mean: bool) -> Scan:
    kind = CorrelationScan if plan.is_steady else Scan
    return kind(hypothesis, shots, plan.detector, shared_mean, gaps=plan.extend != "nothing" and not plan.is_steady)


def _starts(hypothesis: Hypothesis, shots: Shots, plan: Plan, shared_mean: bool) -> Iterator[tuple[Hypothesis, bool]]:
    """Each with whether its signs are still open, as they are after a scan of steady records."""
    model = hypothesis.model
    device = plan.device_names(hypothesis) if plan.search else []
    # A device with no free frequency was declared undriven. Whatever turns its state is not a drive to be found.
    is_driven = any(model.parameters[name].scan == "frequency" for name in device)
    optional = optional_parameters(hypothesis, plan) if is_driven and plan.extend == "everything" else []
    if isinstance(model, RabiModel) and device and shots.longest >= 8 * hypothesis.calibration.rebin:
        if not (is_driven or model.values["omega_r"]):
            start, level = two_level_start(hypothesis, shots, plan, device)
            yield start, False
            if plan.is_steady or level > THRESHOLDS.clear_level:
                return
        elif plan.is_steady and "omega_r" in device and set(RELAXATION) <= {*device, *optional}:
            relaxing = hypothesis.with_added([name for name in RELAXATION if name in optional])
            yield two_level_start(relaxing.with_vector(["omega_r"], [0.0]), shots, plan, relaxing.model.free)[0], False
    optional = [] if plan.is_steady else optional
    for guess in _guesses(hypothesis, device):
        for start in scan_of(guess, shots, plan, shared_mean).candidates(device, optional, 2 if plan.is_steady else 3):
            added = [name for name in optional if start.model.values[name]]
            if _turn_while_unrecorded(start) > math.pi / 2:
                yield _with_edges(guess, start, shots, plan, shared_mean).with_added(added), False
            yield start.with_added(added), plan.is_steady


def _turn_while_unrecorded(start: Hypothesis) -> float:
    if not (gap := max(start.timing.lead, start.timing.tail)):
        return 0.0
    return gap * float(torch.linalg.eigvals(start.system().lindbladian).imag.max())


def _with_edges(guess: Hypothesis, start: Hypothesis, shots: Shots, plan: Plan, shared_mean: bool) -> Hypothesis:
    """The same device with no gap. Nearly half a turn in a gap looks like the lag of a drive that rises slowly."""
    rival = Scan(guess, shots, plan.detector, shared_mean, gaps=False).oriented(vector_of(start.model))
    edges = DriveEdges().candidates(Context(rival, plan, len(shots)))
    return rival.with_zeros(name for term in edges for name in term.numbers())


def _with_likelier_sign(start: Hypothesis, shots: Shots, plan: Plan) -> Steps[Hypothesis]:
    """Only the shots that were prepared tell the signs of the signal and of a frequency."""
    prepared = shots[shots.preparation != STEADY]
    if not len(prepared):
        return start
    signs = [n for n in plan.device_names(start) if start.model.parameters[n].scan == "frequency"][:1]
    options = [start, start.with_vector(signs, np.maximum(-start.vector(signs), start.limits(signs)[0]))]
    if plan.learns("angle" if len(start.calibration.angle) else "mirrored"):
        half_turn = start.calibration.turned(np.full(len(start.calibration.widths), np.pi))
        options += [replace(option, calibration=half_turn) for option in options]
    sample = subset(start, prepared, THRESHOLDS.search_shots)
    fits = []
    for option in options:
        fits.append((yield from log_likelihood("signs", option, sample, plan.calibrating)))
    return options[int(np.argmax(np.array(fits) - THRESHOLDS.better_start * (np.arange(len(fits)) % 2)))]


def _guesses(hypothesis: Hypothesis, free: list[str]) -> list[Hypothesis]:
    """The values given, and the same in proportion to the bins, so that a fit does not depend on the unit of time."""
    factor, parameters = THRESHOLDS.usual_dt / hypothesis.dt, hypothesis.model.parameters
    exponents = np.array([time_exponent(parameters[name].unit) for name in free])
    values, (low, high, _) = hypothesis.vector(free), hypothesis.limits(free)
    if 1 / THRESHOLDS.usual_range < factor < THRESHOLDS.usual_range or not (exponents * values).any():
        return [hypothesis]
    guesses = [hypothesis, hypothesis.with_vector(free, (values * factor**exponents).clip(low, high))]
    speeds = [np.abs(guess.vector(free)[exponents == 1]).max(initial=0) * hypothesis.dt for guess in guesses]
    resolved = [
        guess for guess, speed in zip(guesses, speeds, strict=True) if 0.1 / hypothesis.apparatus.bins < speed < 2
    ]
    return resolved or guesses[int(speeds[0] > 2 or speeds[1] < 2) :][:1]


def _with_delay_skipped(hypothesis: Hypothesis, plan: Plan) -> Hypothesis:
    if not plan.learns("skip"):
        return hypothesis
    return hypothesis.with_calibration(skip=max(hypothesis.calibration.skip, hypothesis.arrival))


def _left_out(hypothesis: Hypothesis) -> int:
    return max(hypothesis.calibration.skip, hypothesis.calibration.unscored)


def _as_noise(hypothesis: Hypothesis, sample: Shots, bins: int) -> float:
    """The log-likelihood of the first bins as pure noise, past those that every start leaves out.

    A start with a longer delay scores fewer bins. It would win for that alone, half a Rabi period from the truth.
    """
    first, total = _left_out(hypothesis), 0.0
    per_bin = (
        float(hypothesis.whitening.taps[0].slogdet()[1]) - hypothesis.calibration.channels * math.log(math.tau) / 2
    )
    for batch in map(hypothesis.prepared, batches(sample)):
        head = replace(batch, length=batch.length.clamp(max=bins))
        squares = head.record[:, first:].double().square().sum() / head.dt
        total += per_bin * int(head.valid[:, first + 1 :].sum()) - float(squares) / 2
    return total


def random_starts(hypothesis: Hypothesis, free: list[str], count: int, seed: int | None = None) -> list[Hypothesis]:
    """Within a factor of 5 of the given values, or near 0 for those given as 0. By default torch draws them."""
    point, (low, high, size) = hypothesis.vector(free), hypothesis.limits(free)
    generator = None if seed is None else torch.Generator().manual_seed(seed)
    draws = 2 * torch.rand(count, len(free), generator=generator, dtype=torch.float64, device="cpu").numpy() - 1
    starts = np.where(point != 0, point * 5**draws, 0.1 * size * draws)
    starts = np.where(starts < low, (point + low) / 2 + 0.1 * size * np.abs(draws), starts)
    starts = np.where(starts > high, point + np.minimum(high - point, size) * np.abs(draws), starts)
    return [hypothesis.with_vector(free, start) for start in starts.clip(low, high)]
