"""What a run or a study shows, and writes to its folder."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

from azopg_jax.assembly import Assembly
from azopg_jax.errors import InputError, describe, log
from azopg_jax.problems.reports import Ranges
from azopg_jax.runs import checkpoint, files, plot_process, policies
from azopg_jax.runs.journal import Journal
from azopg_jax.runs.monitor import Callback
from azopg_jax.runs.result import Result
from azopg_jax.status import Work
from azopg_jax.traits import PlantTrait


@dataclasses.dataclass(frozen=True)
class Reporting:
    """What a run shows and writes."""

    folder: Path | None = None
    progress: bool = False
    plots: bool = True
    callback: Callback | None = None
    plant: dict[str, Any] | None = None
    """The command line's description of the problem, for the record."""
    targets: dict[str, Any] = dataclasses.field(default_factory=dict)
    """The same of the user's own functions, by key."""
    extras: dict[str, str] = dataclasses.field(default_factory=dict)
    """Text files to write at the start, by name."""

    def __post_init__(self) -> None:
        if self.folder is not None:  # A simulator may change the working directory.
            object.__setattr__(self, "folder", self.folder.absolute())
        if not (self.callback is None or callable(self.callback)):
            raise InputError(f"callback is {self.callback!r}. Pass a function of one argument.")


class Output:
    def __init__(self, assembly: Assembly, journal: Journal, reporting: Reporting) -> None:
        self._assembly = assembly
        self._journal = journal
        self._reporting = reporting
        self._reports = assembly.problem.reports
        self._complaints: set[str] = set()

    def save_checkpoint(self, folder: Path, work: Work | None = None) -> None:
        """`work` may count calls that are still under way, in case this is the last checkpoint."""
        assembly = self._assembly
        journal = self._journal
        if work:
            journal = dataclasses.replace(journal, last=journal.last._replace(work=work))
        described = self._reporting.plant, self._reporting.targets, assembly.rig.digest
        checkpoint.save(folder, assembly.problem, assembly.settings, journal, *described)

    def save(self, result: Result, is_hurried: Callable[[], object] = bool) -> Result:
        """Write every file that can be written, the most precious first."""
        writers: list[Callable[[Path], None]] = [
            self.save_checkpoint,
            functools.partial(files.write_result, result=result),
            functools.partial(files.write_history, history=result.history),
            functools.partial(files.write_gain, gain=result.gain, offset=result.offset),
            functools.partial(policies.write, policy=result.policy),
            functools.partial(self._reports.write_tables, state=self._journal.last.state),
        ]
        errors = [self.write(writer) for writer in writers]
        if self._reporting.plots and result.status != "interrupted" and not is_hurried():
            errors.append(self.write(functools.partial(self._plot, result=result)))
        if error := next(filter(None, errors), None):
            return dataclasses.replace(result, output_error=error, exit_code=result.exit_code or 1)
        return result

    def _plot(self, folder: Path, result: Result) -> None:
        rig = self._assembly.rig
        problem = self._assembly.problem
        # Another process draws it, and the user's functions may not be fit to send there.
        result = dataclasses.replace(result, policy=None, parameters=None)
        figures: plot_process.Figures = {"convergence": (folder, result, self._assembly.target_gap)}
        if rig.models and PlantTrait.ENSEMBLE not in problem.traits:
            (best,) = rig.state_feedback or [rig.optimum]
            figures["response"] = folder, rig.models[0], result.gain, best
        if problem.structured and not problem.chosen_policy:
            pattern = (
                None if problem.pattern is None else problem.pattern[:, : result.gain.shape[1]]
            )
            figures["heat_map"] = folder, result.gain, pattern, problem.outputs is not None
        plot_process.draw(figures)
        ranges = Ranges(result.ranges, result.undetermined)
        self._reports.draw(folder, self._journal.last.state, result.gain.ravel(), ranges)

    def write(self, writer: Callable[[Path], None]) -> str | None:
        """A fault in the output is reported, once, and never costs the run."""
        if self._reporting.folder is None:
            return None
        try:
            writer(self._reporting.folder)
        except Exception as error:
            cause = getattr(error, "strerror", None) or describe(error)
            message = f"Could not write to {self._reporting.folder}: {cause}."
            if message not in self._complaints:
                self._complaints.add(message)
                remedy = (
                    " Free some space, or check its permissions."
                    if isinstance(error, OSError)
                    else ""
                )
                log.error("%s%s", message, remedy)
            return message
        return None
