"""The look of all figures, and the figure of sample trajectories that TensorBoard and the report share."""

import io
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from numpy.typing import NDArray

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7", "#F0E442")
BLUE, ORANGE, GREEN, VERMILION, SKY = COLOURS[:5]
GREY = "#555555"


class NotebookFigure(Figure):
    """A plain figure shows in a notebook only once pyplot has been used."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (3.4, 2.7), layout: Any = "constrained", **options: Any
) -> tuple[Figure, Any]:
    """A figure with a grid of axes, (rows, columns), each of `size` inches. It needs no display and no pyplot."""
    figure = NotebookFigure(figsize=(size[0] * columns, size[1] * rows), layout=layout)
    axes = figure.subplots(rows, columns, squeeze=False, **options)
    for panel in axes.flat:
        panel.set_prop_cycle(color=COLOURS)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def plain(text: object) -> str:
    """A user's text for a label: matplotlib would read what stands between dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


class Samples(NamedTuple):
    """A few held-out shots' trajectories, (shots, bins + 1, observables), with NaN past each end and where unknown."""

    learned: NDArray[np.float32]
    true: NDArray[np.float32]
    dt: float
    observables: list[str]
    preparations: list[str]


def trajectory_figure(samples: Samples) -> Figure:
    """One panel for each shot. It is drawn during training, so it has few axes and a fixed layout, which are fast."""
    shots, bins, _ = samples.learned.shape
    figure, (panels,) = new_figure(1, shots, (10 / shots, 3.0), None, sharey=True)
    figure.subplots_adjust(0.07, 0.16, 0.99, 0.78, wspace=0.08)
    time, known = np.arange(bins) * samples.dt, np.isfinite(samples.true).any()
    for panel, learned, true, preparation in zip(
        panels, samples.learned, samples.true, samples.preparations, strict=True
    ):
        for k, (name, colour) in enumerate(zip(samples.observables, cycle(COLOURS))):
            panel.plot(time, true[:, k], color=colour, linewidth=3.5, alpha=0.3)
            panel.plot(time, learned[:, k], color=colour, linewidth=1, label=f"⟨{plain(name)}⟩")
        panel.set_title(f"prepared in {plain(preparation)}", fontsize="medium", y=1)
        panel.set_xlabel("time (µs)")
    panels[0].set_ylabel("expectation")
    handles = panels[0].get_legend_handles_labels()[0]
    handles += [Line2D([], [], color=GREY, linewidth=3.5, alpha=0.3, label="true (simulated)")] * bool(known)
    figure.legend(handles=handles, loc="upper center", ncols=7, frameon=False)
    return figure
