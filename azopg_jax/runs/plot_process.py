"""Who draws the figures. Matplotlib takes longer to load than a short run takes to learn."""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
from typing import Any

Figures = dict[str, tuple[object, ...]]

_DRAWN = b"<drawn>"
_waiting: list[subprocess.Popen[bytes]] = []


def start() -> None:
    """Start a process that gets ready meanwhile. It ends when its pipe is closed."""
    command = [sys.executable, "-P", "-c", f"from {__name__} import _serve; _serve()"]
    environment = os.environ | {
        "PYTHONPATH": os.pathsep.join(sys.path),
        "OPENBLAS_NUM_THREADS": "1",
    }
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with contextlib.suppress(OSError):
        _waiting.append(
            subprocess.Popen(command, env=environment, stderr=subprocess.DEVNULL, **pipes)
        )


def dismiss() -> None:
    while _waiting:
        with _waiting.pop() as process:
            process.kill()


def draw(figures: Figures) -> None:
    """Call each function of `plots` that is named, with its arguments."""
    if _waiting:
        with _waiting.pop() as process:
            if process.communicate(pickle.dumps(figures))[0].count(_DRAWN) == len(figures):
                return
    from azopg_jax.runs import plots  # Any fault is then met again here, and reported.

    for name, arguments in figures.items():
        getattr(plots, name)(*arguments)


def _serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    from azopg_jax.runs import plots

    plots.warm_up()
    figures = list(pickle.load(sys.stdin.buffer).items())
    if sys.platform == "linux":  # This process has no threads, so it can fork to share the work.
        figures = figures[:1] if os.fork() else figures[1:]
    draw(dict(figures))
    os.write(sys.stdout.fileno(), _DRAWN * len(figures))
    os._exit(0)
