"""Reconstructed series on the full time grid."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from qiskit_csst._checks import freeze
from qiskit_csst.reconstruction.spectra.spectrum import Spectrum, find_spectrum
from qiskit_csst.reconstruction.suggestions import suggest_slices
from qiskit_csst.records.estimates import Estimates
from qiskit_csst.records.series import LabelledSeries

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Signals(LabelledSeries):
    """Series at every time of the grid, as `reconstruct` returns them.

    Attributes:
        values: (observables, times). `signals[label]` gives one row. A series with no data is NaN.
        stderr: Standard errors of the same shape: values ± 1.96 stderr is a 95% band at each time.
        times: The full grid.
        labels: The name of each row.
        method: The method that ran: "joint", "qcbp" or "lasso".
        cv_error: For each series, the RMS error of predicting estimates that were held out. It
            includes their shot noise, so at best it equals their error bars.
        noise_only: For each series, whether it cannot be told from white noise about zero.
        warnings: Reasons not to trust the result, in plain words.
        estimates: What was reconstructed.
    """

    values: NDArray[np.float64]
    stderr: NDArray[np.float64]
    times: NDArray[np.float64]
    labels: tuple[str, ...]
    method: str
    cv_error: NDArray[np.float64]
    noise_only: NDArray[np.bool_]
    warnings: tuple[str, ...]
    estimates: Estimates

    def __post_init__(self) -> None:
        freeze(self, **vars(self))

    @property
    def column_times(self) -> NDArray[np.float64]:
        """The full grid."""
        return self.times

    @property
    def slices(self) -> NDArray[np.int64]:
        """The indices into `times` that were measured."""
        return self.estimates.slices

    def select(self, labels: str | int | Sequence[str | int]) -> Signals:
        """Return some of the series, named by label or by row. The warnings are all kept."""
        rows = self._rows(labels)
        estimates = self.estimates.select(rows)
        return replace(
            self,
            values=self.values[rows],
            stderr=self.stderr[rows],
            labels=estimates.labels,
            cv_error=self.cv_error[rows],
            noise_only=self.noise_only[rows],
            estimates=estimates,
        )

    def spectrum(
        self, labels: str | Sequence[str] | None = None, *, max_lines: int = 60
    ) -> Spectrum:
        """Fit the frequencies and decay rates that the series share: those named, or else all.

        Lines are fitted to the estimates, and added while they are significant, up to `max_lines`
        or a quarter of the number of slices.
        """
        part = self if labels is None else self.select(labels)
        fitted = part.values[:, part.slices]
        return find_spectrum(part.estimates, fitted, part.noise_only, max_lines)

    def suggest_slices(self, count: int) -> NDArray[np.int64]:
        """Return `count` unmeasured indices into `times`, where new slices would help most.

        Pass them to `plan` as `slices`, and merge the shadows of the two runs.
        """
        stderr = self.stderr if self.noise_only.all() else self.stderr[~self.noise_only]
        return suggest_slices(stderr, self.slices[~self.estimates.missing.all(axis=0)], count)

    def plot(self, labels: str | Sequence[str] | None = None, *, ax: Axes | None = None) -> Figure:
        """Draw curves, 95% bands and estimates: those named, or else the liveliest few."""
        from qiskit_csst.plotting.signals import plot_signals

        return plot_signals(self, None if labels is None else self._rows(labels), ax)

    def __repr__(self) -> str:
        summary = (
            f"<Signals: {len(self)} series at {len(self.times)} times from {len(self.slices)} "
            f"slices, by {self.method}"
        )
        if self.noise_only.any():
            summary += f", {self.noise_only.sum()} only noise"
        notes = [
            textwrap.fill(f"Warning: {text}", 88, initial_indent="  ", subsequent_indent="    ")
            for text in self.warnings
        ]
        return "\n".join([summary, *notes]) + ">"
