import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import (
    Choi,
    DensityMatrix,
    Kraus,
    Operator,
    SparsePauliOp,
    process_fidelity,
)

import qiskit_csst as csst
from tests.helpers import assert_within_errors, ghz, lopsided, true_values

DAMPING = Kraus([np.diag([1, 0.8]), np.array([[0, 0.6], [0, 0]])])
CHANNEL = Kraus(lopsided(2)).compose(DAMPING, [0])


@pytest.mark.parametrize("ensemble", ["local_pauli", "global_clifford"])
def test_choi_state_outputs_and_fidelity_of_a_channel(ensemble, tmp_path):
    experiment = csst.plan(
        csst.process(CHANNEL), ensemble=ensemble, num_settings=1500, shots_per_setting=8, seed=1
    )
    assert experiment.circuits()[0].num_qubits == 2
    csst.run(experiment, seed=1).save(tmp_path / "process")
    shadows, choi = csst.load(tmp_path / "process"), DensityMatrix(Choi(CHANNEL).data / 4)
    labels = csst.paulis(4, 2)
    np.testing.assert_allclose(
        csst.exact(csst.process(CHANNEL), None, labels), true_values(choi, labels), atol=1e-9
    )
    assert_within_errors(csst.estimate(shadows, labels), true_values(choi, labels))
    assert_within_errors(csst.purity(shadows), choi.purity().real)

    outputs = ["IY", "XZ", SparsePauliOp(["ZI", "II"], [1, 2])]
    truth = true_values(DensityMatrix.from_label("r1").evolve(CHANNEL), outputs)
    for estimator in ("auto", "mean", "truncated"):
        assert_within_errors(
            csst.estimate(shadows, outputs, input_state="r1", estimator=estimator), truth
        )
        for target in (lopsided(2), Operator(lopsided(2))):
            found = csst.process_fidelity(shadows, target, estimator=estimator)
            assert_within_errors(found, process_fidelity(CHANNEL, Operator(lopsided(2))))


def test_error_bars_know_that_a_settings_shots_share_its_input():
    experiment = csst.plan(
        csst.process(DAMPING), np.arange(60), num_settings=60, shots_per_setting=50, seed=1
    )
    estimates = csst.estimate(csst.run(experiment, seed=1), "IZ")
    assert np.std((estimates.values - 0.36) / estimates.stderr) == pytest.approx(
        1, abs=4 / np.sqrt(120)
    )


def test_a_process_in_time_with_calibration():
    circuit, times = QuantumCircuit(1), np.array([0.3, 1.4])
    circuit.rx(Parameter("t"), 0)
    shadows = csst.run(
        csst.plan(csst.process(circuit), times, num_settings=600, calibration=64, seed=1), seed=1
    )
    assert_within_errors(csst.estimate(shadows, "Y", input_state="0"), -np.sin(times))


def test_clifford_process_beyond_dense_sizes():
    shadows = csst.run(
        csst.plan(csst.process(ghz(6)), ensemble="global_clifford", num_settings=500, seed=1),
        seed=1,
    )
    assert_within_errors(csst.process_fidelity(shadows, ghz(6)), 1)


def test_bad_processes():
    with pytest.raises(ValueError, match="preserve trace"):
        csst.process(Operator(np.diag([1, 2])))
    with pytest.raises(TypeError, match="A process is"):
        csst.process(csst.lindblad("Z", "0"))
    with pytest.raises(ValueError, match="of a state"):
        csst.process_fidelity(csst.run(csst.plan("00", num_settings=2)), np.eye(2))


def test_a_bare_evolution_gate_means_its_product_formula():
    gate, circuit = PauliEvolutionGate(SparsePauliOp(["X", "Z"]), 1.5), QuantumCircuit(1)
    circuit.append(gate, [0])
    shadows = csst.run(csst.plan(csst.process(circuit), num_settings=2000, seed=1), seed=1)
    assert_within_errors(csst.process_fidelity(shadows, gate), 1)
