"""What releases 0.1.0 to 0.3.0 offered and wrote must keep working. Later ones may only add to it.

In `files/`, release 0.3.0 wrote `reflected.h5`, `pressure.h5` and `imaginary.h5`, 0.2.0 wrote
`auto.h5`, `drawn.h5` and `inside-drawn.h5`, and 0.1.0 wrote the rest. `outputs.json` lists the
output of 0.1.0, and `outputs-<release>.json` what a later release added. Never make them anew, and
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
