"""Finding a table's header, and how its rows are cut into cells.

A header is a line that names the key column, and fits the rows below it. The rows decide the
separator, since `numpy.savetxt` and its kin write the header as they were given it.
"""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from qiskit_csst.records.exports import ERROR_WORDS
from qiskit_csst.tables.names import SERIES_NAME
from qiskit_csst.tables.numbers import is_number
from qiskit_csst.tables.remarks import REMARK, TIME_MARK, is_heading, is_sentence, words_of
from qiskit_csst.tables.text import MAX_TITLE_LINES, Text, above_limit

MAX_COLUMNS = 10**6

_SEPARATORS = ("\t", ";", ",", "|", " ")
# As in "columns: time ZZ" and "1:time 2:ZZ".
_CAPTION = re.compile(r"^\s*[A-Za-z][\w ]*[:=]\s|(?<!\S)\d+: ?(?=[^\d\s])")
_OPEN_QUOTE = re.compile(r'[,;\t] *"|^"')
_LIST = re.compile(r"\s*[{\[]+([^{}]*?)[}\]]+,?\s*")
_SPACED_SIGN = re.compile(r"(?<=\d) +(±|\+/-) +(?=\d)")
_WORD = r'"[^"]*"|\S+(?: (?:\([^()]*\)|\[[^\[\]]*\]|in \S+|/ \S+))*'
# A name with its unit; then also with a word such as "stderr"; then all up to a wider gap.
_SPACED_NAMES = [
    re.compile(form) for form in (_WORD, rf"(?:{_WORD})(?: (?:{ERROR_WORDS})\b)?", r"\S+(?: \S+)*")
]


@dataclass(frozen=True)
class Kind:
    """How to tell one kind of table.

    Attributes:
        key_column: Given the names in a header, the place of a column that every row fills.
        is_key: Whether a cell could belong in that column, which tells data from titles.
        time_columns: Given the names, the places of those that could be the time.
    """

    key_column: Callable[[list[str]], int | None]
    is_key: Callable[[str], bool]
    time_columns: Callable[[list[str]], list[int]]


@dataclass(frozen=True)
class Header:
    """Names that stand on `text.lines[start:end]`, and the separator of the rows below.

    `rival` is the index of an earlier remark that would have served as well.
    """

    names: list[str]
    key: int
    separator: str
    start: int
    end: int
    is_remark: bool
    rival: int | None = None

    @property
    def width(self) -> int:
        return len(self.names) - next(i for i, name in enumerate(reversed(self.names)) if name)

    @property
    def names_series(self) -> bool:
        """Whether it names a Pauli or an error, and is no title such as "Time series, ZZ"."""
        is_title = re.fullmatch("(?i)time (?!in )[a-z ]+", self.names[self.key])
        return not is_title and any(map(SERIES_NAME.fullmatch, self.names))


def split(text: Text, line: str, separator: str) -> list[str]:
    """Cut a line into trimmed cells. Raise csv.Error if a quotation mark is left open."""
    if len(line) > MAX_COLUMNS:
        cuts = line.split(separator.strip(" ") or None, MAX_COLUMNS)
        if len(cuts) > MAX_COLUMNS:
            raise above_limit(text.name, f"{MAX_COLUMNS:,} columns")
    if line.lstrip().startswith(("{", "[")) and (listed := _LIST.fullmatch(line)):
        line = listed[1]
    if separator == " ":
        line = " ".join(line.split())
        line = _SPACED_SIGN.sub(r"\1", line) if "±" in line or "/" in line else line
    if '"' not in line:
        return [cell.strip() for cell in line.split(separator)]
    reader = csv.reader([line, ""], delimiter=separator, skipinitialspace=True)
    cells = next(reader)
    if reader.line_num > 1:
        raise csv.Error("a quoted cell runs past the end of the line")
    return [cell.strip() for cell in cells]


def find_header(text: Text, start: int, kind: Kind, *, must_fit: bool = False) -> Header | None:
    """Return the header of the first table from a line on. One that fits no row is a fault."""
    found: list[Header] = []
    has_data = False
    for index in range(start, min(start + MAX_TITLE_LINES, len(text.lines))):
        if found and index < found[-1].end:
            continue
        if found and not REMARK.match(text.lines[index]):
            rows = {mark: _cells(text, text.lines[index], mark) for mark in _SEPARATORS}
            if best := _best(text, found, index, rows, kind):
                return best
            has_data |= any(has_key(rows[one.separator], one, kind) for one in found)
        found += headers_at(text, index, kind)
    # Words with no data below them are only a title.
    found = [header for header in found if has_data or header.separator != " "]
    return None if must_fit else max(found, key=lambda one: one.start, default=None)


def has_key(row: list[str], header: Header, kind: Kind) -> bool:
    return header.key < len(row) and kind.is_key(row[header.key])


def headers_at(text: Text, index: int, kind: Kind) -> Iterator[Header]:
    """Yield each way in which a line could be a header."""
    whole, end = text.lines[index], index + 1
    is_remark = bool(REMARK.match(whole))
    if is_heading(whole) or (is_remark and TIME_MARK.fullmatch(words_of(whole))):
        return
    if not is_remark and _OPEN_QUOTE.search(whole) and whole.count('"') % 2:
        for line in text.lines[end : index + MAX_TITLE_LINES]:  # A name may hold a line break.
            whole, end = whole + line, end + 1
            if not whole.count('"') % 2:
                break
    bare = REMARK.sub(r"\1", whole, count=1).rstrip().removesuffix("*)") if is_remark else whole
    lines = [_with_names_above(text, index, bare, kind), _CAPTION.sub("", bare)]
    for line in dict.fromkeys(reversed(lines) if is_remark else lines):
        outside_quotes = re.sub('"[^"]*"', "", line)
        for separator in _SEPARATORS:
            if separator != " ":
                options = [_cells(text, line, separator)] * (separator in outside_quotes)
            elif len(line) > MAX_COLUMNS and re.search("[,;\t]", outside_quotes):
                options = []  # The spaces are inside its names.
            else:
                options = _spaced_names(line) if _cells(text, line, " ") else []
            for names in options:
                if len(names) > 1 and (key := kind.key_column(names)) is not None:
                    yield Header(names, key, separator, index, end, is_remark)


def stacked(upper: list[str], lower: list[str]) -> list[str]:
    """Join two levels of a header, in which one name above may span several below."""
    names, span = [], ""
    for name, below in zip(upper, lower, strict=False):
        span = name or span
        names.append(f"{span} {below}".strip() if below else name)
    return names


def _best(
    text: Text, found: list[Header], index: int, rows: dict[str, list[str]], kind: Kind
) -> Header | None:
    """If a line is the first row of data, return its header."""
    best: Header | None = None
    best_rank = (False, False, False)
    # Tabs count as spaces only as a last resort.
    gap = " " if "\t" in text.lines[index].strip() else None
    for _, group in itertools.groupby(found, lambda header: header.start):
        options = [option for option in group if best is None or option.names[option.key]]
        if not options:
            continue
        fits = [
            (separator == option.separator != gap, replace(option, separator=separator))
            for option in _aligned(text, options[0], index, kind) + options
            for separator, row in rows.items()
            if has_key(row, option, kind)
            and option.width <= len(row)
            and not any(row[option.width :])
            and (option.separator, separator) != (";", ",")  # That comma is decimal.
            and (separator == option.separator or not _holds_separator(row, option))
        ]
        if fits:
            is_native, header = max(fits, key=lambda fit: fit[0])
            is_wordy = any(is_sentence(name) or is_number(name) for name in header.names)
            rank = (header.names_series, is_native, not is_wordy)
            # A title can look like a header, so the later line wins, unless it is a vaguer one.
            is_firm = not header.is_remark or (header.separator != " " and not best_rank[1])
            if rank >= best_rank or (is_native and is_firm):
                is_tie = (
                    best and best.is_remark and rank == best_rank and best.names != header.names
                )
                best = replace(header, rival=best.start if best and is_tie else None)
                best_rank = rank
        elif best and options[0].names_series > best_rank[0]:
            best = options[0]
    return best


def _holds_separator(row: list[str], header: Header) -> bool:
    """Whether a row that was cut otherwise still has the header's separator, and not as a point."""
    return header.separator != " " and any(header.separator in c and not is_number(c) for c in row)


def _cells(text: Text, line: str, separator: str) -> list[str]:
    try:
        cells = split(text, line, separator) if separator in line + " " else [line.strip()]
    except csv.Error:
        return []
    is_punctuated = separator == " " and any(cell != cell.strip(",;") for cell in cells)
    return [] if is_punctuated else cells


def _spaced_names(line: str) -> list[list[str]]:
    options = [[name.strip('"') for name in form.findall(line)] for form in _SPACED_NAMES]
    if any(is_sentence(name) for name in options[0] if " " not in name):
        return []
    is_tabbed = "\t" in line.strip() and "\t\t" not in line
    return [names for names in options if not is_tabbed or any(map(SERIES_NAME.fullmatch, names))]


def _with_names_above(text: Text, index: int, line: str, kind: Kind) -> str:
    """pandas may put the name of its index alone on a line, below those of the columns."""
    name = line.rstrip(" \t\r\n,;")
    if not index or re.search(r"[,;\t]|  ", name) or kind.time_columns([name]) != [0]:
        return line
    above = text.lines[max(index - 2, 0) : index]
    if separator := line[len(name) :].strip(" \r\n")[:1]:
        width = line.count(separator)
        levels = [_cells(text, one, separator) for one in above if one.count(separator) == width]
        names = stacked(levels[0], levels[1]) if len(levels) == 2 else next(iter(levels), [])
        return separator.join([name, *(f'"{other}"' for other in names[1:])])
    if len(line.rstrip("\r\n")) > len(name) or above[-1].startswith(" " * len(name)):
        covered = max(len(name), above[-1].find(" "))
        return name.ljust(covered) + above[-1][covered:]
    return line


def _aligned(text: Text, header: Header, index: int, kind: Kind) -> list[Header]:
    """Cut a header that is set flush right over a row, as pandas prints it, where the cells end."""
    row = text.lines[index].rstrip()
    line = _with_names_above(text, header.start, text.lines[header.start], kind).rstrip()
    if header.is_remark or header.separator != " " or len(line) != len(row) or '"' in line:
        return []
    first, *ends = (cell.end() for cell in re.finditer(r"\S+", row))
    if not {word.end() for word in re.finditer(r"\S+", line)}.issuperset(ends):
        return []
    words = _SPACED_NAMES[0].finditer(line)  # An index is set flush left.
    first = max([first, *(word.end() for word in words if word.start() < first)])
    names = [line[left:right].strip() for left, right in itertools.pairwise([0, first, *ends])]
    key = kind.key_column(names)
    return [] if key is None or "" in names[1:] else [replace(header, names=names, key=key)]
