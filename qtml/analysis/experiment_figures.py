"""The figures of sweeps, jumps and readout."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from qtml.analysis.figures import panel_grid, with_unit
from qtml.runs.plots import BLUE, GREY, ORANGE, new_figure, plain
from qtml.runs.wording import total_error
from qtml.shots.conditions import condition_values


def sweep_figure(swept: Mapping[str, Mapping[str, Any]]) -> Figure:
    """Each quantity that varies against the condition, with its total error."""
    figure, panels = panel_grid(len(swept))
    for panel, (name, entries) in zip(panels, swept.items(), strict=True):
        conditions = condition_values(tuple(entries))
        where = conditions if conditions.dtype.kind == "f" else list(map(plain, conditions))
        values = [entry["value"] if entry.get("determined", True) else None for entry in entries.values()]
        errors = [total_error(entry) or 0.0 for entry in entries.values()]
        panel.errorbar(where, np.array(values, float), errors, fmt="o", markersize=4, color=BLUE)
        panel.set(xlabel="condition", ylabel=with_unit(name, next(iter(entries.values()))["unit"]))
    return figure


def record_figure(record: Mapping[str, Any]) -> Figure:
    """A stretch of one record, with the levels of its likeliest path."""
    figure, panels = new_figure(len(record["samples"]), 1, (9.2, 2.2))
    names = ["I", "Q"] if len(panels) == 2 else ["sample"] * len(panels)
    for (panel,), name, samples, levels in zip(panels, names, record["samples"], record["levels"], strict=True):
        time = record["start"] + (np.arange(len(samples)) + 0.5) * record["dt"]
        panel.plot(time, np.array(samples, float), color=BLUE, linewidth=0.6, label="the record")
        panel.step(time, levels, where="mid", color=ORANGE, linewidth=1.4, label="its likeliest levels")
        panel.set_ylabel(f"{name}, as recorded")
    panels[-1][0].set_xlabel("time in the record (µs)")
    panels[0][0].legend(frameon=False, fontsize="small", ncols=2, loc="lower right", bbox_to_anchor=(1, 1))
    return figure


def dwell_figure(dwells: Mapping[str, Mapping[str, Any]]) -> Figure:
    """How long the stays in each level last, beside the model."""
    figure, (panels,) = new_figure(1, len(dwells), (4.6, 2.8))
    for panel, (level, found) in zip(panels, dwells.items(), strict=True):
        edges, data, model = (np.array(found[key]) for key in ("edges", "data", "model"))
        width = np.diff(edges)
        panel.stairs(model / width, edges, color=ORANGE, baseline=None, label="the model, simulated")
        centres = edges[:-1] + width / 2
        panel.errorbar(centres, data / width, data**0.5 / width, fmt="o", markersize=3, color=BLUE, label="the records")
        panel.set(yscale="log", xlabel=f"stay in the {level} state (µs)", ylabel="stays for each µs of length")
    panels[0].legend(frameon=False, fontsize="small")
    return figure


def assignment_figure(errors: Mapping[str, Mapping[str, float]]) -> Figure:
    figure, ((panel,),) = new_figure(size=(5.5, 1.8))
    values, stderr = (100 * np.array([entry[key] for entry in errors.values()]) for key in ("value", "stderr"))
    panel.barh(list(errors), values, xerr=stderr, color=[BLUE, *[GREY] * (len(errors) - 1)], height=0.6)
    panel.invert_yaxis()
    panel.set_xlabel("traces assigned against their label (%)")
    return figure
