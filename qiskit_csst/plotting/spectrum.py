"""A spectrum as lines."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qiskit_csst.plotting.canvas import canvas

if TYPE_CHECKING:
    from qiskit_csst.reconstruction.spectra.spectrum import Spectrum


def plot_spectrum(spectrum: Spectrum, ax: Axes | None) -> Figure:
    """Draw each line as a stem under a Lorentzian whose half width is its decay rate."""
    figure, ax = canvas(ax)
    frequencies, strengths = spectrum.frequencies, spectrum.strengths
    offsets = np.sinh(np.linspace(-3.5, 3.5, 101))
    for frequency, rate, strength in zip(frequencies, spectrum.decay_rates, strengths, strict=True):
        profile = strength / (1 + offsets**2)
        ax.fill_between(frequency + rate * offsets, profile, color="C0", alpha=0.2, linewidth=0)
    ax.vlines(frequencies, 0, strengths, color="C0", linewidth=1)
    ax.scatter(frequencies, strengths, s=12, color="C0", clip_on=False)
    for line in np.argsort(-strengths)[:5]:
        top = (frequencies[line], strengths[line])
        text = f"{frequencies[line]:.4g}"
        ax.annotate(text, top, (0, 4), textcoords="offset points", ha="center", size="small")
    if not len(spectrum):
        ax.text(0.5, 0.5, "No line stands above the noise", ha="center", transform=ax.transAxes)
    reach = frequencies + 3 * spectrum.decay_rates
    ax.set_xlim(0, 1.1 * reach.max(initial=spectrum.resolution))
    ax.set_ylim(0, 1.15 * strengths.max() if len(spectrum) else 1)
    ax.set_xlabel("angular frequency")
    ax.set_ylabel("largest amplitude")
    return figure
