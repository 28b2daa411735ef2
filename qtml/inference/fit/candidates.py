"""The terms that a fit can switch on or off: the apparatus's, the model's optional ones, and the whitening's lags."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

from scipy.stats import chi2

from qtml.detector.known import LARGEST_ORDER
from qtml.inference.fit.shared_mean import tone_numbers
from qtml.inference.likelihood.hypothesis import DELAY, Hypothesis
from qtml.inference.plan import SHOTS_FOR_A_NUMBER, Plan
from qtml.inference.terms.apparatus import ENDS, MEANS, differing, indices_of, kind_of, number
from qtml.inference.terms.shapes import onset_end
from qtml.physics.ends import z_operators
from qtml.physics.expansion import MOST_TERMS
from qtml.physics.model import is_optional
from qtml.physics.models.cavity import CavityModel
from qtml.physics.models.swept import SweptModel

# The chance that a term which is not there gets added. A flaw of the apparatus is the likelier, so it has precedence.
FALSE_ALARM = {"apparatus": 1e-3, "model": 3e-4}
LAG_PRICE = 3.7  # Of each coefficient, in twice the log-likelihood. White I and Q pay that for a lag in 0.5% of fits.
PROBE_NUMBERS = 16  # How many further coefficients of the whitening filter are tried at a time.
MOST_MEAN_SHAPES = 32
MOST_DRIFT_SHAPES = 16  # What is faster acts like an offset of each shot's own.
MOST_DIFFERENCES = 200  # Numbers of one term that tells the conditions of a sweep apart.
UNSEEN = "gamma_phi"  # At one strength of the measurement, no data tell it from Γ_d.
RELAXATION = ("gamma_up", "gamma_down")
WHITENING = "whitening"

Family = Literal["apparatus", "model", "calibration"]
Choice = Mapping[str, int]  # For each term by name, how many of its levels are on.


@dataclass(frozen=True)
class Term:
    """Numbers that are freed together.

    Attributes:
        levels: From coarse to fine. Each is freed only with all those before it.
        meaning: For the user.
        needs: Terms that it multiplies. A survey cannot see that, and would trade them for it.
    """

    name: str
    family: Family
    levels: Sequence[Sequence[str]]
    meaning: str
    needs: Sequence[str] = ()

    def numbers(self, levels: int | None = None) -> list[str]:
        return [name for level in self.levels[:levels] for name in level]

    def level_in(self, free: Sequence[str]) -> int:
        """How many of its levels are among these numbers."""
        return sum(level[0] in free for level in self.levels)

    def price(self, levels: int, one_sided: bool) -> float:
        """What so many levels must gain, in twice the log-likelihood. A term that has one sign has half the chances."""
        count = len(self.numbers(levels))
        if self.family == "calibration" or not count:
            return LAG_PRICE * count
        looks = 2 if len(self.levels) > 1 else 1  # Trying all levels is worth about two separate tests.
        return float(chi2.isf(FALSE_ALARM[self.family] * (2 if one_sided else 1) / looks, count))


def optional_parameters(hypothesis: Hypothesis, plan: Plan) -> list[str]:
    """The model's parameters that the data may switch on, or that they have."""
    model = hypothesis.model
    hidden = (UNSEEN, model.iq_phase if plan.learns("angle") else None)
    return [n for n in model.parameters if (is_optional(model, n) or n in hypothesis.added) and n not in hidden]


def model_terms(names: Sequence[str]) -> list[Term]:
    return [Term(name, "model", [[name]], "a term of the device model") for name in names]


def whitening_term(hypothesis: Hypothesis, shots: int, further: int = 0) -> Term:
    """The lags in use, and some more."""
    calibration, size = hypothesis.calibration, hypothesis.calibration.channels**2
    most = min(LARGEST_ORDER, hypothesis.apparatus.bins // 2, shots // (SHOTS_FOR_A_NUMBER * size))
    lags = max(calibration.order, min(calibration.order + (further or max(PROBE_NUMBERS // size, 1)), most))
    levels = [[f"detector.whitening.{lag * size + i}" for i in range(size)] for lag in range(lags)]
    return Term(WHITENING, "calibration", levels, "colour of the noise")


def apparatus_terms(hypothesis: Hypothesis, plan: Plan, shots: int, tones: Sequence[int] = ()) -> list[Term]:
    """Those in use and those worth trying, for so many shots.

    Args:
        tones: Further frequencies to try, in units of `FREQUENCY_STEP`.
    """
    terms = _end_terms(hypothesis, plan) + _scatter_terms(hypothesis)
    # An onset at most doubles the filter's series. A cavity's is its own ring-up.
    fits = plan.scheme == "exact" and 2 * len(hypothesis.expansion) <= MOST_TERMS
    if hypothesis.expansion.onset or (fits and not isinstance(hypothesis.model, CavityModel)):
        onset = [[number("onset", k)] for k in range(12) if onset_end(k + 1) <= hypothesis.apparatus.bins // 2]
        terms.append(Term("onset", "apparatus", onset, "the measurement's strength sets in gradually"))
    if plan.detector is not None:
        terms += _detector_terms(hypothesis, shots, tones)
    if isinstance(hypothesis.model, SweptModel):
        terms += _condition_terms(hypothesis, plan, len(hypothesis.model.conditions))
    untimely = (*ENDS, *MEANS, "onset") if plan.is_steady else ()
    return [term for term in terms if term.levels and kind_of(term.levels[0][0]) not in untimely]


def _end_terms(hypothesis: Hypothesis, plan: Plan) -> list[Term]:
    # With the delay free, one more time is all that the data can fix.
    gaps = [number("tail")] if DELAY in plan.detector_names(hypothesis) else [number("tail"), number("lead")]
    terms = [Term("unrecorded time", "apparatus", [gaps], "evolution before the first sample or after the last")]
    qubits = len(z_operators(hypothesis.model))
    for end, when in (("start", "before the record"), ("end", "before the readout")):
        for kind, what in (("turn", "a turn about z"), ("loss", "a loss of coherence")):
            for q in range(qubits):
                name = f"{end} {kind}" + (f" {q + 1}" if qubits > 1 else "")
                terms.append(Term(name, "apparatus", [[number(f"{end}_{kind}", q)]], f"{what} {when}"))
    return [*terms, Term("idle wait", "apparatus", [[number("idle")]], "relaxation before the readout", RELAXATION)]


def _scatter_terms(hypothesis: Hypothesis) -> list[Term]:
    terms = []
    for name, p in hypothesis.model.parameters.items():
        is_frequency = p.scan == "frequency" and p.low < -abs(p.value) - hypothesis.rate
        in_use = number("scatter", name) in hypothesis.apparatus.numbers
        is_frequency &= not (isinstance(hypothesis.model, SweptModel) and name not in hypothesis.model.model.parameters)
        if in_use or (is_frequency and (p.free or p.value or name == "detuning")):
            meaning = f"{name} differs from shot to shot"
            terms.append(Term(f"scatter of {name}", "apparatus", [[number("scatter", name)]], meaning))
    return terms


def _detector_terms(hypothesis: Hypothesis, shots: int, tones: Sequence[int]) -> list[Term]:
    apparatus, channels, pairs = (
        hypothesis.apparatus,
        hypothesis.calibration.channels,
        len(hypothesis.calibration.angle),
    )

    def levels(kind: str, width: int, least: int, most: int) -> list[list[str]]:
        """Twice as many as are in use."""
        used = len(apparatus.names(kind)) // max(width, 1)
        tried = min(max(2 * used, least), most, shots // (10 * SHOTS_FOR_A_NUMBER * channels))
        return [[number(kind, k, i) for i in range(width)] for k in range(1, max(used, tried) + 1) if width]

    mean = levels("mean", channels, 12, min(apparatus.bins // 2, MOST_MEAN_SHAPES))
    terms = [Term("mean record", "apparatus", mean, "the mean record changes with time, alike in all shots")]
    for tone in dict.fromkeys([*(indices_of(name)[0] for name in apparatus.names("tone")), *tones]):
        names = tone_numbers(tone, channels)
        name = f"tone at {apparatus.megahertz(tone, hypothesis.dt):.4g} MHz"
        terms.append(Term(name, "apparatus", [names], "a spur that is locked to the trigger"))
    own = [number("shot_offset", c) for c in range(channels)]
    terms.append(Term("shot offset", "apparatus", [own], "each shot has an offset of its own"))
    for what, width in (("offset", channels), ("gain", len(hypothesis.calibration.widths)), ("angle", pairs)):
        drift = levels(f"drift_{what}", width, 4, MOST_DRIFT_SHAPES)
        terms.append(Term(f"{what} drift", "apparatus", drift, f"the {what} changes over the acquisition"))
    return terms


def _condition_terms(hypothesis: Hypothesis, plan: Plan, conditions: int) -> list[Term]:
    """What may differ between the conditions beside the offset, which always does."""
    calibration, apparatus = hypothesis.calibration.values(), hypothesis.apparatus
    in_use = [differing(name)[1] for name in apparatus.names("differs")]
    groups = {
        what: [n for n in calibration if n.split(".")[1] == what and plan.learns(what)] for what in ("gain", "angle")
    }
    for what, kinds in (("mean record", MEANS), ("turn", ("start_turn", "end_turn"))):
        groups[what] = list(dict.fromkeys([*(n for n in in_use if kind_of(n) in kinds), *apparatus.names(*kinds)]))
    return [
        Term(
            f"{what} by condition",
            "apparatus",
            [[number("differs", k, name) for name in names for k in range(1, conditions)]],
            f"the {what} differs between the conditions",
        )
        for what, names in groups.items()
        if 0 < len(names) * (conditions - 1) <= MOST_DIFFERENCES
    ]


def with_levels(hypothesis: Hypothesis, terms: Sequence[Term], choice: Choice | None = None) -> Hypothesis:
    """With so many levels of each term switched on, or all of them. New numbers start at zero."""
    on = [name for term in terms for name in term.numbers(None if choice is None else choice[term.name])]
    off = {name for term in terms for name in term.numbers()} - set(on)
    zeros = {name: 0.0 for name in on if kind_of(name) and name not in hypothesis.apparatus.numbers}
    hypothesis = replace(hypothesis, apparatus=hypothesis.apparatus.without(off).with_numbers(zeros))
    for term in terms:
        if term.name == WHITENING:
            order = len(term.levels) if choice is None else choice[WHITENING]
            hypothesis = replace(hypothesis, calibration=hypothesis.calibration.with_order(order))
    if choice is None:
        return hypothesis
    freed = [name for name in on if name in hypothesis.model.parameters]
    return hypothesis.with_added(list(dict.fromkeys([*(n for n in hypothesis.added if n not in off), *freed])))
