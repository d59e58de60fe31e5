"""Error bars for continuous settings, from the scatter between settings."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from qiskit_csst._arrays import Floats
from qiskit_csst.estimation.continuous.evidence import ContinuousEvidence
from qiskit_csst.estimation.estimator import Reading
from qiskit_csst.estimation.supports.fits import KURTOSIS, Fit
from qiskit_csst.uncertainty.scatter import student_factor

_NUMBERS_AT_ONCE = 2**24
_HEAVIEST = 500  # Beyond this weight a variance would overflow.


def variances_of(fit: Fit, table: sparse.csr_array) -> tuple[Floats, Floats]:
    """Return the variance of `table` times the values, and the part that the settings show."""
    deviations, count = fit.deviations.T, len(fit.deviations)
    step = _NUMBERS_AT_ONCE // count
    blocks = (table[start : start + step] @ deviations for start in range(0, table.shape[0], step))
    scatter = np.concatenate([(block**2).sum(axis=1) for block in blocks])
    # Satterthwaite's rule gives the freedom of a sum from that of its terms.
    own, squares = (deviations**2).sum(axis=1), table.power(2)
    doubt = squares.power(2) @ (own**2 / np.maximum(fit.freedom, 1))
    freedom = np.minimum((squares @ own) ** 2 / np.maximum(doubt, 1e-300), count - 1)
    # Residuals are smallest just where a few settings happen to agree.
    return scatter * student_factor(freedom) * (1 + 1 / np.maximum(freedom, 1)), scatter


def matched_variances(
    evidence: ContinuousEvidence, table: sparse.csr_array, excess: None = None
) -> tuple[Floats, Floats]:
    variances, scatter = variances_of(evidence.fit, table)
    return variances + _unseen(evidence, table, only_averaged=True), scatter


def matched_deviations(
    evidence: ContinuousEvidence, table: sparse.csr_array, count: int, excess: None = None
) -> Floats:
    deviations = table @ evidence.fit.deviations.T
    padded = np.pad(deviations, [(0, 0), (0, -deviations.shape[1] % count)])
    return np.asarray(padded.reshape(len(padded), -1, count).sum(axis=1))


def snapshot_reading(evidence: ContinuousEvidence, values: Floats, scatter: Floats) -> Reading:
    count = evidence.record.num_settings
    scatter = np.maximum(scatter, 0) * count / max(count - 1, 1)
    unseen = _unseen(evidence, evidence.observables.coefficients, only_averaged=False)
    return Reading(values, scatter * student_factor(count - 1) + unseen, scatter)


def _unseen(evidence: ContinuousEvidence, table: sparse.csr_array, only_averaged: bool) -> Floats:
    """Imagine one more setting that lines up with a Pauli, since a mean rests on few such.

    It moves a sum by what it is known to hold, and each term by as much as its parities allow.
    """
    groups, count = evidence.groups, evidence.record.num_settings
    jumps, room = np.zeros((2, table.shape[1]))
    for support, terms, _ in evidence.supports:
        if evidence.is_averaged(len(support)) or not only_averaged:
            weight = min(len(support), _HEAVIEST)
            power = np.average(groups.parities(support) ** 2, weights=groups.shots)
            # A setting or two can lie right across a large Pauli, and show no parity at all.
            room[terms] = min(2 * 3.0**weight * power + count**-2, 1)
            jumps[terms] = KURTOSIS**weight / count
    together = table @ (jumps * np.clip(evidence.means, -1, 1))
    return np.asarray(np.maximum(together**2, table.power(2) @ (room * jumps**2)))
