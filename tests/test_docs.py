"""The tutorials, and the code in the README and the docs, run as they are written."""

import hashlib
import re
import runpy
import shlex
import sys

import matplotlib
import pytest
from matplotlib import pyplot

import seqdesign as sd
from seqdesign.cli.main import main
from tests.helpers import ROOT
from tests.public_api import surface

TUTORIALS = sorted(ROOT.glob("tutorials/*.py"))
LONG_TUTORIALS = ("04", "08", "10", "11", "12", "13", "15", "16")  # 15 to 60 s each
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    pyplot.close("all")


@pytest.mark.parametrize("path", TUTORIALS, ids=lambda path: path.stem)
def test_a_tutorial_s_page_was_made_from_it_as_it_stands(path):
    page = ROOT / "docs" / "tutorials" / f"{path.stem}.md"
    text = page.read_text()
    assert hashlib.sha256(path.read_bytes()).hexdigest()[:12] in text, "run make docs"
    assert "```text" in text and page.name in (page.parent / "README.md").read_text()
    for picture in re.findall(r"!\[.*\]\((.+)\)", text):
        assert (page.parent / picture).stat().st_size < 40_000


def test_the_manual_explains_every_line_that_a_result_can_have():
    source = "".join((ROOT / "seqdesign" / f"{k}.py").read_text() for k in ("wording", "summary"))
    labels = re.findall(r'(?<! in )\("([a-z ]+)", ', source)
    page = (ROOT / "docs" / "results.md").read_text()
    explained = " ".join(re.findall(r"^\| (.+?) \|", page, re.MULTILINE))
    assert len(labels) > 12 and [label for label in labels if label not in explained] == []


def tutorial_case(path):
    marks = [pytest.mark.slow] if path.name.startswith(LONG_TUTORIALS) else []
    return pytest.param(path, id=path.stem, marks=marks)


@pytest.mark.parametrize("path", [tutorial_case(path) for path in TUTORIALS])
def test_tutorial(path, capsys):
    runpy.run_path(str(path))  # each asserts its own conclusion
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_page(page):
    text, names = page.read_text(), {}
    for link in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / link).exists(), link
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in re.findall(r"^seqdesign (.*)", code, re.MULTILINE) if language == "sh" else ():
            assert main(shlex.split(line, comments=True)) == 0, line


def test_the_references_name_everything_public():
    api, commands = ((ROOT / "docs" / name).read_text() for name in ("api.md", "commands.md"))
    assert [
        name for name in (*sd.__all__, *sd.plot.__all__) if not re.search(rf"\b{name}\b", api)
    ] == []
    flags = [
        (name.split()[1], *words)
        for name, words in surface().items()
        if name.startswith("seqdesign ")
    ]
    assert [w for words in flags for w in words if w[0] == "-" and w not in commands] == []
