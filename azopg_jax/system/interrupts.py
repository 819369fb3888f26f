"""SIGINT and SIGTERM, turned into an orderly end."""

import signal
import threading
from typing import Any

from azopg_jax.errors import log
from azopg_jax.status import Ending

_terminated = threading.Event()


def exit_if_terminated() -> None:
    """A run returns its result after SIGTERM. A script that then starts another is ended here."""
    if _terminated.is_set():
        log.warning("This process got SIGTERM during an earlier run, so no other is started.")
        raise SystemExit(128 + signal.SIGTERM)


class Interrupts:
    """Inside this context a signal sets `ending`. Only the main thread can catch signals."""

    def __init__(self) -> None:
        self.ending: Ending | None = None
        self._previous: dict[signal.Signals, Any] = {}

    def __enter__(self) -> "Interrupts":
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                self._previous[number] = signal.signal(number, self._note)
        return self

    def __exit__(self, *exception: object) -> None:
        for number, handler in self._previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, frame: object) -> None:
        if number == signal.SIGTERM:
            _terminated.set()
        message = f"Interrupted by {signal.Signals(number).name}."
        self.ending = self.ending or Ending("interrupted", message, number)
