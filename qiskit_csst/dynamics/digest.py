"""Hashes of what circuits and operators do, which are the same in every process.

They leave out what Qiskit makes up afresh each time: the names of circuits, registers and custom
gates, and the identities of parameters.
"""

from __future__ import annotations

import hashlib
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import AnnotatedOperation, ClassicalRegister, Clbit, Operation, Parameter
from qiskit.circuit.classical import expr
from qiskit.quantum_info import Clifford, SparsePauliOp
from scipy import sparse

_DECIMALS = 10  # Linear algebra differs in its last digits from one machine to another.
_DEFINED_BY_PARAMETERS = {"unitary", "kraus", "state_preparation", "initialize"}
_CLASSICAL_FIELDS = ("condition", "target", "lvalue", "rvalue", "unit")
_EXPRESSION_FIELDS = ("op", "operand", "left", "right", "target", "index", "value")


def digest(value: Any) -> str:
    hashed = hashlib.sha256()
    for word in _words(value, QuantumCircuit()):
        hashed.update(word.encode() + b"\0")
    return hashed.hexdigest()


def _words(value: Any, scope: QuantumCircuit) -> Iterator[str]:
    """Spell out `value`, whose bits and registers belong to the circuit `scope`."""
    if isinstance(value, QuantumCircuit):
        yield from _circuit_words(value)
    elif isinstance(value, (numbers.Number, np.ndarray)) and np.asarray(value).dtype != object:
        rounded = np.round(np.asarray(value, complex), _DECIMALS) + 0j  # Adding 0 turns −0 into 0.
        yield f"{rounded.shape}{hashlib.sha256(rounded.astype('<c16').tobytes()).hexdigest()}"
    elif isinstance(value, Clbit):
        yield f"clbit {scope.find_bit(value).index}"
    elif (parts := _parts(value)) is not None:
        yield "("
        for part in parts:
            yield from _words(part, scope)
        yield ")"
    else:
        yield str(value)


def _circuit_words(circuit: QuantumCircuit) -> Iterator[str]:
    index = {bit: i for bits in (circuit.qubits, circuit.clbits) for i, bit in enumerate(bits)}
    yield f"circuit {circuit.num_qubits} {circuit.num_clbits} {len(circuit)}"
    for item in circuit.data:
        yield f"{[index[bit] for bit in item.qubits]}{[index[bit] for bit in item.clbits]}"
        if item.is_standard_gate():
            angles = (round(p, _DECIMALS) + 0.0 if isinstance(p, float) else p for p in item.params)
            yield " ".join([item.name, *map(str, angles)])
        else:
            yield from _words(item.operation, circuit)


def _parts(value: Any) -> list[Any] | None:
    """What `value` is made of, or None if its text says it all."""
    if isinstance(value, (list, tuple, ClassicalRegister)):
        return list(value)
    if isinstance(value, Mapping):
        return sorted(value.items())
    if isinstance(value, SparsePauliOp):
        return [value.paulis.to_labels(), value.coeffs]
    if sparse.issparse(value):
        ordered = value.sorted_indices()
        return [ordered.indptr, ordered.indices, ordered.data]
    if isinstance(value, expr.Var):
        return [value.name or value.var]
    if isinstance(value, expr.Stretch):
        return [value.name]
    if isinstance(value, expr.Expr):
        return [type(value).__name__, *(getattr(value, name, None) for name in _EXPRESSION_FIELDS)]
    return _operation_parts(value) if isinstance(value, Operation) else None


def _operation_parts(operation: Any) -> list[Any]:
    if isinstance(operation, Clifford):
        return ["clifford", operation.tableau]
    if isinstance(operation, AnnotatedOperation):
        return [operation.base_op, operation.modifiers]
    if operation.name == "for_loop" and isinstance(operation.params[1], Parameter):
        indices, counter, body = operation.params  # The counter's name is made up.
        probe = {counter: np.sqrt(2 + body.num_parameters + len(body))}
        return ["for_loop", indices, body.assign_parameters(probe, strict=False)]
    composite = operation.name not in _DEFINED_BY_PARAMETERS
    if composite and (definition := getattr(operation, "definition", None)) is not None:
        return [definition]
    cases = list(operation.cases_specifier()) if operation.name == "switch_case" else None
    classical = [getattr(operation, name, None) for name in _CLASSICAL_FIELDS]
    return [operation.name, getattr(operation, "params", None), cases, *classical]
