"""Sums of Paulis, as typed on the command line or in a file."""

from __future__ import annotations

import re

from qiskit_csst._checks import warn
from qiskit_csst.operators.terms import is_sparse_label
from qiskit_csst.tables.numbers import plain_number
from qiskit_csst.tables.text import Text, quote

_NUMBER = r"\([\d.EJ+\- ]+\)|(?:\d+\.?\d*|\.\d+)(?:E[+-]?\d+|/\d+)?"
_LABEL = r"[XYZ]\d+(?:[ *]*[XYZ]\d+)*|[IXYZ]+"
_TERM = re.compile(
    rf"\s*(?P<signs>(?:[+-]\s*)*)(?:(?P<number>{_NUMBER})\s*(?:\*\s*)?)?"
    rf"""[\['"]?(?P<label>{_LABEL})[\]'"]?\s*"""
)
_SIGNED_PAULI = re.compile(r"[+-]?[IXYZ]+", re.IGNORECASE)
_NAME = re.compile(r"\w+\s*=\s*")


def sums_in(text: Text) -> list[str]:
    """Return a file's observables. A sum goes on where a line ends or starts with an operator."""
    lines = [line.partition("#")[0].rstrip().replace("−", "-") for line in text.lines]
    lines = [line for line in lines if line]
    if all(map(_SIGNED_PAULI.fullmatch, lines)):  # Such as stabilizers.
        return lines
    # "-0.5 XX" could start an observable, unless the file wraps its sums elsewhere.
    wraps = any(line.lstrip().startswith(("+", "- ")) for line in lines[1:])
    sums: list[list[str]] = []
    for line in lines:
        goes_on = line.lstrip().startswith(("+", "-")) and (wraps or line[0].isspace())
        if sums and (goes_on or sums[-1][-1].endswith(("+", "-", "*", "\\"))):
            sums[-1].append(line)
        else:
            sums.append([_NAME.sub("", line.strip(), count=1)])
    if doubtful := [first for first, *_ in sums[1:] if re.match(r"-[\d.(]", first)]:
        warn(
            f"{quote(doubtful[0])} in {text.name} is taken as an observable of its own. To make it "
            "a term of the sum above, indent it."
        )
    return [" ".join(line.removesuffix("\\") for line in lines) for lines in sums]


def parse_sum(text: str) -> list[tuple[str, float]]:
    """Read the terms of a label, or of a sum such as "ZZ - 0.5 XI" or "Z0 Z1 + -0.5 * X1"."""
    if text.isalpha():
        return [(text.upper(), 1)]
    terms: list[tuple[str, float]] = []
    position, upper = 0, text.upper().replace("−", "-")
    while position < len(upper) or not terms:
        found = _TERM.match(upper, position)
        label = re.sub(r"[ *]+", " ", found["label"]) if found else ""
        if not found or (terms and not (found["signs"] and _fit_together(label, terms[0][0]))):
            raise ValueError(
                "An observable is a sum of Pauli labels of one length, such as 'ZZ - 0.5 XI', or "
                f"of sparse ones, such as 'Z0 Z1 - 0.5 X1', but got {text[:80]!r}."
            )
        terms.append((label, (-1) ** found["signs"].count("-") * _real(found["number"] or "1")))
        position = found.end()
    return terms


def _real(number: str) -> float:
    try:
        return float(plain_number(number.strip("() ")))
    except ValueError:
        raise ValueError(f"A coefficient must be a real number, but got {number!r}.") from None


def _fit_together(first: str, second: str) -> bool:
    if is_sparse_label(first) or is_sparse_label(second):
        return is_sparse_label(first) and is_sparse_label(second)
    return len(first) == len(second)
