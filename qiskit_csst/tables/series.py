"""Which columns of a table are observables, and which hold their errors."""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

from qiskit_csst._checks import warn
from qiskit_csst.records.exports import COMPANIONS, ERROR_WORDS
from qiskit_csst.tables.grid import TimeColumn
from qiskit_csst.tables.names import INDEX, LABEL, VALUE, matching
from qiskit_csst.tables.numbers import NO_DATA, is_number, value_and_error
from qiskit_csst.tables.sheet import Sheet, check_size
from qiskit_csst.tables.text import listing, quote

_FLAGS = re.IGNORECASE | re.DOTALL
_WORD = f"(?P<word>{'|'.join(COMPANIONS).replace('_', '[ _]')}|{ERROR_WORDS}|σ)"
_UNIT = r"(?P<unit> ?[(\[][^()\[\]]*[)\]])?"
_HAS_WORD = re.compile(_WORD, _FLAGS)
_BARE = re.compile(rf"{_WORD}(?:\.\d+)?", _FLAGS)  # pandas numbers the names that repeat.
_AFFIXED = [
    re.compile(form + unit, _FLAGS)
    for unit in ("(?P<unit>)", _UNIT)
    for form in (
        rf"(?P<owner>.+?)[ _.\-(\[]{{1,3}}{_WORD}[)\]]??",
        rf"{_WORD} ?\((?P<owner>.+?)\)",
        rf"{_WORD}[ _.\-](?:(?:of|on|in)[ _])?(?P<owner>.+?)",
    )
]
# These could be observables too, so they are errors only of a series that has none.
_HINTED = [
    re.compile(form + _UNIT, _FLAGS)
    for form in (
        rf"(?:\\?delta|[δΔ]|(?-i:d|[eu]_|u(?=\())|{ERROR_WORDS}|σ)[ _]?(?P<owner>.+?)",
        rf"(?P<owner>.+?)(?:{ERROR_WORDS}|_e|_delta)",
        rf"(?P<owner>)(?:y ?)?(?:{ERROR_WORDS}|er±)",
    )
] + [re.compile(rf"(?P<owner>.+?)[ _](?:{ERROR_WORDS})(?P<unit>[ _/].+)", _FLAGS)]
_VALUE = re.compile(VALUE, _FLAGS)
_DECORATION = re.compile(
    rf"(?<!(?-i:[a-z]))(?:{VALUE})(?![a-z])|\\[lr]angle|[<>⟨⟩${{}}()\[\]_. ]|(?<=\w)-(?=\w)", _FLAGS
)
_WITH_UNIT = re.compile(rf"(.*?){_UNIT}", _FLAGS)


@dataclass
class Series:
    """The column of one observable's values, and those of its `COMPANIONS`."""

    name: str
    column: int
    companions: dict[str, int] = field(default_factory=dict)


class _Owners:
    """Finds the series that a name refers to: as written, or without decorations such as <>."""

    def __init__(self, series: list[Series]) -> None:
        self.series = series
        self.exact: dict[str, list[Series]] = defaultdict(list)
        for one in series:
            self.exact[one.name].append(one)

    def find(self, name: str, unit: str | None, column: int) -> list[Series]:
        if found := self.exact.get(whole := name + (unit or "")):
            return [one for one in found if one.column != column]
        keys = (whole.casefold(), _stem(whole))
        levels = ([one for one in self._loose.get(key, []) if one.column != column] for key in keys)
        return next(filter(None, levels), [])

    @cached_property
    def _loose(self) -> dict[str, list[Series]]:
        loose: dict[str, list[Series]] = defaultdict(list)
        for one in self.series:
            spellings = {one.name.casefold(), _stem(one.name), _stem(_split_unit(one.name)[0])}
            for key in spellings - {""}:
                loose[key].append(one)
        return loose


def find_series(sheet: Sheet, taken: set[int | None], *, exported: bool = False) -> list[Series]:
    """Sort the columns that are not `taken` into observables and what belongs to them."""
    names = {column: name for column, name in enumerate(sheet.names) if column not in taken}
    for column in names.keys() & set(matching(sheet.names, INDEX)):
        cells = sheet.columns[column]
        is_index = all(map(str.isdigit, cells)) and (names[column] or not any(sheet.names[:column]))
        if is_index or not any(cells):
            del names[column]
        elif not names[column]:
            raise sheet.header_error(f"column {column + 1} has data but no name. Name it.")

    everything = _Owners([Series(name, column) for column, name in names.items()])
    series, claims, prose = [], [], []
    for one in everything.series:
        if claim := _claim(one, everything):
            claims.append((one.column, *claim))
        elif sheet.is_prose(one.column):
            prose.append(one.name)
        else:
            series.append(one)
    if not series:
        raise sheet.header_error(
            "no column but the time holds numbers. Add one for each observable."
        )
    if prose:
        warn(f"Left out {listing(prose)} in {sheet.text.name}, where there are no numbers.")
    owners = _Owners(series)
    for name, found in owners.exact.items():
        if len(found) > 1 and not exported:
            raise sheet.header_error(f"two columns are named {quote(name)}. Rename one.")
    _attach(sheet, owners, claims)
    hinted = set(_attach_hinted(sheet, owners))
    return [one for one in series if one.column not in hinted]


def with_errors_apart(sheet: Sheet) -> Sheet:
    """Give the errors in cells such as 0.9±0.01 columns of their own."""
    names, columns, lines = list(sheet.names), list(sheet.columns), list(sheet.lines)
    for column, cells in enumerate(sheet.columns):
        first = next((cell for cell in cells if cell.lower() not in NO_DATA), "")
        if column != sheet.time and value_and_error(first) and not sheet.is_prose(column):
            pairs = (value_and_error(cell) or (cell, "") for cell in cells)
            columns[column], errors = zip(*pairs, strict=True)
            names.append(f"{names[column]} stderr")
            columns.append(errors)
            lines.append(lines[column])
    return replace(sheet, names=names, columns=columns, lines=lines)


def widened(sheet: Sheet) -> Sheet:
    """Turn a long table, with a row for each observable and time, into a column for each."""
    keys = matching(sheet.names, LABEL)
    assert sheet.time is not None and sheet.times is not None
    has_values = any(map(_VALUE.fullmatch, sheet.names))
    if len(set(sheet.times)) == len(sheet.times):
        keys = [key for key in keys if has_values and sheet.is_prose(key)]
    elif has_values and not keys:
        keys = list(filter(sheet.is_prose, range(len(sheet.names))))
    if not keys or sheet.time in keys:
        return sheet
    series = find_series(sheet, {sheet.time, *keys})
    if has_values and (others := [one.name for one in series if not _VALUE.fullmatch(one.name)]):
        warn(f"Left out {listing(others)} in {sheet.text.name}, which is read as a long table.")
        series = [one for one in series if one.name not in others]

    rows_of: dict[str, list[int]] = defaultdict(list)
    for row, cells in enumerate(zip(*(sheet.columns[key] for key in keys), strict=True)):
        if "" in cells:
            raise sheet.error(row, keys[cells.index("")], "but every row needs a label.")
        named = zip(keys, cells, strict=True)
        label = " ".join(f"{sheet.names[k]}={c}" if is_number(c) else c for k, c in named)
        label = unicodedata.normalize("NFC", label)
        rows_of[label.upper() if re.fullmatch("[IXYZixyz]{2,}", label) else label].append(row)
    printed = TimeColumn.read([sheet])
    places, firsts = printed.of_row.tolist(), printed.first_rows.tolist()
    check_size(sheet.text.name, len(firsts) * len(rows_of) * (len(sheet.names) - len(keys) - 1))

    names, sources = ["time"], [(sheet.time, firsts)]
    for label, rows in rows_of.items():
        row_at = [-1] * len(firsts)
        for row in rows:
            if row_at[places[row]] >= 0:
                cause = f"as an earlier row for {quote(label)} does. Give each time one row."
                raise sheet.error(row, sheet.time, cause)
            row_at[places[row]] = row
        for one in series:
            name = label if has_values and len(series) == 1 else f"{one.name} {label}"
            names += [name, *(f"{name} {companion}" for companion in one.companions)]
            sources += [(column, row_at) for column in (one.column, *one.companions.values())]
    columns = [[sheet.columns[c][row] if row >= 0 else "" for row in rows] for c, rows in sources]
    lines = [[sheet.lines[c][row] for row in rows] for c, rows in sources]
    return replace(sheet, names=names, columns=columns, lines=lines, time=0)


def is_literal(name: str) -> bool:
    return len(name) > 1 and name[0] == name[-1] == "'"


def _claim(one: Series, owners: _Owners) -> tuple[str, re.Match[str] | None] | None:
    """If a column goes with another, return which of `COMPANIONS` it is, and how it names that."""
    if is_literal(one.name) or not _HAS_WORD.search(one.name):
        return None
    matches = [match for form in _AFFIXED if (match := form.fullmatch(one.name))]
    # "readout error" and "sigma_z" are observables unless there is a "readout" or a "z".
    for match in matches:
        found = [
            o for unit in {match["unit"], ""} for o in owners.find(match["owner"], unit, one.column)
        ]
        is_operator = one.name.lower().startswith(("sigma_", "σ_"))
        if any(
            not is_operator or owner.name.casefold() == match["owner"].casefold() for owner in found
        ):
            return _companion(match["word"]), match
    if bare := _BARE.fullmatch(one.name):
        return _companion(bare["word"]), None
    orphans = (m for m in matches if m["word"].lower() in COMPANIONS and m.start("word"))
    return next(((_companion(match["word"]), match) for match in orphans), None)


def _attach(
    sheet: Sheet, owners: _Owners, claims: list[tuple[int, str, re.Match[str] | None]]
) -> None:
    """Give each claimed column to its owner. A bare "error" goes with the column to its left."""
    by_column = {one.column: [one] for one in owners.series}
    num_bare = sum(match is None for _, _, match in claims)
    for column, companion, match in claims:
        if match is not None:
            found = owners.find(match["owner"], match["unit"], column)
            found = found if len({one.name for one in found}) == 1 else []
        elif len(owners.series) == 1:
            found = owners.series
        else:
            is_clear = num_bare > 1 or _VALUE.fullmatch(sheet.names[column - 1])
            found = by_column.get(column - 1, []) if is_clear else []
        free = next((one for one in found if companion not in one.companions), None)
        if free is None:
            raise sheet.header_error(
                f"it is not clear which values column {quote(sheet.names[column])} goes with. "
                f"Give a column 'ZZ' one column named 'ZZ {companion}', in the same unit."
            )
        free.companions[companion] = column


def _attach_hinted(sheet: Sheet, owners: _Owners) -> Iterator[int]:
    """Take "dZZ", "ZZerr" or "error (meV)" as errors that are lacking, and yield their columns."""
    used: set[int] = set()
    for left, one in zip([None, *owners.series], owners.series, strict=False):
        for match in (
            () if one.companions else filter(None, (f.fullmatch(one.name) for f in _HINTED))
        ):
            if match["owner"]:
                found = owners.find(match["owner"], match["unit"], one.column)
            else:
                is_alike = left and _split_unit(left.name)[1] == _split_unit(one.name)[1]
                found = [left] if left and is_alike else []
            is_free = len(found) == 1 and not found[0].companions and found[0].column not in used
            if is_free and not (sheet.numbers(one.column) < 0).any():
                found[0].companions["stderr"] = one.column
                used.add(one.column)
                yield one.column
                break


def _companion(word: str) -> str:
    name = word.lower().replace(" ", "_")
    return name if name in COMPANIONS else "stderr"


def _split_unit(name: str) -> tuple[str, str]:
    match = _WITH_UNIT.fullmatch(name)
    assert match is not None
    return match[1], (match["unit"] or "").strip()


def _stem(name: str) -> str:
    """Return a name without its decorations. A unit keeps its case, as meV is not MeV."""
    core, unit = _split_unit(name)
    stem = _DECORATION.sub("", core).casefold()
    if not stem or _VALUE.fullmatch(unit[1:-1]):  # As in "mean(ZZ)" and "ZZ (mean)".
        return _DECORATION.sub("", name).casefold()
    return stem + f"({unit[1:-1]})" * bool(unit)
