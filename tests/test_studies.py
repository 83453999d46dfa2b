"""A benchmark never takes results of other code for its own by accident."""

import math
from argparse import Namespace

import pytest

from benchmarks import study


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(study, "RESULTS", tmp_path)

    def in_this_process(function, keys, path, workers):
        for key in keys:
            study._append(path, key, function(*key))

    def run(code, factor, carry_over=False):
        calls = []

        def case(x, seed):
            calls.append(seed)
            return {"y": factor * x * (seed + 1), "gap": math.nan, "cpu": len(calls)}

        monkeypatch.setattr(study, "fingerprint", lambda: code)
        args = Namespace(seeds=40, workers=1, fresh=False, carry_over=carry_over)
        return study.run("s", case, [(2,)], args)[2,][-1]["y"], len(calls)

    monkeypatch.setattr(study, "_compute", in_this_process)
    return run


def test_the_same_code_resumes_and_other_code_starts_afresh(run):
    assert [run("a", 1), run("a", 1), run("b", 3)] == [(80, 40), (80, 0), (240, 40)]


def test_results_are_carried_over_only_if_some_repeat(run):
    assert [run("a", 1), run("b", 1, True), run("c", 3, True)] == [(80, 40), (80, 2), (240, 40)]


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.setattr(study, "ROOT", tmp_path)
    monkeypatch.setattr(study, "code_checksum", study.code_checksum.__wrapped__)

    def write(name, text):
        path = tmp_path / "seqdesign" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)

    return write


def test_the_fingerprint_follows_the_code_that_computes(write):
    seen = set()
    for name, text in [("a/gp.py", "1"), ("a/gp.py", "2"), ("report/x.py", "3"), ("a/gp.py", "1")]:
        write(name, text)
        seen.add(study.fingerprint())
    assert len(seen) == 2


def test_a_table_is_stale_until_this_code_has_written_it(write, tmp_path, monkeypatch):
    page = tmp_path / "page.md"
    page.write_text("<!-- a -->\n<!-- end -->\nBetween.\n<!-- a-b -->\n| old |\n<!-- end -->\n")
    monkeypatch.setattr(study, "PAGE", page)
    monkeypatch.setattr(study, "RESULTS", tmp_path / "results")
    write("gp.py", "1")
    study.publish("a", ["calls"], [[7]])
    assert study.stale_tables() == ["a-b"]
    write("gp.py", "2")
    study.publish("a-b", ["calls"], [[8]])
    assert study.stale_tables() == ["a"]
    assert all(text in page.read_text() for text in ("| 7 |", "Between.", "| 8 |"))
