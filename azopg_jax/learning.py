"""Starting, resuming and replaying a run."""

import contextlib
import dataclasses
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from azopg_jax.assembly import Assembly, Rig, settings_for, size_team
from azopg_jax.driver import Driver
from azopg_jax.engines import replay as replaying
from azopg_jax.engines.base import Engine
from azopg_jax.engines.simulated import Simulated
from azopg_jax.errors import CUSTOM, InputError, log
from azopg_jax.methods.base import MethodChoice
from azopg_jax.methods.paper.optimizers import Optimizer
from azopg_jax.methods.shared.handover import Handover
from azopg_jax.output import Reporting
from azopg_jax.problems.base import Problem
from azopg_jax.problems.given import as_problem
from azopg_jax.rollouts.choices import Diffrax, Exact
from azopg_jax.runs.checkpoint import Checkpoint
from azopg_jax.runs.folder import claim
from azopg_jax.runs.journal import Journal
from azopg_jax.runs.monitor import Callback
from azopg_jax.runs.result import Result
from azopg_jax.settings import Choice, Settings, build, choose, replaced
from azopg_jax.status import RECOMPILED
from azopg_jax.stop import Stop
from azopg_jax.system.blas import serial_if_small
from azopg_jax.system.interrupts import exit_if_terminated
from azopg_jax.traits import PlantTrait


def learn(
    problem: Problem,
    *,
    method: MethodChoice | str | None = None,
    rollout: Diffrax | Exact | str | None = None,
    optimizer: Optimizer | str | None = None,
    engine: Engine | str | None = None,
    stop: Stop | None = None,
    seed: int = Settings.seed,
    precision: str = Settings.precision,
    device: str | None = None,
    output: str | os.PathLike[str] | None = None,
    plots: bool = True,
    progress: bool = False,
    callback: Callback | None = None,
) -> Result:
    """Learn a gain K, for u = −Kx, from rollouts.

    >>> import azopg_jax as az
    >>> result = az.learn(az.LQR([[0, 1], [0, 0]], [0, 1], Q=[1, 0], R=1))
    >>> result.status, result.gain.round(2).tolist()
    ('converged', [[1.0, 1.41]])

    Args:
        problem: An `LQR`, a `Dynamics`, a `Simulator`, a `Tuning`, an `Environment` or an
            `Ensemble`.
        method: `Auto()`, the default, or `Paper()`, the default for a `Simulator`. This and the
            next three may also be given by name, as on the command line.
        rollout: `Exact()`, the default for `Auto` on an `LQR`, or else `Diffrax()`.
        optimizer: For `Paper`: `SGD()`, the default, `Momentum()` or `Adam()`; a function from the
            step size to an optax transformation, such as `optax.adam`; or a transformation.
        engine: `Threads()`, the default, `Processes()`, `Executor(…)`, `Simulated()` or `MPI()`.
        stop: Targets and budgets.
        seed: With an estimate's identity, it fixes that estimate's randomness.
        precision: `float64` or `float32`. JAX's own setting is left alone, and is what a JAX
            environment or a compiled `Tuning` runs in.
        device: `cpu` or `gpu`. None is JAX's default, or `cpu` for a simulator in Python.
        output: A new folder for the result, the history and checkpoints. None writes nothing.
        plots: Whether `output` gets figures too.
        progress: Whether to show progress on standard error.
        callback: Called after each update with `now`, which has `update`, `rollouts`, `seconds`,
            `gain`, `offset` and `cost`. Returning True ends the run.

    Raises:
        InputError: For bad input. A run that has started always returns, so check its `status`.
    """
    reporting = Reporting(None if output is None else Path(output), progress, plots, callback)
    choices = {"optimizer": optimizer, "engine": engine, "stop": stop, "device": device}
    return start(problem, reporting, method, rollout, seed=seed, precision=precision, **choices)


def resume(
    folder: str | os.PathLike[str],
    problem: Problem | None = None,
    *,
    method: MethodChoice | str | None = None,
    rollout: Diffrax | Exact | str | None = None,
    optimizer: Optimizer | str | None = None,
    engine: Engine | str | None = None,
    stop: Stop | None = None,
    device: str | None = None,
    plots: bool = True,
    progress: bool = False,
    callback: Callback | None = None,
) -> Result:
    """Continue a run from its checkpoint, in its folder.

    >>> import tempfile
    >>> import azopg_jax as az
    >>> problem = az.LQR([[0, 1], [0, 0]], [0, 1], Q=[1, 0], R=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     first = az.learn(problem, stop=az.Stop(max_updates=1), output=folder, plots=False)
    ...     az.resume(folder, stop=az.Stop(), plots=False).status
    'converged'

    Args:
        folder: The `output` of the run.
        problem: The same again, unless it is an `LQR`, since a checkpoint holds no code.
        method: With other constants, but of the same kind. Like the next five, it replaces the
            whole stored setting, and None keeps that. If it held a function, pass it again.
        rollout: As for `learn`.
        optimizer: One of your own must be passed again.
        engine: Any, with any number of workers.
        stop: Its budgets count from the very beginning of the run.
        device: `cpu` or `gpu`.
        plots: Whether to draw the figures again.
        progress: Whether to show progress on standard error.
        callback: As for `learn`.
    """
    changes = {"method": method, "rollout": rollout, "optimizer": optimizer, "engine": engine}
    reporting = Reporting(Path(folder), progress, plots, callback)
    return restart(
        Checkpoint(Path(folder)), problem, reporting, **changes, stop=stop, device=device
    )


def replay(
    problem: Problem,
    result: Result,
    *,
    optimizer: Optimizer | str | None = None,
    method: MethodChoice | None = None,
    engine: Engine | None = None,
) -> Float[np.ndarray, "updates+1 m p"]:
    """Compute a run again from its record, and return the initial gain and every one after it.

    Each estimate is made from the same version as it was in the run, so the gains agree to
    round-off, however the threads were timed.

    >>> import azopg_jax as az
    >>> problem = az.LQR([[0, 1], [0, 0]], [0, 1], Q=[1, 0], R=1)
    >>> result = az.learn(problem)
    >>> len(az.replay(problem, result)) == result.updates + 1
    True

    Args:
        problem: The one that the run had.
        result: From `learn`, `resume` or `load_result`.
        optimizer: The run's, if it was one of your own.
        method: The run's, if it had an `estimator` of your own and the result is from a folder.
        engine: The same, for a `staleness_weight`. Nothing else is taken from either.
    """
    problem = as_problem(problem)
    if not result.replayable or (result.estimates.used and not len(result.record._pieces)):
        raise InputError(
            "This result cannot be replayed: its settings changed when it was resumed, it began "
            "again from its gain, or it has no record, as from a sweep or a folder without its "
            "checkpoint."
        )
    stored = replaced(result.settings, {"device": None} | _functions(result, method, engine))
    settings = _stored_settings(problem, stored, optimizer=optimizer)
    rig = Rig(problem, settings)
    with rig.active():
        workers = result.settings.get("workers_asked", result.settings["engine"]["workers"])
        assembly = Assembly(rig, settings, workers)
        version = result.versions["azopg-jax"]
        from_costs = bool(problem.terms) or assembly.method.examines
        from_costs &= assembly.method.safeguarded
        if from_costs and version.startswith(("0.1.", "0.2.")):
            raise _replaced(version)
        try:
            return _replayed_gains(assembly, result)
        except InputError:  # Version 0.3 took the same steps, but only up to a point.
            if from_costs and version.startswith("0.3."):
                raise _replaced(version) from None
            raise


def _functions(result: Result, method: object, engine: object) -> dict[str, Any]:
    """By key, what takes the place of each function that the run had."""
    given = {
        "method.estimator": getattr(method, "estimator", None),
        "engine.staleness_weight": getattr(engine, "staleness_weight", None),
    }
    functions: dict[str, Any] = result._functions | {k: f for k, f in given.items() if callable(f)}
    if result.settings["engine"].get("duration") == CUSTOM:  # The record has the schedule.
        functions["engine.duration"] = Simulated.duration
    return functions


def _replayed_gains(assembly: Assembly, result: Result) -> Float[np.ndarray, "gains m p"]:
    problem = assembly.problem
    gains: list[np.ndarray] = []
    recorded = result.history.measured_cost
    pieces = result.record._pieces
    first = assembly.first_state
    if isinstance(assembly.method, Handover) and result.versions["azopg-jax"].startswith("0.3."):
        first = assembly.method.after_the_first(first, first.second)
    for state in replaying.states(assembly.assignment, first, pieces, result.updates):
        parameters, cost, _ = assembly.method.report(state)
        _check_replayed(cost, recorded[len(gains)], len(gains))
        gains.append(problem.as_gains(parameters))
    gains = list(problem.split(np.stack(gains))[0])
    if assembly.method.safeguarded and np.isnan(recorded).all():
        nearest = min(gains[::-1], key=lambda gain: np.abs(gain - result.gain).sum())
        _check_replayed(np.abs(nearest).sum(), np.abs(result.gain).sum(), result.updates)
    return np.stack(gains)


def _replaced(version: str) -> InputError:
    return InputError(
        f"This run learned from costs alone under version {version}, whose search has been "
        "replaced, so only the version that made it can replay it. Its result and history are "
        "unaffected, and it can be resumed."
    )


def _check_replayed(found: float, recorded: float, update: int) -> None:
    unknown = not np.isfinite(found) and not np.isfinite(recorded)
    if not (unknown or abs(found - recorded) <= 1e-3 * abs(recorded)):
        raise InputError(replaying.LEAVES_THE_RUN.format(update=update))


def start(
    problem: Problem | None,
    reporting: Reporting,
    method: Choice[MethodChoice],
    rollout: Choice[Diffrax | Exact],
    **choices: Any,
) -> Result:
    def configure() -> tuple[Problem, Settings]:
        checked = as_problem(problem)
        return checked, settings_for(checked, method, rollout, **choices)

    return _run(
        choices.get("engine") or Settings.engine,
        configure,
        Assembly.new_journal,
        reporting,
        fresh=True,
    )


def restart(
    stored: Checkpoint, problem: Problem | None, reporting: Reporting, **changes: Any
) -> Result:
    def configure() -> tuple[Problem, Settings]:
        checked = stored.problem(None if problem is None else as_problem(problem))
        return checked, _stored_settings(checked, stored.settings, **changes)

    def reopen(assembly: Assembly) -> Journal:
        journal = stored.journal(assembly.method, assembly.problem)
        before = stored.settings
        after = assembly.settings.to_dict()
        # A key that a later version added has its default.
        groups = [group for group in ("method", "rollout", "optimizer") if before[group]]
        same = all(
            before[g] == after[g]
            if CUSTOM in before[g].values()
            else choose(g, before[g]) == getattr(assembly.settings, g)
            for g in groups
        )
        for key in ("damp_after", "staleness_weight"):
            same &= before["engine"].get(key) == after["engine"][key]
        same &= journal.parallelism == assembly.parallelism or assembly.method.stream is not None
        problem = assembly.problem
        if PlantTrait.TIMED not in problem.traits or problem.chosen_policy:  # Sized to the budget.
            same &= before["stop"]["max_rollouts"] == after["stop"]["max_rollouts"]
        journal.replayable = journal.replayable and same
        journal.parallelism = assembly.parallelism
        if journal.clock != assembly.settings.engine.clock:
            journal.clock = "mixed"
        _drop_unverified_costs(stored, assembly, journal)
        return journal

    reporting = dataclasses.replace(reporting, plant=stored.plant)
    return _run(
        changes.get("engine") or stored.settings["engine"],
        configure,
        reopen,
        reporting,
        fresh=False,
    )


def _drop_unverified_costs(stored: Checkpoint, assembly: Assembly, journal: Journal) -> None:
    """A checkpoint holds no code, and the code may have been edited since.

    A simulator with calls on record is checked by the master, which makes one of them again.
    """
    last = journal.last
    method = assembly.method
    if method.audits:
        journal.last = last._replace(calls=assembly.new_call_log())
        return
    digest = assembly.rig.digest
    if digest is None and assembly.new_call_log() is None:
        return
    edited = None not in (digest, stored.digest) and digest != stored.digest
    on_record = stored.digest is not None or bool(last.calls and last.calls.newest)
    journal.last = last._replace(calls=last.calls or assembly.new_call_log())
    if edited:
        log.warning(RECOMPILED)
    if edited or (method.compares_costs and not on_record):
        journal.restart(journal.last.restart(method))


def _run(
    engine: Choice[Engine],
    configure: Callable[[], tuple[Problem, Settings]],
    open_journal: Callable[[Assembly], Journal],
    reporting: Reporting,
    fresh: bool,
) -> Result:
    exit_if_terminated()
    with contextlib.ExitStack() as stack:
        team = stack.enter_context(contextlib.closing(choose("engine", engine).team()))
        with team.together():
            problem, settings = configure()
            size_team(team, problem, settings.engine)
            rig = Rig(problem, settings, team.local_rank)
            stack.enter_context(rig.active())
            if PlantTrait.COMPILED in problem.traits:  # A simulator may want the threads.
                stack.enter_context(serial_if_small(max(problem.n, problem.initial_gain.size)))
            assembly = Assembly(rig, settings, team.size)
            if team.leads:
                driver = Driver(assembly, open_journal(assembly), reporting, team)
            team.check(assembly.assignment)
            if team.leads and reporting.folder:
                stack.enter_context(claim(reporting.folder, fresh))
        return team.share(assembly.assignment, lambda: driver.run())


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
        *(
            (f"method.{k}", stored["method"].get(k), now["method"][k])
            for k in settings.method.fixed
        ),
    ):
        if before != after:
            raise InputError(
                f"This run has {name}={before}, which cannot change part of the way. Start a new "
                "run, with this one's folder as plant.initial_gain."
            )
    return settings
