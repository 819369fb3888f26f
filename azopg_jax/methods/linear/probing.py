"""Probes of a linear plant: does a gain stabilise, how fast, and at what cost?"""

import copy
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from azopg_jax.jax_support.runtime import pytree
from azopg_jax.methods.base import Gain, ProblemInfo, Rows, Steps, Trials
from azopg_jax.rollouts.gramians import GramianRollouts, Span
from azopg_jax.status import Ending
from azopg_jax.units import unit_free_eigh

TRIES = 6
_DIED_OUT = 1e-5
_FIRST_ESCAPE = 1e3
"""The growth at which the initial gain is taken to need a discount."""
_MARGIN_KEPT = 0.15
"""The share of the measured decay rate that is left when the discount is lowered."""

FIRST_PROBE_FAILED = Ending("failed", "The first probe failed.")


class Aid(NamedTuple):
    """Changes to the cost that lead to a stabilising gain. Both end at zero."""

    discount: float = 0.0
    """σ, which gives any gain a finite cost if it is large enough."""
    penalty: float = 0.0
    """A weight on every state, for when Q overlooks an unstable mode, or rewards one."""


class Probe(NamedTuple):
    """Rollouts from a fixed set of initial states, each run until it has died out."""

    cost: float
    gramian: Float[np.ndarray, "n n"]
    shrinkage: float
    duration: float

    @classmethod
    def none(cls, n: int) -> "Probe":
        return cls(math.nan, np.eye(n), math.nan, 1.0)

    @property
    def stable(self) -> bool:
        """For a linear plant this is a proof, since the initial states span the state space."""
        return self.shrinkage < _DIED_OUT

    @property
    def size(self) -> float:
        """Of the cost. With no cost at all, any size will do."""
        return abs(self.cost) if abs(self.cost) > 0 else 1.0

    @property
    def decay_rate(self) -> float:
        """The mean rate over the rollout. Transients make it err on the slow, safe side."""
        return -math.log(max(self.shrinkage, 1e-300)) / self.duration if self.duration else math.nan


@pytree
class Probing:
    """A trial is the row (cost, shrinkage, duration, Gramian)."""

    def __call__(
        self,
        kernel: GramianRollouts,
        shared: tuple[Array, Span],
        inputs: tuple[Float[Array, "count n s"]],
    ) -> Rows:
        (gain, span), (states,) = shared, inputs
        gains = jnp.broadcast_to(gain, (len(states), *gain.shape))
        found = kernel.simulate(gains, jnp.zeros_like(gains), states, 0.0, span, precise=True)
        gramians = found.gramian.reshape(len(states), -1)
        return jnp.column_stack([found.cost, found.shrinkage, found.duration, gramians])


class Prober:
    """Probes from n orthogonal states of typical `sizes`. Slow workers get one state each."""

    def __init__(self, info: ProblemInfo) -> None:
        assert info.weights is not None
        (Q, R, N), self._apart = info.weights, info.width > 1
        self.sizes = sizes = np.ones(len(Q)) if info.state_sizes is None else info.state_sizes
        self._states, self._in_float32 = np.diag(sizes), info.in_float32
        # Where the running cost can be negative, a discounted cost may have no minimum at all.
        least = Q - N @ np.linalg.solve(R, N.T)
        own = np.maximum(np.abs(np.diag(Q)), np.abs(np.diag(least)))
        own = np.where(own > 0, own, ((own * sizes**2).max() or 1) / sizes**2)
        deficit = -np.linalg.eigvalsh(least / np.sqrt(np.outer(own, own)))[0]
        self._first_penalty = 2 * deficit if deficit > 1e-8 else 0.0
        self._penalised = own if self._first_penalty else sizes**-2

    def starting_from(self, states: Float[np.ndarray, "n n"]) -> "Prober":
        """The same, from these columns."""
        other = copy.copy(self)
        other._states = states
        return other

    def span(self, aid: Aid, horizon: float, escape: float) -> Span:
        horizon, discount, escape = np.array([horizon, aid.discount, escape])
        return Span(horizon, discount, aid.penalty * self._penalised, escape)

    def ask(self, gain: Gain, aid: Aid, horizon: float, escape: float = 1e20) -> Trials:
        shared = gain, self.span(aid, horizon, escape)
        states = self._states.T[:, :, None] if self._apart else self._states[None]
        return Trials("probe", shared, (states,), states.shape[2], chunk=1)

    def __call__(self, gain: Gain, aid: Aid, horizon: float, escape: float = 1e20) -> Steps[Probe]:
        rows, n = np.asarray((yield self.ask(gain, aid, horizon, escape)), float), len(self.sizes)
        with np.errstate(over="ignore", invalid="ignore"):
            total, shrinkage = rows.sum(axis=0), math.hypot(*rows[:, 1]) / math.sqrt(len(rows))
        duration = float(rows[:, 2].max())
        if self._in_float32 and shrinkage < math.sqrt(_DIED_OUT):
            # It cannot follow a state further, but twice the time would square its size.
            shrinkage, duration = shrinkage**2, 2 * duration
        return Probe(float(total[0]), total[3:].reshape(n, n), shrinkage, duration)

    def first_discount(self, gain: Gain) -> Steps[tuple[Aid, Probe]]:
        """A discount under which the gain has a finite cost."""
        aid = Aid()
        found = yield from self(gain, aid, math.inf, _FIRST_ESCAPE)
        for _ in range(4 * TRIES):
            if found.stable or not 0 < found.duration < math.inf:
                break
            # A probe that failed or overflowed shows no rate, but it does show a time too long.
            growth = -found.decay_rate if math.isfinite(found.decay_rate) else 50 / found.duration
            aid = Aid(2 * (aid.discount + max(growth, 1 / found.duration)), self._first_penalty)
            found = yield from self(gain, aid, 100 / aid.discount)
        if found.stable and (1 - _MARGIN_KEPT) * found.decay_rate > aid.discount > 0:
            # The gain is stabilising after all, and was merely slow to show it.
            return (yield from self._lower(gain, aid, found)) or (aid, found)
        return aid, found

    def relax(self, gain: Gain, aid: Aid, found: Probe, fall: float) -> Steps[tuple[Aid, Probe]]:
        """The lowest discount that the gain allows, after a step that saved `fall`."""
        stuck = (
            fall < 1e-2 * max(abs(found.cost), 1e-300) and found.decay_rate < 1e-2 * aid.discount
        )
        wanted = aid
        if stuck and not aid.penalty:
            # The slowest mode dominates the Gramian, so this lets it rival all the rest.
            wanted = aid._replace(penalty=found.size / (self._penalised @ np.diag(found.gramian)))
        return (yield from self._lower(gain, wanted, found)) or (aid, found)

    def _lower(self, gain: Gain, aid: Aid, found: Probe) -> Steps[tuple[Aid, Probe] | None]:
        """Spend most of the gain's decay rate on a lower discount, and probe it there."""
        cut = (1 - _MARGIN_KEPT) * found.decay_rate
        for _ in range(TRIES):
            lower = Aid(aid.discount - cut, aid.penalty) if cut < aid.discount else Aid()
            trial = yield from self(gain, lower, 100 * found.duration)
            if trial.stable:
                return lower, trial
            cut = min(cut, aid.discount) / 2
        return None


def reconsider(ending: Ending, verified_cost: float) -> Ending:
    """Whether a run has `stopped` or `diverged` goes by whether a probe has shown stability."""
    if ending.status == "stopped" and math.isnan(verified_cost):
        return Ending("diverged", f"{ending.message} No stabilising gain had been verified yet.")
    if ending.status == "diverged" and not math.isnan(verified_cost):
        return Ending("stopped", "The gain is stabilising, but no rollout near it stays finite.")
    return ending


def whitener(gramian: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n n"]:
    """An L with L X Lᵀ = I, as far as round-off allows, whatever the units of the states."""
    scale, values, vectors = unit_free_eigh(gramian)
    return (vectors / np.sqrt(np.maximum(values, 1e-14))).T / scale
