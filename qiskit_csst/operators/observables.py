"""Every kind of observable that users pass, as real sums of Pauli strings."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from qiskit.quantum_info import Operator, Pauli, PauliList, SparseObservable, SparsePauliOp
from scipy import sparse

from qiskit_csst._checks import warn
from qiskit_csst.operators.bits import Bytes, from_labels
from qiskit_csst.operators.dense import MAX_DENSE_QUBITS, pauli_vector, qubit_count
from qiskit_csst.operators.pauli_table import LETTERS, PauliTable

ObservableLike: TypeAlias = str | Pauli | SparsePauliOp | SparseObservable | Operator | np.ndarray
ObservablesLike: TypeAlias = ObservableLike | PauliList | Iterable[Any] | Mapping[str, Any]

MAX_TERMS = 4**MAX_DENSE_QUBITS
_ROUNDING = 1e-9


@dataclass(frozen=True, eq=False)
class Observables:
    """Observable i is constants[i] + Σ_t coefficients[i, t] · paulis[t].

    The Paulis are distinct, none is the identity, and each has a nonzero coefficient somewhere.
    """

    labels: tuple[str, ...]
    paulis: PauliTable
    coefficients: sparse.csr_array
    constants: NDArray[np.float64]

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, rows: slice) -> Observables:
        part = self.coefficients[rows]
        used = np.unique(part.indices)
        return Observables(
            self.labels[rows], self.paulis[used], part[:, used], self.constants[rows]
        )

    @property
    def num_qubits(self) -> int:
        return self.paulis.num_qubits

    @property
    def num_terms(self) -> NDArray[np.int64]:
        """How many Paulis each observable has, not counting the identity."""
        return np.diff(self.coefficients.indptr)

    def terms(self, row: int) -> tuple[PauliTable, NDArray[np.float64]]:
        """Return the Paulis and coefficients of one observable's traceless part."""
        entries = slice(*self.coefficients.indptr[row : row + 2])
        return self.paulis[self.coefficients.indices[entries]], self.coefficients.data[entries]

    def owner(self, term: int) -> str:
        """Return the label of the first observable that has a Pauli among its terms."""
        return self.labels[self.coefficients[:, [term]].nonzero()[0][0]]

    def on_qubits(self, qubits: Sequence[int], circuit_width: int) -> Observables:
        """Return these observables on the measured `qubits`, given them there or at full width."""
        if self.num_qubits == len(qubits):
            if is_reordering(qubits, circuit_width) and (label := self._changed_by(qubits)):
                warn_of_two_readings(label, qubits)
            return self
        if self.num_qubits != circuit_width:
            also = f" or all {circuit_width} of the source" * (circuit_width != len(qubits))
            raise ValueError(
                f"Expected observables on {len(qubits)} qubits{also}, but {self.labels[0]!r} acts "
                f"on {self.num_qubits}. Pad labels with I; qubit 0 is rightmost."
            )
        others = np.setdiff1d(np.arange(circuit_width), qubits)
        outside = np.argwhere(self.paulis.letters[:, others])
        if len(outside):
            term, other = outside[0]
            raise ValueError(
                f"{self.owner(term)!r} acts on qubit {others[other]}, but only qubits "
                f"{list(qubits)} were measured. Add it to `qubits` in plan."
            )
        return replace(self, paulis=PauliTable(self.paulis.letters[:, list(qubits)]))

    def _changed_by(self, order: Sequence[int]) -> str | None:
        """Quote the first observable that is another operator with its qubits in this order."""
        letters, table = self.paulis.letters, self.coefficients
        if not len(letters):
            return None
        both, columns = PauliTable(np.vstack([letters, letters[:, list(order)]])).distinct()
        before, after = (
            sparse.csr_array(
                (table.data, part[table.indices], table.indptr), (len(self), len(both)), copy=True
            )
            for part in np.split(columns, 2)
        )
        changed = abs(before - after).sum(axis=1) > _ROUNDING * abs(table).sum(axis=1)
        return repr(self.labels[int(np.argmax(changed))]) if changed.any() else None


def is_reordering(qubits: Sequence[int], circuit_width: int) -> bool:
    """Whether all the qubits are measured, in another order, so that a width fits both orders."""
    return list(qubits) != sorted(qubits) == list(range(circuit_width))


def warn_of_two_readings(name: str, qubits: Sequence[int]) -> None:
    place = next(place for place, qubit in enumerate(qubits) if place != qubit)
    warn(
        f"{name} has two readings, since qubits={list(qubits)} measures the whole source in "
        f"another order. It is read in the measured order: its qubit {place} is qubit "
        f"{qubits[place]} of the source, not qubit {place}. To be unambiguous, leave `qubits` out "
        "of plan, or list them in increasing order. For shadows already taken, write it in the "
        "measured order."
    )


def as_observables(observables: ObservablesLike | Observables) -> Observables:
    """Convert one observable, a sequence of them, or a mapping from names to them."""
    if isinstance(observables, Observables):
        return observables
    if isinstance(observables, Mapping):
        return replace(as_observables(list(observables.values())), labels=(*map(str, observables),))
    if isinstance(observables, PauliList):
        observables = observables.to_labels()
    if _is_single(observables):
        items: list[Any] = [observables]
    elif isinstance(observables, Iterable):
        items = list(observables)
    else:
        raise _not_an_observable(observables)
    if not items:
        raise ValueError("Expected at least one observable, but got none.")

    if set(map(type, items)) <= {str, np.str_} and "-" not in "".join(items):
        labels = list(map(str, items))
        _check_widths(list(map(len, labels)))
        return from_terms(labels, _letters(labels), np.ones(len(labels)), np.arange(len(labels)))
    letters, weights = zip(*(_terms(item, row) for row, item in enumerate(items)), strict=True)
    _check_widths([part.shape[1] for part in letters])
    rows = np.repeat(np.arange(len(items)), [len(part) for part in weights])
    labels = [
        _describe(*terms, row) for row, terms in enumerate(zip(letters, weights, strict=True))
    ]
    return from_terms(labels, np.vstack(letters), np.concatenate(weights), rows)


def from_terms(
    labels: Sequence[str], letters: Bytes, weights: NDArray[Any], rows: NDArray[np.int64]
) -> Observables:
    """Collect the terms weights[k] · letters[k] of observable rows[k]."""
    if not np.isfinite(weights).all():
        label = labels[rows[~np.isfinite(weights)][0]]
        raise ValueError(f"Observable {label!r} must be finite, but holds NaN or infinity.")
    paulis, columns = PauliTable(letters).distinct()
    table = sparse.csr_array((weights, (rows, columns)), shape=(len(labels), len(paulis)))
    if np.iscomplexobj(weights):
        size = np.bincount(rows, np.abs(weights), len(labels))
        complex_rows = np.flatnonzero(abs(table.imag).sum(axis=1) > _ROUNDING * size)
        if complex_rows.size:
            raise _not_hermitian(repr(labels[complex_rows[0]]))
        table = table.real.copy()
    table.eliminate_zeros()
    identity = ~paulis.letters.any(axis=1)
    kept = (np.bincount(table.indices, minlength=len(paulis)) > 0) & ~identity
    constants = table @ identity.astype(float)
    if not kept.all():
        paulis, table = paulis[kept], table[:, np.flatnonzero(kept)]
    return Observables(tuple(labels), paulis, table, constants)


def _is_single(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "biufc" and value.ndim <= 2
    if isinstance(value, (list, tuple)):
        first = value[0] if value else None
        is_row = isinstance(first, (list, tuple, np.ndarray)) and len(first) > 0
        return is_row and all(isinstance(entry, numbers.Number) for entry in value[0])
    kinds = (str, Pauli, SparsePauliOp, SparseObservable, Operator)
    return isinstance(value, kinds) or sparse.issparse(value)


def _terms(item: Any, row: int) -> tuple[Bytes, NDArray[Any]]:
    if isinstance(item, str):
        return _letters([item.removeprefix("-")]), np.array([-1.0 if item[:1] == "-" else 1.0])
    if isinstance(item, SparseObservable):
        count = sum(2 ** sum(bit not in "XYZ" for bit in term.bit_labels()) for term in item)
        if count > MAX_TERMS:
            raise ValueError(
                f"Observable {row} has projectors that expand into more than the limit of "
                f"{MAX_TERMS} Pauli strings. For the overlap with a stabilizer state, use fidelity."
            )
        item = SparsePauliOp.from_sparse_observable(item)
    if isinstance(item, Pauli):
        item = SparsePauliOp(item)
    if isinstance(item, SparsePauliOp):
        if item.coeffs.dtype == object and item.parameters:
            names = sorted(parameter.name for parameter in item.parameters)
            raise ValueError(f"Observable {row} has unbound parameters {names}. Assign them first.")
        weights = item.coeffs.astype(complex) * (-1j) ** item.paulis.phase
        return PauliTable.from_symplectic(item.paulis.x, item.paulis.z).letters, weights
    if not _is_single(item):
        raise _not_an_observable(item)
    return _matrix_terms(item.data if isinstance(item, Operator) else item, row)


def _matrix_terms(item: Any, row: int) -> tuple[Bytes, NDArray[np.float64]]:
    shape = np.shape(item)
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] < 2 or shape[0] & (shape[0] - 1):
        raise ValueError(f"Observable {row} must be a 2^n × 2^n matrix, but has shape {shape}.")
    num_qubits = qubit_count(shape[0])
    if num_qubits > MAX_DENSE_QUBITS:
        raise ValueError(
            f"Observable {row} is a matrix on {num_qubits} qubits, above the limit of "
            f"{MAX_DENSE_QUBITS}. Pass it as a SparsePauliOp."
        )
    matrix = np.asarray(item.toarray() if sparse.issparse(item) else item, complex)
    if not np.isfinite(matrix).all():
        raise ValueError(f"Observable {row} must be finite, but holds NaN or infinity.")
    if np.abs(matrix - matrix.conj().T).max() > _ROUNDING * np.abs(matrix).max():
        raise _not_hermitian(str(row))
    weights = pauli_vector(matrix) / len(matrix)
    present = np.flatnonzero(np.abs(weights) >= 1e-13 * np.abs(weights).max(initial=1e-300))
    present = np.union1d(present, [0])
    return PauliTable.from_indices(present, num_qubits).letters, weights[present]


def _letters(labels: Sequence[str]) -> Bytes:
    letters = from_labels(labels, LETTERS) if labels[0] else np.full((1, 1), 255, np.uint8)
    if letters.max() > 3:
        label = labels[int(np.argmax(letters.max(axis=1) > 3))]
        raise ValueError(
            f"A Pauli label is made of I, X, Y and Z, such as 'IXZ', but got {label!r}. "
            "Write a sum as a SparsePauliOp."
        )
    return letters


def _describe(letters: Bytes, weights: NDArray[Any], row: int) -> str:
    """Name an observable by its formula when that is short, and else by its row."""
    present = np.flatnonzero(weights)
    if not 1 <= len(present) <= 3:
        return f"O{row}"
    parts = []
    for label, weight in zip(PauliTable(letters[present]).labels(), weights[present], strict=True):
        number = weight if weight.imag else weight.real
        parts.append({1: "", -1: "-"}.get(number, f"{number:.6g} ") + label)
    return " + ".join(parts).replace("+ -", "- ")


def _check_widths(widths: list[int]) -> None:
    if len(set(widths)) > 1:
        row = next(row for row, width in enumerate(widths) if width != widths[0])
        raise ValueError(
            f"Observables must have one width, but the first acts on {widths[0]} qubits and "
            f"number {row} on {widths[row]}. Pad labels with I."
        )


def _not_hermitian(name: str) -> ValueError:
    return ValueError(
        f"Observable {name} is not Hermitian. Estimate (O + O†)/2 and (O − O†)/2i apart."
    )


def _not_an_observable(value: Any) -> TypeError:
    return TypeError(
        "An observable is a label, Pauli, SparsePauliOp, SparseObservable, Operator or matrix, "
        f"but got {type(value).__name__}."
    )
