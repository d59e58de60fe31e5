"""Overlaps and higher moments."""

import itertools
from dataclasses import replace
from functools import reduce

import numpy as np
import pytest
from qiskit.quantum_info import DensityMatrix, partial_trace, random_density_matrix
from qiskit_aer import AerSimulator, noise

import qiskit_csst as csst
from qiskit_csst.estimation.moments import pair_kernel
from tests.estimation.repeats import assert_honest, assert_unbiased, repeated
from tests.helpers import assert_within_errors, lopsided

RHO = random_density_matrix(8, rank=2, seed=1)
SIGMA = DensityMatrix(0.7 * RHO.data + 0.3 * DensityMatrix(lopsided(3)).data)
OVERLAP = np.vdot(RHO.data, SIGMA.data).real


def moments(state, transposed, orders=(2, 3, 4)):
    matrix = state.partial_transpose(transposed).data
    return np.array([[np.trace(np.linalg.matrix_power(matrix, k)).real] for k in orders])


@pytest.mark.parametrize("order", [2, 3, 4])
def test_kernels_equal_the_sum_over_all_tuples(order):
    real, imaginary = np.random.default_rng(order).normal(size=(2, 6, 3, 3))
    batches = real + real.swapaxes(1, 2) + 1j * (imaginary - imaginary.swapaxes(1, 2))
    tuples = [one for one in itertools.permutations(range(6), order) if {1, 4} <= set(one)]
    slow = np.mean([np.trace(reduce(np.matmul, batches[list(one)])) for one in tuples])
    assert pair_kernel(batches, order)[1, 4] == pytest.approx(slow)


def test_few_shots_give_the_textbook_u_statistic():
    shadows = repeated(RHO, 1, 7)
    (unitaries,), (bits,) = shadows.to_arrays()
    snapshots = []
    for setting, (shot,) in zip(unitaries, bits, strict=True):
        own = [
            3 * np.outer(u[b].conj(), u[b]) - np.eye(2) for u, b in zip(setting, shot, strict=True)
        ]
        snapshots.append(np.kron(own[2].T, own[0]))
    slow = [
        np.mean([np.trace(reduce(np.matmul, one)) for one in itertools.permutations(snapshots, k)])
        for k in (1, 2, 3, 4)
    ]
    found = csst.trace_moment(shadows, [1, 2, 3, 4], [2, 0], transposed=[2])
    assert found.labels == ("p1", "p2", "p3", "p4")
    np.testing.assert_allclose(found.values[:, 0], slow)


@pytest.mark.parametrize(
    ("ensemble", "settings", "shots"),
    [
        ("local_haar", 1000, 1),
        ("local_haar", 60, 300),
        ("local_pauli", 50, 100),
        ("global_clifford", 100, 5),
    ],
)
@pytest.mark.filterwarnings("ignore:Only 50 settings measure")
def test_moments_are_covered(ensemble, settings, shots):
    found = csst.trace_moment(
        repeated(RHO, 50, settings, shots, ensemble), [2, 3, 4], transposed=[1]
    )
    assert_honest(found, moments(RHO, [1]), widest=2)


def test_moments_of_a_subsystem_on_a_fixed_design_with_sorted_shots():
    options = {"num_settings": 9, "shots_per_setting": 300, "ensemble": "balanced", "seed": 1}
    bases, bits = csst.run(csst.plan(RHO, range(50), **options), seed=1).to_arrays()
    order = np.argsort(bits @ [1, 2, 4], axis=2)[..., None]
    shadows = csst.Shadows.from_arrays(bases, np.take_along_axis(bits, order, axis=2))
    part = partial_trace(RHO, [1])
    assert_honest(
        csst.trace_moment(shadows, [3, 4], [2, 0], transposed=[2]), moments(part, [1], (3, 4))
    )
    assert_honest(csst.overlap(shadows, shadows, [0, 2]), part.purity().real)
    np.testing.assert_array_equal(
        csst.trace_moment(shadows, 2, [0, 2]).values, csst.purity(shadows, [0, 2]).values
    )


@pytest.mark.parametrize("share", [1 / 3, 0.7])
def test_the_p3_test_on_werner_states(share):
    """The least entangled has p₃ = p₂² exactly, so a third of the singlet tests false alarms."""
    singlet = np.array([0, 1, -1, 0]) / 2**0.5
    state = DensityMatrix(share * np.outer(singlet, singlet) + (1 - share) * np.eye(4) / 4)
    found = csst.trace_moment(repeated(state, 60, 60, 100), [2, 3], transposed=[0])
    witness = found.derive(lambda rows: {"violation": rows["p2"] ** 2 - rows["p3"]})
    p2, p3 = moments(state, [0], (2, 3))
    assert_honest(witness, p2**2 - p3)
    assert (witness.values > 4 * witness.stderr).mean() == (share > 0.5)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({}, {}),
        ({}, {"shot_seed": 3}),
        ({}, {"shot_seed": 3, "seed": 4}),
        ({"shots": 1}, {"shots": 1}),
        ({"ensemble": "local_pauli"}, {"ensemble": "local_pauli", "shot_seed": 3}),
        ({"ensemble": "local_pauli", "settings": 300, "shots": 1}, {"shot_seed": 3}),
    ],
    ids=["one seed", "same settings", "other settings", "single shots", "Paulis", "two ensembles"],
)
@pytest.mark.filterwarnings("ignore:Only 30 settings measure")
def test_overlaps_are_covered(first, second):
    sizes = {"repeats": 80, "settings": 30, "shots": 30}
    found = csst.overlap(repeated(RHO, **sizes | first), repeated(SIGMA, **sizes | second))
    assert_honest(found, OVERLAP, widest=2)


@pytest.mark.parametrize("ensemble", ["local_pauli", "global_clifford"])
def test_too_few_stabilizer_settings_get_a_warning(ensemble):
    shadows = repeated("000", 1, 30, 30, ensemble)
    with pytest.warns(
        csst.CsstWarning, match="Only 30 settings measure the Paulis of these 3 qubits"
    ):
        csst.trace_moment(shadows, 3)


def test_qubits_in_other_places_get_a_warning():
    first, second, far = (
        csst.run(csst.plan("0101", qubits=qubits, num_settings=300, seed=1), seed=1)
        for qubits in ([0, 1], [1, 0], [2, 3])
    )
    assert_within_errors(csst.overlap(first, far, {0, 1}), 1)
    with pytest.warns(csst.CsstWarning, match=r"\[0, 1\] of the first run with \[1, 0\]"):
        assert_within_errors(csst.overlap(first, second), 0)


def test_shared_settings_are_found_in_any_order():
    first, second = repeated("000", 100, 12, 50), repeated("000", 100, 12, 50, shot_seed=3)
    unitaries, bits = second.to_arrays()
    for rows in (np.s_[:, ::-1], np.s_[:, 4:]):
        other = csst.Shadows.from_unitaries(unitaries[rows].astype(np.complex64), bits[rows])
        assert_unbiased(csst.overlap(first, other), 1)


def test_the_fidelity_between_devices_counts_what_cancels():
    first, second = repeated(RHO, 60, 30, 300), repeated(SIGMA, 60, 30, 300, shot_seed=3)
    found = csst.overlap(first, second, purities=True)
    ratio = found.derive(lambda rows: {"F": rows["overlap"] / rows["first purity"]})
    assert_honest(found, [OVERLAP, RHO.purity().real, SIGMA.purity().real])
    assert_honest(ratio, OVERLAP / RHO.purity().real, widest=2.5)
    assert np.median(ratio.stderr / ratio.values) < np.median(found.stderr / found.values) / 1.5


@pytest.mark.parametrize("ensemble", ["local_haar", "local_pauli"])
def test_each_run_is_corrected_by_its_own_calibration(ensemble):
    runs, options = [], {"num_settings": 200, "shots_per_setting": 100, "calibration": True}
    for seed, error in enumerate((0.05, 0.2)):
        model = noise.NoiseModel()
        model.add_all_qubit_readout_error([[0.98, 0.02], [error, 1 - error]])
        experiment = csst.plan(lopsided(2), ensemble=ensemble, seed=seed, **options)
        runs.append(csst.run(experiment, AerSimulator(noise_model=model), seed=seed))
    assert_within_errors(found := csst.overlap(*runs, purities=True), 1)
    assert found.stderr.max() < 0.08 and found.shared_stderr.all()
    assert csst.overlap(*runs, correct_readout=False).values < 0.8
    truth = moments(DensityMatrix(lopsided(2)), [0])
    assert_within_errors(csst.trace_moment(runs[1], [2, 3, 4], transposed=[0]), truth)


def test_runs_meet_at_their_common_times():
    source, options = csst.lindblad("X", "0"), {"num_settings": 300, "shots_per_setting": 10}
    first = csst.run(csst.plan(source, [0, 0.5, 1], seed=1, **options), seed=1)
    second = csst.run(csst.plan("0", [0.5, 0.7, 1], seed=2, **options), seed=2)
    with pytest.warns(csst.CsstWarning, match="only the 2 that they share"):
        found = csst.overlap(first, second)
    assert_within_errors(found, np.cos(found.times[found.slices]) ** 2)
    with pytest.raises(ValueError, match="none in common"):
        csst.overlap(first, replace(second, times=second.times + 5))


def test_a_mitigated_run_says_that_these_are_not():
    shadows = csst.run(csst.plan(lopsided(2), num_settings=300, mitigation=True, seed=1), seed=1)
    for work in (
        lambda **k: csst.overlap(shadows, shadows, **k),
        lambda **k: csst.trace_moment(shadows, 3, **k),
    ):
        with pytest.warns(csst.CsstWarning, match="device's own values"):
            work()
        with pytest.raises(ValueError, match="cannot be mitigated"):
            work(mitigate=True)


def of(state="000", **options):
    return csst.run(csst.plan(state, num_settings=20, seed=1, **options), seed=1)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: csst.trace_moment(of(), 5), "from 1 to 4"),
        (lambda: csst.trace_moment(of(), 0), "at least 1"),
        (lambda: csst.trace_moment(of(), [3, 3]), "distinct"),
        (lambda: csst.trace_moment(of(), 3, [1, 2], transposed=[0]), "among the qubits"),
        (lambda: csst.trace_moment(of("0" * 9), 3), "at most 8"),
        (lambda: csst.trace_moment(of(ensemble="local_real"), 3), "never measures"),
        (lambda: csst.overlap(of(), of(ensemble="local_real")), "never measures"),
        (lambda: csst.overlap(of(), of(ensemble="global_clifford")), "needs local ensembles"),
        (lambda: csst.overlap(of(), of("00")), "measured 3 and 2 qubits"),
        (lambda: csst.overlap(of("0" * 11), of("0" * 11)), "at most 10"),
    ],
)
def test_bad_input(work, message):
    with pytest.raises(ValueError, match=message):
        work()
