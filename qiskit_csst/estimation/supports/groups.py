"""A slice's settings dealt into groups, which are the independent draws behind an error bar."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce

import numpy as np

from qiskit_csst._arrays import Floats, Integers, Words
from qiskit_csst.ensembles.base import Ensemble
from qiskit_csst.operators.pauli_table import PauliTable
from qiskit_csst.records.record import Record

Support = tuple[int, ...]


class Parities:
    """Sums of the parities of any qubits over each setting's shots, 64 shots at a time."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._starts = np.concatenate([[0], np.cumsum((record.shots + 63) // 64)])
        self._planes: dict[int, Words] = {}

    def __call__(self, support: Sequence[int]) -> Floats:
        record = self._record
        if record.num_shots == record.num_settings:
            odd = reduce(np.bitwise_xor, (record.bits[:, q // 8] >> q % 8 for q in support)) & 1
            return np.asarray(1.0 - 2 * odd)
        odd = np.bitwise_count(reduce(np.bitwise_xor, map(self._plane, support)))
        return np.asarray(
            record.shots - 2.0 * np.add.reduceat(odd, self._starts[:-1], dtype=np.int64)
        )

    @cached_property
    def _places(self) -> Integers:
        shifts = 64 * self._starts[:-1] - self._record.offsets[:-1]
        return np.arange(self._record.num_shots) + np.repeat(shifts, self._record.shots)

    def _plane(self, qubit: int) -> Words:
        if qubit not in self._planes:
            byte = np.zeros(64 * self._starts[-1], np.uint8)
            byte[self._places] = self._record.bits[:, qubit // 8]
            for bit in range(8):
                self._planes[qubit // 8 * 8 + bit] = np.packbits(byte & 1 << bit).view(np.uint64)
        return self._planes[qubit]


@dataclass(frozen=True, eq=False)
class Groups:
    """A record whose settings are laid out as (groups, places).

    Attributes:
        rows: The setting in each place, or −1 where a group is one short.
    """

    record: Record
    ensemble: Ensemble
    rows: Integers
    _axes: dict[int, Floats] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, record: Record, ensemble: Ensemble, count: int) -> Groups:
        order = shuffled(record.num_settings)
        return cls(record, ensemble, dealt(order, min(count, len(order))))

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def shots(self) -> Floats:
        return np.where(self.rows < 0, 0.0, self.record.shots[self.rows])

    @property
    def mean_shots(self) -> float:
        return self.record.num_shots / self.record.num_settings

    @cached_property
    def parity_sums(self) -> Parities:
        return Parities(self.record)

    def parities(self, support: Support) -> Floats:
        """Return each setting's mean parity."""
        return np.asarray((self.parity_sums(support) / self.record.shots)[self.rows])

    def axes(self, qubit: int) -> Floats:
        """Return (3, groups, places)."""
        if qubit not in self._axes:
            own = self.ensemble.axes(self.record.settings[:, qubit : qubit + 1])[:, 0]
            self._axes[qubit] = np.ascontiguousarray(own.T[:, self.rows])
        return self._axes[qubit]

    def chances(self, support: Support) -> Floats:
        """Return the mean square of each feature, if the settings follow the ensemble."""
        return np.asarray(reduce(np.multiply.outer, self._chances[list(support)]).ravel())

    def inverse_chances(self, qubit: int) -> Floats:
        """Return 1 over the chance of each setting's basis, which is 3 for a Haar-random axis."""
        return np.einsum("a,agm->gm", 1 / self._chances[qubit], self.axes(qubit) ** 2)

    @cached_property
    def _chances(self) -> Floats:
        n = self.record.num_qubits
        singles = np.kron(np.eye(n, dtype=np.uint8), np.arange(1, 4, dtype=np.uint8)[:, None])
        return self.ensemble.probability(PauliTable(singles)).reshape(n, 3)


def shuffled(count: int, seed: int = 0) -> Integers:
    """An order that is always the same, and unrelated to any in which a file may be sorted."""
    return np.random.default_rng([count, seed]).permutation(count)


def dealt(order: Integers, count: int) -> Integers:
    """Deal settings out in turn."""
    padded = np.pad(order, (0, -len(order) % count), constant_values=-1)
    return np.ascontiguousarray(padded.reshape(-1, count).T)


def in_runs(record: Record, count: int, seed: int = 0) -> Record:
    """Cut each setting's shots into `count` runs at random, each a setting of its own."""
    owner = np.repeat(np.arange(record.num_settings), record.shots)
    order = shuffled(record.num_shots, seed)
    order = order[np.argsort(owner[order], kind="stable")]
    return replace(record, bits=record.bits[order]).cut(count)
