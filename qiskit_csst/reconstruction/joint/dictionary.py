"""The learned kernel: a sum of damped oscillations of random phase.

    K(t, u) = Σ power · exp(-decay (t + u)) · exp(-width² (t - u)² / 2) · cos frequency (t - u)

Narrow terms are damped lines. Wide ones are bands, which describe a crowded spectrum with few
numbers. A *family* is all the terms of one decay and one width, at evenly spaced frequencies, so
that its sum is one Fourier transform.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qiskit_csst.reconstruction.joint.lags import NODES, interpolation, on_nodes
from qiskit_csst.reconstruction.samples import Array, chunks

# Lines lie this many to the Fourier resolution 2π, and each is wide enough to reach the next.
OVERSAMPLING = 8
LINE_WIDTH = 0.4 * 2 * np.pi / OVERSAMPLING
# Each decay rate is this many times the last, and each band this many times as wide.
DECAY_RATIO = 2.0
WIDTH_RATIO = 4.0
_SLOWEST_DECAY = 0.75
_NARROWEST_BAND = 3 * np.pi
_MAX_STRIDE = 64


class Family(NamedTuple):
    """Terms at every `stride`-th frequency, which are the entries `terms` of a vector of powers."""

    decay: float
    width: float
    stride: int
    terms: slice


@dataclass(frozen=True, eq=False)
class Dictionary:
    """The terms on offer.

    Attributes:
        step: Between the lags at which kernels are tabulated.
        period: The number of steps in one turn of the lowest frequency but 0.
    """

    families: tuple[Family, ...]
    step: float
    period: int

    @classmethod
    def of(cls, times: Array, max_frequency: float, lattice: float) -> Dictionary:
        """Offer every term up to `max_frequency` that lives long enough to meet a few slices.

        If the times are multiples of `lattice`, and that is coarse enough, tables hold every lag.
        """
        from scipy.fft import next_fast_len

        step = min(np.pi / (4 * max_frequency), 1 / 1024)
        if lattice >= step and on_nodes(times / lattice):
            step = lattice
        period = _MAX_STRIDE * next_fast_len(int(np.ceil(OVERSAMPLING / step / _MAX_STRIDE)), True)
        spacing = 2 * np.pi / (period * step)

        fastest = min(1 / times[min(2, len(times) - 1)], max_frequency / 2)
        decays = [0.0, *_ladder(_SLOWEST_DECAY, fastest, DECAY_RATIO)]
        widths = _ladder(_NARROWEST_BAND, max_frequency / 2, WIDTH_RATIO)
        shapes = [(decay, LINE_WIDTH) for decay in decays]
        shapes += [(decay, width) for decay in decays[:5:2] for width in widths]
        families, start = [], 0
        for decay, width in shapes:
            # A term is as broad as its decay or its width, so broad ones need fewer frequencies.
            stride = 2 ** int(np.log2(np.clip(max(decay, width) / spacing / 1.5, 1, _MAX_STRIDE)))
            count = min(int(max_frequency / (spacing * stride) + 1e-6), period // stride // 2) + 1
            families.append(Family(decay, width, stride, slice(start, start + count)))
            start += count
        return cls(tuple(families), step, period)

    def __len__(self) -> int:
        return self.families[-1].terms.stop

    @cached_property
    def frequencies(self) -> Array:
        spacing = 2 * np.pi / (self.period * self.step)
        return np.concatenate(
            [spacing * f.stride * np.arange(f.terms.stop - f.terms.start) for f in self.families]
        )

    def for_each_term(self, by_family: list[float]) -> Array:
        return np.repeat(by_family, [f.terms.stop - f.terms.start for f in self.families])


class Table:
    """The map from powers to c, with K(t, u) = Σ exp(-decay (t + u)) c[lag, decay].

    It holds the families that have any `power`, for lags up to `reach`, at `refinement` times the
    dictionary's resolution.
    """

    def __init__(
        self, dictionary: Dictionary, power: Array, reach: float, refinement: int = 1
    ) -> None:
        self.families = [family for family in dictionary.families if power[family.terms].any()]
        self.decays = np.unique([family.decay for family in self.families])
        self.step, self.period = dictionary.step / refinement, dictionary.period * refinement
        self.size, self.num_terms = int(reach / self.step) + NODES, len(dictionary)
        lags = self.step * np.arange(self.size)
        self.windows = [np.exp(-np.minimum((f.width * lags) ** 2 / 2, 200)) for f in self.families]

    def by_lag(self, power: Array) -> Array:
        from scipy import fft

        table = np.zeros((len(self.decays), self.size))
        for family, row, window in self._families():
            if power[family.terms].any():
                length = self.period // family.stride
                wave = fft.rfft(power[family.terms], length).real
                if len(wave) < self.size:
                    wave = np.resize(
                        np.concatenate([wave, wave[1 : (length + 1) // 2][::-1]]), self.size
                    )
                table[row] += wave[: self.size] * window
        return np.ascontiguousarray(table.T)

    def by_term(self, tables: Array, power: Array) -> Array:
        """Apply the transpose of `by_lag` to (tables, decays, lags), where there is power."""
        from scipy import fft

        terms = np.zeros((len(tables), self.num_terms))
        for family, row, window in self._families():
            if power[family.terms].any():
                length = self.period // family.stride
                folded = np.zeros((len(tables), -(-self.size // length) * length))
                folded[:, : self.size] = tables[:, row] * window
                wave = fft.rfft(folded.reshape(len(tables), -1, length).sum(axis=1)).real
                terms[:, family.terms] = wave[:, : family.terms.stop - family.terms.start]
        return terms

    def _families(self) -> Iterator[tuple[Family, int, Array]]:
        rows = np.searchsorted(self.decays, [family.decay for family in self.families])
        return zip(self.families, rows.tolist(), self.windows, strict=True)


@dataclass(frozen=True, eq=False)
class Oscillations:
    """The kernel with a `power` for each term of a `dictionary`."""

    dictionary: Dictionary
    power: Array

    def diagonal(self, times: Array) -> Array:
        families = self.dictionary.families
        totals = np.array([self.power[family.terms].sum() for family in families])
        return envelopes(times, np.array([family.decay for family in families])) ** 2 @ totals

    def between(self, first: Array, second: Array) -> Array:
        """Return the covariance between two sets of times."""
        dictionary, refinement = self.dictionary, 1
        if not (on_nodes(first / dictionary.step) and on_nodes(second / dictionary.step)):
            # At 16 steps to the half turn of the fastest term, interpolation errs by 2e-9.
            edges = dictionary.frequencies + 3 * dictionary.for_each_term(
                [family.width for family in dictionary.families]
            )
            fastest = edges[self.power > 0].max()
            refinement = int(np.ceil(16 * fastest * dictionary.step / np.pi))
        # Lines have lost their phase by this lag, however far a grid reaches beyond its slices.
        reach = min(float(max(first.max() - second.min(), second.max() - first.min())), 4.0)
        table = Table(dictionary, self.power, reach, refinement)
        by_lag = table.by_lag(self.power)
        left, right = envelopes(first, table.decays), envelopes(second, table.decays)
        covariance = np.empty((len(first), len(second)))
        for rows in chunks(len(first), len(second)):
            lags = np.abs(first[rows, None] - second)
            waves = interpolation(np.minimum(lags, reach).ravel() / table.step, table.size) @ by_lag
            waves = waves.reshape(*lags.shape, -1)
            covariance[rows] = np.einsum("tud,td,ud->tu", waves, left[rows], right) * (
                lags <= reach + 1e-9
            )
        return covariance


def envelopes(times: Array, decays: Array) -> Array:
    """Return exp(-decay t), as (times, decays). Before the first slice it grows by e at most."""
    return np.exp(-np.clip(np.outer(times, decays), -1, 100))


def _ladder(start: float, stop: float, ratio: float) -> list[float]:
    count = int(np.log(max(stop / start, 1)) / np.log(ratio)) + 1
    return [start * ratio**rung for rung in range(count)]
