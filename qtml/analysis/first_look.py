"""The figures that open a report: the data beside the model, the noise's spectrum, and the error budget."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qtml.runs.plots import BLUE, COLOURS, GREY, ORANGE, new_figure, plain
from qtml.tables import Table

MOST_PANELS = 3


def curves_figure(curves: Mapping[str, Any], key: str, label: str) -> Figure | None:
    """A panel for each channel or axis, with each preparation's data and model, over the residuals.

    Args:
        curves: As in the results. Each condition of a sweep gets a row of its own.
        key: `mean_record` or `tomography`.
    """
    rows = {f", at {condition}": each[key] for condition, each in curves.get("conditions", {}).items() if each[key]}
    rows = rows or {"": curves.get(key) or {}}
    names = [name for row in rows.values() for name, each in row.items() if any(len(c["time"]) for c in each.values())]
    if not (names := list(dict.fromkeys(names))[:MOST_PANELS]):
        return None
    size = (max(10 / max(len(names), 2), 3.3), 2.2 if len(rows) == 1 else 1.6)
    ratios = (2.5, 1) * len(rows)
    figure, axes = new_figure(2 * len(rows), len(names), size, sharex=True, sharey="row", height_ratios=ratios)
    preparations = dict.fromkeys(p for row in rows.values() for name in names for p in row.get(name, ()))
    colours = dict(zip(preparations, cycle(COLOURS)))
    for (ending, row), pairs in zip(rows.items(), np.split(axes, len(rows)), strict=True):
        for (top, bottom), name in zip(pairs.T, names, strict=True):
            for preparation, curve in row.get(name, {}).items():
                _draw_curve(top, bottom, curve, preparation, colours[preparation])
            top.set_title(plain(label.format(name) + ending), fontsize="medium")
            bottom.axhspan(-2, 2, color="0.92", zorder=0)
        pairs[1, 0].set_ylabel("residual (σ)")
    for bottom in axes[-1]:
        bottom.set_xlabel("time (µs)")
    handles = {text: mark for top in axes.flat for mark, text in zip(*top.get_legend_handles_labels(), strict=True)}
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=6, frameon=False, title="prepared in")
    return figure


def _draw_curve(top: Any, bottom: Any, curve: Mapping[str, Any], label: str, colour: str) -> None:
    time, data, stderr, model = (np.array(curve[key]) for key in ("time", "data", "stderr", "model"))
    style = {"color": colour, "markersize": 2.5, "linewidth": 0.8}
    top.errorbar(time, data, stderr, fmt="o", label=plain(label), **style)
    top.plot(time, model, "-" if len(time) > 1 else "_", **(style | {"linewidth": 1.2, "markersize": 14}))
    bottom.plot(time, (data - model) / stderr, "o", **style)


def spectrum_figure(spectrum: Mapping[str, Any], channels: list[str]) -> Figure:
    """The noise's power in each channel, before and after whitening."""
    shown = channels[:MOST_PANELS]
    figure, (panels,) = new_figure(1, len(shown), (max(10 / max(len(shown), 2), 3.3), 2.6), sharey=True)
    for c, (panel, name) in enumerate(zip(panels, shown, strict=True)):
        for key, label, colour in (("recorded", "before whitening", ORANGE), ("whitened", "after the fit", BLUE)):
            panel.plot(spectrum["frequency"], 10 * np.log10(spectrum[key][c]), color=colour, label=label)
        panel.axhline(0, color=GREY, linewidth=0.6, zorder=0)
        panel.set_title(plain(name), fontsize="medium")
        panel.set_xlabel("frequency (MHz)")
    low, high = panels[0].get_ylim()
    panels[0].set(ylabel="noise power (dB)", ylim=(min(low, -1), max(high, 1)))
    panels[0].legend(frameon=False, fontsize="small")
    return figure


def budget_figure(table: Table, quantities: Mapping[str, Any]) -> Figure:
    """Each held term's share of the systematic error, in units of the statistical one."""
    (_, *names), rows = table
    names = names[: MOST_PANELS + 1]
    figure, (panels,) = new_figure(
        1, len(names), (10 / max(len(names), 2), 1 + 0.25 * len(rows)), sharex=True, sharey=True
    )
    for column, (panel, name) in enumerate(zip(panels, names, strict=True), start=1):
        shares = [float(row[column]) / quantities[name]["stderr"] for row in rows]
        panel.barh([plain(row[0]) for row in rows], shares, color=BLUE, height=0.6)
        panel.axvline(1, color=GREY, linestyle=":")
        panel.set_title(plain(name), fontsize="medium")
    panels[0].invert_yaxis()
    figure.supxlabel("systematic error / statistical error", fontsize="medium")
    return figure
