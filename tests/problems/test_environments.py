"""An environment is run as its own library would run it."""

import sys
import types
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import azopg_jax as az
from tests.environments import unstable
from tests.release.stored import cart
from tests.support import ROOT, run


class State(NamedTuple):
    obs: Any
    reward: Any = 0.0
    done: Any = False


class Steady:
    """Each step costs the square of its action."""

    action_size, episode_length = 1, 6

    def __init__(self, observation):
        self.observation = observation

    def reset(self, key):
        return State(self.observation)

    def step(self, state, action):
        return State(state.obs, -(action[0] ** 2))


def episode_cost(problem, gain, count=1):
    return az.rollout_costs(problem, gain, np.zeros((count, problem.n))).mean()


def test_what_is_privileged_is_kept_from_the_policy():
    problem = az.Environment(Steady({"state": jnp.ones(1), "privileged_state": jnp.ones(3)}))
    assert (problem.n, episode_cost(problem, [2])) == (1, 24)


def test_the_result_names_the_columns_of_a_dict():
    problem = az.Environment(Steady({"x": jnp.ones(1), "v": {"b": jnp.ones(2), "a": 3.0}}))
    assert episode_cost(problem, [1, 0, 0, 0]) == 54
    message = az.learn(problem, method=az.Paper(radius=0.01), stop=az.Stop(max_updates=1)).message
    assert "The gain's columns are v.a, v.b (2), x." in message


@pytest.fixture
def clock():
    """Each step costs 1, and a miss of the step's own noise costs its square."""
    base = pytest.importorskip("gymnax.environments.environment")
    spaces = pytest.importorskip("gymnax.environments.spaces")

    class Clock(base.Environment):
        default_params = base.EnvParams(max_steps_in_episode=10)
        noise, split = 0, 0

        def reset_env(self, key, params):
            seen = jax.random.normal(jax.random.split(key, 3)[self.split], (1,))
            return seen, base.EnvState(time=0)

        def step_env(self, key, state, action, params):
            miss = action[0] - self.noise * jax.random.normal(key, (1,))[0]
            later = base.EnvState(time=state.time + 1)
            return jnp.zeros(1), later, -1 - miss**2, jnp.array(False), {}

        def action_space(self, params):
            return spaces.Box(-9.0, 9.0, (1,), jnp.float32)

    return Clock


def test_no_step_repeats_the_resets_noise(clock):
    environment = type("Noisy", (clock,), {"noise": 1})()
    assert episode_cost(az.Environment(environment, steps=1), [-1], 2000) == pytest.approx(
        3, abs=0.3
    )


def test_a_time_limit_or_a_step_of_its_own_is_heeded(clock):
    class Short(clock):
        def is_truncated(self, state, params):
            return state.time >= 3

    class Scaled(clock):
        step_env = clock.step_env

        def step(self, *given):
            observation, state, reward, *rest = super().step(*given)
            return observation, state, 5 * reward, *rest

    costs = [episode_cost(az.Environment(kind()), [0]) for kind in (clock, Short, Scaled)]
    assert costs == [10, 3, 50]


@pytest.mark.parametrize("reward", [lambda action: 1.0, lambda action: jnp.ones_like(action)[0]])
def test_an_action_that_nothing_depends_on_is_refused(reward):
    environment = Steady(jnp.ones(1))
    environment.step = lambda state, action: State(0.9 * state.obs, reward(action))
    with pytest.raises(az.InputError, match="depends on the action"):
        az.learn(az.Environment(environment))


@pytest.mark.parametrize("extra", [{}, {"action_space": lambda: None}])
def test_parameters_of_another_library_are_refused_with_the_interface(extra):
    environment = types.SimpleNamespace(reset=id, step=id, **extra)
    with pytest.raises(az.InputError, match=r"reset\(key\) and step\(state, action\)"):
        az.Environment((environment, {"mass": 1.0}), steps=10)


def test_playgrounds_action_repeat_is_heeded_and_warp_is_named():
    environment = Steady(jnp.ones(1))
    environment.episode_length = None
    environment._config = types.SimpleNamespace(episode_length=6, action_repeat=3, impl="jax")
    environment.step = lambda state, action: State(state.obs + 1, -action[0])
    assert episode_cost(az.Environment(environment), [-1]) == 3 * 1 + 3 * 4
    environment._config.impl = "warp"
    environment.reset = lambda key: 1 / 0
    with pytest.raises(az.InputError, match="'impl': 'jax'"):
        az.Environment(environment)


@pytest.mark.parametrize("in_jax", [False, True])
def test_steps_beyond_a_wrappers_limit_get_a_warning(in_jax, caplog):
    wrapped = unstable(episode_length=30)
    wrapped.env = object()
    az.Environment(wrapped if in_jax else cart, steps=30)
    assert not caplog.text
    az.Environment(wrapped if in_jax else cart, steps=31)
    assert "cannot lengthen an episode that a wrapper ends after 30 steps" in caplog.text


def test_no_gpu_is_claimed_before_a_run_needs_one():
    script = """
import jax, azopg_jax as az
from jax._src import xla_bridge
from tests.environments import unstable
az.Environment(unstable())
assert not xla_bridge.backends_are_initialized()
counts = []
def simulate(x):
    counts.append(len(jax.live_arrays()))
    return x**2
result = az.learn(az.Tuning(simulate, 1.0), stop=az.Stop(max_rollouts=3))
assert (counts, result.settings["device"]) == ([0, 0, 0], "cpu"), counts
"""
    done = run([sys.executable, "-c", script], ROOT)
    assert done.returncode == 0, done.stderr
