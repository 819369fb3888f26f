"""From a problem and settings to the objects that run it."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from azopg_jax.analysis import truth
from azopg_jax.analysis.wellposed import checked_optimum
from azopg_jax.engines.dispatch import Plan, Tally
from azopg_jax.engines.feed import Update
from azopg_jax.errors import InputError, log
from azopg_jax.methods.base import Method
from azopg_jax.methods.sampling import Sampler, estimate_keys
from azopg_jax.problems.lqr import LQR
from azopg_jax.problems.matrices import input_whitener
from azopg_jax.problems.unmodelled import Dynamics, Problem, Simulator
from azopg_jax.rollouts.choose import make_rollouts
from azopg_jax.runs.journal import Journal
from azopg_jax.runs.monitor import Monitor
from azopg_jax.runs.referees import MeasuredReferee, ModelReferee, Referee
from azopg_jax.runtime import Runtime
from azopg_jax.settings import MPI, Auto, Diffrax, Exact, Paper, Settings, Simulated, choose
from azopg_jax.settings.engines import slow_workers, waits
from azopg_jax.settings.stop import DEFAULT, PAPER_GAP

_FAST_CHUNK = 32
_MOST_NUMBERS_IN_A_BATCH = 2**28
_SIMULATED_WORKERS = 8


def as_problem(problem: Any) -> Problem:
    if isinstance(problem, LQR | Dynamics | Simulator):
        return problem
    if hasattr(problem, "dt"):
        return LQR.from_system(problem)
    raise InputError(
        f"A {type(problem).__name__} is not a problem. Pass an LQR, a Dynamics or a Simulator. "
        "load_plant(path) reads one from a file."
    )


def settings_for(problem: Problem, method: Any, rollout: Any, **others: Any) -> Settings:
    """Settings from `learn`'s keywords. What is None is chosen to suit the problem."""
    if method is None:
        method = Paper() if isinstance(problem, Simulator) else Auto()
    method = choose("method", method)
    if isinstance(problem, Simulator):
        if rollout is not None:
            raise InputError("A Simulator does its own rollouts. Leave out the rollout setting.")
    elif rollout is None:
        rollout = Exact() if isinstance(problem, LQR) and isinstance(method, Auto) else Diffrax()
    else:
        rollout = choose("rollout", rollout)
    given = {name: value for name, value in others.items() if value is not None}
    given |= {name: choose(name, given[name]) for name in ("engine", "optimizer") if name in given}
    return Settings(method=method, rollout=rollout, **given)


@dataclasses.dataclass(frozen=True)
class Assembly:
    """Each part is built when first asked for, which must be while `runtime` is active."""

    problem: Problem
    settings: Settings
    ranks: int = 0
    local_rank: int = 0

    def __post_init__(self) -> None:
        settings = self.settings
        if isinstance(self.problem, Simulator) and isinstance(settings.method, Auto):
            raise InputError(
                "method=auto needs state Gramians, and a Simulator gives only costs. Use "
                "method=paper, or describe the plant as Dynamics."
            )
        if isinstance(self.problem, Simulator) and isinstance(settings.engine, Simulated):
            raise InputError(
                "engine=simulated compiles the rollouts, which a Simulator does not allow. Use "
                "engine=threads or engine=mpi."
            )
        if not isinstance(self.problem, LQR):
            self._check_unmodelled()

    def _check_unmodelled(self) -> None:
        method, stop = self.settings.method, self.settings.stop
        if self.settings.precision != "float64":
            raise InputError(
                "precision=float32 needs a linear plant. For any other, two nearly equal costs "
                "must be subtracted, which takes precision=float64."
            )
        if stop.gap not in (DEFAULT, None):
            raise InputError(
                "stop.gap needs the optimal cost, which is unknown without a linear model. Use "
                "stop.plateau, method.tolerance or a budget."
            )
        least = 1e-12 * max(1, np.abs(self.problem.initial_gain).max())
        if isinstance(method, Paper) and method.radius < least:
            raise InputError(
                f"method.radius={method.radius:g} is lost in round-off when this plant's two costs "
                "are subtracted. Raise it, to 1e-5 say."
            )

    @functools.cached_property
    def runtime(self) -> Runtime:
        return Runtime(self.settings.precision, self.settings.device, self.local_rank)

    @functools.cached_property
    def optimum(self) -> truth.Optimum | None:
        return checked_optimum(self.problem) if isinstance(self.problem, LQR) else None

    @functools.cached_property
    def target_gap(self) -> float | None:
        gap: Any = self.settings.stop.gap
        if gap == DEFAULT:
            return PAPER_GAP if self.optimum and isinstance(self.settings.method, Paper) else None
        if gap is not None and self.optimum is None:
            raise InputError("stop.gap needs the optimal cost, which is unknown. Set it to null.")
        return gap

    @functools.cached_property
    def method(self) -> Method:
        problem, put = self.problem, self.runtime.put
        states = problem.initial_states
        named = isinstance(states, str)
        table, distribution = (None, str(states)) if named else (put(states), "table")
        sampler = Sampler(table, distribution, problem.m, problem.n)
        build: Callable[..., Method] = (
            self._paper if isinstance(self.settings.method, Paper) else self._auto
        )
        return build(self.settings.method, sampler)

    def _paper(self, paper: Paper, sampler: Sampler) -> Method:
        from azopg_jax.methods.paper import PaperMethod

        batch_size = paper.batch_size or sampler.m * sampler.n
        one_point = paper.estimator == "one_point"
        if one_point and batch_size < 2:
            raise InputError("The one-point estimator needs a method.batch_size of 2 or more.")
        if one_point and paper.radius < 1e-3:
            log.warning(
                "The one-point estimator's noise grows as 1/radius, so method.radius=%g is likely "
                "to diverge. Try a tenth of the size of the gain's entries.",
                paper.radius,
            )
        return PaperMethod(
            make_rollouts(self.problem, self.settings.rollout, self.runtime),
            sampler,
            step_size=self.runtime.put(paper.step_size),
            radius=self.runtime.put(paper.radius),
            horizon=self.runtime.put(paper.horizon),
            optimizer=self.settings.optimizer,
            batch_size=batch_size,
            one_point=one_point,
        )

    def _auto(self, auto: Auto, sampler: Sampler) -> Method:
        from azopg_jax.methods.auto import AutoMethod

        problem, put = self.problem, self.runtime.put
        assert not isinstance(problem, Simulator)
        states: Any = problem.initial_states
        if isinstance(problem, LQR):
            states = np.eye(problem.n)
        elif isinstance(states, str):
            # Identities far beyond any that an estimate will have.
            states = sampler.draw(
                estimate_keys(self.settings.seed, 2**62 + np.arange(auto.samples))
            )[1]
        else:
            states = np.random.default_rng(self.settings.seed).permutation(states)[: auto.samples]
        linear = isinstance(problem, LQR)
        rollouts = make_rollouts(problem, self.settings.rollout, self.runtime, len(states))
        whitener = input_whitener(problem.R)
        return AutoMethod(rollouts, sampler, put(whitener), put(states.T), auto.tolerance, linear)

    @functools.cached_property
    def plan(self) -> Plan:
        engine, method = self.settings.engine, self.method
        if method.batch_size * method.width > _MOST_NUMBERS_IN_A_BATCH:
            raise InputError(
                f"A batch of {method.batch_size:,} estimates of this gain would take "
                f"{8e-9 * method.batch_size * method.width:,.0f} GB. Use method=paper with a "
                "smaller method.batch_size, or reduce the plant."
            )
        workers = self._workers()
        pauses = [wait * method.rollouts_per_estimate for wait in waits(engine, workers)]
        if engine.slow_share and not slow_workers(engine, workers):
            log.warning("engine.slow_share rounds down to none of the %d worker(s).", workers)
        cap = method.max_staleness if engine.max_staleness is None else engine.max_staleness
        largest = math.ceil(method.batch_size / workers) if engine.barrier or workers == 1 else None
        if engine.chunk:
            chunk = min(engine.chunk, largest or engine.chunk)
        elif isinstance(engine, Simulated) or not method.traceable_estimate or any(pauses):
            chunk = 1
        else:
            # Where stale estimates are dropped, small chunks keep that waste to a small share.
            share = largest or (
                method.batch_size // (8 * workers) if cap == 0 else method.batch_size
            )
            share = max(share, 1)
            chunks = math.ceil(share / _FAST_CHUNK)
            chunk = math.ceil(share / chunks)
        return Plan(
            seed=self.settings.seed,
            batch_size=method.batch_size,
            chunk=chunk,
            waits=pauses,
            barrier=engine.barrier,
            max_staleness=cap,
            damp_after=engine.damp_after,
            max_updates=self.settings.stop.max_updates,
        )

    def _workers(self) -> int:
        engine = self.settings.engine
        if isinstance(engine, MPI):
            if engine.workers not in (None, self.ranks - 1):
                raise InputError(
                    f"engine.workers={engine.workers}, but the job has a master and "
                    f"{self.ranks - 1} other ranks. Leave it out, or change `mpiexec -n`."
                )
            return self.ranks - 1
        if isinstance(engine, Simulated):
            return engine.workers or _SIMULATED_WORKERS
        return engine.workers or min(max(usable_cores(), 2), 8)

    @property
    def clock(self) -> str:
        return "virtual" if isinstance(self.settings.engine, Simulated) else "real"

    def new_journal(self) -> Journal:
        problem, gain = self.problem, self.problem.initial_gain
        if isinstance(problem, LQR) and isinstance(self.settings.method, Paper):
            _ = self.optimum  # A plant that no gain stabilises is the better thing to be told.
            if truth.value(problem, gain) is None:
                raise InputError(
                    "The initial gain does not stabilise the plant (A − BK has a pole with real "
                    f"part {truth.poles(problem, gain).real.max():.3g}), and the paper's method "
                    "needs one that does. Give plant.initial_gain, or use method=auto."
                )
        start = Update(0, self.method.init(gain), 0.0, 0, Tally(), [])
        return Journal(start, gain, clock=self.clock)

    def monitor(self, journal: Journal, plant: Any = None) -> Monitor:
        problem, stop = self.problem, self.settings.stop
        optimal_cost = self.optimum.cost if self.optimum else None
        safeguarded = isinstance(self.settings.method, Auto)
        referee: Referee
        if isinstance(problem, LQR):
            referee = ModelReferee(problem, optimal_cost, self.target_gap, safeguarded)
        else:
            referee = Referee() if safeguarded else MeasuredReferee(stop.plateau)
        used = self.settings.to_dict() | {"plant": plant, "device": self.runtime.home.platform}
        used["engine"] |= {"workers": self.plan.workers, "chunk": self.plan.chunk}
        used["stop"]["gap"] = self.target_gap
        if not safeguarded:
            used["method"]["batch_size"] = self.method.batch_size
        return Monitor(self.method, referee, journal, optimal_cost, stop.max_seconds, used)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
