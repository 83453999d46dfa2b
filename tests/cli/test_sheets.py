import csv

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import seqdesign as sd
from seqdesign.campaign.store import Store
from seqdesign.cli import sheets, tables
from seqdesign.cli.main import main
from seqdesign.cli.notation import Notation
from seqdesign.cli.sheet_rows import to_rows

LOAD = "Länge"
PLAIN = f"id,experiment,{LOAD},result\n1,g,10.0371234568,17.25\n2,g,-3.5,\n3,test,,-0.5\n"


def campaign(path, name="g", load=LOAD):
    store = Store(path, create=True)
    node = {"kind": "surrogate", "inputs": [load], "cheaper": 0}
    store.set(
        structure={
            name: node,
            "test": {"kind": "measurement", "inputs": ["p"], "cheaper": 0, "likelihood": True},
        }
    )
    runs = [sd.Experiment(name=name, inputs={load: x}, cost=1) for x in (10.037123456789, -3.5)]
    store.request([*runs, sd.Experiment(name="test", cost=1)])
    return store


@pytest.fixture
def store(tmp_path):
    return campaign(tmp_path / "c.db")


def tell(store, content, correct=False, decimal=None):
    path = store.path.with_name("done.csv")
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return sheets.tell_from(path, store, correct, sheets.ImportOptions(decimal))[0]


@pytest.mark.parametrize(
    "content",
    [
        *(
            PLAIN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252", "mac_roman")
        ),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace("result\n", "result\n,,mm,N/mm2\n"),
        PLAIN.replace(",", "\t"),
        "sep=;\n" + PLAIN.replace(",", ";").replace(".", ","),
        "Lab results, week 3\n\n" + PLAIN.replace("\n", "\n,,,\n") + "Signed by the lab\n",
        PLAIN.upper().replace(",", " , "),
        PLAIN.replace("17.25", '"17,25"')
        .replace("-0.5", "\u22125.0E-1")
        .replace("10.0371234568", "10.0371"),
        f"Result (MPa),note,ID,{LOAD} [mm]\n-0.5,,3\n17.25,ok,1.0,10.03712346\n",
    ],
)
def test_sheets_as_people_save_them(store, content):
    assert len(tell(store, content)) == 2
    assert [e.value for e in store.experiments()] == [17.25, None, -0.5]
    assert store.get(1).inputs == {LOAD: 10.037123456789} and store.get(2).state == "pending"
    assert tell(store, content) == []


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("-0.5", '"1,234"', "row 4: '1,234' could be 1.234 or 1234"),
        ("-0.5", "1,234", "row 4: it has more cells"),
        ("-0.5", "5 MPa", "row 4: '5 MPa' is not a number"),
        ("-0.5", "1e999", "row 4: '1e999' is not a number"),
        ("-0.5", "failed", "row 4: 'failed' is unclear"),
        ("17.25", "pass", "row 2: 'pass' is not a number"),
        ("-0.5", "inf", "row 4: 'inf' is not a number"),
        ("3,test", "9,test", "row 4: There is no experiment 9"),
        ("3,test", "2,test", "row 4: experiment 2 is 'g'"),
        ("3,test", "1,g", "row 4: experiment 1 has a different result in an earlier row"),
        ("2,g", '2,"g', "row 3: a quotation mark"),
        ("result", "result,Result ", "two columns"),
        ("result", "value", "no header row"),
    ],
)
def test_what_is_unclear_is_refused_whole(store, old, new, message):
    before = store.experiments()
    with pytest.raises(sd.InputError, match=message):
        tell(store, PLAIN.replace(old, new))
    assert store.experiments() == before


def test_what_the_lab_really_ran_is_stored(store):
    tell(store, PLAIN.replace("10.0371234568", "10.0"))
    assert store.get(1).inputs == {LOAD: 10.0} and store.get(1).state == "done"


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (">400", sd.Censored(above=400)),
        ("PASS", 1),
        ("fail", 0),
        ("error", None),
        ('"1,234.5"', 1234.5),
    ],
)
def test_special_results(store, text, value):
    tell(store, PLAIN.replace("-0.5", text))
    assert store.get(3).value == value and store.get(3).state != "pending"


def test_a_stated_mark_settles_it_and_a_correction_must_be_asked_for(store):
    tell(store, "id;result\n1;1,234\n", decimal=",")
    with pytest.raises(sd.InputError, match="--correct"):
        tell(store, "id;result\n1;1,234\n", decimal=".")
    tell(store, "id;result\n1;1,234\n", correct=True, decimal=".")
    assert (store.corrections()[0][1].value, store.get(1).value) == (1.234, 1234)


def test_rows_with_no_id_are_existing_runs_and_import_once(store):
    content = f"id,experiment,{LOAD},result\n,g,2,5\n,test,,1\n,test,,1\n"
    assert len(tell(store, content)) == 3 and tell(store, content) == []


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize(
    ("name", "load"),
    [("=1+1", "@SUM(A1)"), ("a;=b", "-x"), ("g", "Result"), ("g'); DROP TABLE x", "id")],
)
def test_names_stay_text_and_come_back(tmp_path, suffix, name, load):
    store, path = campaign(tmp_path / "c.db", name, load), tmp_path / f"todo{suffix}"
    rows = to_rows(store.experiments(), store.setting("structure"))
    rows[1][2:] = [10.5, -1e-7]
    tables.write(path, rows)
    if suffix == ".xlsx":
        assert all(
            cell.data_type != "f" for row in openpyxl.load_workbook(path).active for cell in row
        )
    else:
        header, first, *_ = csv.reader(path.read_text("utf-8-sig").splitlines())
        assert header[2][0] not in "=+-@" and first[1][0] != "=" and ";=" not in first[1]
    sheets.tell_from(path, store, False, sheets.ImportOptions())
    assert (store.get(1).value, store.get(1).inputs) == (-1e-7, {load: 10.5})


def test_a_formula_that_was_never_computed_is_not_a_blank(store, tmp_path):
    book = openpyxl.Workbook()
    for row in (["id", "result"], [1, "=2*3"]):
        book.active.append(row)
    book.save(tmp_path / "done.xlsx")
    with pytest.raises(sd.InputError, match=r"row 2: '=2\*3' is not a number"):
        sheets.tell_from(tmp_path / "done.xlsx", store, False, sheets.ImportOptions())


def test_an_export_imports_as_no_change(store, tmp_path):
    tell(store, PLAIN.replace("-0.5", ">2"))
    for name in ("all.csv", "all.xlsx"):
        assert main(["export", str(store.path), "--out", str(tmp_path / name)]) == 0
        assert sheets.tell_from(tmp_path / name, store, False, sheets.ImportOptions())[0] == []


def test_too_many_rows_are_refused(store):
    with pytest.raises(sd.InputError, match="20,000 rows"):
        tell(store, PLAIN + "\n" * 20_000)


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(".,"))
def test_every_float_reads_back_with_either_mark(x, mark):
    assert float(Notation(mark).number(repr(x).replace(".", mark))) == x
