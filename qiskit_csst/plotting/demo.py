"""The figure of `csst demo`."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from qiskit_csst.plotting.canvas import Z95

if TYPE_CHECKING:
    from qiskit_csst.demo import Comparison


def plot_comparison(result: Comparison) -> Figure:
    """Draw the liveliest series of each weight: the best rival, then the reconstruction."""
    signals, times = result.signals, result.signals.times
    weights = np.array([len(label) - label.count("I") for label in signals.labels])
    rows = [int(np.argmax(result.truth.var(axis=1) * (weights == weight))) for weight in (1, 2)]
    rival = min(result.rivals, key=lambda name: result.error(result.rivals[name]))
    figure = Figure(figsize=(10, 5), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True, sharey="row")
    for row, (left, right) in zip(rows, axes, strict=True):
        left.plot(times, result.rivals[rival][row], color="C2")
        measured = (result.measured.column_times, result.measured.values[row])
        values, band = signals.values[row], Z95 * signals.stderr[row]
        right.fill_between(times, values - band, values + band, alpha=0.3, label="95% band")
        right.plot(times, values, color="C0", label="reconstruction")
        for ax in (left, right):
            ax.plot(*measured, ".", color="C1", markersize=4, label="estimates")
            ax.plot(times, result.truth[row], "k--", linewidth=0.9, label="exact")
        left.set_ylabel(f"⟨{signals.labels[row]}⟩")
    axes[0, 0].set_title(f"Each series alone, by {rival}")
    axes[0, 1].set_title(f"All together, from the same {len(result.measured.slices)} slices")
    axes[0, 1].legend(frameon=False, ncols=2)
    for ax in axes[1]:
        ax.set_xlabel("time")
    return figure
