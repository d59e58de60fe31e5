"""The average of one local observable over the sites of a lattice."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from qiskit_csst._checks import as_indices
from qiskit_csst.ensembles.base import shadow_norms
from qiskit_csst.estimation.estimate import (
    EstimatorLike,
    as_estimator,
    check_shadows,
    estimates_of,
)
from qiskit_csst.estimation.estimator import Estimator, Reading
from qiskit_csst.estimation.evidence import Evidence, Survey
from qiskit_csst.estimation.means import Mean, snapshot_reading
from qiskit_csst.estimation.ranges import value_ranges
from qiskit_csst.estimation.truncated import Clipping, Truncated, clipped
from qiskit_csst.operators.observables import ObservableLike, as_hermitian, from_terms
from qiskit_csst.records.estimates import Estimates
from qiskit_csst.records.shadows import Shadows


def spatial_average(
    shadows: Shadows,
    observable: ObservableLike,
    sites: Sequence[int] | Sequence[Sequence[int]] | None = None,
    *,
    estimator: EstimatorLike = "auto",
    correct_readout: bool = True,
    mitigate: bool | None = None,
) -> Estimates:
    """Estimate the mean of a k-qubit observable over sites, at every slice.

    With the "truncated" estimator every site of every setting counts as a round, so `half_width`
    shrinks with the number of sites. It needs a local ensemble and sites that share no qubit, and
    it bounds the distance to the mean of each site's value *given the outcomes of earlier sites*.
    For correlated sites that is not the plain mean, which `stderr` refers to. The bound is
    from [Zambrano](https://arxiv.org/abs/2603.05137).

    Args:
        shadows: From `run` or `load`.
        observable: On k qubits. A sparse label numbers the qubits of one site, from 0 to k − 1.
        sites: The k qubits of each site. By default, consecutive blocks of k.
        estimator: As in `estimate`.
        correct_readout: Use the calibration, if the shadows have one.
        mitigate: As in `estimate`.

    Returns:
        `Estimates` with one row.

    Example:
        >>> import qiskit_csst as csst
        >>> shadows = csst.run(csst.plan("0001", num_settings=200))
        >>> csst.spatial_average(shadows, "Z").values
        array([[0.5]])
    """
    check_shadows(shadows)
    local, n = as_hermitian(observable, "observable"), shadows.num_qubits
    size = local.num_qubits
    if sites is None:
        sites = np.arange(n - n % size).reshape(-1, size).tolist()
    places = [as_indices("A site's qubits", site, n) for site in sites]
    if not places or any(len(place) != size for place in places):
        raise ValueError(
            f"Expected one observable and sites of its width, but got one of width {size} "
            f"and sites of sizes {sorted({len(place) for place in places})}."
        )
    paulis, coefficients = local.terms(0)
    letters = np.zeros((len(places), len(paulis) + 1, n), np.uint8)
    for site, place in zip(letters, places, strict=True):
        site[1:, place] = paulis.letters
    weights = np.tile(np.concatenate([local.constants, coefficients]), len(places)) / len(places)
    rows = np.repeat(np.arange(len(places)), len(paulis) + 1)
    labels = (f"mean {local.labels[0]}",)
    average = from_terms(labels, letters.reshape(-1, n), weights, 0 * rows)

    method = as_estimator(estimator, shadows)
    if isinstance(method, Truncated):
        if not shadows.ensemble.is_local or len(np.unique(places)) < size * len(places):
            raise ValueError(
                "Sites count as rounds only with a local ensemble and no qubit in two sites. "
                "Otherwise pass their mean to estimate, as one sum."
            )
        shares = from_terms(labels * len(places), letters.reshape(-1, n), weights, rows)
        largest = shadow_norms(shadows.ensemble, shares).max(keepdims=True) * len(places) ** 2
        clipping = Clipping(method, largest, len(shadows.slices))
        method = _BySite(clipping, abs(shares.coefficients).sign())
    return estimates_of(
        Survey.of(shadows, average), method, value_ranges(local), correct_readout, mitigate
    )


@dataclass(frozen=True, eq=False)
class _BySite(Estimator):
    """Clip each site's snapshot, then average."""

    clipping: Clipping
    membership: sparse.csr_array  # (sites, Paulis)

    def read(self, evidence: Evidence) -> Reading:
        num_sites, count = self.membership.shape[0], evidence.record.num_settings
        thresholds = self.clipping.thresholds(count * num_sites)
        table = sparse.csr_array(self.membership * evidence.observables.coefficients.toarray())
        by_site = replace(evidence, observables=replace(evidence.observables, coefficients=table))
        limits = np.repeat(thresholds / num_sites, num_sites)
        snapshots, plain = np.hstack(
            [
                [clipped(piece, sums, limit).sum(axis=0) for limit in (limits, limits * np.inf)]
                for piece, sums in by_site.setting_sums()
            ]
        )
        reading = snapshot_reading(
            evidence, snapshots.mean(keepdims=True), snapshots.var(keepdims=True) / count
        )
        return self.clipping.certified(reading, plain.mean(keepdims=True), count * num_sites)

    deviations = staticmethod(Mean.deviations)
