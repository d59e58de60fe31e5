"""The errors of a function of a table's rows, from running the function on replicates."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qiskit_csst._arrays import Floats, Integers, Mask
from qiskit_csst._checks import as_real_array, unknown_label, warn
from qiskit_csst._labels import LabelIndex, as_label, short_label
from qiskit_csst._limits import check_memory
from qiskit_csst.uncertainty.errors import COUNTS, MAX_REPLICATED, Errors, Part, Replicates
from qiskit_csst.uncertainty.patterns import Stored, Together

Function = Callable[[Mapping[str, Floats]], Mapping[str, Any]]

# A function is too far from linear if it is undefined for this share of the replicates, or if its
# change at the 99.5th percentile is this many times that at the 90th. A line has 1.7, a square
# at most 2.9, and a ratio whose denominator is within two bars of 0 has over 10.
_UNDEFINED = 0.05
_HEAVY_TAIL = 6


class Rows(Mapping[str, Floats]):
    """The rows of a table by label, which notes those that are read."""

    def __init__(self, table: Floats, labels: Sequence[str]) -> None:
        self.table, self.used = table, set[int]()
        self.changed: dict[int, Floats] = {}
        self._index = LabelIndex(labels)

    def __getitem__(self, label: str) -> Floats:
        if (row := self._index.find(label)) is None:
            raise unknown_label(label, list(self))
        self.used.add(row)
        return self.changed.get(row, self.table[row]).copy()

    def __contains__(self, label: object) -> bool:
        return self._index.find(label) is not None

    def __iter__(self) -> Iterator[str]:
        return iter(self._index.by_name)

    def __len__(self) -> int:
        return len(self._index.by_name)


@dataclass(frozen=True, eq=False)
class Derived:
    """New rows, with their errors and the old rows that they were made from."""

    labels: tuple[str, ...]
    values: Floats
    errors: Errors
    used: Integers


def evaluate(function: Function, rows: Rows) -> tuple[tuple[str, ...], Floats]:
    """Return the labels and the table that `function` gives, with NaN where it is not finite."""
    with np.errstate(all="ignore"):
        answer = function(rows)
    if not isinstance(answer, Mapping) or not answer:
        raise TypeError(
            "derive takes a function that returns a dict of new rows, such as "
            f'lambda rows: {{"ratio": rows["A"] / rows["B"]}}, but it returned {answer!r:.60}.'
        )
    table = np.empty((len(answer), rows.table.shape[1]))
    for target, (label, row) in zip(table, answer.items(), strict=True):
        if type(row) is not np.ndarray or row.dtype != float:  # This runs thousands of times.
            row = as_real_array(f"The new row {label!r}", row)
        if row.shape not in ((), target.shape):
            raise ValueError(
                f"The new row {label!r} must have one value for each of the {len(target)} times, "
                f"or be one number, but has shape {row.shape}. Give each series its own label."
            )
        target[:] = row
    table[~np.isfinite(table)] = np.nan
    return tuple(map(as_label, answer)), table


def propagate(function: Function, rows: Rows, errors: Errors) -> Derived:
    """Apply `function` to the rows, and to each replicate of each part added and taken away.

    The change that is odd in the replicate is the new part. The even change, which a curved
    function has, adds to its size, and its mean is a bias: a part of its own, which no average over
    times removes.
    """
    if not callable(function):
        raise TypeError(f"derive takes a function of the rows, but got {type(function).__name__}.")
    labels, values = evaluate(function, rows)
    used = np.array(sorted(rows.used), np.int64)
    columns = np.arange(values.shape[1])
    count = num_replicates(len(used), len(labels), len(columns), len(errors.parts))

    def change(shift: Any) -> Floats:
        rows.changed = dict(zip(used.tolist(), rows.table[used] + shift, strict=True))
        names, table = evaluate(function, rows)
        if names != labels:
            raise ValueError(
                f"derive's function must always return the same labels, but gave {labels[:5]} and "
                f"then {names[:5]}. Choose the labels outside it."
            )
        return table - values

    if np.nan_to_num(change(0)).any():
        raise ValueError(
            "derive's function must give the same answer for the same rows, but it did not. Draw "
            "any random numbers outside it."
        )
    parts, bias, unruly = [], np.zeros_like(values), np.zeros(values.shape, bool)
    wild = np.zeros_like(values)
    for part in errors.parts:
        if not (part.variance[used] > 0).any():
            continue
        draws = part.replicates(used, columns, count)
        up, down = np.empty((2, count, *values.shape), np.float32)
        for number, draw in enumerate(draws):
            up[number], down[number] = change(draw), change(-draw)
        variance, mean, heavy, undefined = _moments(up, down)
        bias, unruly, wild = bias + mean, unruly | undefined, wild + heavy * variance
        odd = np.where(up == down, up * _alternating(count), up - down)
        shared = part.shared
        if not np.all(shared == 1) and (np.any(shared) or _mixes_columns(change, draws[0])):
            shared = _neighbours_correlation(odd)
        parts.append(Part(variance, Stored(odd), 1.0 if np.all(shared == 1) else shared))
    if len(rows.used) > len(used):
        raise ValueError(
            "derive's function reads different rows for different values. Read all the rows that "
            "it may need at its start."
        )

    variance = sum((part.variance for part in parts), np.zeros_like(values))
    unruly |= wild > 0.1 * variance
    # Rounding leaves a linear function a bias of this order.
    if not parts or (bias**2 > 1e-8 * variance).any():
        parts.append(Part(bias**2, Together(np.sign(bias).astype(np.int8)), shared=1.0))
    _warn_of_gaps(labels, np.isnan(values), unruly & ~np.isnan(values))
    return Derived(labels, values, Errors(tuple(parts), stated=errors.stated), used)


def num_replicates(num_used: int, num_new: int, num_columns: int, num_parts: int) -> int:
    """Return how many replicates a function of the rows gets, or refuse if too few would fit."""
    size = (num_used + 3 * num_new) * num_columns
    count = max((c for c in COUNTS if c * size <= MAX_REPLICATED), default=COUNTS[0])
    # Several tables of replicates are held while they are made, and one is kept for each part.
    num_rows = max(8 * num_used, 5 * (num_used + num_new)) + num_parts * num_new
    check_memory(
        f"Deriving {num_new:,} series from {num_used:,} at {num_columns:,} times",
        4 * count * num_rows * num_columns,
        "Derive fewer series at a time, or at fewer times.",
    )
    return count


def _moments(up: Replicates, down: Replicates) -> tuple[Floats, Floats, Mask, Mask]:
    """Return the changes' variance and mean, where they diverge, and where they are undefined.

    Where the function is defined on one side only, that side's mirror image fills the other.
    """
    undefined = (np.isnan(up).mean(axis=0) + np.isnan(down).mean(axis=0)) / 2
    np.copyto(up, -down, where=np.isnan(up))
    np.copyto(down, -up, where=np.isnan(down))
    for changes in (up, down):
        np.nan_to_num(changes, copy=False)
    mean = (up.mean(axis=0, dtype=float) + down.mean(axis=0, dtype=float)) / 2
    second, even = np.zeros((2, *mean.shape))
    for plus, minus in zip(up, down, strict=True):
        second += np.square(plus - mean) + np.square(minus - mean)
        even += np.square(plus + minus, dtype=float)
    # A linear function has the tails of its rows, which are no fault of its own.
    heavy = even > 0.1 * second
    if heavy.any():
        sizes = np.abs(np.concatenate([up[:, heavy], down[:, heavy]]))
        common, rare = np.quantile(sizes, [0.9, 0.995], axis=0)
        heavy[heavy] = rare > _HEAVY_TAIL * common
    return second / (2 * len(up)), mean, heavy, undefined > _UNDEFINED


def _alternating(count: int) -> Replicates:
    """Signs for a cell that changes alike both ways, as a square does at 0."""
    return np.where(np.arange(count) % 2, -1, 1).astype(np.float32)[:, None, None]


def _mixes_columns(change: Callable[[Any], Floats], draw: Replicates) -> bool:
    """Whether a value depends on other columns than its own, as a sum over times does."""
    odd = np.arange(draw.shape[1]) % 2 == 1
    halves = [odd, ~odd, np.arange(len(odd)) < len(odd) // 2]
    return any(np.nan_to_num(change(draw * half))[:, ~half].any() for half in halves)


def _neighbours_correlation(draws: Replicates) -> Floats:
    """Return how far each cell moves with the next and the last column, between 0 and 1."""
    if draws.shape[2] < 2:
        return np.zeros(draws.shape[1:])
    size = np.sqrt(np.einsum("kij,kij->ij", draws, draws, dtype=float))
    products = np.einsum("kij,kij->ij", draws[..., 1:], draws[..., :-1], dtype=float)
    linked = np.clip(products / np.maximum(size[:, 1:] * size[:, :-1], 1e-300), 0, 1)
    padded = np.pad(linked, [(0, 0), (1, 1)], mode="edge")
    return np.asarray((padded[:, 1:] + padded[:, :-1]) / 2)


def _warn_of_gaps(labels: tuple[str, ...], undefined: Mask, unruly: Mask) -> None:
    if undefined.any():
        warn(
            f"{undefined.sum()} of {undefined.size} derived values, such as some of "
            f"{short_label(labels[undefined.any(axis=1).argmax()])!r}, are NaN: a row has no "
            "data there, or the function is not finite."
        )
    if unruly.any():
        warn(
            f"No honest error bar exists for {unruly.sum()} of {unruly.size} derived values, such "
            f"as some of {short_label(labels[unruly.any(axis=1).argmax()])!r}: within the "
            "errors of its rows the function jumps, diverges or is undefined, as a ratio does near "
            "a zero denominator. Take more shots, or derive a smoother quantity."
        )
