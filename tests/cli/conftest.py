import json

import pytest

from rarejax.cli import main


@pytest.fixture
def cli(capsys):
    """Run a command. Returns its exit code, its output (parsed if JSON) and its stderr."""

    def run(line, *more):
        code = main([*line.split(), *map(str, more)])
        out, err = capsys.readouterr()
        return code, json.loads(out) if "--json" in line and out else out, err

    return run
