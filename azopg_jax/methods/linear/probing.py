"""Probes of a linear plant: does a gain stabilise, how fast, and at what cost?"""

import copy
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from azopg_jax.jax_support.runtime import pytree
from azopg_jax.methods.base import Gain, ProblemInfo, Rows, Steps, Trials
from azopg_jax.methods.linear import constants
from azopg_jax.rollouts.gramians import GramianRollouts, Span
from azopg_jax.status import Ending
from azopg_jax.units import unit_free_eigh

FIRST_PROBE_FAILED = Ending("failed", "The first probe failed.")


class Homotopy(NamedTuple):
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
        return self.shrinkage < constants.DIED_OUT

    @property
    def size(self) -> float:
        """Of the cost. With no cost at all, any size will do."""
        return abs(self.cost) if abs(self.cost) > 0 else 1.0

    @property
    def decay_rate(self) -> float:
        """The mean rate over the rollout. Transients make it err on the slow, safe side."""
        return -math.log(max(self.shrinkage, 1e-300)) / self.duration if self.duration else math.nan


@pytree
class ProbeTask:
    """A trial is the row (cost, shrinkage, duration, Gramian)."""

    worst_columns = 1, 2

    def __call__(
        self,
        kernel: GramianRollouts,
        shared: tuple[Array, Span],
        inputs: tuple[Float[Array, "count n s"]],
    ) -> Rows:
        gain, span = shared
        (states,) = inputs
        gains = jnp.broadcast_to(gain, (len(states), *gain.shape))
        probe = kernel.simulate(gains, jnp.zeros_like(gains), states, 0.0, span, precise=True)
        gramians = probe.gramian.reshape(len(states), -1)
        return jnp.column_stack([probe.cost, probe.shrinkage, probe.duration, gramians])


class Prober:
    """Probes from n orthogonal states of typical `sizes`. Slow workers get one state each."""

    def __init__(self, info: ProblemInfo) -> None:
        assert info.weights is not None
        Q, R, N = info.weights
        sizes = np.ones(len(Q)) if info.state_sizes is None else info.state_sizes
        self.sizes = sizes
        self._split = info.parallelism > 1
        self._states = np.diag(sizes)
        self._in_float32 = info.in_float32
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

    def span(self, homotopy: Homotopy, horizon: float, escape: float) -> Span:
        horizon, discount, escape = np.array([horizon, homotopy.discount, escape])
        return Span(horizon, discount, homotopy.penalty * self._penalised, escape)

    def ask(
        self, gain: Gain, homotopy: Homotopy, horizon: float, escape: float = constants.ESCAPE
    ) -> Trials:
        shared = gain, self.span(homotopy, horizon, escape)
        states = self._states.T[:, :, None] if self._split else self._states[None]
        return Trials("probe", shared, (states,), states.shape[2], chunk=1)

    def __call__(
        self, gain: Gain, homotopy: Homotopy, horizon: float, escape: float = constants.ESCAPE
    ) -> Steps[Probe]:
        rows = np.asarray((yield self.ask(gain, homotopy, horizon, escape)), float)
        n = len(self.sizes)
        with np.errstate(over="ignore", invalid="ignore"):
            total = rows.sum(axis=0)
            shrinkage = math.hypot(*rows[:, 1]) / math.sqrt(len(rows))
        duration = float(rows[:, 2].max())
        if self._in_float32 and shrinkage < math.sqrt(constants.DIED_OUT):
            # It cannot follow a state further, but twice the time would square its size.
            shrinkage = shrinkage**2
            duration = 2 * duration
        return Probe(float(total[0]), total[3:].reshape(n, n), shrinkage, duration)

    def first_discount(self, gain: Gain) -> Steps[tuple[Homotopy, Probe]]:
        """A discount under which the gain has a finite cost."""
        homotopy = Homotopy()
        probe = yield from self(gain, homotopy, math.inf, constants.FIRST_ESCAPE)
        for _ in range(4 * constants.MAX_BACKTRACKS):
            if probe.stable or not 0 < probe.duration < math.inf:
                break
            # A probe that failed or overflowed shows no rate, but it does show a time too long.
            growth = -probe.decay_rate if math.isfinite(probe.decay_rate) else 50 / probe.duration
            homotopy = Homotopy(
                2 * (homotopy.discount + max(growth, 1 / probe.duration)), self._first_penalty
            )
            probe = yield from self(gain, homotopy, 100 / homotopy.discount)
        if probe.stable and (1 - constants.MARGIN_KEPT) * probe.decay_rate > homotopy.discount > 0:
            # The gain is stabilising after all, and was merely slow to show it.
            return (yield from self._lower(gain, homotopy, probe)) or (homotopy, probe)
        return homotopy, probe

    def relax(
        self, gain: Gain, homotopy: Homotopy, probe: Probe, reduction: float
    ) -> Steps[tuple[Homotopy, Probe]]:
        """The lowest discount that the gain allows, after a step that saved `reduction`."""
        slow = reduction < constants.STUCK * max(abs(probe.cost), 1e-300)
        stuck = slow and probe.decay_rate < constants.STUCK * homotopy.discount
        wanted = homotopy
        if stuck and not homotopy.penalty:
            # The slowest mode dominates the Gramian, so this gives it the weight of all the rest.
            wanted = homotopy._replace(
                penalty=probe.size / (self._penalised @ np.diag(probe.gramian))
            )
        return (yield from self._lower(gain, wanted, probe)) or (homotopy, probe)

    def _lower(
        self, gain: Gain, homotopy: Homotopy, probe: Probe
    ) -> Steps[tuple[Homotopy, Probe] | None]:
        """Spend most of the gain's decay rate on a lower discount, and probe it there."""
        cut = (1 - constants.MARGIN_KEPT) * probe.decay_rate
        for _ in range(constants.MAX_BACKTRACKS):
            lower = (
                Homotopy(homotopy.discount - cut, homotopy.penalty)
                if cut < homotopy.discount
                else Homotopy()
            )
            trial = yield from self(gain, lower, constants.NEW_GAIN_HORIZON * probe.duration)
            if trial.stable:
                return lower, trial
            cut = min(cut, homotopy.discount) / 2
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
