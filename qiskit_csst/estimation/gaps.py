"""Sums whose terms random settings may miss.

A sum stays unbiased if each measured term is divided by its chance of being measured, after Horvitz
and Thompson. Its error then depends on the terms that were missed, and the scatter of the others
does not show it: with few matches, an estimate that is too low has too small a scatter as well.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from qiskit_csst.estimation.evidence import Evidence, Flags, Floats, Survey, row_sums
from qiskit_csst.estimation.piece import by_row, with_values

# A term that this many settings should measure is missed once in 5 × 10^8 slices.
_SURE_MATCHES = 20
# The mean square of a value that may lie anywhere between −1 and 1.
_UNKNOWN = 1 / 3


def is_rare(evidence: Evidence) -> Flags:
    """Whether chance can leave each Pauli unmeasured."""
    expected = evidence.probability * evidence.record.num_settings
    return (expected < _SURE_MATCHES) & (evidence.probability < 1) & evidence.ensemble.is_random


def chance_of_match(evidence: Evidence) -> Floats:
    """The chance that some setting measures each Pauli."""
    miss = np.log1p(-np.minimum(evidence.probability, 1 - 1e-16))
    return np.where(is_rare(evidence), -np.expm1(evidence.record.num_settings * miss), 1)


def chance_of_no_gap(
    survey: Survey, chance: Callable[[Evidence], Floats], reached: Callable[[Evidence], Flags]
) -> Floats:
    """For each sum, the chance that every slice reaches every term; or 1 if they all did.

    A sum without a gap needs no weights, and so is right however its settings were chosen. That
    is decided once for the whole run. Deciding it slice by slice would keep the low estimates of
    the slices with gaps, but not the high ones that make up for them.
    """
    sparsest = survey[int(np.argmin([record.num_settings for record in survey.shadows.records]))]
    table = sparsest.observables.coefficients
    at_risk = (sparsest.count_terms(is_rare(sparsest)) > 0) & (sparsest.observables.num_terms > 1)
    gappy = np.zeros(len(at_risk), bool)
    for evidence in survey:
        if (gappy == at_risk).all():
            break
        gappy |= at_risk & (evidence.count_terms(is_rare(evidence) & ~reached(evidence)) > 0)
    if not gappy.any():
        return np.ones(len(gappy))
    # The terms count as independent here, which matters only to a run of very few slices.
    logs = np.log(np.maximum(chance(sparsest), 1e-300))
    whole = np.exp(len(survey) * row_sums(with_values(table, logs[table.indices])))
    return np.where(gappy, whole, 1)


def standing_in(table: sparse.csr_array, chance: Floats, gapless: Floats) -> sparse.csr_array:
    """Divide the terms of sums with gaps by their chance of being reached, given some gap."""
    plain, whole = chance[table.indices], by_row(table, gapless)
    given = (plain - whole) / np.maximum(1 - whole, 1e-300)
    # A term that is nearly always the missing one would get a weight too large to ever average.
    given = np.where(whole < 1, np.maximum(given, np.maximum(plain, 1e-300) / 2), 1)
    return with_values(table, table.data / given)


def luck_table(evidence: Evidence, excess: sparse.csr_array, values: Floats) -> sparse.csr_array:
    """Share out among its settings what each term adds by its `excess` weight, squares adding."""
    shares = values / np.sqrt(np.maximum(evidence.matched_settings, 1))
    return with_values(excess, excess.data * shares[excess.indices])


def luck_variance(evidence: Evidence, excess: sparse.csr_array, values: Floats) -> Floats:
    """The variance from which terms the settings happened to measure."""
    table = luck_table(evidence, excess, values)
    first, second = np.zeros((2, table.shape[0]))
    for piece in evidence.pieces():
        by_setting = table @ piece.matches
        first, second = first + row_sums(by_setting), second + row_sums(by_setting, 2)
    return np.maximum(second - first**2 / max(evidence.record.num_settings, 2), 0)


@dataclass(frozen=True, eq=False)
class Gaps:
    """What the missed terms of each sum may add up to, judged by the measured ones like them.

    Attributes:
        size: Their Σ |coefficient|.
        variance: Their Σ (coefficient × value)², which is their error if their signs are random.
        flicker: The part of `variance` from terms that another slice would have measured.
        alignment: Their Σ coefficient × value over `size`: near 1 if they all pull one way.
        rare: Which Paulis chance can miss.
        rare_size: Σ |coefficient| over those, missed or not.
    """

    size: Floats
    variance: Floats
    flicker: Floats
    alignment: Floats
    rare: Flags
    rare_size: Floats

    @classmethod
    def of_sums(cls, evidence: Evidence) -> Gaps:
        table = evidence.observables.coefficients
        return cls.of(evidence, table, evidence.means, evidence.hits > 0, chance_of_match(evidence))

    @classmethod
    def of(
        cls,
        evidence: Evidence,
        table: sparse.csr_array,
        values: Floats,
        reached: Flags,
        chance: Floats,
    ) -> Gaps:
        """Judge the sums `table @ values`, given the terms reached and each one's chance."""
        rare, missed = is_rare(evidence), ~reached
        num_unlisted, unlisted = evidence.unlisted
        if not (rare.any() or missed.any() or num_unlisted):
            nothing = np.zeros(table.shape[0])
            return cls(nothing, nothing, nothing, nothing, rare, nothing)
        sizes, squares = abs(table), table.power(2)
        # Each measured term speaks for this many missed ones. So does one imagined term, as large
        # as the largest of them, which decides where nothing like it was measured.
        odds = np.where(rare & reached, 1 / np.maximum(chance, 1e-300) - 1, 0)
        largest = with_values(sizes, sizes.data * missed[sizes.indices]).max(axis=1)
        largest = np.maximum(largest.toarray().ravel(), unlisted * (num_unlisted > 0))

        def average(measured: Floats, possible: Floats, imagined: Floats) -> Floats:
            prior = _UNKNOWN * imagined
            return np.asarray((np.abs(measured) + prior) / np.maximum(possible + prior, 1e-300))

        mean_square = average(squares @ (odds * values**2), squares @ odds, largest**2)
        mass = num_unlisted * unlisted
        return cls(
            size=sizes @ missed + mass,
            variance=mean_square * (squares @ missed + mass * unlisted),
            flicker=mean_square * (squares @ (missed * rare * chance)),
            alignment=average(table @ (odds * values), sizes @ odds, largest),
            rare=rare,
            rare_size=sizes @ (rare | missed) + mass,
        )

    def widened(self, variances: Floats, weighted: sparse.csr_array) -> Floats:
        """Add the missed terms to the variances of estimates that used `weighted` coefficients.

        Where the rare terms got less weight in all than is their due, or more, the estimate is off
        by that much of their aligned part, however little it scatters.
        """
        shortfall = self.rare_size - abs(weighted) @ self.rare
        return reaching(variances + self.variance, self.alignment * shortfall)


def reaching(variances: Floats, error: Floats) -> Floats:
    """Widen bars until a likely error is √2 of them, which leaves 95% intervals some room."""
    return np.maximum(variances, error**2 / 2)
