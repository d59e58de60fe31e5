"""`extrapolate`: users' own amplified data, which come with no mirror."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from qiskit_csst._arrays import Floats, Integers
from qiskit_csst._checks import as_positive, warn
from qiskit_csst.mitigation.zero_noise import Amplified, at_zero_noise, check_size
from qiskit_csst.records.axis import common_axis
from qiskit_csst.records.estimates import Estimates
from qiskit_csst.uncertainty.errors import Table

# No way of amplifying noise is exact, and nothing in one series shows how far it is off.
_GAIN_ERROR = 0.1


def extrapolate(by_gain: Mapping[float, Estimates]) -> Estimates:
    """Extrapolate estimates that were measured with amplified noise to no noise.

    The damping is fitted to all series at all times together, so nothing explodes where a series
    crosses zero. It assumes that the gains scale all of the noise, and that noise drives every
    series towards 0. So correct the readout first, and take any constant out of an observable.
    The idea is that of [Temme, Bravyi and Gambetta](https://arxiv.org/abs/1612.02058).

    Args:
        by_gain: For each of two or more noise gains, such as 1 and 3, `Estimates` of the same
            series. Their times may be uneven, and need not all be the same.

    Returns:
        `Estimates` at zero noise, at every time that some gain has. The error bars include the
        bias that is left, and `mitigation` holds the damping and a plot.

    Warns:
        CsstWarning: If the signal is gone, the gains disagree, or values leave their range.

    Example:
        >>> import qiskit_csst as csst
        >>> import numpy as np
        >>> ideal, grid = np.array([0.9, 0.6, -0.3]), {"times": [1, 2, 3], "slices": range(3)}
        >>> runs = {g: csst.Estimates(ideal * 0.8**g, [0.002] * 3, **grid) for g in (1, 2)}
        >>> csst.extrapolate(runs).values.round(1)
        array([[ 0.9,  0.6, -0.3]])
    """
    gains, measured = _checked(by_gain)
    labels = measured[0].labels
    times, columns = _common_grid(measured)
    slices = np.unique(np.concatenate(columns))
    check_size(len(labels), len(slices))
    shape = (len(labels), len(slices))
    tables, bounds = [], np.tile([np.inf, -np.inf], (len(labels), 1))
    for estimates, own in zip(measured, columns, strict=True):
        rows = _rows_among(estimates.labels, labels)
        table = Table(estimates.values, estimates._errors)
        tables.append(table.placed(rows, np.searchsorted(slices, own), shape))
        bounds[rows, 0] = np.minimum(bounds[rows, 0], estimates.bounds[:, 0])
        bounds[rows, 1] = np.maximum(bounds[rows, 1], estimates.bounds[:, 1])

    present = ~np.isnan([table.values for table in tables])
    if not (present.sum(axis=0) > 1).any():
        raise ValueError(
            "No series has a value at two gains and the same time, so nothing shows the damping. "
            "Measure the gains at the same times."
        )
    if (absent := ~present.any(axis=0)).any():
        warn(f"No gain has data for {absent.sum()} of {absent.size} values. They are NaN.")
    data = Amplified(
        tables=tables,
        gains=gains,
        # Only the ratios of the gains matter, so the lowest is taken for the device's own.
        reached=np.outer(gains, np.ones(len(slices))) / gains[0],
        damping=None,
        gain_error=_GAIN_ERROR,
        units=_units(tables, bounds),
        labels=labels,
        constants=np.zeros(len(labels)),
        bounds=bounds,
        raw=tables[0].values,
        times=times,
        slices=slices,
        axis=common_axis(estimates.axis for estimates in measured),
    )
    return at_zero_noise(data)


def _checked(by_gain: Mapping[float, Estimates]) -> tuple[tuple[float, ...], list[Estimates]]:
    if not isinstance(by_gain, Mapping):
        raise TypeError(
            "extrapolate takes a dict from each gain to its Estimates, as in {1: a, 3: b}, "
            f"but got {type(by_gain).__name__}."
        )
    if len(by_gain) < 2:
        raise ValueError(
            f"extrapolate needs at least two gains, but got {len(by_gain)}. Measure with amplified "
            "noise too, or plan with mitigation=True."
        )
    for gain, estimates in by_gain.items():
        as_positive("A noise gain", gain)
        if not isinstance(estimates, Estimates):
            raise TypeError(
                f"Expected Estimates for the gain {gain:g}, but got {type(estimates).__name__}. "
                "Make them with estimate, read_estimates or Estimates."
            )
        if estimates.mitigation is not None:
            raise ValueError(
                f"The estimates for the gain {gain:g} are mitigated already. Pass the device's "
                "own, from estimate(..., mitigate=False)."
            )
    gains = sorted(by_gain)
    first = by_gain[gains[0]].labels
    for gain in gains:
        labels = by_gain[gain].labels
        if labels != first and (
            set(labels) != set(first) or not len(labels) == len(set(first)) == len(first)
        ):
            odd = sorted(set(labels) ^ set(first))[:3] or "a repeated label"
            raise ValueError(
                f"Every gain must have the same series, but the gains {gains[0]:g} and {gain:g} "
                f"differ in {odd}. Use `select` to keep those that all have."
            )
    return tuple(map(float, gains)), [by_gain[gain] for gain in gains]


def _rows_among(own: Sequence[str], labels: Sequence[str]) -> Integers:
    if own == labels:
        return np.arange(len(own))
    row = {label: index for index, label in enumerate(labels)}
    return np.array([row[label] for label in own])


def _common_grid(measured: Sequence[Estimates]) -> tuple[Floats, list[Integers]]:
    """Return all the times, those that only rounding parts as one, and each gain's slices."""
    times = measured[0].times
    for other in measured[1:]:
        steps = np.concatenate([np.diff(times), np.diff(other.times)])
        tolerance = 1e-3 * steps.min() if len(steps) else 1e-9 * abs(times[0])
        is_new = np.abs(times[_nearest(times, other.times)] - other.times) > tolerance
        times = np.union1d(times, other.times[is_new])
    return times, [_nearest(times, estimates.column_times) for estimates in measured]


def _nearest(grid: Floats, times: Floats) -> Integers:
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, times)


def _units(tables: Sequence[Table], bounds: Floats) -> Floats:
    """A row's unit is its bound. With none, it is as many error bars as the louder rows reach."""
    largest = np.nan_to_num([np.abs(table.values) for table in tables]).max(axis=(0, 2))
    bars = np.sqrt([table.errors.variance for table in tables]).mean(axis=(0, 2))
    loudness = np.quantile((largest / np.where(bars > 0, bars, np.inf)), 0.9)
    units = np.abs(bounds).max(axis=1)
    units = np.where(np.isfinite(units), units, np.maximum(largest + 3 * bars, loudness * bars))
    return np.asarray(np.where(units > 0, units, 1))
