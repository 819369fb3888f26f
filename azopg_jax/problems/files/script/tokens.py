"""From the text of a script to its statements, each a list of tokens."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from azopg_jax.errors import InputError

_TOKEN = re.compile(
    r"""(?P<space>[ \t]+|\.\.\..*\n?|[%#].*)
    |(?P<number>([0-9]+(\.(?![*/\\^']|\.\.)[0-9]*)?|\.[0-9]+)([eEdD][+-]?[0-9]+)?)
    |(?P<name>[A-Za-z_]\w*)
    |(?P<sign>(\+\+|--)(?=[A-Za-z]|\s*[;,\n\])])|\.[*/\\^']|[=~!<>]=|\.?[-+*/^|&]=|[\s\S])""",
    re.VERBOSE | re.ASCII,
)
_STRING = re.compile(r"""(?P<string>'([^'\n]|'')*'?|"([^"\n]|"")*"?)""")
OPENING, CLOSING = ("(", "[", "{"), (")", "]", "}")
_MATES = dict(zip(OPENING, CLOSING, strict=True))


class Token(NamedTuple):
    kind: str
    text: str
    line: int
    spaced: bool
    """Whether white space comes before it, which inside brackets may start a new entry."""


def statements(text: str) -> Iterator[list[Token]]:
    text = _without_block_comments(text) + "\n"
    tokens: list[Token] = []
    brackets: list[Token] = []
    position, line, spaced = 0, 1, False
    while position < len(text):
        quote = text[position]
        in_list = bool(brackets) and brackets[-1].text != "("
        quoted = quote == '"' or (quote == "'" and not _transposes(tokens, spaced, in_list))
        found = (_STRING if quoted else _TOKEN).match(text, position)
        assert found is not None
        token = Token(found.lastgroup or "", found[0], line, spaced)
        position, line, spaced = (
            found.end(),
            line + token.text.endswith("\n"),
            token.kind == "space",
        )
        if spaced or (token.text == "\n" and brackets and not in_list):
            continue
        if token.text in OPENING:
            brackets.append(token)
        elif token.text in CLOSING and not (brackets and _MATES[brackets.pop().text] == token.text):
            raise InputError(f"Line {line} has a stray {token.text}. Match up its brackets.")
        if brackets or token.text not in (";", ",", "\n"):
            tokens.append(token)
        elif tokens:
            yield tokens
            tokens = []
    if brackets:
        raise InputError(f"Line {brackets[-1].line} opens a {brackets[-1].text}. Close it.")
    if tokens:
        yield tokens


def _transposes(tokens: list[Token], spaced: bool, in_list: bool) -> bool:
    """Whether a ' here is the operator, and not the start of a string."""
    if not tokens or (spaced and (in_list or len(tokens) == 1)):
        return False
    return tokens[-1].kind != "sign" or tokens[-1].text in (*CLOSING, "'", ".'")


def _without_block_comments(text: str) -> str:
    lines, depth = [], 0
    for line in text.split("\n"):
        depth += line.strip() in ("%{", "#{")
        lines.append("%" if depth else line)
        depth -= depth > 0 and line.strip() in ("%}", "#}")
    return "\n".join(lines)
