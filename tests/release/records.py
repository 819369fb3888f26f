"""One-worker runs of every method, to show that a change has left their arithmetic alone.

    python -m tests.release.records record FILE     # On the earlier commit
    python -m tests.release.records compare FILE    # On the later one

Run both on one machine: the model-free methods amplify round-off, which differs between processors.
"""

import json
import logging
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import azopg_jax as az
from tests.environments import Linear, unstable
from tests.methods.tuning.test_tuning import PID, judge, overshoot, respond
from tests.release import stored
from tests.support import SMALL, UNSTABLE, bowl, random_problem

PAPER = az.Paper(step_size=0.01, batch_size=8)
LONG = az.Stop(max_rollouts=20_000)


def updates(count):
    return az.Stop(max_updates=count)


def calls(count):
    return az.Stop(max_rollouts=count)


def spoiled(function, noise=0.0, errors=0.0, seed=0):
    """With a generator of its own, so that a call does not repeat and yet a run does."""
    random = np.random.default_rng(seed)

    def call(*arguments, **keywords):
        if random.random() < errors:
            raise OSError("no licence")
        return function(*arguments, **keywords) * (1 + noise * random.standard_normal())

    return call


def friction(t, x, u):
    return jnp.stack([x[1], -x[0] - 0.3 * jnp.sign(x[1]) + u[0]])


def dead_zone(t, x, u):
    return jnp.stack([x[1], x[0] + u[0] - jnp.clip(u[0], -0.1, 0.1)])


def set_point(t, x, u):
    return jnp.stack([x[1], -x[0] - x[1] + u[0] - 1])


def kink(gain, state, horizon):
    a, b = gain.ravel()
    return 1 + 10 * abs(a - b * b - 0.5) + 0.2 * (b - 2) ** 2


def seeded(gain, state, horizon, seed):
    return bowl(gain + 0.1 * np.random.default_rng(seed).normal(), state, horizon)


def cliff(x):
    return 1 + np.sum((x - [3, -0.2]) ** 2) if x[0] > 1.5 else np.inf


def keyed(x, key):
    return {"miss": x - jnp.array([1, -2]) - 0.3 * jax.random.normal(key, 2), "first": x[0]}


def wide_environment():
    random = np.random.default_rng(0)
    A = 0.97 * np.linalg.qr(random.normal(size=(30, 30)))[0]
    return Linear(A, random.normal(size=(30, 10)) / 5, episode_length=10)


def model_based():
    """Round-off does not grow in these, so their record holds on any processor."""
    yield "paper", SMALL, {"method": PAPER, "stop": updates(30)}
    # A callback makes the engine wait, so every update's gap is measured on a busy machine too.
    in_step = {"callback": lambda now: None}
    yield "paper, exact", SMALL, {"method": PAPER, "rollout": "exact"} | in_step
    options = {"method": PAPER, "rollout": "exact", "stop": updates(30)}
    yield "paper, Adam", SMALL, options | {"optimizer": "adam"}
    yield "paper, virtual clock", SMALL, options | {"engine": az.Simulated(workers=5)}
    yield "paper, simulator", stored.BOWL, {"method": az.Paper(step_size=0.05)}
    yield "Newton", UNSTABLE, {}
    yield "Newton, discrete", stored.SAMPLED, {}


def linear():
    chain = az.mass_spring_damper(2, pattern=[[1, 0, 1, 0], [0, 1, 0, 1]], covariance=[1, 0, 2, 1])
    yield "paper's experiment", az.mass_spring_damper(), {"method": "paper", "stop": updates(200)}
    yield "paper, pattern", chain, {"method": PAPER, "stop": updates(100)}
    factored = {"optimizer": lambda size: optax.adafactor(size, min_dim_size_to_factor=2)}
    yield "paper, Adafactor", chain, {"method": PAPER, "stop": updates(20)} | factored
    one_point = az.Paper(estimator="one_point", radius=0.1, batch_size=8)
    yield "paper, one point", SMALL, {"method": one_point, "stop": updates(20)}
    bounded = az.pendulum(bounds=(1.9, 2.2))
    yield "paper, dynamics", bounded, {"method": PAPER, "stop": updates(80)}
    episodes = az.Environment(unstable(episode_length=5), offset=True)
    wide = az.Paper(radius=0.01, step_size=1e-3)
    yield "paper, episodes", episodes, {"method": wide, "stop": updates(20)}
    yield "Newton, diffrax", random_problem(3, 4, 2), {"rollout": "diffrax"}
    yield "Newton, 27 states", random_problem(1, 27, 3), {}
    yield "Newton, covariance", az.LQR(UNSTABLE.A, [0, 1e5], 1, 1, covariance=[1, 1e-3]), {}
    yield "Newton, indefinite", az.LQR(1, 1, -0.5, 1), {"precision": "float32"}
    yield "structured, outputs", stored.SENSED, {}
    yield "structured, pattern", chain, {"method": az.Auto(starts=4)}


def from_costs():
    def simulator(function, gain=(0, 0), **options):
        return az.Simulator(function, gain, **options)

    auto = {"method": "auto", "stop": LONG}
    few = {"method": az.Auto(samples=16), "stop": calls(60_000)}
    yield "search", simulator(stored.loop), auto
    yield "search, budget", simulator(stored.loop), {"method": "auto", "stop": calls(70)}
    yield "search, noise", simulator(spoiled(stored.loop, 0.01)), auto
    yield "search, errors", simulator(spoiled(stored.loop, errors=0.05)), auto
    yield "search, seed", simulator(seeded), auto
    yield "search, stairs", simulator(stored.stairs), auto
    yield "search, kink", simulator(kink), auto
    yield "search, bounds", simulator(bowl, bounds=(-1, [0.5, np.inf])), auto
    yield "search, plateau", simulator(lambda K, *r: 1e9 if K[0, 0] < 0.2 else bowl(K, *r)), auto
    yield "search, reward", simulator(lambda *a: 1 - bowl(*a)), auto
    yield "search, zero", simulator(lambda *a: bowl(*a) - 1), auto
    yield "search, constant", simulator(lambda *a: 1.0), auto
    yield "search, restarts", stored.BOWL, {"method": az.Auto(starts=3)}
    yield "search, horizon", UNSTABLE, {"method": az.Auto(horizon=3)}
    yield "search, pendulum", az.pendulum(initial_gain=0), few
    yield "search, wide", az.pendulum(), {"engine": az.Threads(workers=1, chunk=1024)}
    yield "search, 16 workers", az.pendulum(), few | {"engine": az.Simulated(workers=16)}
    yield "search, friction", az.Dynamics(friction, [1, 1], 1), few | {"seed": 5}
    yield "search, dead zone", az.Dynamics(dead_zone, [1, 1], 1), few | {"seed": 4}
    yield "search, set point", az.Dynamics(set_point, [1, 1], 1), few
    hidden = az.Dynamics(stored.spring, [1, 1], 1, covariance=[1, 0], outputs=[[1, 1]])
    yield "search, outputs", hidden, few
    discrete = az.Dynamics(lambda t, x, u: jnp.sin(x) + u, [1, 1], [1, 1], dt=0.1)
    yield "search, discrete", discrete, few | {"precision": "float32"}


def populations():
    bounded = az.Environment(unstable(push=0.2), offset=True, pattern=[[1, 0]], bounds=(-1, 1))
    yield "population, Gymnasium", stored.CART, {"stop": calls(4000)}
    yield "population, JAX", az.Environment(unstable(units=(1e3, 1e-3))), {"stop": updates(120)}
    yield "population, bounds", bounded, {"stop": calls(30_000)}
    yield "population, diagonal", az.Environment(wide_environment()), {"stop": updates(12)}
    compiled = az.Tuning(stored.tuned_bowl, stored.GUESS, compiled=True)
    yield "population, tuning", compiled, {"method": az.Auto(starts=2)}
    terms = {"cost": lambda s: 1 + s["miss"] @ s["miss"], "compiled": True}
    constrained = az.Tuning(keyed, [3, 3], constraints={"first": lambda s: s["first"]}, **terms)
    yield "population, key", constrained, {"stop": calls(200_000)}


def tunings():
    limit = {"overshoot": overshoot}
    yield "tuning, cost", stored.TUNED_BOWL, {}
    yield "tuning, PID cost", az.Tuning(lambda **k: judge(respond(**k)), PID), {"stop": calls(300)}
    yield "tuning, signals", az.Tuning(respond, PID, cost=judge, constraints=limit), {}
    yield "tuning, cases", stored.DECAY, {"seed": 1}
    squares = az.Tuning(lambda x: np.append(x * [1e-4, 1e4] - 2, 1), [0, 0], cost="squares")
    yield "tuning, zero guess", squares, {}
    yield "tuning, zero cost", az.Tuning(lambda x: x - [2, 3], [1, 1], cost="squares"), {}
    stairs = az.Tuning(lambda x: np.append(np.round(3 * x - 7), 1), [1, 1], cost="squares")
    yield "tuning, stairs", stairs, {"stop": calls(600)}
    yield "tuning, cliff", az.Tuning(cliff, [1, 0.1]), {"stop": calls(150)}
    yield "tuning, seed", az.Tuning(stored.seeded_bowl, stored.GUESS), {"stop": calls(3000)}
    noisy = az.Tuning(spoiled(stored.tuned_bowl, 0.02), stored.GUESS)
    yield "tuning, noise", noisy, {"stop": calls(400)}
    noisy = az.Tuning(spoiled(lambda x: np.append(x - 2, 1), 0.02), [1, 1], cost="squares")
    yield "tuning, noisy signals", noisy, {"stop": calls(120)}
    flaky = spoiled(lambda a, b, case: stored.tuned_bowl(a - case, b), errors=0.15)
    worst = az.Tuning(flaky, stored.GUESS, cases=[0, 1, 3], worst=True)
    yield "tuning, errors", worst, {"stop": calls(300)}
    limits = {"low": lambda s: s - 1, "high": lambda s: 3 - s}
    infeasible = az.Tuning(lambda x: x, az.Parameter(1.5, 0, 2.5), cost=abs, constraints=limits)
    yield "tuning, infeasible", infeasible, {}
    yield "tuning, reward", az.Tuning(lambda x: -(x**2).sum(), [1, 1]), {"stop": calls(500)}


def record(problem, options):
    result = az.learn(problem, **{"engine": az.Threads(workers=1)} | options)
    return {
        "status": result.status,
        "updates": result.updates,
        "rollouts": result.rollouts,
        "gain": result.gain.tolist(),
        "cost": result.cost if result.cost is None or np.isfinite(result.cost) else None,
        "cost_error": result.cost_error,
    }


def main(action, path, *prefixes):
    logging.getLogger("azopg_jax").setLevel(logging.ERROR)
    groups = model_based, linear, from_costs, populations, tunings
    runs = [run for group in groups for run in group() if run[0].startswith(prefixes or "")]
    found = {name: record(problem, options) for name, problem, options in runs}
    if action == "record":
        lines = [f"{json.dumps(name)}: {json.dumps(run)}" for name, run in found.items()]
        Path(path).write_text("{\n" + ",\n".join(lines) + "\n}\n")
        return 0
    earlier = json.loads(Path(path).read_text())
    changed = [name for name, run in found.items() if run != earlier[name]]
    for name in changed:
        print(f"{name}\n  was {earlier[name]!s:.400}\n  now {found[name]!s:.400}")
    print(f"{len(found) - len(changed)} of {len(found)} runs are the same to the last bit.")
    return int(bool(changed))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
