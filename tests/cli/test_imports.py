"""Sheets on the pipeline campaign, through the command line. Request 1 is at the medians."""

import shlex
import shutil
import sys
import zipfile
from pathlib import Path

import openpyxl
import pytest
import xlsxwriter

from seqdesign.campaign.store import Store
from seqdesign.cli.main import main
from seqdesign.storage.database import Database
from tests.helpers import ROOT

MODEL = str(ROOT / "models" / "pipeline.py")
TABLE = "t,s,length,depth,capacity / 20,550,200,0.4,25.3 / 19,500,201,0.6,17.1"


@pytest.fixture(scope="module")
def asked(tmp_path_factory):
    path = tmp_path_factory.mktemp("asked") / "c.db"
    assert main(["ask", MODEL, str(path), "-n", "6"]) == 0
    return path


@pytest.fixture(autouse=True)
def folder(asked, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copy(asked, "c.db")


@pytest.fixture
def cli(capfd):
    def call(line, code=0):
        capfd.readouterr()
        status = main(shlex.split(line))
        printed = "".join(capfd.readouterr())
        assert status == code, printed
        return printed

    return call


@pytest.fixture
def tell(cli):
    def call(sheet, options="", code=0, name="done.csv"):
        Path(name).write_text(sheet.replace(" / ", "\n") + "\n")
        before = Path("c.db").read_bytes()
        printed = cli(f"tell c.db --from {name} {options}", code)
        assert not code or Path("c.db").read_bytes() == before
        return printed

    return call


def results(name):
    return [e.value for e in Store("c.db").experiments() if (e.name, e.state) == (name, "done")]


def specimens(*values):
    return " / ".join(["experiment,result", *(f"burst_test,{value}" for value in values)])


def test_new_specimens_that_equal_stored_ones_are_never_dropped(tell):
    tell(specimens(1.02, 0.97), name="week1.csv")
    later = specimens(0.97, 1.05, 1.02)
    assert "--repeats new" in tell(later, code=1, name="week2.csv")
    assert "3 stored" in tell(later, "--repeats new", name="week2.csv")
    for sheet in (later, specimens(1.02, 0.97)):
        assert "0 stored" in tell(sheet)
    assert results("burst_test") == [1.02, 0.97, 0.97, 1.05, 1.02]


def test_a_sheet_that_grows_adds_only_its_new_rows(tell):
    tell(specimens(1.02, 0.97))
    assert "2 stored, 2 already there" in tell(specimens(1.02, 0.97, 0.97, 1.1))
    assert "1 stored, 4 already" in tell(specimens(1.1, 0.9, 0.97, 1.02, 0.97), "--repeats old")


def test_one_equal_result_in_another_file_is_asked_about(tell):
    tell(specimens(1.02), name="monday.csv")
    assert "1 already there" in tell(specimens(1.02), name="monday.csv")
    assert "--repeats" in tell(specimens(1.02), code=1, name="tuesday.csv")


def test_a_correction_needs_an_id(tell):
    tell(specimens(1.02, 0.97))
    assert "a correction needs an id" in tell(specimens(1.02, 0.79), "--correct", 1)
    assert "--repeats" in tell(specimens(1.02, 0.79), code=1)


@pytest.mark.parametrize("sheet", ["id,result / 1,25.4", specimens(1.02, 0.97), TABLE])
def test_a_withdrawn_result_does_not_come_back_with_its_sheet(cli, tell, sheet):
    tell(sheet)
    cli(f"tell c.db {next(e.id for e in Store('c.db').experiments() if e.value)} --cancel")
    assert "0 stored" in tell(sheet)


@pytest.mark.parametrize(
    ("sheet", "thickness"),
    [
        ("specimen,id,result / #1,1,25.4", 20),
        ("specimen,id,result,humidity / 17,1,25.4,40", 20),
        ("id,thickness,s,length,depth,result / 1,20,545,200,0.5,25.4", 20),
        ("id,t,t (measured),s,length,depth,result / 1,20,21.5,545,200,0.5,25.4", 21.5),
        ("id,t [mm],Actual t [mm],result / 1,20,21.5,25.4", 21.5),
        ("id,t,t (measured),result / 1,20,,25.4", 20),
        ("id,Inputs,,,,result / ,t,s,length,depth, / 1,21.5,545,200,0.5,25.4", 21.5),
        (",Inputs,,,, / id,t,s,length,depth,result / 1,21.5,545,200,0.5,25.4", 21.5),
        ("id,t,result / 2,, / result,id,t / 25.4,1,21.5", 21.5),
        ("id,capacity / 1,25.4", 20),
        ("id,t,s,length,depth,capacity / 1,20,545,200,0.5,25.4", 20),
    ],
)
def test_what_is_clear_is_read(tell, sheet, thickness):
    assert "1 stored" in tell(sheet)
    stored = Store("c.db").get(1)
    assert (stored.value, stored.inputs["t"], results("capacity")) == (25.4, thickness, [25.4])


@pytest.mark.parametrize(
    ("sheet", "words", "cure"),
    [
        (
            "id,thickness,s,length,depth,result / 1,21.5,545,200,0.5,25.4",
            "'thickness' would be ignored, while 't' is missing",
            "--ignore thickness",
        ),
        (
            "id,load,diameter,result / 1,50000,20,175",
            "another model",
            "--ignore load --ignore diameter",
        ),
        (
            "id,Inputs,,result / 1,21.5,500,25.4",
            "'Inputs', 'column 3'",
            "--ignore inputs --ignore 'column 3'",
        ),
        ("id,t,t (in),result / 1,20,0.787,25.4", "'t' and 't (in)' differ", "--ignore 't (in)'"),
        ("id,result,result (corrected) / 1,25.4,24.9", "either could be meant", "--ignore result"),
        ("id,experiment,result,notes / 1,capacity,23,49", "decimal comma", "--decimal ."),
        ("id,t,s,length,depth,result / 77,20,550,200,0.4,25.3", "--ignore id", "--ignore id"),
        ("t,s,length,capacity / 20,550,200,25.3", "none for 'depth'", None),
        ("t,s,length,depth,capacity / 20,550,,0.4,25.3", "needs 'length'", None),
        ("burst_test / about 1.02 / 0.97", "'about 1.02' is not a number", None),
        ("result / 1.02", "whose results", None),
        ("result,id / #N/A,1", "'#N/A' is not a number", None),
        ("burst_test / 1,02", "more cells", "--decimal ,"),
    ],
)
def test_what_is_unclear_is_refused_with_its_cure(tell, sheet, words, cure):
    assert words in tell(sheet, code=1)
    assert cure is None or "1 stored" in tell(sheet, cure)


def test_every_row_and_column_is_accounted_for(tell):
    tell("id,result / 2,20.1")
    sheet = "Week 3 / id,result,notes / ,MPa, / 1,25.4,ok / 2,20.1, / 3,, /  / # 4,9, / ,,signed"
    printed = tell(sheet)
    assert printed.splitlines()[-1] == "7 rows: 1 stored, 1 already there, 1 blank, 4 skipped."
    for words in ("row 1: above", "row 3: units", "row 8: a comment", "column 'notes'"):
        assert words in printed


def test_the_mean_under_a_column_of_specimens_is_not_one_of_them(tell):
    assert "row 4: a summary" in tell("specimen,burst_test / A,1.02 / B,0.96 / Mean,0.99")
    assert results("burst_test") == [1.02, 0.96]


def test_a_dry_run_shows_the_same_and_stores_nothing(tell):
    before = Path("c.db").read_bytes()
    Path("c.db").chmod(0o444)
    dry = tell(TABLE, "--dry-run")
    assert Path("c.db").read_bytes() == before
    Path("c.db").chmod(0o644)
    assert dry == tell(TABLE) + "This was a dry run: nothing was stored.\n"


def test_a_plain_table_is_existing_runs_whatever_it_numbers_them(tell):
    tell("id,t,s,length,depth,capacity,burst_test / 1,20,550,200,0.4,25.3,1.02")
    assert Store("c.db").get(1).state == "pending"
    assert "1 stored, 1 already there" in tell(TABLE)
    assert (results("capacity"), results("burst_test")) == ([25.3, 17.1], [1.02])


def test_a_campaign_starts_from_a_plain_table(cli, tell):
    Path("c.db").unlink()
    Path("runs.csv").write_text(TABLE.replace(" / ", "\n"))
    assert "--model MODEL.py" in cli("tell c.db --from runs.csv", 1)
    cli(f"tell c.db --from runs.csv --model {MODEL} --dry-run")
    assert not Path("c.db").exists()
    cli(f"tell c.db --from runs.csv --model {MODEL}")
    cli(f"run {MODEL} c.db --budget 6")
    reasons = [e.reason for e in Store("c.db").experiments()]
    assert reasons[:2] == ["given"] * 2 and reasons.count("initial") == 4


def test_one_unrequested_result_is_added(cli):
    cli("add c.db burst_test '>1.1'")
    cli("add c.db capacity 25.3 --input t=20 --input s=550 --input length=200 --input depth=0.4")
    assert (str(*results("burst_test")), results("capacity")) == (">1.1", [25.3])
    assert "t, s, length, depth" in cli("add c.db capacity 25.3", 1)
    assert "Did you mean 'burst_test'" in cli("add c.db burst 1", 1)


def test_formulas_count_only_once_they_have_been_computed(cli):
    with xlsxwriter.Workbook("done.xlsx") as book:
        sheet = book.add_worksheet()
        for row, cells in enumerate([["id", "result"], [1], [2]]):
            sheet.write_row(row, 0, cells)
        sheet.write_formula(1, 1, "=2*12.7", None, 25.4)
        sheet.write_formula(2, 1, '=IF(1,"",2)', None, "EMPTY")
    assert "never computed. Open the file" in cli("tell c.db --from done.xlsx", 1)
    with zipfile.ZipFile("done.xlsx") as old, zipfile.ZipFile("saved.xlsx", "w") as new:
        for name in old.namelist():  # as a spreadsheet leaves it
            new.writestr(
                name, old.read(name).replace(b'fullCalcOnLoad="1"', b"").replace(b"EMPTY", b"")
            )
    assert "1 stored, 0 already there, 1 blank" in cli("tell c.db --from saved.xlsx")


def test_a_hidden_sheet_is_skipped_and_named(cli):
    book = openpyxl.Workbook()
    for sheet, id in ((book.active, 1), (book.create_sheet("old"), 2)):
        sheet.append(["id", "result"])
        sheet.append([id, 25.4])
    book["old"].sheet_state = "hidden"
    book.save("done.xlsx")
    assert "Skipped the sheet 'old': it is hidden" in cli("tell c.db --from done.xlsx")
    assert results("capacity") == [25.4]


def test_wild_results_are_flagged_wherever_the_user_looks(cli, tell):
    sheet = "id,depth,result / 1,,27384 / 2,78,19.5 / 3,,13.2 / 4,,29.1 / 5,,22.6 / 6,,18.4"
    seen = [
        tell(sheet),
        cli(f"ask {MODEL} c.db"),
        cli("status c.db"),
        cli(f"estimate {MODEL} c.db"),
    ]
    cli(f"report {MODEL} c.db")
    for text in (*seen, Path("report.html").read_text()):
        text = " ".join(text.split())
        assert (
            text.count("Check experiment") == 2 and "seqdesign tell c.db 1 VALUE --correct" in text
        )
        assert "seqdesign tell c.db 2 19.5 --input depth=VALUE --correct" in text
    cli("tell c.db 2 19.5 --input depth=0.78 --correct")
    assert "Check" not in cli("tell c.db 1 27.384 --correct")


def test_the_work_of_an_import_grows_in_proportion(tell, monkeypatch):
    rows_read, query = [], Database._query

    def counted(*arguments):
        rows = query(*arguments)
        rows_read[-1] += 1 + len(rows)
        return rows

    monkeypatch.setattr(Database, "_query", counted)
    for count in (100, 400):
        rows_read.append(0)
        tell(specimens(*(1 + (count + i) / 1e4 for i in range(count))))
    assert len(results("burst_test")) == 500 and rows_read[1] < 5 * rows_read[0]


def test_more_runs_than_a_surrogate_holds_are_refused(tell):
    rows = (f"20,{500 + i / 100},200,0.4,25" for i in range(2001))
    assert "the limit is 2,000" in tell(" / ".join([TABLE.split()[0], *rows]), code=1)


@pytest.mark.parametrize(
    ("line", "cure"),
    [
        ("tell c.db todo.xlsx", "seqdesign tell c.db --from todo.xlsx"),
        ("tell c.db burst_test 1.02", "seqdesign add c.db burst_test VALUE"),
        (f"status {MODEL}", "is a model file"),
        (f"report {MODEL} c.db --out x.pdf", "--out x.html"),
        (f"estimate {MODEL} --method monte-carlo --budget 5", "Raise --budget, or lower --samples"),
    ],
)
def test_a_slip_on_the_command_line_gets_its_cure(cli, line, cure):
    assert cure in cli(line, 1)
