"""What one lane keeps of the inputs that its policy is given."""

import math

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from azopg_jax.rollouts.base import hashed_uniform

Inputs = Float[Array, " n"]
Notes = tuple[Array, ...]


class Moments:
    """The mean and the variance of each. The first inputs are subtracted, to keep the digits."""

    def begin(self, inputs: Inputs, seed: Int[Array, ""]) -> Notes:
        return inputs, jnp.zeros_like(inputs), jnp.zeros_like(inputs)

    def note(self, notes: Notes, inputs: Inputs, step: Int[Array, ""]) -> Notes:
        first, sums, squares = notes
        centred = inputs - first
        return first, sums + centred, squares + centred**2

    def summary(self, notes: Notes, steps: Float[Array, ""]) -> Float[Array, " width"]:
        first, sums, squares = notes
        shift = sums / steps
        # A row that is not finite would count as a failure, which only the cost may decide.
        means = jnp.nan_to_num(first + shift, posinf=0, neginf=0)
        variances = jnp.nan_to_num(squares / steps - shift**2, nan=math.inf, neginf=math.inf)
        return jnp.append(means, jnp.minimum(variances, jnp.finfo(steps.dtype).max))


class Reservoir:
    """Those of one step, and its number. Every step is as likely, however the episode ends."""

    def begin(self, inputs: Inputs, seed: Int[Array, ""]) -> Notes:
        return inputs, jnp.int32(0), seed * 7919

    def note(self, notes: Notes, inputs: Inputs, step: Int[Array, ""]) -> Notes:
        sample, when, salt = notes
        replaces = hashed_uniform(salt + step) * (step + 1) < 1
        return jnp.where(replaces, inputs, sample), jnp.where(replaces, step, when), salt

    def summary(self, notes: Notes, steps: Float[Array, ""]) -> Float[Array, " width"]:
        return jnp.append(notes[0], notes[1].astype(steps.dtype))


Observer = Moments | Reservoir
