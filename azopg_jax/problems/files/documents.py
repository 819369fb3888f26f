"""YAML and JSON."""

import functools
import itertools
import json
import re
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from azopg_jax.errors import InputError
from azopg_jax.problems.files.text import encoding_hint, parse_literal, read_text, to_matrix
from azopg_jax.problems.files.variables import MAX_DEPTH, MAX_VARIABLES, Variables, unreadable
from azopg_jax.problems.matrices import Matrix, check_size

_QUOTED = re.compile(r"""["'*&!]""")


class _Mapping(list[tuple[str, Any]]):
    """Pairs, so that a key given twice is seen."""


class _Tagged(NamedTuple):
    """What YAML would build by running code."""

    fault: str


def read_json(path: Path) -> Variables:
    try:
        # Numbers stay as text, so that one parser judges them in every format.
        numbers: dict[str, Any] = dict.fromkeys(("parse_float", "parse_int", "parse_constant"), str)
        return _flatten(json.loads(read_text(path), object_pairs_hook=_Mapping, **numbers))
    except json.JSONDecodeError as error:
        raise InputError(
            f"Line {error.lineno}, column {error.colno} is not valid JSON: {error.msg}. A matrix "
            f'is written [[1, 2], [3, 4]], or in quotes, "[1 2; 3 4]".{encoding_hint(path)}'
        ) from None


def read_yaml(path: Path) -> Variables:
    text = read_text(path).expandtabs(4)
    try:
        # Composing builds no objects, and leaves 1e-5, 010 and `no` as they were typed.
        root = yaml.compose(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
    except yaml.YAMLError as error:
        raise InputError(
            f"It is not valid YAML: {' '.join(str(error).split())}. A matrix is written "
            f"[[1, 2], [3, 4]], or [1 2; 3 4].{encoding_hint(path)}"
        ) from None

    @functools.cache  # An alias is then shared, however often it is repeated.
    def plain(node: yaml.Node) -> Any:
        if not node.tag.startswith("tag:yaml.org,2002:") or "python" in node.tag:
            return _Tagged(
                f"Line {node.start_mark.line + 1} has the tag {node.tag}, and files are never "
                "run as code. Write plain lists, as from array.tolist()."
            )
        if isinstance(node, yaml.MappingNode):
            return _merged([(str(key.value), plain(value)) for key, value in node.value])
        if isinstance(node, yaml.ScalarNode):
            return node.value
        source = text[node.start_mark.index : node.end_mark.index]
        entries = [item.value for item in node.value if isinstance(item, yaml.ScalarNode)]
        # YAML splits [1, 2; 3, 4] in the wrong places, so such a list is read from its source.
        if node.flow_style and re.search(r"[;\s]", "".join(entries)) and not _QUOTED.search(source):
            return re.sub(r",\s*(#.*)?\n", ", ", source)
        return [plain(item) for item in node.value]

    return _flatten(root and plain(root))


def _merged(pairs: list[tuple[str, Any]]) -> _Mapping:
    """With YAML's `<<` keys worked in. A mapping's own keys win, and then the earlier ones."""
    own = _Mapping(pair for pair in pairs if pair[0] != "<<")
    taken = {key for key, _ in own}
    for value in (value for key, value in pairs if key == "<<"):
        for base in value if type(value) is list else [value]:
            if not isinstance(base, _Mapping):
                raise InputError("A << key must merge mappings. Point it at one, as in <<: *base.")
            own.extend(pair for pair in base if pair[0] not in taken)
            taken.update(key for key, _ in base)
    return own


def _flatten(document: Any) -> Variables:
    if not isinstance(document, _Mapping):
        raise InputError("It holds no named matrices. Give it the keys A and B.")
    variables: Variables = {}
    seen: set[str] = set()
    visits = itertools.count()

    def visit(mapping: _Mapping, prefix: str) -> None:
        for key, value in mapping:
            name = prefix + key.strip()
            if next(visits) > MAX_VARIABLES:
                raise InputError("It has too many keys to be a plant. Keep only the matrices.")
            if isinstance(value, _Mapping) and value and name.count(".") < MAX_DEPTH:
                visit(value, f"{name}.")
                continue
            if name in seen:
                variables[name] = unreadable(f"{name} is given twice. Remove one of them.")
            elif value not in (None, "", "null", "~", []):
                variables[name] = functools.partial(as_numbers, name, value)
            seen.add(name)

    visit(document, "")
    return variables


def as_numbers(name: str, value: Any) -> Matrix:
    """A matrix from text, a list of entries, or a list of rows."""
    if isinstance(value, _Tagged):
        raise InputError(value.fault)
    if isinstance(value, str):
        return parse_literal(name, value)
    if isinstance(value, _Mapping) or not isinstance(value, list):
        raise InputError(f"{name} must be a number or a list of rows, such as [[1, 2], [3, 4]].")
    check_size(name, (len(value),))
    rows = {}
    for index, row in enumerate(value, 1):
        place = f"row {index}"
        if isinstance(row, str | _Tagged):
            parsed = as_numbers(f"{name}, {place}", row)
            if len(parsed) > 1:
                raise InputError(f"{name}, {place} holds several rows. Give each its own item.")
            row = [repr(entry) for entry in parsed[0].tolist()]
        row = row if isinstance(row, list) else [row]
        check_size(name, (len(value), len(row)))
        rows[place] = [
            entry.strip() if isinstance(entry, str) else "a list" if entry else "" for entry in row
        ]
    return to_matrix(name, rows)
