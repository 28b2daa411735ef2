"""The detector's table, and the parameters' as CSV and LaTeX. Users' names stay text in both."""

import csv
import io
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from qtml.runs.run import Run
from qtml.runs.wording import parameter_table, quantities, swept
from qtml.shots.conditions import is_numeric
from qtml.tables import Table

_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "-": "$-$",
    "±": r"$\pm$",
    "µ": r"$\mu$",
    "π": r"$\pi$",
    "√": r"$\surd$",
    "∞": r"$\infty$",
    "[": "{[}",
    "*": "{*}",
    "\n": " ",
}


def detector_table(state: dict[str, Any]) -> Table:
    """A calibration's `state` for reading."""

    def numbers(name: str) -> str:
        return ", ".join(f"{x:.5g}" for x in np.ravel(state[name]))

    rows = [
        ["offset (recorded units)", numbers("offset")],
        ["gain (recorded units / √µs)", numbers("gain")],
        ["IQ angle (rad)", ", ".join(f"{np.angle(np.exp(1j * x)):.4f}" for x in state["angle"])],
        ["skew (rad)", numbers("skew")],
        ["mirrored", ", ".join("yes" if flag else "no" for flag in state["mirrored"])],
        ["delay (µs)", numbers("delay")],
        ["samples in a bin", str(state["rebin"]) if state.get("rebin", 1) > 1 else ""],
        ["whitening order", str(len(state["whitening"]))],
        ["leading bins skipped", str(state["skip"])],
    ]
    return ["detector", ""], [row for row in rows if row[1]]


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe."""
    buffer = io.StringIO()
    for row in (header, *rows):
        cells = [f"'{c}" if isinstance(c, str) and c.startswith(("=", "+", "-", "@", "\t", "\r")) else c for c in row]
        csv.writer(buffer, lineterminator="\n").writerow(cells)
    return buffer.getvalue()


def parameter_csv(run: Run) -> str:
    """At full precision. What the data do not determine has no value."""
    rows, swept_names = [], swept(run.results).items()
    conditions = {
        f"{name}[{label}]": float(label) if is_numeric(label) else label for name, each in swept_names for label in each
    }
    for name, entry in quantities(run.results, every=True).items():
        status = [key.replace("_", " ") for key in ("fixed", "at_bound") if entry.get(key)]
        known = entry.get("determined", True)
        value, stderr = entry["value"] if known else None, entry.get("stderr")
        in_mhz = [x / (2 * math.pi) if x is not None and entry["unit"] == "1/µs" else None for x in (value, stderr)]
        interval = entry.get("interval", (None, None))
        rows.append(
            [
                name,
                value,
                stderr,
                *interval,
                entry["unit"],
                *in_mhz,
                entry.get("true"),
                "".join(status) if known else "not determined",
                entry.get("systematic"),
                *[conditions.get(name)] * bool(conditions),
            ]
        )
    header = ["name", "value", "stderr", "low_95", "high_95", "unit", "value_mhz", "stderr_mhz", "true", "status"]
    return csv_text([*header, "systematic", *["condition"] * bool(conditions)], rows)


def parameter_latex(run: Run) -> str:
    """A `tabular` that needs no package."""
    header, rows = parameter_table(run.results, every=True)
    lines = [" & ".join(cell.translate(str.maketrans(_LATEX)) for cell in row) + r" \\" for row in (header, *rows)]
    rule = r"\hline"
    return "\n".join(
        [rf"\begin{{tabular}}{{{'l' * len(header)}}}", rule, lines[0], rule, *lines[1:], rule, "\\end{tabular}\n"]
    )
