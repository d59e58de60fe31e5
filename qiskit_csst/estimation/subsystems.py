"""Sets of measured qubits, and all the Paulis on them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set

import numpy as np
from scipy import sparse

from qiskit_csst._arrays import Integers
from qiskit_csst._checks import as_count, as_indices
from qiskit_csst.estimation.estimate import check_shadows
from qiskit_csst.operators.dense import MAX_DENSE_QUBITS
from qiskit_csst.operators.observables import Observables
from qiskit_csst.operators.pauli_table import MAX_LETTERS, PauliTable
from qiskit_csst.records.shadows import Shadows


def as_subsystem(
    shadows: Shadows, qubits: Sequence[int] | Set[int] | int | None, name: str = "qubits"
) -> Integers:
    check_shadows(shadows)
    n = shadows.num_qubits
    every = range(n) if qubits is None else sorted(qubits) if isinstance(qubits, Set) else qubits
    return as_indices(f"{name}, counted among the measured ones,", every, n)


def windows(
    shadows: Shadows, qubits: Sequence[int] | None, size: int | None, label: str
) -> dict[str, Integers]:
    """Name each run of `size` of the qubits after the source's qubits, or else all of them."""
    chain = as_subsystem(shadows, qubits)
    if size is None:
        return {label: chain}
    if as_count("window", size) > len(chain):
        raise ValueError(f"window must be at most the {len(chain)} qubits given, but got {size}.")
    runs = np.lib.stride_tricks.sliding_window_view(chain, size)
    return {f"{label}({' '.join(str(shadows.qubits[q]) for q in run)})": run for run in runs}


def check_widths(subsystems: Mapping[str, Integers], limit: int = MAX_DENSE_QUBITS) -> None:
    for label, qubits in subsystems.items():
        if len(qubits) > limit:
            raise ValueError(
                f"The {label} needs all 4^k Paulis of k qubits, so k is at most {limit}, but got "
                f"{len(qubits)}. Name fewer qubits."
            )


def all_paulis(subsystems: Mapping[str, Integers], num_qubits: int) -> Observables:
    """Return for each subsystem the sum of its Paulis but the identity, in Pauli-vector order.

    Subsystems that overlap each list their own Paulis, which keeps that order.
    """
    check_widths(subsystems)
    ends = np.cumsum([0, *(4 ** len(qubits) - 1 for qubits in subsystems.values())])
    if ends[-1] * num_qubits > MAX_LETTERS:
        raise ValueError(
            f"These subsystems have {ends[-1]:,} Paulis of {num_qubits} letters, above the "
            "limit of 10^9 letters. Take smaller windows, or a part of the chain at a time."
        )
    letters = np.zeros((ends[-1], num_qubits), np.uint8)
    for qubits, rows in zip(subsystems.values(), np.split(letters, ends[1:-1]), strict=True):
        rows[:, qubits] = PauliTable.from_indices(np.arange(len(rows)) + 1, len(qubits)).letters
    table = sparse.csr_array((np.ones(ends[-1]), np.arange(ends[-1]), ends))
    return Observables(tuple(subsystems), PauliTable(letters), table, np.zeros(len(subsystems)))
