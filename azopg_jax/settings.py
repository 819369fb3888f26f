"""A run's choices, together and as plain data. Nothing here imports JAX."""

import dataclasses
import numbers
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias, TypeVar

from azopg_jax import traits
from azopg_jax.engines.base import Engine
from azopg_jax.engines.threads import Threads
from azopg_jax.errors import CUSTOM, InputError, check_choice, check_number, suggest
from azopg_jax.methods.base import DefaultValue, MethodChoice
from azopg_jax.methods.paper.optimizers import SGD, Optimizer
from azopg_jax.registry import GROUPS
from azopg_jax.rollouts.choices import Diffrax, Exact
from azopg_jax.stop import Stop
from azopg_jax.traits import MethodTrait, Need, PlantTrait

_Chosen = TypeVar("_Chosen")
Choice: TypeAlias = _Chosen | str | Mapping[str, Any] | None
"""A choice itself, its name, its stored keys, or None for the default."""

FUNCTION_KEYS = ("method.estimator", "engine.staleness_weight", "engine.duration")
"""Those that may hold a function of the user's."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settings:
    method: MethodChoice
    rollout: Diffrax | Exact | None
    optimizer: Optimizer = SGD()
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
        method = f"method={_name('method', self.method)}"
        traits.check(self.needs(), MethodTrait, self.method.traits, method)

    def needs(self) -> list[Need]:
        parts = self.method, self.rollout, self.engine, self.stop
        needs = [need for part in parts if part is not None for need in part.needs()]
        if self.optimizer != SGD():
            needs.append(Need("Another optimizer", MethodTrait.OPTIMIZER))
        if self.precision == "float32":
            remedy = "A simulator computes in its own precision. Set it to float64."
            needs.append(Need("precision=float32", PlantTrait.COMPILED, remedy))
        return needs

    def functions(self) -> dict[str, Callable[..., Any]]:
        """The user's own, by key."""
        places = {key: key.split(".") for key in FUNCTION_KEYS}
        values = {
            key: getattr(getattr(self, group), name, None) for key, (group, name) in places.items()
        }
        return {key: value for key, value in values.items() if callable(value)}

    def to_dict(self) -> dict[str, Any]:
        """Plain data, as `result.json` and the checkpoint record it."""
        data: dict[str, Any] = {
            name: _plain(getattr(self, name)) for name in ("seed", "precision", "device")
        }
        for group in GROUPS:
            value = getattr(self, group)
            name = _name(group, value)
            fields = {} if name == CUSTOM else plain_fields(value)
            data[group] = None if value is None else {"name": name, **fields}
        return data | {"stop": plain_fields(self.stop)}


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
    if isinstance(value, type) and value in choices.values():
        return value()
    own_optimizer = group == "optimizer" and (callable(value) or hasattr(value, "update"))
    if not (own_optimizer or isinstance(value, tuple(choices.values()))):
        check_choice(group, value, choices)
    return value


def replaced(data: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Settings as plain data, with other values under keys such as `method.estimator`."""
    data = dict(data)
    for key, value in values.items():
        group, _, name = key.partition(".")
        data[group] = data[group] | {name: value} if name else value
    return data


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


def _name(group: str, value: object) -> str:
    return next((name for name, cls in GROUPS[group].items() if type(value) is cls), CUSTOM)


def plain_fields(value: Any) -> dict[str, Any]:
    return {field.name: _plain(getattr(value, field.name)) for field in dataclasses.fields(value)}


def _plain(value: object) -> bool | int | float | str | None:
    """NumPy's scalars pass the checks, but not `json`. A live object is left out."""
    if isinstance(value, bool | str):
        return value
    if callable(value):
        return CUSTOM
    if isinstance(value, DefaultValue) or not isinstance(value, numbers.Real):
        return None
    return int(value) if isinstance(value, numbers.Integral) else float(value)
