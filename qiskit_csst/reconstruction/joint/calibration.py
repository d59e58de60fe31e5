"""Making a posterior's band answer for what its model leaves out.

The posterior knows nothing of the errors in its own kernel, of scatter beyond the error bars, or of
noise that varies from slice to slice unlike its weights. The band is therefore

    inflation · (local · posterior variance + scatter).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from qiskit_csst.reconstruction.curves import Curves, Noise
from qiskit_csst.reconstruction.joint.pooled import Pooled
from qiskit_csst.reconstruction.joint.posterior import Posterior
from qiskit_csst.reconstruction.joint.scales import PRIOR_SERIES
from qiskit_csst.reconstruction.samples import Array, Indices, Samples, between_slices, some
from qiskit_csst.uncertainty.errors import Replicates
from qiskit_csst.uncertainty.unseen import alike_draws

# Before any data, the inflation is within a factor of e to this power of 1.
INFLATION_PRIOR = 0.8
_INFLATIONS = np.geomspace(1 / 4, 256, 21)
_MAX_LOCAL_SLICES = 2000


@dataclass(frozen=True, eq=False)
class Prediction:
    """Each sample as a posterior predicts it from the others. The arrays are (series, slices).

    Attributes:
        variance: Of the signal.
        scatter: The variance of the samples beyond their error bars.
    """

    mean: Array
    variance: Array
    scatter: Array
    posterior: Posterior

    @classmethod
    def of(cls, pooled: Pooled) -> Prediction:
        posterior = pooled.posterior
        excess = pooled.back.power(2) @ (posterior.dispersion - 1 - posterior.shortfall)
        unit = 1 / (posterior.weights[posterior.weights > 0] ** 2).mean()
        mean, variance = (table.copy() for table in pooled.left_out)
        scatter = np.repeat(unit * np.maximum(excess, 0)[:, None], mean.shape[1], axis=1)
        return cls(mean, variance, scatter, posterior)

    def overwrite(self, row: np.intp, other: Prediction) -> None:
        self.mean[row], self.variance[row] = other.mean[0], other.variance[0]
        self.scatter[row] = other.scatter[0]


@dataclass(frozen=True, eq=False)
class Calibrated:
    """Curves with the band in this module's docstring.

    Attributes:
        local: (series, slices).
        inflation, scatter: (series,).
        pull: (series,), how far a curve moves to the sample at each slice.
    """

    curves: Curves
    samples: Samples
    held_out: Array
    local: Array
    inflation: Array
    scatter: Array
    pull: Array

    def at(self, rows: Indices, times: Array) -> tuple[Array, Array]:
        values, variance = self.curves.at(rows, times)
        variance *= self._factors(rows, times)
        variance += (self.inflation * self.scatter)[rows, None]
        if self.pull[rows].any():
            columns, slices = self._on_slices(times)
            pull = self.pull[rows, None] * self.samples.measured[np.ix_(rows, slices)]
            values[:, columns] += pull * (
                self.samples.values[np.ix_(rows, slices)] - values[:, columns]
            )
            noise = np.where(pull > 0, self.samples.noise[np.ix_(rows, slices)], 0)
            variance[:, columns] += (pull * noise) ** 2
        return values, variance

    def replicates(self, rows: Indices, times: Array, noise: Noise, count: int) -> Replicates:
        draws = self.curves.replicates(rows, times, noise, count)
        draws *= np.sqrt(self._factors(rows, times))
        if self.scatter[rows].any():
            misses = (self.samples.values - self.held_out)[rows] * self.samples.measured[rows]
            gaps = np.searchsorted(self.samples.times, times)
            white = alike_draws(misses, len(self.samples.times) + 1, count, seed=3)[..., gaps]
            draws += white * np.sqrt(self.inflation * self.scatter)[rows, None]
        return draws

    def _factors(self, rows: Indices, times: Array) -> Array:
        factors = np.repeat(self.inflation[rows, None], len(times), axis=1)
        varied = np.flatnonzero((self.local[rows] != 1).any(axis=1))
        factors[varied] *= between_slices(self.local[rows[varied]], self.samples.times, times)
        return factors

    def _on_slices(self, times: Array) -> tuple[Indices, Indices]:
        own = self.samples.times
        nearest = np.searchsorted((own[1:] + own[:-1]) / 2, times)
        columns = np.flatnonzero(np.abs(own[nearest] - times) <= 1e-9 * np.diff(own).min())
        return columns, nearest[columns]


def calibrate(
    curves: Curves, samples: Samples, noise: Array, found: Prediction, honest: Prediction
) -> Calibrated:
    """Fit the band to `honest` predictions. `noise` is each sample's stated variance."""
    weighted = np.where(samples.measured, samples.noise, 1) ** 2
    ratios = np.where(samples.measured, noise / weighted, 1)
    local = np.ones_like(ratios)
    varied = ratios.std(axis=1) > 0.1
    if varied.any() and len(samples.slices) <= _MAX_LOCAL_SLICES:
        local[varied] = found.posterior.local_noise(ratios[varied])
    scatter = found.scatter[:, 0]
    inflation = _inflation(samples, noise, honest, local)
    return Calibrated(
        curves, samples, honest.mean, local, inflation, scatter, _pull(samples, scatter)
    )


def _inflation(samples: Samples, noise: Array, honest: Prediction, local: Array) -> Array:
    """Infer the factor on each series' predicted variance, helped by what the others need."""
    columns = some(np.ones(len(samples.slices)), max(64, 2**16 // len(samples)))
    measured = samples.measured[:, columns]
    squares = (samples.values - honest.mean)[:, columns] ** 2
    predicted = (local * honest.variance + honest.scatter)[:, columns]
    noise = np.where(measured, np.maximum(noise[:, columns], samples.noise[:, columns] ** 2), 1)
    logs = np.empty((len(samples), len(_INFLATIONS)))
    for column, factor in enumerate(_INFLATIONS):
        variance = factor * predicted + noise
        logs[:, column] = -((np.log(variance) + squares / variance) * measured).sum(axis=1) / 2
    likelihood = np.exp(np.maximum(logs - logs.max(axis=1, keepdims=True), -200))
    prior = (
        1 / (1 + (np.log(_INFLATIONS) / INFLATION_PRIOR) ** 2 / 4) ** 2.5
    )  # Student's t, with 4.
    shares = prior = prior / prior.sum()
    for _ in range(12):
        shares = shares * ((1 / (likelihood @ shares)) @ likelihood) + PRIOR_SERIES * prior
        shares /= shares.sum()
    chances = likelihood * shares / (likelihood @ shares)[:, None]
    return np.maximum(np.exp(chances @ np.log(_INFLATIONS)), 1)


def _pull(samples: Samples, scatter: Array) -> Array:
    """Hedge between the two things that scatter beyond the error bars may be.

    If it is noise, the smooth curve is right. If it is signal too fast for the slices, the samples
    are right where there are any. No data can tell, and the band covers both. The curve leans to
    the samples as the cost of ignoring them grows: with the share of the grid that they fill, or
    the share of their variation that is scatter, from not at all at 20% to wholly at 70%.
    """
    noise = samples.average(samples.noise**2)
    share = (scatter / noise).sum() / max((samples.variation() / noise).sum(), 1)
    lean = np.clip(2 * max(share, len(samples.slices) / samples.num_times) - 0.4, 0, 1)
    return np.asarray(lean * scatter / (scatter + noise))
