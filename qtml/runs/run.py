"""`Run`: a finished run folder, and its results as tables."""

import json
import math
import os
import textwrap
from functools import cached_property
from html import escape
from typing import Any

import qtml
from qtml.errors import QtmlError
from qtml.runs.folder import RESULTS, find_run
from qtml.tables import Table, html_table, printable, text_table, with_error

RESULTS_FORMAT = 1


def quantity(entry: dict[str, Any], factor: float = 1.0) -> str:
    """An entry of `parameters` or `derived` in words, times `factor`."""
    if entry.get("determined") is False:
        return "not determined"
    value, stderr, low, high = (
        None if x is None else x * factor
        for x in (entry["value"], entry.get("stderr"), *entry.get("interval", (None,) * 2))
    )
    if "interval" in entry and (entry.get("at_bound") or stderr is None):
        if high is None or high == value:
            return f"> {low:.3g} (95%)"
        return f"< {high:.2g} (95%)" if low == value else f"{with_error(value, None)} ({low:.3g} to {high:.3g}, 95%)"
    return with_error(value, stderr) + (" (fixed)" if entry.get("fixed") else "")


class Run:
    """A finished run. It shows as tables, and can be passed wherever the path of a run folder is asked for.

    Args:
        folder: The run folder, or a folder that holds one run.

    Attributes:
        folder: The run folder.
        results: The contents of `results.json`.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = find_run(folder)
        path = self.folder / RESULTS
        if not path.exists():
            raise QtmlError(f"{self.folder} has no {RESULTS}: the run did not finish. Resume it with --ckpt_path.")
        try:
            self.results: dict[str, Any] = json.loads(path.read_text(encoding="utf-8-sig"))
            if self.results["format"] != RESULTS_FORMAT:
                raise QtmlError(f"{path} has format {self.results['format']!r}, which is unknown here. Upgrade qtml.")
            self._tables(), self._notes()
        except QtmlError:
            raise
        except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
            raise QtmlError(f"{path} is damaged ({error!r}). Restore it, or run the fit again.") from error

    def __fspath__(self) -> str:
        return str(self.folder)

    @cached_property
    def learner(self) -> "qtml.Learner":
        """The trained learner. An SDELearner's fitted model is `learner.device_model`."""
        return qtml.load_learner(self.folder)

    def _quantities(self, every: bool = False) -> dict[str, dict[str, Any]]:
        """The parameters, then the derived quantities: all that vary, or only those that are not H's and L's parts."""
        derived = {name: entry for name, entry in self.results.get("derived", {}).items() if not entry.get("fixed")}
        return self.results.get("parameters", {}) | {
            n: e for n, e in derived.items() if every or n[:2] not in ("h_", "l_")
        }

    def _parameter_table(self, every: bool = False) -> Table:
        spread, rows = self.results.get("ensemble", {}).get("std", {}), []
        for name, entry in self._quantities(every).items():
            in_mhz = quantity(entry, 0.5 / math.pi) if entry["unit"] == "1/µs" and entry.get("determined", True) else ""
            true = with_error(entry["true"], None) if "true" in entry else ""
            rows.append(
                [name, quantity(entry), entry["unit"], in_mhz, true, f"{spread[name]:.2g}" if name in spread else ""]
            )
        header = ["parameter", "value", "unit", "rate/2π (MHz)", "true", "ensemble std"]
        used = [i for i in range(len(header)) if any(row[i] for row in rows)]
        return [header[i] for i in used], [[row[i] for i in used] for row in rows]

    def _score_table(self) -> Table:
        lines = {"cross entropy": self.results.get("cross_entropy")}
        lines |= {f"  of the {name.replace('_', ' ')}": x for name, x in self.results.get("baselines", {}).items()}
        rows = [[name, *(f"{x[s]:.5f}" if s in x else "" for s in ("val", "test"))] for name, x in lines.items() if x]
        if "trajectory_mse" in self.results:
            rows.append(["trajectory error", "", f"{self.results['trajectory_mse']:.2e}"])
        return ["score", "validation", "test"], rows

    def _own_table(self) -> Table:
        scores = self.results.get("scores", {}).items()
        return ["held-out mean", ""], [[name, with_error(x["value"], x["stderr"])] for name, x in scores]

    def _check_table(self) -> Table:
        checks = self.results.get("checks", {}).items()
        return ["check", "", "finding"], [[n, "ok" if c["passed"] else "FAILED", c["finding"]] for n, c in checks]

    def _tables(self) -> list[Table]:
        tables = (self._parameter_table(), self._score_table(), self._own_table(), self._check_table())
        return [table for table in tables if table[1]]

    def _notes(self) -> list[str]:
        """What the reader must not miss."""
        notes = [
            f"The data say nothing of {names[0]}."
            if len(names) == 1
            else f"The data cannot tell {' and '.join(names)} apart: only a combination of them is determined."
            for names in self.results.get("undetermined", [])
        ]
        failed = {name: check for name, check in self.results.get("checks", {}).items() if not check["passed"]}
        notes += [f"FAILED, {name}: {check['advice']}" for name, check in failed.items()]
        return notes + (["Do not publish these numbers until the failed checks are understood."] if failed else [])

    def __repr__(self) -> str:
        parts = [text_table(*table) for table in self._tables()] + [
            textwrap.fill(printable(n), 110) for n in self._notes()
        ]
        return "\n\n".join([*parts, f"Run folder: {printable(self.folder)}"])

    def _repr_html_(self) -> str:
        parts = [html_table(*table) for table in self._tables()] + [f"<p><b>{escape(n)}</b></p>" for n in self._notes()]
        return "".join([*parts, f"<p>Run folder: <code>{escape(str(self.folder))}</code></p>"])
