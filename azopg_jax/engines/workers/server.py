"""A worker's side, in another process. For a simulator, nothing here imports JAX."""

import collections
import contextlib
import ctypes
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from azopg_jax.errors import describe

if TYPE_CHECKING:
    from azopg_jax.engines.jobs import Delivery
    from azopg_jax.rollouts.calls.results import CallResult

CLOSE = ()
_MOST_KEPT = 4
_PR_SET_PDEATHSIG = 1


class Missing:
    """The answer of a worker that is new to the run, and has yet to be sent its function."""


class Unusable(str):
    """The answer of a worker that cannot load the function, with the reason."""


class Request(NamedTuple):
    token: str
    """It names the run's function."""
    pickled: bytes | None
    arguments: tuple[object, ...] | None
    """None only has the function loaded, and `CLOSE` has it closed and forgotten."""
    nonce: int
    """It makes each task unlike any other, as Dask answers a repeated one from memory."""


Done: TypeAlias = "CallResult | Delivery | None"
Reply: TypeAlias = "Done | Missing | Unusable"

own: dict[str, Callable[..., Done]] = {}
"""What this process's own runs send, so that an executor of threads needs no copy."""
_received: collections.OrderedDict[str, Callable[..., Done]] = collections.OrderedDict()
_pipes: list[Connection] = []


def perform(
    token: str, pickled: bytes | None, arguments: tuple[object, ...] | None, nonce: int
) -> Reply:
    """Answer a `Request`."""
    if arguments == CLOSE:
        _close(_received.pop(token, None))
        return None
    function = own.get(token) or _received.get(token)
    if function is None:
        if pickled is None:
            return Missing()
        try:
            function = pickle.loads(pickled)
        except Exception as error:
            return Unusable(describe(error))
        _received[token] = function
        while len(_received) > _MOST_KEPT:
            _close(_received.popitem(last=False)[1])
    return None if arguments is None else function(*arguments)


def _close(function: object) -> None:
    if close := getattr(function, "close", None):
        close()


def pack(message: object) -> bytes:
    return pickle.dumps(message, pickle.HIGHEST_PROTOCOL)


def serve() -> None:
    """Answer the requests on the pipe that `settle_in` was given, until the process is killed."""
    with _pipes.pop() as pipe:
        while True:
            pipe.send_bytes(pack(perform(*pickle.loads(pipe.recv_bytes()))))


def settle_in(parent: int, pipe: Connection) -> None:
    """Leave Ctrl-C to the master, and die with it, even in the midst of a call that hangs."""
    _pipes.append(pipe)
    if hasattr(os, "setsid"):
        os.setsid()  # For the reaper.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
