import shlex

import pytest

from seqdesign.cli.main import main


@pytest.fixture
def command(tmp_path, monkeypatch, capfd):
    """Runs a command line in an empty folder, checks its status, and returns all it printed."""

    def call(line, code=0):
        status = main(shlex.split(line))
        printed = "".join(capfd.readouterr())
        assert status == code, printed
        return printed

    monkeypatch.chdir(tmp_path)
    return call
