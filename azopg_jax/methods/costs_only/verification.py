"""The shared final check, on the cost at the search's fidelity."""

import math

import numpy as np

from azopg_jax.methods.base import Points, Steps
from azopg_jax.methods.costs_only import constants, far_probes
from azopg_jax.methods.costs_only.events import Event, Finding
from azopg_jax.methods.costs_only.measurement import Fidelity, Measurement
from azopg_jax.methods.costs_only.oracle import Oracle
from azopg_jax.methods.costs_only.state import Search
from azopg_jax.methods.shared.constants import RARE_EVENT_SAMPLES
from azopg_jax.methods.shared.final_check import check as final_check
from azopg_jax.methods.shared.final_check import constants as check_constants
from azopg_jax.methods.shared.final_check.check import Outcome
from azopg_jax.methods.shared.final_check.claim import Claim, Measure, Measured


def passes_the_final_check(oracle: Oracle, search: Search, finding: Finding) -> Steps[Finding]:
    """A mean over many initial states is checked on the first few, and a better gain on all."""
    if oracle.info.objective and not oracle.diagnosis.nondeterministic:
        return finding  # A tuning makes the check itself, with its signals and constraints.
    incumbent = finding.incumbent
    fidelity = _fidelity(oracle, incumbent)
    whole = oracle.is_exact(fidelity.n_samples) and fidelity == incumbent.fidelity
    claim = _claim(oracle, incumbent, fidelity, whole)
    result = yield from final_check.check(claim, _measure(oracle, fidelity))
    if result.outcome in (Outcome.RUNAWAY, Outcome.CONSTANT):
        return Finding(Event.ENDED, incumbent, "the final check", reason=result.outcome)
    point = oracle.space.points(result.found.parameters)
    found = incumbent
    if not np.array_equal(result.found.parameters, claim.parameters):
        found = yield from oracle.at(point, incumbent.fidelity)
    better = far_probes.is_better(oracle, incumbent, found, oracle.tolerance)
    # A better gain may need another horizon or sample, which is for the search to find out.
    if better and not (whole and result.is_minimum and not oracle.chooses_horizon):
        return Finding(Event.STALL, found, "the final check has found a better gain")
    finding = finding._replace(idle=oracle.info.free[result.idle])
    if not whole:
        reset = np.where(result.idle, point, incumbent.point)
        if result.idle.any():
            incumbent = yield from oracle.at(reset, incumbent.fidelity)
        return finding._replace(incumbent=incumbent)
    if not result.is_minimum:
        return Finding(Event.ENDED, found, "the final check", reason=result.outcome)
    if result.outcome == Outcome.ROUGH:
        return finding._replace(incumbent=found, reason="flat")
    bound = finding.bound if finding.reason == "smooth" else oracle.tolerance
    return finding._replace(incumbent=found, reason="smooth", bound=bound)


def runs_away(oracle: Oracle, incumbent: Measurement) -> Steps[bool]:
    claim = _claim(oracle, incumbent, incumbent.fidelity, whole=False)
    return (yield from final_check.runs_away(claim, _measure(oracle, incumbent.fidelity)))


def _fidelity(oracle: Oracle, incumbent: Measurement) -> Fidelity:
    few = oracle.hessian_samples
    if oracle.info.seeded:
        few = max(few, RARE_EVENT_SAMPLES)
    return incumbent.fidelity._replace(n_samples=min(incumbent.n_samples, few))


def _claim(oracle: Oracle, incumbent: Measurement, fidelity: Fidelity, whole: bool) -> Claim:
    """A rough cost that repeats is no noise to the check, which searches it by CMA-ES."""
    info = oracle.info
    diagnosis = oracle.diagnosis
    noise = diagnosis.noise / math.sqrt(fidelity.n_samples)
    if not diagnosis.nondeterministic:
        noise = min(noise, constants.SOLVER_JUMPS)
    untimed = not diagnosis.uses_horizon and math.isfinite(diagnosis.first_cost)
    return Claim(
        parameters=oracle.space.entries(incumbent.point),
        guess=info.initial_parameters[info.free],
        bounds=info.limits[:, info.free],
        tolerance=oracle.tolerance,
        cost_at_guess=diagnosis.first_cost if untimed and whole else math.inf,
        round_off=info.round_off,
        noise=noise,
        may_evolve=oracle.max_samples == 1,
        max_rounds=check_constants.MAX_ROUNDS if whole else constants.CHECK_ROUNDS_ON_A_SAMPLE,
        parallelism=oracle.parallelism // fidelity.n_samples,
        seed=info.seed,
    )


def _measure(oracle: Oracle, fidelity: Fidelity) -> Measure:
    def measure(entries: Points) -> Steps[list[Measured]]:
        costs = yield from oracle.costs(oracle.space.points(entries), fidelity)
        return list(map(Measured, entries, costs.mean(axis=1, keepdims=True)))

    return measure
