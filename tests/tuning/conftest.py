import sys
from dataclasses import dataclass

import pytest

from semguard.cli.main import main
from semguard.embeddings.static import StaticEmbedder
from tests.support.semantic import bundled


@dataclass
class Ran:
    code: int
    out: str
    err: str


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs a command in this process, which loads the bundled model only once."""
    monkeypatch.setattr(StaticEmbedder, "bundled", bundled)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["semguard", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return Ran(stopped.value.code, *capsys.readouterr())

    return run
