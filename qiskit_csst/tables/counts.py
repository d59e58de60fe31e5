"""Bases, bitstrings and counts in Qiskit's order, from a CSV file or from dictionaries."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
from qiskit.primitives import BitArray
from qiskit.quantum_info import Pauli

from qiskit_csst._arrays import Integers
from qiskit_csst._checks import warn
from qiskit_csst.ensembles.local_bases import BASES
from qiskit_csst.operators.bits import from_labels
from qiskit_csst.tables import names
from qiskit_csst.tables.header import Kind
from qiskit_csst.tables.names import matching
from qiskit_csst.tables.numbers import is_grouped
from qiskit_csst.tables.sheet import Sheet, find_sheets
from qiskit_csst.tables.shots import Rows, check_total
from qiskit_csst.tables.text import Text, listing, quote

CountsByBasis = Mapping[Any, Mapping[str, int] | BitArray]

_BASIS = re.compile("[XYZ]+")
# As text that a spreadsheet was told to keep, '01 or ="01", or as the number that it made, 1.0.
_BITSTRING = re.compile(r"""(?:0b|'|=")?([01]+)(?:['"]|[.,]0)?""")
_SPREADSHEET_NUMBER = re.compile(r"[01]+([.,]0)?")
_HEXADECIMAL = re.compile("0x[0-9a-f]+", re.IGNORECASE)
_SPREADSHEET_DIGITS = 15
_KEEP_AS_TEXT = "Go back to the original, and import that column as text."


def _basis_column(header: list[str]) -> int | None:
    found = matching(header, *names.BASIS)
    return found[0] if found and matching(header, *names.BITSTRING) else None


KIND = Kind(
    _basis_column,
    lambda cell: bool(_BASIS.fullmatch(cell.upper().replace(" ", ""))),
    lambda header: matching(header, *names.TIME),
)


def parse_counts(text: Text) -> list[Rows]:
    """Return the rows below each header that names bases and bitstrings."""
    return list(map(_from_sheet, find_sheets(text, KIND)))


def from_mapping(name: str, mapping: CountsByBasis) -> Rows:
    rows: list[tuple[str, str, int]] = []
    for key, counts in mapping.items():
        where = f"basis {quote(key)} of {name}"
        if not isinstance(counts, (Mapping, BitArray)):
            raise not_counts({key: counts})
        basis = _as_basis(key)
        if cause := _basis_fault(basis, len(rows[0][0]) if rows else len(basis)):
            raise ValueError(f"The counts have {where}, {cause}")
        rows += [(basis, *outcome) for outcome in outcomes(where, counts, len(basis))]
    if not any(count for _, _, count in rows):
        raise ValueError(f"The counts of {name} hold no shots. Leave that slice out.")
    bases, bits, totals = zip(*rows, strict=True)
    check_total(f"The mapping of {name}", sum(totals), len(bases[0]))
    return Rows(
        name, from_labels(bases, BASES), from_labels(bits, "01"), np.array(totals, np.int64)
    )


def as_bases(bases: Any) -> list[str]:
    labels = list(
        map(
            _as_basis,
            bases if np.iterable(bases) and not isinstance(bases, (str, Pauli)) else [bases],
        )
    )
    for label in labels or [""]:
        if cause := _basis_fault(label, len(next(iter(labels), ""))):
            raise ValueError(f"bases has {quote(label)}, {cause}")
    return labels


def _from_sheet(sheet: Sheet) -> Rows:
    basis, bitstring = sheet.find(*names.BASIS), sheet.find(*names.BITSTRING)
    assert basis is not None and bitstring is not None
    bases = _bases(sheet, basis)
    bitstrings = _bitstrings(sheet, bitstring, len(bases[0]))
    times = sheet.times or [""] * len(bases)
    has_repeats = len(set(zip(times, bases, bitstrings, strict=True))) < len(bases)
    count = _count_column(sheet, len(bases[0]), has_repeats)
    counts = _counts(sheet, count, len(bases[0]))
    if count is not None:
        slices = np.unique(
            sheet.numbers(sheet.time or 0) if sheet.times else times, return_inverse=True
        )[1]
        has_shots = np.bincount(slices, counts)[slices] > 0
        sheet.require(
            count, has_shots, "and no other row gives its slice a shot. Remove those rows."
        )
        if has_repeats and not sheet.times:
            _warn_of_blank_lines(sheet)
    _warn_of_others(sheet, {basis, bitstring, count, sheet.time})
    return Rows(
        sheet.text.name, from_labels(bases, BASES), from_labels(bitstrings, "01"), counts, sheet
    )


def _count_column(sheet: Sheet, width: int, has_repeats: bool) -> int | None:
    """Return the column of counts, which one that numbers the rows or gives their total is not."""
    if (column := sheet.find(*names.SURE_COUNT)) is not None:
        return column
    for share in matching(sheet.names, names.PROBABILITY):
        if len(set(sheet.columns[share])) > 1 and not has_repeats:
            raise sheet.header_error(
                f"column {quote(sheet.names[share])} seems to hold probabilities, but error bars "
                "need the shots themselves. Add a column 'count'."
            )
    found = matching(sheet.names, "|".join(names.COUNT))
    varying = [column for column in found if len(set(sheet.columns[column])) > 1]
    if counting := [c for c in varying if len(sheet.columns[c]) < 3 or not sheet.numbers_rows(c)]:
        return sheet.only(counting)
    for column in (column for column in found if column not in varying):
        cell = sheet.columns[column][0]
        is_width = sheet.names[column].lower() == "n" and cell == str(width)
        if cell == "1" or not (is_width or has_repeats):
            return column
    return None


def _warn_of_blank_lines(sheet: Sheet) -> None:
    lines = sheet.text.lines
    for line in range(sheet.lines[0][0], sheet.lines[0][-1]):
        if not lines[line].strip():
            warn(
                f"{sheet.text.name}, line {line + 1}: pooled the counts around this blank line. If "
                "they are of different times, head each block with a line such as '# t = 0.5'."
            )
            return


def _warn_of_others(sheet: Sheet, read: set[int | None]) -> None:
    for column in matching(sheet.names, names.INDEX)[:1]:
        is_whole = all(map(str.isdigit, sheet.columns[column]))
        if sheet.numbers_rows(column) or (
            is_whole and sheet.times and not any(sheet.names[:column])
        ):
            read.add(column)
    others = [
        name or f"column {column + 1}"
        for column, name in enumerate(sheet.names)
        if column not in read and any(sheet.columns[column])
    ]
    if others:
        warn(
            f"Left out {listing(others)} in {sheet.text.name}, so rows that differ only there are "
            "pooled. If that holds counts or times, name it 'count' or 'time'."
        )


def outcomes(where: str, counts: Mapping[str, int] | BitArray, width: int) -> list[tuple[str, int]]:
    if isinstance(counts, BitArray):
        if counts.size != 1:
            raise ValueError(
                f"The {where} has a BitArray of shape {counts.shape}. Index it, so that the shots "
                "of different parameter values are not pooled."
            )
        counts = counts.get_counts()
    found = []
    for key, count in counts.items():
        bits = _as_bits(key, width) if isinstance(key, str) else ""
        if len(bits) != width:
            raise ValueError(
                f"The {where} needs strings of {width} bits, such as {'0' * width!r}, but has the "
                f"outcome {quote(key)}. Drop any other classical bits with marginal_counts."
            )
        is_real = isinstance(count, (int, float, np.integer, np.floating))
        if not (is_real and 0 <= count < np.inf and count % 1 == 0):
            raise ValueError(
                f"The {where} needs whole counts, 0 or more, but has {quote(count)} for {key!r}. "
                "Error bars need the shots themselves, not probabilities."
            )
        found.append((bits, int(count)))
    return found


def _as_basis(key: object) -> str:
    return _tidy(key.to_label() if isinstance(key, Pauli) else str(key)).upper()


def _bases(sheet: Sheet, column: int) -> list[str]:
    cells = sheet.columns[column]
    bases = {cell: _as_basis(cell) for cell in dict.fromkeys(cells)}
    for cell, basis in bases.items():
        if cause := _basis_fault(basis, len(bases[cells[0]])):
            raise sheet.error(cells.index(cell), column, cause)
    return [bases[cell] for cell in cells]


def _basis_fault(basis: str, width: int) -> str | None:
    if not _BASIS.fullmatch(basis):
        hint = " In place of I, write the basis that was really measured, usually Z."
        return "but a basis must be X, Y or Z for each qubit, as in 'XZ'." + hint * ("I" in basis)
    if len(basis) != width:
        return f"which has {len(basis)} letters, but the first basis has {width}."
    return None


def _bitstrings(sheet: Sheet, column: int, width: int) -> list[str]:
    """Return bitstrings of full width, restoring the zeros that a spreadsheet dropped."""
    cells = sheet.columns[column]
    strings = {cell: _as_bits(cell, width) for cell in dict.fromkeys(cells)}
    for cell, bits in strings.items():
        if not bits and re.fullmatch(r"[\d.,]+[eE]\+?\d+", cell):
            cause = f"a bitstring rounded as if it were a number. {_KEEP_AS_TEXT}"
        elif not bits:
            cause = "but must be a string of 0 and 1, where 0 means +1."
        elif len(bits) > width or (1 < len(bits) < width and bits[0] == "0"):
            cause = f"which has {len(bits)} bits, but the basis has {width} letters."
        else:
            continue
        raise sheet.error(cells.index(cell), column, cause)

    short = next((cell for cell, bits in strings.items() if len(bits) < width), None)
    has_zeros = any(len(bits) > 1 and bits[0] == "0" for bits in strings.values())
    if short is not None and has_zeros:
        cause = "and was padded with zeros on the left, although other rows kept theirs."
        warn(f"{sheet.error(cells.index(short), column, cause)} Check that it was not cut short.")
    _check_digits(sheet, column, strings, lost_zeros=short is not None and not has_zeros)
    return [strings[cell].zfill(width) for cell in cells]


def _check_digits(sheet: Sheet, column: int, strings: dict[str, str], *, lost_zeros: bool) -> None:
    """Refuse bitstrings whose 1s all stop just where a spreadsheet stops keeping digits."""
    kept = _SPREADSHEET_DIGITS
    digits = {cell: bits.lstrip("0") for cell, bits in strings.items()}
    long = [
        cell for cell in strings if len(digits[cell]) > kept and _SPREADSHEET_NUMBER.fullmatch(cell)
    ]
    if not long or any("1" in one[kept:] for one in digits.values()):
        return
    # How many zeros follow digits that were still varying. A domain wall has none.
    evidence = sum(len(digits[cell]) - kept for cell in long if "1" in digits[cell][kept - 3 :])
    has_zeros = any(len(bits) > 1 and bits[0] == "0" for bits in strings.values())
    if lost_zeros or evidence >= (16 if has_zeros else 4):
        error = sheet.error(
            sheet.columns[column].index(long[0]),
            column,
            f"and no bitstring has a 1 past its first {kept} digits, which are all that a "
            f"spreadsheet keeps of a number. {_KEEP_AS_TEXT} If they are right, prefix 0b to each.",
        )
        # Idle qubits end every string at one place, and not at its fifteenth digit.
        if not has_zeros or any("1" in bits[kept:] for bits in strings.values()):
            raise error
        warn(str(error))


def _as_bits(cell: str, width: int) -> str:
    """Return a cell as 0s and 1s, or "" if it is no bitstring."""
    if _HEXADECIMAL.fullmatch(cell):
        return f"{int(cell, 16):0{width}b}"
    match = _BITSTRING.fullmatch(_tidy(cell))
    return match[1] if match else ""


def _counts(sheet: Sheet, column: int | None, width: int) -> Integers:
    if column is None:
        return np.ones(len(sheet.columns[0]), np.int64)
    cells = sheet.columns[column]
    for cell in filter(is_grouped, dict.fromkeys(cells)):
        cause = "which could be read in two ways. Write counts with no separators or decimals."
        raise sheet.error(cells.index(cell), column, cause)
    counts = sheet.numbers(column)
    whole = np.isfinite(counts) & (counts >= 0) & (counts == np.rint(counts))
    sheet.require(column, whole, "but must be a whole number of shots, 0 or more.")
    check_total(sheet.text.name, np.minimum(counts, 1e18).sum(), width)
    return counts.astype(np.int64)


def _tidy(cell: str) -> str:
    """Drop spaces, such as Qiskit puts between registers."""
    return "".join(cell.split())


def not_counts(found: Any) -> TypeError:
    return TypeError(
        "Expected a path, counts keyed by basis such as {'XZ': {'00': 9, '01': 7}}, or a list of "
        f"those with one for each slice, but got {quote(found)}."
    )
