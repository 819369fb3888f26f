"""From the text of a script to its statements, each a list of tokens."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from azopg_jax.errors import InputError

_TOKEN = re.compile(
    r"""[ \t]*+(?:(?P<space>\.\.\..*\n?|[%#].*)
    |(?P<quote>['"])
    |(?P<number>([0-9]+(\.(?![*/\\^']|\.\.)[0-9]*)?|\.[0-9]+)([eEdD][+-]?[0-9]+)?)
    |(?P<name>[A-Za-z_]\w*)
    |(?P<sign>(\+\+|--)(?=[A-Za-z]|\s*[;,\n\])])|\.[*/\\^']|[=~!<>]=|\.?[-+*/^|&]=|[\s\S]))""",
    re.VERBOSE | re.ASCII,
)
_STRING = re.compile(r"""(?P<string>'([^'\n]|'')*'?|"([^"\n]|"")*"?)""")
OPENING = ("(", "[", "{")
CLOSING = (")", "]", "}")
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
    position = 0
    line = 1
    spaced = False
    while found := _TOKEN.match(text, position):
        kind = found.lastgroup or ""
        word = found[kind]
        spaced = spaced or found.start(kind) > position
        if kind == "quote":
            in_list = bool(brackets) and brackets[-1].text != "("
            if word == '"' or not _transposes(tokens, spaced, in_list):
                found = _STRING.match(text, found.start(kind)) or found
                kind = "string"
                word = found[0]
            else:
                kind = "sign"
        token = Token(kind, word, line, spaced)
        position = found.end()
        line = line + (word[-1] == "\n")
        spaced = kind == "space"
        if spaced or (word == "\n" and brackets and brackets[-1].text == "("):
            continue
        if word in OPENING:
            brackets.append(token)
        elif word in CLOSING and not (brackets and _MATES[brackets.pop().text] == word):
            raise InputError(f"Line {line} has a stray {word}. Match up its brackets.")
        if brackets or word not in (";", ",", "\n"):
            tokens.append(token)
        elif tokens:
            yield tokens
            tokens = []
    if brackets:
        raise InputError(f"Line {brackets[-1].line} opens a {brackets[-1].text}. Close it.")
    if tokens:
        yield tokens


def outermost(tokens: list[Token], *signs: str, closing: bool = False) -> list[int]:
    """The places of these signs, outside any bracket, up to the first bracket that closes early.

    With `closing`, that bracket's place comes last.
    """
    places = list[int]()
    depth = 0
    for place, token in enumerate(tokens):
        depth += (token.text in OPENING) - (token.text in CLOSING)
        if depth < 0:
            return places + [place] * closing
        if depth == 0 and token.text in signs:
            places.append(place)
    return places


def _transposes(tokens: list[Token], spaced: bool, in_list: bool) -> bool:
    """Whether a ' here is the operator, and not the start of a string."""
    if not tokens or (spaced and (in_list or len(tokens) == 1)):
        return False
    return tokens[-1].kind != "sign" or tokens[-1].text in (*CLOSING, "'", ".'")


def _without_block_comments(text: str) -> str:
    lines = []
    depth = 0
    for line in text.split("\n"):
        depth += line.strip() in ("%{", "#{")
        lines.append("%" if depth else line)
        depth -= depth > 0 and line.strip() in ("%}", "#}")
    return "\n".join(lines)
