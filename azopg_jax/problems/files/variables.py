"""What every reader gives: the variables of a file, each read only when it is asked for."""

from collections.abc import Callable
from typing import Any

Variables = dict[str, Callable[[], Any]]
"""By name. One inside a struct or a mapping is named by its path, as in `plant.A`."""

MAX_DEPTH = 4
