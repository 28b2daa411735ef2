"""Choosing among device models that were fitted to the same shots: likelihood ratios, AIC and BIC."""

import math
from itertools import permutations
from typing import Any, NamedTuple

from scipy.stats import chi2

from qtml.detector.calibration import Calibration

Results = dict[str, Any]

SIGNIFICANCE = 0.005  # Small, since a model is tested against every larger one.


class RatioTest(NamedTuple):
    """Of the model at index `smaller` against that at `larger`."""

    smaller: int
    larger: int
    statistic: float
    extra: int
    at_bound: int
    p_value: float


def likelihood_kind(results: Results) -> Any:
    """Maximized likelihoods can be compared if this is the same: it says what they are the likelihood of."""
    fit = results.get("fit")
    if fit is None or not results["checks"]["converged"]["passed"]:
        return None
    return fit["objective"], fit["shots"], fit.get("known"), fit["objective"] != "outcome" and bins_left_out(results)


def bins_left_out(results: Results) -> tuple[int, int, int]:
    """How many leading bins a run's record likelihood skips, how many it takes as given, and their width."""
    if "detector" not in results:
        return 0, 0, 1
    calibration = Calibration.from_state(results["detector"])
    return calibration.skip, calibration.unscored, calibration.rebin


def size(results: Results) -> int:
    fit = results["fit"]
    return len(fit["free"]) + (fit["detector_numbers"] if fit["objective"] != "outcome" else 0)


def criteria(results: Results) -> tuple[float, float]:
    """AIC and BIC."""
    deviance = -2 * results["fit"]["log_likelihood"]
    return deviance + 2 * size(results), deviance + size(results) * math.log(results["fit"]["shots"])


def is_nested(smaller: Results, larger: Results) -> bool:
    """Whether `smaller` is `larger` with some parameters held."""
    small, large = smaller["fit"], larger["fit"]
    same = smaller["model"] == larger["model"] and likelihood_kind(smaller) == likelihood_kind(larger)
    same = same and all(small[key] == large[key] for key in ("scheme", "structure", "detector_numbers"))
    held = large["values"].keys() - set(large["free"])
    return (
        same
        and set(small["free"]) < set(large["free"])
        and all(small["values"].get(n, 0.0) == large["values"][n] for n in held)
    )


def ratio_p_value(statistic: float, extra: int, at_bound: int) -> float:
    """Wilks's χ², unless the smaller model holds parameters at a bound, such as a rate at zero.

    The statistic is then a mixture of χ²s. Equal parts of the two with the most degrees of freedom are exact for one
    such parameter (Chernoff), and err on the safe side for more, however they are correlated (Kodde and Palm).
    """
    if statistic <= 0:
        return 1.0
    if not at_bound:
        return float(chi2.sf(statistic, extra))
    return float(chi2.sf(statistic, extra) + (chi2.sf(statistic, extra - 1) if extra > 1 else 0)) / 2


def ratio_tests(fits: dict[int, Results]) -> list[RatioTest]:
    tests = []
    for i, j in permutations(fits, 2):
        if is_nested(fits[i], fits[j]):
            small, large = fits[i]["fit"], fits[j]["fit"]
            extra = set(large["free"]) - set(small["free"])
            at_bound = sum(small["values"].get(name, 0.0) in large["bounds"][name] for name in extra)
            statistic = max(0.0, 2 * (large["log_likelihood"] - small["log_likelihood"]))
            tests.append(
                RatioTest(i, j, statistic, len(extra), at_bound, ratio_p_value(statistic, len(extra), at_bound))
            )
    return tests


def choose(fits: dict[int, Results]) -> int:
    """Of the models that no larger one rejects, the one with the lowest BIC."""
    rejected = {test.smaller for test in ratio_tests(fits) if test.p_value < SIGNIFICANCE}
    return min(fits.keys() - rejected, key=lambda i: criteria(fits[i])[1])
