"""The look of all figures, and the figure of sample trajectories that TensorBoard and the report share."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREEN, VERMILION, SKY, PURPLE, YELLOW = COLOURS = (
    "#0072B2", "#E69F00", "#009E73", "#D55E00", "#56B4E9", "#CC79A7", "#F0E442",
)  # fmt: skip
GREY = "#555555"


def new_figure(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (3.4, 2.7), **options: Any
) -> tuple[Figure, Any]:
    """A figure with a grid of axes, (rows, columns), each of `size` inches. It needs no display and no pyplot."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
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
    """One row for each observable and one column for each shot."""
    shots, bins, width = samples.learned.shape
    figure, axes = new_figure(width, shots, (3.0, 1.5), sharex=True, sharey="row")
    for (row, shot), panel in np.ndenumerate(axes):
        time = np.arange(bins) * samples.dt
        if np.isfinite(samples.true[shot]).any():
            panel.plot(time, samples.true[shot, :, row], color=ORANGE, linewidth=2.5, label="true (simulated)")
        panel.plot(time, samples.learned[shot, :, row], color=BLUE, linewidth=1, label="learned")
        axes[row, 0].set_ylabel(f"⟨{plain(samples.observables[row])}⟩")
        axes[0, shot].set_title(f"prepared in {plain(samples.preparations[shot])}", fontsize="medium")
        axes[-1, shot].set_xlabel("time (µs)")
        if samples.observables == ["x", "y", "z"]:
            panel.set_ylim(-1.1, 1.1)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2, frameon=False)
    return figure
