"""The figure of `qtml inspect --plot`."""

import numpy as np
from matplotlib.figure import Figure

from qtml.analysis.inspection import QUICK_BINS, sample_of
from qtml.runs.plots import COLOURS, new_figure, plain
from qtml.shots.shots import Shots, channel_names, packed_start


def inspection_figure(shots: Shots) -> Figure:
    """The mean record of each preparation, and the mean outcome on each axis, against time."""
    sample, names = sample_of(shots, 10 * QUICK_BINS), channel_names(shots)
    axes_read = [a for a in range(len(shots.axes)) if (shots.axis_index == a).any()][:3]
    figure, axes = new_figure(1 + bool(axes_read), max(len(names), len(axes_read)), (3.8, 2.8), sharex=True)
    width = max(1, shots.longest // 50)  # Bins in one point.
    for colour, p in zip(COLOURS[:6], np.unique(shots.preparation_index), strict=False):
        part, style = sample[sample.preparation_index == p], {"color": colour, "label": plain(shots.preparations[p])}
        time = np.arange(part.length.sum()) - np.repeat(packed_start(part.length), part.length)
        for panel, name, x in zip(axes[0], names, part.packed_samples().T, strict=False):
            seen = ~np.isnan(x)
            panel.plot(*_means(time[seen] // width, (time[seen] + 0.5) * shots.dt, x[seen]), linewidth=1, **style)
            panel.set_ylabel(f"mean {name} (recorded units)")
        for panel, a in zip(axes[-1], axes_read, strict=False):
            read = shots[(shots.preparation_index == p) & (shots.axis_index == a)]
            panel.plot(
                *_means(read.length // width, read.length * shots.dt, read.outcome == 1), ".-", linewidth=1, **style
            )
            panel.set(ylabel=f"frequency of +1, readout {plain(shots.axes[a])}", ylim=(-0.03, 1.03))
    for panel in axes.flat:
        panel.set(xlabel="time (µs)", visible=bool(panel.lines))
        panel.tick_params(labelbottom=True)
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False, title="preparation"
    )
    return figure


def _means(group: np.ndarray, *columns: np.ndarray) -> list[np.ndarray]:
    count = np.bincount(group)
    return [np.bincount(group, column)[count > 0] / count[count > 0] for column in columns]
