"""A look at the records before any fit: is there a carrier, and are the bins too narrow for their filter?"""

from dataclasses import replace

import torch

from qtml.detector.calibration import Calibration
from qtml.detector.mean_lines import MeanLines
from qtml.detector.spectrum import advised_rebin, colour_of
from qtml.errors import QtmlError
from qtml.inference.likelihood.hypothesis import Hypothesis
from qtml.inference.likelihood.priors import Known
from qtml.inference.passes import Decision, Pass, Steps
from qtml.inference.plan import Plan
from qtml.inference.starts.start import initial_hypothesis
from qtml.labels import PREPARATIONS, SECOND_EXCITED, STEADY
from qtml.physics.model import DeviceModel, tensors_of
from qtml.physics.operators import operator
from qtml.shots.discrete import are_sparse_counts
from qtml.shots.shots import Shots

OVERSAMPLED = "The records are oversampled, or their spectrum has deep nulls."
SAMPLED_BINS = 100_000


def look_at_records(model: DeviceModel, shots: Shots, plan: Plan, known: tuple[Known, ...]) -> Steps[Hypothesis]:
    """The model as given, with the bins to fit and a calibration from the records' moments."""
    yield Pass("spectrum and moments", Hypothesis(model, Calibration.identity(shots.channels), shots.dt), shots[:0])
    require_voltages(shots)
    rebin = rebin_factor(model, shots, plan)
    if rebin > 1:
        yield Decision(f"{OVERSAMPLED} Rebinning them by {rebin}, to bins of {rebin * shots.dt:g} µs")
    return initial_hypothesis(model, shots, plan, known, rebin)


def require_voltages(shots: Shots) -> None:
    """A qubit's filter knows only Gaussian noise. Counts and a third prepared level are for the chain of levels."""
    undriven = "an undriven system, with configs/jumps.yaml or configs/readout.yaml"
    if shots.preparations == (*PREPARATIONS, SECOND_EXCITED) and SECOND_EXCITED in shots.preparation:
        raise QtmlError(f"Some shots are prepared in f. qtml fits those only for {undriven}. Otherwise leave them out.")
    some = shots.spread(200)
    if are_sparse_counts(replace(some, length=some.length.clip(max=SAMPLED_BINS // len(some))).packed_samples()):
        raise QtmlError(
            "The records are photon counts. Counts from a driven emitter cannot be fitted, since this filter is "
            f"that of homodyne or heterodyne voltages. qtml fits counts only for {undriven}."
        )


def rebin_factor(model: DeviceModel, shots: Shots, plan: Plan) -> int:
    """Refuse records that ride on a carrier, and return the factor by which the fit is to rebin them."""
    if plan.detector is None:
        return 1
    if (frequency := carrier_of(model, shots)) is not None:
        raise QtmlError(carrier_advice(frequency))
    colour = colour_of(shots)
    if colour is None or not colour.is_hard or (factor := advised_rebin(shots)) == 1:
        return 1
    told_of_samples = not all(map(plan.learns, ("offset", "gain", "skip"))) or plan.detector.whitening is not None
    if plan.rebin and shots.waveforms is None and not told_of_samples:
        return factor
    if colour.is_hopeless and not told_of_samples:
        raise QtmlError(rebin_advice(shots, factor))
    return 1


def carrier_of(model: DeviceModel, shots: Shots) -> float | None:
    """The frequency in MHz, if the qubit's signal has not been demodulated."""
    measured = [operator(m[0]) for m in model.operators(tensors_of(model)).measured]
    if shots.channels > 2 or len(measured) > 1 or shots.waveforms is not None or not shots.longest:
        return None
    if STEADY in shots.preparations:  # With no trigger, no mean record shows a carrier.
        return None
    (c,) = measured
    oscillates = any(p.scan == "frequency" and (p.free or p.value) for p in model.parameters.values())
    fluoresces = len(c) == 2 and not torch.allclose(c @ c.mH, c.mH @ c)
    return MeanLines(shots).carrier(single_line_is_qubit=fluoresces or (shots.channels == 1 and oscillates))


def carrier_advice(frequency: float) -> str:
    return (
        f"The qubit's signal rides on a carrier of {frequency:g} MHz. Remove it with the mapping key `demodulate`, "
        f"and give the intermediate frequency exactly if you know it: --data.mapping.demodulate {frequency:g}"
    )


def rebin_advice(shots: Shots, factor: int) -> str:
    remainder = " --data.mapping.remainder trim" if (shots.length % factor).any() else ""
    return f"{OVERSAMPLED} Add up {factor} samples into each bin: --data.mapping.rebin {factor}{remainder}"
