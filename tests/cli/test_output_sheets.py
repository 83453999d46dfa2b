"""Runs with several outputs, on the command line and in sheets."""

import math
import shlex
from pathlib import Path

import pytest

import seqdesign as sd
from seqdesign.campaign.store import Store
from seqdesign.cli.main import main

MODEL = """
import seqdesign as sd
model = sd.Model()
model.random("a", sd.Normal(mean=0, std=1))
model.surrogate("fe", inputs=["a"], outputs=["stress", "sag", "cost"])
model.surrogate("life", inputs=["stress"])
model.function("g", lambda stress, sag: 355 - stress - sag)
quantity = sd.Failure("g")
"""


@pytest.fixture(autouse=True)
def cli(tmp_path, monkeypatch, capfd):
    def call(line, code=0):
        assert main(shlex.split(line)) == code
        return "".join(capfd.readouterr())

    monkeypatch.chdir(tmp_path)
    Path("m.py").write_text(MODEL)
    call("ask m.py c.db -n 3 --out todo.csv")
    return call


def values():
    return [e.value if e.state == "done" else e.state for e in Store("c.db").experiments()]


def sheet(text):
    Path("s.csv").write_text(text.replace(" / ", "\n"))
    return "tell c.db --from s.csv"


def test_a_request_sheet_has_a_column_for_each_output_and_comes_back(cli):
    header, *rows = Path("todo.csv").read_text("utf-8-sig").splitlines()
    assert header == "id,experiment,a,stress,sag,output cost"
    filled = [
        row.replace(",,,", f",{end}")
        for row, end in zip(rows, ["210,0.03,7", ">400,-inf,", "failed,,"], strict=True)
    ]
    assert "3 stored" in cli(sheet(" / ".join([header, *filled])))
    told = [
        {"stress": 210, "sag": 0.03, "cost": 7},
        {"stress": sd.Censored(above=400), "sag": -math.inf},
    ]
    assert values() == [*told, "failed"]
    for name in ("all.csv", "all.xlsx"):
        cli(f"export c.db --out {name}")
        assert "0 stored, 3 already there" in cli(f"tell c.db --from {name}")


def test_outputs_may_come_in_separate_sheets(cli):
    cli(sheet("id,stress / 1,210"))
    cli(sheet("id,sag (m) / 1,0.03"))
    assert values()[0] == {"stress": 210, "sag": 0.03}
    assert "already has the result" in cli(sheet("id,sag / 1,0.04"), 1)


def test_a_plain_table_feeds_both_surrogates_of_a_chain_once(cli):
    command = sheet("a,stress,sag,life / 0.5,210,0.03,1e6 / 1.5,260,,")
    assert "2 stored" in cli(command) and "2 already there" in cli(command)
    assert sorted(map(str, values()[3:])) == [
        "1000000.0",
        "{'stress': 210.0, 'sag': 0.03}",
        "{'stress': 260.0}",
    ]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("id,experiment,stress,sga / 1,fe,210,0.03", "'sga' would be ignored"),
        ("id,result / 1,210", "Give each a column"),
        ("id,experiment,stress,sag / 1,fe,210,3 mm", "for 'sag'"),
        ("experiment,stress,sag,result / life,210,0.03,", "'sag' is no result of 'life'"),
    ],
)
def test_what_is_unclear_is_refused(cli, text, words):
    assert words in cli(sheet(text), 1)
    assert values() == ["pending"] * 3


def test_one_result_at_a_time(cli):
    assert "stress=210.0, sag=>0.1" in cli("tell c.db 1 --output stress=210 --output 'sag=>=0.1'")
    assert "--output stress=VALUE" in cli("tell c.db 2 210", 1)
    assert "Did you mean 'sag'" in cli("tell c.db 2 --output sagg=1", 1)
    cli("add c.db fe --input a=1 --output stress=inf")
    cli("add c.db life 5 --input stress=200")
    assert "no --output" in cli("add c.db life --input stress=200 --output life=5", 1)
    assert values()[3:] == [{"stress": math.inf}, 5]
