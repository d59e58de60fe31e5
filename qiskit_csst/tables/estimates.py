"""`read_estimates`: values that are already averaged."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qiskit_csst._arrays import Floats, Mask
from qiskit_csst._checks import warn
from qiskit_csst.records import axis
from qiskit_csst.records.estimates import Estimates
from qiskit_csst.records.exports import COMPANIONS, CSV_VERSION
from qiskit_csst.records.files import PathLike
from qiskit_csst.tables.formats.opening import File, open_files, read_parts
from qiskit_csst.tables.grid import TimeColumn
from qiskit_csst.tables.header import Kind
from qiskit_csst.tables.names import INDEX, LABEL, SERIES_NAME, TIME, UNNAMED, VALUE, matching
from qiskit_csst.tables.numbers import is_number
from qiskit_csst.tables.series import Series, find_series, is_literal, widened, with_errors_apart
from qiskit_csst.tables.sheet import Sheet, check_size, find_sheets
from qiskit_csst.tables.text import Text, listing, quote

EXPECTED = "a header with a column 'time' and one for each observable"

_STAMP = re.compile(r"qiskit_csst\s(\w+)\s(\d{1,9})(?:\s\((\d{1,12})\srows\))?", re.IGNORECASE)


@dataclass(frozen=True)
class _Table:
    """What one sheet holds. `fields` has "values" and any `COMPANIONS`, as (series, rows)."""

    sheet: Sheet
    series: list[Series]
    fields: dict[str, Floats]
    measured: Mask
    kind: str | None
    axis: str


def read_estimates(
    path: PathLike | Sequence[PathLike], *, times: ArrayLike | None = None
) -> Estimates:
    """Read a table with a column "time", and one for each observable.

    Standard errors go in columns such as "ZZ stderr" or "ZZ_err", and blank cells mean no data. A
    long table, with the columns "time", "observable", "value" and "stderr", is read too.

    Args:
        path: A text, JSON, xlsx or npz file, which may be compressed, or a list of files that hold
            different times or observables. Encodings, separators and decimal marks are detected.
        times: The full grid, if the file lists only some of it. Without this, a grid with gaps is
            inferred where the times allow only one.

    Returns:
        `Estimates`, with a row for each observable and a slice for each time that has a value.

    Warns:
        CsstWarning: If the grid was inferred, something was left out, or errors are missing.
            Missing errors are 0 in `stderr`.

    Example:
        >>> from pathlib import Path
        >>> import qiskit_csst as csst
        >>> rows = ["time,ZZ,ZZ_err", "0.0,0.98,0.01", "0.5,,", "1.0,0.40,0.02"]
        >>> _ = Path("table.csv").write_text("\\n".join(rows))
        >>> estimates = csst.read_estimates("table.csv")
        >>> estimates.slices.tolist(), estimates["ZZ"].tolist()
        ([0, 2], [0.98, 0.4])
    """
    return parse_estimates(open_files(path), times)


def parse_estimates(
    files: Sequence[File], times: ArrayLike | None, expected: str = EXPECTED
) -> Estimates:
    tables = read_parts(files, _tables, expected)
    printed = TimeColumn.read([table.sheet for table in tables])
    labels, fields, measured = _merged(tables, printed)
    if not measured.any():
        raise tables[0].sheet.header_error("every value below this header is blank.")
    exported = all(table.kind for table in tables)
    grid, indices = printed.on_grid(times, exported=exported, has_blanks=not measured.all())
    for table in tables:
        _warn_of_errors(table)
    kept: dict[str, Any] = {name: table[:, measured] for name, table in fields.items()}
    return Estimates(
        kept.pop("values"),
        kept.pop("stderr", 0),
        times=grid,
        slices=indices[measured],
        labels=labels,
        axis=axis.common_axis(table.axis for table in tables),
        **kept,
    )


def _tables(part: object) -> list[_Table]:
    kind = Kind(_key_column, is_number, _time_columns)
    return list(map(_table, find_sheets(part, kind))) if isinstance(part, Text) else []


def _time_columns(names: list[str]) -> list[int]:
    return matching(names, *TIME) or [0] * _is_swept_frame(names)


def _key_column(names: list[str]) -> int | None:
    """Return the time, or in a table that may get its times otherwise, a column of numbers."""
    has_index = matching(names[:1], UNNAMED) and any(map(SERIES_NAME.fullmatch, names))
    values = matching(names, VALUE) if matching(names, LABEL) else []
    return next(iter(_time_columns(names) or values or [0] * bool(has_index)), None)


def _is_swept_frame(names: list[str]) -> bool:
    """Whether a header is that of `to_pandas`: an axis, then only series with their errors."""
    first, *others = names
    labels = {name.removesuffix(" stderr") for name in others if name.endswith(" stderr")}
    companions = {f"{label} {name}" for label in labels for name in COMPANIONS}
    is_name = not re.fullmatch(rf"[IXYZ]+|{INDEX}", first, re.IGNORECASE if first[1:] else 0)
    return is_name and bool(labels) and set(others) - companions == labels


def _table(sheet: Sheet) -> _Table:
    if (time := sheet.time) is None:
        raise sheet.header_error(f"expected {EXPECTED}, but got {listing(sheet.names)}.")
    stamp, kind = _stamp(sheet)
    # `to_csv` puts a swept parameter first and repeats it as "time". A frame has only the first.
    is_repeated = kind and time > 0 and sheet.columns[0][:-1] == sheet.columns[time][:-1]
    is_swept = bool(sheet.names[0]) and (is_repeated or not matching(sheet.names, *TIME))
    name = _label(sheet, sheet.names[0], set()) if is_swept else axis.TIME
    if kind is None:
        sheet = widened(with_errors_apart(sheet))
    flag = _flag(sheet, exported=kind is not None)
    taken = {sheet.time, stamp, flag, 0 if is_swept else None}
    series = find_series(sheet, taken, exported=kind is not None)

    values = np.array([sheet.numbers(one.column) for one in series])
    for row in np.flatnonzero(np.isinf(values).any(axis=1)):
        cause = "which is infinite. Leave it blank for no data."
        sheet.require(series[row].column, ~np.isinf(values[row]), cause)
    measured = ~np.isnan(values).all(axis=0)
    if flag is not None:
        measured |= sheet.numbers(flag) == 1
    given = [word for word in COMPANIONS if any(word in one.companions for one in series)]
    fields = {word: _companions(sheet, series, values, word) for word in given}
    sheet = replace(sheet, time=0) if is_swept else sheet
    return _Table(sheet, series, {"values": values} | fields, measured, kind, name)


def _merged(tables: list[_Table], printed: TimeColumn) -> tuple[list[str], dict[str, Floats], Mask]:
    """Lay the tables over each other. Return the labels, the fields, and the times with data."""
    row_of: dict[tuple[str, int], int] = {}
    places = [[row_of.setdefault(key, len(row_of)) for key in _keys(table)] for table in tables]
    shape = (len(row_of), len(printed.values))
    check_size(tables[0].sheet.text.name, shape[0] * shape[1])
    fields = {name: np.zeros(shape) for name in {name for table in tables for name in table.fields}}
    fields["values"][:], measured = np.nan, np.zeros(shape[1], bool)
    for table, rows, columns in zip(tables, places, printed.by_sheet(), strict=True):
        sheet, block, has_value = (
            table.sheet,
            np.ix_(np.array(rows), columns),
            ~np.isnan(table.fields["values"]),
        )
        if "half_width" in fields and any("half_width" not in s.companions for s in table.series):
            raise sheet.header_error("only some observables have a half_width. Give all or none.")
        is_first = np.isin(np.arange(len(columns)), np.unique(columns, return_index=True)[1])
        assert sheet.time is not None
        sheet.require(
            sheet.time,
            is_first & ~(has_value & ~np.isnan(fields["values"][block])).any(axis=0),
            "as an earlier row does. Give each time one row, and enough digits to tell them apart.",
        )
        for name, field in table.fields.items():
            fields[name][block] = np.where(has_value, field, fields[name][block])
        measured[columns] |= table.measured
    return [label for label, _ in row_of], fields, measured


def _keys(table: _Table) -> list[tuple[str, int]]:
    """Return each series' label, and how often the table had it before, as an export may."""
    names, seen, keys = set(table.sheet.names), Counter[str](), []
    for one in table.series:
        label = _label(table.sheet, one.name, names)
        keys.append((label, seen[label]))
        seen[label] += 1
    return keys


def _stamp(sheet: Sheet) -> tuple[int | None, str | None]:
    """Return the column in which `to_csv` signed a file, and the kind of result it wrote."""
    for column in matching(sheet.names, "format"):
        cells = sheet.columns[column]
        for stamp in filter(None, map(_STAMP.fullmatch, cells)):
            if int(stamp[2]) > CSV_VERSION:
                raise ValueError(
                    f"{sheet.text.name} has format version {stamp[2]}, which is newer than the "
                    f"version {CSV_VERSION} that this release reads. Upgrade qiskit-csst."
                )
            if stamp[2] == "1" or stamp[3]:
                if len(cells) < int(stamp[3] or 0):
                    _warn_of_cut(
                        sheet, f"was exported with {stamp[3]} rows, but has only {len(cells)}"
                    )
                return column, stamp[1].lower()
        if sheet.names[column - 1] == "measured" and not any(map(is_number, cells)):
            _warn_of_cut(sheet, "looks like an export, but lacks the end of its first row")
    return None, None


def _warn_of_cut(sheet: Sheet, finding: str) -> None:
    warn(f"{sheet.text.name} {finding}. If it was cut short, copy or export it again.")


def _flag(sheet: Sheet, *, exported: bool) -> int | None:
    """Return the column that marks the slices, which an observable called "measured" is not."""
    column = sheet.find("measured")
    if column is None or sheet.is_prose(column):
        return None
    flags = sheet.numbers(column)
    if exported:
        sheet.require(column, ~np.isnan(flags), "but must be 0 or 1. Check that the file is whole.")
    return column if np.isin(flags, (0, 1)).all() else None


def _label(sheet: Sheet, name: str, names: set[str]) -> str:
    if "\ufffd" in name:
        raise sheet.header_error(f"{quote(name)} is not in Unicode. Save the file as CSV UTF-8.")
    if is_literal(name):
        return name[1:-1]
    is_pauli = re.fullmatch("[IXYZixyz]{2,}", name) and name.upper() not in names
    return name.upper() if is_pauli else name


def _companions(sheet: Sheet, series: list[Series], values: Floats, name: str) -> Floats:
    """Return one of `COMPANIONS` as (series, rows), with 0 where it is not given."""
    table = np.zeros_like(values)
    for row, one in enumerate(series):
        if name in one.companions:
            table[row] = sheet.numbers(one.companions[name])
    table[np.isnan(values)] = 0
    valid = np.isfinite(table) & (table >= 0)
    for row in np.flatnonzero(~valid.all(axis=1)).tolist():
        sheet.require(
            series[row].companions[name],
            valid[row],
            "but beside a value it must be a finite number, 0 or more. Fill it in, or blank the "
            "value too.",
        )
    return table


def _warn_of_errors(table: _Table) -> None:
    name = table.sheet.text.name
    if bare := [one.name for one in table.series if "stderr" not in one.companions]:
        warn(
            f"{name} has no error column for {listing(bare)}, so stderr is 0 there, and "
            f"`reconstruct` has only the scatter to judge the noise by. Add columns such as "
            f"{quote(bare[0] + ' stderr')}."
        )
    if table.kind == "signals":
        warn(
            f"{name} holds reconstructed signals. Their errors are not independent, so "
            "reconstructing them again would give bands that are too narrow."
        )
