import json
from typing import NamedTuple

import pytest

from jaxcgw.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))

    @property
    def refusal(self):
        """The one line of a command that failed and printed nothing else."""
        assert self.status != 0
        assert self.out == ""
        (line,) = self.err.splitlines()
        assert line.startswith("jaxcgw: error: ")
        return line


@pytest.fixture
def jaxcgw(capsys, monkeypatch, tmp_path):
    """Run a command line, split at spaces, in this process and in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        return Outcome(main([*line.split(), *map(str, more)]), *capsys.readouterr())

    return run
