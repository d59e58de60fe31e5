"""Direct, derandomized, biased and balanced settings."""

import itertools
import json
import pickle
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp
from scipy import stats

import qiskit_csst as csst
from qiskit_csst.ensembles.needs import apportion
from qiskit_csst.ensembles.registry import from_json, to_json
from tests.execution.loopback import BACKEND, Loopback, connect, fast_clock, guard
from tests.helpers import assert_within_errors, lopsided, true_values

DATA = Path(__file__).parents[1] / "data"
SUM = SparsePauliOp(["XYZ", "IYZ", "ZZI", "XIX", "YII", "III"], [1, -0.7, 0.4, 0.2, 2, 3])
OBSERVABLES = [SUM, "YXI", "IIZ"]
DESIGNS = [csst.DirectEnsemble, csst.DerandomizedEnsemble]
MAKERS = {
    "direct": csst.DirectEnsemble,
    "derandomized": csst.DerandomizedEnsemble,
    "biased": csst.biased_ensemble,
    "balanced": lambda _: csst.BalancedEnsemble(3),
}
label_lists = st.lists(
    st.text("IXYZ", min_size=5, max_size=5).filter(lambda label: label != "IIIII"),
    min_size=1,
    max_size=12,
)


def draw(ensemble, num_qubits, num_settings, seed=0):
    return ensemble.draw(num_qubits, num_settings, np.random.default_rng(seed))


def count_hits(settings, labels):
    """Slow and obvious: how many settings agree with each label wherever it is not I."""
    wanted = np.array([["XYZI".index(letter) for letter in label[::-1]] for label in labels])
    tally = Counter(map(bytes, settings))
    distinct, counts = np.array(list(map(list, tally))), np.array(list(tally.values()))
    return np.array([counts[((distinct == row) | (row == 3)).all(axis=1)].sum() for row in wanted])


@pytest.fixture(scope="module")
def turning():
    """A source that moves, its times, and the true values."""
    source, times = lopsided(3), np.linspace(0, 3, 40)
    source.crx(Parameter("t"), 0, 2)
    truth = np.hstack([true_values(source.assign_parameters([t]), OBSERVABLES) for t in times])
    return source, times, truth


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize(("num_settings", "shots"), [(270, 1), (27, 50)])
def test_values_and_error_bars_are_right_at_every_slice(name, num_settings, shots, turning):
    source, times, truth = turning
    if name == "biased":
        num_settings *= 8  # So that chance misses no term.
    experiment = csst.plan(
        source,
        times,
        ensemble=MAKERS[name](OBSERVABLES),
        num_settings=num_settings,
        shots_per_setting=shots,
        seed=1,
    )
    estimates = csst.estimate(csst.run(experiment, seed=2), OBSERVABLES)
    assert_within_errors(estimates, truth)
    scatter = (((estimates.values - truth) / estimates.stderr)[0] ** 2).sum()
    assert stats.chi2.ppf(1e-4, len(times)) < scatter < stats.chi2.isf(1e-4, len(times))


@pytest.mark.parametrize("design", DESIGNS)
@given(labels=label_lists, extra=st.integers(0, 20))
def test_every_term_is_measured_from_the_least_count_on(design, labels, extra):
    ensemble = design(labels)
    settings = draw(ensemble, 5, ensemble.min_settings + extra)
    assert settings.shape == (ensemble.min_settings + extra, 5)
    assert ensemble.min_settings <= len(set(labels))
    assert count_hits(settings, labels).all()


@given(st.lists(st.floats(1e-12, 1), min_size=1, max_size=9), st.integers(0, 10**6))
def test_apportioned_counts_add_up_and_leave_nobody_out(weights, extra):
    shares, total = np.array(weights) / sum(weights), len(weights) + extra
    counts = apportion(shares, total)
    assert counts.sum() == total
    assert counts.min() >= 1
    assert np.abs(counts - total * shares).max() <= len(weights) + 1


def test_direct_shares_are_neymans():
    hamiltonian = SparsePauliOp(["XX", "XI", "ZZ", "YY"], [3, 4, 2, -1])
    hits = count_hits(draw(csst.DirectEnsemble(hamiltonian), 2, 8000), ["XX", "ZZ", "YY"])
    np.testing.assert_allclose(hits, [5000, 2000, 1000], rtol=0.01)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_lattice_hamiltonian_takes_three_settings_on_many_qubits(design):
    assert design(csst.heisenberg([(q, q + 1) for q in range(69)])).min_settings == 3


@pytest.mark.parametrize("design", DESIGNS)
def test_heavy_and_tiny_terms_are_not_starved(design):
    labels = [p.rjust(700, "I") for p in csst.paulis(3, 1)] + ["XY" * 350, "ZY" * 350]
    ensemble = design(labels)
    assert count_hits(draw(ensemble, 700, 20), labels).min() >= 3
    assert design(SparsePauliOp(["XX", "ZZ"], [1e200, 1e-200])).min_settings == 2


def test_derandomizing_to_100_000_hits_each_finishes_with_complete_rows():
    labels = [label for label in csst.paulis(10, 2) if "Y" not in label]
    settings = draw(csst.DerandomizedEnsemble(labels), 10, 410_000)
    assert set(np.unique(settings)) == {0, 2}
    assert count_hits(settings, labels).min() >= 100_000


def test_derandomized_hits_are_more_even_than_random_ones():
    labels = csst.paulis(12, 2)
    assert count_hits(draw(csst.DerandomizedEnsemble(labels), 12, 90), labels).min() >= 8
    assert count_hits(draw(csst.LocalEnsemble(), 12, 90), labels).min() < 6


def test_paulis_too_many_for_the_pool_fall_back_on_groups():
    rng = np.random.default_rng(0)
    labels = ["".join(row) for row in rng.choice(list("XYZ"), (1100, 20))]
    ensemble = csst.DerandomizedEnsemble(labels)
    assert ensemble.min_settings == 1100
    assert set(count_hits(draw(ensemble, 20, 2200), labels)) == {2}


@pytest.mark.parametrize(("num_qubits", "weight", "size"), [(4, 2, 9), (20, 2, 81), (6, 4, 243)])
@pytest.mark.parametrize("seed", [None, 3])
def test_balanced_bases_come_up_equally_often(num_qubits, weight, size, seed):
    ensemble = csst.BalancedEnsemble(weight, seed=seed)
    assert ensemble.block_size(num_qubits) == size
    settings = draw(ensemble, num_qubits, 2 * size)
    for qubits in itertools.combinations(range(num_qubits), weight):
        counts = Counter(map(bytes, settings[:, qubits]))
        assert set(counts.values()) == {2 * size // 3**weight}


@given(num_qubits=st.integers(1, 15), num_settings=st.integers(1, 200))
def test_leftover_balanced_settings_keep_single_qubits_even(num_qubits, num_settings):
    settings = draw(csst.BalancedEnsemble(), num_qubits, num_settings)
    counts = (settings[..., None] == np.arange(3)).sum(axis=0)
    assert (counts.sum(axis=1) == num_settings).all()
    assert np.abs(counts - num_settings / 3).max() < 2


def test_balanced_by_name_measures_a_process():
    gate = QuantumCircuit(1)
    gate.s(0)
    experiment = csst.plan(csst.process(gate), ensemble="balanced", num_settings=900, seed=1)
    estimates = csst.estimate(csst.run(experiment, seed=1), ["X", "Y"], input_state="+")
    assert_within_errors(estimates, [[0], [1]])


def test_biases_beat_every_point_of_a_grid():
    hamiltonian = SparsePauliOp(["XZ", "ZZ", "IX", "YI"], [1, 3, 0.5, 2])

    def variance(first, second):
        (x0, _, z0), (x1, y1, z1) = first, second
        return 1 / (x1 * z0) + 9 / (z1 * z0) + 0.25 / x0 + 4 / y1

    chances = csst.biased_ensemble(hamiltonian).chances
    steps = np.arange(1, 50) / 50
    grid = [(a, b, c) for a in steps for b in steps for c in steps if b + c < 0.99]
    best = min(variance((a, 0, 1 - a), (b, c, 1 - b - c)) for a, b, c in grid)
    assert 0.99 * best < variance(*chances) <= best
    assert chances[0][1] == 0


def test_biases_leave_idle_qubits_uniform():
    np.testing.assert_allclose(csst.biased_ensemble("IY").chances, [[0, 1, 0], [1 / 3] * 3])


@pytest.mark.parametrize("design", DESIGNS)
def test_slices_share_their_settings_in_a_fresh_order(design):
    first, second = (draw(design(OBSERVABLES), 3, 60, seed) for seed in (0, 1))
    assert sorted(map(bytes, first)) == sorted(map(bytes, second))
    assert (first != second).any()


@pytest.mark.parametrize("design", DESIGNS)
def test_other_paulis_are_estimated_if_covered_and_missing_if_not(design):
    experiment = csst.plan(
        lopsided(3), ensemble=design(["XY", "ZZ"]), qubits=[2, 0], num_settings=2000, seed=1
    )
    shadows = csst.run(experiment, seed=1)
    covered = ["YIX", "YII", "IIZ"]
    assert_within_errors(csst.estimate(shadows, covered), true_values(lopsided(3), covered))
    with pytest.warns(csst.CsstWarning, match="no data"):
        assert csst.estimate(shadows, "XX").missing.all()
    with pytest.raises(ValueError, match="random settings"):
        csst.estimate(shadows, "ZZ", estimator="mean")


def test_a_design_runs_through_the_ibm_client(tmp_path):
    state, labels = lopsided(2), ["XY", "IZ", "YX"]
    how = {"ensemble": csst.DirectEnsemble(labels), "num_settings": 3, "shots_per_setting": 500}
    with Loopback() as server, fast_clock(), guard(server.port):
        device = connect(server.port).backend(BACKEND)
        assert csst.budget(labels, shots=1500, backend=device).best.device_seconds > 2
        csst.run(csst.plan(state, seed=1, **how), device, directory=tmp_path / "run", seed=1)
    shadows = csst.load(tmp_path / "run")
    assert shadows.ensemble == how["ensemble"]
    assert_within_errors(csst.estimate(shadows, labels), true_values(state, labels))


@pytest.mark.parametrize("name", MAKERS)
def test_ensembles_survive_json_and_pickle(name):
    ensemble = MAKERS[name](OBSERVABLES)
    settings = draw(ensemble, 3, 40)
    for copy in (from_json(to_json(ensemble)), pickle.loads(pickle.dumps(ensemble))):
        assert copy == ensemble
        assert hash(copy) == hash(ensemble)
        np.testing.assert_array_equal(draw(copy, 3, 40), settings)


def test_stored_designs_grow_with_the_weight_and_not_the_width():
    labels = [label.rjust(100, "I") for label in csst.paulis(10, 2)]
    assert len(json.dumps(to_json(csst.DerandomizedEnsemble(labels)))) < 20 * len(labels)


@pytest.mark.parametrize("name", ["direct", "derandomized", "balanced"])
def test_saved_files_keep_loading(name):
    shadows = csst.load(DATA / f"shadows_v1_{name}.npz")
    assert shadows.ensemble == MAKERS[name](OBSERVABLES)
    assert_within_errors(csst.estimate(shadows, OBSERVABLES), true_values(lopsided(3), OBSERVABLES))


@pytest.mark.parametrize(
    ("ensemble", "message"),
    [
        (lambda: csst.DirectEnsemble(["XX", "YY", "ZZ"]), "at least 3 settings"),
        (lambda: csst.DerandomizedEnsemble(["XX", "YY", "ZZ"]), "at least 3 settings"),
        (lambda: csst.DirectEnsemble("XXX"), "on 3 qubits, but 2 are measured"),
        (lambda: csst.DerandomizedEnsemble("II"), "nothing needs measuring"),
        (lambda: csst.BalancedEnsemble(0), "max_weight must be at least 1"),
        (lambda: "derandomized", r"Pass DerandomizedEnsemble\(observables\)"),
    ],
)
def test_plan_refuses_what_cannot_work(ensemble, message):
    with pytest.raises(ValueError, match=message):
        csst.plan(lopsided(2), ensemble=ensemble(), num_settings=2)


def test_size_limits_are_stated():
    with pytest.raises(ValueError, match="59,049"):
        csst.BalancedEnsemble(8).block_size(30)
    with pytest.raises(ValueError, match="100,000"):
        csst.DirectEnsemble(csst.paulis(30, 3))
