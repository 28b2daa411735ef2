"""The start of a qubit in a readout cavity, from the fit of a plain qubit."""

from dataclasses import replace

import numpy as np

from qtml.errors import QtmlError
from qtml.inference.fit.calibrating import calibrate, with_first_bins_skipped, with_free_delay
from qtml.inference.fit.fisher_scoring import climb
from qtml.inference.fit.model_reduction import renewed
from qtml.inference.fit.scores import log_likelihood, score_pass
from qtml.inference.fit.shared_mean import mean_innovation
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.passes import BREAKDOWNS, Decision, Steps, reason_of
from qtml.inference.plan import Plan, subset
from qtml.inference.starts.ring_up import cavity_guesses
from qtml.inference.starts.scan import Scan
from qtml.inference.starts.start import find_start
from qtml.inference.terms.apparatus import Apparatus
from qtml.inference.terms.base import AtTheEnds, OnTheMean, TermKind
from qtml.inference.terms.kicks import StartLoss, StartTurn
from qtml.inference.terms.mean_record import MeanRecord
from qtml.inference.terms.onset import Onset
from qtml.inference.terms.unrecorded_time import UnrecordedTime
from qtml.inference.thresholds import THRESHOLDS
from qtml.physics.model import is_optional, vector_of, with_free
from qtml.physics.models.cavity import CavityModel, needed_fock_states, without_cavity
from qtml.shots.shots import Shots

# What a plain qubit needs to pass for one in a cavity: at the start of a shot, and in all.
OF_THE_START = (MeanRecord, Onset, StartTurn, StartLoss)
MIMICS = (OnTheMean, Onset, AtTheEnds, UnrecordedTime)


def find_cavity(given: Hypothesis, shots: Shots, plan: Plan) -> Steps[Hypothesis]:
    """The start of a `CavityModel`, calibrated. Its own values are one guess among those that the records give."""
    assert isinstance(given.model, CavityModel)
    rough = replace(plan, extend="apparatus" if plan.extend == "nothing" else plan.extend)
    qubit = without_cavity(given.model)
    known = tuple(each for each in given.known if each.weights.keys() <= qubit.parameters.keys())
    plain = yield from find_start(replace(given, model=qubit, known=known), shots, rough)
    sample = subset(plain, shots, THRESHOLDS.search_shots)
    plain = yield from calibrate(plain, sample, rough)
    bare = without(plain, *(OF_THE_START if plan.extend != "nothing" else MIMICS))
    starts = yield from cavity_starts(bare, given.model, shots, plan, is_asked_for=True)
    fits = yield from climbed([replace(start, known=given.known) for start in starts], sample, plan)
    large = subset(plain, shots, THRESHOLDS.selection_shots)
    fits = yield from climbed([renewed(fit, len(large)) for fit in fits], large, plan)
    is_unseen = fits[0].model.values["kappa"] * plain.dt > THRESHOLDS.fastest_cavity
    is_unseen = is_unseen or (yield from lead(bare, fits[0], sample, plan)) > THRESHOLDS.cavity_behind
    if is_unseen and {"chi", "kappa", "gamma_d", "eta"} <= set(given.model.free):
        raise QtmlError(
            "From every start, the cavity describes these records no better than a plain qubit does. "
            "Fit them with configs/lab.yaml, which adds a cavity only if they show one."
        )
    return fits[0]


def without(hypothesis: Hypothesis, *kinds: type[TermKind]) -> Hypothesis:
    return hypothesis.without(hypothesis.apparatus.names(*kinds))


def lead(one: Hypothesis, other: Hypothesis, sample: Shots, plan: Plan) -> Steps[float]:
    """By how much the first has the higher log-likelihood, on the bins that both score."""
    skip = max(one.calibration.skip, other.calibration.skip)
    least_lags, logs = int(bool(one.calibration.order or other.calibration.order)), []
    for each in (one, other):
        calibration = each.calibration.with_order(max(each.calibration.order, least_lags))
        alike = replace(each, calibration=replace(calibration, skip=skip))
        scores = yield from score_pass("choice of a model", alike, [], sample, plan.calibrating)
        logs.append(scores.totals.log_likelihood)
    return logs[0] - logs[1]


def climbed(starts: list[Hypothesis], sample: Shots, plan: Plan, to_beat: float = -np.inf) -> Steps[list[Hypothesis]]:
    """The best optimum, and one with another sign of χ or Q if that is close to it. `to_beat` is as in `climb`."""
    fits: dict[tuple[bool, ...], tuple[Hypothesis, float]] = {}
    failure = None
    for start in starts:
        names = [name for name in plan.free(start) if not Apparatus.of_detector(name)]
        try:
            fit, evidence = yield from climb(start, names, sample, plan.calibrating, 15, 2 * THRESHOLDS.rough, to_beat)
        except BREAKDOWNS as error:
            yield _given_up(failure := error)
            continue
        to_beat = max(to_beat, evidence - THRESHOLDS.close_starts)
        signs = (fit.model.values["chi"] > 0, *fit.calibration.mirrored)
        if signs not in fits or evidence > fits[signs][1]:
            fits[signs] = fit, evidence
    if not fits:
        raise _no_start(failure)
    ranked = sorted(fits.values(), key=lambda pair: -pair[1])
    return [fit for fit, evidence in ranked[:2] if evidence > ranked[0][1] - THRESHOLDS.close_starts]


def cavity_starts(
    plain: Hypothesis, model: CavityModel, shots: Shots, plan: Plan, is_asked_for: bool
) -> Steps[list[Hypothesis]]:
    """For each guess, the likeliest two choices of the signs of χ and Q, unless they are far behind the first guess."""
    sample = subset(plain, shots, THRESHOLDS.search_shots)
    guesses = yield from cavity_guesses(plain, subset(plain, shots, THRESHOLDS.selection_shots))
    guesses += [{}] * is_asked_for
    if plan.learns("delay"):  # The plain qubit took the cavity's lag for a delay.
        plain = plain.with_calibration(delay=np.zeros(1))
    plain = yield from with_first_bins_skipped(plain, sample, plan)
    extends = plan.extend == "everything"
    added = tuple(name for name in plain.added if extends and name in model.parameters and is_optional(model, name))
    model = with_free(model, added)
    shared = {name: x for name, x in plain.model.values.items() if name not in ("gamma_d", "eta")}
    # A cavity that has rung up has no more free parameters than an empty one, so it pays no further penalty.
    open_ = [*model.free, *["rung_up"] * (extends and is_optional(model, "rung_up"))]
    ranked: list[tuple[float, Hypothesis]] = []
    failure = None
    for guess in (guess for guess in guesses if "rung_up" in open_ or "rung_up" not in guess):
        cavity = model.with_values(**{name: x for name, x in (shared | guess).items() if name in open_})
        fits: list[tuple[float, Hypothesis]] = []
        for sign in (1, -1) if "chi" in model.free else (1,):
            signed = cavity.with_values(chi=sign * cavity.values["chi"])
            if is_asked_for or needed_fock_states(signed, 1.0) <= THRESHOLDS.most_fock_states:
                try:
                    fits += yield from _oriented(
                        renewed(replace(plain, model=signed, added=added)), shots, sample, plan
                    )
                except BREAKDOWNS as error:
                    yield _given_up(failure := error)
        ranked += sorted(fits, key=lambda fit: -fit[0])[:2]
    if failure and not ranked:
        raise _no_start(failure)
    return [start for i, (fit, start) in enumerate(ranked) if i < 2 or fit > ranked[0][0] - THRESHOLDS.hopeless_start]


def _given_up(error: BaseException) -> Decision:
    return Decision(f"A start of the cavity is given up: {reason_of(error)}")


def _no_start(last: BaseException | None) -> QtmlError:
    why = f" ({reason_of(last)})" if last else ""
    return QtmlError(
        f"No start of the cavity could be fitted{why}. Check the units of `chi` and `kappa`: 1/µs, angular."
    )


def _oriented(start: Hypothesis, shots: Shots, sample: Shots, plan: Plan) -> Steps[list[tuple[float, Hypothesis]]]:
    """With each sign of Q that the mean records allow, turned and offset to suit them, after its log-likelihood."""
    fits: dict[tuple[bool, ...], tuple[float, Hypothesis]] = {}
    for mirror in (False, True) if plan.learns("mirrored") and len(start.calibration.angle) else (False,):
        turned = start.with_calibration(mirrored=start.calibration.mirrored ^ mirror)
        turned = Scan(turned, shots, plan.detector, shared_mean=False, gaps=False).oriented(vector_of(turned.model))
        turned = with_free_delay(turned, plan)
        if (signs := tuple(turned.calibration.mirrored)) not in fits:
            if plan.learns("offset"):
                turned = (yield from mean_innovation(turned, sample)).fitted(turned, plan)
            fits[signs] = (yield from log_likelihood("a cavity's start", turned, sample, plan.calibrating)), turned
    return list(fits.values())
