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


def test_the_fingerprint_follows_the_code(tmp_path, monkeypatch):
    monkeypatch.setattr(study, "ROOT", tmp_path)
    (tmp_path / "seqdesign" / "deep").mkdir(parents=True)
    seen = set()
    for text in ("x = 1", "x = 2", "x = 1"):
        (tmp_path / "seqdesign" / "deep" / "engine.py").write_text(text)
        seen.add(study.fingerprint.__wrapped__())
    assert len(seen) == 2
