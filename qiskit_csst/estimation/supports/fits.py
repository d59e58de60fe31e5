"""Three unbiased estimates of the Paulis of one support, for more or fewer settings.

- The *joint* fit is least squares on all the features. Only shot noise is left in it.
- The *lone* fit takes each feature by itself, so that the other Paulis act as noise. It is unbiased
  because an axis and its mirror images are equally likely. For X, Y and Z it is the joint fit.
- The *mean* is the classical shadow, Σ f y divided by what Σ f² should be.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_csst._arrays import Floats, Integers, Mask
from qiskit_csst.estimation.supports.groups import Groups, Support

KURTOSIS = 9 / 5
"""The fourth moment of a Haar-random feature, over its second squared, is this to the weight."""

SPARE_SETTINGS = 10
"""A joint fit leaves at least this many settings to show its error."""

_ALWAYS_JOINT, _MAX_JOINT_WORK = 4, 2**25
_NUMBERS_AT_ONCE = 2**22


class Fit(NamedTuple):
    """Estimates of some Paulis, with NaN where the settings say nothing.

    Attributes:
        deviations: (groups, Paulis), whose products add up to the covariances, without bias.
        freedom: The degrees of freedom of each Pauli's variance.
    """

    values: Floats
    deviations: Floats
    freedom: Floats | float

    def of(self, letters: Integers) -> Fit:
        """Pick some Paulis from a joint fit."""
        places = places_of(letters)
        return Fit(self.values[places], self.deviations[:, places], self.freedom)

    def as_draws(self) -> Floats:
        """Return a row for each group, such that they act as independent estimates."""
        count, centred = len(self.deviations), self.deviations - self.deviations.mean(axis=0)
        return np.asarray(self.values + np.sqrt(count * (count - 1)) * centred)


def joint_pays(groups: Groups, weight: int) -> bool:
    """Whether the noise of fitting all the Paulis is less than what they would add unfitted."""
    count, size = groups.record.num_settings, 3**weight
    is_quick = weight <= _ALWAYS_JOINT or count * size**2 <= _MAX_JOINT_WORK
    return is_quick and count - size >= max(SPARE_SETTINGS, size**2 / groups.mean_shots)


def joint_fit(groups: Groups, support: Support) -> Fit:
    """Fit all the Paulis, the last qubit's letter changing fastest."""
    roots, axes = np.sqrt(groups.shots / groups.mean_shots), list(map(groups.axes, support))
    data, size, count = roots * groups.parities(support), 3 ** len(support), len(groups)
    parts = _parts(groups, size)

    def design(part: slice) -> Floats:
        return features([one[:, part] for one in axes], roots[part]).reshape(size, -1)

    kept = [design(parts[0])] if len(parts) == 1 else []
    gram, pulls = np.zeros((size, size)), np.zeros(size)
    for part, block in zip(parts, kept or map(design, parts), strict=True):
        gram, pulls = gram + block @ block.T, pulls + block @ data[part].ravel()
    inverse, seen = _inverse(gram)
    values, deviations = inverse @ pulls, np.empty((count, size))
    for part, block in zip(parts, kept or map(design, parts), strict=True):
        weights = inverse @ block
        # A fit leans toward each setting by its leverage, which shrinks the residual.
        leverage = np.einsum("ps,ps->s", weights, block)
        residuals = (data[part].ravel() - values @ block) / np.sqrt(np.maximum(1 - leverage, 1e-9))
        by_group = residuals.reshape(data[part].shape)
        deviations[part] = np.einsum("pgm,gm->gp", weights.reshape(size, *by_group.shape), by_group)
    # Residuals add up to 0, so those in one group cancel a little.
    sizes, total = (groups.rows >= 0).sum(axis=1), groups.record.num_settings
    deviations /= np.sqrt(1 - sizes @ (sizes - 1) / (total * (total - 1)) or 1)
    freedom = 1 / (1 / max(total - size, 1) + 1 / count - 1 / total)
    return Fit(np.where(seen, values, np.nan), deviations, freedom)


def lone_fit(groups: Groups, support: Support, letters: Integers | None = None) -> Fit:
    """Fit each Pauli by itself: all of them, or those with (Paulis, qubits) `letters` from 0."""
    weights, axes = _weights(groups, len(support)), list(map(groups.axes, support))
    totals = feature_sums(axes, weights * groups.parities(support), letters)
    hits = feature_sums([one**2 for one in axes], weights, letters)
    return ratio_fit(totals, hits, 1e-12 * weights.sum() * 3.0 ** -len(support))


def ratio_fit(totals: Floats, hits: Floats, negligible: float = 0) -> Fit:
    """Divide the sum of (groups, Paulis) totals by that of their weights."""
    whole = np.maximum(hits.sum(axis=0), 1e-300)
    values, shares = totals.sum(axis=0) / whole, hits / whole
    deviations = (totals - values * hits) / whole / np.sqrt(np.maximum(1 - shares, 1e-12))
    freedom = 1 / np.maximum((shares**2).sum(axis=0), 1e-300) - 1
    seen = (np.count_nonzero(shares > 1e-12, axis=0) > 1) & (whole > negligible)
    return Fit(np.where(seen, values, np.nan), deviations * seen, freedom)


def mean_fit(
    groups: Groups, support: Support, chances: Floats, letters: Integers | None = None
) -> Fit:
    """Average the snapshots of each group, and then the groups."""
    weights, count = _weights(groups, len(support)), len(groups)
    weights = weights / weights.sum(axis=1, keepdims=True)
    axes = list(map(groups.axes, support))
    draws = feature_sums(axes, weights * groups.parities(support), letters) / chances
    values = draws.mean(axis=0)
    return Fit(values, (draws - values) / np.sqrt(max(count * (count - 1), 1)), count - 1)


def features(axes: Sequence[Floats], scale: Floats) -> Floats:
    """Return (3^k, groups, places) features, each setting's times its `scale`."""
    table = scale[None]
    for one in axes:
        table = (table[:, None] * one).reshape(-1, *scale.shape)
    return table


def feature_sums(axes: Sequence[Floats], scale: Floats, letters: Integers | None) -> Floats:
    """Return (groups, Paulis) sums of features times `scale`."""
    k, (count, places) = len(axes), scale.shape
    if letters is not None and 3**k > 8 * k * len(letters):
        sums = np.empty((count, len(letters)))
        for column, own in zip(sums.T, letters, strict=True):
            product = scale.copy()
            for one, letter in zip(axes, own, strict=True):
                product *= one[letter]
            column[:] = product.sum(axis=1)
        return sums
    # Each feature is one of the first half times one of the second, so this is a matrix product.
    grid = np.zeros((count, 3 ** (k // 2), 3 ** (k - k // 2)))
    step = max(1, _NUMBERS_AT_ONCE // (count * grid.shape[2]))
    for start in range(0, places, step):
        some = [one[..., start : start + step] for one in axes]
        left = features(some[: k // 2], scale[:, start : start + step])
        right = features(some[k // 2 :], np.ones_like(left[0]))
        grid += left.swapaxes(0, 1) @ right.transpose(1, 2, 0)
    sums = grid.reshape(count, -1)
    return sums if letters is None else sums[:, places_of(letters)]


def places_of(letters: Integers) -> Integers:
    """Where some Paulis lie among all those of their support."""
    return letters @ 3 ** np.arange(letters.shape[1])[::-1]


def _weights(groups: Groups, weight: int) -> Floats:
    """Shots stop counting once their noise is below what a pure state's other Paulis add."""
    return np.asarray(groups.shots / (1 + groups.shots * 3.0**-weight))


def _parts(groups: Groups, size: int) -> list[slice]:
    step = max(1, _NUMBERS_AT_ONCE // (size * groups.rows.shape[1]))
    return [slice(start, start + step) for start in range(0, len(groups), step)]


def _inverse(gram: Floats) -> tuple[Floats, Mask]:
    """Return the pseudoinverse, and which Paulis the settings determine."""
    from scipy.linalg.lapack import dpotrf, dpotri

    factor, failed = dpotrf(gram)
    if not failed and factor.diagonal().min() ** 2 > 1e-6 * gram.diagonal().max():
        upper = dpotri(factor)[0]
        return upper + np.triu(upper, 1).T, np.ones(len(gram), bool)
    levels, modes = np.linalg.eigh(gram)
    kept = levels > 1e-8 * levels[-1]
    modes = modes[:, kept]
    return (modes / levels[kept]) @ modes.T, (modes**2).sum(axis=1) > 1 - 1e-6
