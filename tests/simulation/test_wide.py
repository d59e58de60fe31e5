"""The wide methods against Qiskit's dense states on few qubits, and against Stim on many."""

import itertools
import pickle

import numpy as np
import pytest
import stim
from qiskit import QuantumCircuit
from qiskit.quantum_info import PTM, DensityMatrix, Pauli, Statevector, random_unitary
from qiskit.transpiler import CouplingMap, generate_preset_pass_manager
from qiskit_aer import AerSimulator, noise
from scipy import stats

import qiskit_csst as csst
from qiskit_csst.operators.pauli_table import PauliTable
from qiskit_csst.simulation import matrix_products, networks, states, wide_shots, wide_values
from qiskit_csst.simulation.aer import AerWork
from qiskit_csst.simulation.checkpoints import Checkpoints
from qiskit_csst.simulation.matrix_products import matrix_product
from qiskit_csst.simulation.menus import Menu
from qiskit_csst.simulation.noise import Noise
from qiskit_csst.simulation.steps import unitary_steps
from tests.helpers import assert_within_errors, lopsided
from tests.simulation.test_aer import assert_same_distribution, harsh_noise

HEAVY_HEX = sorted({tuple(sorted(edge)) for edge in CouplingMap.from_heavy_hex(5)})  # 57 qubits
TREE = [(0, 1), (2, 1), (1, 3), (4, 3)]


@pytest.fixture
def all_is_wide(monkeypatch):
    monkeypatch.setattr(states, "MAX_MIXED_QUBITS", 1)
    monkeypatch.setattr(states, "ALWAYS_DENSE_QUBITS", 1)
    monkeypatch.setattr(states, "MAX_PURE_QUBITS", 1)
    monkeypatch.setattr(AerWork, "_on_aer", lambda *_: pytest.fail("Left to Aer."))


def kicked(edges, steps, kick=np.pi / 2, coupling=-np.pi / 2):
    circuit = QuantumCircuit(1 + np.max(edges))
    for _ in range(steps):
        circuit.rx(kick, circuit.qubits)
        for edge in edges:
            circuit.rzz(coupling, *edge)
    return circuit


def scrambled(edges, layers, angles):
    circuit = QuantumCircuit(1 + np.max(edges))
    for edge in edges * layers:
        for qubit in edge:
            circuit.u(*angles(), qubit)
        circuit.cx(*edge)
    return circuit


def pauli_noise():
    model = noise.NoiseModel(["rz", "sx", "cx"])
    errors = [("II", 0.9), ("IX", 0.06), ("YZ", 0.04)]
    model.add_all_qubit_quantum_error(noise.pauli_error(errors), "cx")
    model.add_quantum_error(noise.pauli_error([("Y", 0.05), ("I", 0.95)]), "sx", [3])
    model.add_quantum_error(noise.amplitude_damping_error(0.2), "measure", [0])
    model.add_all_qubit_readout_error([[0.98, 0.02], [0.1, 0.9]])
    return model


@pytest.mark.parametrize(
    ("is_clifford", "edges", "model"),
    [
        (True, [*TREE, (4, 0)], None),
        (True, [*TREE, (4, 0)], pauli_noise()),
        (False, [*TREE, (4, 0)], harsh_noise(readout_only=True)),
        (False, TREE, harsh_noise()),
        (True, TREE, harsh_noise()),
    ],
    ids=["stabilizers", "frames", "matrix product", "network", "Clifford network"],
)
def test_shots_are_those_of_the_density_matrix(is_clifford, edges, model, request):
    rng = np.random.default_rng(3)
    circuit = scrambled(
        edges, 1, lambda: rng.integers(4, size=3) * np.pi / 2 + 0.4 * (1 - is_clifford)
    )
    experiment = csst.plan(
        circuit, qubits=[4, 0, 3], num_settings=60, shots_per_setting=300, seed=1
    )
    manager = generate_preset_pass_manager(0, basis_gates=["rz", "sx", "cx"])
    dense = AerSimulator(noise_model=model, method="density_matrix")
    expected = csst.run(experiment, dense, pass_manager=manager, seed=1)
    request.getfixturevalue("all_is_wide")
    found = csst.run(experiment, AerSimulator(noise_model=model), pass_manager=manager, seed=2)
    assert_same_distribution(found, expected)


def test_a_network_gives_the_joint_distribution_of_all_qubits():
    rng = np.random.default_rng(0)
    circuit = scrambled(TREE, 2, lambda: rng.uniform(0, 3, 3))
    state = wide_shots.WideState(circuit, range(5), range(5), Noise(noise.NoiseModel()))
    bases, turned = np.array([[0, 1, 2, 1, 0]], np.uint8), circuit.copy()
    turned.sdg([1, 3])
    turned.h([0, 1, 3, 4])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(wide_shots, "_QUICK_TRAJECTORIES", 0)
        bits, approximation = state.sample(
            Menu.of(csst.LocalEnsemble(), bases, 0 * bases), 20_000, rng
        )
    counts = np.bincount(bits[0] @ 2 ** np.arange(5), minlength=32)
    assert approximation is None
    assert stats.chisquare(counts, 20_000 * Statevector(turned).probabilities()).pvalue > 1e-4


def test_every_shot_of_a_transpiled_kicked_ising_is_possible_for_stim():
    n = 70  # More than one word.
    edges = [*HEAVY_HEX, *itertools.pairwise(range(56, n))]
    manager = generate_preset_pass_manager(2, basis_gates=["rz", "sx", "ecr"], seed_transpiler=1)
    ensemble = csst.LocalEnsemble()
    experiment = csst.plan(kicked(edges, 2), ensemble=ensemble, num_settings=150, seed=1)
    bases, bits = csst.run(experiment, pass_manager=manager, seed=1).to_arrays()
    state = stim.TableauSimulator()
    for _ in range(2):
        state.sqrt_x(*range(n))
        state.do(stim.CircuitInstruction("SQRT_ZZ_DAG", np.ravel(edges).tolist()))
    certain = 0
    for setting, outcome in zip(bases.reshape(-1, n), bits.reshape(-1, n), strict=True):
        shot = state.copy()
        for qubit, (basis, bit) in enumerate(zip(setting, outcome, strict=True)):
            certain += getattr(shot, "peek_" + "xyz"[basis])(qubit) != 0
            getattr(shot, "postselect_" + "xyz"[basis])(qubit, desired_value=bool(bit))
    assert certain > 20

    stabilizers = state.canonical_stabilizers()
    labels = [str(pauli)[:0:-1].replace("_", "I") for pauli in stabilizers] + ["Y" * n]
    signs = [pauli.sign.real for pauli in stabilizers] + [0]
    np.testing.assert_array_equal(csst.exact(kicked(edges, 2), None, labels)[:, 0], signs)


def test_clifford_angles_are_recognised_under_a_global_ensemble():
    circuit = kicked([(a, b) for a in range(13) for b in range(13, 26)], 1)
    experiment = csst.plan(
        circuit, ensemble="global_clifford", qubits=[0, 20], num_settings=40, seed=1
    )
    assert_within_errors(csst.estimate(csst.run(experiment, seed=1), "ZZ"), 0)


def test_light_cones_give_the_values_of_a_state_vector(monkeypatch):
    edges = [(0, 1), (5, 2), (1, 2), (2, 3), (3, 4), (6, 5), (6, 7), (8, 7), (9, 8), (9, 10)]
    circuit = kicked(edges, 2, 0.7, 1.1).compose(lopsided(2), [4, 3])
    circuit.delay(5, 2)
    labels = [*csst.paulis(11, 1), "XIIIIIIIIIY", "IZIIIIIYIII", "IIIIIIIIYXZ", "XYZXYZXYZXY"]
    state = Statevector(circuit)
    monkeypatch.setattr(wide_values, "_CHEAP_BOND", 1)
    paulis = PauliTable(
        np.array([["IXYZ".index(c) for c in label[::-1]] for label in labels], np.uint8)
    )
    values, errors = wide_values.wide_values(unitary_steps(circuit), paulis, None)
    assert not errors.any()
    assert values == pytest.approx(
        [state.expectation_value(Pauli(p)).real for p in labels], abs=1e-9
    )


def test_exact_reaches_heavy_hexagons_in_any_order_of_commuting_gates():
    centre = next(q for q in range(57) if sum(q in edge for edge in HEAVY_HEX) == 3)
    near = [centre]
    for _ in range(2):
        near += sorted({q for edge in HEAVY_HEX if set(edge) & set(near) for q in edge} - set(near))
    inside = [(near.index(a), near.index(b)) for a, b in HEAVY_HEX if {a, b} <= set(near)]
    state = Statevector(kicked(inside, 2, 0.7, 1.1))
    found = csst.exact(kicked(HEAVY_HEX, 2, 0.7, 1.1), None, [f"{p}{centre}" for p in "XYZ"])
    assert found[:, 0] == pytest.approx(
        [state.expectation_value(Pauli(p), [0]).real for p in "XYZ"]
    )


@pytest.mark.parametrize("bond", [4, 6, 8])
def test_truncation_stays_within_its_bound(bond):
    circuit = kicked([(0, 4), (1, 2), (5, 2), (3, 4), (1, 3), (0, 5), (2, 4)], 3, 0.4, 0.3)
    circuit.unitary(random_unitary(4, seed=1), [5, 1])
    state = matrix_product(unitary_steps(circuit), 6, bond, truncate=True)
    paulis, truth = PauliTable.from_indices(np.arange(1, 4**6, 37), 6), Statevector(circuit)
    expected = [truth.expectation_value(Pauli(label)).real for label in paulis.labels()]
    assert np.abs(state.values(paulis) - expected).max() <= state.error_bound + 1e-8
    assert (state.error_bound == 0) == (bond == 8)
    assert state.error_bound < 0.5


def test_resuming_from_a_checkpoint_changes_no_bit(monkeypatch):
    edges = list(itertools.pairwise(range(6)))
    circuits = [unitary_steps(kicked(edges, depth, 0.4, 0.3)) for depth in (4, 7, 2)]
    circuits.append(unitary_steps(kicked(edges, 4, 0.4, 0.31)))
    resumed = [matrix_product(steps, 6, 8) for steps in circuits]
    monkeypatch.setattr(matrix_products, "_RECENT", Checkpoints(max_bytes=0))
    for steps, state in zip(circuits, resumed, strict=True):
        assert all(map(np.array_equal, matrix_product(steps, 6, 8).tensors, state.tensors))


def test_exact_truncates_only_when_asked_and_says_so(monkeypatch):
    circuit, label = kicked(list(itertools.pairwise(range(26))), 3, 0.5, 0.2), "Z" * 26
    truth = csst.exact(circuit, None, label)
    monkeypatch.setattr(wide_values, "_CHEAP_BOND", 2)
    monkeypatch.setattr(states, "MAX_BOND_DIMENSION", 2)
    with pytest.raises(ValueError, match=r"too large.*bond_dimension="):
        csst.exact(circuit, None, label)
    with pytest.warns(csst.CsstWarning, match="cut to bond dimension 3") as caught:
        found = csst.exact(circuit, None, label, bond_dimension=3)
    bound = float(str(caught[0].message).split("error by ")[1].split(",")[0])
    assert 0 < abs(found - truth) <= bound < 1
    assert csst.exact(circuit, None, label, bond_dimension=8) == pytest.approx(truth)


@pytest.mark.parametrize("bad", [0, 513, 2.5, True])
def test_bad_bond_dimensions_are_refused(bad):
    with pytest.raises((ValueError, TypeError), match="bond_dimension must be"):
        csst.exact("0", None, "Z", bond_dimension=bad)


def test_a_noisy_loop_is_approximate_says_so_and_is_close(monkeypatch):
    model, ring = (
        noise.NoiseModel(),
        [(q, (q + 1) % 30) for q in [*range(0, 30, 2), *range(1, 30, 2)]],
    )
    model.add_all_qubit_quantum_error(noise.amplitude_damping_error(0.1), "rx")
    model.add_basis_gates(["rzz", "rz", "sx"])
    small = kicked([(q, (q + 1) % 6) for q in range(6)], 1, 0.9, 0.8)  # It holds the light cones.
    state = DensityMatrix.from_label("0" * 6)
    for item in small.data * 2:
        qubits = [small.find_bit(qubit).index for qubit in item.qubits]
        state = state.evolve(item.operation, qubits)
        if item.name == "rx":
            state = state.evolve(noise.amplitude_damping_error(0.1).to_quantumchannel(), qubits)
    experiment = csst.plan(kicked(ring, 2, 0.9, 0.8), num_settings=6000, seed=1)
    with pytest.warns(csst.CsstWarning, match="approximate.*tensor network"):
        shadows = csst.run(experiment, AerSimulator(noise_model=model), seed=1)
    pairs = ["ZZ", "XZ", "YY", "ZY"]
    labels = [f"{b}{second} {a}{first}" for first, second in ring for b, a in pairs]
    truth = [[state.expectation_value(Pauli(pair), [2, 3]).real] for pair in pairs] * 30
    assert_within_errors(csst.estimate(shadows, labels), truth)

    monkeypatch.setattr(networks, "MAX_BONDS", dict.fromkeys(networks.MAX_BONDS, 2))
    with pytest.raises(ValueError, match="too large"):
        csst.run(
            csst.plan(kicked(ring, 9, 1.2, 1.3), num_settings=1), AerSimulator(noise_model=model)
        )


def test_twirled_relaxation_is_announced_and_a_resumed_run_is_the_same(tmp_path):
    model = noise.NoiseModel(["rz", "sx", "cx"])
    model.add_all_qubit_quantum_error(noise.amplitude_damping_error(0.01), "sx")
    source = csst.floquet(kicked([(q, (q + 1) % 26) for q in range(26)], 1), "0" * 26)
    experiment, runs = csst.plan(source, [1, 2], num_settings=20, seed=1), []
    for _ in range(2):
        with pytest.warns(csst.CsstWarning, match="approximate.*Pauli twirls"):
            runs.append(
                csst.run(experiment, AerSimulator(noise_model=model), directory=tmp_path, seed=1)
            )
        max((tmp_path / "results").iterdir()).unlink()
    np.testing.assert_array_equal(runs[0].to_arrays()[1], runs[1].to_arrays()[1])


def test_a_reset_in_a_wide_clifford_circuit_is_not_twirled():
    circuit = QuantumCircuit(26)
    circuit.reset(range(26))
    circuit.compose(kicked([(q, (q + 1) % 26) for q in range(26)], 1), inplace=True)
    circuit.reset(7)
    shadows = csst.run(csst.plan(circuit, num_settings=30, seed=1), seed=1)
    assert csst.estimate(shadows, "Z7").values[0, 0] == 1


def test_errors_have_aers_transfer_matrices_after_cutting_and_pickling():
    one, other = noise.thermal_relaxation_error(5, 3, 1), noise.amplitude_damping_error(0.2)
    error = one.tensor(other).compose(noise.pauli_error([("XY", 0.3), ("II", 0.7)]))
    error = error.compose(noise.coherent_unitary_error(random_unitary(4, seed=1)), [1, 0])
    model = noise.NoiseModel()
    model.add_quantum_error(error, "cx", [2, 0])
    model.add_quantum_error(other, "sx", [5])
    cut = pickle.loads(pickle.dumps(Noise(model).on([0, 2])))
    assert cut.transfer("cx", (2, 0)) == pytest.approx(PTM(error.to_quantumchannel()).data.real)
    assert cut.model.noise_qubits == [0, 2]
