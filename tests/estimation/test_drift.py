from dataclasses import replace

import numpy as np
import pytest
from qiskit.quantum_info import SparsePauliOp
from scipy import stats

import qiskit_csst as csst
from qiskit_csst.records.record import Origin, Record
from tests.helpers import assert_within_errors, ghz, lopsided, true_values


def adaptive_source(repeats, rounds, num_qubits, rng):
    """Product states that all flip against the running estimate. Returns shadows and mean ⟨Z⟩."""
    bases = rng.integers(3, size=(repeats, rounds, num_qubits))
    bits, z = np.empty_like(bases), np.empty((repeats, rounds))
    running = np.zeros(repeats)
    for index in range(rounds):
        z[:, index] = np.where(running > 0.3 * index, -0.8, 1)
        expected = z[:, index, None] * (bases[:, index] == 2)
        bits[:, index] = rng.random(expected.shape) > (1 + expected) / 2
        running += (3 * (bases[:, index] == 2) * (1 - 2 * bits[:, index])).mean(axis=1)
    return csst.Shadows.from_arrays(bases, bits), z


def test_certificates_hold_against_a_source_that_adapts():
    shadows, z = adaptive_source(400, 300, 3, np.random.default_rng(1))
    total = SparsePauliOp(["ZZZ", "IZZ", "IIZ", "ZII", "III"], [1, 1, 1, 1, 2])
    estimates = csst.estimate(shadows, total, estimator=csst.Truncated(confidence=0.9))
    assert (
        np.mean(
            np.abs(estimates.values - (z**3 + z**2 + 2 * z + 2).mean(axis=1))
            <= estimates.half_width
        )
        >= 0.9
    )
    average = csst.spatial_average(shadows, "Z", estimator="truncated")
    assert np.mean(np.abs(average.values - z.mean(axis=1)) <= average.half_width) >= 0.95
    assert average.half_width[0, 0] == pytest.approx(np.sqrt(125 / 24 * 3 * np.log(40) / (300 * 3)))


@pytest.mark.parametrize("ensemble", ["local_pauli", "global_clifford"])
def test_threshold_and_half_width_are_those_of_theorem_2(ensemble):
    shadows = csst.run(
        csst.plan(ghz(4), [0, 1], ensemble=ensemble, num_settings=25, seed=1), seed=1
    )
    total = SparsePauliOp(["IIZZ", "IZZI", "ZZII", "ZIIZ", "IZIZ", "ZIZI", "IIII"], [1] * 6 + [50])
    norm = shadows.ensemble.shadow_norm(total)
    precision = np.sqrt(125 / 24 * norm * np.log(2 * 2 / 0.01) / 25)
    threshold, seen = 5 * norm / (4 * precision), []

    def by_hand(snapshots):
        seen.append(np.abs(snapshots - 50).max())
        return 50 + np.clip(snapshots - 50, -threshold, threshold).mean(axis=1), [0]

    estimates = csst.estimate(
        shadows, total, estimator=csst.Truncated(confidence=0.99, simultaneous=True)
    )
    np.testing.assert_allclose(
        estimates.values, csst.estimate(shadows, total, estimator=by_hand).values
    )
    assert max(seen) > threshold
    np.testing.assert_allclose(estimates.half_width, precision)
    other = csst.Truncated(confidence=0.99, simultaneous=True, precision=precision / 9)
    assert (csst.estimate(shadows, total, estimator=other).half_width > precision).all()


@pytest.mark.parametrize("estimator", ["auto", "truncated"])
def test_spatial_average(estimator):
    shadows = csst.run(csst.plan(lopsided(4), num_settings=5000, seed=1), seed=1)
    bond = SparsePauliOp(["XY", "ZI", "II"], [1, 0.5, 2])
    truth = true_values(
        lopsided(4), [bond.apply_layout(site, 4) for site in ([3, 0], [1, 2])]
    ).mean()
    assert_within_errors(
        csst.spatial_average(shadows, bond, [[3, 0], [1, 2]], estimator=estimator), truth
    )


def test_sites_that_overlap_are_not_rounds():
    shadows = csst.run(csst.plan(ghz(3), num_settings=500, seed=1), seed=1)
    assert_within_errors(csst.spatial_average(shadows, "ZZ", [[0, 1], [1, 2]]), 1)
    with pytest.raises(ValueError, match="no qubit in two sites"):
        csst.spatial_average(shadows, "ZZ", [[0, 1], [1, 2]], estimator="truncated")


def one_qubit(z, rng):
    bases = rng.integers(3, size=(*z.shape, 1))
    return csst.Shadows.from_arrays(
        bases, rng.random(bases.shape) > (1 + z[..., None] * (bases == 2)) / 2
    )


def test_p_values_are_uniform_without_drift_though_slices_differ():
    rng = np.random.default_rng(1)
    z = np.repeat([[0.9], [-0.5], [0.1]], 100, axis=1)
    p_values = [
        csst.drift_test(one_qubit(z, rng), permutations=99, seed=s).p_value for s in range(150)
    ]
    assert stats.kstest(p_values, "uniform").pvalue > 1e-4


def test_drift_is_found_named_and_drawn():
    test = csst.drift_test(one_qubit(np.linspace(0.8, 0.3, 5000), np.random.default_rng(1)))
    assert test.p_value == 0.001
    assert "most of all in Z" in repr(test)
    line = next(line for line in test.plot().axes[0].lines if line.get_label() == "Z")
    assert line.get_ydata().max() > test.threshold


def test_interleaved_slices_are_read_in_the_order_of_acquisition():
    """Each slice alone shows too little of a step that all of them share."""
    z = np.tile(np.repeat([0.3, 0.0], 60), (60, 1))
    shadows = one_qubit(z, np.random.default_rng(1))
    records = tuple(
        replace(r, origins=(Origin(60, order=i), Origin(60, order=60 + i)))
        for i, r in enumerate(shadows.records)
    )
    assert csst.drift_test(replace(shadows, records=records), permutations=199).p_value == 0.005


def test_readout_drift_shows_in_the_calibration():
    rng = np.random.default_rng(1)
    errors = (rng.random(4000) < np.linspace(0.01, 0.1, 4000)).astype(np.uint8)
    calibration = Record.regular(np.full((4000, 1), 2, np.uint8), errors[:, None, None])
    test = csst.drift_test(replace(one_qubit(np.zeros(100), rng), calibrations=(calibration,)))
    assert (test.p_value, test.labels[0]) == (0.001, "readout of qubit 0")


def test_too_few_settings():
    with pytest.raises(ValueError, match="at least 8 settings"):
        csst.drift_test(one_qubit(np.zeros(5), np.random.default_rng(1)))


def test_the_default_series_have_one_reading_on_reordered_qubits():
    shadows = csst.run(csst.plan("0+1", qubits=[2, 0, 1], num_settings=200, seed=1), seed=1)
    assert len(csst.drift_test(shadows, permutations=19).labels) == 9
