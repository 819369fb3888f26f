"""Two-point estimates: both kernels beside their peers."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import diffrax
import jax
import numpy as np
import threadpoolctl

import azopg_jax as az
from azopg_jax.jax_support.runtime import Runtime, jit
from experiments import peers, timing
from experiments.common import say, table
from experiments.machines import MACHINES, Machine
from experiments.peers import HORIZON, RADIUS

RUNTIME = Runtime("float64", None)
KERNELS = {
    "exact kernel": az.Exact(),
    "diffrax kernel": az.Diffrax(),
    "diffrax kernel, Tsit5": az.Diffrax(solver="tsit5"),
}
CHECKED = 32  # The estimates whose error is measured.
LOOPED = 2  # Peers that loop in Python cost the same for each estimate, so a few are timed.


def measure(sizes: tuple, batches: tuple, rounds: int, budget: float) -> list[dict[str, Any]]:
    rows = []
    with RUNTIME.active(), threadpoolctl.threadpool_limits(1, "blas"):
        for n in sizes:
            rows += _measure_plant(az.mass_spring_damper(n // 2), batches, rounds, budget)
    table("kernels", rows)
    return rows


def _measure_plant(
    problem: az.LQR, batches: tuple, rounds: int, budget: float
) -> list[dict[str, Any]]:
    # A gain from the middle of a run. The adaptive solvers' work depends on it.
    K, random = 0.5 * az.optimal_gain(problem), np.random.default_rng(0)
    U = random.standard_normal((max(batches), problem.m, problem.n))
    U *= np.sqrt(K.size) / np.linalg.norm(U, axis=(1, 2), keepdims=True)
    states = random.standard_normal((len(U), problem.n))

    def looped(cost: Callable[..., float], count: int) -> np.ndarray:
        pairs = zip(U[:count], states[:count], strict=True)
        differences = [
            cost(problem, K + RADIUS * V, x) - cost(problem, K - RADIUS * V, x) for V, x in pairs
        ]
        return np.array(differences) / (2 * RADIUS)

    linear = functools.partial(peers.plain_costs, lambda t, x, u: problem.A @ x + problem.B @ u)
    plain, tuned, tuned_tsit5 = (
        functools.partial(peers.quotients, functools.partial(costs, problem))
        for costs in (
            linear,
            peers.tuned_costs,
            functools.partial(peers.tuned_costs, solver=diffrax.Tsit5),
        )
    )
    ours = jit(_slopes)
    calls: dict[tuple[str, Any], Callable[[], np.ndarray]] = {}
    for size in batches:
        batch = [RUNTIME.put(array[:size]) for array in (np.broadcast_to(K, U.shape), U, states)]
        for name, settings in KERNELS.items():
            calls[name, size] = _compiled(ours, problem.rollouts(settings, RUNTIME), *batch)
        calls["plain diffrax", size] = _compiled(jax.jit(plain), *batch)
        calls["tuned diffrax", size] = _compiled(jit(tuned), *batch)
        calls["tuned diffrax, Tsit5", size] = _compiled(jit(tuned_tsit5), *batch)
        say(f"compiled n={problem.n}, batch {size}")
    calls["python-control", "any"] = functools.partial(looped, peers.python_control_cost, LOOPED)
    calls["SciPy Lyapunov", "any"] = functools.partial(looped, peers.lyapunov_cost, LOOPED)
    calls["python-control", "any"]()  # Its import is no part of a rollout.

    slopes, firsts, memory = {}, {}, {}

    def first_call(key: tuple[str, Any]) -> None:
        firsts[key] = timing.timed(lambda: slopes.update({key: calls[key]()}))

    for key in calls:
        memory[key] = timing.peak_memory(functools.partial(first_call, key))
    samples = timing.interleave(calls, firsts, rounds, budget)
    say(f"timed n={problem.n}")

    true = looped(functools.partial(peers.lyapunov_cost, horizon=HORIZON), min(CHECKED, len(U)))
    rows = []
    for key, seconds in samples.items():
        found = slopes[key][:CHECKED]
        error = np.linalg.norm(found - true[: len(found)]) / np.linalg.norm(true[: len(found)])
        row = {"n": problem.n, "kernel": key[0], "batch": key[1]}
        row |= {
            "µs/estimate": np.median(seconds) / len(slopes[key]) * 1e6,
            "spread": timing.spread(seconds),
        }
        before, peak = memory[key]
        rows.append(
            row
            | {
                "error": f"{error:.0e}",
                "added MB": round(max(peak - before, 0), 0),
                "peak MB": peak,
            }
        )
    return rows


def nonlinear(batches: tuple, rounds: int, budget: float) -> list[dict[str, Any]]:
    rows = []
    with RUNTIME.active():
        for name, size in itertools.product(("cart-pole", "quadrotor"), batches):
            rows.append(
                {"plant": name, "batch": size} | _race(MACHINES[name], size, rounds, budget)
            )
            say(f"timed the {name}, batch {size}")
    table("nonlinear", rows)
    return rows


def _race(machine: Machine, size: int, rounds: int, budget: float) -> dict[str, Any]:
    """At 0.8 times the Riccati gain. The error is against Dopri8 at a tolerance of 10⁻¹³."""
    problem, K = machine.dynamics(), 0.8 * machine.riccati_gain()
    U = np.random.default_rng(0).standard_normal((size, *K.shape))
    batch = list(map(RUNTIME.put, (np.broadcast_to(K, U.shape), U, machine.states(size, 0))))
    ours = jit(_slopes)
    costs = functools.partial(peers.plain_costs, problem.function, problem)
    calls = {
        "ours": _compiled(ours, problem.rollouts(az.Diffrax(), RUNTIME), *batch),
        "plain diffrax": _compiled(jax.jit(functools.partial(peers.quotients, costs)), *batch),
    }
    for solver in (diffrax.Tsit5, diffrax.Dopri8):
        tuned = functools.partial(costs, solver=solver, stops=True)
        calls[solver.__name__] = _compiled(jit(functools.partial(peers.quotients, tuned)), *batch)
    seconds = timing.interleave(
        calls, {k: timing.timed(f) for k, f in calls.items()}, rounds, budget
    )
    exact = problem.rollouts(az.Diffrax(solver="dopri8", rtol=1e-13, atol=1e-13), RUNTIME)
    true = np.asarray(ours(exact, *(part[:CHECKED] for part in batch)))
    row: dict[str, Any] = {}
    for name, call in calls.items():
        error = np.linalg.norm(call()[:CHECKED] - true) / np.linalg.norm(true)
        row |= {
            f"{name}, µs": np.median(seconds[name]) / size * 1e6,
            f"{name}, error": f"{error:.0e}",
        }
    return row | {"speedup": min(row[f"{peer}, µs"] for peer in list(calls)[1:]) / row["ours, µs"]}


def _slopes(kernel: Any, gains: Any, directions: Any, states: Any) -> Any:
    flat = (array.reshape(len(states), -1) for array in (gains, directions))
    return kernel.pairs(*flat, states, RADIUS, HORIZON)[1]


def _compiled(function: Any, *arguments: Any) -> Callable[[], np.ndarray]:
    program = function.lower(*arguments).compile()
    return lambda: np.asarray(program(*arguments))


def share_of_dgemm(sizes: tuple, rounds: int) -> None:
    """The exact kernel's n×n products a second, against one thread of BLAS on large matrices."""
    rows, square = [], np.random.default_rng(0).standard_normal((1000, 1000))
    with RUNTIME.active(), threadpoolctl.threadpool_limits(1, "blas"), timing.pinned():
        for n in sizes:
            problem = az.mass_spring_damper(n // 2)
            gains, states = np.zeros((32, problem.m, n)), np.ones((32, n))
            arguments = (
                problem.rollouts(az.Exact(), RUNTIME),
                *map(RUNTIME.put, (gains, gains + 1, states)),
            )
            kernel = _compiled(jit(_slopes), *arguments)
            calls = {"kernel": kernel, "dgemm": lambda: square @ square}
            seconds = timing.interleave(
                calls, {k: timing.timed(f) for k, f in calls.items()}, rounds, 3
            )
            # At K = 0 nothing ends early. Each product of pairs is three of matrices: seven for the
            # exponential, and three for each doubling.
            rate = np.linalg.norm(np.linalg.matrix_power(problem.A, 4)) ** 0.25
            products = 3 * (7 + 3 * np.ceil(np.log2(rate * HORIZON / 2)))
            ours = 32 * products * 2 * n**3 / np.median(seconds["kernel"]) / 1e9
            dgemm = 2 * len(square) ** 3 / np.median(seconds["dgemm"]) / 1e9
            rows.append(
                {
                    "n": n,
                    "exact kernel GFLOP/s": ours,
                    "DGEMM GFLOP/s": dgemm,
                    "share": f"{ours / dgemm:.0%}",
                }
            )
    table("dgemm", rows)
