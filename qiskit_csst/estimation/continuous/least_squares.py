"""Least squares for continuous settings, whose frame is a dense block for each support."""

from __future__ import annotations

import numpy as np

from qiskit_csst._arrays import Floats
from qiskit_csst._threads import one_blas_thread
from qiskit_csst.estimation.continuous.errors import variances_of
from qiskit_csst.estimation.continuous.evidence import ContinuousEvidence
from qiskit_csst.estimation.estimator import Reading
from qiskit_csst.estimation.least_squares import CANDIDATES
from qiskit_csst.estimation.supports.fits import SPARE_SETTINGS, features, joint_fit, places_of
from qiskit_csst.estimation.supports.groups import Support

MAX_WEIGHT, _MAX_FEATURES = 6, 2**27


def penalized_reading(evidence: ContinuousEvidence, penalty: float) -> Reading:
    weight = _check_size(evidence)
    if evidence.record.num_settings < 3**weight + SPARE_SETTINGS:
        raise ValueError(
            f"Under {evidence.ensemble}, least squares fits all {3**weight} Paulis of a term's "
            f"{weight} qubits, and has an error bar from {3**weight + SPARE_SETTINGS} settings on, "
            f"but got {evidence.record.num_settings}. Use the default estimator."
        )
    table, groups = evidence.observables.coefficients, evidence.groups
    plain = evidence.gathered(lambda support, _, letters: joint_fit(groups, support).of(letters))
    values = table @ penalized_means(evidence, penalty)[0]
    shrunk = values - table @ plain.values
    return Reading(values + 0 * shrunk, *variances_of(plain, table), bias=shrunk)


def penalized_means(evidence: ContinuousEvidence, penalty: float) -> tuple[Floats, int]:
    _check_size(evidence)
    means, left_open = np.zeros(len(evidence.observables.paulis)), 0
    for support, terms, letters in evidence.supports:
        data, left, sizes, right = _decomposed(evidence, support)
        means[terms] = ((data @ left * sizes / (sizes**2 + penalty)) @ right)[places_of(letters)]
        left_open += right.shape[1] - len(sizes)
    return means, left_open


def cross_validated(evidence: ContinuousEvidence) -> float:
    _check_size(evidence)
    loss = np.zeros(len(CANDIDATES))
    for support, _, _ in evidence.supports:
        data, left, sizes, _ = _decomposed(evidence, support)
        kept = sizes[:, None] ** 2 / (sizes[:, None] ** 2 + CANDIDATES)
        residuals = data[:, None] - left @ (kept * (data @ left)[:, None])
        loss += ((residuals / (1 - left**2 @ kept)) ** 2).sum(axis=0)
    return float(CANDIDATES[loss.argmin()])


@one_blas_thread()
def _decomposed(evidence: ContinuousEvidence, support: Support) -> tuple[Floats, ...]:
    """Return the weighted parities, and the singular value decomposition of their features."""
    groups = evidence.groups
    roots = np.sqrt(groups.shots / groups.mean_shots)
    design = features(list(map(groups.axes, support)), roots).reshape(-1, roots.size)
    left, sizes, right = np.linalg.svd(design.T, full_matrices=False)
    rank = np.count_nonzero(sizes > 1e-6 * sizes[0])
    return (roots * groups.parities(support)).ravel(), left[:, :rank], sizes[:rank], right[:rank]


def _check_size(evidence: ContinuousEvidence) -> int:
    weight = max((len(support) for support, _, _ in evidence.supports), default=0)
    if weight > MAX_WEIGHT or 3**weight * evidence.record.num_settings > _MAX_FEATURES:
        raise ValueError(
            f"Under {evidence.ensemble}, least squares takes Paulis up to the weight {MAX_WEIGHT}, "
            f"and 2^27 for settings × 3^weight, but got {evidence.record.num_settings} settings "
            f"and the weight {weight}. Use the default, or fewer qubits."
        )
    return weight
