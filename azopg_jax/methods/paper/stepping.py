"""An optax optimizer, in a form that can be compiled once, checkpointed and scanned."""

import dataclasses

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from azopg_jax.errors import InputError, describe
from azopg_jax.jax_support.frozen import Frozen, afresh
from azopg_jax.methods.base import Parameters, Tree
from azopg_jax.methods.paper.optimizers import BuiltIn, Optimizer
from azopg_jax.rollouts.base import Scalar
from azopg_jax.rollouts.policies.base import Parametrisation


@dataclasses.dataclass(frozen=True)
class Stepper:
    """Its state is a list of plain arrays, whatever the optimizer's own is."""

    optimizer: Optimizer = dataclasses.field(compare=False)
    policy: Parametrisation
    """The optimizer sees the parameters in its form, since some, such as Adafactor, use shapes."""
    behaviour: BuiltIn | Frozen | None = None
    """What compiled code is looked up by."""

    @classmethod
    def checked(
        cls, optimizer: Optimizer, step_size: float, policy: Parametrisation, parameters: Parameters
    ) -> "Stepper":
        if isinstance(optimizer, BuiltIn):
            return cls(optimizer, policy, optimizer)
        live = cls(optimizer, policy)
        size = jnp.asarray(step_size, float)
        example = jnp.asarray(parameters)
        try:
            state = live.init(size, example)
            with afresh():
                frozen = Frozen(live.step, size, example, state, example, size)
        except Exception as error:
            raise InputError(
                f"This optimizer cannot take a step ({describe(error).splitlines()[0]}). It is "
                "given the gain, an estimate of the gradient, and the measured cost as `value`, "
                "but no function to call. Use one that needs no more, such as optax.adam."
            ) from error
        return cls(optimizer, policy, frozen)

    def init(self, step_size: Scalar, parameters: Float[Array, " size"]) -> list[Array]:
        return _plain(self._transformation(step_size).init(self.policy.unflatten(parameters)))

    def step(
        self,
        step_size: Scalar,
        parameters: Float[Array, " size"],
        state: list[Array],
        gradient: Float[Array, " size"],
        cost: Scalar,
    ) -> tuple[Float[Array, " size"], list[Array]]:
        if isinstance(self.behaviour, Frozen):
            return self.behaviour(step_size, parameters, state, gradient, cost)
        transformation = self._transformation(step_size)
        weights = self.policy.unflatten(parameters)
        first, structure = jax.tree.flatten(transformation.init(weights))
        leaves = [
            jax.random.wrap_key_data(leaf, impl=jax.random.key_impl(like))
            if _is_key(like)
            else leaf
            for leaf, like in zip(state, first, strict=True)
        ]
        change, after = transformation.update(
            self.policy.unflatten(gradient),
            jax.tree.unflatten(structure, leaves),
            weights,
            value=cost,
        )
        kept = [new.astype(old.dtype) for new, old in zip(_plain(after), state, strict=True)]
        return ravel_pytree(optax.apply_updates(weights, change))[0], kept

    def _transformation(self, step_size: Scalar) -> optax.GradientTransformationExtraArgs:
        given = self.optimizer
        return optax.with_extra_args_support(given(step_size) if callable(given) else given)


def _is_key(leaf: Array) -> bool:
    return jax.dtypes.issubdtype(jnp.asarray(leaf).dtype, jax.dtypes.prng_key)


def _plain(state: Tree) -> list[Array]:
    leaves = [jax.random.key_data(x) if _is_key(x) else x for x in jax.tree.leaves(state)]
    return [jnp.asarray(leaf, jnp.asarray(leaf).dtype) for leaf in leaves]  # No weak types.
