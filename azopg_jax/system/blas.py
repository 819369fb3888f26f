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
    """The limit is the whole process's, and threadpoolctl lets only the thread that set it undo it.

    So it lasts for as long as that thread holds it. A run on another may end without it.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holds = 0
        self._undo = contextlib.ExitStack()
        self._owner: threading.Thread | None = None

    @functools.cached_property
    def _libraries(self) -> threadpoolctl.ThreadpoolController:
        return threadpoolctl.ThreadpoolController().select(user_api="blas")

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holds:
                self._undo.enter_context(self._libraries.limit(limits=1))
                self._owner = threading.current_thread()
            own = self._owner is threading.current_thread()
            self._holds += own
        try:
            yield
        finally:
            with self._lock:
                self._holds -= own
                if own and not self._holds:
                    self._undo.close()


_LIMIT = _Limit()


def serial_if_small(rows: int) -> contextlib.AbstractContextManager[None]:
    """For work whose largest matrix has about that many rows."""
    return _LIMIT.held() if rows <= _SMALL else contextlib.nullcontext()
