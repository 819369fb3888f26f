"""What a program can rely on, as plain data.

To pin a release, run `python -m tests.release.surface > tests/release/COMMIT.json` on it.
"""

import dataclasses
import inspect
import json
import re
import shlex

import azopg_jax as az
from azopg_jax.cli.options import known_keys
from tests.release.stored import CART
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def commands():
    pattern = re.compile(r"^(?:mpiexec -n \d+ )?azopg (?!resume|--help)(.*)", re.MULTILINE)
    return [
        shlex.split(found[1], comments=True)
        for page in PAGES
        for block in blocks(page, "sh")
        for found in pattern.finditer(block)
    ]


def parameters(function):
    """Each one's name, with its place if it is positional, and its default if it has one."""
    return {
        name: [
            place if parameter.kind is parameter.POSITIONAL_OR_KEYWORD else None,
            None if parameter.default is parameter.empty else repr(parameter.default),
        ]
        for place, (name, parameter) in enumerate(inspect.signature(function).parameters.items())
    }


def members(thing):
    fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
    return sorted(n for n in {*dir(thing), *(field.name for field in fields)} if n[0] != "_")


def surface():
    public = {name: getattr(az, name) for name in az.__all__ if name != "InputError"}
    instances = az.mass_spring_damper(), az.pendulum(), az.Simulator(print, 0), CART
    return {
        "parameters": {
            name: parameters(thing)
            for name, thing in (public | {"LQR.from_system": az.LQR.from_system}).items()
        },
        "members": {name: members(cls) for name, cls in public.items() if inspect.isclass(cls)}
        | {type(instance).__name__: members(instance) for instance in instances},
        "keys": known_keys(),
        "commands": commands(),
        "examples": {page.name: code for page in PAGES if (code := blocks(page, "python"))},
        "scripts": {path.stem: path.read_text() for path in sorted(ROOT.glob("examples/*.py"))},
    }


if __name__ == "__main__":
    sections = [
        f"{json.dumps(section)}: {json.dumps(content, ensure_ascii=False)}"
        for section, content in surface().items()
    ]
    print("{\n" + ",\n".join(sections) + "\n}")
