"""Process noise: against SciPy's equations on given plants, and beside diffrax's SDE solvers."""

import functools
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import azopg_jax as az
from azopg_jax.jax_support.runtime import jit
from experiments import timing
from experiments.common import PROBLEM, say

_ROLLOUTS = 8192
_HORIZON = 100.0
_ERROR = 0.01
"""Of the mean cost. Diffrax gets the longest step that keeps within it."""
_MOST_LEARNED_FROM_COSTS = 8


def on_a_plant(path: Path) -> dict[str, Any]:
    """Unit noise drives every state. The rollouts last for 1,000 of the slowest time constants."""
    problem = az.load_plant(path, noise=1)
    A, B, (Q, R, N) = problem.A, problem.B, problem.weights
    P = scipy.linalg.solve_continuous_are(A, B, Q, R, s=N)
    best = np.linalg.solve(R, B.T @ P + N.T)
    horizon = 1000 / -np.linalg.eigvals(A - B @ best).real.max()
    count = 256 if problem.n <= 26 else 32
    costs = az.rollout_costs(problem, best, np.zeros((count, problem.n)), horizon) / P.trace()
    gain = az.learn(problem).gain
    from_costs = np.nan
    if best.size <= _MOST_LEARNED_FROM_COSTS:
        method = az.Auto(horizon=horizon / 10, samples=16)
        learned = az.learn(problem, method=method, stop=az.Stop(max_seconds=5)).gain
        from_costs = az.cost(problem, learned) / P.trace() - 1
    say(path.stem)
    return {
        "plant": path.stem,
        "mean cost off by, %": 100 * abs(costs.mean() - 1),
        "its standard error, %": 100 * costs.std() / np.sqrt(count),
        "auto's gain off by, %": 100 * np.linalg.norm(gain - best) / np.linalg.norm(best),
        "excess cost from noisy costs alone, %": 100 * from_costs,
    }


class _Case(NamedTuple):
    """Its states are drawn from the stationary distribution, so its mean cost is known."""

    problem: Any
    field: Callable[..., Any]
    gain: np.ndarray
    states: np.ndarray
    mean_cost: float


def _linear(random: np.random.Generator) -> _Case:
    A, B, K = PROBLEM.A, PROBLEM.B, 0.5 * az.optimal_gain(PROBLEM)
    problem = az.mass_spring_damper(noise=B @ B.T)
    M = A - B @ K
    X = scipy.linalg.solve_continuous_lyapunov(M, -problem.noise)
    states = random.multivariate_normal(np.zeros(len(A)), X, _ROLLOUTS)
    mean_cost = X.trace() + (K @ X @ K.T).trace()
    return _Case(problem, lambda t, x, u: (M * x).sum(1), K, states, mean_cost)


def _duffing(random: np.random.Generator) -> _Case:
    """ẍ = x − x³ + u + noise, whose density under u = −0.5x − ẋ is Gibbs's."""

    def field(t: Any, x: Any, u: Any) -> Any:
        return jnp.stack([x[1], x[0] - x[0] ** 3 + u[0]])

    x = np.linspace(-4, 4, 8001)
    density = np.exp(0.25 * x**2 - x**4 / 4)
    density /= density.sum()
    states = random.choice(x, _ROLLOUTS, p=density), random.standard_normal(_ROLLOUTS)
    problem = az.Dynamics(field, [1, 1], 1, noise=[0, 2])
    mean_cost = 1.25 * density @ x**2 + 2
    return _Case(problem, field, np.array([[0.5, 1]]), np.column_stack(states), mean_cost)


def races() -> list[dict[str, Any]]:
    cases = {"the paper's plant": _linear, "Duffing's oscillator": _duffing}
    with jax.enable_x64():
        return [
            {"plant": name} | _race(make(np.random.default_rng(0))) for name, make in cases.items()
        ]


def _race(case: _Case) -> dict[str, Any]:
    keys = jax.random.split(jax.random.key(0), _ROLLOUTS)
    cost = functools.partial(az.cost_function(case.problem, _HORIZON), case.gain)
    programs = {"ours": jax.jit(jax.vmap(cost))}

    def error(program: Callable[..., Any]) -> float:
        return abs(float(program(keys, case.states).mean()) / case.mean_cost - 1)

    for solver in (diffrax.Euler(), diffrax.Heun(), diffrax.SEA(), diffrax.ShARK()):
        program = jit(jax.vmap(functools.partial(_by_diffrax, case, solver), (None, 0, 0)))
        # A solver that needs over 2,000 steps has lost to the others.
        for step in itertools.takewhile(lambda h: h > 0.05, 0.6 / 1.25 ** np.arange(20)):
            if error(stepped := functools.partial(program, step)) < _ERROR:
                programs[f"{type(solver).__name__}, step {step:.2g}"] = stepped
                break
    errors = {name: error(program) for name, program in programs.items()}

    def seconds(program: Callable[..., Any], count: int) -> float:
        batch = keys[:count], case.states[:count]
        return timing.timed(lambda: np.asarray(program(*batch))) / count

    # Each has the better of two batch sizes, by turns.
    times = [
        [[seconds(p, count) for count in (128, 1024)] for p in programs.values()] for _ in range(6)
    ]
    each = dict(zip(programs, np.median(times[1:], axis=0).min(axis=1), strict=True))
    own = each.pop("ours")
    quickest = min(each, key=each.__getitem__)
    return {
        "our rollouts a second": 1 / own,
        "our error, %": 100 * errors["ours"],
        "diffrax's quickest": quickest,
        "its error, %": 100 * errors[quickest],
        "ours ÷ its rollouts a second": each[quickest] / own,
    }


def _by_diffrax(case: _Case, solver: Any, step: float, key: jax.Array, state: jax.Array) -> Any:
    """The cost is a further state. Only the states that have noise draw any."""
    sizes = np.sqrt(np.append(np.diag(case.problem.noise), 0))
    G = np.diag(sizes)[:, sizes > 0]

    def drift(t: Any, y: jax.Array, args: None) -> jax.Array:
        x = y[:-1]
        u = -(case.gain * x).sum(1)
        return jnp.append(case.field(t, x, u), (x**2).sum() + (u**2).sum())

    area = getattr(solver, "minimal_levy_area", diffrax.BrownianIncrement)
    area = (
        diffrax.SpaceTimeLevyArea
        if area is diffrax.AbstractSpaceTimeLevyArea
        else diffrax.BrownianIncrement
    )
    path = diffrax.UnsafeBrownianPath(G.shape[1:], key, area)
    terms = diffrax.ODETerm(drift), diffrax.ControlTerm(lambda t, y, args: jnp.asarray(G), path)
    options = {"adjoint": diffrax.ForwardMode(), "max_steps": None, "throw": False}
    start = jnp.append(state, 0)
    found = diffrax.diffeqsolve(
        diffrax.MultiTerm(*terms), solver, 0, _HORIZON, step, start, **options
    )
    return found.ys[0, -1] / _HORIZON
