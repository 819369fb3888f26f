"""From the checkpoints of earlier releases to today's, one format at a time. Never change these."""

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


def migrate(header: Header, arrays: Arrays) -> None:
    """In place. The header keeps its format number."""
    for step in (_from_format_1, _from_format_2)[header["format"] - 1 :]:
        step(header, arrays)


def _from_format_1(header: Header, arrays: Arrays) -> None:
    """It derived the count of rollouts from those of the estimates and the probes."""
    method, probes = header["settings"]["method"], arrays.pop("state.probes.0", np.zeros(()))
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
