"""`compare`: which of several runs on the same shots describes them best."""

import os
import textwrap
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtml.analysis.selection import SIGNIFICANCE, bins_left_out, choose, criteria, likelihood_kind, ratio_tests, size
from qtml.errors import QtmlError
from qtml.runs.evaluation import read_evaluation
from qtml.runs.folder import EVALUATION
from qtml.runs.results import TOO_GOOD
from qtml.runs.run import Run
from qtml.runs.verdict import CLEAR
from qtml.tables import Table, html_table, printable, text_table, with_error

SMOOTHS = "smooths, so its states use later bins"
SURPRISE_SPREAD = 0.67  # The largest standard deviation of a true state's −log p for one readout.


def paired(first: NDArray[np.float64], second: NDArray[np.float64]) -> tuple[float, float]:
    """The mean of first − second over the same shots, and its standard error."""
    difference = first - second
    return float(difference.mean()), float(difference.std(ddof=1) / np.sqrt(len(difference)))


def why_apart(results: dict[str, Any]) -> str | None:
    """Why a run's score says nothing of how well it filters, if that is so."""
    checks = results.get("checks", {})
    for name in ("causal and blind", "no better than the truth"):
        if name in checks and not checks[name]["passed"]:
            return f"fails the check `{name}`"
    if "excess" not in results and "true_states" in results.get("baselines", {}):  # From before there were such checks.
        for split, true in results["baselines"]["true_states"].items():
            if (
                results["cross_entropy"][split]
                < true - TOO_GOOD * SURPRISE_SPREAD / results["data"]["split"][split] ** 0.5
            ):
                return "scores better than the true states"
    return SMOOTHS if results.get("smooths") else None


class Comparison:
    """The result of `compare`. It shows as tables.

    Attributes:
        preferred: The `Run` to prefer.
        verdict: Why, in one sentence.
    """

    def __init__(self, runs: list[Run], names: list[str]) -> None:
        self._runs, self._names = runs, names
        held_out = [read_evaluation(run.folder / EVALUATION)[0] for run in runs]
        self._scored = "cross entropy" if held_out[0].outcome.any() else "−log p(record)"
        self._losses = [held.surprise() if held.outcome.any() else -held.record for held in held_out]
        skips = {bins_left_out(run.results) for run in runs}
        if (
            len(self._losses[0]) < 2
            or not np.isfinite(self._losses).all()
            or (len(skips) > 1 and not held_out[0].outcome.any())
        ):
            raise QtmlError(
                "These runs share no held-out score. They need held-out shots with a readout, or else to be SDE "
                "fits with the same --data.detector.skip and --data.detector.whitening."
            )
        self._apart = {i: reason for i, run in enumerate(runs) if (reason := why_apart(run.results))}
        if len(set(self._apart.values())) == 1 and len(self._apart) == len(runs) and self._apart[0] == SMOOTHS:
            self._apart = {}  # Smoothers can be compared with each other.
        self._ranked = [i for i in range(len(runs)) if i not in self._apart]
        if not self._ranked:
            raise QtmlError(f"None of these runs can be ranked: {names[0]} {self._apart[0]}, for one. Mend that first.")
        self._best = min(self._ranked, key=lambda i: self._losses[i].mean())
        kinds = [None if i in self._apart else likelihood_kind(run.results) for i, run in enumerate(runs)]
        commonest = max(filter(None, kinds), key=kinds.count, default=None)
        self._fits = {i: run.results for i, run in enumerate(runs) if kinds[i] and kinds[i] == commonest}
        self._left_out = [
            names[i] for i, run in enumerate(runs) if "fit" in run.results and i not in self._fits | self._apart
        ]
        winner, reason = self._decide()
        failed = [name for name, check in runs[winner].results.get("checks", {}).items() if not check["passed"]]
        caution = f"; but it fails the checks ({', '.join(failed)}), so it is not yet right" if failed else ""
        self.preferred, self.verdict = runs[winner], f"Prefer {names[winner]}: {reason}{caution}."

    def _lead(self, winner: int, other: int) -> float:
        gap, error = paired(self._losses[other], self._losses[winner])
        return gap / error if error else 0.0

    def _decide(self) -> tuple[int, str]:
        if len(self._ranked) == 1:
            return self._best, "it is the only run that can be ranked"
        others = [i for i in self._ranked if i not in self._fits]
        chosen = choose(self._fits) if self._fits else self._best
        challenger = min(others, key=lambda i: self._losses[i].mean(), default=chosen)
        if (lead := self._lead(challenger, chosen)) > CLEAR:
            return challenger, f"its held-out {self._scored} beats that of {self._names[chosen]} by {lead:.1f} σ"
        if len(self._fits) > 1:
            tests = ratio_tests(self._fits)
            beaten = any(test.larger == chosen and test.p_value < SIGNIFICANCE for test in tests)
            larger = any(test.smaller == chosen for test in tests)
            reasons = ["the data reject a smaller model"] * beaten + [
                "no larger model fits significantly better"
            ] * larger
            return chosen, ", and ".join(reasons) or "it has the lowest BIC"
        lead = min(self._lead(chosen, i) for i in self._ranked if i != chosen)
        if lead > CLEAR:
            return chosen, f"its held-out {self._scored} is the lowest, by {lead:.1f} σ"
        tie = "it is a device model with error bars" if self._fits else "it is narrowly ahead"
        return chosen, f"the held-out shots cannot tell it from the next best, and {tie}"

    def _tables(self) -> list[Table]:
        rows = []
        for i, (name, run) in enumerate(zip(self._names, self._runs, strict=True)):
            gap = "best" if i == self._best else with_error(*paired(self._losses[i], self._losses[self._best]))
            gap = "kept apart" if i in self._apart else gap
            kind = run.results.get("model", run.results["learner"]).rpartition(".")[2]
            rows.append([name, kind, f"{self._losses[i].mean():.5f}", gap])
        tables = [
            (["run", "", f"{self._scored}, {len(self._losses[0]):,} held-out shots", "less the best (paired)"], rows)
        ]
        if len(self._fits) > 1:
            scores = np.array([criteria(results) for results in self._fits.values()])
            rows = [
                [
                    self._names[i],
                    str(size(results)),
                    f"{results['fit']['log_likelihood']:.1f}",
                    f"{aic:.1f}",
                    f"{bic:.1f}",
                ]
                for (i, results), (aic, bic) in zip(self._fits.items(), scores - scores.min(0), strict=True)
            ]
            tables.append((["run", "free parameters", "log-likelihood (training)", "ΔAIC", "ΔBIC"], rows))
        if tests := ratio_tests(self._fits):
            rows = [
                [
                    self._names[t.smaller],
                    self._names[t.larger],
                    f"{t.statistic:.1f}",
                    f"{t.extra} ({t.at_bound})",
                    f"{t.p_value:.2g}",
                ]
                for t in tests
            ]
            tables.append((["smaller", "larger", "2 Δ log-likelihood", "extra (at a bound)", "p"], rows))
        return tables

    def _notes(self) -> list[str]:
        notes = [f"{self._names[i]} is kept apart: it {reason}." for i, reason in self._apart.items()]
        if self._left_out:
            notes.append(
                f"Likelihoods leave out {', '.join(self._left_out)}: a fit must have converged, with the same "
                "objective, training shots and detector.skip as the others."
            )
        if len({results["fit"]["detector_numbers"] for results in self._fits.values()}) > 1:
            notes.append("Ratio tests need the same calibration: give all runs the same --data.detector.whitening.")
        return [*notes, self.verdict]

    def __repr__(self) -> str:
        notes = [
            textwrap.fill(printable(note), 160, break_long_words=False, break_on_hyphens=False)
            for note in self._notes()
        ]
        return "\n\n".join([*(text_table(*table) for table in self._tables()), *notes])

    def _repr_html_(self) -> str:
        return "".join([*(html_table(*t) for t in self._tables()), *(f"<p>{escape(n)}</p>" for n in self._notes())])


def compare(*runs: str | os.PathLike[str]) -> Comparison:
    """Compare runs that were made on the same shots with the same split: any learners, and nested device models."""
    opened, names = [Run(run) for run in runs], [str(Path(run)) for run in runs]
    if len({run.folder.resolve() for run in opened}) < max(len(opened), 2):
        raise QtmlError("Give at least two runs to compare, each once.")
    first = opened[0].results["data"]
    for name, data in zip(names, (run.results["data"] for run in opened), strict=True):
        if data["sha256"] != first["sha256"]:
            raise QtmlError(f"{names[0]} and {name} were made on different data. Fit both to the same shots.")
        if data["seed"] != first["seed"] or any(data["split"][s] != first["split"][s] for s in ("val", "test")):
            raise QtmlError(f"{names[0]} and {name} hold out different shots. Give both the same `split` and `seed`.")
    return Comparison(opened, names)
