"""Tables as other tools and other people write them."""

import math
from pathlib import Path

import openpyxl
import pytest

import seqdesign as sd
from seqdesign.campaign.store import Store

MODEL = """
import seqdesign as sd
model = sd.Model()
model.random("x1", sd.Normal(mean=0, std=1))
model.random("x2", sd.Normal(mean=0, std=1))
model.parameter("mu", sd.Normal(mean=5, std=2))
model.surrogate("margin", inputs=["x1", "x2"])
model.function("typical", lambda mu: mu.exp())
model.measurement("cycles", of="mu", likelihood=lambda mu: sd.LogNormal(mean=mu.exp(), cov=1))
quantity = sd.Failure("margin")
"""
RUNS = [({"x1": 0.5, "x2": -1.25}, 2.75), ({"x1": -2.0, "x2": 0.1}, -3.5)]
STOPPED = sd.Censored(above=2000)


@pytest.fixture
def tell(command):
    def call(text, options="", code=0):
        Path("table.dat").write_text(text.replace(" / ", "\n") + "\n")
        return command(f"tell c.db --from table.dat {options}", code)

    Path("m.py").write_text(MODEL)
    command("ask m.py c.db")
    return call


def stored():
    given = (e for e in Store("c.db").experiments() if e.reason == "given")
    return [(e.inputs, e.value) if e.inputs else e.value for e in given]


@pytest.mark.parametrize(
    "text",
    [
        "%eval_id interface x1 x2  margin / 1  NO_ID  0.5 -1.25  2.75 / 2  NO_ID  -2  0.1 -3.5",
        "# x1 x2 margin / 5.0e-01 -1.25e+00 2.75e+00 / -2.0e+00 1.0e-01 -3.5e+00",
        '"x1" "x2" "margin" / "1" 0.5 -1.25 2.75 / "2" -2 0.1 -3.5',
        "    x1    x2  margin / 0  0.5 -1.25  2.75 / 1 -2.0  0.10  -3.50",
        "! made on a Monday / !x1 x2 margin / 0.5D+00 -1.25D+00 0.275D+01 / -2. .1 -3.5",
        "run no  x1  x2  margin / --  --  --  -- / A 1  0.5  -1.25  2.75 / A 2  -2  0.1  -3.5",
        "x1 (m) x2 [mm] margin / 0.5 -1.25 2.75 / # the second batch / -2 0.1 -3.5",
        "#x1,x2,margin / 0.5,-1.25,2.75 / -2,0.1,-3.5",
        "# x2,x1,margin / x1,x2,margin / 0.5,-1.25,2.75 / -2,0.1,-3.5",
        "// x1 x2 margin / 0,5 -1,25 2,75 / -2 0,1 -3,5",
    ],
    ids=[
        "Dakota",
        "NumPy",
        "R",
        "pandas",
        "Fortran",
        "aligned",
        "units",
        "CSV",
        "old header",
        "commas",
    ],
)
def test_columns_set_apart_by_spaces_and_commented_headers(tell, text):
    assert "2 stored" in tell(text)
    assert stored() == RUNS


def test_a_column_can_be_renamed(tell):
    text = "%eval_id interface x1 x2 response_fn_1 / 1 NO_ID 0.5 -1.25 2.75"
    assert "--rename" in tell(text, code=1)
    tell(text, "--rename response_fn_1=margin")
    assert stored() == RUNS[:1]


@pytest.mark.parametrize("row", ["0.5 2.75", "0.5 -1.25 > 2.75", "0.5 -1.25 2 750"])
def test_a_row_that_does_not_fit_such_a_header_is_refused(tell, row):
    assert "and the header has 3" in tell(f"x1 x2 margin / -2 0.1 -3.5 / {row}", code=1)
    assert stored() == []


@pytest.mark.parametrize(
    ("title", "broke", "stopped"),
    [
        ("outcome", "failure", "run-out"),
        ("Status", "Failed", "Suspended"),
        ("status", "F", "S"),
        ("censored", "0", "1"),
        ("run_out", "", "x"),
        ("failed", "yes", "no"),
        ("event", "1", "0"),
        ("remarks", "", "runout"),
        ("what happened", "cracked", "did not fail"),
    ],
)
def test_a_run_out_is_stored_as_a_bound(tell, title, broke, stopped):
    assert "the truth lies above" in tell(f"cycles,{title} / 130,{broke} / 2000,{stopped}")
    assert stored() == [130, STOPPED]


@pytest.mark.parametrize(
    ("text", "word"),
    [
        ("cycles,status / 130,1 / 2000,0", "'0'"),
        ("cycles,outcome / 130,failure / 2000,removed", "'removed'"),
        ("cycles,notes / 130,clean / 2000,maybe a run-out?", "maybe a run out"),
        ("cycles,censored / 130,0 / 150,0 / 5,1", "'1'"),
        ("cycles,censored / 130,0 / 2000,1 / 2000,", "a blank"),
        ("x1,x2,margin,failed / 0,0,3,0 / 1,1,-2,1", "'1'"),
    ],
)
def test_a_status_of_unclear_meaning_is_asked_about(tell, text, word):
    message = tell(text, code=1)
    assert word in message and "--status" in message and stored() == []


def test_the_answer_to_that_question_is_used(tell):
    text = "cycles,status / 130,1 / 2000,0 / 7,2 / 99,3"
    tell(text, "--status 1=exact --status 0=above --status 2=below --status 3=skip")
    assert stored() == [130, STOPPED, sd.Censored(below=7)]


def test_a_run_that_crashed_is_stored_as_one_whatever_number_it_has(tell):
    tell("x1,x2,margin,status / 0.5,-1.25,2.75,ok / 1,1,0,failed / 2,2,,timeout")
    assert [e.state for e in Store("c.db").experiments()[1:]] == ["done", "failed", "failed"]


def test_many_equal_results_at_one_end_are_flagged(tell):
    rows = " / ".join(map(str, [130, 410, 95, 760, 222, *[2000] * 7]))
    assert "each is a bound: '>2000'" in tell(f"cycles / {rows}")


def test_ties_among_rounded_results_are_not(tell):
    rows = " / ".join(map(str, [100] * 4 + [110] * 5 + [120] * 6 + [130] * 4))
    assert "Check" not in tell(f"cycles / {rows}")


@pytest.mark.parametrize(
    "cell", ["10 to 100", "10..100", ">10 <100", '"(10, 100]"', "between 10 and 100"]
)
def test_a_result_between_two_bounds(tell, cell):
    tell(f"cycles,lab / {cell},A / 2000+,A")
    assert stored() == [sd.Censored(above=10, below=100), STOPPED]


def test_a_range_with_a_hyphen_is_refused_with_its_cure(tell):
    assert "write 10 to 100" in tell("cycles / 5 / 10-100", code=1)


@pytest.mark.parametrize("titles", ["cycles_lower,cycles_upper", "Lower cycles , upper cycles"])
def test_bounds_in_two_columns(tell, titles):
    tell(f"{titles} / 10,100 / 2000,Inf / ,7 / 130,130")
    assert stored() == [sd.Censored(above=10, below=100), STOPPED, sd.Censored(below=7), 130]


def test_bounds_beside_a_column_of_exact_results_in_a_workbook(tell, command):
    book = openpyxl.Workbook()
    for row in [["cycles", "cycles (lower)", "cycles (upper)"], [130], [None, 1.234, 100]]:
        book.active.append(row)
    book.save("t.xlsx")
    command("tell c.db --from t.xlsx")
    assert stored() == [130, sd.Censored(above=1.234, below=100)]


def test_the_title_of_a_derivative_may_have_any_case(tell):
    tell("X1,X2,MARGIN,D MARGIN/D X1 / 0.5,-1.25,2.75,-0.5")
    assert Store("c.db").get(2).gradient == {"x1": -0.5}


def test_a_text_with_too_many_columns_is_refused(tell):
    titles = ",".join(f"c{i}" for i in range(1101))
    assert "1,000 columns" in tell(f"x1,x2,margin,{titles} / 0,0,{'1.5,' * 1101}1.5", code=1)


def test_a_number_among_the_purposes_is_not_lost(tell):
    assert "Move it" in tell("id,result,purpose of experiment / 1,,2.5", code=1)


def test_a_sheet_explains_itself_only_if_the_model_has_labels(tell, command):
    assert "add --purposes" in command("ask m.py c.db --out plain.csv")
    header, row = Path("plain.csv").read_text("utf-8-sig").splitlines()
    assert header == "id,experiment,x1,x2,result" and row.count(",") == 4
    Path("units.py").write_text(MODEL.replace('inputs=["x1", "x2"]', 'inputs=["x1"], unit="kN"'))
    assert "add --purposes" not in command("ask units.py units.db --out labelled.csv")
    assert "initial design" in Path("labelled.csv").read_text()


def test_ask_says_how_things_stand_and_why_it_asks(tell, command):
    printed = command("ask m.py c.db -n 8 --out todo.csv --purposes")
    assert "none yet" in printed and "roughly 1" in printed and "initial design" in printed
    assert "initial design" in Path("todo.csv").read_text()
    for e in Store("c.db").experiments():
        command(f"tell c.db {e.id} {3 - e.inputs['x1'] + 0.1 * math.sin(e.inputs['x2'])}")
    printed = command("ask m.py c.db")
    assert "P(margin <= 0) = " in printed and Store("c.db").experiments()[-1].purpose in printed
