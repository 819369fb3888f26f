"""The manual's examples run, and it names everything that a user can type."""

import re
import shlex

import pytest

import azopg_jax as az
from azopg_jax.cli.messages import known_keys
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert names["result"].status == "converged"


COMMANDS = [
    shlex.split(found[1], comments=True)
    for page in PAGES
    for block in blocks(page, "sh")
    for found in re.finditer(
        r"^(?:mpiexec -n \d+ )?azopg (?!resume|--help)(.*)", block, re.MULTILINE
    )
]


@pytest.mark.parametrize("arguments", COMMANDS, ids=" ".join)
def test_commands_compose_into_valid_settings(arguments, command, monkeypatch):
    from azopg_jax.cli import command as cli
    from azopg_jax.cli.config import keywords

    checked = []
    monkeypatch.setattr(
        cli, "run_job", lambda values, *_, **__: checked.append(keywords(values)) or 0
    )
    assert command(*arguments)[0] == 0
    assert checked


def test_every_key_and_public_name_is_documented():
    configuration, library = (
        (ROOT / "docs" / name).read_text() for name in ("configuration.md", "library.md")
    )
    assert [key for key in known_keys() if f"`{key.rpartition('.')[2]}`" not in configuration] == []
    assert [name for name in az.__all__ if not re.search(rf"[`.]{name}\b", library)] == []
    assert all(getattr(az, name) for name in az.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
