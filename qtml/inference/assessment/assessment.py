"""The last steps of a device model's fit: estimate the errors, and check."""

from collections.abc import Sequence
from dataclasses import replace

import torch

from qtml.inference.assessment.budget import axis_of_the_drive, budget, cavity_share
from qtml.inference.assessment.checks.base import Case, Check
from qtml.inference.assessment.checks.listing import run_checks
from qtml.inference.assessment.checks.misfit import UNEXPLAINED
from qtml.inference.assessment.curves import curves_of
from qtml.inference.assessment.remarks import added_terms, remarks
from qtml.inference.assessment.summary import summarize, summarize_values
from qtml.inference.assessment.uncertainty import Estimate, sandwiched, with_held
from qtml.inference.findings import RUN, Findings, Fit, Sweep
from qtml.inference.fit.candidates import candidates, optional_parameters, seeks_tones
from qtml.inference.fit.misfit import Misfit
from qtml.inference.fit.model_reduction import Comparison
from qtml.inference.fit.quadratic import invert
from qtml.inference.fit.score_test import ScoreTest, score_test
from qtml.inference.fit.scores import Scores, score_pass
from qtml.inference.fit.shared_mean import mean_innovation
from qtml.inference.fit.signal import find_signal, is_visible
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Totals
from qtml.inference.passes import Pass, Steps
from qtml.inference.plan import Plan, subset
from qtml.inference.starts.cavity_trial import Rival
from qtml.inference.terms.apparatus import Apparatus, acting
from qtml.inference.terms.base import PREFIX, Context
from qtml.inference.terms.tone import Tone, frequency_of
from qtml.inference.thresholds import THRESHOLDS
from qtml.physics.model import structure_of, vector_of
from qtml.physics.models.cavity import CavityModel
from qtml.physics.models.swept import SweptModel
from qtml.shots.batch import batches
from qtml.shots.shots import Shots


def assess(
    hypothesis: Hypothesis,
    shots: Shots,
    plan: Plan,
    holds_detector: bool | None = None,
    earlier: ScoreTest | None = None,
    scores: Scores | None = None,
    rival: Rival | None = None,
    misfit: Misfit | None = None,
) -> Steps[Findings]:
    """All that is said of a hypothesis that was fitted to `shots`.

    Args:
        holds_detector: Whether the calibration was learned before the device and then held. By default it was if the
            objective is the outcome, which cannot fix it.
        earlier: A score test on the same shots. If it was made near this hypothesis, it need not be made again.
        scores: Those of the pass in which the climb converged, if it was made `for_checks`.
        rival: The cavity that was tried and not kept.
        misfit: A test for one, if it was made with these terms.
    """
    if not hypothesis.apparatus.source:  # It was resumed from a checkpoint of format 1.
        hypothesis = replace(hypothesis, apparatus=Apparatus.ideal(shots))
    plan = plan.for_shots(shots)
    sample, free = subset(hypothesis, shots, THRESHOLDS.check_shots), plan.moved(hypothesis)
    if scores is None:
        scores = yield from score_pass("errors", hypothesis, free, shots, plan.target, for_checks=True, on_device=True)
    totals = scores.of_the_shots.with_known(hypothesis, free)
    test = yield from _test_of_held_terms(hypothesis, shots, plan, totals, earlier)
    signal = yield from find_signal(hypothesis, shots, plan)
    blind = () if is_visible(signal.strength, plan) else _efficiencies(hypothesis, free)
    joint = replace(Estimate.of(hypothesis, free, test.totals.of(range(len(free)))), blind=blind)
    holds_detector = plan.target == "outcome" if holds_detector is None else holds_detector
    estimate = replace(
        (yield from estimate_errors(hypothesis, totals, shots, sample, plan, holds_detector)), blind=blind
    )

    given = set(hypothesis.model.parameters) - set(optional_parameters(hypothesis, plan))
    shares = {term: effect.covariance for term, effect in budget(joint, test, given).items()}
    shares |= axis_of_the_drive(joint) | cavity_share(joint, plan, rival)
    findings = summarize(estimate, shares, shots.truth.parameters if shots.truth else {})
    reduction = Comparison.of(hypothesis, shots, plan).error_of(hypothesis) if hypothesis.space else None
    case = Case(plan, joint, estimate, test, scores, shots, sample, signal, reduction, rival, misfit)
    checks = yield from run_checks(case)
    is_suspect = any(check.name == UNEXPLAINED and not check.passed for check in checks)
    yield Pass("curves for the report", hypothesis, shots[:0])
    return replace(
        findings,
        reduction=reduction,
        sweep=Sweep(model.conditions, model.vary) if isinstance(model := hypothesis.model, SweptModel) else None,
        added={name: replace(x, suspect=is_suspect or None) for name, x in added_terms(test, joint).items()} or None,
        apparatus={name.removeprefix(PREFIX): x for name, x in hypothesis.apparatus.numbers.items()} or None,
        remarks=remarks(hypothesis, findings, shots) or None,
        fit=_fit(hypothesis, plan, test),
        checks={check.name: check.entry() for check in checks},
        curves=curves_of(hypothesis, list(batches(sample))),
    )


def unfinished_findings(hypothesis: Hypothesis, step: str) -> Findings:
    """Of a fit that was stopped in this step: the values so far, with no errors, and a failed check."""
    advice = (
        "The fit was stopped before its end, so these values are not its result, and have no errors. "
        f"Go on: lightning fit --ckpt_path {RUN} --trainer.max_time null"
    )
    check = Check("converged", False, f"stopped in the step {step}", advice)
    return replace(summarize_values(hypothesis.model, {}), checks={check.name: check.entry()})


def _test_of_held_terms(
    hypothesis: Hypothesis, shots: Shots, plan: Plan, totals: Totals, earlier: ScoreTest | None
) -> Steps[ScoreTest]:
    if earlier and (earlier.scores.target, earlier.totals.shots) != (plan.target, len(shots)):
        earlier = None
    lines = []
    if seeks_tones(plan) and plan.target != "outcome":
        if earlier and plan.extend != "nothing":
            lines = [frequency_of(name) for name in acting(Tone, earlier.names[len(earlier.free) :])]
        else:
            lines = (yield from mean_innovation(hypothesis, shots)).new_lines(even_if_weak=True)
    free, terms = plan.moved(hypothesis), candidates(Context(hypothesis, plan, len(shots), lines), to_assess=True)
    moved = earlier.moved_to(hypothesis, free, terms, totals) if earlier else None
    return moved or (yield from score_test(hypothesis, free, terms, shots, plan.target, on_device=True))


def estimate_errors(
    hypothesis: Hypothesis, totals: Totals, shots: Shots, sample: Shots, plan: Plan, holds_detector: bool
) -> Steps[Estimate]:
    """The statistical covariance, with that of a calibration which was learned before the fit and then held."""
    own, held = plan.device_names(hypothesis), plan.detector_names(hypothesis)
    if not (holds_detector and held):
        return (yield from _robust_errors(hypothesis, plan.moved(hypothesis), totals, shots, sample, plan))
    totals = totals.of(range(len(own)))
    estimate = yield from _robust_errors(hypothesis, own, totals, shots, sample, plan)
    names, calibrating = own + held, subset(hypothesis, shots, THRESHOLDS.refine_shots)
    earlier = yield from score_pass("errors of the calibration", hypothesis, names, calibrating, plan.calibrating)
    covariance = invert(earlier.totals.information, hypothesis.limits(names)[2])[len(own) :, len(own) :]
    coupled = yield from score_pass("errors of the calibration", hypothesis, names, calibrating, plan.target)
    coupling = coupled.of_the_shots.information[: len(own), len(own) :] * totals.shots / len(calibrating)
    return with_held(estimate, held, covariance, coupling)


def _robust_errors(
    hypothesis: Hypothesis, names: Sequence[str], totals: Totals, shots: Shots, sample: Shots, plan: Plan
) -> Steps[Estimate]:
    """The sandwich, with its Hessian from the sample. Only all the shots can say that the fit is at no maximum."""
    plain = Estimate.of(hypothesis, names, totals)
    estimate = yield from sandwiched(plain, totals, sample, plan.target)
    # Along a ridge that only a known value holds, the curvature of a sample is mostly noise.
    if not estimate.is_maximum and len(sample) < len(shots):
        estimate = yield from sandwiched(plain, totals, shots, plan.target)
    return estimate


def _efficiencies(hypothesis: Hypothesis, names: Sequence[str]) -> tuple[str, ...]:
    """Those of the model's parameters that act on nothing but the record."""
    model, system, found = hypothesis.model, hypothesis.system(), []
    for name, (low, high, size) in zip(names, hypothesis.limits(names).T, strict=True):
        if name in model.parameters:
            value = model.values[name]
            other = value + min(0.1 * size, high - value) if value < high else max(value - 0.1 * size, low)
            moved = hypothesis.system(vector_of(model.with_values(**{name: other})))
            same = [torch.allclose(a, b, rtol=0, atol=1e-12) for a, b in zip(system, moved, strict=True)]
            if same.count(False) == 1 and not same[system._fields.index("measurement")]:
                found.append(name)
    return tuple(found)


def _fit(hypothesis: Hypothesis, plan: Plan, test: ScoreTest) -> Fit:
    model = hypothesis.model
    return Fit(
        shots=round(test.totals.shots),
        log_likelihood=test.totals.log_likelihood,
        order=hypothesis.expansion.order,
        free=plan.device_names(hypothesis),
        detector_numbers=len(plan.detector_names(hypothesis)),
        values=model.values,
        bounds={name: [p.low, p.high] for name, p in model.parameters.items()},
        objective=plan.target,
        scheme=plan.scheme,
        structure=structure_of(model) | ({"fock_states": model.fock_states} if isinstance(model, CavityModel) else {}),
        known={known.name: [known.value, known.stderr] for known in hypothesis.known} or None,
    )
