"""Starting, resuming and replaying a run."""

import contextlib
import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from azopg_jax.assembly import Assembly, as_problem, settings_for
from azopg_jax.driver import Reporting, drive
from azopg_jax.engines import replay as replaying
from azopg_jax.engines.world import World
from azopg_jax.errors import InputError
from azopg_jax.problems.unmodelled import Problem
from azopg_jax.runs.checkpoint import Checkpoint
from azopg_jax.runs.folder import claim
from azopg_jax.runs.journal import Journal
from azopg_jax.runs.result import Result
from azopg_jax.settings import (
    CUSTOM,
    MPI,
    Auto,
    Diffrax,
    Engine,
    Exact,
    Paper,
    Settings,
    Stop,
    build,
    choose,
)


def learn(
    problem: Problem,
    *,
    method: Paper | Auto | str | None = None,
    rollout: Diffrax | Exact | str | None = None,
    optimizer: Any = None,
    engine: Engine | str | None = None,
    stop: Stop | None = None,
    seed: int = Settings.seed,
    precision: str = Settings.precision,
    device: str | None = None,
    output: str | os.PathLike[str] | None = None,
    plots: bool = True,
    progress: bool = False,
) -> Result:
    """Learn a gain K, for u = −Kx, from rollouts.

    >>> import azopg_jax as az
    >>> result = az.learn(az.LQR([[0, 1], [0, 0]], [0, 1], Q=[1, 0], R=1))
    >>> result.status, result.gain.round(2).tolist()
    ('converged', [[1.0, 1.41]])

    Args:
        problem: An `LQR`, a `Dynamics` or a `Simulator`.
        method: `Auto()`, the default, or `Paper()`, the default for a `Simulator`. This and the
            next three may also be given by name, as on the command line.
        rollout: `Exact()`, the default for `Auto` on an `LQR`, or else `Diffrax()`.
        optimizer: For `Paper`: `SGD()`, the default, `Momentum()` or `Adam()`; a function from the
            step size to an optax transformation, such as `optax.adam`; or a transformation.
        engine: `Threads()`, the default, `Simulated()` or `MPI()`.
        stop: Targets and budgets.
        seed: With an estimate's identity, it fixes that estimate's randomness.
        precision: `float64` or `float32`. JAX's own setting is left alone.
        device: `cpu` or `gpu`. None is JAX's default.
        output: A new folder for the result, the history and checkpoints. None writes nothing.
        plots: Whether `output` gets figures too.
        progress: Whether to show progress on standard error.

    Raises:
        InputError: For bad input. A run that has started always returns, so check its `status`.
    """
    reporting = Reporting(None if output is None else Path(output), progress, plots)
    choices = {"optimizer": optimizer, "engine": engine, "stop": stop, "device": device}
    return start(problem, reporting, method, rollout, seed=seed, precision=precision, **choices)


def resume(
    folder: str | os.PathLike[str],
    problem: Problem | None = None,
    *,
    method: Paper | Auto | str | None = None,
    rollout: Diffrax | Exact | str | None = None,
    optimizer: Any = None,
    engine: Engine | str | None = None,
    stop: Stop | None = None,
    device: str | None = None,
    plots: bool = True,
    progress: bool = False,
) -> Result:
    """Continue the run in `folder` from its checkpoint. A keyword replaces that stored setting.

    A checkpoint holds no code, so a `Dynamics`, a `Simulator` or an optimizer of your own must be
    passed again. The method and the optimizer may change their constants, but not their kind.
    """
    changes = {"method": method, "rollout": rollout, "optimizer": optimizer, "engine": engine}
    reporting = Reporting(Path(folder), progress, plots)
    return restart(problem, reporting, **changes, stop=stop, device=device)


def replay(
    problem: Problem, result: Result, *, optimizer: Any = None
) -> Float[np.ndarray, "updates+1 m n"]:
    """Compute a run again from its record, and return the initial gain and every one after it.

    Each estimate is made from the same version as it was in the run, so the gains agree to
    round-off, however the threads were timed. An optimizer of your own must be passed again.
    """
    problem, pieces = as_problem(problem), result.record._pieces
    if not result.replayable or result.updates != pieces[:, 0].max(initial=0):
        raise InputError(
            "This result cannot be replayed: its settings changed when it was resumed, or it has "
            "no record, as from a sweep or a folder without its checkpoint."
        )
    settings = _stored_settings(problem, result.settings | {"device": None}, optimizer=optimizer)
    assembly = Assembly(problem, settings)
    with assembly.runtime.active():
        method = assembly.method
        first = method.init(problem.initial_gain)
        states = replaying.states(method, first, pieces, settings.seed, settings.engine.damp_after)
        return np.stack([method.report(state).gain for state in states])


def start(problem: Any, reporting: Reporting, method: Any, rollout: Any, **choices: Any) -> Result:
    def prepare(
        world: World | None, stack: contextlib.ExitStack
    ) -> tuple[Assembly, Journal | None]:
        checked = as_problem(problem)
        assembly = _assemble(
            checked, settings_for(checked, method, rollout, **choices), world, stack
        )
        if world and world.rank:
            return assembly, None
        journal = assembly.new_journal()
        if reporting.folder:
            stack.enter_context(claim(reporting.folder, fresh=True))
        return assembly, journal

    return drive(prepare, reporting, _world_for(choices.get("engine")))


def restart(problem: Any, reporting: Reporting, **changes: Any) -> Result:
    folder = reporting.folder
    assert folder is not None
    stored = Checkpoint(folder)

    def prepare(
        world: World | None, stack: contextlib.ExitStack
    ) -> tuple[Assembly, Journal | None]:
        checked = stored.problem(None if problem is None else as_problem(problem))
        settings = _stored_settings(checked, stored.settings, **changes)
        assembly = _assemble(checked, settings, world, stack)
        if world and world.rank:
            return assembly, None
        stack.enter_context(claim(folder, fresh=False))
        journal = stored.journal(assembly.method.init(checked.initial_gain))
        before, after = stored.settings, settings.to_dict()
        if any(before[group] != after[group] for group in ("method", "rollout", "optimizer")) or (
            before["engine"]["damp_after"] != settings.engine.damp_after
        ):
            journal.replayable = False
        if journal.clock != assembly.clock:
            journal.clock = "mixed"
        return assembly, journal

    reporting = dataclasses.replace(reporting, plant=stored.plant)
    return drive(prepare, reporting, _world_for(changes.get("engine") or stored.settings["engine"]))


def _stored_settings(problem: Problem, stored: dict[str, Any], **changes: Any) -> Settings:
    given = {name: value for name, value in changes.items() if value is not None}
    if stored["optimizer"]["name"] == CUSTOM and "optimizer" not in given:
        raise InputError("This run had an optimizer of your own. Pass it again, as `optimizer`.")
    values = {field.name: stored[field.name] for field in dataclasses.fields(Settings)}
    settings = settings_for(
        problem, **values | {"stop": build(Stop, "stop", stored["stop"])} | given
    )
    now = settings.to_dict()
    for name, before, after in (
        *((group, stored[group]["name"], now[group]["name"]) for group in ("method", "optimizer")),
        *((name, stored[name], now[name]) for name in ("seed", "precision")),
        ("method.samples", stored["method"].get("samples"), now["method"].get("samples")),
    ):
        if before != after:
            raise InputError(
                f"This run has {name}={before}, which cannot change part of the way. Start a new "
                "run, with this one's folder as plant.initial_gain."
            )
    return settings


def _world_for(engine: Any) -> World | None:
    return World() if engine is not None and isinstance(choose("engine", engine), MPI) else None


def _assemble(
    problem: Problem, settings: Settings, world: World | None, stack: contextlib.ExitStack
) -> Assembly:
    assembly = Assembly(problem, settings, *((world.size, world.local_rank) if world else ()))
    stack.enter_context(assembly.runtime.active())
    return assembly
