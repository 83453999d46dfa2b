"""A sheet says what its numbers are, and one in other units is refused."""

import csv

import pytest

from seqdesign.campaign.store import Store
from seqdesign.cli import labels, tables
from seqdesign.cli.main import main
from seqdesign.errors import InputError

MODEL = """
import seqdesign as sd

model = sd.Model()
model.random("t[0]", sd.Normal(mean=40, std=8), unit="°C", description="=of the oven")
model.random("area", sd.Normal(mean=9, std=1), unit="mm² (net)")
model.surrogate("strength", inputs=["t[0]", "area"], unit="kN", description="Lap shear test")
model.function("margin", lambda strength: strength - 5)
quantity = sd.Failure("margin")
"""


@pytest.fixture
def sheet(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.py").write_text(MODEL)
    assert main(["ask", "m.py", "c.db", "--out", "todo.csv"]) == 0
    return list(csv.reader((tmp_path / "todo.csv").read_text("utf-8-sig").splitlines()))


def tell(tmp_path, rows, suffix=".csv"):
    tables.write(tmp_path / f"done{suffix}", rows)
    return main(["tell", "c.db", "--from", f"done{suffix}"])


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_it_carries_them_and_comes_back_whole(sheet, tmp_path, capsys, suffix):
    header, row = sheet
    assert header[2:6] == ["t[0] (°C)", "area (mm² (net))", "result", "unit of result"]
    assert row[5:7] == ["kN", "Lap shear test; t[0]: =of the oven"]
    row[2:5] = 41.0, 9.5, 17.25
    assert tell(tmp_path, sheet, suffix) == 0 and "Ignored" not in capsys.readouterr().out
    (stored,) = Store("c.db").experiments()
    assert (stored.inputs, stored.value) == ({"t[0]": 41, "area": 9.5}, 17.25)


@pytest.mark.parametrize(
    "rows",
    [
        [["id", "result (N)"], [1, 17250]],
        [["id", "result", "unit of result"], [1, 17250, "N"]],
        [["id", "area [in2]", "result"], [1, 0.014, 17]],
        [["id", "area", "result"], [None, "[in2]", None], [1, 0.014, 17]],
        [["id", "result"], [None, "N"], [1, 17250]],
        [["t[0]", "area", "strength (lbf)"], [40, 9, 3800]],
    ],
)
def test_another_unit_is_refused(sheet, tmp_path, capsys, rows):
    assert tell(tmp_path, rows) == 1 and "Convert the numbers" in capsys.readouterr().err
    assert [e.state for e in Store("c.db").experiments()] == ["pending"]


@pytest.mark.parametrize("title", ["RESULT [KN]", "result (mean of 3)", "result"])
def test_the_same_unit_or_a_remark_is_not(sheet, tmp_path, title):
    assert tell(tmp_path, [["id", title], [1, 17]]) == 0


def test_the_column_of_units_is_read_in_any_case(sheet, tmp_path, capsys):
    assert tell(tmp_path, [["ID", "RESULT", "UNIT OF RESULT"], [1, 17250, "N"]]) == 1
    assert tell(tmp_path, [["ID", "RESULT", "UNIT OF RESULT"], [1, 17, "kN"]]) == 0
    assert "Ignored" not in capsys.readouterr().out


def test_milli_is_not_mega():
    for stated, declared in [("MPA", "MPa"), ("mpa", "MPa"), ("MM", "mm"), ("M", "m")]:
        labels.check_unit("x", stated, declared)
    for stated, declared in [("mN", "MN"), ("MPa s", "mPa.s")]:
        with pytest.raises(InputError, match="Convert the numbers"):
            labels.check_unit("x", stated, declared)
