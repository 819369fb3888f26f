"""What a checkpoint holds: the problem, the settings and the journal."""

import array
import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np

from azopg_jax.engines.calls import CallLog, Finished
from azopg_jax.engines.master.channel import Update
from azopg_jax.engines.master.dispatch import Tally
from azopg_jax.engines.master.rounds import Taped
from azopg_jax.errors import InputError
from azopg_jax.methods.base import Method, Tree
from azopg_jax.methods.shared.handover import Handover
from azopg_jax.problems.base import Problem
from azopg_jax.problems.lqr import LQR
from azopg_jax.rollouts.calls.caller import Arguments
from azopg_jax.rollouts.calls.results import Episode, SignalRows, cost_of
from azopg_jax.runs import archive, signal_file
from azopg_jax.runs.journal import Journal
from azopg_jax.settings import Settings
from azopg_jax.status import Failures, Work


def save(
    folder: Path,
    problem: Problem,
    settings: Settings,
    journal: Journal,
    plant: dict[str, Any] | None,
    targets: dict[str, Any],
    digest: str | None,
) -> None:
    """`plant` and `targets` are the command line's descriptions of the problem, and of the user's
    functions by key. `digest` is the kernel's."""
    last = journal.last
    header = {
        "problem": type(problem).__name__,
        "plant": plant,
        "targets": targets,
        "plant_digest": digest,
        "since": journal.since,
        "converged": bool(last.calls and last.calls.converged),
        "settings": settings.to_dict(),
        "update": last.version,
        "seconds": last.seconds,
        "next_identity": last.next_identity,
        "estimates": dataclasses.asdict(last.tally),
        "clock": journal.clock,
        "replayable": journal.replayable,
        "parallelism": journal.parallelism,
        "rollouts": last.work.rollouts,
        "failures": dataclasses.asdict(last.work.failures),
        "tape": [taped.digest for taped in last.tape],
    }
    arrays: dict[str, Any] = {
        "history": journal.table(),
        "record": journal.record(),
        "best_gain": journal.best_gain,
        "best_cost": journal.best_cost,
    }
    for index, taped in enumerate(last.tape):
        arrays[f"tape.{index}.rows"] = taped.rows
        arrays[f"tape.{index}.record"] = np.array(taped.sources, np.int64)
    if last.calls:
        arrays |= _call_arrays(last.calls, last.next_identity)
    for leaf in jax.tree.leaves(last.state):
        if isinstance(leaf, SignalRows):
            signal_file.append(folder, leaf, journal.stored_signals)
            arrays["signals.index"] = signal_file.as_table(journal.stored_signals)
    archive.write(folder, header, arrays | _problem_arrays(problem) | _state_arrays(last.state))


def _call_arrays(calls: CallLog, next_identity: int) -> dict[str, np.ndarray]:
    known = calls.since(next_identity)
    samples = calls.samples()
    arrays = {
        "calls.keys": np.array(list(known), np.int64).reshape(-1, 2),
        "calls.costs": np.array(list(map(cost_of, known.values())), float),
        "samples.fingerprint": np.array([call.fingerprint for call in samples], float),
    }
    if episodes := [result for result in known.values() if isinstance(result, Episode)]:
        arrays["calls.episodes"] = np.array([isinstance(each, Episode) for each in known.values()])
        arrays["calls.statistics"] = np.array([episode.statistics for episode in episodes])
    for name in Arguments._fields:
        arrays[f"samples.{name}"] = np.array([getattr(call.arguments, name) for call in samples])
    return arrays


def _call_log(arrays: dict[str, np.ndarray], converged: bool) -> CallLog | None:
    if "calls.keys" not in arrays:
        return None
    keys, costs = (arrays[f"calls.{name}"].tolist() for name in ("keys", "costs"))
    if "calls.statistics" in arrays:
        places = np.flatnonzero(arrays["calls.episodes"])
        for at, statistics in zip(places, arrays["calls.statistics"], strict=True):
            costs[at] = Episode(costs[at], statistics)
    columns = (arrays[f"samples.{name}"] for name in (*Arguments._fields, "fingerprint"))
    rows = (list(map(_plain, row)) for row in zip(*columns, strict=True))
    samples = [Finished(Arguments(*row[:-1]), row[-1]) for row in rows]
    return CallLog(dict(zip(map(tuple, keys), costs, strict=True)), samples, converged)


def _problem_arrays(problem: Problem) -> dict[str, np.ndarray]:
    values = {name: getattr(problem, name) for name in problem.stored}
    return {f"problem.{name}": np.asarray(v) for name, v in values.items() if v is not None}


def _state_arrays(state: Tree) -> dict[str, np.ndarray]:
    leaves = jax.tree.leaves_with_path(state)
    return {
        f"state.{jax.tree_util.keystr(path, simple=True, separator='.')}": np.asarray(leaf)
        for path, leaf in leaves
        if not isinstance(leaf, SignalRows)
    }


class Checkpoint:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        header, self._arrays = archive.read(folder)
        try:
            self.settings: dict[str, Any] = header["settings"]
            self.plant = header["plant"]
            self._kind = header["problem"]
            place = header["seconds"], header["next_identity"], Tally(**header["estimates"])
            work = Work(header["rollouts"], Failures(**header["failures"]))
            tape = tuple(map(self._taped, range(len(header["tape"])), header["tape"]))
            self._first_auto = header["format"] == 1 and self.settings["method"]["name"] == "auto"
            self._before_handovers = header["format"] < 4
            self._gain_alone = header.get("gain_alone", False)
            self.digest: str | None = header["plant_digest"]
            calls = _call_log(self._arrays, header["converged"])
            self._journal = Journal(
                Update(header["update"], None, *place, work, [], tape, calls),
                self._arrays["best_gain"],
                float(self._arrays["best_cost"]),
                header["clock"],
                header["replayable"],
                header["parallelism"],
                header["since"],
                array.array("d", self._arrays["history"].astype(np.float64).tobytes()),
                array.array("q", self._arrays["record"].astype(np.int64).tobytes()),
                signal_file.from_table(self._arrays.get("signals.index", np.zeros((0, 4), int))),
            )
            self._problem: dict[str, Any] = {
                name.removeprefix("problem."): value.item() if value.dtype.kind == "U" else value
                for name, value in self._arrays.items()
                if name.startswith("problem.")
            }
        except (KeyError, TypeError, ValueError) as error:
            raise archive.damaged(folder, error) from None

    def _taped(self, index: int, digest: str) -> Taped:
        sources = list(map(tuple, self._arrays[f"tape.{index}.record"].tolist()))
        return Taped(digest, self._arrays[f"tape.{index}.rows"], sources)

    def problem(self, given: Problem | None) -> Problem:
        """The stored problem. Code is never stored, so one with a function must be given again."""
        if given is None and self._kind == "LQR":
            return LQR(**self._problem)
        if given is None:
            raise InputError(
                f"This run's plant is a {self._kind}, and a checkpoint holds no code. Pass it "
                "again, as in azopg_jax.resume(folder, problem)."
            )
        same_kind = type(given).__name__ == self._kind
        free = given.may_differ(self._problem) if same_kind else ()
        for name in (name for name in given.stored if name not in free):
            if not (same_kind and np.array_equal(getattr(given, name), self._problem.get(name))):  # type: ignore[arg-type]
                raise InputError(
                    f"The problem differs from the one in {self._folder}, in its "
                    f"{name if same_kind else 'kind'}. Pass the same one, or start a new run."
                )
        return given

    def journal(self, method: Method[Tree], problem: Problem) -> Journal:
        journal = self._journal
        # In format 1, `auto` took Newton steps from unit states on every plant. Where it no longer
        # does, it goes on from the gain alone.
        replaced = self._first_auto and (not problem.models or problem.state_sizes is not None)
        if replaced or self._gain_alone:
            state = method.init(self._arrays["state.gain"].ravel())
            last = journal.last._replace(state=state, tape=())
            return dataclasses.replace(journal, last=last, replayable=False)
        state = method.init(problem.initial_gain.ravel())
        if isinstance(method, Handover) and self._before_handovers:
            state = method.after_the_first(state, self._state(state.second))
        else:
            state = method.reopened(self._state(state))
        return dataclasses.replace(journal, last=journal.last._replace(state=state))

    def _state(self, template: Tree) -> Tree:
        expected = _state_arrays(template)
        stored = {name: value for name, value in self._arrays.items() if name.startswith("state.")}
        # An array that starts empty may have grown.
        if stored.keys() != expected.keys() or any(
            v.size and v.shape != stored[k].shape for k, v in expected.items()
        ):
            raise InputError(
                f"The state in {self._folder} does not fit this method and optimizer. Resume with "
                "the ones that the run started with."
            )
        names = iter(expected)

        def restored(leaf: Any) -> Any:
            if isinstance(leaf, SignalRows):
                return self._signals()
            value = stored[next(names)]
            return jax.device_put(value) if isinstance(leaf, jax.Array) else _plain(value)

        return jax.tree.map(restored, template)

    def _signals(self) -> SignalRows:
        if "signals.rows" not in self._arrays:
            return signal_file.read(self._folder, self._journal.stored_signals)
        # Format 3 held them itself.
        calls, sizes, rows = (self._arrays[f"signals.{key}"] for key in ("calls", "sizes", "rows"))
        return SignalRows(zip(calls.tolist(), np.split(rows, sizes.cumsum()), strict=False))


def _plain(stored: np.ndarray) -> Any:
    return stored if stored.ndim else stored.item()
