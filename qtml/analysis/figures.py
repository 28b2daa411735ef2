"""The figures of the report and of the studies."""

import base64
import io
from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch, Rectangle
from numpy.typing import NDArray

from qtml.inference.assessment.checks.predictions import self_consistency
from qtml.runs.evaluation import HeldOut
from qtml.runs.plots import BLUE, GREY, ORANGE, NotebookFigure, Samples, new_figure, plain

Curves = Mapping[str, tuple[list[int], list[float]]]


def with_unit(name: str, unit: str) -> str:
    return plain(f"{name} ({unit})" if unit else name)


def embedded(figure: Figure) -> str:
    """As the address of an image in a page."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def panel_grid(count: int, **options: Any) -> tuple[Figure, list[Any]]:
    columns = min(count, 3)
    figure, axes = new_figure(-(-count // columns), columns, (3.3, 2.3), **options)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def training_figure(curves: Curves, parameters: Mapping[str, Any], step: str, best: int | None = None) -> Figure | None:
    """The losses, the validation scores with their baselines, and each parameter. `best` is the result's step.

    Passes go over different shots and bins, so their losses cannot be compared, and only the parameters are drawn.
    """
    shown = "parameters/" if step == "pass" else ""
    curves = {tag: curve for tag, curve in curves.items() if len(curve[0]) > 1 and tag.startswith(shown)}
    panels = {
        "training loss (nats)": [tag for tag in curves if tag.startswith("train/")],
        "validation cross entropy (nats)": [tag for tag in curves if tag.startswith("val/cross_entropy")],
        "validation trajectory error": [tag for tag in curves if tag == "val/trajectory_mse"],
    }
    panels |= {
        with_unit(name, entry["unit"]): [t for t in curves if t == f"parameters/{name}"]
        for name, entry in parameters.items()
        if entry.get("determined", True) and not entry.get("fixed")
    }
    panels = {label: tags for label, tags in panels.items() if tags}
    if not panels:
        return None
    figure, axes = panel_grid(len(panels))
    for panel, (label, tags) in zip(axes, panels.items(), strict=True):
        for tag in tags:
            name = tag.partition("/")[2].removeprefix("cross_entropy_of_").replace("_", " ")
            style = "_--" if "_of_" in tag else "o-" if len(curves[tag][0]) < 60 else "-"
            name = "tried" if step == "pass" else name
            panel.plot(*curves[tag], style, markersize=3, linewidth=1, label=plain(name))
        entry = parameters.get(tags[0].removeprefix("parameters/"), {})
        if None not in (interval := entry.get("interval", [None])):
            panel.axhspan(*interval, color=ORANGE, alpha=0.3, linewidth=0, label="the result (95%)")
        if "true" in entry:
            panel.axhline(entry["true"], color=GREY, linestyle=":", label="true (simulated)")
        if best is not None and label.startswith("validation"):
            panel.axvline(best, color=GREY, linewidth=0.8, linestyle=":", label="best weights")
        if len(panel.lines) + len(panel.patches) > 1 and (step != "pass" or panel is axes[0]):
            panel.legend(fontsize="x-small", frameon=False)
        panel.set_xlabel(step)
        panel.set_ylabel(label, fontsize="small")
        panel.xaxis.get_major_locator().set_params(integer=True, nbins=5)
        panel.ticklabel_format(axis="y", useOffset=False)
        if entry and 0 < 100 * min(curves[tags[0]][1]) < max(curves[tags[0]][1]) > 100 * entry["value"]:
            panel.set_yscale("log")  # The start was far off.
    return figure


def bloch_figure(samples: Samples) -> Figure | None:
    """Each sample trajectory in the Bloch sphere, from its first three observables if those are x, y and z."""
    if [name[:1] for name in samples.observables[:3]] != ["x", "y", "z"]:
        return None
    figure = NotebookFigure(figsize=(3.1 * len(samples.learned), 3.3), layout="constrained")
    turn = np.linspace(0, 2 * np.pi, 100)
    for i, (learned, true) in enumerate(zip(samples.learned, samples.true, strict=True)):
        panel: Any = figure.add_subplot(1, len(samples.learned), i + 1, projection="3d")
        for axis, name in enumerate(samples.observables[:3]):
            panel.plot(*np.roll([0 * turn, np.cos(turn), np.sin(turn)], axis, 0), color="0.8", linewidth=0.7)
            panel.plot(*np.outer(np.eye(3)[axis], (-1, 1)), color="0.6", linewidth=0.7)
            panel.text(*1.2 * np.eye(3)[axis], plain(name), ha="center", va="center")
        panel.plot(*true[:, :3].T, color=ORANGE, linewidth=2.5, label="true (simulated)")
        panel.plot(*learned[:, :3].T, color=BLUE, linewidth=1, marker="o", markevery=[0], label="learned, from the dot")
        panel.set(xlim=(-1, 1), ylim=(-1, 1), zlim=(-1, 1))
        panel.set_title(f"prepared in {plain(samples.preparations[i])}", fontsize="medium", y=1.08)
        panel.set_box_aspect((1, 1, 1), zoom=1.35)
        panel.view_init(15, 25)
        panel.set_axis_off()
    handles = panel.get_legend_handles_labels()[0][0 if np.isfinite(samples.true).any() else 1 :]
    figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False)
    return figure


def hinton_figure(columns: Mapping[str, Mapping[str, Any]]) -> Figure:
    """Hinton diagrams of operators as `results.json` has them. A square's area is the size of the entry.

    Real and imaginary parts are drawn apart, in two colours for the sign, so that no hue has to be read as a phase.
    """
    names = list(next(iter(columns.values())))
    figure, axes = new_figure(len(names), 2 * len(columns), (2.1, 2.2))
    for row, name in enumerate(names):
        matrices = {title: np.array(operators[name]) for title, operators in columns.items() if name in operators}
        largest = max(np.abs(matrix).max() for matrix in matrices.values()) or 1
        for column, (title, matrix) in enumerate(matrices.items()):
            for part, label in enumerate(("Re", "Im")):
                _hinton(axes[row, 2 * column + part], matrix[..., part], largest)
                unit = "1/µs" if name == "H" else "1/√µs"
                axes[row, 2 * column + part].set_title(
                    f"{plain(title)}: {label} {plain(name)} ({unit})", fontsize="small"
                )
    handles = [Patch(color=BLUE, alpha=0.6, label="positive"), Patch(color=ORANGE, alpha=0.6, label="negative")]
    figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False)
    return figure


def _hinton(panel: Any, matrix: NDArray[np.float64], largest: float) -> None:
    for (i, j), value in np.ndenumerate(matrix):
        side = 0.9 * np.sqrt(abs(value) / largest)
        panel.add_patch(
            Rectangle((j - side / 2, i - side / 2), side, side, color=BLUE if value > 0 else ORANGE, alpha=0.6, lw=0)
        )
        if len(matrix) <= 4 and abs(value) >= 5e-4:
            panel.text(j, i, f"{value:.3f}", ha="center", va="center", fontsize=18 / len(matrix) + 1)
    ticks, ends = range(len(matrix)), (-0.5, len(matrix) - 0.5)
    panel.set(xlim=ends, ylim=ends[::-1], xticks=ticks, yticks=ticks, aspect="equal")
    panel.spines[:].set_visible(True)


def consistency_of(held_out: HeldOut) -> dict[str, Any] | None:
    """The paper's self-consistency of the held-out predictions, if the outcomes are ±1."""
    outcome, probability = held_out.outcome[held_out.outcome != 0], held_out.probability[held_out.outcome != 0]
    if not len(outcome) or (np.abs(outcome) != 1).any():
        return None
    return self_consistency(np.where(outcome == 1, probability, 1 - probability), outcome == 1)


def consistency_figure(tables: Mapping[str, Mapping[str, Any]]) -> Figure:
    """Observed against predicted probability, one panel for each model."""
    figure, axes = new_figure(1, len(tables), (3.4, 3.4), sharey=True)
    for panel, (title, table) in zip(axes[0], tables.items(), strict=True):
        panel.plot((0, 1), (0, 1), color=GREY, linewidth=0.8)
        panel.errorbar(table["predicted"], table["observed"], table["stderr"], fmt="o", markersize=3, color=BLUE)
        panel.set(xlabel="predicted probability of +1", aspect="equal")
        panel.set_title(f"{plain(title)}: ε = {table['epsilon']:.4f}", fontsize="medium")
    axes[0, 0].set_ylabel("observed frequency of +1")
    return figure


def drift_figure(blocks: Mapping[str, Any], parameters: Mapping[str, Any]) -> Figure:
    """Each parameter from consecutive blocks of the training shots, over the whole fit's value and error."""
    figure, axes = panel_grid(len(blocks))
    for panel, (name, found) in zip(axes, blocks.items(), strict=True):
        entry, count = parameters[name], len(found["value"])
        panel.axhspan(entry["value"] - entry["stderr"], entry["value"] + entry["stderr"], color=ORANGE, alpha=0.4, lw=0)
        panel.errorbar((np.arange(count) + 0.5) / count * 100, found["value"], found["stderr"], fmt="o", markersize=3)
        panel.set(xlabel="order of acquisition (%)", ylabel=with_unit(name, entry["unit"]), xlim=(0, 100))
    return figure
