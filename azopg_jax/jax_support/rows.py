"""Arrays that lie one after another in a flat row. It serves NumPy too, and imports no JAX."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from jaxtyping import Shaped


def split_row(rows: Shaped[Any, "*batch size"], shapes: Sequence[tuple[int, ...]]) -> list[Any]:
    ends = itertools.accumulate(map(math.prod, shapes), initial=0)
    return [
        rows[..., start:end].reshape((*rows.shape[:-1], *shape))
        for (start, end), shape in zip(itertools.pairwise(ends), shapes, strict=True)
    ]
