"""The orthonormal bases in which a signal may be sparse. Each acts along the last axis."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qiskit_csst.reconstruction.samples import Array

BASES = ("dct", "dft")


def analyse(signals: Array, basis: str) -> NDArray[Any]:
    """Return the coefficients of real signals: DCT-II, or the DFT's non-negative frequencies."""
    from scipy import fft

    return (fft.dct if basis == "dct" else fft.rfft)(signals, norm="ortho")


def synthesise(coefficients: NDArray[Any], num_times: int, basis: str) -> Array:
    """Invert `analyse`."""
    from scipy import fft

    return (fft.idct if basis == "dct" else fft.irfft)(coefficients, n=num_times, norm="ortho")


def multiplicity(num_times: int, basis: str) -> Array:
    """Return how many of the basis's `num_times` coefficients each stored one stands for."""
    if basis == "dct":
        return np.ones(num_times)
    return np.where(2 * np.arange(num_times // 2 + 1) % num_times == 0, 1.0, 2.0)


def l1_norm(signals: Array, basis: str) -> Array:
    """Return the sum of the magnitudes of each signal's coefficients."""
    return np.abs(analyse(signals, basis)) @ multiplicity(signals.shape[-1], basis)


def clip(coefficients: NDArray[Any], limit: Array) -> NDArray[Any]:
    """Cut magnitudes down to `limit`. What is cut off is the soft threshold."""
    if np.iscomplexobj(coefficients):
        return coefficients * (limit / np.maximum(np.abs(coefficients), limit))
    return np.minimum(np.maximum(coefficients, -limit), limit)
