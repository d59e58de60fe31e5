"""The frequencies, decay rates and amplitudes in a set of series."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from qiskit_csst._checks import as_count, freeze, warn
from qiskit_csst.reconstruction.samples import Array, Mask, Samples, some
from qiskit_csst.reconstruction.spectra.lines import LineSearch
from qiskit_csst.records.estimates import Estimates

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_SLICES = 2000


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Spectrum:
    """Lines that the series share, in order of frequency. With t counted from the first time,

        series(t) ≈ offset + Σ amplitude · exp(-decay_rate · t) · cos(frequency · t + phase).

    Attributes:
        frequencies: (lines,), angular, so they are energy gaps where ħ = 1. 0 is a pure decay.
        frequency_stderr: Their standard errors, if no line hides another.
        decay_rates: (lines,).
        decay_stderr: Their standard errors, likewise.
        amplitudes: (series, lines), not negative. A series with no data is NaN.
        phases: (series, lines), in radians.
        offsets: (series,).
        labels: The name of each series.
        resolution: 2π over the time span. Lines much closer than this may come out as one.
        unexplained: The share of the variation beyond shot noise that the lines leave.
    """

    frequencies: NDArray[np.float64]
    frequency_stderr: NDArray[np.float64]
    decay_rates: NDArray[np.float64]
    decay_stderr: NDArray[np.float64]
    amplitudes: NDArray[np.float64]
    phases: NDArray[np.float64]
    offsets: NDArray[np.float64]
    labels: tuple[str, ...]
    resolution: float
    unexplained: float

    def __post_init__(self) -> None:
        freeze(self, **vars(self))

    @property
    def strengths(self) -> NDArray[np.float64]:
        """Each line's largest amplitude in any series."""
        return np.nan_to_num(self.amplitudes).max(axis=0)

    def plot(self, *, ax: Axes | None = None) -> Figure:
        """Draw each line at its frequency, with its strength as height and its decay as width."""
        from qiskit_csst.plotting.spectrum import plot_spectrum

        return plot_spectrum(self, ax)

    def __len__(self) -> int:
        return len(self.frequencies)

    def __repr__(self) -> str:
        rows = [
            f"<Spectrum: {len(self)} lines in {len(self.labels)} series, leaving "
            f"{self.unexplained:.1%} unexplained"
        ]
        if len(self):
            rows.append(f"  {'frequency':<22}{'decay rate':<22}largest amplitude")
        for line in np.sort(np.argsort(-self.strengths)[:10]):
            frequency = f"{self.frequencies[line]:.6g} ± {self.frequency_stderr[line]:.1g}"
            decay = f"{self.decay_rates[line]:.3g} ± {self.decay_stderr[line]:.1g}"
            label = self.labels[np.nanargmax(self.amplitudes[:, line])]
            rows.append(f"  {frequency:<22}{decay:<22}{self.strengths[line]:.3g} in {label}")
        return "\n".join(rows + [f"  and {len(self) - 10} weaker lines"] * (len(self) > 10)) + ">"


def find_spectrum(estimates: Estimates, fitted: Array, silent: Mask, max_lines: int) -> Spectrum:
    """Fit lines to the estimates. `fitted` fills in missing ones; `silent` series get no say."""
    max_lines = as_count("max_lines", max_lines)
    samples = Samples.of(estimates)
    samples = samples.columns(some(samples.measured.any(axis=0), MAX_SLICES))
    has_data = samples.counts > 0
    if not has_data.any():
        raise ValueError("These series have no data, so they have no spectrum. Choose others.")
    samples, audible = samples.rows(has_data), ~silent[has_data]
    order = np.argsort(estimates.slices)
    columns = order[np.searchsorted(estimates.slices[order], samples.slices)]
    units = np.sqrt(samples.average(samples.noise**2))
    filled = np.where(samples.measured, samples.values, fitted[has_data][:, columns])
    scores = filled / units[:, None]
    search = LineSearch(
        scores[audible] if audible.any() else scores,
        np.ones(len(columns)),
        samples.slices,
        samples.num_times,
    )
    fit = search.run(max_lines)

    left = (search.noise(fit) - 1) * search.num_series * search.count
    unexplained = left / max(((fit.design @ fit.coefficients) ** 2).sum() + left, 1e-100)
    if unexplained > 0.1 and search.noise(fit) > 1.5:
        warn(
            f"The {len(fit.poles)} lines leave {unexplained:.0%} of the variation unexplained, so "
            "they may not be the system's own. Raise `max_lines`, or measure more slices."
        )

    order = np.argsort(fit.poles[:, 0], kind="stable")
    span = float(estimates.times[-1] - estimates.times[0])
    poles, stderr = fit.poles[order] / span, search.stderr(fit)[order] / span
    coefficients = np.full((len(estimates), len(fit.solver)), np.nan)
    coefficients[has_data] = scores @ fit.solver.T * units[:, None]
    phasors = coefficients[:, 1 + order] - 1j * coefficients[:, 1 + len(order) + order]
    return Spectrum(
        frequencies=poles[:, 0],
        frequency_stderr=np.where(poles[:, 0] > 0, stderr[:, 0], 0),
        decay_rates=poles[:, 1],
        decay_stderr=stderr[:, 1],
        amplitudes=np.abs(phasors),
        phases=np.angle(phasors),
        offsets=coefficients[:, 0],
        labels=estimates.labels,
        resolution=2 * np.pi / span,
        unexplained=float(unexplained),
    )
