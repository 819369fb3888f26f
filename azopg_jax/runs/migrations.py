"""From the checkpoints of earlier releases to today's, one format at a time. Never change these."""

import json
import re
from typing import Any

import numpy as np

Header = dict[str, Any]
Arrays = dict[str, np.ndarray]

_AID = ["discount", "penalty"]
_PROBE = ["cost", "gramian", "shrinkage", "duration"]
_STRUCTURED = [
    "gain",
    *(f"aid.{name}" for name in _AID),
    "nudge",
    *(f"probe.{name}" for name in _PROBE),
    "cost",
    *(f"memory.{name}" for name in ("moves", "changes", "gradient", "move")),
    *("steepness", "gap_bound", "stalls", "stages", "other_way"),
]
_BY_PLACE = {"aid": _AID, "probe": _PROBE, "current": _STRUCTURED, "best": _STRUCTURED}

# Format 3's names in a method's state, and what they became. They hold below any other name too.
_LINEAR = {
    "aid": "homotopy",
    "nudge": "regularisation",
    "other_way": "opposite_start",
    "memory.moves": "memory.steps",
    "memory.move": "memory.step",
}
_STRATEGY = {
    "centre": "strategy.mean",
    "axes": "strategy.covariance_factor",
    "path": "strategy.path",
    "generation": "strategy.generation",
    "flat": "strategy.flat_generations",
    "moved": "strategy.informative",
    "typical": "strategy.median_cost",
}
_SEARCH = {
    **{f"evolution.{old}": f"evolution.{new}" for old, new in _STRATEGY.items()},
    "evolution.began": "evolution.first_mean",
    "evolution.fallback": "evolution.mean_at_last_progress",
    "landmark": "last_check",
    "draws": "n_samples",
    "here": "incumbent",
    "level": "log_cost",
    "size": "state_scale",
    "count": "n_samples",
    "offset": "asinh_scale",
    "objective": "fidelity",
    "least_noise": "noise_floor",
    "random": "nondeterministic",
    "varied": "stochastic",
    "timed": "uses_horizon",
    "start": "initial_point",
    "start_cost": "initial_cost",
    "doubt": "tail_error",
    "paced": "reached_time_scale",
    "forced": "forced_extensions",
    "steady": "steady_doublings",
    "horizon.earned": "horizon.reduction",
    "earned_before": "previous_reduction",
    "fallen": "reduction_since_rewind",
    "axes": "basis",
    "left": "last",
    "along": "gradient",
    "move": "last_step",
    "trusted": "well_scaled",
    "falls": "reductions",
    "earned": "reduction_at_horizon",
    "narrowing": "radius_factor",
    "evolved_to": "evolved_log_cost",
    "moved": "improved",
    "outcome": "reason",
    "verdict": "termination",
    "aim": "targets",
}
_POPULATION = _STRATEGY | {
    "gain": "parameters",
    "seen": "statistics",
    "effort": "resampling_factor",
    "varied": "stochastic",
    "typical_then": "median_cost_at_last_check",
    "looked": "last_check",
    "landmark": "best_at_last_check",
    "opinion": "best_before_restart",
    "outcome": "reason",
}
_TUNER = {
    "history": "log",
    "origins": "log.origins",
    "promises": "log.predicted_reductions",
    "knees": "asinh_scales",
    "shape.lengths": "kernel.length_scales",
    "shape.turns": "kernel.shear",
    "shape.noise": "kernel.noise_variance",
    "began": "first_trial",
    "landmark": "best_at_last_progress",
    "idle": "trials_without_progress",
    "looks": "global_searches",
    "searches": "fallbacks",
    "rough": "costs_only",
    "flaky": "retry_balance",
    "width": "parallelism",
}


def migrate(header: Header, arrays: Arrays) -> None:
    """In place. The header keeps its format number."""
    for step in (_from_format_1, _from_format_2, _from_format_3)[header["format"] - 1 :]:
        step(header, arrays)


def _from_format_1(header: Header, arrays: Arrays) -> None:
    """It derived the count of rollouts from those of the estimates and the probes."""
    method = header["settings"]["method"]
    probes = arrays.pop("state.probes.0", np.zeros(()))
    each = 1 if method.get("estimator") == "one_point" else 2
    if method["name"] == "auto" and header["problem"] == "Dynamics":
        table = arrays["problem.initial_states"]
        each *= min(method["samples"], len(table)) if table.ndim else method["samples"]
    rollouts = header["estimates"]["received"] * each + int(probes)
    counted = arrays["history"][:, 2].max(initial=0)
    header |= {"rollouts": int(max(rollouts, counted)), "failures": {}, "width": 1, "tape": []}


def _from_format_2(header: Header, arrays: Arrays) -> None:
    """It stored a state's parts by their places, and nothing by which a plant's code is told."""
    header |= {"since": 0, "plant_digest": None, "converged": False}
    if header["settings"]["method"].get("tolerance") == 1e-3:  # It wrote its default out.
        header["settings"]["method"]["tolerance"] = None
    state = {name: arrays.pop(name) for name in list(arrays) if name.startswith("state.")}
    if f"state.current.{len(_STRUCTURED)}" in state:  # From costs alone, by a search that is gone.
        header["gain_alone"] = True
        arrays["state.gain"] = state["state.best.0" if state["state.ended.0"] else "state.gain.0"]
        return
    for name, value in state.items():
        _, field, place = name.split(".")
        if field in _BY_PLACE:
            name = f"state.{field}.{_BY_PLACE[field][int(place)]}"
        arrays[name if field in (*_BY_PLACE, "optimizer") else f"state.{field}"] = value


def _from_format_3(header: Header, arrays: Arrays) -> None:
    """It held all parameters as a matrix, a tuning's case as an initial state, and other names."""
    header["parallelism"] = header.pop("width")
    if header["problem"] == "Tuning":
        arrays["problem.n_cases"] = np.array(len(arrays.pop("problem.initial_states")))
    if "calls.seen" in arrays:
        arrays["calls.statistics"] = arrays.pop("calls.seen")
    if "samples.gain" in arrays:
        arrays["samples.parameters"] = np.array(
            [gain.ravel() for gain in arrays.pop("samples.gain")]
        )
        arrays["samples.fingerprint"] = arrays.pop("samples.cost")
        states = arrays["samples.state"]
        arrays["samples.case"] = np.zeros(len(states), int)
        arrays["samples.steps"] = np.zeros(len(states), int)
        if header["problem"] == "Tuning" and len(states):
            arrays["samples.case"] = states[:, 0].astype(int)
            arrays["samples.state"] = states[:, :0]
    if header.get("gain_alone"):
        return
    # Newton's method is the one that still holds a gain, and not parameters.
    if "state.aid.discount" not in arrays:
        arrays["state.parameters"] = arrays.pop("state.gain").ravel()
    if "state.knees" in arrays:
        _rename(arrays, "state.fallback.search.", _SEARCH)
        _rename(arrays, "state.", _TUNER, but="state.fallback.")
        _tuner_from_format_3(arrays)
    elif "state.current.here.point" in arrays:
        _rename(arrays, "state.", _SEARCH)
    elif "state.current.centre" in arrays:
        for name in ("state.current.gain", "state.best.gain"):
            arrays[name] = arrays[name].ravel()
        _rename(arrays, "state.", _POPULATION)
        for run in ("state.current", "state.best"):
            del arrays[f"{run}.stochastic"]
            arrays[f"{run}.most_steps"] = np.array(2**31 - 1)
            arrays[f"{run}.worst_seeds"] = np.zeros(0, int)
            arrays[f"{run}.verdict.n_seeds"] = np.array(0)
            arrays[f"{run}.verdict.idle"] = np.zeros(0, int)
    else:
        _rename(arrays, "state.", _LINEAR)
    for name in [name for name in arrays if name.endswith(".termination.reason")]:
        arrays[name.replace("reason", "n_samples")] = np.array(0)
        arrays[name.replace("reason", "idle")] = np.zeros(0, int)


def _tuner_from_format_3(arrays: Arrays) -> None:
    """It had no final check, and took a seed to do nothing if one other gave the same cost."""
    seeds = arrays["state.log.seeds"]
    arrays["state.region.training_set"] = np.zeros(0, int)
    arrays["state.sample.seed"] = seeds[0] if len(seeds) else np.array(-1)
    arrays["state.sample.size"] = np.array(1)
    arrays["state.verdict"] = np.array("")
    arrays["state.idle"] = np.zeros(0, int)
    _log_from_format_3(arrays)
    unknown, none, seeded = range(1, 4)
    cost_surrogate = 3
    check = 5
    noise = arrays["state.noise"]
    if noise == seeded:
        arrays["state.noise"] = np.array(unknown)
    if noise in (none, seeded) and arrays["state.progress.stage"] >= check:
        arrays["state.progress.stage"] = np.array(check if noise == none else cost_surrogate)
        arrays["state.progress.best_at_last_progress"] = arrays["state.region.centre"]
        arrays["state.progress.checks"] = np.array(0)


def _log_from_format_3(arrays: Arrays) -> None:
    """It knew a case by its place alone, and counted a call's case and seed as one number."""
    count = int(arrays["problem.n_cases"])
    forms = [arrays.pop(f"state.log.forms.{case}").item() for case in range(count)]
    cases = [["", "", position, form] for position, form in enumerate(forms)]
    arrays["state.log.cases.text"] = np.array(json.dumps(cases))
    trials, places, statuses = arrays["state.log.calls"].T
    arrays["state.log.calls"] = np.column_stack([trials, places % count, statuses, places // count])
    for name in ("calls", "sizes", "rows"):
        arrays[f"signals.{name}"] = arrays.pop(f"state.log.signals.{name}")
    unbounded = np.inf * np.array([[-1.0], [1.0]]) * np.ones(len(arrays["state.parameters"]))
    arrays["state.bounds"] = arrays.get("problem.bounds", unbounded).reshape(2, -1)
    arrays["state.log.n_added"] = np.array(0)
    arrays["state.progress.all_noise"] = np.array(False)
    arrays["state.n_asked"] = np.array(0)


def _rename(arrays: Arrays, prefix: str, names: dict[str, str], but: str | tuple[()] = ()) -> None:
    """Where two of the names match at one place, the one that is listed first does."""
    pattern = re.compile(rf"(?<=\.)({'|'.join(map(re.escape, names))})(?=\.|$)")
    for old in [name for name in arrays if name.startswith(prefix) and not name.startswith(but)]:
        rest = pattern.sub(lambda found: names[found[1]], old[len(prefix) - 1 :])
        arrays[prefix[:-1] + rest] = arrays.pop(old)
