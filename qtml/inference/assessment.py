"""All that is said of a device model after its fit: errors and checks."""

from typing import Any

import torch

from qtml.detector.known import Detector
from qtml.inference.checks.records import Check, check_innovations, check_predictions
from qtml.inference.checks.scores import check_scores
from qtml.inference.hypothesis import Hypothesis
from qtml.inference.likelihood import Likelihood, Target
from qtml.inference.start import ORDER_SHOTS, SHOTS_FOR_A_NUMBER, detector_names, device_names, subset
from qtml.inference.summary import summarize
from qtml.inference.uncertainty import Estimate, estimate, invert
from qtml.shots.batch import Batch, IndexBatches
from qtml.shots.shots import Shots

INNOVATION_SHOTS = (40_000, 8000)
LEAST_SHOTS = 30


class Passes:
    """The shots as batches that can be gone through many times, and are made only when needed."""

    def __init__(self, shots: Shots, device: torch.device | str = "cpu") -> None:
        self.shots, self.device, self.indices = shots, device, list(IndexBatches(shots))

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, i: int) -> Batch:
        return Batch.of(self.shots, self.indices[i]).to(self.device)


def assess(
    hypothesis: Hypothesis,
    shots: Shots,
    target: Target,
    detector: Detector | None,
    detector_was_fitted: bool = True,
    device: torch.device | str = "cpu",
) -> dict[str, Any]:
    """The entries of `results.json` for a hypothesis that was fitted to `shots`.

    Args:
        detector_was_fitted: Whether the calibration was fitted together with the device, and not before it.
    """
    batches: Any = Passes(shots, device)
    own, electronic = device_names(hypothesis.model, detector), detector_names(hypothesis, detector)
    if detector_was_fitted or not electronic:
        found = estimate(hypothesis, own + electronic, batches, target)
    else:
        totals = Likelihood(hypothesis, own + electronic).totals(subset(hypothesis, shots, ORDER_SHOTS), "joint")
        covariance = invert(totals.information, hypothesis.limits(own + electronic)[2])[len(own) :, len(own) :]
        found = estimate(hypothesis, own, batches, target, electronic, covariance)

    likelihood = Likelihood(hypothesis)
    checks = [_converged(found), *check_innovations(likelihood, subset(hypothesis, shots, INNOVATION_SHOTS))]
    checks += check_predictions(likelihood, batches) + check_scores(found, batches, target)
    checks += _too_few(len(shots), len(found.names))
    summary = summarize(found, shots.truth.parameters if shots.truth else {})
    summary["fit"] = {
        "shots": len(shots),
        "log_likelihood": found.totals.log_likelihood,
        "order": hypothesis.expansion.order,
    }
    summary["fit"] |= {"free": own, "detector_numbers": len(electronic), "values": hypothesis.model.values}
    summary["fit"]["bounds"] = {n: [p.low, p.high] for n, p in hypothesis.model.parameters.items()}
    return summary | {"checks": {check.name: check.entry() for check in checks}}


def _too_few(shots: int, numbers: int) -> list[Check]:
    """The errors come from the scatter between shots, however long each one is."""
    least = LEAST_SHOTS + SHOTS_FOR_A_NUMBER * numbers
    advice = f"The errors and the other checks need at least {least} training shots. Give more, or fit fewer numbers."
    return [Check("enough shots", False, f"{shots} shots for {numbers} numbers", advice)] if shots < least else []


def _converged(found: Estimate) -> Check:
    finding = f"{found.distance:.2f} σ from the optimum" if found.is_maximum else "not at a maximum of the likelihood"
    advice = "The errors hold only at the optimum. Raise `trainer.max_epochs`, or use `optimizer: fisher` and `search`."
    return Check("converged", found.is_maximum and found.distance < 1, finding, advice, {"distance": found.distance})
