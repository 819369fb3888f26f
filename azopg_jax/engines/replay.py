"""A recorded run, computed again, order by order."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Int

from azopg_jax.engines.calls import Calls
from azopg_jax.engines.dispatch import Order, Piece, gather, staleness_weights
from azopg_jax.methods.base import Method


def states(
    method: Method,
    state: Any,
    record: Int[np.ndarray, "pieces 7"],
    seed: int,
    damp_after: float | None,
) -> Iterator[Any]:
    """The state before the first update, and after each. A row of `record` is (update, *Source)."""
    calls = Calls(method, seed, chunk=int(record[:, 4].max(initial=1)))
    last_use = dict(record[:, [2, 0]].tolist())
    state = method.prepare(state)
    yield state
    snapshots: dict[int, Any] = {}
    computed: dict[Order, Any] = {}
    groups = np.split(record, np.flatnonzero(np.diff(record[:, 0])) + 1) if len(record) else []
    for version, rows in enumerate(groups):
        snapshots = {old: kept for old, kept in snapshots.items() if last_use.get(old, 0) > version}
        snapshots[version] = method.snapshot(state)
        batch = []
        for _, *fields, offset, size in rows.tolist():
            order = Order(*fields)
            if order not in computed:
                computed = {order: calls.estimate(snapshots[order.version], order).estimates}
            batch.append(Piece(order, offset, size, computed[order]))
        state = calls.update(state, gather(batch), staleness_weights(batch, version, damp_after))
        yield state
