"""Estimators that use the settings really measured, however they were chosen."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from qiskit_csst.estimation.estimator import Estimator, Reading
from qiskit_csst.estimation.evidence import (
    Evidence,
    Floats,
    Survey,
    centred,
    group_sums,
    row_sums,
)
from qiskit_csst.estimation.gaps import (
    chance_of_match,
    chance_of_no_gap,
    is_rare,
    luck_table,
    luck_variance,
    standing_in,
    with_gaps,
)
from qiskit_csst.estimation.piece import Piece, by_row, with_values
from qiskit_csst.estimation.rare_outcomes import IMAGINED_EVENTS, imagined_variance, unseen_variance
from qiskit_csst.records.record import Record

# Twirls whose variance is known to reach this share of the shots' need no test to show them.
_NOTABLE_TWIRL = 0.25


class Matched(Estimator):
    """Each Pauli's mean over the shots that measured it."""

    needs_random_settings = False

    def read(self, evidence: Evidence) -> Reading:
        table = evidence.observables.coefficients
        values = np.where(evidence.count_terms(evidence.hits == 0), np.nan, table @ evidence.means)
        return Reading(values, *matched_variances(evidence, table))

    @staticmethod
    def deviations(evidence: Evidence, count: int) -> Floats:
        return _deviations(evidence, evidence.observables.coefficients, count)


@dataclass(frozen=True, eq=False)
class Auto(Estimator):
    """Matched, but where chance leaves gaps in a sum, its measured terms stand in for the others.

    Matching removes the noise of how often each basis came up, and assumes nothing of the draw.

    Attributes:
        gapless: From `chance_of_no_gap`. None means that no sum has a gap.
    """

    gapless: Floats | None = None

    needs_random_settings = False

    def prepared(self, survey: Survey) -> Auto:
        gapless = chance_of_no_gap(survey, chance_of_match, lambda evidence: evidence.hits > 0)
        return Auto(gapless if (gapless < 1).any() else None)

    def read(self, evidence: Evidence) -> Reading:
        if self.gapless is None:
            return Matched().read(evidence)
        gappy, missed = self.gapless < 1, evidence.hits == 0
        table = _standing_in(evidence, self.gapless)
        excess = table - evidence.observables.coefficients
        variances, scatter = matched_variances(evidence, table, excess)
        widened = with_gaps(evidence, variances, table)
        no_data = np.where(
            gappy, evidence.count_terms(missed & ~is_rare(evidence)), evidence.count_terms(missed)
        )
        return Reading(
            np.where(no_data, np.nan, table @ evidence.means),
            np.where(gappy, widened, variances),
            scatter,
            blind=evidence.blind,
        )

    @staticmethod
    def deviations(evidence: Evidence, count: int) -> Floats:
        gapless = (evidence.count_terms(evidence.hits == 0) == 0) | evidence.blind
        if gapless.all():
            return Matched.deviations(evidence, count)
        table = _standing_in(evidence, gapless.astype(float))
        luck = luck_table(
            evidence, table - evidence.observables.coefficients, _sure_means(evidence)
        )
        parts = ((piece, luck @ piece.matches) for piece in evidence.pieces())
        by_setting = centred(evidence.record, group_sums(evidence.record, count, parts))
        deviations = _deviations(evidence, table, count)
        deviations[:, :count] += by_setting
        return deviations


def _standing_in(evidence: Evidence, gapless: Floats) -> sparse.csr_array:
    return standing_in(evidence.observables.coefficients, chance_of_match(evidence), gapless)


def matched_variances(
    evidence: Evidence, table: sparse.csr_array, excess: sparse.csr_array | None = None
) -> tuple[Floats, Floats]:
    """Return the variance of `table` times the mean signs, and the part that the shots show.

    It is for the given settings, unless `excess` says how far the table's weights rest on chance.
    """
    hits, means = np.maximum(evidence.hits, 1), evidence.means
    squares = with_values(table, table.data**2 * (evidence.hits > 0)[table.indices])
    plain = (1 - means**2) / hits
    by_term = squares @ (plain + imagined_variance(evidence))
    if evidence.is_plain:
        return by_term, squares @ plain

    by_shot, by_setting, concentration, total = np.zeros((4, len(by_term)))
    residual_table = _residual_table(evidence, table)
    luck = None if excess is None else luck_table(evidence, excess, _sure_means(evidence))
    for piece in evidence.pieces():
        if evidence.single_shots:
            residuals = residual_table @ evidence.residuals(piece, _sure_means(evidence))
            residuals = residuals if luck is None else residuals + luck @ piece.matches
            scatter, total = residuals.power(2), total + row_sums(residuals)
        else:
            scatter = _shot_scatter(evidence, piece, residual_table)
            by_setting += row_sums(residual_table @ evidence.residuals(piece), 2)
        by_shot += row_sums(scatter)
        concentration += row_sums(scatter, 2)
    counted = squares @ np.where(evidence.hits > 1, plain * hits / np.maximum(hits - 1, 1), 1)
    seen = concentration / np.maximum(by_shot, 1e-300)
    jumps = with_values(table, table.data / (hits + 2 * IMAGINED_EVENTS)[table.indices])
    doubt = np.maximum(by_term - counted, unseen_variance(evidence, jumps, means, by_shot, seen))
    lone = evidence.observables.num_terms <= 1
    if evidence.single_shots:
        # The number of shots is fixed, so what they all have in common is no noise.
        by_shot = np.maximum(by_shot - total**2 / max(evidence.record.num_shots, 2), 0)
        return np.where(lone, by_term, by_shot + doubt), np.where(lone, squares @ plain, by_shot)

    # Shots of one setting are independent unless drift or twirling shifts them together. Few
    # settings give a poor variance of their own, so it is used only when it is clearly larger.
    from scipy.special import chdtri

    doubt = np.where(lone, by_term - counted, doubt)
    settings = by_shot**2 / np.maximum(concentration, 1e-300)
    freedom = np.maximum(settings - 1, 0.5)
    clustered = by_setting * settings > chdtri(freedom, 0.01) * by_shot
    matches = np.maximum(evidence.matched_settings, 1)
    if evidence.shots_share_input:
        # A few inputs may agree by chance, so one that does not is imagined, in full if alone.
        clustered[:] = True
        doubt += squares @ ((means**2 + 1 / matches) / matches**2)
    known = squares @ (evidence.setting_variance / matches)
    clustered |= known > _NOTABLE_TWIRL * by_shot
    if evidence.few_settings:
        known = ((abs(table) @ _twirl_by_qubit(evidence)) ** 2).sum(axis=1)
    scatter = np.maximum(by_shot + known, clustered * by_setting * settings / freedom)
    if excess is not None:
        scatter += luck_variance(evidence, excess, _sure_means(evidence))
    return scatter + doubt, scatter - known * (not evidence.few_settings)


def _twirl_by_qubit(evidence: Evidence) -> Floats:
    """Return (Paulis, qubits): how far each qubit's twirl moves each mean, at the most.

    Paulis that share a qubit move together, and a few settings are too few to show it.
    """
    acts = evidence.observables.paulis.letters > 0
    count = acts.sum(axis=1) * np.maximum(evidence.matched_settings, 1)
    return np.asarray(
        acts * np.sqrt((evidence.hits > 0) * evidence.setting_variance / count)[:, None]
    )


def _sure_means(evidence: Evidence) -> Floats:
    """The mean signs, but 0 for a lone sign: it has no residual, so it must count in full."""
    return evidence.means * (evidence.hits > 1)


def _residual_table(evidence: Evidence, table: sparse.csr_array) -> sparse.csr_array:
    """Scale each Pauli so that its squared residuals sum to the variance of its mean."""
    scale = np.sqrt(np.maximum(evidence.hits * (evidence.hits - 1), 1))
    return with_values(table, table.data / scale[table.indices])


def _shot_scatter(evidence: Evidence, piece: Piece, table: sparse.csr_array) -> sparse.csr_array:
    """Return (observables, settings) sums, over shots, of the squared residual."""
    means = _sure_means(evidence)
    if evidence.observables.num_terms.max() <= 1:  # A sign squares to 1, so the totals are enough.
        mean = by_row(piece.shots, means)
        squares = piece.shots.data * (1 + mean**2) - 2 * mean * piece.totals.data
        return table.power(2) @ with_values(piece.shots, squares)
    residuals = (table @ with_values(s, s.data - by_row(s, means)) for s in piece.signs())
    return sum(piece.by_setting(batch.power(2)) for batch in residuals)


def _deviations(evidence: Evidence, table: sparse.csr_array, count: int) -> Floats:
    means = _sure_means(evidence)
    twirls = np.zeros((table.shape[0], 0))
    if evidence.few_settings and np.any(evidence.setting_variance):
        twirls = table @ (np.copysign(1, means)[:, None] * _twirl_by_qubit(evidence))
    table = _residual_table(evidence, table)
    if not (evidence.single_shots or evidence.shots_share_input):
        evidence = replace(evidence, record=_cut(evidence.record, count), matches=None)
    return np.hstack([evidence.grouped(table, means, count), twirls])


def _cut(record: Record, count: int) -> Record:
    """Cut each setting's shots into runs, so that there are about `count` of them or more."""
    runs = np.minimum(-(-count // record.num_settings), record.shots)
    owner = np.repeat(np.arange(record.num_settings), runs)
    place = np.arange(len(owner)) - (np.cumsum(runs) - runs)[owner]
    shots = (record.shots[owner] + place) // runs[owner]
    return Record(record.settings[owner], shots, record.bits)
