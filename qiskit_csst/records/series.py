"""What estimates and signals share: labelled rows of values with error bars."""

from __future__ import annotations

import io
import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np
from numpy.typing import NDArray

from qiskit_csst._checks import unknown_label
from qiskit_csst.records import exports
from qiskit_csst.records.archive import PathLike, atomic_write
from qiskit_csst.uncertainty.errors import Errors

if TYPE_CHECKING:
    import pandas
    import xarray


class LabelledSeries:
    """Rows of `values` and `stderr`, one for each of `labels`, over `column_times`."""

    values: NDArray[np.float64]
    stderr: NDArray[np.float64]
    labels: tuple[str, ...]
    # Not fields of the dataclasses, so that `dataclasses.replace` cannot carry them to new values.
    bounds: NDArray[np.float64]
    _errors: Errors

    @property
    def column_times(self) -> NDArray[np.float64]:
        """The time of each column of `values`."""
        raise NotImplementedError

    def index(self, label: str | int) -> int:
        """Return the row of a label. A row number stands for itself."""
        if isinstance(label, (int, np.integer)):
            if not -len(self) <= label < len(self):
                raise IndexError(f"There are {len(self)} series, so there is no row {label}.")
            return int(label) % len(self)
        if label not in self.labels:
            raise unknown_label(label, self.labels)
        return self.labels.index(label)

    def _rows(self, labels: str | int | Sequence[str | int]) -> list[int]:
        if isinstance(labels, (str, int, np.integer)):
            return [self.index(labels)]
        return [self.index(label) for label in labels]

    def __getitem__(self, label: str | int) -> NDArray[np.float64]:
        """Return the values of one series."""
        return self.values[self.index(label)]

    def __contains__(self, label: object) -> bool:
        return label in self.labels

    def __len__(self) -> int:
        return len(self.labels)

    def to_csv(self, path: PathLike | TextIO) -> None:
        """Write a table that `read_estimates` reads back, to a path or an open text file.

        It has a row for each time of the grid, blank where there is no data, and the columns
        "time", "LABEL" and "LABEL stderr". An existing file is replaced whole or not at all.
        """
        if not isinstance(path, (str, os.PathLike)):
            exports.write_csv(self._export(), path)
            return
        # Excel reads UTF-8 only after a byte-order mark, which other programs are better without.
        encoding = "utf-8" if all(map(str.isascii, self.labels)) else "utf-8-sig"
        with atomic_write(path) as file:
            text = io.TextIOWrapper(file, encoding, newline="")
            exports.write_csv(self._export(), text)
            text.detach()

    def to_pandas(self) -> pandas.DataFrame:
        """Return a frame indexed by time, with the columns "LABEL" and "LABEL stderr"."""
        return exports.as_pandas(self._export())

    def to_xarray(self) -> xarray.Dataset:
        """Return a dataset of "value" and "stderr" over the dimensions "observable" and "time"."""
        return exports.as_xarray(self._export())

    def _repr_html_(self) -> str:
        return exports.as_html(self._export())

    def _export(self) -> exports.Export:
        """Gather whichever optional fields this kind of result has, in order of time."""
        order = np.argsort(self.column_times)
        times = getattr(self, "times", self.column_times[order])
        columns = np.searchsorted(times, self.column_times[order])
        tables = {"value": self.values, **self._present(exports.COMPANIONS)}
        return exports.Export(
            kind=type(self).__name__,
            labels=self.labels,
            times=times,
            columns=columns,
            measured=np.isin(np.arange(len(times)), getattr(self, "slices", columns)),
            tables={name: table[:, order] for name, table in tables.items()},
            diagnostics=self._present(("cv_error", "noise_only")),
            method=getattr(self, "method", None),
            warnings=getattr(self, "warnings", ()),
            note=getattr(self, "_blind_spot", ""),
        )

    def _present(self, names: Sequence[str]) -> dict[str, NDArray[Any]]:
        fields = {name: getattr(self, name, None) for name in names}
        return {name: field for name, field in fields.items() if field is not None}


def as_labels(labels: Sequence[str] | str | None, num_rows: int) -> tuple[str, ...]:
    """Return one label for each row, numbering the rows if there are none."""
    if labels is None:
        return tuple(f"O{row}" for row in range(num_rows))
    names = (labels,) if isinstance(labels, str) else tuple(map(str, labels))
    if len(names) != num_rows:
        raise ValueError(f"Expected {num_rows} labels, one for each row, but got {len(names)}.")
    return names
