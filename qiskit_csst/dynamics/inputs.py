"""Hamiltonians and initial states, in the forms that users give them."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import StatePreparation
from qiskit.quantum_info import SparsePauliOp, Statevector

from qiskit_csst.operators.bits import from_labels
from qiskit_csst.operators.evolution_gates import settled_copy
from qiskit_csst.operators.observables import ObservableLike, as_observables

StateLike: TypeAlias = QuantumCircuit | Statevector | str

MAX_PREPARED_QUBITS = 16

_PREPARATIONS = {"0": "", "1": "x", "+": "h", "-": "xh", "r": "hs", "l": "xhs"}


def as_hamiltonian(hamiltonian: ObservableLike) -> SparsePauliOp:
    """Return the traceless part of a Hermitian operator, its terms in the order given."""
    parsed = as_observables(hamiltonian)
    if len(parsed) != 1:
        raise ValueError(
            f"Expected one Hamiltonian, but got {len(parsed)} operators. Add them into one "
            "SparsePauliOp."
        )
    paulis, coefficients = parsed.terms(0)
    terms = list(zip(paulis.labels(), coefficients, strict=True))
    return SparsePauliOp.from_list(terms, num_qubits=parsed.num_qubits)


def preparation(state: StateLike, num_qubits: int | None = None) -> QuantumCircuit:
    """Return a circuit that prepares `state`, checking its width if one is given."""
    if isinstance(state, QuantumCircuit):
        check_bound(state, "The initial state")
        circuit = settled_copy(state)
    elif isinstance(state, str):
        circuit = _from_label(state)
    elif isinstance(state, Statevector):
        circuit = _from_amplitudes(state)
    else:
        raise TypeError(
            "A state is a QuantumCircuit, a Statevector or a label such as '+-01', but got "
            f"{type(state).__name__}."
        )
    check_width(circuit.num_qubits, num_qubits)
    return circuit


def check_width(state_qubits: int | None, expected: int | None) -> None:
    if expected is not None and state_qubits != expected:
        raise ValueError(f"Expected a state of {expected} qubits, but it has {state_qubits}.")


def check_bound(circuit: QuantumCircuit, name: str) -> None:
    if circuit.num_parameters:
        names = [parameter.name for parameter in circuit.parameters]
        raise ValueError(f"{name} has unbound parameters {names}. Use assign_parameters first.")


def check_normalized(state: Statevector) -> None:
    if not state.num_qubits or not state.is_valid(atol=1e-6):
        raise ValueError(
            f"Expected a normalized state of qubits, but got {state.dim} amplitudes of norm "
            f"{np.linalg.norm(state.data):.6g}."
        )


def _from_label(label: str) -> QuantumCircuit:
    if not label or set(label) - set(_PREPARATIONS):
        raise ValueError(f"A state label is made of 0, 1, +, -, r and l, but got {label!r}.")
    circuit = QuantumCircuit(len(label))
    sequences = list(_PREPARATIONS.values())
    for qubit, code in enumerate(from_labels([label], "".join(_PREPARATIONS))[0]):
        for gate in sequences[code]:
            getattr(circuit, gate)(qubit)
    return circuit


def _from_amplitudes(state: Statevector) -> QuantumCircuit:
    check_normalized(state)
    if state.num_qubits > MAX_PREPARED_QUBITS:
        raise ValueError(
            f"A circuit is built from a Statevector of up to {MAX_PREPARED_QUBITS} qubits, but "
            f"this one has {state.num_qubits}. Pass the circuit that prepares it."
        )
    circuit = QuantumCircuit(state.num_qubits)
    circuit.append(StatePreparation(state.data, normalize=True), circuit.qubits)
    return circuit
