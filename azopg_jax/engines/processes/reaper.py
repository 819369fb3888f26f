"""Ending every process that a run's workers have started, even if the master is killed.

A worker leads a session of its own, and has a mark in its environment. Its children inherit both,
and can still be told by either once it has died.
"""

import contextlib
import os
import subprocess
import sys
import time
import uuid
from collections.abc import Collection

import psutil

from azopg_jax.system import helpers

_MOST_SECONDS = 5.0
"""A process that is stuck in the kernel cannot be killed, and is not waited for."""


class Reaper:
    """With a small process that waits for the end of a pipe, which the master's death closes."""

    def __init__(self) -> None:
        self.mark = f"AZOPG_WORKER_{uuid.uuid4().hex}"
        """The name of the variable. Its value tells one worker from another."""
        self._sessions: dict[str, int] = {}
        self._process = helpers.start(
            __name__,
            _wait.__name__,
            self.mark,
            stdout=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,  # A signal to the master's whole group must not end it.
        )

    def watch(self, worker: str, session: int) -> None:
        self._sessions[worker] = session
        self._tell()

    def sweep(self, worker: str | None = None) -> None:
        """Kill what that worker has left, or else what any has."""
        workers = list(self._sessions) if worker is None else [worker]
        _kill(self.mark, worker, {self._sessions.get(each) for each in workers} - {None})
        for each in workers:
            self._sessions.pop(each, None)  # Its number may now go to another process.
        self._tell()

    def close(self) -> None:
        self.sweep()
        with self._process:
            self._process.kill()

    def _tell(self) -> None:
        assert self._process.stdin is not None
        with contextlib.suppress(OSError, ValueError):
            sessions = " ".join(map(str, list(self._sessions.values())))
            self._process.stdin.write(f"{sessions}\n".encode())


def _wait(mark: str) -> None:
    sessions: list[int] = []
    for line in sys.stdin:
        sessions = list(map(int, line.split()))
    _kill(mark, None, sessions)


def _kill(mark: str, worker: str | None, sessions: Collection[int | None]) -> None:
    def belongs(process: psutil.Process) -> bool:
        if process.status() == psutil.STATUS_ZOMBIE:
            return False
        if hasattr(os, "getsid") and os.getsid(process.pid) in sessions:
            return True
        value = process.environ().get(mark)
        return value is not None and worker in (None, value)

    deadline = time.monotonic() + _MOST_SECONDS
    while time.monotonic() < deadline:  # One may start another before it is killed.
        doomed = []
        for pid in psutil.pids():
            with contextlib.suppress(psutil.Error, OSError):
                if belongs(process := psutil.Process(pid)):
                    doomed += [process, *process.children(recursive=True)]
        if not doomed:
            return
        for process in doomed:
            with contextlib.suppress(psutil.Error):
                process.kill()
        time.sleep(0.005)
