"""Every choice a user can make, with its default and its checks. Nothing here imports JAX."""

import dataclasses
import numbers
from collections.abc import Mapping
from typing import Any

from azopg_jax.errors import InputError, check_choice, check_number, suggest
from azopg_jax.settings.engines import MPI, Engine, Simulated, Threads
from azopg_jax.settings.methods import SGD, Adam, Auto, Momentum, Paper
from azopg_jax.settings.rollouts import Diffrax, Exact
from azopg_jax.settings.stop import Stop

GROUPS: dict[str, dict[str, type]] = {
    "method": {"paper": Paper, "auto": Auto},
    "rollout": {"diffrax": Diffrax, "exact": Exact},
    "optimizer": {"sgd": SGD, "momentum": Momentum, "adam": Adam},
    "engine": {"threads": Threads, "simulated": Simulated, "mpi": MPI},
}
CUSTOM = "custom"
"""Recorded in place of an optimizer that came from the user's code."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    method: Paper | Auto
    rollout: Diffrax | Exact | None
    optimizer: Any = SGD()
    engine: Engine = Threads()
    stop: Stop = Stop()
    seed: int = 0
    precision: str = "float64"
    device: str | None = None

    def __post_init__(self) -> None:
        check_number("seed", self.seed, least=0, whole=True)
        check_choice("precision", self.precision, ("float64", "float32"))
        check_choice("device", self.device, (None, "cpu", "gpu"))
        if not isinstance(self.stop, Stop):
            raise InputError(
                f"stop is {self.stop!r}. Pass an azopg_jax.Stop, such as Stop(gap=1e-4)."
            )
        if isinstance(self.method, Auto):
            self._check_auto()
        elif hasattr(self.optimizer, "update") and self.method.step_size != Paper.step_size:
            raise InputError(
                "This optimizer holds its own learning rate, so step_size would be ignored. Leave "
                "step_size out, or pass a function of it, such as optimizer=optax.adam."
            )

    def _check_auto(self) -> None:
        unsupported = {
            "engine=simulated": isinstance(self.engine, Simulated),
            "another optimizer": self.optimizer != SGD(),
            "precision=float32": self.precision != "float64",
            "engine.max_staleness": self.engine.max_staleness is not None,
            "engine.damp_after": self.engine.damp_after is not None,
        }
        for option, chosen in unsupported.items():
            if chosen:
                raise InputError(
                    f"method=auto does not work with {option}: it probes the plant between "
                    "updates, and solves for its own step in float64 from fresh estimates. "
                    "Drop that option, or use method=paper."
                )

    def to_dict(self) -> dict[str, Any]:
        """Plain data, as `result.json` and the checkpoint record it."""
        data = {name: _plain(getattr(self, name)) for name in ("seed", "precision", "device")}
        for group, choices in GROUPS.items():
            value = getattr(self, group)
            name = next((name for name, cls in choices.items() if type(value) is cls), CUSTOM)
            fields = {} if name == CUSTOM else _fields(value)
            data[group] = None if value is None else {"name": name, **fields}
        return data | {"stop": _fields(self.stop)}


def choose(group: str, value: Any) -> Any:
    """The object for a group, given as one, by name, or as a mapping with a `name`."""
    choices = GROUPS[group]
    if isinstance(value, str):
        value = {"name": value}
    if isinstance(value, Mapping):
        fields = dict(value)
        name = fields.pop("name", None)
        check_choice(group, name, choices)
        return build(choices[name], group, fields)
    if value in choices.values():
        return value()
    own_optimizer = group == "optimizer" and (callable(value) or hasattr(value, "update"))
    if not (own_optimizer or isinstance(value, tuple(choices.values()))):
        check_choice(group, value, choices)
    return value


def build(cls: type, group: str, values: Mapping[str, Any]) -> Any:
    """Construct a settings class from configuration data."""
    fields = {field.name: field for field in dataclasses.fields(cls)}
    values = dict(values)
    for key, value in values.items():
        if key not in fields:
            raise InputError(
                f"There is no setting {group}.{key}.{suggest(key, fields)} "
                f"The settings are: {', '.join(fields) or 'none'}."
            )
        # A command line reads 1e4 as a float.
        if fields[key].type in (int, int | None) and isinstance(value, float) and value % 1 == 0:
            values[key] = int(value)
    return cls(**values)


def _fields(value: Any) -> dict[str, Any]:
    return {name: _plain(item) for name, item in dataclasses.asdict(value).items()}


def _plain(value: Any) -> Any:
    """NumPy's scalars pass the checks, but not `json`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return value
    return int(value) if isinstance(value, numbers.Integral) else float(value)


__all__ = [
    "CUSTOM", "GROUPS", "MPI", "SGD", "Adam", "Auto", "Diffrax", "Engine", "Exact", "Momentum",
    "Paper", "Settings", "Simulated", "Stop", "Threads", "build", "choose",
]  # fmt: skip
