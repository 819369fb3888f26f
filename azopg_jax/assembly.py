"""From a problem and settings to the parts that run it. Each part says what it is and needs."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from azopg_jax import traits
from azopg_jax.analysis import truth
from azopg_jax.analysis.wellposed import checked_optimum, obstacle, state_feedback
from azopg_jax.engines.base import Assignment, Engine, Team
from azopg_jax.engines.calls import CallLog
from azopg_jax.engines.master.channel import Update
from azopg_jax.engines.master.dispatch import Plan, Tally
from azopg_jax.engines.workers.runner import WorkerSetup
from azopg_jax.errors import InputError, log
from azopg_jax.jax_support.runtime import Runtime
from azopg_jax.jax_support.user_settings import InUserSettings, UserSettings, uses_float64
from azopg_jax.methods.base import MethodChoice, ProblemInfo, Scan
from azopg_jax.methods.shared.initial_states import InitialStates
from azopg_jax.methods.shared.sampling import Sampler
from azopg_jax.problems.base import Problem
from azopg_jax.rollouts.base import Kernel
from azopg_jax.rollouts.calls.caller import Call
from azopg_jax.rollouts.choices import Diffrax, Exact
from azopg_jax.runs.journal import Journal
from azopg_jax.runs.monitor import Callback, Monitor
from azopg_jax.runs.referee import Referee
from azopg_jax.settings import Choice, Settings, choose
from azopg_jax.status import Work
from azopg_jax.traits import PlantTrait

_FAST_CHUNK = 32
_GPU_CHUNK = 4096
_HORIZON_WITH_TIME = 100.0
_MOST_NUMBERS_IN_A_BATCH = 2**28
_FROM_IMPULSES = "Its rollouts were responses to impulses, for which the best gain is the same."


def settings_for(
    problem: Problem, method: Choice[MethodChoice], rollout: Choice[Diffrax | Exact], **others: Any
) -> Settings:
    """Settings from `learn`'s keywords, that suit the problem. What is None is chosen for it."""
    method = choose("method", problem.method if method is None else method)
    if rollout is None and problem.integrated:
        rollout = method.rollout if PlantTrait.LINEAR in problem.traits else "diffrax"
    given = {name: value for name, value in others.items() if value is not None}
    given |= {name: choose(name, given[name]) for name in ("engine", "optimizer") if name in given}
    if PlantTrait.COMPILED in problem.traits and not problem.integrated and not uses_float64():
        given["precision"] = "float32"  # The user's own code sees the user's own settings.
    rollout = None if rollout is None else choose("rollout", rollout)
    settings = Settings(method=method, rollout=rollout, **given)
    traits.check(settings.needs(), PlantTrait, problem.traits, f"this {type(problem).__name__}")
    return settings


class Rig:
    """The plant's side of a run, which runs that differ only in seed or step size can share.

    Its parts are built when first asked for, which must be while `runtime` is active.
    """

    def __init__(self, problem: Problem, settings: Settings, local_rank: int = 0) -> None:
        self.problem = problem
        self.plant = problem.noise_free if settings.method.follows_to_rest else problem
        """The problem that is rolled out."""
        self.initial_states = InitialStates(problem.starts, problem.n, self.plant.covariance)
        self.models = problem.models if settings.method.over_all_time else ()
        # The first array on a GPU claims most of its memory, and a simulator has no use for one.
        usual_device = None if PlantTrait.COMPILED in problem.traits else "cpu"
        self.runtime = Runtime(settings.precision, settings.device or usual_device, local_rank)
        self.user_settings = UserSettings()
        self._close: Callable[[], None] | None = None
        self.make_rollouts = functools.partial(self.plant.rollouts, settings.rollout)

    @functools.cached_property
    def rollouts(self) -> Kernel | Call:
        if isinstance(made := self.make_rollouts(self.runtime), Kernel):
            return made
        self._close = getattr(made, "close", None)
        return InUserSettings(made, self.user_settings)

    @property
    def closes(self) -> bool:
        return self._close is not None

    @property
    def digest(self) -> str | None:
        """Of what the plant's own function computes, if that can be told without calling it."""
        return self.rollouts.digest if isinstance(self.rollouts, Kernel) else None

    @contextlib.contextmanager
    def active(self) -> Iterator[None]:
        """The runtime, and afterwards the closing of whatever the plant's calls have opened."""
        try:
            with self.runtime.active():
                yield
        finally:
            if self._close:
                self._close()

    @functools.cached_property
    def optimum(self) -> truth.Optimum | None:
        is_known = self.models and PlantTrait.MODEL in self.problem.traits
        return checked_optimum(self.models[0]) if is_known else None

    @functools.cached_property
    def state_feedback(self) -> list[truth.Optimum | None]:
        """For each plant, what a structured or a shared gain is compared with."""
        found = []
        for index, model in enumerate(
            () if PlantTrait.MODEL in self.problem.traits else self.models
        ):
            try:
                found.append(state_feedback(model))
            except InputError as error:
                raise InputError(f"{self.naming(index)}{error}") from None
        return found

    @property
    def lower_bound(self) -> float | None:
        costs = [math.nan if best is None else best.cost for best in self.state_feedback]
        return float(np.mean(costs)) if costs and not np.isnan(costs).any() else None

    def naming(self, plant: int) -> str:
        return f"Plant {plant}: " if PlantTrait.ENSEMBLE in self.problem.traits else ""


class Assembly:
    """One run's parts. Build it while the rig's runtime is active."""

    def __init__(self, rig: Rig, settings: Settings, workers: int) -> None:
        self.rig = rig
        self.problem = rig.problem
        self.settings = settings
        problem = rig.plant
        engine = settings.engine
        if problem.by_worker:
            _check_federation(problem.n_plants, workers, engine)
        waits = engine.waits(workers)
        self._slow = (
            PlantTrait.COMPILED not in problem.traits or any(waits) or engine.clock != "real"
        )
        self._lanes = _FAST_CHUNK
        """The rollouts in a call, unless the user says."""
        if not self._slow and isinstance(rig.rollouts, Kernel):
            self._lanes = rig.rollouts.on_a_cpu if rig.runtime.on_cpu else _GPU_CHUNK
        self.parallelism = self._parallelism(workers, engine.chunk or self._lanes)
        self._tile = math.inf
        """Where a short call is quicker than a full one, the rollouts that take the least time."""
        usual = engine.chunk in (None, self._lanes)  # A stored run has the chunk that it used.
        if isinstance(rig.rollouts, Kernel) and rig.rollouts.skips_nan and usual:
            self._tile = rig.rollouts.tile
        self._devices = self._scanning_devices(workers)
        call_size = engine.chunk or (1 if self._slow else self._lanes)
        info = ProblemInfo(
            traits=problem.traits,
            initial_parameters=problem.initial_gain.ravel(),
            policy=None if problem.terms else problem.policy,
            pattern=None if problem.pattern is None else problem.pattern.ravel(),
            bounds=None if problem.bounds is None else problem.bounds.reshape(2, -1),
            outputs=problem.outputs,
            initial_states=rig.initial_states,
            weights=problem.weights,
            state_sizes=problem.state_sizes,
            seed=settings.seed,
            optimizer=settings.optimizer,
            plateau=settings.stop.plateau,
            seeded=problem.seeded,
            least_horizon=_HORIZON_WITH_TIME if getattr(rig.rollouts, "uses_time", False) else 0.0,
            parallelism=self.parallelism,
            initial_parallelism=int(min(self.parallelism, self._tile * workers)),
            workers=workers,
            call_size=call_size,
            is_wide=not self._slow and not (usual and rig.runtime.on_cpu),
            scans=self._devices > 0,
            round_off=float(np.finfo(rig.runtime.dtype).eps),
            solver_error=getattr(rig.rollouts, "solver_error", 0.0),
            action_sizes=problem.action_sizes,
            objective=problem.terms,
            budget=settings.stop.max_rollouts,
            origin=problem.origin,
            noise_horizon=getattr(rig.rollouts, "noise_horizon", None),
            n_plants=problem.n_plants,
            by_worker=problem.by_worker,
            is_judged=bool(rig.models),
        )
        self._info = info
        self.method = settings.method.build(info)
        self.first_state = self.method.init(info.initial_parameters)
        self.plan = self._plan(waits)

    @functools.cached_property
    def assignment(self) -> Assignment:
        rig = self.rig
        method = self.method
        sampler = Sampler.of(self._info, method.unit_states, method.draws_directions)
        plan = self.plan
        setup = WorkerSetup(
            rig.make_rollouts, method.tasks, sampler, plan.seed, rig.runtime, plan.n_plants
        )
        examples = [
            ask._replace(devices=self._devices) if isinstance(ask, Scan) else ask
            for ask in method.warm_up(self.first_state)
        ]
        runner = setup.runner(rig.rollouts)
        return Assignment(method, self.plan, setup, runner, examples, rig.closes)

    @functools.cached_property
    def target_gap(self) -> float | None:
        gap = self.settings.stop.gap
        if isinstance(gap, str):  # The default.
            return self.settings.method.gap if self.rig.optimum else None
        if gap is not None and self.rig.optimum is None:
            raise InputError("stop.gap needs the optimal cost, which is unknown. Set it to null.")
        return gap

    def new_journal(self) -> Journal:
        gain = self.problem.initial_gain
        # A plant that no gain stabilises is the better thing to be told.
        _ = self.rig.optimum, self.rig.state_feedback
        if isinstance(self.rig.rollouts, Kernel) and self.rig.rollouts.drift:
            log.warning(self.rig.rollouts.drift)
        for index, model in enumerate(self.rig.models):
            if not self.method.safeguarded and truth.value(model, gain) is None:
                raise InputError(
                    f"{self.rig.naming(index)}The initial gain does not stabilise the plant "
                    f"(A − BK has a pole with {truth.least_stable(model, gain)}), and the paper's "
                    f"method needs one that does.{obstacle(model)} Give plant.initial_gain, or "
                    "use method=auto."
                )
        start = Update(0, self.first_state, 0.0, 0, Tally(), Work(), [], calls=self.new_call_log())
        return Journal(start, gain, clock=self.settings.engine.clock, parallelism=self.parallelism)

    def new_call_log(self) -> CallLog | None:
        return None if PlantTrait.COMPILED in self.problem.traits else CallLog()

    def monitor(
        self,
        journal: Journal,
        plant: dict[str, Any] | None = None,
        callback: Callback | None = None,
    ) -> Monitor:
        models = self.rig.models
        optimum = self.rig.optimum
        optimal_cost = optimum.cost if optimum else None
        referee = None
        if models:
            referee = Referee(
                models,
                self.problem.initial_gain,
                optimal_cost,
                self.target_gap,
                self.method.safeguarded,
            )
        used: dict[str, Any] = self.settings.to_dict()
        used |= {"plant": plant, "device": self.rig.runtime.home.platform}
        used["engine"] |= {"workers": self.plan.workers, "chunk": self.plan.chunk}
        used["stop"]["gap"] = self.target_gap
        used["method"] |= self.settings.method.as_used(self.method)
        remarks = [self.problem.remark, self.settings.method.remark(self._info)]
        if self.rig.plant is not self.problem:
            remarks.append(_FROM_IMPULSES)
        callback = callback and InUserSettings(callback, self.rig.user_settings)
        return Monitor(
            self.method,
            referee,
            journal,
            self.problem,
            optimal_cost,
            self.rig.lower_bound,
            used,
            callback,
            remarks,
            self.settings.functions(),
        )

    def _scanning_devices(self, workers: int) -> int:
        """Those that share one loop. Workers that the user has asked for are asynchronous."""
        engine = self.settings.engine
        kernel = self.rig.rollouts
        runtime = self.rig.runtime
        if self._slow or not engine.in_process or not isinstance(kernel, Kernel):
            return 0
        if engine.workers is not None:
            return int(workers == 1)
        # Threads put the other cores to work, which pays once the rollouts outweigh their calls.
        by_threads = kernel.is_heavy and runtime.on_cpu and len(runtime.devices) == 1
        return 0 if by_threads else len(runtime.devices)

    def _parallelism(self, workers: int, call: int) -> int:
        """How many rollouts take no longer than one does."""
        if self._slow:
            return workers
        if not self.problem.integrated:
            return call * workers
        return call if call > _FAST_CHUNK else 1

    def _plan(self, waits: list[float]) -> Plan:
        engine = self.settings.engine
        method = self.method
        workers = len(waits)
        numbers = method.batch_size * self.problem.initial_gain.size
        if numbers > _MOST_NUMBERS_IN_A_BATCH:
            raise InputError(
                f"A batch of {method.batch_size:,} estimates of this gain would take "
                f"{8e-9 * numbers:,.0f} GB. Use method=paper with a smaller method.batch_size, or "
                "reduce the plant."
            )
        cap = 0 if method.fresh else engine.max_staleness
        batch_size = method.batch_size or self._lanes * workers
        shared_out = engine.barrier or workers == 1 or method.fresh
        share = math.ceil(batch_size / workers) if shared_out else batch_size
        calls = PlantTrait.COMPILED not in self.problem.traits and not any(waits)
        if engine.chunk:
            chunk = min(engine.chunk, share) if shared_out and method.batch_size else engine.chunk
        elif self._slow:  # A lone worker has nobody to share a batch with.
            chunk = min(method.batch_size or 1, _FAST_CHUNK) if calls and workers == 1 else 1
        else:
            if cap == 0 and not shared_out and method.batch_size:
                # Small chunks keep the waste to a small share.
                share = max(batch_size // (8 * workers), 1)
            chunk = math.ceil(share / math.ceil(share / self._lanes))
        return Plan(
            seed=self.settings.seed,
            batch_size=batch_size,
            chunk=chunk,
            waits=waits,
            stop=self.settings.stop,
            barrier=engine.barrier,
            just_enough=method.fresh,
            padded=not self._slow and chunk <= self._tile,
            elastic=calls and not engine.chunk,
            devices=self._devices,
            max_staleness=cap,
            weight=engine.weight(),
            n_plants=self.problem.n_plants if self.problem.by_worker else 0,
        )


def size_team(team: Team, problem: Problem, engine: Engine) -> None:
    """Give it the workers that suit the problem, unless the user has chosen their number."""
    if problem.terms and PlantTrait.COMPILED not in problem.traits:
        team.avoid_overlap()
    if problem.by_worker and engine.workers is None:
        team.enlarge(problem.n_plants)


def _check_federation(n_plants: int, workers: int, engine: Engine) -> None:
    if workers < n_plants:
        raise InputError(
            f"With by_worker=True, {n_plants} plants need a worker each, and there are {workers}. "
            "Raise engine.workers."
        )
    if engine.max_staleness is not None:
        raise InputError(
            "engine.max_staleness could drop all the estimates of a slow worker's plant. With "
            "by_worker=True, leave it out."
        )
