"""Purities from continuous settings."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from qiskit_csst._arrays import Integers
from qiskit_csst._progress import progress
from qiskit_csst._threads import one_blas_thread
from qiskit_csst.ensembles.base import Ensemble
from qiskit_csst.estimation.correlations import seed_of
from qiskit_csst.estimation.evidence import Evidence, Survey
from qiskit_csst.estimation.randomness import check_fresh_settings
from qiskit_csst.estimation.readout import Calibration, calibrations_of, correction
from qiskit_csst.estimation.subsystems import check_widths
from qiskit_csst.estimation.supports.draws import Matching
from qiskit_csst.estimation.supports.fits import joint_pays
from qiskit_csst.estimation.supports.groups import Groups
from qiskit_csst.estimation.supports.pairing import Pair
from qiskit_csst.estimation.supports.products import GROUPS, Product, product, summed, z_strings
from qiskit_csst.estimation.u_statistics import Statistic, as_table
from qiskit_csst.records.shadows import Shadows
from qiskit_csst.uncertainty.errors import Table


def purity_reader(
    ensemble: Ensemble, shadows: Shadows, subsystems: Mapping[str, Integers]
) -> tuple[Survey, Callable[..., Table]]:
    check_widths(subsystems)
    widest = max(map(len, subsystems.values()))
    if not joint_pays(Groups.of(shadows.records[0], ensemble, 1), widest):
        check_fresh_settings(shadows)
    return Survey.of(shadows, z_strings(subsystems, shadows.num_qubits)), _read_all


@one_blas_thread()
def _read_all(survey: Survey, correct_readout: bool = True) -> Table:
    calibrations = calibrations_of(survey.shadows, correct_readout)
    columns = [_read(one, calibrations) for one in progress(survey, "Estimating", len(survey))]
    return as_table(columns, [calibrations], seed_of(survey.shadows.records[0].bits))


def _read(evidence: Evidence, calibrations: list[Calibration]) -> list[Statistic]:
    pair = Pair.with_itself(Groups.of(evidence.record, evidence.ensemble, GROUPS))
    fix = correction(evidence, calibrations).with_twirls(0) if calibrations else None
    table, letters = evidence.observables.coefficients, evidence.observables.paulis.letters

    def square(term: int) -> Product:
        support = tuple(np.flatnonzero(letters[term]).tolist())
        return product(pair, support, [Matching()] * 2, not evidence.shots_share_input)

    statistics, known = [], dict[int, Product]()
    for start, stop in zip(table.indptr, table.indptr[1:], strict=False):
        terms = table.indices[start:stop]
        # Half of a window's supports are those of the last one.
        known = {term: known.get(term) or square(term) for term in terms.tolist()}
        weights = table.data[start:stop]
        statistics.append(summed(list(known.values()), weights, terms, [fix], (0, 0)))
    return statistics
