"""What release 0.1.0 offered and wrote must keep working. Later releases may only add to it.

That release wrote `files/` and the output that `outputs.json` lists. Never make them anew, and
never remove an entry: users have such files and scripts. The tests use only the public interface.
"""

from shlex import split

import pytest

from hpcsubset.cli.main import main

from support.released import copy_files


@pytest.fixture(autouse=True)
def among_the_files(tmp_path, monkeypatch):
    copy_files(tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def command(capsys):
    """Runs a command line, checks its exit code, and returns its standard output."""

    def call(line, code=0):
        found, (output, errors) = main(split(line)), capsys.readouterr()
        assert found == code, errors
        return output

    return call
