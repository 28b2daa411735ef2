"""Checks of a fit on its own predictions: the innovations and the outcomes."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.stats import chi2, poisson
from torch.nn.functional import pad

from qtml.inference.innovations import innovations
from qtml.inference.likelihood import Likelihood
from qtml.physics.operators import to_matrix
from qtml.shots.batch import Batch

ALARM = 0.004  # The level of each test. There are about eight, so together they raise a false alarm in some 3% of fits.
LAGS = 12
BIN_WIDTH = 0.04  # The paper's δ.
FORBIDDEN = 1e-5
WILD_SHARE = 1e-4


@dataclass
class Check:
    """One check's verdict. `finding` says what was seen, and `advice` what to try if that is a failure."""

    name: str
    passed: bool
    finding: str
    advice: str
    details: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def tested(cls, name: str, p_value: float, finding: str, advice: str, **details: Any) -> "Check":
        p_value = min(float(p_value), 1.0)
        return cls(name, p_value > ALARM, finding, advice, {"p_value": p_value} | details)

    def entry(self) -> dict[str, Any]:
        advice = {} if self.passed else {"advice": self.advice}
        return {"passed": bool(self.passed), "finding": self.finding} | advice | self.details


def check_innovations(likelihood: Likelihood, batches: Sequence[Batch]) -> list[Check]:
    """Under the right model they are white, of unit variance, and without a mean in any setting."""
    shots = batches[0].shots
    channels, settings = shots.channels, len(shots.preparations) * (len(shots.axes) + 1)
    products, pairs, fourth = np.zeros((LAGS + 1, channels, channels)), np.zeros(LAGS + 1), np.zeros(channels)
    sums, counts = np.zeros((settings, channels)), np.zeros(settings)
    for batch in batches:
        found, observed = innovations(likelihood, batch)
        flat, bins = pad(found, (0, 0, 0, LAGS)).flatten(0, 1).T.contiguous(), observed.sum(1).cpu().numpy()
        for lag in range(LAGS + 1):
            products[lag] += [[float(a[lag:] @ b[: len(b) - lag]) for b in flat] for a in flat]
            pairs[lag] += (bins - lag).clip(0).sum()
        products[0] += np.diag([float(a.square().sum() - a @ a) for a in flat])  # `sum` keeps more digits.
        fourth += flat.square().square().sum(1).cpu().numpy()
        setting = (batch.preparation * (len(shots.axes) + 1) + batch.axis + 1).cpu().numpy()
        np.add.at(sums, setting, found.sum(1).cpu().numpy())
        np.add.at(counts, setting, bins)
    if pairs[1] < 100:
        return []

    variance = products[0].diagonal() / pairs[0]
    lags = np.flatnonzero(pairs >= 100)[1:]
    correlation = products[lags] / pairs[lags, None, None] / np.sqrt(np.outer(variance, variance))
    worst = np.unravel_index(np.abs(correlation).argmax(), correlation.shape)
    white = Check.tested(
        "white innovations",
        chi2.sf((correlation**2 * pairs[lags, None, None]).sum(), correlation.size),
        f"largest correlation {correlation[worst]:+.4f}, at lag {lags[worst[0]]}",
        "The noise is coloured, which biases the fit. Let the whitening be learned (ExperimentalDataModule, with "
        "`detector.whitening` left out), raise its order, or rebin; else the model lacks some dynamics.",
        autocorrelation=correlation.diagonal(axis1=1, axis2=2).tolist(),
    )
    cross = products[0][np.triu_indices(channels, 1)] ** 2 / pairs[0]
    excess = (variance - 1) ** 2 * pairs[0] / (fourth / pairs[0] - variance**2)
    unit = Check.tested(
        "unit variance",
        chi2.sf(excess.sum() + cross.sum(), channels + cross.size),
        "variance " + ", ".join(f"{v:.4f}" for v in variance),
        "The records are not scaled as increments. Let the detector's `gain` and `skew` be learned, and check `dt`.",
        variance=variance.tolist(),
    )
    seen = np.flatnonzero(counts)
    z = sums[seen] / np.sqrt(counts[seen, None] * variance)
    preparation, axis = divmod(int(seen[np.abs(z).max(1).argmax()]), len(shots.axes) + 1)
    where = f"{shots.preparations[preparation]}, {('no readout', *shots.axes)[axis]}"
    centred = Check.tested(
        "zero mean",
        chi2.sf((z**2).sum(), z.size),
        f"largest mean {np.abs(z).max():.1f} σ, in setting ({where})",
        "A setting's records are off. Look for a mislabelled or sign-flipped group with `qtml inspect`, let the "
        "detector's `offset` be learned, or free `spam`.",
    )
    return [white, unit, centred]


def self_consistency(predicted: NDArray[Any], happened: NDArray[Any]) -> dict[str, Any]:
    """The paper's measure: bin the predicted probabilities by δ = 0.04, and compare each bin with what happened.

    `epsilon` is the root mean square of the differences, weighted by the shots in each bin.
    """
    predicted = np.clip(predicted, 0, 1).astype(float)
    bins = np.minimum(predicted / BIN_WIDTH, round(1 / BIN_WIDTH) - 1).astype(int)
    count = np.bincount(bins)
    mean, observed, variance = (
        np.bincount(bins, w)[count > 0] / count[count > 0] for w in (predicted, happened, predicted * (1 - predicted))
    )
    count = count[count > 0]
    epsilon = float(np.sqrt((count * (observed - mean) ** 2).sum() / count.sum()))
    return {
        "predicted": mean,
        "observed": observed,
        "stderr": np.sqrt(variance / count),
        "count": count,
        "epsilon": epsilon,
    }


def check_predictions(likelihood: Likelihood, batches: Sequence[Batch]) -> list[Check]:
    """Outcomes come as often as predicted, few bins are wild, and the model has no complaint of its own."""
    labels, shots = likelihood.hypothesis.labels, batches[0].shots
    axes = [axis for axis, _ in labels.readouts]
    first_of_axis = torch.tensor([*map(axes.index, axes), len(axes)])
    predicted, happened, forbidden, rejected, bins, finals = [], [], 0, 0, 0, []
    for batch in batches:
        found, row = likelihood.evaluate(batch), likelihood.rows(batch)[1].cpu()
        read, final = row < len(axes), found.final.cpu().double()
        predicted.append((likelihood.effects[first_of_axis[row]] * final).sum(1)[read].numpy())
        happened.append((row == first_of_axis[row])[read].numpy())
        forbidden += int((found.probability < FORBIDDEN).sum())
        rejected, bins = rejected + int(found.rejected.sum()), bins + int(batch.shots.length.sum())
        finals.append(final[:: len(final) // 200 + 1])
    advice = "Look for glitches or clipping with `qtml inspect`. If the signal is very strong, use narrower bins."
    checks = [
        Check(
            "wild bins",
            rejected <= WILD_SHARE * bins,
            f"{rejected:,} of {bins:,} bins rejected",
            advice,
            {"count": rejected},
        )
    ]
    if shots.has_readout or any(map(len, predicted)):
        table = self_consistency(np.concatenate(predicted), np.concatenate(happened))
        enough = (table["stderr"] * table["count"]) ** 2 >= 5
        z = (table["observed"] - table["predicted"])[enough] / table["stderr"][enough]
        expected = 0.01 * FORBIDDEN * table["count"].sum() + ALARM / 4
        p_value = min(chi2.sf((z**2).sum(), len(z)) if len(z) else 1, poisson.sf(forbidden - 1, expected))
        finding = f"ε = {table['epsilon']:.4f}" + (
            f"; {forbidden} outcomes that the model forbids" if forbidden else ""
        )
        advice = "Outcomes do not come as predicted. Free `spam`, and check the outcome labels with `qtml inspect`."
        checks.append(Check.tested("calibrated predictions", p_value, finding, advice))
    visited = torch.cat([*finals, likelihood.initial])
    for name, (passed, finding, advice) in likelihood.hypothesis.model.checks(to_matrix(visited)).items():
        checks.append(Check(name, passed, finding, advice))
    return checks
