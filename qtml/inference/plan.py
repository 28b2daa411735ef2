"""`Plan`: what a fit is asked to do, and so which numbers it learns and on how many shots."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

from qtml.detector.known import Detector
from qtml.inference.likelihood.filter_pass import Target
from qtml.inference.likelihood.hypothesis import DELAY, Hypothesis
from qtml.inference.thresholds import THRESHOLDS
from qtml.labels import STEADY
from qtml.physics.sweep import Scheme
from qtml.shots.screening import KEY as SCREENING
from qtml.shots.shots import Shots


@dataclass(frozen=True)
class Plan:
    """A fit's settings.

    Attributes:
        detector: What is known of the detection chain; None for records that are increments already.
        target: The objective.
        scheme: That of the last climb. The steps before it use the exact filter.
        search: Whether to look for a better start than the model's values.
        extend: Which terms the fit may add: none, those of the apparatus, or the model's optional ones as well.
        rebin: Whether it may widen the bins by itself. If not, it says how to.
        all_shots: Whether the terms are chosen on all the shots, and not on a large sample.
        tries_larger_models: Whether a readout cavity and a third level are among the model's optional terms.
        is_steady: Whether the shots start in the steady state, so that no term may depend on the time within one.
        vary: The parameters that have one value for each condition.
    """

    detector: Detector | None = None
    target: Target = "joint"
    scheme: Scheme = "exact"
    search: bool = True
    extend: Literal["nothing", "apparatus", "everything"] = "nothing"
    rebin: bool = True
    all_shots: bool = True
    tries_larger_models: bool = True
    is_steady: bool = False
    vary: tuple[str, ...] = ()

    def for_shots(self, shots: Shots) -> "Plan":
        """In the steady state nothing marks the time, so there is no delay to learn.

        Outcomes that have slipped against their records leave a misfit for which a larger model would take the credit.
        """
        if STEADY not in shots.preparations:
            has_slipped = self.target != "record" and "slip" in shots.provenance.get(SCREENING, ())
            return replace(self, tries_larger_models=False) if has_slipped else self
        detector = replace(self.detector, delay=0.0) if self.detector and self.learns("delay") else self.detector
        return replace(self, detector=detector, tries_larger_models=False, is_steady=True)

    @property
    def calibrating(self) -> Target:
        """The objective of the steps before the last. The outcomes alone cannot fix a calibration."""
        return "record" if self.target == "record" else "joint"

    def learns(self, quantity: str) -> bool:
        """Whether this key of `Detector` is left to the fit."""
        return self.detector is not None and self.detector.learns(quantity)

    def device_names(self, hypothesis: Hypothesis) -> list[str]:
        """The model's parameters that are learned."""
        return [name for name in hypothesis.model.free if name != self.redundant_phase(hypothesis)]

    def redundant_phase(self, hypothesis: Hypothesis) -> str | None:
        """The model's phase, if the angle of an IQ pair stands for it. A lone channel has no angle."""
        return hypothesis.model.iq_phase if self.learns("angle") and len(hypothesis.calibration.angle) else None

    def detector_names(self, hypothesis: Hypothesis) -> list[str]:
        """The numbers of the calibration and of the apparatus that are learned."""
        names = [] if self.detector is None else hypothesis.calibration.learned(self.detector)
        names = [name for name in names if name != DELAY or self.fits_delay(hypothesis)]
        return names + list(hypothesis.apparatus.numbers)

    def fits_delay(self, hypothesis: Hypothesis) -> bool:
        """A delay that was dropped is held at zero. `with_free_delay` moves one off zero that is to be fitted."""
        return self.learns("delay") and bool(hypothesis.calibration.delay.any())

    def free(self, hypothesis: Hypothesis) -> list[str]:
        return self.device_names(hypothesis) + self.detector_names(hypothesis)

    def moved(self, hypothesis: Hypothesis) -> list[str]:
        """The numbers that the last climb can move."""
        return self.device_names(hypothesis) if self.target == "outcome" else self.free(hypothesis)


def subset(hypothesis: Hypothesis, shots: Shots, sizes: tuple[int, int]) -> Shots:
    """A fair sample of the shots, of a size that suits the cost of filtering them. `sizes` is one of `Thresholds`."""
    most, least = sizes
    size = max(least, min(most, most * THRESHOLDS.small_state**2 // len(hypothesis.labels.space) ** 2))
    bins = shots.length.mean() / hypothesis.calibration.rebin
    return shots.spread(max(THRESHOLDS.least_sample, min(size, int(size * THRESHOLDS.sample_bins / (bins + 1)))))


def growing(sample: Shots, shots: Shots) -> Iterator[Shots]:
    """The sample, and then ever larger ones, for a question that it leaves open. The last is all the shots."""
    yield sample
    while len(sample) < len(shots):
        yield (sample := shots.spread(THRESHOLDS.next_sample * len(sample)))
