"""Every estimator on Haar-random settings."""

from functools import reduce

import numpy as np
import pytest
from qiskit.quantum_info import DensityMatrix, SparseObservable, partial_trace
from qiskit_aer import AerSimulator, noise
from scipy import stats

import qiskit_csst as csst
from tests.estimation.repeats import assert_honest, assert_unbiased, repeated
from tests.helpers import assert_within_errors, ghz, lopsided, true_values

STATE, LABELS = lopsided(3), csst.paulis(3, 3)
TRUTH = true_values(STATE, LABELS)


def run(state, settings, shots, backend=None, **options):
    options |= {"num_settings": settings, "shots_per_setting": shots}
    return csst.run(csst.plan(state, ensemble="local_haar", seed=1, **options), backend, seed=2)


def test_shadows_and_least_squares_equal_slow_references():
    shadows = run(lopsided(2), 25, 7)
    (unitaries,), (bits,) = shadows.to_arrays()
    snapshots = [
        reduce(np.kron, [3 * np.outer(u[b].conj(), u[b]) - np.eye(2) for u, b in pairs][::-1])
        for setting, shots in zip(unitaries, bits, strict=True)
        for pairs in (zip(setting, shot, strict=True) for shot in shots)
    ]
    mean = np.mean(snapshots, axis=0)
    np.testing.assert_allclose(csst.density_matrix(shadows)[0], mean, atol=1e-12)
    found = csst.estimate(shadows, ["YX", "IZ"], estimator="mean").values
    np.testing.assert_allclose(found, true_values(mean, ["YX", "IZ"]), atol=1e-12)

    counts = [np.bincount(shots @ [1, 2], minlength=4) for shots in bits]
    dense = csst.PovmCounts([np.kron(high, low) for low, high in unitaries], counts)
    for method in ("shadows", "ls", "rls"):
        ours, theirs = (csst.density_matrix(one, method=method) for one in (shadows, dense))
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize(
    "estimator", ["auto", "mean", "median_of_means", "truncated", "ls", csst.LeastSquares("cv")]
)
def test_estimators(estimator):
    assert_within_errors(csst.estimate(run(STATE, 500, 10), LABELS, estimator=estimator), TRUTH)


@pytest.mark.parametrize(("settings", "shots"), [(200, 1), (12, 300), (25, 300), (60, 300)])
def test_bars_cover_in_every_regime(settings, shots):
    shadows = repeated(ghz(3), 100, settings, shots)
    observables = ["IIZ", "ZIZ", "XYY", DensityMatrix(ghz(3)).data]
    assert_honest(csst.estimate(shadows, observables), [0, 1, -1, 1], widest=2)


def test_the_fit_removes_the_noise_of_the_settings():
    shadows = run(STATE, 100, 1000)
    fitted, mean = (csst.estimate(shadows, LABELS, estimator=one) for one in ("auto", "mean"))
    assert np.linalg.norm(fitted.values - TRUTH) < np.linalg.norm(mean.values - TRUTH) / 3


def test_unequal_shots_are_pooled():
    few = csst.run(csst.plan(STATE, num_settings=300, ensemble="local_haar", seed=5), seed=5)
    both = run(STATE, 40, 70).merge(few)
    assert_within_errors(csst.estimate(both, LABELS), TRUTH)
    assert_within_errors(csst.purity(both), 1)


def test_rows_move_together():
    found = csst.estimate(repeated(ghz(2), 100, 60, 20), ["IZ", "ZI", "ZZ"])
    assert_honest(found.derive(lambda rows: {"sum": rows["IZ"] + rows["ZI"]}), 0)


@pytest.mark.parametrize(("settings", "shots"), [(300, 1), (30, 300), (60, 300)])
def test_purities(settings, shots):
    truth = [partial_trace(DensityMatrix(STATE), [q]).purity().real for q in (2, 0)]
    shadows = repeated(STATE, 80, settings, shots)
    assert_honest(csst.purity(shadows, window=2), truth)
    assert_honest(csst.purity(shadows), 1, widest=2)


def test_a_purity_from_four_shots_is_unbiased():
    assert_unbiased(csst.purity(repeated(lopsided(1), 1000, 4)), 1)


def test_correlations_are_unbiased_from_few_settings():
    zy, z, y = true_values(lopsided(2), ["YZ", "IZ", "YI"])
    assert_unbiased(csst.correlations(repeated(lopsided(2), 200, 14, 2), "ZY"), zy - z * y)


def test_readout_and_gate_errors_are_removed():
    model = noise.NoiseModel(["cx", "rz", "sx"])
    model.add_all_qubit_readout_error([[0.97, 0.03], [0.12, 0.88]])
    calibrated = run(STATE, 400, 50, AerSimulator(noise_model=model), calibration=True)
    model.add_all_qubit_quantum_error(noise.depolarizing_error(0.04, 2), "cx")
    mitigated = run(STATE, 600, 50, AerSimulator(noise_model=model), mitigation=True)
    for shadows in (calibrated, mitigated):
        assert_within_errors(csst.estimate(shadows, LABELS), TRUTH)
        assert_within_errors(found := csst.purity(shadows), 1)
        assert csst.purity(shadows, correct_readout=False).values < 1 - 4 * found.stderr


def test_a_process_is_measured():
    shadows = run(csst.process(lopsided(1)), 300, 20)
    assert_within_errors(csst.process_fidelity(shadows, lopsided(1)), 1)
    assert_within_errors(csst.purity(shadows), 1)


def test_drift_is_found():
    steady, other = run("00", 200, 5), csst.plan("0+", num_settings=200, ensemble="local_haar")
    assert csst.drift_test(steady, permutations=199).p_value > 0.01
    arrays = (one.to_arrays() for one in (run("00", 200, 1), csst.run(other)))
    joined = csst.Shadows.from_unitaries(*map(np.hstack, zip(*arrays, strict=True)))
    assert csst.drift_test(joined, permutations=199).p_value < 0.02


def test_reused_settings_warn_only_where_their_draw_matters(recwarn):
    unitaries, bits = run(STATE, 30, 100).to_arrays()
    shadows = csst.Shadows.from_unitaries(unitaries[0], np.repeat(bits, 3, axis=0))
    csst.estimate(shadows, "IZZ"), csst.purity(shadows, [0, 1])
    assert not recwarn
    for work in (csst.purity, lambda one: csst.estimate(one, "ZZZ")):
        with pytest.warns(csst.CsstWarning, match="same settings"):
            work(shadows)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda s: csst.estimate(s, SparseObservable("0" * 30)), "bases among X, Y and Z"),
        (lambda s: csst.fidelity(s, "0" * 30), "too few of a state's stabilizers"),
        (lambda s: csst.estimate(s, "Z0 Z1 Z2", estimator="ls"), "from 37 settings on"),
        (lambda s: csst.density_matrix(s, range(7), method="ls"), "up to the weight 6"),
        (csst.purity, "at most 10"),
    ],
)
def test_what_cannot_be_estimated_says_why(work, message):
    with pytest.raises(ValueError, match=message):
        work(run("0" * 30, 20, 1))


@pytest.mark.parametrize(
    ("sizes", "count"), [((2, 2), 300), ((2, 2), 60), ((4, 2), 100), ((4,), 9)]
)
def test_counts_from_products_of_haar_unitaries(sizes, count):
    rng = np.random.default_rng(1)
    state = DensityMatrix(lopsided(int(np.log2(sizes).sum()))).data
    unitaries = np.array(
        [reduce(np.kron, [stats.unitary_group.rvs(d, 1, rng) for d in sizes]) for _ in range(count)]
    )
    chances = np.einsum("sbi,ij,sbj->sb", unitaries, state, unitaries.conj()).real
    data = csst.PovmCounts(unitaries, rng.multinomial(1000, chances))
    assert_within_errors(csst.purity(data), 1)
    # One setting's fidelity with a pure state has a variance below 2.
    assert abs(np.vdot(state, csst.density_matrix(data)[0]) - 1) < 3 * (2 / count) ** 0.5


def test_counts_from_other_unitaries_warn():
    unitaries = stats.ortho_group.rvs(4, 200, 0)
    with pytest.warns(csst.CsstWarning, match="not Haar-random"):
        csst.density_matrix(csst.PovmCounts(unitaries, unitaries[:, :, 0] ** 2))


def test_one_setting_across_a_pauli_does_not_show_it_to_be_zero():
    found = csst.estimate(repeated("00", 100, 1, 300), ["IZ", "ZZ"])
    assert (np.abs(found.values - 1) < 1.96 * found.stderr).mean() > 0.92
