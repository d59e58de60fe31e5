"""Every kind of observable that users pass, as real sums of Pauli strings."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from qiskit.quantum_info import Operator, Pauli, PauliList, SparseObservable, SparsePauliOp
from scipy import sparse

from qiskit_csst._arrays import Bytes, Floats, Integers, Mask
from qiskit_csst._checks import warn
from qiskit_csst._labels import measured_labels, short_label
from qiskit_csst._limits import as_list
from qiskit_csst.operators.pauli_table import MAX_STRINGS, PauliTable
from qiskit_csst.operators.terms import (
    ROUNDING,
    blank_letters,
    dense_letters,
    describe,
    is_single,
    is_sparse_label,
    not_an_observable,
    sparse_letters,
    terms_of,
)

ObservableLike: TypeAlias = str | Pauli | SparsePauliOp | SparseObservable | Operator | np.ndarray
ObservablesLike: TypeAlias = ObservableLike | PauliList | Iterable[Any] | Mapping[str, Any]


class SparseRows(NamedTuple):
    """The rows given as sparse labels, which have no width, and that of the others, if any."""

    flags: Mask
    others_width: int | None


@dataclass(frozen=True, eq=False)
class Observables:
    """Observable i is constants[i] + Σ_t coefficients[i, t] · paulis[t].

    The Paulis are distinct, none is the identity, and each has a nonzero coefficient somewhere.
    While there are `sparse_rows` the Paulis end at the last qubit named: `on_qubits` settles that.
    """

    labels: tuple[str, ...]
    paulis: PauliTable
    coefficients: sparse.csr_array
    constants: Floats
    sparse_rows: SparseRows | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, rows: slice | Integers) -> Observables:
        part, spelling = self.coefficients[rows], self.sparse_rows
        used = np.unique(part.indices)
        return Observables(
            self.labels[rows] if isinstance(rows, slice) else tuple(self.labels[r] for r in rows),
            self.paulis[used],
            part[:, used],
            self.constants[rows],
            spelling and spelling._replace(flags=spelling.flags[rows]),
        )

    @property
    def num_qubits(self) -> int:
        return self.paulis.num_qubits

    @property
    def num_terms(self) -> Integers:
        """How many Paulis each observable has, not counting the identity."""
        return np.diff(self.coefficients.indptr)

    def terms(self, row: int) -> tuple[PauliTable, Floats]:
        """Return the Paulis and coefficients of one observable's traceless part."""
        entries = slice(*self.coefficients.indptr[row : row + 2])
        return self.paulis[self.coefficients.indices[entries]], self.coefficients.data[entries]

    @property
    def stated_width(self) -> int | None:
        """The number of qubits that they were written on, or None if all are sparse labels."""
        return self.num_qubits if self.sparse_rows is None else self.sparse_rows.others_width

    def owner(self, term: int) -> str:
        """Name, for a message, the first observable that has a Pauli among its terms."""
        return short_label(self.labels[self.coefficients[:, [term]].nonzero()[0][0]])

    def on_qubits(self, qubits: Sequence[int], circuit_width: int) -> Observables:
        """Return these observables on the measured `qubits`, given them there or at full width.

        A sparse label always names qubits of the circuit.
        """
        if self.sparse_rows is None:
            placed = self._dense_on(qubits, circuit_width)
        elif (width := self.sparse_rows.others_width) is None:
            placed = self._restricted(qubits, circuit_width)
        else:
            named, others = map(np.flatnonzero, (self.sparse_rows.flags, ~self.sparse_rows.flags))
            dense = self[others]
            dense = replace(dense, paulis=PauliTable(dense.paulis.letters[:, :width]))
            parts = [
                self[named]._restricted(qubits, circuit_width),
                dense._dense_on(qubits, circuit_width),
            ]
            placed = stacked(parts)[np.argsort(np.concatenate([named, others]))]
        return replace(placed, labels=measured_labels(self.labels, qubits), sparse_rows=None)

    def _dense_on(self, qubits: Sequence[int], circuit_width: int) -> Observables:
        if self.num_qubits == len(qubits):
            if is_reordering(qubits, circuit_width) and (label := self._changed_by(qubits)):
                warn_of_two_readings(label, qubits)
            return self
        if self.num_qubits != circuit_width:
            also = f" or all {circuit_width} of the source" * (circuit_width != len(qubits))
            raise ValueError(
                f"Expected observables on {len(qubits)} qubits{also}, but "
                f"{short_label(self.labels[0])!r} acts on {self.num_qubits}. Pad labels with I, "
                "with qubit 0 rightmost, or name the qubits, as in 'Z0 Z1'."
            )
        return self._restricted(qubits, circuit_width)

    def _restricted(self, qubits: Sequence[int], circuit_width: int) -> Observables:
        """Keep the measured `qubits` of Paulis that are written on the circuit's."""
        letters, chosen = self.paulis.letters, np.array(qubits, np.int64)
        others = np.setdiff1d(np.flatnonzero(letters.any(axis=0)), chosen)
        if len(others):
            term, other = np.argwhere(letters[:, others])[0]
            reason = f"only qubits {list(qubits)} were measured. Add it to `qubits` in plan"
            if others[other] >= circuit_width:
                reason = f"there are only {circuit_width}, numbered from 0 to {circuit_width - 1}"
            raise ValueError(f"{self.owner(term)!r} acts on qubit {others[other]}, but {reason}.")
        kept, named = blank_letters(len(letters), len(chosen)), chosen < self.num_qubits
        kept[:, named] = letters[:, chosen[named]]
        return replace(self, paulis=PauliTable(kept))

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
        changed = abs(before - after).sum(axis=1) > ROUNDING * abs(table).sum(axis=1)
        return repr(short_label(self.labels[int(np.argmax(changed))])) if changed.any() else None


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


def as_observables(
    observables: ObservablesLike | Observables, expand_up_to: int | None = None
) -> Observables:
    """Convert one observable, a sequence of them, or a mapping from names to them.

    An operator O that is not Hermitian gives two rows: "Re O" is (O + O†)/2, "Im O" (O − O†)/2i.
    With `expand_up_to`, an operator whose projectors make more Paulis than that keeps them whole.
    """
    return from_items(*named_items(observables), expand_up_to)


def as_hermitian(operator: ObservableLike, role: str) -> Observables:
    """Convert one Hermitian operator, which errors call by its `role`."""
    items, names = named_items(operator)
    if len(items) != 1:
        raise ValueError(
            f"Expected one {role}, but got {len(items)} operators. Pass one at a time, or add them "
            "into one SparsePauliOp."
        )
    parsed = from_items(items, names)
    if len(parsed) != 1:
        raise ValueError(
            f"The {role} is not Hermitian. Add its adjoint, or pass (O + O†)/2 or (O − O†)/2i."
        )
    return parsed


def named_items(observables: ObservablesLike | Observables) -> tuple[list[Any], list[str] | None]:
    """Return the operators one by one, and their names if they were given any."""
    if isinstance(observables, Mapping):
        items, names = list(observables.values()), list(map(str, observables))
    elif isinstance(observables, PauliList):
        items, names = observables.to_labels(), None
        if observables.phase.any():
            items = list(observables)
    elif isinstance(observables, Observables) or is_single(observables):
        items, names = [observables], None
    elif isinstance(observables, Iterable):
        items, names = (
            as_list("observables", observables, MAX_STRINGS, "Pass fewer at a time."),
            None,
        )
    else:
        raise not_an_observable(observables)
    if not items:
        raise ValueError("Expected at least one observable, but got none.")
    return items, names


def from_items(
    items: Sequence[Any], names: Sequence[str] | None, expand_up_to: int | None = None
) -> Observables:
    """Convert what `named_items` gives, as `as_observables` does."""
    if isinstance(items[0], Observables) and len(items) == 1:
        return items[0]
    flags = np.array(list(map(is_sparse_label, items)))
    are_labels = all(isinstance(item, str) for item in items)
    if are_labels and flags.all() == flags.any() and "-" not in "".join(items):
        texts = list(map(str, items))
        width = _common_width(list(map(len, texts)), flags)
        letters = sparse_letters(texts) if width is None else dense_letters(texts)
        labels, weights, rows = names or texts, np.ones(len(items)), np.arange(len(items))
    else:
        terms = [terms_of(item, row, expand_up_to) for row, item in enumerate(items)]
        width = _common_width([part.shape[1] for part, _ in terms], flags)
        labels = names or [
            str(item) if flags[row] else describe(*terms[row], row)
            for row, item in enumerate(items)
        ]
        rows = np.repeat(np.arange(len(items)), [len(part) for part, _ in terms])
        letters = _padded([part for part, _ in terms])
        weights = np.concatenate([part for _, part in terms])
    parsed, origins = _collected(labels, letters, weights, rows)
    spelling = SparseRows(flags[origins], width) if flags.any() else None
    return replace(parsed, sparse_rows=spelling)


def from_terms(
    labels: Sequence[str], letters: Bytes, weights: Floats, rows: Integers
) -> Observables:
    """Collect the terms weights[k] · letters[k] of observable rows[k]."""
    return _collected(labels, letters, weights, rows)[0]


def stacked(parts: Sequence[Observables]) -> Observables:
    """Put tables of observables on the same qubits one below the other."""
    paulis, columns = PauliTable(np.vstack([part.paulis.letters for part in parts])).distinct()
    table = sparse.block_diag([part.coefficients for part in parts], "csr")
    shape = (table.shape[0], len(paulis))
    return Observables(
        tuple(label for part in parts for label in part.labels),
        paulis,
        sparse.csr_array((table.data, columns[table.indices], table.indptr), shape),
        np.concatenate([part.constants for part in parts]),
    )


def _collected(
    labels: Sequence[str], letters: Bytes, weights: NDArray[Any], rows: Integers
) -> tuple[Observables, Integers]:
    if not np.isfinite(weights).all():
        label = short_label(labels[rows[~np.isfinite(weights)][0]])
        raise ValueError(f"Observable {label!r} must be finite, but holds NaN or infinity.")
    if not weights.imag.any():
        weights = weights.real
    paulis, columns = PauliTable(letters).distinct()
    table = sparse.csr_array((weights, (rows, columns)), shape=(len(labels), len(paulis)))
    origins = np.arange(len(labels))
    if np.iscomplexobj(weights):
        size = np.bincount(rows, np.abs(weights), len(labels))
        is_complex = abs(table.imag).sum(axis=1) > ROUNDING * size
        labels, origins = _split_labels(labels, is_complex), np.repeat(origins, 1 + is_complex)
        is_second = np.diff(origins, prepend=-1) == 0
        table = sparse.vstack([table.real, table.imag], "csr")[origins + len(size) * is_second]
    table.eliminate_zeros()
    identity = ~paulis.letters.any(axis=1)
    kept = (np.bincount(table.indices, minlength=len(paulis)) > 0) & ~identity
    constants = table @ identity.astype(float)
    if not kept.all():
        paulis, table = paulis[kept], table[:, np.flatnonzero(kept)]
    return Observables(tuple(labels), paulis, table, constants), origins


def _split_labels(labels: Sequence[str], is_complex: Mask) -> list[str]:
    """Name the rows, of which a complex operator has two."""
    names = []
    for label, has_parts in zip(labels, is_complex, strict=True):
        whole = f"({label})" if " + " in label or " - " in label else label
        names += [f"Re {whole}", f"Im {whole}"] if has_parts else [label]
    return names


def _padded(parts: Sequence[Bytes]) -> Bytes:
    """Stack letters, with I on the qubits that the narrower ones do not reach."""
    widths = {part.shape[1] for part in parts}
    if len(widths) == 1:
        return np.vstack(parts)
    letters, start = blank_letters(sum(map(len, parts)), max(widths)), 0
    for part in parts:
        letters[start : start + len(part), : part.shape[1]] = part
        start += len(part)
    return letters


def _common_width(widths: list[int], is_sparse: Mask) -> int | None:
    rows = np.flatnonzero(~is_sparse).tolist()
    if odd := [row for row in rows if widths[row] != widths[rows[0]]]:
        raise ValueError(
            f"Observables must have one width, but the first acts on {widths[rows[0]]} qubits and "
            f"number {odd[0]} on {widths[odd[0]]}. Pad labels with I."
        )
    return widths[rows[0]] if rows else None
