import re

from qiskit_csst.cli import main


def test_demo_beats_every_rival_on_the_same_data_and_draws(tmp_path, capsys):
    assert main(["demo", "--figure", str(tmp_path / "demo.png")]) == 0
    output = capsys.readouterr()
    *rivals, default = map(float, re.findall(r"(\d\.\d{4}) ", output.out))
    assert len(rivals) == 4 and default < min(rivals)
    assert output.err == ""
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


def test_demo_checks_its_figure_path_first(tmp_path, capsys):
    assert main(["demo", "--figure", str(tmp_path / "absent" / "demo.png")]) == 1
    assert capsys.readouterr().err.startswith("csst: error: Cannot write")
