"""Text to named columns of cells."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qiskit_csst._arrays import Floats, Mask
from qiskit_csst._checks import warn
from qiskit_csst.tables import numbers
from qiskit_csst.tables.header import Header, Kind, find_header, has_key, headers_at, split, stacked
from qiskit_csst.tables.names import SERIES_NAME, SURE_TIME, TIME, UNNAMED, matching
from qiskit_csst.tables.remarks import (
    REMARK,
    Remark,
    block_times,
    is_heading,
    warn_of_remarks,
    words_of,
)
from qiskit_csst.tables.text import Text, above_limit, quote

MAX_CELLS = 2 * 10**7

_RULE = re.compile(r"[\s|:+=-]*[=-]{3}[\s|:+=-]*")
_BARE = re.compile(r"-?\d{2,3}")
_AFTERTHOUGHT = re.compile(r"\s# (\S[^,;\t]*)$")


@dataclass(frozen=True)
class Sheet:
    """Named columns of trimmed cells.

    Attributes:
        lines: For each column, the line of the file that each of its cells came from.
        time: The column of times, if there is one.
        has_headings: Whether that column was made from lines such as "# t = 0.5".
    """

    text: Text
    separator: str
    header_line: int
    names: Sequence[str]
    columns: Sequence[Sequence[str]]
    lines: Sequence[Sequence[int]]
    time: int | None = None
    has_headings: bool = False

    @property
    def times(self) -> Sequence[str] | None:
        return None if self.time is None else self.columns[self.time]

    def error(self, row: int, column: int, cause: str) -> ValueError:
        """Return an error about one cell. `cause` goes on from "column 'a' holds 'b', "."""
        cell = self.columns[column][row]
        found = f"holds {quote(cell)}" if cell else "is blank"
        return self.text.error(
            self.lines[column][row], f"column {quote(self.names[column])} {found}, {cause}"
        )

    def header_error(self, cause: str) -> ValueError:
        return self.text.error(self.header_line, cause)

    def find(self, *patterns: str) -> int | None:
        """Return the column that matches the first of `patterns` that any matches."""
        return self.only(matching(self.names, *patterns))

    def only(self, columns: Sequence[int]) -> int | None:
        if len(columns) > 1:
            first, second = (quote(self.names[column]) for column in columns[:2])
            raise self.header_error(f"columns {first} and {second} mean the same. Rename one.")
        return columns[0] if columns else None

    def with_column(self, name: str, cells: Sequence[str], lines: Sequence[int]) -> Sheet:
        columns, all_lines = [*self.columns, cells], [*self.lines, lines]
        return replace(self, names=[*self.names, name], columns=columns, lines=all_lines)

    def is_prose(self, column: int) -> bool:
        """Whether a column holds words and no numbers, as one of remarks does."""
        cells = self.columns[column]
        has_words = (cell.lower() not in numbers.NO_DATA for cell in cells)
        return not any(map(numbers.starts_number, cells)) and any(has_words)

    def numbers_rows(self, column: int) -> bool:
        """Whether a column only numbers the rows, from 0 or 1 and in any order."""
        cells = self.columns[column]
        return any({*cells} == {*map(str, range(first, first + len(cells)))} for first in (0, 1))

    def numbers(self, column: int) -> Floats:
        """Return a column as floats, with NaN for no data."""
        cells = self.columns[column]
        self._check_marks(column)
        with suppress(ValueError):
            return np.array([float(cell or "nan") for cell in cells])
        values = {cell: self._number(cell, column) for cell in dict.fromkeys(cells)}
        return np.array([values[cell] for cell in cells])

    def require(self, column: int, valid: Mask, cause: str) -> None:
        """Refuse the first row that is not `valid`."""
        if not valid.all():
            raise self.error(int(np.argmin(valid)), column, cause)

    def _number(self, cell: str, column: int) -> float:
        plain = "nan" if cell.lower() in numbers.NO_DATA else numbers.plain_number(cell)
        with suppress(ValueError):
            return float(plain)
        if numbers.as_complex(plain) is not None:
            cause = "which is not real. Give its real and imaginary parts a column each."
        elif numbers.value_and_error(cell):
            cause = "which is not a number. Give every value in a column its error, or none."
        else:
            cause = "which is not a number. Write it plainly, as in -1234.5."
        raise self.error(self.columns[column].index(cell), column, cause)

    def _check_marks(self, column: int) -> None:
        """Refuse 1.234 or 1,234, unless the file shows that its mark is decimal."""
        cells = self.columns[column]
        for mark in self._doubtful_marks:
            for row, cell in enumerate(cells if mark in "".join(cells) else ()):
                if mark in cell and numbers.is_grouped(cell):
                    raise self.error(
                        row,
                        column,
                        f"in which {mark!r} could be a decimal mark or set off thousands. Save "
                        "the file with commas between cells, and no thousands separators.",
                    )

    @cached_property
    def _doubtful_marks(self) -> set[str]:
        if marks := numbers.decimal_marks(itertools.chain(*self.columns)):
            return {".", ","} - marks or marks
        if self.separator not in ";\t":
            return {","}
        # These come from spreadsheets, where 1.234 beside a bare 987 may well be a whole number.
        values = (cells for column, cells in enumerate(self.columns) if column != self.time)
        if any(map(_BARE.fullmatch, itertools.chain(*values))):
            return {".", ","}
        return {","} if self.separator == "\t" else {"."} if len(self.columns[0]) > 1 else set()


def find_sheets(text: Text, kind: Kind) -> Iterator[Sheet]:
    """Yield the table below each different header in a text."""
    header, start = find_header(text, 0, kind), 0
    while header is not None:
        body = _Body(text, kind, header)
        titles = body.read_above(start)
        header, start = body.read_below()
        yield body.sheet(titles)


def check_size(name: str, num_cells: int) -> None:
    if num_cells > MAX_CELLS:
        raise above_limit(name, f"{MAX_CELLS:,} cells")


def with_block_times(sheet: Sheet, remarks: Sequence[Remark], num_rows: int) -> Sheet:
    """Add a time column, if lines such as "# t = 0.5" head the rows."""
    blocks = block_times(sheet.text, remarks, num_rows)
    if blocks is None:
        return sheet
    return replace(sheet.with_column(*blocks), time=len(sheet.names), has_headings=True)


class _Body:
    """Sorts the lines around one header into rows and remarks."""

    def __init__(self, text: Text, kind: Kind, header: Header) -> None:
        self.text, self.kind, self.header = text, kind, header
        self.names, self.width = header.names, header.width
        self.widest = len(header.names)  # With the blank cells that may end a row.
        self.rows: list[list[str]] = []
        self.lines: list[int] = []
        self.remarks: list[Remark] = []
        if header.separator != " ":
            check_size(text.name, text.content.count(header.separator))

    def read_above(self, start: int) -> list[Remark]:
        """Return the titles. Rows of data among them are refused, or named if of another width."""
        text, header = self.text, self.header
        if header.rival is not None:
            warn(
                f"Took line {header.start + 1} of {text.name} for the header, and not line "
                f"{header.rival + 1}. Remove the one that is not."
            )
        filled = [index for index in range(start, header.start) if text.lines[index].strip()]
        for index in reversed(filled):
            with suppress(csv.Error):
                row = split(text, text.lines[index], header.separator)
                if REMARK.match(text.lines[index]) or not has_key(row, header, self.kind):
                    continue
                if index == filled[-1] and len(row) == len(header.names):
                    cause = "there is data above this header. Move the header to the top."
                    raise text.error(header.start + 1, cause)
                if sum(map(numbers.is_number, row)) > numbers.is_number(row[header.key]):
                    warn(f"{text.name}, line {index + 1}: left out data that has no header above.")
                    break
        return [Remark(0, index + 1, words_of(text.lines[index])) for index in filled]

    def read_below(self) -> tuple[Header | None, int]:
        """Read up to the next header, and return it with the line after the last row."""
        text, header, kind = self.text, self.header, self.kind
        for index in range(header.end, len(text.lines)):
            line = text.lines[index]
            is_remark = REMARK.match(line)
            row = [] if is_remark else self._split(index)
            if has_key(row, header, kind):
                self._add(row, index)
            elif not line.strip(' \t\r\n,;"') or _RULE.fullmatch(line):
                continue
            elif row == header.names or words_of(line) == words_of(text.lines[header.start]):
                self.remarks.append(Remark(len(self.rows), index + 1, ""))
            elif self.rows and (following := self._other_header(index)):
                return following, self.lines[-1]
            elif is_remark or is_heading(line):
                self.remarks += [
                    Remark(len(self.rows), index + 1, w) for w in [words_of(line)] if w
                ]
            elif not self.rows and self._are_units(row):
                self._take_lower_names(row)
            elif any(row):
                self._add(row, index)  # Its faulty cell is named when its column is read.
        return None, len(text.lines)

    def sheet(self, titles: list[Remark]) -> Sheet:
        text, header, names = self.text, self.header, self.names[: self.width]
        if not self.rows:
            raise text.error(header.start + 1, "there is no data below this header.")
        columns, lines = list(zip(*self.rows, strict=True)), [self.lines] * len(names)
        sheet = Sheet(text, header.separator, header.start + 1, names, columns, lines)
        sheet = replace(sheet, time=sheet.only(self.kind.time_columns(names)))
        if sheet.time is None:
            sheet = with_block_times(sheet, titles + self.remarks, len(self.rows))
        sheet = _with_doubtful_time(sheet)
        warn_of_remarks(text, self.remarks, len(self.rows), sheet.times)
        return sheet

    def _split(self, index: int) -> list[str]:
        line = self.text.lines[index]
        if "# " in line and (found := _AFTERTHOUGHT.search(line)) and '"' not in found[1]:
            self.remarks.append(Remark(len(self.rows), index + 1, found[1].strip()))
            line = line[: found.start()]
        try:
            return split(self.text, line, self.header.separator)
        except csv.Error as error:
            cause = f"{error}. Look for a quotation mark that is not closed."
            raise self.text.error(index + 1, cause) from None

    def _add(self, row: list[str], index: int) -> None:
        width = self.width
        if not self.rows:
            self.widest = max(self.widest, len(row))
        if len(row) != width:
            if len(row) == 1 and has_key(row, self.header, self.kind):
                row += [""] * (width - 1)
            elif not width < len(row) <= self.widest or any(row[width:]):
                raise self.text.error(index + 1, _misfit(len(row), width, self.header.separator))
            del row[width:]
        self.rows.append(row)
        self.lines.append(index + 1)
        check_size(self.text.name, len(self.rows) * width)

    def _other_header(self, index: int) -> Header | None:
        if not any(headers_at(self.text, index, self.kind)):
            return None
        found = find_header(self.text, index, self.kind, must_fit=True)
        if found is None or (found.names, found.separator) == (self.names, self.header.separator):
            return None
        between = (line for line in self.text.lines[index : found.start] if not REMARK.match(line))
        is_alike = self.header.is_remark and found.names[found.key] == self.names[self.header.key]
        is_vague = found.is_remark and not (found.names_series or is_alike)
        return None if is_vague or any(map(str.strip, between)) else found

    def _are_units(self, row: list[str]) -> bool:
        """Whether a row is of words, or of a unit of time with 1 for whatever has no unit."""
        found = set(filter(numbers.starts_number, (cell.strip("[]()") for cell in row)))
        times = [row[column] for column in self.kind.time_columns(self.names) if column < len(row)]
        has_unit = any(re.fullmatch(r"(1 ?/ ?)?\D*[^\W\d]\D*", cell) for cell in times)
        return not found or (
            has_unit and found <= {"1", times[0].strip("[]()")} and times[0].lower() != "nan"
        )

    def _take_lower_names(self, row: list[str]) -> None:
        """Below "ZZ, ZZ", a row "mean, std" is the rest of the header."""
        upper = self.names[: len(row)]
        if len(set(upper)) < len(row) == len(self.names) or "" in upper[1:]:
            joined = stacked(upper, row)
            if len(row) >= self.width and any(map(SERIES_NAME.fullmatch, row)):
                joined[self.header.key] = upper[self.header.key]
                self.names, self.width = joined, replace(self.header, names=joined).width


def _with_doubtful_time(sheet: Sheet) -> Sheet:
    """Take fractions in an unnamed first column as times, and say so whenever it is a guess."""
    names, first = sheet.names, sheet.columns[0]
    is_unnamed = bool(matching(names[:1], UNNAMED))
    if sheet.time is None:
        if is_unnamed and not all(map(str.isdigit, first)) and all(map(numbers.is_number, first)):
            warn(f"Took the first column of {sheet.text.name} for the time. Name it 'time'.")
            return replace(sheet, time=0)
    elif sheet.time > is_unnamed and not matching(names, *SURE_TIME) and matching(names, *TIME):
        warn(
            f"Took column {quote(names[sheet.time])} of {sheet.text.name} for the time. Name "
            "the right one 'time'."
        )
    return sheet


def _misfit(found: int, width: int, separator: str) -> str:
    if found < width:
        advice = "Leave a blank cell for no data, and check that the file is whole."
    elif separator == ",":
        advice = "Name every column. With decimal commas, separate cells by semicolons."
    else:
        advice = "Name every column."
    return f"the header has {width} cells, but this row has {found}. {advice}"
