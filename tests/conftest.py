import sys

import pytest

from azopg_jax.cli import command as cli


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run `azopg` in this process, in an empty folder: its exit code, and all that it printed."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["azopg"])
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")  # The command sets it, so have it undone.

    def call(*arguments):
        code = cli.Command().run(list(map(str, arguments)))
        return code, "".join(capsys.readouterr())

    return call
