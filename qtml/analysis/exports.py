"""The detector's table, and the parameters' as CSV and LaTeX. Users' names stay text in both."""

import csv
import io
import math
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from qtml.runs.run import Run
from qtml.runs.wording import parameter_table, quantities, quantity, status_of, swept, total_error
from qtml.shots.conditions import is_numeric
from qtml.tables import Table

_LATEX = {c: "\\" + c for c in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
    "|": "$|$",
    **dict.fromkeys("-−", "$-$"),
    "±": r"$\pm$",
    "µ": r"$\mu$",
    "°": r"$^\circ$",
    "×": r"$\times$",
    "·": r"$\cdot$",
    "↑": r"$\uparrow$",
    "↓": r"$\downarrow$",
    "–": "--",
    "√": r"$\surd$",
    "∞": r"$\infty$",
    "[": "{[}",
    "*": "{*}",
    "\n": " ",
}
_SYMBOLS = {
    "omega_r": r"\Omega_R",
    "omega_y": r"\Omega_y",
    "gamma_d": r"\Gamma_d",
    "eta": r"\eta",
    "detuning": r"\Delta",
    "gamma_up": r"\gamma_\uparrow",
    "gamma_down": r"\gamma_\downarrow",
    "gamma_phi": r"\gamma_\phi",
    "measurement_rate": r"\eta\Gamma_d",
    "t1": "T_1",
    "chi": r"\chi",
    "kappa": r"\kappa",
}
_ACCENTS = dict(zip("\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327", "`'^~\"rvc", strict=True))
_GREEK = "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"  # The letters for which LaTeX has a command.


def detector_table(state: dict[str, Any], fitted: dict[str, Any] | None = None) -> Table:
    """A calibration's `state` for reading, with the errors of the numbers that are among the `fitted` ones."""

    def numbers(name: str) -> str:
        values = np.angle(np.exp(1j * np.array(state[name]))) if name == "angle" else np.ravel(state[name])
        return ", ".join(quantity((fitted or {}).get(f"{name}.{i}", {"value": x})) for i, x in enumerate(values))

    rows = [
        ["offset (recorded units)", numbers("offset")],
        ["gain (recorded units / √µs)", numbers("gain")],
        ["IQ angle (rad)", numbers("angle")],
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
        value = entry["value"] if entry.get("determined", True) else None
        row: dict[str, Any] = {"name": name, "value": value, "error": total_error(entry), "stderr": entry.get("stderr")}
        row |= dict(zip(("low_95", "high_95"), entry.get("interval", (None, None)), strict=True))
        for key in ("value", "stderr", "error") if entry["unit"] == "1/µs" else ():
            row[f"{key}_mhz"] = row[key] and row[key] / math.tau
        row |= {key: entry.get(key) for key in ("unit", "true", "systematic")}
        rows.append(row | {"status": status_of(entry), "condition": conditions.get(name)})
    header = ["name", "value", "stderr", "low_95", "high_95", "unit", "value_mhz", "stderr_mhz", "true", "status"]
    # A new column goes last, so that the others keep their places.
    header += ["systematic", *["condition"] * bool(conditions), "error", "error_mhz"]
    return csv_text(header, ([row.get(key) for key in header] for row in rows))


def _in_latex(character: str) -> str:
    """In ASCII. What plain LaTeX cannot set is shown by its code point, so that the table always compiles."""
    if character in _LATEX or (character.isascii() and character.isprintable()):
        return _LATEX.get(character, character)
    base, *marks = list(unicodedata.normalize("NFKD", character))
    if base in _GREEK:
        name = unicodedata.name(base).split()[-1].lower().replace("lamda", "lambda")
        return f"$\\{name.capitalize() if base.isupper() else name}$"
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    if character.isspace():
        return " "
    return f"(U+{ord(character):04X})"


def parameter_latex(run: Run) -> str:
    """A `tabular` that needs no package."""
    header, rows = parameter_table(run.results, every=True)
    symbols = {name: _SYMBOLS[name] for name in run.results.get("meanings", ()) if name in _SYMBOLS}

    def typeset(cell: str) -> str:
        """A user's own model may mean something else by these names, and then has no meanings for them."""
        name, bracket, label = cell.partition("[")
        symbol, text = (f"${symbols[name]}$", bracket + label) if name in symbols else ("", cell)
        return symbol + "".join(map(_in_latex, text))

    lines = [" & ".join(map(typeset, row)) + r" \\" for row in (header, *rows)]
    rule = r"\hline"
    return "\n".join(
        [rf"\begin{{tabular}}{{{'l' * len(header)}}}", rule, lines[0], rule, *lines[1:], rule, "\\end{tabular}\n"]
    )
