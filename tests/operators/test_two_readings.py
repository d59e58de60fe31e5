import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Clifford, SparsePauliOp

import qiskit_csst as csst
from qiskit_csst.operators.states import check_one_reading
from tests.helpers import ghz


def shadows_of(qubits):
    """Only qubit 0 of the source is 1."""
    source = csst.lindblad("III", "001")
    return csst.run(csst.plan(source, [0], qubits=qubits, num_settings=600, seed=1), seed=1)


def test_a_reordered_whole_is_read_in_the_measured_order_with_a_warning():
    shadows = shadows_of([2, 0, 1])
    with pytest.warns(csst.CsstWarning, match="'IIZ' has two.*qubit 2 of the source.*increasing"):
        assert csst.estimate(shadows, ["ZZZ", "IIZ"]).values[1, 0] > 0.9
    for call in (
        lambda: csst.fidelity(shadows, "001"),
        lambda: csst.drift_test(shadows, "IIZ", permutations=19),
        lambda: csst.budget("IIZ", precision=0.1, qubits=[2, 0, 1], ensembles="direct"),
    ):
        with pytest.warns(csst.CsstWarning, match="two readings"):
            call()


@pytest.mark.parametrize(
    ("qubits", "observable", "value"),
    [
        ([2, 0], "IIZ", -1),
        ([2, 0], "IZ", 1),
        ([0, 1, 2], "IIZ", -1),
        ([0, 2, 1], "IIZ", -1),
        ([2, 0, 1], "ZZZ", -1),
        ([2, 0, 1], "III", 1),
        ([2, 0, 1], SparsePauliOp(["IIZ", "IZI", "ZII"]), 1),
    ],
)
def test_one_reading_is_silent(qubits, observable, value):
    estimates = csst.estimate(shadows_of(qubits), observable, estimator="matched")
    np.testing.assert_allclose(estimates.values, value)


def test_stabilizer_targets_are_compared_as_states():
    order = [*range(1, 12), 0]
    check_one_reading(Clifford(ghz(12)), order, 12)
    flipped, turned = QuantumCircuit(12), QuantumCircuit(12)
    flipped.x(3)
    turned.h(3)
    for circuit in (flipped, turned):
        check_one_reading(Clifford(circuit), [1, 0, *range(2, 12)], 12)
        with pytest.warns(csst.CsstWarning, match="two readings"):
            check_one_reading(Clifford(circuit), order, 12)
