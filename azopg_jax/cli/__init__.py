"""The `azopg` command: Hydra in, `learn` called, exit code out."""

import os
import signal
import sys
import time
from typing import NoReturn

_STARTED = time.time() - 2  # With a margin for the files that have been read already.


def main() -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="replace")  # type: ignore[union-attr]
    for number in (signal.SIGINT, signal.SIGTERM):
        # Until a run takes these over, there is nothing to save.
        signal.signal(number, lambda number, frame: os._exit(128 + number))
    from azopg_jax.cli.process import collect_rarely

    collect_rarely()
    from azopg_jax.cli import preview

    if (code := preview.answer(sys.argv[1:])) is not None:
        sys.exit(code)
    from azopg_jax.cli import command

    command.main(_STARTED)
