"""Compressed files, workbooks, JSON, saved results, arrays, and lists of files."""

import base64
import bz2
import gzip
import json
import lzma
import sys
import tracemalloc
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit.providers.basic_provider import BasicSimulator
from qiskit_ibm_runtime import RuntimeEncoder

import qiskit_csst as csst
from qiskit_csst.cli import main
from qiskit_csst.tables.formats import opening, results

DATA = Path(__file__).parents[1] / "data" / "tables"
EARLY = {"ZX": {"00": 3, "01": 1}, "XZ": {"10": 4}}
LATE = {"ZX": {"11": 4}, "XZ": {"00": 2, "10": 2}}
TIMED = [(0, EARLY), (0.5, LATE)]
ROWS = [
    {"time": time, "basis": basis, "bitstring": bits, "count": count}
    for time, by_basis in TIMED
    for basis, counts in by_basis.items()
    for bits, count in counts.items()
]
TABLE = {"time": [0, 0.5], "ZZ": [0.9, 0.4], "ZZ_err": [0.1, 0.2]}
MATRICES = {"times": [0, 0.5], "labels": ["ZZ"], "values": [[0.9, 0.4]], "stderr": [[0.1, 0.2]]}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(document, name="file.json"):
    text = document if isinstance(document, str) else json.dumps(document, cls=RuntimeEncoder)
    Path(name).write_text(text)
    return name


def zipped(**members):
    with zipfile.ZipFile("file.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return "file.zip"


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save("book.xlsx")
    return "book.xlsx"


def contents(shadows):
    return [(r.settings.tolist(), r.shots.tolist(), r.bits.tolist()) for r in shadows.records]


def assert_is_the_run(shadows, times=(0, 0.5)):
    assert contents(shadows) == contents(csst.read_shadows([EARLY, LATE]))
    assert shadows.times.tolist() == list(times)


def assert_is_the_table(estimates):
    assert (estimates.labels, estimates.times.tolist()) == (("ZZ",), [0, 0.5])
    assert (estimates.values.tolist(), estimates.stderr.tolist()) == ([[0.9, 0.4]], [[0.1, 0.2]])


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_compressed_files(module):
    packed = module.compress((DATA / "counts.csv").read_bytes())
    Path("packed").write_bytes(packed)
    assert contents(csst.read_shadows("packed")) == contents(csst.read_shadows(DATA / "counts.csv"))
    Path("packed").write_bytes(packed[:-9])
    with pytest.raises(ValueError, match="damaged or cut short"):
        csst.read_shadows("packed")


@pytest.mark.parametrize(
    "document",
    [
        ROWS,
        "\n".join(map(json.dumps, ROWS)),
        {name: [row[name] for row in ROWS] for name in ROWS[0]},
        {"0.0": EARLY, "0.5": LATE},
        repr({"t=0": EARLY, "t=0.5": LATE}),
        {"backend": "mine", "times": [0, 0.5], "counts": [EARLY, LATE]},
        {"data": [{"t": time, "counts": counts} for time, counts in TIMED]},
        [{"time": t, "basis": b, "counts": c} for t, some in TIMED for b, c in some.items()],
    ],
)
def test_counts_with_times_as_json(document):
    assert_is_the_run(csst.read_shadows(saved(document)))


def test_counts_without_times_as_json():
    assert_is_the_run(csst.read_shadows(saved([EARLY, LATE]), times=[0, 0.5]))
    assert_is_the_run(csst.read_shadows(saved({"shots": 4, "counts": [EARLY, LATE]})), (0, 1))
    with pytest.warns(csst.CsstWarning, match="place in the list.*pooled"):
        csst.read_shadows(saved([{"counts": EARLY}, {"counts": LATE}]))
    plain = saved([*EARLY.values(), *LATE.values()])
    assert_is_the_run(csst.read_shadows(plain, bases=["ZX", "XZ"]), (0, 1))


@pytest.mark.parametrize(
    "document",
    [
        TABLE,
        MATRICES,
        f"// exported today\n{json.dumps(TABLE)}",
        [list(TABLE), *zip(*TABLE.values(), strict=True)],
        {"ZZ": {"t": [0, 0.5], "mean": [0.9, 0.4], "std": [0.1, 0.2]}},
        {"0": {"ZZ": {"value": 0.9, "err": 0.1}}, "0.5": {"ZZ": {"value": 0.4, "err": 0.2}}},
        {"t": [0, 0.5], "mean": {"ZZ": [0.9, 0.4]}, "std": {"ZZ": [0.1, 0.2]}},
    ],
)
def test_estimates_as_json(document):
    estimates = csst.read_estimates(saved(document))
    assert_is_the_table(estimates)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ('{"ZZ": {"00": 5},\n"XX": {"00"', {}, "line 2.*not valid JSON"),
        ('{"ZZ": {"00": 5}, "ZZ": {"11": 5}}', {}, "'ZZ' twice"),
        ('{"ZZ": {"00": 0.5, "11": 0.5}}', {}, "not probabilities"),
        ('{"ZZ": {"1": 5}}', {}, "2 bits"),
        ('{"a":' * 5000 + "1" + "}" * 5000, {}, "nested too deeply"),
        ('{"00": 5}', {}, "not their bases.*bases="),
        ('{"00": 5}', {"bases": "ZZZ"}, "3 bits"),
        ('{"00": 5}', {"bases": "ZI"}, "In place of I"),
        ('{"00": 5}', {"bases": ["ZZ", "XX"]}, "holds 1 settings"),
        ('{"ZZ": {"00": 5}}', {"bases": "ZZ"}, "its own bases"),
        ('{"ZZ": {"00": 5}}', {"zero_outcome": 1}, "for arrays"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_json(text, options, message):
    with pytest.raises(ValueError, match=message):
        csst.read_shadows(saved(text), **options)


def flipped(qubit, **metadata):
    circuit = QuantumCircuit(9, metadata=metadata)
    circuit.x(qubit)
    circuit.measure_all()
    return circuit


def ones(shadows):
    """The qubit that is 1 at each slice and setting."""
    bits = shadows.to_arrays()[1]
    assert (bits.sum(axis=-1) == 1).all() and (bits == bits[:, :, :1]).all()
    return bits[:, :, 0].argmax(axis=-1).tolist()


@pytest.mark.parametrize(
    "run",
    [
        lambda circuits: StatevectorSampler().run(circuits, shots=4).result(),
        lambda circuits: BasicSimulator().run(circuits, shots=4, seed_simulator=0).result(),
    ],
    ids=["sampler", "backend"],
)
def test_a_saved_result(run):
    bases = ["Z" * 9, "X" + "Z" * 8]
    path = saved(run([flipped(qubit) for qubit in (0, 8, 2, 3)]))
    shadows = csst.read_shadows(path, bases=bases)
    assert ones(shadows) == [[0, 8], [2, 3]] and shadows.num_shots == 16
    assert shadows.records[1].settings[:, 8].tolist() == [2, 0]

    path = saved(run([flipped(qubit, basis=bases[0], time=qubit / 2) for qubit in (1, 0)]))
    download = zipped(**{"j-info.json": "{}", "j-result.json": Path(path).read_text()})
    shadows = csst.read_shadows(download)
    assert ones(shadows) == [[0], [1]] and shadows.times.tolist() == [0, 0.5]


def test_each_parameter_set_is_a_setting():
    circuit = QuantumCircuit(1)
    circuit.rx(Parameter("angle"), 0)
    circuit.measure_all()
    result = StatevectorSampler().run([(circuit, [0, np.pi, 0])], shots=3).result()
    shadows = csst.read_shadows(saved(result), bases="Z")
    assert csst.estimate(shadows, "Z").values.tolist() == [[1, -1, 1]]


def test_a_result_as_ibm_stores_it():
    from ibm_quantum_schemas.common import CompressedTensorModel
    from ibm_quantum_schemas.executor.version_2_0 import QuantumProgramResultModel

    bits = np.broadcast_to(np.eye(9, dtype=bool)[[1, 8], None], (3, 2, 5, 9))
    flips = np.random.default_rng(0).random((3, 2, 1, 9)) < 0.5
    arrays = {"meas": bits ^ flips, "measurement_flips.meas": flips}
    tensors = {name: CompressedTensorModel.from_numpy(array) for name, array in arrays.items()}
    model = QuantumProgramResultModel(
        data=[{"results": tensors, "metadata": {}}],
        metadata={"chunk_timing": []},
        passthrough_data={"post_processor": {"twirling": True}},
        semantic_role="sampler_v2",
    )
    shadows = csst.read_shadows(saved(model.model_dump_json()), bases="Z" * 9)
    assert ones(shadows) == [[1], [8]] and shadows.num_shots == 30

    samples = {"results": [{"data": {"c": {"samples": ["0x4", "0x4"], "num_bits": 9}}}]}
    assert ones(csst.read_shadows(saved(samples), bases="Z" * 9)) == [[2]]


def test_results_that_need_more_say_what():
    twice = flipped(0)
    twice.measure_all()
    pubs = csst.plan(QuantumCircuit(1), num_settings=2, seed=0).pubs()
    for result, message in [
        (StatevectorSampler().run([flipped(0)]), "not their bases"),
        (StatevectorSampler().run([twice]), "has the registers"),
        (StatevectorSampler().run(pubs), "experiment.to_shadows"),
        (StatevectorEstimator().run([(QuantumCircuit(1), "Z")]), "to Estimates"),
    ]:
        with pytest.raises(ValueError, match=message):
            csst.read_shadows(saved(result.result()))


def test_nothing_that_a_file_names_is_run():
    Path("planted.py").write_text("open('ran', 'w').close()")
    named = {"__type__": "settings", "__module__": "planted", "__class__": "A", "__value__": {}}
    result = StatevectorSampler().run([flipped(0, note=named)], shots=1).result()
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path.cwd())
        assert ones(csst.read_shadows(saved(result), bases="Z" * 9)) == [[0]]

    class Planted:
        def __reduce__(self):
            return open, ("ran", "w")

    np.savez("own.npz", **TABLE, extra=np.array([Planted()]))
    with pytest.warns(csst.CsstWarning, match="Left out 'extra'.*pickled"):
        assert_is_the_table(csst.read_estimates("own.npz"))
    assert not Path("ran").exists()


def test_workbooks():
    rows = [["Run 3"], [], [None, *TABLE], [None, 0, 0.9, 0.1], [None, 0.5, "0,4", 0.2]]
    with pytest.warns(csst.CsstWarning, match="Left out book.xlsx, sheet 'notes'"):
        assert_is_the_table(csst.read_estimates(workbook(notes=[["fine"]], data=rows)))
    rows = [
        list(ROWS[0]),
        *([*(row | {"bitstring": int(row["bitstring"])}).values()] for row in ROWS),
    ]
    assert_is_the_run(csst.read_shadows(workbook(early=rows[:4], late=rows[:1] + rows[4:])))
    with pytest.raises(ValueError, match="line 2: a formula has no saved value"):
        csst.read_estimates(workbook(data=[["time", "A"], [0, "=1+1"]]))


def test_a_workbook_without_openpyxl_names_the_extra(monkeypatch, capsys):
    path = workbook(data=[["time"]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"qiskit-csst\[tables\].*as CSV"):
        csst.read_estimates(path)
    assert main(["estimate", path]) == 1 and "needs openpyxl" in capsys.readouterr().err


@pytest.mark.parametrize("arrays", [TABLE, MATRICES])
def test_estimates_as_arrays(arrays):
    np.savez("own.npz", **arrays, seed=7)
    assert_is_the_table(csst.read_estimates("own.npz"))


def test_arrays_keep_their_grid():
    np.savez("own.npz", **MATRICES | {"times": [0, 1, 2, 3], "slices": [2, 0]})
    estimates = csst.read_estimates("own.npz")
    assert (len(estimates.times), estimates.slices.tolist()) == (4, [0, 2])
    assert estimates["ZZ"].tolist() == [0.4, 0.9]

    rng = np.random.default_rng(0)
    bases, bits = rng.integers(3, size=(2, 30, 3)), rng.integers(2, size=(2, 30, 4, 3))
    np.savez_compressed("own.npz", bases=bases, bits=bits, times=[0, 1, 2], slices=[2, 0])
    shadows = csst.read_shadows("own.npz")
    assert contents(shadows) == contents(csst.Shadows.from_arrays(bases, bits))
    assert (len(shadows.times), shadows.slices.tolist()) == (3, [2, 0])


def test_other_files_are_told_what_to_do():
    np.savez("own.npz", np.zeros((3, 2)))
    np.save("own.npy", np.zeros((3, 2)))
    csst.read_shadows(EARLY).save("saved")
    Path("data.h5").write_bytes(b"\x89HDF\r\n\x1a\n\0\0\0")
    for path, message in [
        ("own.npz", r"'arr_0 \(3, 2\)'.*bases=..., bits=..."),
        ("own.npy", "numpy.savez"),
        ("saved", "with `load`"),
        ("data.h5", "not text, JSON, xlsx or npz"),
        (zipped(a="1", b="2"), "Unpack it"),
    ]:
        with pytest.raises(ValueError, match=message):
            csst.read_shadows(path)


def bomb(kind):
    zeros = b"0" * 2**25
    if kind == "gz":
        Path("bomb").write_bytes(gzip.compress(zeros, 1))
        return "bomb"
    if kind == "result":
        result = StatevectorSampler().run([flipped(0)], shots=1).result()
        document = json.loads(json.dumps(result, cls=RuntimeEncoder))
        fields = document["__value__"]["pub_results"][0]["__value__"]["data"]["__value__"]["fields"]
        array = fields["meas"]["__value__"]["array"]
        array["__value__"] = base64.b64encode(zlib.compress(zeros, 1)).decode()
        return saved(document)
    return zipped(**{kind: zeros})


@pytest.mark.parametrize("kind", ["gz", "result", "bits.npy", "xl/workbook.xml", "counts.csv"])
def test_bombs_are_refused_before_they_are_unpacked(monkeypatch, kind):
    for name in ("MAX_BYTES", "MAX_ARRAY_BYTES", "MAX_WORKBOOK_BYTES"):
        monkeypatch.setattr(opening, name, 2**20)
    monkeypatch.setattr(results, "MAX_BYTES", 2**20)
    path = bomb(kind)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="limit of 1 MiB"):
            csst.read_shadows(path)
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


def test_a_list_of_files():
    paths = [saved(EARLY, "t2.json"), saved(LATE, "t10.json")]
    assert_is_the_run(csst.read_shadows(paths, times=[0, 0.5]))
    assert_is_the_run(csst.read_shadows([Path(paths[0]), LATE]), (0, 1))
    with pytest.warns(csst.CsstWarning, match="alphabetical"):
        csst.read_shadows(sorted(paths))
    assert main(["estimate", *paths, "--times", "0", "0.5", "2", "-o", "out.csv"]) == 0
    assert csst.read_estimates("out.csv")["ZI"].tolist() == [1, -1]

    timed = [saved({"time": time, "counts": some}, f"{time}.json") for time, some in TIMED]
    assert_is_the_run(csst.read_shadows(timed[::-1]))
    with pytest.warns(csst.CsstWarning, match="share a time"):
        csst.read_shadows([timed[0], saved(ROWS)])
    with pytest.raises(ValueError, match=r"has times, but .* has none"):
        csst.read_shadows([timed[0], paths[1]])
    assert_is_the_table(
        csst.read_estimates([saved("t,ZZ,err\n0.5,0.4,0.2", "a"), saved("t,ZZ\n0,0.9(1)", "b")])
    )


@pytest.mark.parametrize(
    ("values", "errors"), [("values", "errors"), ("evs", "stds"), ("signal", "sem")]
)
def test_matrices_pair_up_under_their_usual_names(tmp_path, values, errors):
    table = np.arange(6).reshape(3, 2)
    arrays = {"t": [0, 1, 2], values: table, errors: table / 10, "observables": ["ZZ", "XI"]}
    np.savez(tmp_path / "own.npz", **arrays)
    found = csst.read_estimates(tmp_path / "own.npz")
    assert found.labels == ("ZZ", "XI")
    np.testing.assert_array_equal([found.values, found.stderr], [table.T, table.T / 10])
