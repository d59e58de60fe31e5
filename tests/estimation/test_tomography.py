from functools import cache

import numpy as np
import pytest
from qiskit.quantum_info import DensityMatrix, partial_trace, random_hermitian
from scipy.stats import unitary_group

import qiskit_csst as csst
from qiskit_csst.estimation.least_squares import CANDIDATES
from tests.ensembles.enumeration import setting_unitaries
from tests.helpers import lopsided

STATE = DensityMatrix(lopsided(3))

pytestmark = pytest.mark.filterwarnings("ignore:No setting measured")


@cache
def measured(ensemble, num_settings, shots=4):
    """Shadows, and the same data as unitaries and counts."""
    experiment = csst.plan(
        STATE, ensemble=ensemble, num_settings=num_settings, shots_per_setting=shots, seed=1
    )
    shadows = csst.run(experiment, seed=1)
    outcomes = shadows.records[0].bits.reshape(num_settings, shots)
    counts = np.array([np.bincount(row, minlength=8) for row in outcomes])
    return shadows, np.array(setting_unitaries(shadows.ensemble, experiment.settings[0])), counts


def brute_force(unitaries, counts, penalty):
    """Equations 10 and 13 of Zhu, Lukens and Kirby, with the full frame."""
    design = np.einsum("sbi,sbj->sbij", unitaries, unitaries.conj()).reshape(-1, 64)
    frame = design.conj().T @ design + penalty * np.eye(64)
    frequencies = (counts / counts.sum(axis=1, keepdims=True)).ravel()
    return (np.linalg.pinv(frame, 1e-10) @ design.conj().T @ frequencies).reshape(8, 8)


@pytest.mark.parametrize("ensemble", ["local_pauli", "global_clifford"])
@pytest.mark.parametrize("num_settings", [5, 40])
@pytest.mark.parametrize(
    ("options", "penalty"),
    [({"method": "ls"}, 0), ({"method": "rls"}, 0.1), ({"method": "rls", "regularization": 2}, 2)],
)
def test_least_squares_equal_the_full_frame(ensemble, num_settings, options, penalty):
    shadows, unitaries, counts = measured(ensemble, num_settings)
    expected = brute_force(unitaries, counts, penalty)
    effects = np.einsum("sbi,sbj->sbij", unitaries.conj(), unitaries)
    for data in (shadows, csst.PovmCounts(unitaries, counts), csst.PovmCounts(effects, counts)):
        np.testing.assert_allclose(csst.density_matrix(data, **options)[0], expected, atol=1e-9)
        part = partial_trace(DensityMatrix(expected), [1]).reverse_qargs().data
        np.testing.assert_allclose(csst.density_matrix(data, [2, 0], **options)[0], part, atol=1e-9)
    observable = random_hermitian(8, traceless=True, seed=1).data
    estimates = csst.estimate(shadows, observable, estimator=csst.LeastSquares(penalty))
    assert estimates.values[0, 0] == pytest.approx(np.trace(observable @ expected).real)


def test_least_squares_say_what_they_set_to_zero():
    with pytest.warns(csst.CsstWarning, match="No setting measured 56 of the 63"):
        csst.density_matrix(measured("local_pauli", 1)[0], method="ls")


def test_shadow_method_inverts_the_depolarizing_channel():
    shadows, unitaries, counts = measured("global_clifford", 30)
    expected = 9 * np.einsum(
        "sb,sbi,sbj->ij", counts / counts.sum(), unitaries.conj(), unitaries
    ) - np.eye(8)
    for data in (shadows, csst.PovmCounts(unitaries, counts)):
        np.testing.assert_allclose(csst.density_matrix(data)[0], expected, atol=1e-9)


def test_cross_validation_leaves_out_one_setting_at_a_time():
    shadows, unitaries, counts = measured("global_clifford", 12)

    def loss(penalty):
        fits = [
            brute_force(np.delete(unitaries, s, 0), np.delete(counts, s, 0), penalty)
            for s in range(12)
        ]
        predicted = np.einsum("sbi,sij,sbj->sb", unitaries, fits, unitaries.conj()).real
        # The trace is known, so its share of the frequencies is not scored.
        return np.var(predicted - counts / 4, axis=1).sum()

    expected = brute_force(unitaries, counts, min(CANDIDATES, key=loss))
    np.testing.assert_allclose(
        csst.density_matrix(shadows, method="rls", regularization="cv")[0], expected, atol=1e-9
    )


def test_regularization_removes_the_peak_at_interpolation():
    rng = np.random.default_rng(1)
    unitaries = unitary_group.rvs(8, 9, rng)
    chances = np.einsum("sbi,ij,sbj->sb", unitaries, STATE.data, unitaries.conj()).real
    data = csst.PovmCounts(unitaries, rng.multinomial(1, chances))
    options = [{"method": "ls"}, {"method": "rls"}, {"method": "rls", "regularization": "cv"}]
    ls, rls, validated = (
        np.linalg.norm(csst.density_matrix(data, **o)[0] - STATE.data) for o in options
    )
    assert ls > 3 * rls > 3 * validated


def test_physical_projection_is_the_nearest_state():
    import cvxpy

    shadows, *_ = measured("local_pauli", 20)
    nearest = cvxpy.Variable((8, 8), hermitian=True)
    distance = cvxpy.norm(nearest - csst.density_matrix(shadows)[0], "fro")
    cvxpy.Problem(cvxpy.Minimize(distance), [nearest >> 0, cvxpy.trace(nearest) == 1]).solve(
        "SCS", eps=1e-7
    )
    np.testing.assert_allclose(
        csst.density_matrix(shadows, physical=True)[0], nearest.value, atol=1e-3
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: csst.PovmCounts(np.ones((1, 2, 2)), [[1, 0]]), "must be a unitary"),
        (lambda: csst.PovmCounts([[np.diag([2, 1]), np.diag([-1, 0])]], [[1, 0]]), "positive"),
        (lambda: csst.PovmCounts([np.eye(2)], [[0, 0]]), "a shot in each"),
        (lambda: csst.PovmCounts([np.eye(2)], [1, 0]), "Expected unitaries"),
        (lambda: csst.PovmCounts([np.eye(128)], np.ones((1, 128))), "up to 6 qubits"),
        (lambda: csst.density_matrix(csst.PovmCounts([[np.eye(2)]], [[1]])), "no known channel"),
        (lambda: csst.density_matrix(measured("local_pauli", 2)[0], regularization=1), "rls"),
        (lambda: csst.density_matrix(measured("global_real", 2)[0]), "never measures"),
        (lambda: csst.LeastSquares(-1), "above 0"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
