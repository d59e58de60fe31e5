"""Tables as physicists and their programs write them. ⏎ is a new line."""

import io

import numpy as np
import pytest

import qiskit_csst as csst
from qiskit_csst.tables import header

TIMES, VALUES, ERRORS = [0, 0.5, 1], [0.9, -0.25, 0.5], [0.01, 0.02, 0.03]
SPACED = "0 0.9 0.01⏎0.5 -0.25 0.02⏎1 0.5 0.03"
COMMAS = SPACED.replace(" ", ",")


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "file.txt").write_text(text.replace("⏎", "\n"), encoding="utf-8")
        return tmp_path / "file.txt"

    return write


def assert_is_the_series(estimates, label="ZZ"):
    assert estimates.labels == (label,) and estimates.times.tolist() == TIMES
    assert estimates.values[0] == pytest.approx(VALUES)
    assert estimates.stderr[0] == pytest.approx(ERRORS)


def z_of(shadows):
    return dict(zip(shadows.times, csst.estimate(shadows, "Z").values[0], strict=True))


@pytest.mark.parametrize("rows", [SPACED, COMMAS, SPACED.replace(" ", "\t")], ids=repr)
@pytest.mark.parametrize(
    "top",
    [
        "# time, ZZ, ZZ_err",
        "# time ZZ ZZ_err",
        "#time\tZZ\tZZ_err",
        "time, ZZ, ZZ_err",
        "# time (us) ZZ ZZ_err",
        "# t [1/J]   ZZ   ZZ stderr",
        "# time in us ZZ err",
        "% time ZZ ZZ_err",
        "// time,ZZ,ZZ_err",
        "(* time ZZ ZZ_err *)",
        "# 1:time 2:ZZ 3:ZZ_err",
        "# time, ZZ, ZZ_err⏎# time in us, ZZ bare, one sigma",
        "## columns: time ZZ ZZ_err",
        'VARIABLES = "t" "ZZ" "ZZ err"',
        "# time ZZ ZZ_err⏎# time in us",
        "time,ZZ,ZZ_err⏎# time reversed run",
        "time ZZ ZZ_err⏎#remark⏎% another",
        "# Time evolution data⏎# L = 12, T = 300⏎# time ZZ ZZ_err⏎# ----",
        'A 5" wafer⏎Time dependence, ZZ, XX⏎# time ZZ ZZ_err',
        "Time series: ZZ⏎2024-05-01⏎time ZZ ZZ_err⏎====",
    ],
)
def test_headers(file, top, rows):
    assert_is_the_series(csst.read_estimates(file(f"{top}⏎{rows}")))


@pytest.mark.parametrize(
    "text",
    [
        f"time,ZZ,ZZ_err⏎us,1,1⏎{COMMAS}",
        f"time,ZZ,ZZ_err⏎1/J,1,-⏎{COMMAS}",
        f"Time,ZZ,ZZ⏎µs,,⏎,,error⏎{COMMAS}",
        "t ZZ err⏎0 0.9 0.01 # first⏎#remark⏎0.5 -0.25 0.02⏎# time in us⏎1 0.5 0.03",
        "t,ZZ⏎0,0.9±0.01⏎0.5,-0.25 +/- 0.02⏎1,(5.0+/-0.3)e-01",
        "t ZZ⏎0 0.9 ± 0.01⏎0.5 -0.25 ± 0.02⏎1 0.5 ± 0.03",
        "t;ZZ⏎0;0,90(1)⏎0,5;-0,250(20)⏎1;5,0(0,3)e-1",
        't,ZZ⏎0,"Around[0.9, 0.01]"⏎1/2,"Around[-1/4, 0.02]"⏎1.,"Around[0.5, 0.03]"',
        "t,ZZ,err⏎0j,(0.9+0j),1.0D-02⏎0.5,-0.25 + 1e-17im,2.*^-2⏎1,np.float64(0.5),0.03`8.",
        "t,ZZ,err⏎0,0.9+0i,1*10^-2⏎0.5,-0.25 + 0.*I,1/50⏎1,0.5-0i,3e-2",
        '{{"t", "ZZ", "err"},⏎{0., 0.9, 0.01},⏎{0.5, -0.25, 0.02},⏎{1., 0.5, 0.03}}',
        "| t | ZZ | err |⏎|--:|---:|:---|⏎| 0 | .9 | .01 |⏎| .5 | -.25 | .02 |⏎| 1 | .5 | .03 |",
        "time,observable,value,stderr⏎0,ZZ,0.9,0.01⏎1,zz,0.5,0.03⏎0.5,ZZ,-0.25,0.02",
        "# t = 0⏎op mean std⏎ZZ 0.9 0.01⏎# t = 0.5⏎ZZ -0.25 0.02⏎# t = 1⏎ZZ 0.5 0.03",
        "t ZZ err⏎0 0.9 0.01⏎⏎# t err ZZ⏎0.5 0.02 -0.25⏎1 0.03 0.5",
    ],
)
def test_cells_and_layouts(file, text):
    assert_is_the_series(csst.read_estimates(file(text)), "ZZ")


@pytest.mark.parametrize(
    "names",
    [
        "E (meV),E_err (meV)",
        "E [meV],E_err",
        "E (meV),error (meV)",
        "E (meV),dE (meV)",
        "ZZ_mean,ZZ_std",
        "mean_ZZ,sem_ZZ",
        "mean(ZZ),std(ZZ)",
        "ZZ (mean),ZZ (std)",
        "ZZ,dZZ",
        "ZZ,ΔZZ",
        "ZZ,delta_ZZ",
        "ZZ,σ(ZZ)",
        "ZZ,ZZerr",
        "ZZ,Y Error",
        "ZZMean,ZZStd",
        "E/meV,E_err/meV",
        "E_meV,E_err_meV",
        "Z (a.u.),Z std. dev. (a.u.)",
        "<ZZ>,ZZ_err",
        "⟨Z0 Z1⟩,error of Z0Z1",
        r"$\langle Z_1 \rangle$,Z1_err",
        "C(3),C_err(3)",
    ],
)
def test_errors_do_not_become_series(file, names):
    assert_is_the_series(csst.read_estimates(file(f"time,{names}⏎{COMMAS}")), names.split(",")[0])


@pytest.mark.parametrize(
    "names",
    [
        "E,E_err,dE,dE_err",
        "<Z>,<Z>_err,sigma_z,sigma_z err",
        "A,A err,gate error,gate error (error)",
        "E (K),E_err (K),E (meV),E_err (meV)",
    ],
)
def test_series_do_not_become_errors(file, names):
    estimates = csst.read_estimates(file(f"t,{names}⏎0,1,0.1,2,0.2"))
    assert estimates.labels == tuple(names.split(",")[::2])
    assert estimates.stderr.ravel().tolist() == [0.1, 0.2]


@pytest.mark.parametrize("word", ["missing", "Missing[]", "Indeterminate", "--", "NA"])
def test_words_for_no_data(file, word):
    estimates = csst.read_estimates(file(f"t,A,err⏎0,1,0.1⏎1,{word},{word}⏎2,3,0.1"))
    assert estimates.slices.tolist() == [0, 2]


@pytest.mark.parametrize(
    "names",
    ["t,time_taken", "t,time_step", "t (us),time taken (s)", "t,T", "time_us,t", "time (us),T"],
)
def test_the_time_is_told_from_its_lookalikes(file, names):
    ours, other = names.split(",")
    with pytest.warns(csst.CsstWarning, match="no error column"):
        estimates = csst.read_estimates(file(f"{other},{ours},Z,Z_err⏎7,0,1,0.1⏎9,0.5,1,0.1"))
    assert estimates.times.tolist() == [0, 0.5]
    with pytest.warns(csst.CsstWarning, match="Left out"):
        shadows = csst.read_shadows(file(f"{other},{ours},basis,bits⏎7,0,Z,0⏎9,0.5,Z,1"))
    assert shadows.times.tolist() == [0, 0.5]


def test_a_second_header_starts_other_series(file):
    text = "# time ZZ ZZ_err⏎0 0.9 0.01⏎# time XX XX_err⏎1 0.1 0.02⏎⏎time,YY,err⏎0,0.3,0.03"
    estimates = csst.read_estimates(file(text))
    assert estimates.labels == ("ZZ", "XX", "YY")
    np.testing.assert_array_equal(estimates.values, [[0.9, np.nan], [np.nan, 0.1], [0.3, np.nan]])
    assert estimates.stderr.min(axis=1).tolist() == [0.01, 0.02, 0.03]


def test_long_tables(file):
    text = "t,observable,qubit,value,error⏎0,Z,0,1,0.1⏎0,Z,1,2,0.2⏎1,Z,1,3,0.3"
    estimates = csst.read_estimates(file(text))
    assert estimates.labels == ("Z qubit=0", "Z qubit=1")
    np.testing.assert_array_equal(estimates.values, [[1, np.nan], [2, 3]])
    assert estimates.stderr[1].tolist() == [0.2, 0.3]


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("delimiter", [" ", ",", "\t", ", "])
def test_savetxt(file, delimiter, dtype):
    table, text = np.array([TIMES, VALUES, ERRORS], dtype).T, io.StringIO()
    np.savetxt(text, table, delimiter=delimiter, header="L = 8\ntime ZZ ZZ_err", footer="end")
    assert_is_the_series(csst.read_estimates(file(text.getvalue())))


PANDAS = {
    "printed": lambda f: f.to_string(),
    "printed with no index": lambda f: f.to_string(index=False),
    "printed by time": lambda f: f.set_index("time").to_string(),
    "printed by time in us": lambda f: f.set_index("time").rename_axis("time (us)").to_string(),
    "melted": lambda f: f.melt("time").to_csv(),
    "json": lambda f: f.to_json(),
    "json lines": lambda f: f.to_json(orient="records", lines=True),
    "json split": lambda f: f.to_json(orient="split"),
    "json by row": lambda f: f.to_json(orient="index"),
    "json by time": lambda f: f.set_index("time").to_json(orient="index"),
}


@pytest.mark.parametrize("label", ["ZZ", "Z0 Z1"])
@pytest.mark.parametrize("way", PANDAS)
def test_pandas(file, way, label):
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"time": TIMES, label: VALUES, f"{label} stderr": ERRORS})
    assert_is_the_series(csst.read_estimates(file(PANDAS[way](frame))), label)


def test_two_levels_of_names(file):
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({("ZZ", "mean"): VALUES, ("ZZ", "sem"): ERRORS}, TIMES)
    frame.index.name = "time"
    for text in frame.to_csv(), frame.reset_index().to_csv(index=False):
        assert_is_the_series(csst.read_estimates(file(text)), "ZZ mean")


@pytest.mark.parametrize(
    "text",
    [
        "basis,bitstring,count⏎# t = 0⏎Z,0,100⏎# t = 0.5⏎Z,1,100",
        "# t=0 us⏎basis,bitstring⏎Z,0⏎⏎#t=0.5 us⏎# shots = 1⏎basis,bitstring⏎Z,1",
        "basis bitstring⏎% slice 1, time: 0.5⏎Z 1⏎% slice 0, time: 0⏎Z 0",
        "basis;bitstring⏎t = 0⏎Z;0⏎t = 0,5⏎Z;1",
        "basis,bitstring⏎Z,0 # t = 0⏎Z,1 # snapshot t = 0.5",
        "1⏎# t = 0⏎Z 1⏎# t = 0.5⏎Z -1",
        "# time 0⏎1⏎Z 1⏎# time 0.5⏎1⏎Z -1",
        "time,basis,bitstring⏎# t = 0⏎0,Z,0⏎# t = 0.5⏎0.5,Z,1",
        "# time basis bitstring⏎0 Z 0⏎# basis bitstring time⏎Z 1 0.5",
        "time,basis,bitstring,count⏎us,-,-,1⏎0,Z,0,9⏎0.5,Z,1,9",
    ],
)
def test_blocks_are_slices(file, text):
    assert z_of(csst.read_shadows(file(text))) == {0: 1, 0.5: -1}


@pytest.mark.parametrize("name", ["", "Unnamed: 0"])
def test_an_unnamed_index_of_times(file, name):
    with pytest.warns(csst.CsstWarning, match="first column.*for the time"):
        shadows = csst.read_shadows(file(f"{name},basis,bitstring,count⏎0.0,Z,0,100⏎0.5,Z,1,100"))
    assert z_of(shadows) == {0: 1, 0.5: -1}
    with pytest.warns(csst.CsstWarning, match="first column.*for the time"):
        assert_is_the_series(csst.read_estimates(file(f"{name},ZZ,ZZ_err⏎{COMMAS}")))


def test_a_time_in_the_title_gives_way_to_the_callers(file):
    path = file("# t = 0.3⏎basis,bitstring⏎Z,0")
    assert csst.read_shadows(path).times.tolist() == [0.3]
    assert csst.read_shadows(path, times=[0, 1, 2], slices=[1]).slices.tolist() == [1]


@pytest.mark.parametrize("name", ["shots", "n", "freq", "num_shots", "N_shots", "Number of shots"])
def test_names_of_counts(file, name):
    assert z_of(csst.read_shadows(file(f"basis,bitstring,{name}⏎Z,0,990⏎Z,1,10"))) == {0: 0.98}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("basis,bitstring,shots⏎Z,0,3⏎Z,0,3⏎Z,1,3", "Left out 'shots'"),
        ("basis,bitstring,n⏎Z,0,1⏎Z,0,2⏎Z,1,3", "Left out 'n'"),
        (",basis,bitstring⏎0,Z,0⏎0,Z,0⏎5,Z,1", "Left out 'column 1'"),
        ("basis,bitstring⏎Z,0⏎Z,0⏎# step 2⏎Z,1", "line 4.*'# step 2'.*pooled"),
        ("basis,bitstring⏎# early⏎Z,0⏎Z,0⏎# late⏎Z,1", "line 5.*'# late'"),
        ("basis,bitstring⏎Z,0⏎Z,0⏎basis,bitstring⏎Z,1", "line 4.*pooled"),
        ("basis,bitstring⏎Z,0⏎Z,0⏎# t = 1⏎Z,1", "line 4.*'# t = 1'"),
        ("basis,bitstring⏎# t = 0⏎Z,0⏎Z,0⏎# t = pi/4⏎Z,1", "line 5.*pi/4"),
        ("t,basis,bitstring⏎0,Z,0⏎0,Z,0⏎# h = 2⏎0,Z,1", "line 4.*'# h = 2'"),
        ("basis,bitstring,count⏎Z,0,2⏎⏎Z,0,1", "line 3.*blank line"),
        ("basis,bitstring,n,shots⏎Z,0,2,3⏎Z,1,1,3", "Left out 'shots'"),
        ("1⏎Z 1⏎Z 1⏎1⏎Z -1", "line 4.*pooled"),
        ("1⏎# T = 4⏎Z 1⏎Z 1⏎# T = 5⏎Z -1", "line 5.*'# T = 5'"),
    ],
)
def test_what_is_pooled_is_named(file, text, message):
    with pytest.warns(csst.CsstWarning, match=message):
        assert csst.read_shadows(file(text)).num_shots == 3


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t ZZ err⏎0 1 0.1⏎# step XX XX_err⏎1 1 0.1", "line 3.*XX_err"),
        ("t ZZ err⏎0 1 0.1⏎# field = 2⏎1 1 0.1", "line 3.*field"),
        ("t,ZZ,err⏎0,1,0.1⏎####,1,0.1⏎2,1,0.1", "line 3.*####"),
        ("step,XX⏎0,1⏎⏎t,ZZ,err⏎0,1,0.1", "line 2.*no header above"),
        ("t,E,err⏎0,1,0.1⏎# t,S,spread⏎1,1,0.1", "line 3.*spread"),
        ("# time given here⏎# t E dE⏎0 1 0.1", "Took line 2.*not line 1"),
        ("step,step_err,time_taken⏎0,1,0.1", "Took column 'time_taken'"),
    ],
)
def test_doubts_about_estimates_are_named(file, text, message):
    with pytest.warns(csst.CsstWarning, match=message):
        csst.read_estimates(file(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time;N;N_err⏎0;1.234;35⏎1;987;31", "line 2.*decimal mark or set off thousands"),
        ("time;N;N_err⏎0;1,234;35⏎1;987;31", "line 2.*decimal mark or set off thousands"),
        ("time\tN\tN_err⏎0\t987\t31⏎1\t1.234\t35", "line 3.*decimal mark or set off thousands"),
        ("time;N⏎0;1.234⏎1;2.345", "line 2.*decimal mark or set off thousands"),
        ("t,A⏎0,(0.9+0.1j)", "line 2.*not real"),
        ("t,A⏎0,(0.25)", "line 2.*not a number"),
        ("t,A⏎0 us,0.9", "line 2.*'0 us', which is not a number"),
        ("t,A⏎0,10²", "line 2.*not a number"),
        ("t,A⏎0,0.9±0.1⏎1,0.8", "line 3.*'A stderr' is blank"),
        ("t,E (meV),E_err (%)⏎0,1,2", "same unit"),
        ("t,A,err⏎,1,1⏎1,2,1", "line 2.*finite time"),
        ("t,A,err⏎start,0.9,1⏎1,2,1", "line 2.*not a number"),
        ("t,op,value⏎0,Z,1⏎0,X,1⏎0,Z,2", "line 4.*earlier row for 'Z'"),
        ("t,op,value,err⏎0,Z,1,1⏎0,X,1,-1", "line 3.*0 or more"),
        ("# t ZZ⏎0 1⏎# t ZZ err⏎0 2 1", "line 4.*earlier row"),
        ("# t (us) ZZ⏎0 1⏎# t (ns) ZZ⏎900 2", "line 3.*in ns and us"),
        ("time ZZ⏎0 1 0.1⏎1 1 0.1", "line 2.*Name every column"),
        ("# time (us) ZZ⏎0 1 0.1", "line 2.*Name every column"),
        ("# time in us⏎0 1 0.1", "header with a column 'time'"),
        (",step,ZZ,ZZ_err⏎0,5,1,1⏎1,6,1,1", "header with a column 'time'"),
    ],
)
def test_guesses_about_estimates_are_refused(file, text, message):
    with pytest.raises(ValueError, match=message):
        csst.read_estimates(file(text))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("basis,bitstring,prob,shots⏎Z,0,0.9,100⏎Z,1,0.1,100", "probabilities"),
        ("basis,bitstring⏎# t = 500 ns⏎Z,0⏎# t = 1 us⏎Z,1", "line 4.*different units"),
        ("basis,bitstring⏎ZI,'01⏎ZZ,'01", "line 2.*In place of I"),
    ],
)
def test_guesses_about_shots_are_refused(file, text, message):
    with pytest.raises(ValueError, match=message):
        csst.read_shadows(file(text))


@pytest.mark.parametrize(("first", "form"), [("1", "d"), ("01", "d"), ("01", "019d")])
def test_bitstrings_rounded_to_15_digits(file, first, form):
    rng = np.random.default_rng(0)
    strings = [rng.choice(list(first)) + "".join(rng.choice(list("01"), 18)) for _ in range(20)]
    numbers = [int(str(int(one))[:15].ljust(len(str(int(one))), "0")) for one in strings]
    with pytest.raises(ValueError, match="first 15 digits"):
        csst.read_shadows(file("basis,bits" + "".join(f"⏎{'Z' * 19},{n:{form}}" for n in numbers)))


@pytest.mark.parametrize("bits", ["1" * 10 + "0" * 9, "10" * 8, "0b" + "1" * 15 + "0000"])
def test_bitstrings_that_really_end_in_zeros(file, bits):
    width = len(bits.removeprefix("0b"))
    _, read = csst.read_shadows(file(f"basis,bits⏎{'Z' * width},{bits}")).to_arrays()
    assert "".join(map(str, read.ravel()[::-1])) == bits[-width:]


def test_thousands_of_pauli_columns(file):
    spell = str.maketrans("01", "XZ")
    names = tuple(f"{column:013b}".translate(spell) for column in range(5000))
    with pytest.warns(csst.CsstWarning, match="no error column"):
        found = csst.read_estimates(file(f"time,{','.join(names)}⏎0{',0.5' * 5000}"))
    assert found.labels == names


@pytest.mark.parametrize("separator", ",;\t ")
def test_too_many_columns(file, separator):
    with pytest.raises(ValueError, match="limit of 1,000,000 columns"):
        csst.read_estimates(file("time" + f"{separator}A" * header.MAX_COLUMNS + "⏎0"))


def test_a_header_that_lines_up_with_its_row_by_chance(file):
    assert csst.read_estimates(file("t ZZ err⏎0.00 9 1")).stderr.tolist() == [[1]]
    assert csst.read_estimates(file("t ZZZZ ±⏎0.00 9 1")).stderr.tolist() == [[1]]
