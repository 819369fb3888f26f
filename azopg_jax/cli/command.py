"""The entry point. JAX is imported only once the options have passed their checks."""

import atexit
import contextlib
import gc
import json
import logging
import os
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

import hydra
from hydra._internal.utils import get_args_parser
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from azopg_jax.cli import config, messages, options, summary
from azopg_jax.cli.job import run_job
from azopg_jax.engines.mpi.world import launcher_rank
from azopg_jax.errors import InputError, describe, log
from azopg_jax.runs import plot_process

_codes: list[int] = []
_multiruns: list[Path] = []
"""The folder of one that has begun."""


class NoteMultirun(Callback):
    """Only Hydra knows the folder."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        _multiruns.append(Path(config.hydra.sweep.dir).absolute())


class _ExitCode(int):
    """A job's. Hydra drops what a job returns, so this notes itself wherever it is unpickled."""

    def __reduce__(self) -> tuple[Callable[[int], "_ExitCode"], tuple[int]]:
        return _noted, (int(self),)


def _noted(code: int) -> _ExitCode:
    _codes.append(code)
    return _ExitCode(code)


def main(started: float) -> NoReturn:
    _exit(Command(started).run(sys.argv[1:]))


class Command:
    def __init__(self, started: float | None = None) -> None:
        """`started` is the time at which the process did, if it runs nothing but this."""
        self._rank = 0
        self._process = os.getpid()
        self._started = started

    def run(self, arguments: list[str]) -> int:
        """Returns the exit code."""
        _codes.clear()
        try:
            self._launch(arguments)
        except InputError as error:
            return self._refuse(str(error))
        except (HydraException, OmegaConfBaseException) as error:
            return self._refuse(messages.explain(error))
        except OSError as error:
            if not error.filename:
                raise
            cause = f"Cannot write to {error.filename}: {error.strerror}."
            return self._refuse(f"{cause} Choose another output folder, with hydra.run.dir=…")
        return max(_codes, default=0)

    def _launch(self, arguments: list[str]) -> None:
        parsed = get_args_parser().parse_intermixed_args(arguments)
        flags = [argument for argument in arguments if argument not in parsed.overrides]
        overrides = parsed.overrides
        given = _parse(parsed.overrides)
        if given.get("resume") not in (None, "null"):
            if parsed.multirun:
                raise InputError("resume continues one run. Leave out -m, and resume each in turn.")
            folder = config.run_folder(given["resume"])
            overrides = [*config.stored_overrides(folder, given), *overrides]
            overrides.append(f"hydra.run.dir={json.dumps(str(folder), ensure_ascii=False)}")
        if (Path(given.get("hydra.sweep.dir", os.devnull)) / "0").exists():
            raise InputError(
                f"{given['hydra.sweep.dir']} already holds runs. Choose another folder."
            )

        with contextlib.ExitStack() as stack:
            self._rank = launcher_rank() if _parse(overrides).get("engine") == "mpi" else 0
            if self._rank:
                # Hydra makes a folder on every rank, but only rank 0 may leave a trace.
                scratch = stack.enter_context(tempfile.TemporaryDirectory())
                overrides += [f"hydra.{mode}.dir='{scratch}'" for mode in ("run", "sweep")]
            _log_to_stderr(logging.CRITICAL if self._rank else logging.WARNING)
            sys.argv[1:] = [*flags, *overrides]
            os.environ["HYDRA_FULL_ERROR"] = "1"  # Raise, so that the message can be reworded.
            config.register_defaults()
            if parsed.help:
                return messages.say(options.help_text(config.compose(overrides)))
            for_hydra = [key for key in given if key.startswith(("hydra", "experiment"))]
            if flags or set(for_hydra) - {"hydra.run.dir"}:
                stack.callback(self._summarise)
                folder = options.config_folder()
                return hydra.main(str(folder), "config", version_base="1.3")(_task(self))()
            return config.run_once(self.job, overrides)

    def job(self, settings: DictConfig) -> int:
        """One run. In a multirun a bad one ends only itself, and a signal ends them all."""
        run = HydraConfig.get()
        launched = os.getpid() != self._process
        if launched:
            _log_to_stderr(logging.WARNING)
        folder = Path(run.runtime.output_dir)
        multirun = run.mode == RunMode.MULTIRUN
        if multirun and not self._rank:
            messages.say(f"\njob {run.job.num}: {' '.join(run.overrides.task)}")

        def note(*error: str) -> None:
            if multirun and not self._rank:
                summary.leave_note(folder, run.job.num, _values(run.overrides.task), *error)

        note()
        try:
            with contextlib.chdir(Path.cwd()):  # Wherever a simulator goes, the next job is here.
                started = None if multirun else self._started
                code = run_job(settings, folder, self._rank > 0, started)
        except InputError as error:
            code = self._refuse(str(error))
            note(str(error))
            with contextlib.suppress(OSError):
                folder.rmdir()  # Hydra made it, and it is removed only if it is empty.
        except SystemExit as leaving:  # An MPI worker, whose master reports the cause.
            code = int(leaving.code or 0)
        except Exception as error:
            if not multirun:
                raise
            note(f"It crashed, with {describe(error)}")
            log.exception("The run in %s crashed.", folder)
            code = 1
        finally:
            plot_process.dismiss()
        if code > 128 and not launched:
            self._summarise(with_figure=False)
            _exit(0 if self._rank else code)
        silent = self._rank and code != options.BAD_INPUT  # Rank 0's code is the job's.
        return _noted(0 if silent else code)

    def _summarise(self, with_figure: bool = True) -> None:
        """Of the multirun that has ended, if there is one."""
        folder = _multiruns.pop() if _multiruns else None
        if self._rank or not folder or not (jobs := summary.jobs_in(folder)):
            return
        summary.write_table(folder, jobs)
        if with_figure:
            from azopg_jax.cli import summary_figure  # Matplotlib is slow to load.

            summary_figure.draw(folder, jobs)
        messages.say(f"\nsummary of {len(jobs)} jobs in {os.path.relpath(folder / 'summary.csv')}")

    def _refuse(self, message: str) -> int:
        if self._rank:
            # Rank 0 has most likely met the same fault, and its exit will end this rank first.
            time.sleep(5)
            message = f"On rank {self._rank}: {message}"
        return messages.refuse(message)


def _task(command: Command) -> Callable[[DictConfig], int]:
    def task(settings: DictConfig) -> int:
        return command.job(settings)

    return task


def _parse(overrides: list[str]) -> dict[str, str]:
    parser = OverridesParser.create()
    given = {}
    for argument in overrides:
        try:
            override = parser.parse_overrides([argument])[0]
        except HydraException:
            raise InputError(messages.explain_syntax(argument)) from None
        value = override.value()
        given[override.key_or_group] = "null" if value is None else str(value)
    return given


def _values(overrides: list[str]) -> dict[str, Any]:
    """Of one job, by key."""
    parsed = OverridesParser.create().parse_overrides(list(overrides))
    return {override.key_or_group: override.value() for override in parsed}


def _log_to_stderr(level: int) -> None:
    handler = logging.StreamHandler()
    # On a terminal, a message first clears the progress bar's line.
    clear_line = "\r\x1b[K" if sys.stderr.isatty() else ""
    handler.setFormatter(logging.Formatter(f"{clear_line}azopg: %(message)s"))
    log.handlers = [handler]
    log.propagate = False
    log.setLevel(level)


def _exit(code: int) -> NoReturn:
    """Python's own exit would wait for, or crash under, a thread that is still inside XLA."""
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(OSError):
            stream.flush()
    if mpi := sys.modules.get("mpi4py.MPI"):
        atexit._run_exitfuncs()
        mpi.Finalize()
    elif "jax" not in sys.modules and threading.active_count() == 1:
        pass  # Help, or a refusal, which leaves nothing to wind up.
    elif not any(thread.name.startswith("azopg") for thread in threading.enumerate()):
        gc.freeze()  # Spares a last scan of everything that JAX has made.
        sys.exit(code)
    os._exit(code)
