"""The one place where users' files are opened. Their kind is told from their content."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import os
import re
import tokenize
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import IO, Any, NamedTuple, TypeVar

from qiskit_csst._checks import warn
from qiskit_csst.records.archive import read_array
from qiskit_csst.records.files import PathLike, as_path
from qiskit_csst.tables.formats.documents import Part, from_arrays, from_json
from qiskit_csst.tables.formats.workbook import MAX_WORKBOOK_BYTES, worksheets
from qiskit_csst.tables.text import MAX_BYTES, Text, above_limit, decode, listing, quote

MAX_ARRAY_BYTES = 2**30

_ZIP, _NPY = b"PK\x03\x04", b"\x93NUMPY"
_COMPRESSED: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
# What a zip file holds beside its data: folders, macOS's attributes, and a job's input at IBM.
_BESIDE_DATA = re.compile(r".*/|__MACOSX/.*|.*-info\.json")

_Found = TypeVar("_Found")


class File(NamedTuple):
    """A file's sheets or slices, of which most files have one."""

    name: str
    parts: list[Part]


def open_files(paths: PathLike | Sequence[PathLike]) -> list[File]:
    several = paths if isinstance(paths, (list, tuple)) and paths else [paths]
    return [File(name, _parts(name, data)) for name, data in map(_read, several)]


def read_text(path: PathLike) -> Text:
    return decode(*_read(path))


def read_parts(
    files: Sequence[File], reader: Callable[[Part], list[_Found]], expected: str
) -> list[_Found]:
    """Return what `reader` finds in every part. A file in which it finds nothing is refused."""
    found: list[_Found] = []
    for name, parts in files:
        by_part = list(map(reader, parts))
        if not any(by_part):
            if isinstance(parts[0], Text):
                raise parts[0].unrecognised(expected)
            raise ValueError(f"{name} holds shots. Read it with read_shadows.")
        for part, some in zip(parts, by_part, strict=True):
            if not some:
                warn(f"Left out {part.name}, which does not hold {expected}.")
            found += some
    return found


def _read(path: Any) -> tuple[str, bytes]:
    name = str(as_path(path))
    if os.path.isdir(name):
        raise IsADirectoryError(f"{name} is a folder. Open a run with `load`, or list the files.")
    with open(name, "rb") as file:
        return name, _unpacked(name, file, os.path.getsize(name))


def _unpacked(name: str, file: Any, size: int = 0, depth: int = 2) -> bytes:
    """Read a stream, and stop as soon as it passes the limit. A `size` of 0 is unknown."""
    data = bytearray(file.read(8))
    limit = MAX_ARRAY_BYTES if data.startswith((_ZIP, _NPY)) and depth == 2 else MAX_BYTES
    while max(size, len(data)) <= limit and (more := file.read(2**22)):
        data += more
    if max(size, len(data)) > limit:
        raise above_limit(name, f"{limit // 2**20} MiB")
    for magic, opener in _COMPRESSED.items():
        if data.startswith(magic) and depth:
            with _as_damage(name):
                return _unpacked(name, opener(io.BytesIO(data)), depth=depth - 1)
    return bytes(data)


def _parts(name: str, data: bytes) -> list[Part]:
    if data.startswith(_NPY):
        array = _array(name, io.BytesIO(data), len(data))
        fields = {field: array[field] for field in array.dtype.names or ()}
        return from_arrays(name, fields or {"array": array})
    if not data.startswith(_ZIP):
        text = decode(name, data)
        return from_json(text) or [text]

    with _as_damage(name):
        archive = zipfile.ZipFile(io.BytesIO(data))
        if any(one.header_offset < 0 for one in archive.infolist()):
            raise EOFError("its start is missing")
    members = {one.filename: one for one in archive.infolist()}
    members = {key: one for key, one in members.items() if not _BESIDE_DATA.fullmatch(key)}
    if "header.json" in members:
        raise ValueError(f"{name} was saved by this package. Open it with `load`.")
    is_workbook = any(key.startswith("xl/") for key in members)
    limit = MAX_WORKBOOK_BYTES if is_workbook else MAX_ARRAY_BYTES
    # zipfile reads no more than these stated sizes.
    if sum(one.file_size for one in archive.infolist()) > limit:
        raise above_limit(name, f"{limit // 2**20} MiB, once unpacked")
    if is_workbook:
        return list(worksheets(name, data))
    if members and all(key.endswith(".npy") for key in members):
        return from_arrays(name, _arrays(name, archive, members))
    if len(members) == 1:
        (member,) = members.values()
        with _as_damage(name), archive.open(member) as file:
            inner = _unpacked(name, file, member.file_size, depth=0)
        if not inner.startswith(_ZIP):
            return _parts(name, inner)
    raise ValueError(
        f"{name} is a zip file of {listing(list(members))}. Unpack it, and pass the files in order "
        "of time. Save any other kind of workbook as CSV or xlsx."
    )


def _arrays(
    name: str, archive: zipfile.ZipFile, members: dict[str, zipfile.ZipInfo]
) -> dict[str, Any]:
    arrays = {}
    for key, member in members.items():
        with _as_damage(name), archive.open(member) as file:
            is_pickled = b"'|O'" in file.read(256)
            file.seek(0)
            if is_pickled:
                warn(f"Left out {quote(key[:-4])} in {name}: pickled objects are unsafe to read.")
            else:
                arrays[key[:-4]] = _array(name, file, member.file_size)
    return arrays


def _array(name: str, file: IO[bytes], size: int) -> Any:
    try:
        return read_array(file, size)
    except (ValueError, TypeError, SyntaxError, OverflowError, tokenize.TokenError) as error:
        raise ValueError(f"{name} cannot be read: {error}. Save plain arrays again.") from None


@contextmanager
def _as_damage(name: str) -> Iterator[None]:
    try:
        yield
    except (
        zipfile.BadZipFile,
        zlib.error,
        lzma.LZMAError,
        EOFError,
        OSError,
        RuntimeError,
    ) as error:
        raise ValueError(
            f"{name} is damaged or cut short ({error}). Copy it again, or save a workbook as CSV."
        ) from None
