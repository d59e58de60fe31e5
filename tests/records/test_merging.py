import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator, noise

import qiskit_csst as csst

DATA = Path(__file__).parents[1] / "data"
TIMES = np.linspace(0, 0.3, 6)
CHAIN = [(0, 1), (1, 2)]
ONLY_Z = csst.LocalEnsemble("Z")


def exactly(field=1.0, state="0+r", rate=0.0):
    jumps = [rate * SparsePauliOp("IIZ"), SparsePauliOp("XII", 0.2)] if rate else []
    return csst.lindblad(csst.ising(CHAIN, field=field), state, jumps)


def run(seed, source=None, *, backend=None, directory=None, **options):
    options = {"num_settings": 30, "slices": [1, 4]} | options
    experiment = csst.plan(source or exactly(), TIMES, seed=seed, **options)
    return csst.run(experiment, backend, seed=seed, directory=directory)


def reloaded(shadows, path):
    shadows.save(path)
    return csst.load(path)


def imported(shadows):
    return csst.Shadows.from_arrays(*shadows.to_arrays(), times=TIMES, slices=shadows.slices)


KINDS = {
    "ordinary": {},
    "tiny": {"num_settings": 1, "qubits": [0]},
    "certain": {"source": csst.lindblad("ZZ", "01"), "ensemble": ONLY_Z},
    "global": {"ensemble": "global_clifford", "shots_per_setting": 2},
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_run_counts_once_however_it_comes_back(kind, tmp_path):
    a, b, c = (run(seed, **KINDS[kind]) for seed in (1, 2, 3))
    assert a.merge(b).merge(c).num_shots == 3 * a.num_shots
    for first, second in [
        (a, a),
        (a.merge(b), b),
        (b, a.merge(b)),
        (a.merge(b), c.merge(b)),
        (reloaded(a.merge(b), tmp_path / "both"), reloaded(b, tmp_path / "one")),
        (a.merge(b), run(2, directory=tmp_path / "run", **KINDS[kind])),
        (a.merge(b), run(2, slices=[0, 4], **KINDS[kind])),
    ]:
        with pytest.raises(ValueError, match="very same shots"):
            first.merge(second)


def test_shots_without_a_name_are_known_by_their_content(tmp_path):
    a, b = run(1), run(2)
    for first, second in [(imported(b), imported(b)), (a.merge(b), imported(b))]:
        with pytest.raises(ValueError, match="very same shots"):
            first.merge(second)
    short = [imported(run(1, num_settings=5, slices=range(6))) for _ in range(2)]
    with pytest.raises(ValueError, match="very same shots"):
        short[0].merge(short[1])
    old = DATA / "shadows_v1_local.npz"
    with pytest.raises(ValueError, match="very same shots"):
        csst.load(old).merge(csst.load(old))


@pytest.mark.parametrize(
    "bits",
    [
        np.zeros((1, 500, 40)),
        np.repeat([[[0] * 40, [1] * 40]], 250, axis=1),  # A GHZ state's counts, in sorted order
        np.eye(500, 40, -77)[None] * np.eye(1, 40),  # One rare event
    ],
    ids=["certain", "counts", "rare"],
)
def test_independent_imports_may_agree(bits):
    a, b = (csst.Shadows.from_arrays(np.full((1, 40), 2), bits, ensemble=ONLY_Z) for _ in range(2))
    assert a.merge(b).num_shots == 1000


def test_many_tiny_independent_runs_merge():
    runs = [run(seed, num_settings=2, qubits=[0], slices=range(6)) for seed in range(25)]
    assert runs[0].merge(*runs[1:]).num_shots == 25 * 2 * 6


def test_one_seed_may_serve_other_slices_or_other_settings():
    assert (
        len(run(1, "01", calibration=32).merge(run(1, "01", calibration=32, slices=[2])).slices)
        == 3
    )
    a, b = (csst.run(csst.plan(exactly(), TIMES, num_settings=30, seed=s), seed=0) for s in (1, 2))
    assert a.merge(b).num_shots == 360


def test_repeated_settings_are_seen_inside_an_earlier_merge():
    with pytest.warns(csst.CsstWarning, match="same settings"):
        run(1).merge(run(2)).merge(run(2, shots_per_setting=2))


def test_a_calibration_counts_once():
    model = noise.NoiseModel()
    model.add_all_qubit_readout_error([[0.9, 0.1], [0.2, 0.8]])
    options = {"backend": AerSimulator(noise_model=model), "calibration": 400, "ensemble": ONLY_Z}
    a, b = (run(1, "+0", num_settings=count, **options) for count in (3, 4))
    with pytest.raises(ValueError, match="calibration has the very same shots"):
        a.merge(b)


def turning(rate, name="t"):
    circuit = QuantumCircuit(3)
    circuit.rx(rate * Parameter(name), 0)
    circuit.h(1)
    return circuit


def turning_by_function(rate):
    def source(time):
        circuit = QuantumCircuit(3)
        circuit.h(1)
        circuit.barrier()
        circuit.rx(rate * time, 0)
        return circuit

    return source


def trotter(field=1.0, state="000", **steps):
    return csst.trotter(csst.ising(CHAIN, field=field), state, **steps)


@pytest.mark.parametrize(
    ("first", "second", "slices"),
    [
        (exactly(), exactly(field=1.1), [2]),
        (exactly(), exactly(state="0+l"), [2]),
        (exactly(rate=0.1), exactly(rate=0.2), [2]),
        (exactly(), trotter(state="0+r", steps=1), [2]),
        (trotter(steps=1), trotter(steps=2), [2]),
        (trotter(step_size=0.1), trotter(field=2, step_size=0.1), [2]),
        (trotter(step_size=0.1), trotter(state="001", step_size=0.1), [2]),
        (turning(1), turning(2), [2]),
        (turning(1), turning_by_function(2), [2, 4]),
        (turning_by_function(1), turning_by_function(2), [2, 4]),
    ],
)
def test_different_sources_draw_a_warning(first, second, slices, tmp_path):
    a, b = run(1, first), run(2, second, slices=slices)
    with pytest.warns(csst.CsstWarning, match="different sources"):
        reloaded(a, tmp_path / "file").merge(b)


def test_sources_are_known_from_directories_earlier_merges_and_pubs(tmp_path):
    run(1, turning(1), directory=tmp_path / "run")
    stored = csst.load(tmp_path / "run")
    experiment = csst.plan(turning(2), TIMES, slices=[1], num_settings=3, seed=5)
    sampler = StatevectorSampler(seed=np.random.default_rng(0))
    other = experiment.to_shadows(sampler.run(experiment.pubs()).result())
    with pytest.warns(csst.CsstWarning, match="different sources"):
        imported(run(3)).merge(stored).merge(other)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        (exactly(rate=0.1), exactly(rate=0.1)),
        (exactly(), csst.lindblad(csst.ising(CHAIN)[::-1], 1j * Statevector.from_label("0+r"))),
        (exactly(), exactly(state=DensityMatrix.from_label("0+r"))),
        (trotter(step_size=0.1), trotter(step_size=0.1)),
        (turning(2), turning(2, name="time")),
        (turning(2), turning_by_function(2)),
        (turning_by_function(2), turning_by_function(2)),
    ],
)
def test_one_source_built_twice_merges_silently(first, second):
    assert run(1, first).merge(run(2, second, slices=[2, 4])).slices.tolist() == [1, 2, 4]


def test_unknown_sources_merge_silently(tmp_path):
    run(1, exactly(field=2)).save(tmp_path / "new")
    with zipfile.ZipFile(tmp_path / "new") as new, zipfile.ZipFile(tmp_path / "old", "w") as old:
        header = json.loads(new.read("header.json"))
        del header["sources"], header["runs"]
        old.writestr("header.json", json.dumps(header))
        for name in set(new.namelist()) - {"header.json"}:
            old.writestr(name, new.read(name))
    merged = run(2).merge(csst.load(tmp_path / "old"), imported(run(3, exactly(field=3))))
    assert merged.num_shots == 180


def test_stored_names_and_hashes_keep_their_meaning(tmp_path):
    """The file is run(1, turning(1), num_settings=1), as first written with these keys."""
    stored = csst.load(shutil.copy(DATA / "shadows_v1_named.npz", tmp_path))
    assert stored.merge(run(2, turning(1))).num_shots == 62
    with pytest.warns(csst.CsstWarning, match="different sources"):
        stored.merge(run(2, turning(3)))
    with pytest.raises(ValueError, match="very same shots"):
        stored.merge(csst.load(DATA / "shadows_v1_named.npz"))
