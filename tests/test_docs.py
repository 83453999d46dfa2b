"""The tutorials, and the code in the README and the docs, run as they are written."""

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

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    matplotlib.use("Agg")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    pyplot.close("all")


@pytest.mark.parametrize("path", sorted(ROOT.glob("tutorials/*.py")), ids=lambda path: path.stem)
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
