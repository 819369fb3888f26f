"""A `Tuning` whose simulator is JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import azopg_jax as az

ONE = az.Threads(workers=1)


def signals(a, b, case):
    return {"miss": jnp.stack([a - case, 10 * (b - 2)]), "a": a}


def test_cases_bounds_and_a_constraint_give_the_closed_form(tmp_path):
    problem = az.Tuning(
        signals,
        {"a": 0.1, "b": az.Parameter(0.5, low=0, high=1.5)},
        cases=[3.0, 5.0],
        cost=lambda found: found["miss"] @ found["miss"],
        constraints={"a": lambda found: found["a"] - 3.5},
        compiled=True,
    )
    result = az.learn(problem, engine=ONE, output=tmp_path)
    assert (result.status, result.parameters["b"]) == ("converged", 1.5)
    assert result.cost == pytest.approx(25 + (0.5**2 + 1.5**2) / 2, rel=1e-3)
    assert -0.03 < result.constraints["a"] <= 0
    assert (tmp_path / "signals.png").exists()


def test_with_a_key_it_is_the_mean_that_is_minimised():
    def noisy(x, key):
        return 1 + jnp.sum((x - jnp.array([1, -2]) - 0.3 * jax.random.normal(key, 2)) ** 2)

    stop = az.Stop(max_rollouts=40_000)
    result = az.learn(az.Tuning(noisy, [3, 3], compiled=True), engine=ONE, stop=stop)
    np.testing.assert_allclose(result.parameters, [1, -2], atol=0.15)
    assert abs(result.cost - 1.18) < 5 * result.cost_error + 0.02


def test_a_tolerance_below_float32_is_said_to_be_out_of_reach():
    problem = az.Tuning(lambda x: 1 + (x - 2) ** 2, 1.0, compiled=True)
    result = az.learn(problem, engine=ONE, method=az.Auto(tolerance=1e-9))
    assert (result.status, result.parameters) == ("stopped", pytest.approx(2, abs=0.01))
    assert "jax_enable_x64" in result.message


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda x: np.sum(np.asarray(x) ** 2), "must trace the simulator"),
        (lambda x: x**2, "not one real number"),
        (lambda x: {"y": x}, "say what they cost"),
        (lambda x, seed: x.sum(), "key"),
    ],
)
def test_what_cannot_be_compiled_is_refused_by_its_cause(function, cause):
    with pytest.raises(az.InputError, match=cause):
        az.learn(az.Tuning(function, [1.0, 2.0], compiled=True))
