"""One BLAS thread, where more would only get in the workers' way.

Once woken, OpenBLAS's threads spin for about 0.1 s, on the cores that the workers need.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  Its library must be loaded before it can be found.
import threadpoolctl

_SMALL = 1000


class _Limit:
    """The limit is the whole process's, so the first thread in sets it and the last undoes it."""

    def __init__(self) -> None:
        self._lock, self._holders, self._undo = threading.Lock(), 0, contextlib.ExitStack()

    @functools.cached_property
    def _libraries(self) -> threadpoolctl.ThreadpoolController:
        return threadpoolctl.ThreadpoolController().select(user_api="blas")

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._undo.enter_context(self._libraries.limit(limits=1))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._undo.close()


_LIMIT = _Limit()


def serial_if_small(rows: int) -> contextlib.AbstractContextManager[None]:
    """For work whose largest matrix has about that many rows."""
    return _LIMIT.held() if rows <= _SMALL else contextlib.nullcontext()
