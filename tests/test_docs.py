"""The manual's examples run, and it names everything that a user can type."""

import re

import pytest

import azopg_jax as az
from azopg_jax.cli.options import known_keys
from tests.release.surface import PAGES, blocks, commands
from tests.support import ROOT


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert names["result"].status == "converged"


@pytest.mark.parametrize("arguments", commands(), ids=" ".join)
def test_commands_compose_into_valid_settings(arguments, composes):
    assert composes(*arguments)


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
