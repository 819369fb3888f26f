"""The exact kernel of a large plant, where pairs of rollouts under one gain share their work."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from azopg_jax.jax_support.runtime import pytree
from azopg_jax.rollouts.base import Scalar
from azopg_jax.rollouts.gramians import Outcome, Span
from azopg_jax.rollouts.linear.exact import (
    DEGREE,
    NODES,
    ExactKernel,
    checked,
    double,
    first_step,
    integrated_form,
)
from azopg_jax.rollouts.linear.kernel import ClosedLoop, gauss_rule
from azopg_jax.rollouts.linear.pairs import Pair


@pytree
class FanKernel(ExactKernel):
    """Each further initial state takes two products for a doubling, where a pair takes nine."""

    def fan(
        self,
        gain: Float[Array, "m p"],
        direction: Float[Array, "m p"],
        states: Float[Array, "batch n"],
        radius: Scalar,
        span: Span,
    ) -> Outcome:
        """The costs come from one P, with xᵀPx the cost from x, so only Gramians are left to do.

        Those are taken at the gain itself, which differs from the mean of a pair by a term in r².
        """
        d = self.scales
        batch, n = states.shape
        K = self.policy.on_states(gain, self.C) * d
        V = self.policy.on_states(direction, self.C) * d
        starts = states / d
        loop = self.close_loop(radius, span, K[None], V[None], starts.T[None])
        first = first_step(loop, span)

        def extend(F: Pair, sums: tuple[Pair, Array]) -> tuple[Pair, Array]:
            P, X = sums
            transition = F.mean(radius)[..., 0]
            half = (X.reshape(-1, n) @ transition.T).reshape(X.shape)
            later = (half.mT.reshape(-1, n) @ transition.T).reshape(X.shape)
            return P.add(F.transpose().times(P, radius).times(F, radius)), X + later

        sums = integrated_form(loop.M, loop.W, radius, first.length), _gramians(loop, first.length)
        F, (P, X), duration = double(first, radius, span, True, extend, sums)
        cost = P.map(lambda part: ((starts @ part[..., 0]) * starts).sum(axis=1))
        sizes = (jnp.linalg.norm(x, axis=1) for x in (starts @ F.plus[..., 0].T, starts))
        rest = X * d * d[:, None], jnp.divide(*sizes), jnp.full(batch, duration)
        return checked(Outcome(cost.mean(radius), cost.slope, *rest), first)


def _gramians(loop: ClosedLoop, step: Array) -> Float[Array, "batch n n"]:
    """Over one step, from each column of the start."""
    M = loop.M.mean(loop.radius)[..., 0]
    starts = loop.start.plus[..., 0]
    factors = step / np.arange(1, DEGREE + 2, dtype=step.dtype)
    _, terms = jax.lax.scan(lambda term, factor: (M @ term * factor, term), starts, factors)
    samples = jnp.einsum("kt,tib->bik", gauss_rule(DEGREE, NODES)[:-1].astype(M.dtype), terms)
    return step * samples @ samples.mT
