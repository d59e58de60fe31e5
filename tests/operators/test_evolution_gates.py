"""exp(−1.5i (X + Z)) means its product formula everywhere: here rx(3), then rz(3)."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import AnnotatedOperation, Gate, InverseModifier, Parameter, PowerModifier
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.primitives import StatevectorSampler
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.synthesis import LieTrotter, QDrift
from qiskit_aer import AerSimulator

import qiskit_csst as csst
from tests.helpers import assert_within_errors, true_values

SUM = SparsePauliOp(["X", "Z"])
GATE = PauliEvolutionGate(SUM, 1.5)
AXES = ["X", "Y", "Z"]


def circuit_of(*operations):
    circuit = QuantumCircuit(1)
    for operation in operations:
        circuit.append(operation, [0])
    return circuit


def formula(steps=1, angle=3):
    circuit = QuantumCircuit(1)
    for _ in range(steps):
        circuit.rx(angle, 0)
        circuit.rz(angle, 0)
    return circuit


class Custom(Gate):
    def __init__(self):
        super().__init__("custom", 1, [])

    def _define(self):
        self.definition = circuit_of(GATE)


FINE = PauliEvolutionGate(SUM, 1.5, synthesis=LieTrotter(reps=3))
FORMS = {
    "plain": (circuit_of(GATE), formula()),
    "own synthesis, twice": (circuit_of(FINE, FINE), formula(6, 1)),
    "list": (circuit_of(PauliEvolutionGate(list(SUM), 1.5)), formula()),
    "nested": (circuit_of(circuit_of(circuit_of(GATE).to_gate()).to_instruction()), formula()),
    "subclass": (circuit_of(Custom()), formula()),
    "inverse": (circuit_of(AnnotatedOperation(GATE, InverseModifier())), formula().inverse()),
    "power": (circuit_of(AnnotatedOperation(GATE, PowerModifier(2))), formula(2)),
}


@pytest.mark.parametrize("form", FORMS)
def test_sources_targets_and_initial_states_agree(form):
    circuit, meant = FORMS[form]
    truth = true_values(meant, AXES)
    for source in (circuit, csst.lindblad("Z", circuit), csst.trotter("Z", circuit, steps=1)):
        np.testing.assert_allclose(csst.exact(source, [0], AXES), truth, atol=1e-9)
    shadows = csst.run(csst.plan(circuit, num_settings=3000, seed=1), seed=1)
    assert_within_errors(csst.estimate(shadows, AXES, estimator="mean"), truth)
    np.testing.assert_allclose(
        csst.fidelity(shadows, circuit).values, csst.fidelity(shadows, Statevector(meant)).values
    )


@pytest.mark.parametrize("kind", ["aer", "device", "sampler"])
def test_every_backend_runs_the_same_formula(kind):
    backend = {
        "aer": AerSimulator(),
        "device": GenericBackendV2(2, noise_info=False, seed=0),
        "sampler": StatevectorSampler(),
    }[kind]
    step = PauliEvolutionGate(SUM, Parameter("t"), synthesis=LieTrotter(reps=2))
    experiment = csst.plan(
        circuit_of(step, step), [1.5], num_settings=30, shots_per_setting=50, seed=1
    )
    estimates = csst.estimate(csst.run(experiment, backend, seed=1), AXES)
    assert_within_errors(estimates, true_values(formula(4, 1.5), AXES))


def test_a_random_formula_is_drawn_once():
    circuit = circuit_of(PauliEvolutionGate(SUM, 1.5, synthesis=QDrift(reps=2, seed=1)))
    shadows = csst.run(csst.plan(circuit, num_settings=3000, seed=1), seed=1)
    assert_within_errors(csst.fidelity(shadows, circuit), 1)
    first, again = (csst.exact(s, [0], AXES) for s in (circuit, csst.lindblad("Z", circuit)))
    np.testing.assert_allclose(first, again, atol=1e-9)


def test_processes_and_their_inputs_agree():
    circuit = circuit_of(GATE)
    shadows = csst.run(csst.plan(csst.process(circuit), num_settings=100, seed=1), seed=1)
    for read in (
        lambda target: csst.process_fidelity(shadows, target),
        lambda state: csst.estimate(shadows, AXES, input_state=state),
    ):
        np.testing.assert_allclose(read(circuit).values, read(formula()).values, atol=1e-9)


def test_control_flow_and_controls():
    looped = QuantumCircuit(1, 1)
    looped.measure(0, 0)
    with looped.for_loop(range(2)), looped.if_test((0, 0)):
        looped.append(GATE, [0])
    np.testing.assert_allclose(csst.exact(looped, None, AXES), true_values(formula(2), AXES))

    def controlled(gate):
        circuit = QuantumCircuit(2)
        circuit.h(0)
        circuit.append(gate, [0, 1])
        return circuit

    labels, meant = csst.paulis(2, 2), controlled(formula().to_gate().control())
    wrapped = circuit_of(GATE).to_gate()
    for gate in (GATE.control(), wrapped.control(annotated=False), wrapped.control(annotated=True)):
        for source in (controlled(gate), csst.lindblad("ZZ", controlled(gate))):
            values = csst.exact(source, [0], labels)
            np.testing.assert_allclose(values, true_values(meant, labels), atol=1e-9)
