"""The manual's examples run, and it names everything that a user can type."""

import inspect
import re

import pytest

import azopg_jax as az
from azopg_jax.cli.options import known_keys
from tests.release.surface import PAGES, blocks, commands
from tests.support import ROOT


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(page, tmp_path, monkeypatch, request):
    if page.name in ("README.md", "research.md"):  # The others compile for longer than they run.
        request.getfixturevalue("optimised")
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    claims_a_minimum = page.name not in ("networks.md", "rigs.md")
    assert names["result"].status == ("converged" if claims_a_minimum else "stopped")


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


@pytest.mark.parametrize("name", az.__all__)
def test_help_names_every_argument_and_has_an_example(name):
    text, thing = inspect.getdoc(getattr(az, name)), getattr(az, name)
    arguments = [] if name == "InputError" else inspect.signature(thing).parameters
    public = [argument for argument in arguments if argument[0] != "_"]
    assert [each for each in public if not re.search(rf"`{each}`|\n +{each}: ", text)] == []
    assert ">>> " in text


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        headings = re.findall(r"(?m)^#+ (.*)", target.read_text()) if anchor else [""]
        assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
