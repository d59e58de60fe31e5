"""Haar-random settings: their circuits, their simulation, their files and others' data."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import Operator, Statevector
from qiskit_aer import AerSimulator, noise
from scipy import stats

import qiskit_csst as csst
from qiskit_csst.ensembles.axes import axes_of, unitaries_of
from tests.helpers import assert_within_errors, ghz, lopsided, true_values

DATA = Path(__file__).parents[1] / "data"
HAAR = {"ensemble": "local_haar", "seed": 1}
STATE, LABELS = lopsided(3), csst.paulis(3, 2)


def haar(*shape, seed=0):
    return stats.unitary_group.rvs(2, int(np.prod(shape)), seed).reshape(*shape, 2, 2)


def measured_by_qiskit(state, unitaries, shots, rng):
    n, bits = unitaries.shape[1], []
    for setting in unitaries:
        turned = Statevector(state)
        for qubit, unitary in enumerate(setting):
            turned = turned.evolve(Operator(unitary), [qubit])
        bits.append(rng.choice(2**n, shots, p=turned.probabilities())[:, None] >> np.arange(n) & 1)
    return np.array(bits)


def test_others_unitaries_give_the_state():
    unitaries = haar(60, 3)
    bits = measured_by_qiskit(STATE, unitaries, 400, np.random.default_rng(1))
    shadows = csst.Shadows.from_unitaries(unitaries.astype(np.complex64), bits)
    found = csst.estimate(shadows, LABELS)
    assert_within_errors(found, true_values(STATE, LABELS))
    assert found.stderr.max() < 0.04
    again = csst.Shadows.from_unitaries(*shadows.to_arrays())
    np.testing.assert_allclose(csst.estimate(again, LABELS).values, found.values, atol=1e-12)


def test_axes_and_unitaries_undo_each_other_at_the_poles_too():
    axes = np.vstack([np.eye(3), -np.eye(3), axes_of(haar(20))])
    unitaries = unitaries_of(axes)
    assert all(Operator(one).is_unitary() for one in unitaries)
    np.testing.assert_allclose(axes_of(unitaries), axes, atol=1e-12)


def test_circuits_are_those_of_paulis_with_other_angles():
    options = {"num_settings": 150, "shots_per_setting": 30}
    experiment = csst.plan(STATE, **options, **HAAR)
    ((circuit, _, _),) = experiment.pubs()
    (plain,) = csst.plan(STATE, **options).circuits()
    assert (circuit.count_ops(), circuit.depth()) == (plain.count_ops(), plain.depth())
    sampler = StatevectorSampler(seed=np.random.default_rng(1))
    shadows = experiment.to_shadows(sampler.run(experiment.pubs()).result())
    assert_within_errors(csst.estimate(shadows, LABELS), true_values(STATE, LABELS))
    with pytest.raises(ValueError, match="integer seed"):
        experiment.to_shadows(StatevectorSampler(seed=1).run(experiment.pubs()).result())


def test_basis_changes_turn_each_axis_to_zero():
    experiment = csst.plan("0", num_settings=5, **HAAR)
    for change, (axis,) in zip(experiment.basis_changes(), experiment.settings[0], strict=True):
        gates = change.definition.remove_final_measurements(inplace=False)
        np.testing.assert_allclose(axes_of(Operator(gates).data), axis, atol=1e-12)


def test_noise_in_the_basis_change_is_simulated_as_aer_does():
    model = noise.NoiseModel(["cx", "rz", "sx"])
    model.add_all_qubit_quantum_error(noise.amplitude_damping_error(0.1), "sx")
    backend = AerSimulator(noise_model=model)
    experiment = csst.plan(lopsided(2), num_settings=12, shots_per_setting=1000, **HAAR)
    by_tables = csst.run(experiment, backend, seed=1).to_arrays()[1].mean(axis=2)
    backend = AerSimulator(noise_model=model, method="statevector")
    by_shots = csst.run(experiment, backend, seed=2).to_arrays()[1].mean(axis=2)
    assert np.abs(by_tables - by_shots).max() < 4.2 * (2 * 0.25 / 1000) ** 0.5


def test_wide_clifford_circuits_are_not_taken_for_stabilizer_ones():
    options = {"num_settings": 200, "shots_per_setting": 5, **HAAR}
    experiment, labels = csst.plan(ghz(30), **options), ["Z3 Z29", "X4", "Y0 Z1"]
    assert_within_errors(csst.estimate(csst.run(experiment, seed=1), labels), [[1], [0], [0]])
    model = noise.NoiseModel(["cx", "rz", "sx"])
    model.add_quantum_error(noise.pauli_error([("XI", 0.2), ("II", 0.8)]), "cx", [10, 11])
    with pytest.warns(csst.CsstWarning, match="tensor network"):
        shadows = csst.run(experiment, AerSimulator(noise_model=model), seed=1)
    assert_within_errors(csst.estimate(shadows, labels), [[0.6], [0], [0]])


def test_a_mitigated_run_is_saved_and_resumed(tmp_path):
    options = {"num_settings": 60, "calibration": 32, "mitigation": True, **HAAR}
    shadows = csst.run(csst.plan(STATE, **options), directory=tmp_path / "run", seed=1)
    shadows.save(tmp_path / "saved.npz")
    resumed = csst.run(csst.plan(STATE, **options), directory=tmp_path / "run", seed=1)
    for other in (resumed, csst.load(tmp_path / "saved.npz"), csst.load(tmp_path / "run")):
        assert other.ensemble == shadows.ensemble
        for a, b in zip(shadows._all_records(), other._all_records(), strict=True):
            assert a.variant == b.variant and a.settings.dtype == b.settings.dtype
            assert np.array_equal(a.settings, b.settings) and np.array_equal(a.bits, b.bits)
    with pytest.raises(ValueError, match="very same shots"):
        shadows.merge(resumed)


def test_version_3_opens():
    shadows = csst.load(DATA / "shadows_v3_haar.npz")
    assert "local_haar, calibrated, with mitigation" in repr(shadows)
    found = csst.estimate(shadows, ["IX", "IY", "IZ", "ZI"], mitigate=False)
    assert_within_errors(found, [[0], [1], [0], [-1]])


def polar_uniform():
    unitaries, angles = haar(300, 2), np.random.default_rng(0).uniform(0, np.pi, (2, 300, 2))
    polar, azimuth = angles * [[[1]], [[2]]]
    axes = [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]
    return unitaries_of(np.stack(axes, axis=-1)).reshape(unitaries.shape)


@pytest.mark.parametrize(
    ("unitaries", "sign"),
    [
        (polar_uniform(), "evenly"),
        (stats.ortho_group.rvs(2, 60, 0).reshape(30, 2, 2, 2), "evenly"),
        (np.tile(np.eye(2), (10, 3, 1, 1)), "repeats"),
        (np.repeat(haar(20, 2), 10, axis=0), "repeats"),
        (np.repeat(haar(40, 1), 3, axis=1), "not turned independently"),
        (unitaries_of(np.eye(3)[np.random.default_rng(0).integers(3, size=(40, 2))]), "repeats"),
    ],
)
def test_settings_that_are_not_haar_random_warn(unitaries, sign):
    with pytest.warns(csst.CsstWarning, match=f"not Haar-random.*{sign}"):
        csst.Shadows.from_unitaries(unitaries, np.zeros(unitaries.shape[:2], int))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shape", [(1, 1), (3, 40), (500, 3), (4, 50, 2)])
def test_haar_random_settings_do_not_warn(shape):
    shadows = csst.Shadows.from_unitaries(haar(*shape), np.zeros(shape, int))
    assert shadows.num_qubits == shape[-1]
    shared = csst.Shadows.from_unitaries(haar(*shape[-2:]), np.zeros((9, shape[-2], 2, shape[-1])))
    assert len(csst.Shadows.from_unitaries(*shared.to_arrays()).slices) == 9


def test_a_fit_needs_no_random_settings_and_knows_what_they_miss():
    real = stats.ortho_group.rvs(2, 50, 0).reshape(50, 1, 2, 2)
    circuit = QuantumCircuit(1)
    circuit.u(1, 0.4, 0, 0)
    bits = measured_by_qiskit(circuit, real, 200, np.random.default_rng(1))
    with pytest.warns(csst.CsstWarning):
        found = csst.estimate(csst.Shadows.from_unitaries(real, bits), ["X", "Z", "Y"])
    assert found.missing[:, 0].tolist() == [False, False, True]
    assert_within_errors(found.select(["X", "Z"]), true_values(circuit, ["X", "Z"]))


@pytest.mark.parametrize(
    ("unitaries", "bits", "message"),
    [
        (1.001 * haar(4, 2), np.zeros((4, 2)), r"unitaries\[0, 0\].*from the identity"),
        (haar(4, 2).real, np.zeros((4, 2)), "must be unitary"),
        (np.full((4, 2, 2, 2), np.nan), np.zeros((4, 2)), "must be unitary"),
        (haar(4), np.zeros((4, 1)), "of shape"),
        (np.tile(np.eye(4), (4, 1, 1, 1)), np.zeros((4, 1)), "PovmCounts"),
        (haar(4, 2), np.zeros((4, 3)), "need bits of shape"),
        (haar(4, 2), np.full((4, 2), 2), "0 or 1"),
    ],
)
def test_bad_arrays(unitaries, bits, message):
    with pytest.raises(ValueError, match=message):
        csst.Shadows.from_unitaries(unitaries, bits)


def test_bases_are_no_haar_settings():
    with pytest.raises(ValueError, match="from_unitaries"):
        csst.Shadows.from_arrays([[0]], [[0]], ensemble="local_haar")


def test_a_stored_run_resumes(tmp_path):
    """Version 4 of the run directory, with one of its two results missing."""
    directory = shutil.copytree(DATA / "run_v4", tmp_path / "run")
    experiment = csst.plan("01", range(2), num_settings=40, shots_per_setting=5, **HAAR)
    with pytest.warns(csst.CsstWarning, match="not finished"):
        assert csst.load(directory).num_shots == 200
    shadows = csst.run(experiment, directory=directory)
    assert shadows.num_shots == 400
    assert_within_errors(csst.estimate(shadows, ["Z0", "Z1"]), [[-1], [1]])


def test_an_estimator_finds_its_stored_run(tmp_path):
    pubs = [(lopsided(2), ["IY", "ZX"]), (lopsided(1), "Y")]
    first, again = (
        csst.ShadowEstimator(ensemble="local_haar", directory=tmp_path)
        .run(pubs, precision=0.1)
        .result()
        for _ in range(2)
    )
    for one, other in zip(first, again, strict=True):
        np.testing.assert_array_equal(one.data.evs, other.data.evs)
