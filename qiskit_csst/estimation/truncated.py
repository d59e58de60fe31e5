"""Zambrano's truncated mean, whose error is certified even if the source drifts or adapts."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from qiskit_csst._arrays import Floats
from qiskit_csst._checks import as_positive, as_probability
from qiskit_csst.ensembles.base import shadow_norms
from qiskit_csst.estimation.estimator import Estimator, Reading
from qiskit_csst.estimation.evidence import Evidence, Survey, row_sums
from qiskit_csst.estimation.means import Mean, snapshot_reading
from qiskit_csst.estimation.piece import Piece, by_row, with_values


@dataclass(frozen=True, kw_only=True)
class Truncated(Estimator):
    """The mean of snapshots clipped at 5‖O‖²/4ε, with a rigorous `half_width` in the result.

    The target is the mean of the expectation value over the settings. The bound needs only that
    each basis is independent of what came before, not that the state stays the same.

    It is from [Zambrano](https://arxiv.org/abs/2603.05137).

    Args:
        confidence: How often the true value lies within `half_width`, at least.
        simultaneous: Make that hold for all observables and slices at once, not for each alone.
        precision: ε. By default the smallest that the number of settings certifies.

    Example:
        >>> import qiskit_csst as csst
        >>> shadows = csst.run(csst.plan("01", num_settings=500, seed=1), seed=1)
        >>> found = csst.estimate(shadows, "IZ", estimator=csst.Truncated(confidence=0.99))
        >>> found.half_width.round(1)
        array([[0.4]])
    """

    confidence: float = 0.95
    simultaneous: bool = False
    precision: float | None = None

    def __post_init__(self) -> None:
        as_probability("confidence", self.confidence)
        if self.precision is not None:
            as_positive("precision", self.precision)

    def prepared(self, survey: Survey) -> Clipping:
        norms = shadow_norms(survey.shadows.ensemble, survey[0].observables)
        return Clipping(self, norms, len(norms) * len(survey))

    def read(self, evidence: Evidence) -> Reading:
        norms = shadow_norms(evidence.ensemble, evidence.observables)
        return Clipping(self, norms, len(norms)).read(evidence)

    deviations = staticmethod(Mean.deviations)


@dataclass(frozen=True, eq=False)
class Clipping(Estimator):
    """`Truncated` for known squared shadow norms, and a known number of estimates in all."""

    options: Truncated
    norms: Floats
    num_estimates: int

    def thresholds(self, rounds: int) -> Floats:
        norms = np.maximum(self.norms, 1e-300)
        best = np.sqrt(125 / 24 * norms * self._log_odds(self.options.simultaneous) / rounds)
        return np.asarray(5 * norms / (4 * (self.options.precision or best)))

    def read(self, evidence: Evidence) -> Reading:
        count = evidence.record.num_settings
        thresholds = self.thresholds(count)
        values, squares, plain = np.zeros((3, len(thresholds)))
        for piece, sums in evidence.setting_sums():
            snapshots = clipped(piece, sums, thresholds)
            values += row_sums(snapshots) / count
            squares += row_sums(snapshots, 2) / count
            plain += row_sums(clipped(piece, sums, np.full(len(values), np.inf))) / count
        reading = snapshot_reading(evidence, values, (squares - values**2) / count)
        return self.certified(reading, plain, count)

    def certified(self, reading: Reading, unclipped: Floats, rounds: int) -> Reading:
        """Add the bounds, and as the bias whatever the clipping took away."""
        return reading._replace(
            bias=reading.values - unclipped,
            half_widths=self._half_widths(rounds, self.options.simultaneous),
            worst_case=self._half_widths(rounds, simultaneous=True),
        )

    deviations = staticmethod(Mean.deviations)

    def _log_odds(self, simultaneous: bool) -> float:
        claims = self.num_estimates if simultaneous else 1
        return math.log(2 * claims / (1 - self.options.confidence))

    def _half_widths(self, rounds: int, simultaneous: bool) -> Floats:
        """The most that clipping can bias, plus Freedman's bound, at the thresholds in use."""
        rate, thresholds = self._log_odds(simultaneous) / rounds, self.thresholds(rounds)
        linear = 2 / 3 * thresholds * rate
        noise = linear + np.hypot(linear, np.sqrt(2 * self.norms * rate))
        return np.where(self.norms > 0, self.norms / (4 * thresholds) + noise, 0)


def clipped(piece: Piece, sums: sparse.csr_array, thresholds: Floats) -> sparse.csr_array:
    """Turn (observables, settings) sums over shots into means within ± each row's threshold."""
    limits = by_row(sums, thresholds)
    return with_values(sums, np.clip(sums.data / piece.record.shots[sums.indices], -limits, limits))
