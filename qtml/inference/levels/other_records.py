"""A fitted chain on other records than its own: noticing that it no longer fits them, and mending that."""

import logging
from dataclasses import replace
from itertools import permutations

import numpy as np

from qtml.errors import QtmlError
from qtml.inference.levels.baseline import Rows
from qtml.inference.levels.chain import Chain
from qtml.inference.levels.densities import Gaussian
from qtml.inference.levels.posterior import Posterior
from qtml.inference.levels.search import Search, blank_chain, most_lags_of
from qtml.inference.levels.traces import sample_of
from qtml.inference.terms.apparatus import source_of
from qtml.inference.thresholds import THRESHOLDS
from qtml.inference.trajectories.jumps import first_bins
from qtml.shots.pieces import in_pieces
from qtml.shots.shots import Shots

log = logging.getLogger(__name__)

LEAST_BINS, COMPARED_BINS = 200, 20_000
HARMLESS = 0.3  # The share by which the scatter about the levels may differ from the fitted noise.
CLEARLY_WORSE = 20.0  # In χ²: what another order of the levels must lose.
REMEDY = "Use `learner.recalibrated(shots)`, or give `lightning predict` the flag --recalibrate."


def warn_if_foreign(chain: Chain, shots: Shots) -> None:
    """Say so if other shots than those of the fit lack its baseline, or lie elsewhere than its levels."""
    if not len(shots) or source_of(shots) == chain.baseline.source:
        return
    if chain.baseline.components:
        log.warning("The fitted records had a drift or a tone, which is not corrected in others. %s", REMEDY)
        return
    posterior = Posterior(chain, chain.traces(first_bins(shots, COMPARED_BINS)))
    if posterior.scored.sum() < LEAST_BINS or chain.density.name == "categorical":
        return
    level, traces = posterior.drawn[1], posterior.traces
    variances = np.einsum("gkcc->gkc", chain.covariances)[traces.each_bin(traces.group), level][posterior.scored]
    size = np.sqrt(np.square(posterior.y - posterior.expected(level))[posterior.scored].mean() / variances.mean())
    if abs(size - 1) > HARMLESS:
        message = "The records lie %.3g times as far from the fitted levels as they should, so these trajectories "
        log.warning(message + "cannot be trusted. %s", size, REMEDY)


def recalibrated_chain(chain: Chain, shots: Shots) -> Chain:
    """The same rates, with the signals, the noise and the baseline of these shots."""
    bins = THRESHOLDS.baseline_bins if chain.baseline.components else THRESHOLDS.level_bins
    sample = sample_of(in_pieces(shots), bins)
    density = Gaussian.like(sample.packed_samples()) if chain.density.is_continuous else chain.density
    blank = blank_chain(density, shots, chain.conditions, chain.vary)
    search = Search(blank, sample, most_lags_of(sample, None), extends=True)
    while search.best.chain.size < chain.size and search.add_level():
        pass
    if (found := search.result()).size != chain.size:
        raise QtmlError(
            f"These shots show {found.size} of the fit's {chain.size} levels. Give more of them, or fit them anew."
        )
    if not search.is_triggered:
        found = _matched(found, chain, np.unique(search.best.traces.group), float(sample.length.sum() * sample.dt))
    return replace(found, rates=chain.rates, evidence=chain.evidence)


def _matched(found: Chain, fitted: Chain, groups: Rows, duration: float) -> Chain:
    """In the order of the fitted levels. The rates tell which is which; where they cannot, the nearest signals do."""

    def chi2(chain: Chain) -> float:
        """The root of a rate that was counted over a time T has the variance 1/4T, and there are two such."""
        times = duration / len(groups) * chain.populations[groups, :, None]
        return float((2 * times * np.square(np.sqrt(chain.rates[groups]) - np.sqrt(fitted.rates[groups]))).sum())

    orders = [found.reordered(list(order)) for order in permutations(range(fitted.size))]
    least = min(map(chi2, orders))
    # If no order gives the fitted rates, they have changed, and say that much less about the order.
    reduced = least / (len(groups) * fitted.size * (fitted.size - 1))
    alike = [chain for chain in orders if chi2(chain) <= least + CLEARLY_WORSE * max(reduced, 1)]
    if len(alike) > 1:
        log.warning(
            "These shots cannot tell the sign of z, or which level is which, since the rates are too alike. Each level "
            "was matched to the nearest of the old signals. Shots that are prepared in a known state would fix it."
        )
    return min(alike, key=lambda chain: np.square(chain.means - fitted.means)[groups].sum())
