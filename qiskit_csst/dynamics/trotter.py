"""Trotter circuits for a Hamiltonian."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, TypeAlias

from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterExpression
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import Pauli
from qiskit.synthesis import SuzukiTrotter

from qiskit_csst._checks import as_count, as_positive
from qiskit_csst.dynamics.inputs import StateLike, as_hamiltonian, preparation
from qiskit_csst.dynamics.sources import CircuitSource
from qiskit_csst.operators.observables import ObservableLike

Angle: TypeAlias = float | ParameterExpression
Step = list[tuple[str, tuple[int, ...], float]]  # Pauli, qubits, and angle per unit time

MAX_ROTATIONS = 10**6

_EXCHANGE = ("XX", "YY", "ZZ")


def trotter(
    hamiltonian: ObservableLike,
    initial_state: StateLike,
    *,
    steps: int | None = None,
    step_size: float | None = None,
    order: int = 2,
) -> CircuitSource:
    """Return a source that approximates exp(−iHt) on `initial_state` by a product formula.

    Args:
        hamiltonian: H. Its terms are applied in the order given.
        initial_state: A circuit, a `Statevector` or a label such as "+-01".
        steps: Take this many steps at every time, so that depth and noise stay the same.
        step_size: Take whole steps of this size and one shorter step, so that the Trotter error
            stays small while depth grows with time.
        order: 1, or an even order of Suzuki's formula.
    """
    if (steps is None) == (step_size is None):
        raise ValueError(
            "Give exactly one of steps (the same depth at every time) and step_size (depth that "
            f"grows with time), but got steps={steps} and step_size={step_size}."
        )
    if as_count("order", order) not in (1, 2, 4, 6, 8):
        raise ValueError(f"order must be 1, 2, 4, 6 or 8, but got {order}.")
    generator = as_hamiltonian(hamiltonian)
    start = preparation(initial_state, generator.num_qubits)
    expanded = SuzukiTrotter(order).expand(PauliEvolutionGate(generator, 1.0))
    step = [(label, tuple(qubits), float(angle)) for label, qubits, angle in expanded if label]
    if step_size is not None:
        size = as_positive("step_size", step_size)
        return CircuitSource(GrowingSteps(start, step, size), generator)
    steps = as_count("steps", steps)
    _check_size(step, steps)
    return CircuitSource(_evolve(start, step, [1 / steps] * steps, Parameter("t")), generator)


@dataclass(frozen=True, eq=False)
class GrowingSteps:
    """The circuit for a time: whole steps of one size, and one shorter step."""

    start: QuantumCircuit
    step: Step
    size: float

    def __call__(self, time: float) -> QuantumCircuit:
        whole = math.floor(abs(time) / self.size + 1e-9)
        _check_size(self.step, whole)
        rest = abs(time) - whole * self.size
        durations = [self.size] * whole + [rest] * (rest > 1e-9 * self.size)
        return _evolve(self.start, self.step, durations, math.copysign(1, time))


def _check_size(step: Step, count: int) -> None:
    if count * len(step) > MAX_ROTATIONS:
        raise ValueError(
            f"{count} Trotter steps of {len(step)} rotations exceed the limit of {MAX_ROTATIONS}. "
            "Take fewer, larger steps."
        )


def _evolve(
    start: QuantumCircuit, step: Step, durations: list[float], unit: Angle
) -> QuantumCircuit:
    """Append one step for each of `durations`, which are multiples of `unit`."""
    circuit = start.copy()
    for qubits, angles in _merged(step, durations):
        if len(angles) > 1:
            _exchange(circuit, qubits, *(angles.get(label, 0) * unit for label in _EXCHANGE))
            continue
        ((label, angle),) = angles.items()
        if label in ("X", "Y", "Z", *_EXCHANGE):
            getattr(circuit, f"r{label.lower()}")(angle * unit, *qubits)
        else:
            rotation = PauliEvolutionGate(Pauli(label[::-1]), angle * unit / 2)
            circuit.compose(rotation.definition, qubits, inplace=True)
    return circuit


def _merged(step: Step, durations: list[float]) -> list[tuple[tuple[int, ...], dict[str, float]]]:
    """Join commuting rotations that meet on the same qubits, such as the ends of two steps."""
    blocks: list[tuple[tuple[int, ...], dict[str, float]]] = []
    latest: dict[int, tuple[Any, dict[str, float]]] = {}
    for duration in durations:
        for label, qubits, angle in step:
            kind = (qubits, label in _EXCHANGE or label)
            previous = latest.get(qubits[0], (None, {}))
            if previous[0] != kind or any(latest[qubit] is not previous for qubit in qubits):
                previous = (kind, {})
                blocks.append((qubits, previous[1]))
                latest.update(dict.fromkeys(qubits, previous))
            previous[1][label] = previous[1].get(label, 0) + angle * duration
    return blocks


def _exchange(
    circuit: QuantumCircuit, qubits: tuple[int, ...], xx: Angle, yy: Angle, zz: Angle
) -> None:
    """Append rxx, ryy and rzz in three CX (Vatan and Williams).

    The transpiler would spend six, since it cannot merge gates whose angles are still unbound.
    """
    a, b = qubits
    quarter = math.pi / 2
    circuit.rz(quarter, b)
    circuit.cx(b, a)
    circuit.rz(zz + quarter, a)
    circuit.ry(xx + quarter, b)
    circuit.cx(a, b)
    circuit.ry(-yy - quarter, b)
    circuit.cx(b, a)
    circuit.rz(-quarter, a)
