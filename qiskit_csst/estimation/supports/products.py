"""tr ρσ as 2^−k Σ_P ⟨P⟩_ρ ⟨P⟩_σ, one support at a time. A purity is the case σ = ρ."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from qiskit_csst._arrays import Floats, Integers
from qiskit_csst.estimation.rare_outcomes import IMAGINED_EVENTS
from qiskit_csst.estimation.readout import Correction
from qiskit_csst.estimation.supports.draws import Matching, draws_of, jump_share
from qiskit_csst.estimation.supports.fits import KURTOSIS, joint_pays
from qiskit_csst.estimation.supports.groups import Support
from qiskit_csst.estimation.supports.pairing import Pair
from qiskit_csst.estimation.u_statistics import Statistic, u_statistic
from qiskit_csst.operators.observables import Observables
from qiskit_csst.operators.pauli_table import PauliTable

GROUPS = 64


class Product(NamedTuple):
    """Σ ⟨P⟩_ρ ⟨P⟩_σ over one support.

    Attributes:
        kernel: (groups, groups), as for `u_statistic`.
        jump: How far one more setting that lines up with a Pauli would move it.
        norms: Σ ⟨P⟩² of each run.
    """

    kernel: Floats
    value: float
    jump: float
    norms: Sequence[float]


def supports_of(qubits: Integers) -> list[Support]:
    ordered = sorted(qubits.tolist())
    sizes = range(1, len(ordered) + 1)
    return [support for size in sizes for support in itertools.combinations(ordered, size)]


def z_strings(subsystems: Mapping[str, Integers], num_qubits: int) -> Observables:
    """Let a Z string stand for each support, which is all that damping and readout depend on."""
    by_row = list(map(supports_of, subsystems.values()))
    columns = {one: column for column, one in enumerate(dict.fromkeys(itertools.chain(*by_row)))}
    letters = np.zeros((len(columns), num_qubits), np.uint8)
    for row, support in zip(letters, columns, strict=True):
        row[list(support)] = 3
    terms = [columns[support] for support in itertools.chain(*by_row)]
    table = sparse.csr_array((np.ones(len(terms)), terms, np.cumsum([0, *map(len, by_row)])))
    return Observables(tuple(subsystems), PauliTable(letters), table, np.zeros(len(subsystems)))


def product(
    pair: Pair, support: Support, matchings: Sequence[Matching], within_settings: bool
) -> Product:
    """Multiply the estimates of different groups, or if that is better, of different shots."""
    first, second, count = pair.first, pair.second, len(pair.first)
    is_fitted = first.ensemble.is_continuous and joint_pays(first, len(support))
    share = 0.0
    if within_settings and pair.is_alike and not (is_fitted or any(one.runs for one in matchings)):
        share = _share_within_settings(pair, support)
    kernel, averaged, norms = np.zeros((count, count)), [True, True], [0.0, 0.0]
    if share < 1 or not first.ensemble.is_continuous:
        mine = draws_of(first, support, matchings[0])
        theirs = mine if second is first else draws_of(second, support, matchings[1])
        kernel = mine.table @ theirs.table.T
        norms = [(one.table.mean(axis=0) ** 2).sum() for one in (mine, theirs)]
        averaged = [mine.is_averaged, theirs.is_averaged]
        share *= all(averaged)
    if share:
        kernel = (1 - share) * kernel + share * _within_settings(pair, support)[:, None]
    kernel = (kernel + kernel.T) / 2
    value = float((kernel.sum() - kernel.trace()) / max(count * (count - 1), 1))
    sides = itertools.compress((first, second), averaged)
    jump = (1 - share / 2) * value * sum(jump_share(one, support, abs(value)) for one in sides)
    return Product(kernel, value, jump, norms)


def summed(
    products: Sequence[Product],
    weights: Floats,
    terms: Integers,
    fixes: Sequence[Correction | None],
    sides: tuple[int, int],
) -> Statistic:
    """Add up the supports of a subsystem.

    Args:
        products: Of each support.
        weights: A factor on each.
        terms: Their places in the corrections.
        fixes: Each run's correction, with the variance of any twirls that its groups do not show.
        sides: The two runs that were multiplied.
    """
    dimension = len(products) + 1
    for side in sides:
        if fix := fixes[side]:
            weights = weights * fix.gains[terms]
    weights = weights / dimension
    kernel = sum(weight * one.kernel for weight, one in zip(weights, products, strict=True))
    found = u_statistic(np.asarray(kernel), 2)
    values, jumps, *norms = np.array([(one.value, one.jump, *one.norms) for one in products]).T
    unseen, moves = IMAGINED_EVENTS * (weights @ jumps) ** 2, [np.zeros(0)] * len(fixes)
    for run, fix in enumerate(fixes):
        if fix is not None:
            slopes = sides.count(run) * weights
            moves[run] = slopes * values @ fix.relative_deviations[terms]
            unseen += slopes**2 * norms[sides[0] == run] @ fix.twirl_variance[terms]
    variance = found.variance + np.nan_to_num(unseen)
    return Statistic(1 / dimension + found.value, variance, found.influences, moves)


def _share_within_settings(pair: Pair, support: Support) -> float:
    """The weight that gives the least variance, for a pure product state.

    Pairs within a setting have a quarter of the variance from the choice of settings, but there
    are fewer of them to average the shot noise.
    """
    shots = np.minimum(pair.first.shots, pair.second.shots)[pair.first.rows >= 0]
    if pair.may_share_shots and not (pair.first.shots > 1).any(axis=1).all():
        return 0.0
    count, size, mean = len(shots), 3.0 ** len(support), shots.mean()
    choice = (KURTOSIS if pair.first.ensemble.is_continuous else 3) ** len(support) - 1
    within = 2 * size**2 / (mean * (mean - pair.may_share_shots))
    between = 2 * size * (size / mean + 1) ** 2 / count
    return float(min((2 * choice + between) / (choice + within + between), 1))


def _within_settings(pair: Pair, support: Support) -> Floats:
    """Each group's mean product of two shots' parities in one setting, over that setting's chance.

    Summed over supports, this is the formula of Brydges et al. (arXiv:1806.05747) in the Hamming
    distance between outcomes.
    """
    first, second = pair.first, pair.second
    pairs = first.shots * second.shots
    totals = pairs * first.parities(support) * second.parities(support)
    if pair.may_share_shots:
        pairs = pairs - first.shots
        twins = first.shots if second is first else pair.parities_of_twins(support)[first.rows]
        totals = totals - twins
    inverse_chances = np.ones(pairs.shape)
    for qubit in support:
        inverse_chances *= first.inverse_chances(qubit)
    weights = pairs / (pairs + 9.0 ** len(support))
    means = inverse_chances * totals / np.maximum(pairs, 1)
    return np.asarray((weights * means).sum(axis=1) / weights.sum(axis=1))
