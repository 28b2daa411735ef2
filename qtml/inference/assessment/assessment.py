"""The last steps of a device model's fit: estimate the errors, and check."""

from dataclasses import replace
from typing import Any

import torch

from qtml.inference.assessment.budget import axis_of_the_drive, budget
from qtml.inference.assessment.checks.base import Case, Check
from qtml.inference.assessment.checks.basics import (
    check_convergence,
    check_count,
    check_reduction,
    check_signal,
    efficiencies,
    is_visible,
    signal_strength,
)
from qtml.inference.assessment.checks.consistency import check_consistency
from qtml.inference.assessment.checks.innovations import check_innovations
from qtml.inference.assessment.checks.omitted import check_omitted_terms
from qtml.inference.assessment.checks.predictions import check_predictions
from qtml.inference.assessment.curves import curves_of
from qtml.inference.assessment.remarks import added_terms, remarks
from qtml.inference.assessment.summary import summarize
from qtml.inference.assessment.uncertainty import Estimate, invert, sandwiched, with_held
from qtml.inference.findings import Findings, Fit, Sweep
from qtml.inference.fit.candidates import (
    UNSEEN,
    Term,
    apparatus_terms,
    model_terms,
    optional_parameters,
    whitening_term,
)
from qtml.inference.fit.model_reduction import Comparison
from qtml.inference.fit.score_test import Survey
from qtml.inference.fitting import numerical_failures
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.likelihood import Likelihood, Totals
from qtml.inference.likelihood.scores import Tally
from qtml.inference.plan import REFINE_SHOTS, Passes, Plan, subset
from qtml.inference.terms.apparatus import OF_THE_DETECTOR, PREFIX, Apparatus, kind_of
from qtml.physics.model import structure_of
from qtml.physics.models.cavity import CavityModel
from qtml.physics.models.swept import SweptModel
from qtml.shots.batch import Batch
from qtml.shots.shots import Shots

CHECK_SHOTS = (40_000, 8000)  # For the Hessian, the innovations and the report's curves.


def assess(
    hypothesis: Hypothesis,
    shots: Shots,
    plan: Plan,
    detector_was_fitted: bool = True,
    device: torch.device | str = "cpu",
    earlier: Survey | None = None,
    tally: Tally | None = None,
) -> Findings:
    """All that is said of a hypothesis that was fitted to `shots`.

    Args:
        detector_was_fitted: Whether the calibration was fitted together with the device, and not before it.
        earlier: A survey of the same shots. If it was made near this hypothesis, it need not be made again.
        tally: That of the pass in which the climb converged, if it kept one.
    """
    if not hypothesis.apparatus.source:  # It was resumed from a checkpoint of format 1.
        hypothesis = replace(hypothesis, apparatus=Apparatus.ideal(shots))
    plan = plan.for_shots(shots)
    with numerical_failures():
        batches: Any = Passes(shots, device)
        sample, free = subset(hypothesis, shots, CHECK_SHOTS), plan.moved(hypothesis)
        tally = tally or Tally.of(hypothesis, free, batches, plan.target)
        terms = _terms(hypothesis, plan, len(shots))
        totals = tally.totals.with_known(hypothesis, free)
        is_alike = earlier and (earlier.source.target, earlier.totals.shots) == (plan.target, totals.shots)
        survey = earlier.carried_to(hypothesis, free, terms, totals) if earlier and is_alike else None
        survey = survey or Survey.of(hypothesis, free, terms, batches, plan.target)
        signal = signal_strength(hypothesis, sample, len(shots))
        blind = () if is_visible(signal, plan) else efficiencies(hypothesis, free)
        joint = replace(Estimate.of(hypothesis, free, survey.totals.of(range(len(free)))), blind=blind)
        estimate = replace(_errors(hypothesis, totals, shots, sample, plan, detector_was_fitted), blind=blind)

        given = set(hypothesis.model.parameters) - set(optional_parameters(hypothesis, plan))
        shares = {term: effect.covariance for term, effect in budget(joint, survey, given).items()}
        shares |= axis_of_the_drive(joint)
        findings = summarize(estimate, shares, shots.truth.parameters if shots.truth else {})
        checks = _checks(Case(plan, joint, survey, tally, batches, sample), estimate, signal)
        reduction = None
        if hypothesis.space:
            reduction = Comparison.of(hypothesis, shots, plan).error_of(hypothesis)
            checks.append(check_reduction(reduction))
        return replace(
            findings,
            reduction=reduction,
            sweep=Sweep(model.conditions, model.vary) if isinstance(model := hypothesis.model, SweptModel) else None,
            added=added_terms(survey, joint) or None,
            apparatus={name.removeprefix(PREFIX): x for name, x in hypothesis.apparatus.numbers.items()} or None,
            remarks=remarks(hypothesis, findings, shots) or None,
            fit=_fit(hypothesis, plan, survey),
            checks={check.name: check.entry() for check in checks},
            curves=curves_of(hypothesis, sample),
        )


def _terms(hypothesis: Hypothesis, plan: Plan, shots: int) -> list[Term]:
    """All that the fit has added or held."""
    model, calibration = hypothesis.model, hypothesis.calibration
    hidden = (UNSEEN, model.iq_phase if plan.learns("angle") else None)
    held = [n for n in model.parameters if (n not in model.free or n in hypothesis.added) and n not in hidden]
    terms = apparatus_terms(hypothesis, plan, shots) + model_terms(held)
    if plan.target == "outcome":  # That objective holds the apparatus, and the outcomes say nothing of the detector.
        firsts = ((term, term.levels[0][0]) for term in terms)
        return [
            t for t, name in firsts if kind_of(name) not in OF_THE_DETECTOR and name not in hypothesis.apparatus.numbers
        ]
    # A first lag would change which bins are scored, if some are skipped.
    if plan.detector is not None and plan.detector.whitening is None and (calibration.order or not calibration.skip):
        terms.append(whitening_term(hypothesis, shots, further=1))
    return terms


def _errors(
    hypothesis: Hypothesis, totals: Totals, shots: Shots, sample: list[Batch], plan: Plan, detector_was_fitted: bool
) -> Estimate:
    """The statistical covariance, with that of a calibration which was learned before the fit and then held."""
    own, held = plan.device_names(hypothesis.model), plan.detector_names(hypothesis)
    if detector_was_fitted or not held:
        return sandwiched(Estimate.of(hypothesis, plan.moved(hypothesis), totals), totals, sample, plan.target)
    totals = totals.of(range(len(own)))
    estimate = sandwiched(Estimate.of(hypothesis, own, totals), totals, sample, plan.target)
    likelihood, calibrating = Likelihood(hypothesis, own + held), subset(hypothesis, shots, REFINE_SHOTS)
    earlier = likelihood.totals(calibrating, plan.calibrating).with_known(hypothesis, own + held)
    covariance = invert(earlier.information, hypothesis.limits(own + held)[2])[len(own) :, len(own) :]
    coupled = likelihood.totals(calibrating, plan.target)
    coupling = coupled.information[: len(own), len(own) :] * totals.shots / coupled.shots
    return with_held(estimate, held, covariance, coupling)


def _checks(case: Case, estimate: Estimate, signal: float | None) -> list[Check]:
    checks = [check_convergence(estimate)] + ([] if signal is None else [check_signal(signal, case.plan)])
    consistency, disagreement = check_consistency(case)
    checks += check_innovations(case) + check_predictions(case, disagreement) + check_omitted_terms(case)
    return checks + consistency + check_count(case, len(estimate.names))


def _fit(hypothesis: Hypothesis, plan: Plan, survey: Survey) -> Fit:
    model = hypothesis.model
    return Fit(
        shots=round(survey.totals.shots),
        log_likelihood=survey.totals.log_likelihood,
        order=hypothesis.expansion.order,
        free=plan.device_names(model),
        detector_numbers=len(plan.detector_names(hypothesis)),
        values=model.values,
        bounds={name: [p.low, p.high] for name, p in model.parameters.items()},
        objective=plan.target,
        scheme=plan.scheme,
        structure=structure_of(model) | ({"fock_states": model.fock_states} if isinstance(model, CavityModel) else {}),
        known={known.name: [known.value, known.stderr] for known in hypothesis.known} or None,
    )
