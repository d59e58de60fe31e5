"""JSON and named arrays. Whatever is nested in them is flattened into the rows of a table."""

from __future__ import annotations

import itertools
import json
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from qiskit_csst._checks import warn
from qiskit_csst.records.exports import ERROR_WORDS
from qiskit_csst.tables.formats.results import Setting, settings_in
from qiskit_csst.tables.names import BASIS, BITSTRING, TIME, VALUE, matching
from qiskit_csst.tables.numbers import is_number
from qiskit_csst.tables.sheet import check_size
from qiskit_csst.tables.text import Text, listing, quote, tabulate

_BASIS = re.compile(r"[XYZI ]+", re.IGNORECASE)
_BITS = re.compile(r"(0b)?[01 ]+|0x[0-9a-f]+", re.IGNORECASE)
_STARTS_JSON = re.compile(r"""[\[\s]*(\{+\s*["'}]|\[\s*["\]])""")
_REMARK_LINE = re.compile(r"(?m)^[ \t]*(//|#|```).*")
_CONTAINER = r"data|results?|counts|rows|records|measurements"
_PLAIN_WORD = f"{_CONTAINER}|{VALUE}|observables"
_SHOT_ARRAYS = ("bits", "measurement_results")


@dataclass(frozen=True)
class Counts:
    """Counts keyed by basis, at one slice."""

    name: str
    by_basis: Any


@dataclass(frozen=True)
class Settings:
    """The counts of some settings in order, which may not say their bases."""

    name: str
    settings: list[Setting]


@dataclass(frozen=True)
class Arrays:
    """Named arrays of shots."""

    name: str
    arrays: Mapping[str, Any]


Part: TypeAlias = Text | Counts | Settings | Arrays


def from_json(text: Text) -> list[Part]:
    """Return the parts of JSON, JSON lines or a printed dict, or nothing if it is other text."""
    if not _STARTS_JSON.match(_REMARK_LINE.sub("", text.content[:9999])):
        return []
    content = _REMARK_LINE.sub("", text.content)
    check_size(text.name, sum(map(content.count, ",[{")))
    decoder = json.JSONDecoder(object_pairs_hook=_without_repeats)
    content = content if '"' in content else content.replace("'", '"')
    documents, end = [], 0
    try:
        while more := re.compile(r"\S").search(content, end):
            document, end = decoder.raw_decode(content, more.start())
            documents.append(document)
        return _parts(text.name, documents if len(documents) > 1 else documents[0])
    except json.JSONDecodeError as error:
        if re.match(r'\s*[\[{]+"[^"]*",', content):  # A header, in a list of Mathematica's.
            return []
        cause = f"this is not valid JSON ({error.msg}). Check that the file is whole."
        raise text.error(error.lineno, cause) from None
    except _RepeatedKey as error:
        raise ValueError(f"{text.name} has the key {error} twice in one place. Keep one.") from None
    except RecursionError:
        raise ValueError(f"{text.name} is nested too deeply to be a table of data.") from None


def from_arrays(name: str, arrays: Mapping[str, Any]) -> list[Part]:
    if any(np.ndim(arrays.get(key, 0)) > 1 for key in _SHOT_ARRAYS):
        return [Arrays(name, arrays)]
    if not any(np.ndim(arrays[key]) for key in _keys(arrays, *TIME, *BITSTRING)):
        found = listing([f"{key} {array.shape}" for key, array in arrays.items()])
        raise ValueError(
            f"{name} holds {found or 'no plain arrays'}. Save shots as numpy.savez(path, "
            "bases=..., bits=...), with the arrays of Shadows.from_arrays, and estimates as "
            "numpy.savez(path, time=..., ZZ=..., ZZ_err=...)."
        )
    check_size(name, sum(int(np.prod(np.maximum(a.shape, 1.0))) for a in arrays.values()))
    lists = {
        key: (a.astype(str) if a.dtype.kind == "S" else a).tolist() for key, a in arrays.items()
    }
    return _parts(name, lists)


def as_table(name: str, document: Any) -> Text:
    """Flatten a document. What stands beside a list or a mapping holds for each row in it."""
    flattener = _Flattener(name)
    records, size = [], 0
    for record in flattener.records(document, is_top=True):
        check_size(name, size := size + len(record))
        records.append(record)
    if flattener.left_out:
        warn(f"Left out {listing(list(flattener.left_out))} in {name}, which fit no row.")
    names = list(dict.fromkeys(itertools.chain.from_iterable(records)))
    check_size(name, len(names) * len(records))
    rows = ([record.get(key) for key in names] for record in records)
    return tabulate(f"{name} (as a table)", itertools.chain([names], rows))


def _parts(name: str, document: Any) -> list[Part]:
    if settings := settings_in(name, document):
        return [Settings(name, settings)]
    if isinstance(document, dict) and not _keys(document, *TIME, *BASIS):
        nested = [key for key, value in document.items() if isinstance(value, (list, dict))]
        if len(nested) == 1 and _keys(nested, _CONTAINER):
            return _parts(name, document[nested[0]])
    items = document if isinstance(document, list) else [document]
    if items and all(map(_is_counts, items)):
        return [Settings(name, [{"counts": counts} for counts in items])]
    if items and all(
        _is_keyed_by(_BASIS, it) and all(map(_is_counts, it.values())) for it in items
    ):
        return [Counts(name + f"[{i}]" * (len(items) > 1), item) for i, item in enumerate(items)]
    if isinstance(document, dict) and any(_is_matrix(document.get(key)) for key in _SHOT_ARRAYS):
        return [Arrays(name, document)]
    if _is_matrix(document):
        if any(isinstance(cell, dict) for cell in document[0]):  # A list of rows for each slice.
            return [as_table(f"{name}[{index}]", item) for index, item in enumerate(document)]
        return [tabulate(name, document)]
    return [as_table(name, document)]


class _Flattener:
    def __init__(self, name: str) -> None:
        self.name = name
        self.left_out: dict[str, None] = {}

    def records(self, node: Any, *, is_top: bool = False) -> Iterator[dict[str, Any]]:
        if isinstance(node, list):
            for index, item in enumerate(node):
                # Only its place tells a bare collection from the next, and that may be a time.
                is_bare = len(node) > 1 and (_is_counts(item) or _is_only_nested(item))
                for record in self.records(item):
                    is_named = not is_bare or "time" in record
                    yield record if is_named else {"place in the list": index} | record
        elif not isinstance(node, dict):
            yield {"bitstring" if isinstance(node, str) else "value": node}
        elif _is_counts(node):  # The apostrophe says that no spreadsheet took it for a number.
            for key, count in node.items():
                yield {"bitstring": key if key[1:2].isalpha() else f"'{key}", "count": count}
        else:
            node = _with_frame_as_lists(node)
            nested = {key: value for key, value in node.items() if isinstance(value, (list, dict))}
            beside = {key: value for key, value in node.items() if key not in nested}
            if is_top and nested:  # The rest is a title.
                beside = {key: beside[key] for key in _keys(beside, *TIME) + _keys(beside, *BASIS)}
            for record in self._inside(nested) if nested else [{}]:
                yield beside | record

    def _inside(self, nested: dict[str, Any]) -> Iterator[dict[str, Any]]:
        lists = [key for key, value in nested.items() if isinstance(value, list)]
        containers = _keys(nested, _CONTAINER)
        are_parallel = set(containers) <= set(lists)
        if leaders := _keys(lists, *TIME, *(BITSTRING + BASIS) * are_parallel):
            columns = self._columns(dict(self._lists(nested)), leaders[0])
            for cells in itertools.zip_longest(*columns.values()):
                yield from self.records(dict(zip(columns, cells, strict=True)))
        elif containers:
            self.left_out |= dict.fromkeys(key for key in nested if key != containers[0])
            yield from self.records(nested[containers[0]])
        else:
            times = {
                key: key.removeprefix("time").removeprefix("t").lstrip("=_ ") for key in nested
            }
            are_times = all(map(is_number, times.values()))
            for key, value in nested.items():
                name = "pauli" if _BASIS.fullmatch(key) else "label"
                own = {"time": times[key]} if are_times else {name: key}
                yield from (own | record for record in self.records(value))

    def _lists(self, node: dict[str, Any]) -> Iterator[tuple[str, list[Any]]]:
        """Yield the lists at any depth, each named by the keys on the way that say something."""
        for key, value in node.items():
            if isinstance(value, list):
                yield key, value
            elif isinstance(value, dict) and (inner := list(self._lists(value))):
                for name, cells in inner:
                    words = [word for word in (key, name) if not matching([word], _PLAIN_WORD)]
                    yield " ".join(words) or name, cells
            else:
                self.left_out[key] = None

    def _columns(self, lists: dict[str, list[Any]], leader: str) -> dict[str, list[Any]]:
        """Return lists as long as the leader, with a matrix as one for each of its series."""
        grid = lists.pop(leader)
        slices = lists.pop("slices", range(len(grid)))
        if not all(isinstance(index, int) and 0 <= index < len(grid) for index in slices):
            raise ValueError(f"In {self.name}, slices must be indices into {quote(leader)}.")
        unmeasured = sorted(set(range(len(grid))).difference(slices))
        length, columns = len(slices), {leader: [grid[index] for index in [*slices, *unmeasured]]}
        matrices = [
            key
            for key, rows in lists.items()
            if _is_matrix(rows) and not any(isinstance(cell, (dict, str)) for cell in rows[0])
        ]
        suffixes, labels = _values_and_errors(matrices), []
        if suffixes and (named := _keys(lists, "labels|observables|names|paulis")):
            labels = lists.pop(named[0])
        for key, rows in lists.items():
            if key in matrices:
                columns |= dict(self._series(key, rows, length, labels, suffixes.get(key)))
            elif len(rows) == length:
                columns[key] = rows
            else:
                self.left_out[key] = None
        return columns

    def _series(
        self, key: str, rows: list[list[Any]], length: int, labels: list[Any], suffix: str | None
    ) -> Iterator[tuple[str, list[Any]]]:
        """`values` and `stderr` are (observables, times), and others may be transposed."""
        widths, is_ours = set(map(len, rows)), key in ("values", "stderr")
        if widths == {length} == {len(rows)} and length > 1 and not is_ours:
            raise ValueError(
                f"In {self.name}, either axis of {quote(key)} could be the time. Name it 'values', "
                "with a row for each observable."
            )
        if widths != {length}:
            fits = len(widths) == 1 and len(rows) == length
            rows = [list(row) for row in zip(*rows, strict=True)] if fits else []
        if not rows or any(isinstance(cell, list) for cell in rows[0]):
            self.left_out[key] = None
            return
        if suffix is None or len(labels) != len(rows):
            labels = [f"{key if suffix is None else 'O'}[{index}]" for index in range(len(rows))]
        for label, row in zip(labels, rows, strict=True):
            yield f"{label}{suffix or ''}", row


def _values_and_errors(matrices: list[str]) -> dict[str, str]:
    """Find the matrix of values and that of their errors, and say how their series' names end."""
    errors = _keys(matrices, ERROR_WORDS)
    others = [key for key in matrices if key not in errors]
    values = _keys(others, VALUE) or (others if errors else [])
    if len(values) != 1 or len(errors) > 1:
        return {}
    return {values[0]: ""} | dict.fromkeys(errors, " stderr")


def _with_frame_as_lists(node: dict[str, Any]) -> dict[str, Any]:
    """Undo the two layouts of `DataFrame.to_json` that keep the index, which becomes unnamed."""
    if isinstance(node.get("columns"), list) and _is_matrix(node.get("data")):
        columns = dict(
            zip(map(str, node["columns"]), zip(*node["data"], strict=False), strict=False)
        )
        index = node.get("index", range(len(node["data"])))
    else:
        index = next(iter(node.values()), None)
        if not isinstance(index, dict) or not all(map(is_number, index)) or is_number(min(node)):
            return node
        if not all(isinstance(one, dict) and one.keys() == index.keys() for one in node.values()):
            return node
        if _is_keyed_by(_BASIS, node) and (_is_counts(index) or dict in map(type, index.values())):
            return node
        columns = {key: tuple(one[row] for row in index) for key, one in node.items()}
    cells = zip(index, *columns.values(), strict=False)
    return {"rows": [dict(zip(["", *columns], row, strict=True)) for row in cells]}


def _keys(mapping: Iterable[str], *patterns: str) -> list[str]:
    keys = list(mapping)
    return [keys[place] for place in matching(keys, *patterns)]


def _is_keyed_by(pattern: re.Pattern[str], node: Any) -> bool:
    return isinstance(node, dict) and bool(node) and all(map(pattern.fullmatch, node))


def _is_counts(node: Any) -> bool:
    return _is_keyed_by(_BITS, node) and not any(isinstance(v, (list, dict)) for v in node.values())


def _is_only_nested(node: Any) -> bool:
    values = node.values() if isinstance(node, dict) else [node]
    return all(isinstance(value, (list, dict)) for value in values)


def _is_matrix(node: Any) -> bool:
    return isinstance(node, list) and bool(node) and all(isinstance(row, list) for row in node)


class _RepeatedKey(Exception):
    """json would silently keep only the last."""


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping:
            raise _RepeatedKey(quote(key))
        mapping[key.strip()] = value
    return mapping
