"""Moments tr ρᵏ of a state and of its partial transpose, from batches of shadows."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from qiskit_csst._arrays import Complex, Floats, Integers
from qiskit_csst._checks import as_count
from qiskit_csst._progress import progress
from qiskit_csst._threads import one_blas_thread
from qiskit_csst.estimation.correlations import seed_of
from qiskit_csst.estimation.evidence import Evidence, Survey
from qiskit_csst.estimation.mitigated import check_unmitigated
from qiskit_csst.estimation.purity import purities
from qiskit_csst.estimation.randomness import check_fresh_settings
from qiskit_csst.estimation.rare_outcomes import IMAGINED_EVENTS
from qiskit_csst.estimation.reading import as_estimates
from qiskit_csst.estimation.readout import Calibration, calibrations_of, correction
from qiskit_csst.estimation.subsystems import all_paulis, as_subsystem, check_widths
from qiskit_csst.estimation.supports.draws import (
    MANY_SHOTS,
    PLENTY,
    Matching,
    draws_of,
    jump_share,
    warn_of_few_settings,
)
from qiskit_csst.estimation.supports.fits import ratio_fit
from qiskit_csst.estimation.supports.groups import Groups
from qiskit_csst.estimation.supports.products import supports_of
from qiskit_csst.estimation.u_statistics import Statistic, as_table, u_statistic
from qiskit_csst.operators.dense import from_pauli_vector, pauli_vector
from qiskit_csst.records.estimates import Estimates
from qiskit_csst.records.shadows import Shadows
from qiskit_csst.uncertainty.errors import Z95

MAX_ORDER, MAX_QUBITS = 4, 8
_Y = 2
# Errors the other way are all covered, so the upper side of a 95% bar may miss 4% of the time.
_REACH = 1.75
# Beyond this relative error, noise outweighs the slope and the bar needs no more room.
_ROUGHEST = 0.5


def trace_moment(
    shadows: Shadows,
    order: int | Sequence[int],
    qubits: Sequence[int] | None = None,
    *,
    transposed: Sequence[int] = (),
    correct_readout: bool = True,
    mitigate: bool | None = None,
) -> Estimates:
    """Estimate tr ρᵏ of up to 8 qubits, or that of a partial transpose, without bias.

    A separable state has p₃ ≥ p₂² for the moments of its partial transpose, which is the test of
    [Elben et al.](https://arxiv.org/abs/2007.06305) The settings are pooled in batches, after
    [Rath et al.](https://arxiv.org/abs/2209.04393), so the time is linear in the shots.

    Args:
        shadows: Of an ensemble that sees every Pauli on these qubits.
        order: k, from 1 to 4. A list gives a row for each, with errors that move together.
        qubits: Among the measured ones, all by default.
        transposed: Those of `qubits` to transpose, numbered as they are.
        correct_readout: Use the calibration, if the shadows have one.
        mitigate: A moment is not mitigated. False accepts that for a run with mitigation.

    Returns:
        `Estimates` with a row for each order, labelled like "p3".

    Example:
        >>> import qiskit_csst as csst
        >>> from qiskit.quantum_info import Statevector
        >>> bell = Statevector([0.5**0.5, 0, 0, 0.5**0.5])
        >>> options = {"ensemble": "local_haar", "num_settings": 1000, "shots_per_setting": 1000}
        >>> shadows = csst.run(csst.plan(bell, **options, seed=1), seed=1)
        >>> csst.trace_moment(shadows, 4, transposed=[0]).values.round(2)
        array([[0.25]])
    """
    chosen, orders = np.sort(as_subsystem(shadows, qubits)), _as_orders(order)
    flipped = as_subsystem(shadows, transposed, "transposed") if np.size(transposed) else chosen[:0]
    if (outside := np.setdiff1d(flipped, chosen)).size:
        raise ValueError(
            f"transposed must be among the qubits {chosen.tolist()}, but got {outside[0]}. Name "
            "the qubits themselves, not their places in that list."
        )
    check_unmitigated(shadows, mitigate, correct_readout, "Moments")
    if orders == [2]:  # A partial transpose leaves the purity as it is.
        return purities(shadows, {"p2": chosen}, correct_readout, False)
    check_widths({"trace moment": chosen}, MAX_QUBITS)
    survey = Survey.of(shadows, all_paulis({"trace moment": chosen}, shadows.num_qubits))
    signs = (-1.0) ** (survey[0].observables.paulis.letters[:, flipped] == _Y).sum(axis=1)
    calibrations = calibrations_of(shadows, correct_readout)
    matching = Matching.of(shadows, chosen)
    if not shadows.ensemble.is_local:
        first, chance = shadows.records[0], survey[0].probability.min()
        if first.num_settings * chance < PLENTY and first.shots.min() >= MANY_SHOTS:
            warn_of_few_settings(first.num_settings, chance, len(chosen))
    columns, on_chance = zip(
        *(
            _read(evidence, chosen, matching, signs, calibrations, orders)
            for evidence in progress(survey, "Estimating", len(survey))
        ),
        strict=True,
    )
    if any(on_chance):
        check_fresh_settings(shadows)
    table = as_table(columns, [calibrations], seed_of(shadows.records[0].bits))
    # The fully mixed state has the least moments. Negative eigenvalues can only lower odd ones.
    least = [-1 if k % 2 and len(flipped) else 0.5 ** (len(chosen) * (k - 1)) for k in orders]
    bounds = [(low, 1) for low in least]
    named = replace(survey, labels=tuple(f"p{k}" for k in orders))
    return as_estimates(named, table, bounds, bool(calibrations))


def _as_orders(order: int | Sequence[int]) -> list[int]:
    orders = [as_count("order", one) for one in (order if isinstance(order, Iterable) else [order])]
    if not orders or max(orders) > MAX_ORDER or len(set(orders)) < len(orders):
        raise ValueError(
            f"order must be from 1 to {MAX_ORDER}, or a list of distinct such numbers, but got "
            f"{order}. For higher moments of a few qubits, see density_matrix."
        )
    return orders


@one_blas_thread()
def _read(
    evidence: Evidence,
    qubits: Integers,
    matching: Matching,
    signs: Floats,
    calibrations: list[Calibration],
    orders: list[int],
) -> tuple[list[Statistic], bool]:
    """Return the moments at one slice, and whether they count on the settings being random."""
    (record, matching), size = matching.applied(evidence.record), len(qubits)
    # The work grows as the square of the number of batches for the fourth moment.
    count = 64 if size <= (3 if MAX_ORDER in orders else 6) else 32 if size <= 5 else 16
    groups = Groups.of(record, evidence.ensemble, count)
    if evidence.ensemble.is_local:
        batches, jumps = _local_batches(groups, qubits, matching)
    else:
        batches, jumps = _global_batches(evidence, groups)
    fix = correction(evidence, calibrations) if calibrations else None
    factors = signs if fix is None else signs * fix.gains
    vectors = np.pad(batches * factors, [(0, 0), (1, 0)], constant_values=1)
    matrices = np.array(list(map(from_pauli_vector, vectors)))
    state, means = matrices.mean(axis=0), vectors[:, 1:].mean(axis=0)
    statistics = []
    for order in orders:
        if order == 1:
            found = Statistic(1.0, 0.0, np.zeros(len(groups)))
        else:
            found = u_statistic(pair_kernel(matrices, order), order)
        # How the moment changes with each Pauli, and with a factor on it.
        slopes = order * pauli_vector(np.linalg.matrix_power(state, order - 1))[1:] / len(state)
        slopes = np.nan_to_num(slopes)
        pulls = np.nan_to_num(slopes * means)
        variance = found.variance * _steepening(found, order, len(state)) ** 2
        variance += IMAGINED_EVENTS * (pulls @ jumps) ** 2
        moves = []
        if fix is not None:
            moves = [pulls @ fix.relative_deviations]
            if matching.runs > 1:  # Runs of shots do not show what a twirl did to them all.
                twirls = fix.twirl_variance / np.maximum(evidence.matched_settings, 1)
                variance += np.nan_to_num(slopes * factors) ** 2 @ twirls
        statistics.append(found._replace(variance=variance, calibrated=moves))
    return statistics, bool(jumps.any())


def _steepening(found: Statistic, order: int, dimension: int) -> float:
    """How much to widen a bar, since a power is steeper above an estimate that came out low."""
    if order < 3 or not 0 < found.variance < np.inf:
        return 1.0
    scatter, above_mixed = found.variance**0.5, abs(found.value - dimension ** (1.0 - order))
    relative = scatter / max(above_mixed, scatter / _ROUGHEST)
    return float(max(((1 + _REACH * relative / order) ** order - 1) / (Z95 * relative), 1))


def _local_batches(groups: Groups, qubits: Integers, matching: Matching) -> tuple[Floats, Floats]:
    """Return (batches, Paulis), and the share by which one more setting could move each Pauli."""
    size = 4 ** len(qubits) - 1
    batches, jumps = np.empty((len(groups), size)), np.empty(size)
    for support in supports_of(qubits):
        places = np.array([-1])
        for digit in np.searchsorted(qubits, support):
            places = (places[:, None] + 4**digit * np.arange(1, 4)).ravel()
        table, is_averaged = draws_of(groups, support, matching)
        power = (table.mean(axis=0) ** 2).sum()
        batches[:, places] = table
        jumps[places] = jump_share(groups, support, power) if is_averaged else 0
    return batches, jumps


def _global_batches(evidence: Evidence, groups: Groups) -> tuple[Floats, Floats]:
    record, chances, filled = evidence.record, evidence.probability, groups.rows >= 0
    members = np.zeros((record.num_settings, len(groups)))
    members[groups.rows[filled], filled.nonzero()[0]] = 1
    totals, hits = np.zeros((2, len(groups), len(chances)))
    for piece in evidence.pieces():
        own = members[piece.start : piece.start + piece.record.num_settings]
        totals, hits = totals + (piece.totals @ own).T, hits + (piece.shots @ own).T
    jumps, matched = np.zeros(len(chances)), ratio_fit(totals, hits)
    if record.num_settings * chances.min() >= PLENTY and not np.isnan(matched.values).any():
        return matched.as_draws(), jumps
    batches = totals / groups.shots.sum(axis=1, keepdims=True) / chances
    # A setting holds 2^k − 1 of the Paulis at most, and the one that matters holds the largest.
    largest = np.argsort(np.abs(batches.mean(axis=0)))[-math.isqrt(len(chances)) :]
    jumps[largest] = 1 / (record.num_settings * chances[largest])
    return batches, jumps


def pair_kernel(batches: Complex, order: int) -> Floats:
    """For each two batches, the mean of tr(A B ...) over the tuples of different ones with both.

    The sums over the other batches are sums over all, less the terms in which one comes twice.
    """
    count = len(batches)

    def traces(left: Complex, right: Complex) -> Floats:
        """Re tr(left[a] right[b]†)."""
        return left.reshape(len(left), -1).view(float) @ right.reshape(count, -1).view(float).T

    if order == 2 or count <= order:
        return traces(batches, batches)
    total, squares = batches.sum(axis=0), batches @ batches
    if order == 3:
        half = traces(batches @ total / 2 - squares, batches)
        return (half + half.T) / (count - 2)

    # With R the sum of the others, the two are adjacent in tr(A B R R) or opposite in tr(A R B R).
    turned, cubes = batches @ total, squares @ batches
    crossed, sandwiches = np.empty((count, count)), np.zeros_like(batches)
    for row, batch in enumerate(batches):
        products = batch @ batches
        sandwiches += products @ batch
        crossed[row] = np.einsum("bij,bji->b", products, products).real
    pairs, even = total @ total - squares.sum(axis=0), traces(squares, squares)
    adjacent = batches @ pairs / 2 - squares @ total - turned @ batches + 2 * cubes
    adjacent = traces(adjacent, batches) + (even + crossed) / 2
    opposite = (total @ turned - sandwiches) / 2 - 2 * squares @ total + 2 * cubes
    half = (2 * adjacent + traces(opposite, batches) + even) / 3
    return (half + half.T) / ((count - 2) * (count - 3))
