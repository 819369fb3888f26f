"""Where a script's own calls cast doubt on a variable. Nothing is inferred: the user is asked."""

from collections.abc import Callable
from typing import NamedTuple

from azopg_jax.errors import words
from azopg_jax.problems.files.script.tokens import Token, outermost

_REGULATORS = words("lqr care icare lqrd dlqr dare idare")
_OTHER_DESIGNS = words("lqe lqed dlqe kalman kalmd dkalman lqg lqi lqry dlqry")
"""Their Q and R are covariances, or weights on something other than the state."""
_DISCRETE = words(
    "dlqr dlqry dare idare gdare dlyap dlyapchol dlqe dkalman dreg destim dgram dstep dimpulse "
    "dinitial dlsim dbode dnyquist ddamp ddcgain d2c d2cm"
)
_MATRICES_OF = {"ss": 4, "dss": 5, "StateSpace": 4}
"""Any number after these arguments is a sample time."""
_SAMPLERS = words("c2d c2dm c2dt lqrd")
_KNOWN = _SAMPLERS | _REGULATORS | _OTHER_DESIGNS | _DISCRETE | set(_MATRICES_OF)
_MOST_IN_A_STATEMENT = 16


class _Use(NamedTuple):
    call: str
    """As in "line 3's lqr"."""
    value: object


class Designs:
    def __init__(self) -> None:
        self._sampled: dict[str, str] = {}
        self._regulator = ""
        self._weights: dict[str, list[_Use]] = {}
        self._other_uses: dict[str, _Use] = {}
        self._matrix_of: dict[str, str] = {}
        """The name of each system's A, by the system's own name."""
        self._samplings: dict[str, _Use] = {}
        self._continuous_designs: set[str] = set()

    def note(self, tokens: list[Token], value_of: Callable[[str], object]) -> None:
        """Before the statement is carried out."""
        starts = [
            at
            for at, token in enumerate(tokens[:-1])
            if token.text in _KNOWN and tokens[at + 1].text == "("
        ]
        for at in starts[:_MOST_IN_A_STATEMENT]:
            name = tokens[at].text
            arguments = _arguments(tokens[at + 2 :])
            call = f"line {tokens[at].line}'s {name}"
            if name in _DISCRETE or _has_sample_time(name, arguments):
                self._sampled.setdefault(arguments[0].removesuffix("'").removesuffix("."), call)
            matrix = self._state_matrix(tokens[at + 2 :], arguments[0])
            if name in _MATRICES_OF and at == 2 and tokens[1].text == "=":
                self._matrix_of[tokens[0].text] = matrix
            elif name in _SAMPLERS:
                self._samplings[matrix] = _Use(call, value_of(matrix))
            elif name in _REGULATORS - _DISCRETE:
                self._continuous_designs.add(matrix)
            uses = {argument: _Use(call, value_of(argument)) for argument in arguments}
            dual = arguments[0].endswith("'")  # The design of an observer.
            if name in _REGULATORS and not dual:
                self._regulator = call
                for argument, use in uses.items():
                    self._weights.setdefault(argument, []).append(use)
            elif name in _REGULATORS | _OTHER_DESIGNS:
                self._other_uses |= uses

    def doubt_as_plant(self, name: str) -> str | None:
        return (
            f"{call} treats {name} as discrete-time" if (call := self._sampled.get(name)) else None
        )

    def sampling(self, name: str, value: object) -> str | None:
        """The call that samples this A, unless the script also designs in continuous time."""
        use = self._samplings.get(name)
        if use and use.value is value and name not in self._continuous_designs:
            return use.call
        return None

    def doubt_as_weight(self, name: str, value: object) -> str | None:
        """Why the variable's last value may not be the script's weight."""
        if uses := self._weights.get(name):
            earlier = next((use.call for use in uses if use.value is not value), None)
            return earlier and f"{name} is set again after {earlier} has used it"
        if (use := self._other_uses.get(name)) and use.value is value:
            return f"{name} is given to {use.call}, where it is no weight on the state or input"
        return f"{self._regulator} is not given {name} as it stands" if self._regulator else None

    def _state_matrix(self, rest: list[Token], argument: str) -> str:
        """The A in a call's first argument, which is A, ss(A, …), or a system's name."""
        if len(rest) > 2 and rest[0].text in _MATRICES_OF and rest[1].text == "(":
            argument = _arguments(rest[2:])[0]
        return self._matrix_of.get(argument, argument)


def _arguments(rest: list[Token]) -> list[str]:
    """The text of each, from the tokens that follow a call's opening parenthesis."""
    ends = outermost(rest, ",", closing=True)
    starts = [0, *(end + 1 for end in ends)]
    return ["".join(token.text for token in rest[a:b]) for a, b in zip(starts, ends, strict=False)]


def _has_sample_time(name: str, arguments: list[str]) -> bool:
    if name not in _MATRICES_OF:
        return False
    rest = arguments[_MATRICES_OF[name] :]
    named = [at + 1 for at, text in enumerate(rest[:-1]) if text.lower() in ("'ts'", '"ts"')]
    times = [
        text for at, text in enumerate(rest) if at in named or (not at and text[:1] not in "'\"")
    ]
    return any(time.lower().removeprefix("ts=").strip("0.") for time in times if not _option(time))


def _option(text: str) -> bool:
    """Name=value, other than the sample time."""
    return "=" in text and not text.lower().startswith("ts=")
