"""A readout cavity is found from the fit of a plain qubit: as the start of a `CavityModel`, or to replace that fit."""

import logging
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from qtml.errors import QtmlError
from qtml.inference.fit.calibrating import calibrate, with_first_bins_skipped, with_free_delay
from qtml.inference.fit.candidates import RELAXATION
from qtml.inference.fit.fisher_scoring import climb
from qtml.inference.fit.model_reduction import renewed
from qtml.inference.fit.shared_mean import MeanInnovation
from qtml.inference.fit.term_selection import Visit, extend_on_sample
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood
from qtml.inference.plan import ROUGH, SEARCH_SHOTS, SETTLE_SHOTS, Plan, count, subset
from qtml.inference.starts.ring_up import cavity_guesses
from qtml.inference.starts.scan import Scan
from qtml.inference.starts.start import find_start
from qtml.inference.terms.apparatus import ENDS, MEANS, OF_THE_DETECTOR, RANDOM, kind_of
from qtml.physics.model import is_optional, vector_of, with_free
from qtml.physics.models.cavity import CavityModel, needed_fock_states, takes_a_cavity, with_cavity, without_cavity
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots

log = logging.getLogger(__name__)

PRICE = 16.0  # Of a cavity, in twice the log-likelihood, beside that of the terms which it makes needless.
LOW_PRICE = 12.0  # The same if it explains a ring-up or a tilt with no help, since little else in a laboratory does.
DECISIVE = 120.0  # A gain that no further terms of the plain qubit make up for.
BEHIND = 25.0  # In log-likelihood on the search's sample: a cavity that is further behind the plain qubit is given up.
HOPELESS = 300.0  # The same for a start against the first one, before either has climbed.
CLOSE = 10.0  # Starts that are closer than this are told apart on more shots.
FASTEST = 8.0  # κΔt of a cavity that a bin can still resolve.
FIRST_ROUNDS = 4  # Of the plain qubit's extension. In a real cavity it would go on adding terms.
MOST_FOCK_STATES = 10  # Of a cavity that nobody asked for.
OF_THE_START = ("mean", "onset", "start_turn", "start_loss")
MIMICS = (*MEANS, "onset", *ENDS)  # What a plain qubit needs to pass for one in a cavity.


def find_cavity(given: Hypothesis, shots: Shots, plan: Plan) -> Hypothesis:
    """The start of a `CavityModel`, calibrated. Its own values are one guess among those that the records give."""
    assert isinstance(given.model, CavityModel)
    rough = replace(plan, extend="apparatus" if plan.extend == "nothing" else plan.extend)
    qubit = without_cavity(given.model)
    known = tuple(each for each in given.known if each.weights.keys() <= qubit.parameters.keys())
    plain = find_start(replace(given, model=qubit, known=known), shots, rough)
    sample = subset(plain, shots, SEARCH_SHOTS)
    plain = calibrate(plain, sample, rough)
    bare = _without(plain, OF_THE_START if plan.extend != "nothing" else MIMICS)
    starts = _starts(bare, given.model, shots, plan, is_asked_for=True)
    fits = _climbed([replace(start, known=given.known) for start in starts], sample, plan)
    large = subset(plain, shots, SETTLE_SHOTS)
    fits = _climbed([renewed(fit, count(large)) for fit in fits], large, plan)
    if not fits:
        raise QtmlError("No start of the cavity could be fitted. Check the units of `chi` and `kappa`: 1/µs, angular.")
    is_unseen = fits[0].model.values["kappa"] * plain.dt > FASTEST or _lead(bare, fits[0], sample, plan) > BEHIND
    if is_unseen and {"chi", "kappa", "gamma_d", "eta"} <= set(given.model.free):
        raise QtmlError(
            "From every start, the cavity describes these records no better than a plain qubit does. "
            "Fit them with configs/lab.yaml, which adds a cavity only if they show one."
        )
    return fits[0]


def extend_with_cavity(start: Hypothesis, shots: Shots, plan: Plan) -> Visit:
    """As `extend_on_sample`. A plain qubit with the signs of a cavity also gets one, if that is worth its price."""
    if not (plan.extend == "everything" and plan.tries_cavity and takes_a_cavity(start.with_added([]).model)):
        return extend_on_sample(start, shots, plan)
    visit = extend_on_sample(start, shots, plan, FIRST_ROUNDS)
    other = None
    if _has_signs(visit.hypothesis):
        log.info("Trying: a readout cavity")
        with suppress(QtmlError, np.linalg.LinAlgError):  # A cavity that is not there can run to absurd values.
            other = _in_a_cavity(start, visit, shots, plan)
    if not visit.is_settled and (other is None or _gain(other, visit, shots, plan) < DECISIVE):
        visit = extend_on_sample(visit.hypothesis, shots, plan)
    if other is None:
        return visit
    plain, cavity, gain = visit.hypothesis, other.hypothesis, _gain(other, visit, shots, plan)
    is_likely = plain.apparatus.names("mean") or "tilt_x" in plain.added or "tilt_y" in plain.added
    if gain < (LOW_PRICE if is_likely and not cavity.apparatus.names(*OF_THE_START) else PRICE):
        return visit
    return other._replace(hypothesis=replace(cavity, cavity_gain=gain))


def _gain(cavity: Visit, plain: Visit, shots: Shots, plan: Plan) -> float:
    """In twice the log-likelihood, with the prices of each one's terms."""
    sample = subset(plain.hypothesis, shots, SETTLE_SHOTS)
    return 2 * _lead(cavity.hypothesis, plain.hypothesis, sample, plan) + plain.price - cavity.price


def _has_signs(plain: Hypothesis) -> bool:
    """A ring-up, of the mean or of the signal; or a signal that lags by over a bin."""
    return bool(plain.apparatus.names("mean", "onset") or plain.calibration.delay[0] > plain.dt)


def _in_a_cavity(start: Hypothesis, visit: Visit, shots: Shots, plan: Plan) -> Visit | None:
    """The plain qubit's `start` has the sounder values, and its `visit` the terms that a cavity will need as well."""
    plain = _without(visit.hypothesis, RANDOM)
    small, large = subset(plain, shots, SEARCH_SHOTS), subset(plain, shots, SETTLE_SHOTS)
    kept = [name for name in plain.added if name in (*RELAXATION, *start.added)]
    bare = _without(plain, OF_THE_START).with_added(kept)
    bare = bare.with_vector(start.model.free, start.vector(start.model.free)).with_added(kept)
    fits = _starts(bare, with_cavity(start.with_added([]).model), shots, plan, is_asked_for=False)
    for sample in (small, large):
        fits = _climbed([renewed(fit, count(large)) for fit in fits] if sample is large else fits, sample, plan)
        allowed = np.inf if plain.apparatus.names("onset") else BEHIND
        if sample is large and not plain.apparatus.names("mean", "onset"):  # It has few prices to save.
            allowed = (visit.price - LOW_PRICE) / 2
        if not fits or _lead(plain, fits[0], sample, plan) > allowed:
            return None
    other = extend_on_sample(fits[0], shots, plan)
    cavity = renewed(other.hypothesis, count(large))
    cavity, _ = climb(cavity, plan.free(cavity), large, plan.calibrating, passes=3, tolerance=ROUGH)
    return other._replace(hypothesis=cavity)


def _without(hypothesis: Hypothesis, kinds: tuple[str, ...]) -> Hypothesis:
    return replace(hypothesis, apparatus=hypothesis.apparatus.without(hypothesis.apparatus.names(*kinds)))


def _lead(one: Hypothesis, other: Hypothesis, sample: list[Batch], plan: Plan) -> float:
    """By how much the first has the higher log-likelihood, on the bins that both score."""
    skip = max(one.calibration.skip, other.calibration.skip)
    least_lags = int(bool(one.calibration.order or other.calibration.order))

    def log_likelihood(hypothesis: Hypothesis) -> float:
        calibration = hypothesis.calibration.with_order(max(hypothesis.calibration.order, least_lags))
        alike = replace(hypothesis, calibration=replace(calibration, skip=skip))
        return Likelihood(alike).totals(sample, plan.calibrating).with_known(alike, []).log_likelihood

    return log_likelihood(one) - log_likelihood(other)


def _climbed(starts: list[Hypothesis], sample: list[Batch], plan: Plan) -> list[Hypothesis]:
    """The best optimum, and one with another sign of χ or Q if that is close to it."""
    fits: dict[tuple[bool, ...], tuple[Hypothesis, float]] = {}
    for start in starts:
        names = [name for name in plan.free(start) if kind_of(name) not in OF_THE_DETECTOR]
        with suppress(QtmlError):
            fit, evidence = climb(start, names, sample, plan.calibrating, passes=15, tolerance=2 * ROUGH)
            signs = (fit.model.values["chi"] > 0, *fit.calibration.mirrored)
            if signs not in fits or evidence > fits[signs][1]:
                fits[signs] = fit, evidence
    ranked = sorted(fits.values(), key=lambda pair: -pair[1])
    return [fit for fit, evidence in ranked[:2] if evidence > ranked[0][1] - CLOSE]


def _starts(plain: Hypothesis, model: CavityModel, shots: Shots, plan: Plan, is_asked_for: bool) -> list[Hypothesis]:
    """For each guess, the likeliest two choices of the signs of χ and Q, unless they are far behind the first guess."""
    sample = subset(plain, shots, SEARCH_SHOTS)
    guesses = cavity_guesses(plain, subset(plain, shots, SETTLE_SHOTS)) + [{}] * is_asked_for
    if plan.learns("delay"):  # The plain qubit took the cavity's lag for a delay.
        plain = plain.with_calibration(delay=np.zeros(1))
    plain = with_first_bins_skipped(plain, sample, plan)
    extends = plan.extend == "everything"
    added = tuple(name for name in plain.added if extends and name in model.parameters and is_optional(model, name))
    model, shared = (
        with_free(model, added),
        {n: x for n, x in plain.model.values.items() if n not in ("gamma_d", "eta")},
    )
    # A cavity that has rung up has no more free numbers than an empty one, so it pays no further price.
    open_ = [*model.free, *["rung_up"] * (extends and is_optional(model, "rung_up"))]
    ranked: list[tuple[float, Hypothesis]] = []
    for guess in (guess for guess in guesses if "rung_up" in open_ or "rung_up" not in guess):
        cavity = model.with_values(**{name: x for name, x in (shared | guess).items() if name in open_})
        starts: list[Hypothesis] = []
        for sign in (1, -1) if "chi" in model.free else (1,):
            signed = cavity.with_values(chi=sign * cavity.values["chi"])
            if is_asked_for or needed_fock_states(signed, 1.0) <= MOST_FOCK_STATES:
                with suppress(QtmlError):
                    starts += _oriented(renewed(replace(plain, model=signed, added=added)), shots, sample, plan)
        fits = [(Likelihood(start).totals(sample, plan.calibrating).log_likelihood, start) for start in starts]
        ranked += sorted(fits, key=lambda fit: -fit[0])[:2]
    return [start for i, (fit, start) in enumerate(ranked) if i < 2 or fit > ranked[0][0] - HOPELESS]


def _oriented(start: Hypothesis, shots: Shots, sample: list[Batch], plan: Plan) -> Iterator[Hypothesis]:
    """With each sign of Q that the mean records allow, turned and offset to suit them."""
    signs = []
    for mirror in (False, True) if plan.learns("mirrored") and len(start.calibration.angle) else (False,):
        turned = start.with_calibration(mirrored=start.calibration.mirrored ^ mirror)
        turned = Scan(turned, shots, plan.detector, shared_mean=False, gaps=False).oriented(vector_of(turned.model))
        turned = with_free_delay(turned, plan)
        if turned.calibration.mirrored.tolist() not in signs:
            signs.append(turned.calibration.mirrored.tolist())
            yield MeanInnovation(turned, sample).fitted(turned, plan) if plan.learns("offset") else turned
