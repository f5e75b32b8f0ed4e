import csv
import re

import numpy as np
import pytest

import jaxphase as jp
from jaxphase.cli import main
from tests.examples import angle_between, clock_phase

CLOCK = """p mu=1
g=mu-x^2-y^2
X'=g*x-y
y'=g*y+x
still'=0
init x=.5
aux r=sqrt(x^2+y^2)
set quiet {mu=-1}
@ meth=gear
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my$_$.ode").write_text(CLOCK)
    return tmp_path


def table(path):
    with open(path, encoding="utf-8", newline="") as file:
        return {name: list(values) for name, *values in zip(*csv.reader(file), strict=True)}


def test_an_ode_file_needs_no_option(folder, capsys):
    assert main(["isochrons", "my$_$.ode", "--csv"]) == main(["prc", "my$_$.ode", "--state", "x", "--csv"]) == 0
    assert re.search(r"X=-1.[45]\S+ y=-1.[45]", capsys.readouterr().out) and len(list(folder.glob("out/*.png"))) == 2
    rays, curve = (
        {name: np.array(values, float) for name, values in table(f"out/my$_$-{command}.csv").items()}
        for command in ("isochrons", "prc")
    )
    away = np.hypot(rays["X"], rays["y"]) > 0.3
    assert angle_between(np.arctan2(rays["y"], rays["X"]), rays["phase"])[away].max() < 0.01
    np.testing.assert_allclose(curve["iprc_X"], -np.sin(curve["phase"]), atol=1e-7)


def test_phases_of_a_table_and_of_xppauts_output(folder):
    (folder / "points.csv").write_text("Y;still;note;x\n0,5;0;=A1;-2\n0;0;;0\n1;0;;\n", encoding="utf-16")
    assert main(["phase", "my$_$.ode", "--points", "points.csv"]) == 0
    written = table("out/my$_$-phase.csv")
    assert written["note"][0] == "'=A1" and written["status"] == ["ok", "at_rest", "bad_input"]
    assert float(written["phase"][0]) == pytest.approx(clock_phase([-2, 0.5]), abs=1e-6)
    (folder / "output.dat").write_text("0 0 2 0 2 \n0.1 -1 1 0 1.4 \n")
    assert main(["phase", "my$_$.ode", "--points", "output.dat"]) == 0
    np.testing.assert_allclose(jp.load("out/my$_$-phase.npz").theta, [np.pi / 2, 3 * np.pi / 4], atol=1e-6)


def test_a_model_at_rest_gets_advice(capsys):
    assert main(["cycle", "my$_$.ode", "--set", "quiet"]) == 1
    message = capsys.readouterr().err
    assert "rest state" in message and "--set NAME=VALUE. They are mu=-1" in message and "--set quiet" in message


def test_a_python_file(folder, capsys):
    (folder / "mine.py").write_text("from tests.examples import CLOCK as clock\nnumber = 1\n")
    (folder / "broken.py").write_text("x = 1\n1 / 0\n")
    assert main(["cycle", "mine.py:clock"]) == 0 and "6.28318530718" in capsys.readouterr().out
    for model, cause in {
        "mine.py:number": "number is 1",
        "mine.py:other": "it has clock",
        "broken.py:x": "line 2: ZeroDivisionError",
        "missing.ode": "missing.ode",
    }.items():
        assert main(["cycle", model]) == 1 and cause in capsys.readouterr().err
