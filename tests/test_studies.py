"""A benchmark resumes under its commit, and its table names that commit."""

from argparse import Namespace

import pytest

from benchmarks import study, traces


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(study, "RESULTS", tmp_path)

    def in_this_process(function, keys, path, workers):
        for key in keys:
            study._append(path, key, function(*key))

    def run(commit, factor):
        calls = []

        def case(x, seed):
            calls.append(seed)
            return {"y": factor * x * (seed + 1)}

        monkeypatch.setattr(study, "commit", lambda: commit)
        args = Namespace(seeds=40, workers=1, fresh=False)
        return study.run("s", case, [(2,)], args)[2,][-1]["y"], len(calls)

    monkeypatch.setattr(study, "_compute", in_this_process)
    return run


def test_the_same_commit_resumes_and_another_starts_afresh(run):
    assert [run("a", 1), run("a", 1), run("b", 3)] == [(80, 40), (80, 0), (240, 40)]


def test_results_of_code_that_is_not_committed_are_never_used_again(run):
    assert [run("a+", 1), run("a+", 3)] == [(80, 40), (240, 40)]


def test_a_table_replaces_only_itself_and_names_its_commit(tmp_path, monkeypatch):
    page = tmp_path / "page.md"
    other = "Between.\n<!-- a-b -->\n| old |\n<!-- end -->\n"
    page.write_text(f"<!-- a -->\n| 6 |\n<!-- end -->\n{other}")
    monkeypatch.setattr(study, "PAGE", page)
    monkeypatch.setattr(study, "RESULTS", tmp_path / "results")
    monkeypatch.setattr(study, "commit", lambda: "abc1234")
    study.publish("a", ["calls"], [[7]])
    table = "| calls |\n| --- |\n| 7 |\n\nMade by commit abc1234."
    assert page.read_text() == f"<!-- a -->\n{table}\n<!-- end -->\n{other}"


def test_a_trace_that_differs_or_has_no_baseline_counts_as_changed():
    assert traces.changed({"a": "1", "b": "2"}, {"a": "1", "b": "3", "c": "4"}) == ["b", "c"]
