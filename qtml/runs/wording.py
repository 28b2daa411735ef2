"""A run's results in words: its tables, its notes and its verdict."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

from qtml.runs.units import HERTZ, in_readable_units, readable_time
from qtml.tables import Stored, Table, with_error

SHOWN_SHARE = 0.1  # Of the statistical error. A smaller entry of the budget goes with the rest.
SPLITS = ("val", "test")


def quantity(entry: dict[str, Any], factor: float = 1.0) -> str:
    """An entry of `parameters` or `derived` in words, times `factor`, with its total error."""
    if entry.get("determined") is False:
        return "not determined"
    value, stderr, low, high = (
        None if x is None else x * factor
        for x in (entry["value"], total_error(entry), *entry.get("interval", (None,) * 2))
    )
    if "interval" in entry and (entry.get("at_bound") or stderr is None):
        if high is None or high == value:
            return f"> {low:.3g} (95%)"
        return f"< {high:.2g} (95%)" if low == value else f"{value:.3g} ({low:.3g} to {high:.3g}, 95%)"
    return with_error(value, stderr) + (" (fixed)" if entry.get("fixed") else "")


def total_error(entry: dict[str, Any]) -> float | None:
    return math.hypot(entry["stderr"], entry.get("systematic", 0.0)) if "stderr" in entry else None


def status_of(entry: dict[str, Any]) -> str:
    if entry.get("determined") is False:
        return "not determined"
    return "".join(key.replace("_", " ") for key in ("fixed", "at_bound") if entry.get(key))


def quantities(results: Stored, every: bool = False) -> dict[str, dict[str, Any]]:
    """The parameters, then the derived quantities: all that vary, or only those that are not H's and L's parts."""
    derived = {name: entry for name, entry in results.get("derived", {}).items() if not entry.get("fixed")}
    return results.get("parameters", {}) | {n: e for n, e in derived.items() if every or n[:2] not in ("h_", "l_")}


def parameter_table(results: Stored, every: bool = False) -> Table:
    results = in_readable_units(results)
    spread, rows = results.get("ensemble", {}).get("std", {}), []
    entries = quantities(results, every)
    is_mixed = any(HERTZ.get(entry["unit"], "MHz") != "MHz" for entry in entries.values())
    for name, entry in entries.items():
        in_hertz = ""
        if entry["unit"] in HERTZ and entry.get("determined", True):
            number, bracket, rest = quantity(entry, 0.5 / math.pi).partition(" (")
            in_hertz = number + f" {HERTZ[entry['unit']]}" * is_mixed + bracket + rest
        true = with_error(entry["true"], None) if "true" in entry else ""
        errors = [
            f"{entry[key]:.2g}" if entry.keys() >= {"stderr", "systematic"} else "" for key in ("stderr", "systematic")
        ]
        std = f"{spread[name]:.2g}" if name in spread else ""
        rows.append([name, quantity(entry), true, entry["unit"], *errors, in_hertz, std])
    frequency = "rate/2π" if is_mixed else "rate/2π (MHz)"
    header = ["parameter", "value", "true", "unit", "statistical", "systematic", frequency, "ensemble std"]
    used = [i for i in range(len(header)) if any(row[i] for row in rows)]
    return [header[i] for i in used], [[row[i] for i in used] for row in rows]


def added_table(results: Stored) -> Table:
    terms = results.get("added", {}).items()
    rows = [
        [name + " (suspect)" * ("suspect" in term), term["meaning"], term["size"], f"{term['significance']:.1f} σ"]
        for name, term in terms
    ]
    return ["added by the fit", "", "size", "asked for at"], rows


def assignment_table(results: Stored) -> Table:
    found = results.get("assignment", {"errors": {}, "shots": 0})
    rows = [[name, with_error(100 * x["value"], 100 * x["stderr"])] for name, x in found["errors"].items()]
    return [f"assignment of {found['shots']:,} held-out traces by the", "error (%)"], rows


def swept(results: Stored) -> dict[str, dict[str, dict[str, Any]]]:
    """For each quantity that a sweep varies, its entry under each condition."""
    entries, labels = quantities(results), results.get("sweep", {}).get("conditions", [])
    ending = f"[{labels[0]}]" if labels else None
    names = [name.removesuffix(ending) for name in entries if ending and name.endswith(ending)]
    return {name: {label: entries[f"{name}[{label}]"] for label in labels} for name in names}


def sweep_table(results: Stored) -> Table:
    columns, labels = swept(in_readable_units(results)), results.get("sweep", {}).get("conditions", [])
    header = [f"{name} ({unit})" if (unit := each[labels[0]]["unit"]) else name for name, each in columns.items()]
    return ["condition", *header], [[label, *(quantity(each[label]) for each in columns.values())] for label in labels]


def budget_table(results: Stored, most: int | None = None) -> Table:
    """The terms that matter, largest first, for the quantities other than SPAM."""
    results = in_readable_units(results)
    entries, budget = quantities(results), results.get("budget", {})
    names = [name for name, entry in entries.items() if entry.get("stderr") and entry.get("systematic")]
    names = [name for name in names if not name.startswith(("preparation_", "readout_"))]
    for name, each in swept(results).items():  # The last condition stands for the others.
        names = [n for n in names if n not in [f"{name}[{label}]" for label in list(each)[:-1]]]
    if not names:
        return [], []
    weight = {term: max(shares[n] / entries[n]["stderr"] for n in names) for term, shares in budget.items()}
    terms = sorted((term for term in budget if weight[term] > SHOWN_SHARE), key=weight.__getitem__, reverse=True)[:most]

    def cell(share: float, name: str) -> str:
        return f"{share:.2g}" if share > 1e-3 * entries[name]["stderr"] else "0"

    rows = [[term, *(cell(budget[term][n], n) for n in names)] for term in terms]
    if len(terms) < len(budget):
        rest = [math.hypot(*(shares[n] for term, shares in budget.items() if term not in terms)) for n in names]
        rows.append([f"{len(budget) - len(terms)} {'other ' * bool(terms)}terms", *map(cell, rest, names)])
    return ["systematic error from holding", *names], rows


def correlation_table(results: Stored) -> Table:
    """The lower triangle. Its columns go by the rows' numbers, so that it fits a page."""
    names, matrix = (results.get("correlation", {}).get(key, []) for key in ("names", "matrix"))
    rows = [
        [f"{i + 1}. {name}", *(f"{x:+.2f}" if j < i else "" for j, x in enumerate(row[:-1]))]
        for i, (name, row) in enumerate(zip(names, matrix, strict=True))
    ]
    return ["", *map(str, range(1, len(names)))], rows if len(rows) > 1 else []


def meaning_table(results: Stored, shown: Iterable[Table]) -> Table:
    """What the names of parameters stand for, as far as these tables use them."""
    words = {word for _, rows in shown for row in rows for cell in row for word in re.findall(r"\w+", cell)}
    return ["name", "meaning"], [[name, text] for name, text in results.get("meanings", {}).items() if name in words]


def score_table(results: Stored) -> Table:
    errors, rows = results.get("stderr", {}), []

    def add(label: str, values: Mapping[str, float], stderr: Mapping[str, float]) -> None:
        rows.append([label, *(_score(values[s], stderr.get(s)) if s in values else "" for s in SPLITS)])

    if "cross_entropy" in results:
        add("cross entropy", results["cross_entropy"], errors.get("cross_entropy", {}))
    for name, values in results.get("baselines", {}).items():
        add(f"  of the {name.replace('_', ' ')}", values, errors.get(name, {}))
    for name, means in results.get("excess", {}).items():
        cells = [_score(means[s]["value"], means[s]["stderr"]) if s in means else "" for s in SPLITS]
        rows.append([f"  less the {name.replace('_', ' ')} (paired)", *cells])
    if "trajectory_mse" in results:
        stderr = errors.get("trajectory_mse")
        rows.append(
            ["trajectory error", "", f"{results['trajectory_mse']:.2e}" + (f" ± {stderr:.1e}" if stderr else "")]
        )
    return ["score", "validation", "test"], rows


def _score(value: float, stderr: float | None) -> str:
    return f"{value:z.5f} ± {stderr:.5f}" if stderr else f"{value:z.5f}"


def own_table(results: Stored) -> Table:
    scores = results.get("scores", {}).items()
    return ["held-out mean", ""], [[name, with_error(x["value"], x["stderr"])] for name, x in scores]


def check_table(results: Stored) -> Table:
    checks = results.get("checks", {}).items()
    return ["check", "", "finding"], [[name, _status(check), check["finding"]] for name, check in checks]


def _status(check: dict[str, Any]) -> str:
    return "FAILED" if not check["passed"] else "note" if check.get("note") else "ok"


def tables(results: Stored) -> list[Table]:
    every = [parameter_table(results), sweep_table(results), assignment_table(results)]
    budget, checks = budget_table(results, most=4), check_table(results)
    every += [added_table(results), budget, score_table(results), own_table(results), checks]
    header, rows = meaning_table(results, [budget, checks])
    every.append((header, [row for row in rows if row[0] not in quantities(results) | swept(results)]))
    return [table for table in every if table[1]]


def remarks(results: Stored) -> list[str]:
    """What is worth knowing beside the result, though nothing is wrong."""
    groups = results.get("undetermined", [])
    unseen = ", ".join(names[0] for names in groups if len(names) == 1)
    lines = [f"The data say nothing of {unseen}."] * bool(unseen) + [
        f"The data cannot tell {' and '.join(names)} apart: only a combination of them is determined."
        for names in groups
        if len(names) > 1
    ]
    if jumps := results.get("jumps"):
        lines.append(
            f"The likeliest path has {jumps['count']:,} jumps in {readable_time(jumps['duration'])} of the records."
        )
    return [_with_command_apart(line) for line in lines + results.get("remarks", [])]


def failures(results: Stored) -> list[str]:
    """The advice of each failed check."""
    failed = {name: check for name, check in results.get("checks", {}).items() if not check["passed"]}
    lines = [_with_command_apart(f"FAILED, {name}: {check['advice']}") for name, check in failed.items()]
    return lines + (["Do not publish these numbers until the failed checks are understood."] if failed else [])


def _with_command_apart(line: str) -> str:
    """A command has a line of its own, so that it can be pasted."""
    return re.sub(r": (?=lightning fit |qtml report |--model)", ":\n    ", line)


def conclusions(results: Stored) -> list[str]:
    """How the training went, and the verdict."""
    training, lines = results.get("training", {}), []
    if "best_epoch" in training:
        lines.append(
            f"The best weights are those of epoch {training['best_epoch']} of {results['epochs']} "
            f"(step {training['best_step']:,} of {training['steps']:,}). Training stopped: {training['stopped']}."
        )
    summary = results.get("verdict") or ("fit" in results and _device_verdict(results))
    return lines + ([f"Verdict: {summary}"] if summary else [])


def _device_verdict(results: Stored) -> str:
    checks, added = results["checks"], list(results.get("added", {}))
    if failed := [name for name, check in checks.items() if not check["passed"]]:
        return f"These numbers cannot be trusted yet. Failed: {', '.join(failed)}."
    extended = f" The fit added: {', '.join(added)}." if added else ""
    shots = results["fit"]["shots"]
    seen = {name: c["shots"] for name, c in checks.items() if {"p_value", "shots"} <= set(c)}
    if sampled := [name for name in seen if seen[name] < shots]:
        extended = f" {len(sampled)} of them saw only a sample, {seen[sampled[0]]:,} of {shots:,} shots.{extended}"
    return f"All {len(checks)} checks pass: no flaw was found that would move these numbers.{extended}"
