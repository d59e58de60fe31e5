"""Products of independent draws, averaged over all tuples of different ones, and their errors.

All that is needed is the *kernel*: for each two draws, the mean over the tuples that hold both.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from qiskit_csst._arrays import Floats, Integers
from qiskit_csst.estimation.correlations import CalibrationError
from qiskit_csst.estimation.readout import Calibration
from qiskit_csst.uncertainty.errors import Errors, Part, Table
from qiskit_csst.uncertainty.patterns import Correlated
from qiskit_csst.uncertainty.scatter import student_factor


class Statistic(NamedTuple):
    """One value, or NaN, and its errors.

    Attributes:
        influences: How far each draw moved it.
        calibrated: For each run, how far each cause of its calibration's error moves it.
    """

    value: float
    variance: float
    influences: Floats
    calibrated: Sequence[Floats] = ()


def u_statistic(kernel: Floats, order: int) -> Statistic:
    """Return the mean over tuples of `order` draws, with a jackknife's variance."""
    count = len(kernel)
    if count <= order or np.isnan(kernel).any():
        return Statistic(np.nan, np.inf, np.zeros(count))
    apart = ~np.eye(count, dtype=bool)
    value = float(kernel[apart].mean())
    kernel = (kernel - value) * apart
    own = kernel.sum(axis=1) / (count - 1)
    influences = own * order / (count - order) * np.sqrt((count - 1) / count)
    jackknife = variance = float(influences @ influences)
    if count >= 3 * order:
        # The jackknife counts twice the noise that two draws make together.
        together = (kernel - (own[:, None] + own) * (count - 1) / (count - 2)) * apart
        shrunk = math.perm(count - order, 2) / math.perm(count - 2, 2)
        pairs = (together**2).sum() / (count * (count - 3)) / shrunk**2
        pairs *= math.comb(order, 2) ** 2 / math.comb(count, 2)
        variance = max(jackknife - pairs, pairs)
    return Statistic(value, variance * float(student_factor(count - order)), influences)


def as_table(
    columns: Sequence[Sequence[Statistic]], runs: Sequence[list[Calibration]], seed: int
) -> Table:
    """Gather the statistics of each slice, whose rows rest on the same draws."""
    values, variances = np.array([[one[:2] for one in column] for column in columns]).T
    factors = np.zeros((*values.T.shape, max(len(column[0].influences) for column in columns)))
    for table, column in zip(factors, columns, strict=True):
        table[:, : len(column[0].influences)] = [one.influences for one in column]
    factors[~factors.any(axis=2), 0] = 1
    parts = [Part(variances, Correlated(factors, seed))]
    for run, calibrations in enumerate(runs):
        if calibrations:
            moves = np.array([[one.calibrated[run] for one in column] for column in columns])
            pattern = CalibrationError(partial(_stored, np.nan_to_num(moves)), calibrations)
            parts.append(Part(np.nansum(moves**2, axis=2).T, pattern, shared=1.0))
    return Table(np.ascontiguousarray(values), Errors(tuple(parts)))


def _stored(moves: Floats, rows: Integers, column: int) -> Floats:
    return moves[column, rows]
