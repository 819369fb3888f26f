"""Who draws the figures. Matplotlib takes longer to load than a short run takes to learn."""

import contextlib
import os
import pickle
import signal
import subprocess
import sys

from azopg_jax.system import helpers

Figures = dict[str, tuple[object, ...]]

_DRAWN = b"<drawn>"
_waiting: list[subprocess.Popen[bytes]] = []


def start() -> None:
    """Start a process that gets ready meanwhile. It ends when its pipe is closed."""
    with contextlib.suppress(OSError):
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        _waiting.append(helpers.start(__name__, _serve.__name__, **streams))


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
