"""What the public kernel and an estimator of one's own cost, beside the built-in ones."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import azopg_jax as az
from azopg_jax.assembly import Rig, settings_for
from azopg_jax.jax_support.runtime import bind
from azopg_jax.methods.shared.sampling import Sampler
from experiments import timing
from experiments.common import PROBLEM, say
from experiments.machines import MACHINES

_ROLLOUTS = 1024


def public_kernel(rounds: int) -> list[dict[str, Any]]:
    """Both get the same initial states, since an adaptive solver's work depends on them."""
    gain = 0.5 * az.optimal_gain(PROBLEM)
    cases: dict[str, tuple[Any, ...]] = {
        "the paper's plant, exact": (PROBLEM, "exact", gain),
        "the paper's plant, diffrax": (PROBLEM, "diffrax", gain),
    }
    for name in ("cart-pole", "quadrotor"):
        cases[name] = MACHINES[name].dynamics(), "diffrax", 0.8 * MACHINES[name].riccati_gain()
    rows = []
    for name, case in cases.items():
        with jax.enable_x64():
            own, internal = _medians(_both_kernels(*case), rounds)
        times = {"public, µs": own / _ROLLOUTS * 1e6, "internal, µs": internal / _ROLLOUTS * 1e6}
        rows.append({"plant": name, **times, "public ÷ internal": own / internal})
        say(name)
    return rows


def _both_kernels(problem: Any, rollout: str, gain: np.ndarray) -> list[Callable[[], Any]]:
    keys = jax.random.split(jax.random.key(0), _ROLLOUTS)
    gains = jnp.broadcast_to(gain, (_ROLLOUTS, *gain.shape))
    public = jax.jit(jax.vmap(az.cost_function(problem, rollout=rollout)))
    rig = Rig(problem, settings_for(problem, "paper", rollout))
    bits = jax.vmap(lambda key: jax.random.bits(key, (2,), jnp.uint32))(keys)
    with rig.active():
        states = Sampler.of_states(rig.initial_states).draw(bits).states
        internal = bind(lambda kernel, *batch: kernel.costs(*batch), rig.rollouts)
    batch = gains.reshape(_ROLLOUTS, -1), states, az.Paper.horizon
    calls = [lambda: np.asarray(public(gains, keys)), lambda: np.asarray(internal(*batch))]
    np.testing.assert_allclose(calls[0](), calls[1](), rtol=1e-6)
    return calls


def algorithm_1(cost: Callable[..., Any], gain: jax.Array, key: jax.Array) -> jax.Array:
    direction_key, rollout_key = jax.random.split(key)
    U = jax.random.normal(direction_key, gain.shape)
    U *= jnp.sqrt(gain.size) / jnp.linalg.norm(U)
    r = az.Paper.radius
    return (cost(gain + r * U, rollout_key) - cost(gain - r * U, rollout_key)) / (2 * r) * U


def own_estimator(seeds: int) -> list[dict[str, Any]]:
    """The paper's run to its target, without the compiling."""
    rows = []
    for rollout in ("diffrax", "exact"):
        seconds = []
        for seed in range(seeds):
            learn = functools.partial(az.learn, PROBLEM, rollout=rollout, seed=seed)
            runs = [learn(method=az.Paper(estimator=each)) for each in (algorithm_1, "two_point")]
            assert all(run.status == "converged" for run in runs)
            seconds.append([run.seconds for run in runs])
        own, built_in = np.median(seconds, axis=0)
        times = {"own, s": own, "built-in, s": built_in, "own ÷ built-in": own / built_in}
        rows.append({"rollout": rollout, **times})
    return rows


def _medians(calls: list[Callable[[], Any]], rounds: int) -> list[float]:
    firsts = dict(enumerate(map(timing.timed, calls)))
    samples = timing.interleave(dict(enumerate(calls)), firsts, rounds, 3.0)
    return [float(np.median(each)) for each in samples.values()]
