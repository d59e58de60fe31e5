"""The mean of several realisations, whose error is judged from their scatter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from qiskit_csst._arrays import Floats, Integers
from qiskit_csst.uncertainty.errors import Z95, Errors, Part, Replicates, Table
from qiskit_csst.uncertainty.patterns import mixed

# How errors move together is taken from this many realisations, since it is much alike in all.
_LENDERS = 3


def student_factor(freedom: ArrayLike) -> Floats:
    """The factor on a variance that makes 1.96 bars cover 95%, though it is itself a guess."""
    from scipy.special import stdtrit

    return np.asarray((stdtrit(np.maximum(freedom, 1), 0.975) / Z95) ** 2)


def mean_of(tables: Sequence[Table]) -> Table:
    """Average tables of one shape. A cell with fewer than two values has no data."""
    values = np.array([table.values for table in tables])
    present = ~np.isnan(values)
    count = np.maximum(present.sum(axis=0), 2)
    mean = np.nansum(values, axis=0) / count
    deviations = np.where(present, values - mean, 0)

    passing = np.where(present, [_finite(t.errors.passing_variance) for t in tables], 0)
    total = np.where(present, [_finite(t.errors.variance) for t in tables], 0)
    shots = passing.sum(axis=0) / count**2
    # A calibration or a bias may be the same in every realisation, and then shows no scatter.
    common = (np.sqrt(np.maximum(total - passing, 0)).sum(axis=0) / count) ** 2
    scatter = (deviations**2).sum(axis=0) / (count * (count - 1)) * student_factor(count - 1)

    lenders = [part for table in tables[:_LENDERS] for part in table.errors.parts]
    lasting = [part for part in tables[0].errors.parts if np.any(part.shared)]
    parts = [
        Part(shots, _Summed([part for part in lenders if not np.all(part.shared == 1)] or lenders)),
        Part(np.maximum(scatter - shots, 0), _Realisations(deviations), shared=1.0),
    ]
    if common.any():
        parts.append(Part(common, _Summed(lasting or lenders), shared=1.0))
    stated = any(table.errors.stated for table in tables)
    return Table(
        np.where(present.sum(axis=0) > 1, mean, np.nan), Errors(tuple(parts), stated=stated)
    )


def _finite(variance: Floats) -> Floats:
    return np.nan_to_num(variance, posinf=0)


@dataclass(frozen=True, eq=False)
class _Summed:
    parts: Sequence[Part]

    def __call__(self, rows: Integers, columns: Integers, count: int) -> Replicates:
        # Parts are made of the same unit draws, and a turn keeps them from agreeing.
        draws = (part.replicates(rows, columns, count) for part in self.parts)
        return np.asarray(sum(np.roll(one, turn, axis=0) for turn, one in enumerate(draws)))


@dataclass(frozen=True, eq=False)
class _Realisations:
    """All cells move as one realisation's departure from the mean does."""

    deviations: Floats

    def __call__(self, rows: Integers, columns: Integers, count: int) -> Replicates:
        cells = self.deviations[:, rows[:, None], columns]
        return mixed(cells.reshape(len(cells), -1).T, count, seed=6).reshape(
            count, *cells.shape[1:]
        )
