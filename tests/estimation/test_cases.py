"""Small inputs that have broken other software, with the right answers."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

import qiskit_csst as csst
from tests.helpers import assert_within_errors, ghz


def circuit(num_qubits, *gates):
    built = QuantumCircuit(num_qubits)
    for name, *arguments in gates:
        getattr(built, name)(*arguments)
    return built


def measure(source, num_settings=4000, **options):
    return csst.run(csst.plan(source, num_settings=num_settings, seed=1, **options), seed=1)


@pytest.mark.parametrize(
    "estimator", ["auto", "mean", "matched", "median_of_means", "truncated", "ls", "rls"]
)
@pytest.mark.parametrize("ensemble", ["local_pauli", "global_clifford"])
@pytest.mark.parametrize(
    ("source", "observables", "answers"),
    [
        (circuit(2, ("x", 1)), ["ZI", "IZ"], [-1, 1]),
        (circuit(1, ("h", 0), ("s", 0)), ["Y"], [1]),
        (circuit(1, ("rx", 0.5, 0)), ["Y"], [-0.479426]),
        (ghz(2), ["XX", "ZZ", "YY"], [1, 1, -1]),
        (QuantumCircuit(4), [SparsePauliOp(["IIII", "IZIZ"], [2.5, 1])], [3.5]),
        (ghz(2).compose(circuit(2, ("rx", 0.5, 0))), [np.diag([1, 0, 0, 0])], [0.469396]),
    ],
    ids=["bit order", "plus Y", "minus Y", "Y is not X", "identity term", "matrix"],
)
def test_known_values(source, observables, answers, ensemble, estimator):
    estimates = csst.estimate(measure(source, ensemble=ensemble), observables, estimator=estimator)
    assert_within_errors(estimates, np.array(answers)[:, None])
    assert estimates.stderr.max() < 0.1


def test_error_bar_counts_settings_not_shots():
    estimates = csst.estimate(measure("0", 100, shots_per_setting=100), "Z", estimator="mean")
    # The bar itself scatters by 0.005, with the number of Z settings.
    assert estimates.stderr[0, 0] == pytest.approx(0.141, abs=0.02)


def test_purity_of_a_complex_state():
    assert_within_errors(csst.purity(measure(circuit(1, ("h", 0), ("s", 0))), [0]), 1)


@pytest.mark.parametrize(
    "estimator", ["auto", "mean", "matched", "median_of_means", "truncated", "ls", "rls"]
)
def test_never_measured_is_no_data(estimator):
    with pytest.warns(csst.CsstWarning, match="no data for 1 of 2"):
        estimates = csst.estimate(
            measure("0" * 12, 100), ["Z" * 12, "I" * 11 + "Z"], estimator=estimator
        )
    np.testing.assert_array_equal(estimates.missing, [[True], [False]])
    assert estimates.stderr[0, 0] == np.inf
    assert "ZZZZZZZZZZZZ: no data" in repr(estimates)


def test_weight_forty_does_not_overflow():
    shadows = csst.Shadows.from_arrays(np.full((1, 40), 2), np.zeros((1, 40), int))
    estimates = csst.estimate(shadows, "Z" * 40, estimator="mean")
    assert estimates.values[0, 0] == pytest.approx(1.2158e19, rel=1e-4)
    assert estimates.stderr[0, 0] >= 0.99 * estimates.values[0, 0]


def test_median_of_means_uses_every_setting():
    def median(bits):
        shadows = csst.Shadows.from_arrays(
            np.full((10, 1), 2), bits[:, None], ensemble=csst.LocalEnsemble("Z")
        )
        return csst.estimate(shadows, "Z", estimator=csst.MedianOfMeans(6)).values[0, 0]

    rng = np.random.default_rng(0)
    mattered = np.zeros(10, bool)
    for bits in rng.integers(2, size=(20, 10)):
        value = median(bits)
        assert np.isfinite(value)
        mattered |= [median(bits ^ flip) != value for flip in np.eye(10, dtype=int)]
    assert mattered.all()


def test_calibration_covers_every_measured_qubit_and_no_other():
    shadows = measure("1+0", qubits=[0, 2], calibration=True)
    assert_within_errors(csst.estimate(shadows, ["ZIZ", "ZII"]), -1)
    with pytest.raises(ValueError, match="only qubits"):
        csst.estimate(shadows, "IXI")


def test_a_median_of_mostly_empty_groups_warns_on_a_time_series():
    shadows = csst.run(csst.plan("000", np.arange(8), num_settings=200, seed=1), seed=1)
    csst.estimate(shadows, "IIZ", estimator="median_of_means")
    with pytest.warns(csst.CsstWarning, match="'ZZZ', too few for 10 groups"):
        csst.estimate(shadows, ["IIZ", "ZZZ"], estimator="median_of_means")
