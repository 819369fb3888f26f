"""A recorded run, computed again, order by order."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from azopg_jax.engines.base import Assignment
from azopg_jax.engines.jobs import Order, job_for, job_for_call
from azopg_jax.engines.master import scans
from azopg_jax.engines.master.dispatch import Piece, gather
from azopg_jax.engines.simulated.scan import without_failures
from azopg_jax.errors import InputError
from azopg_jax.methods.base import (
    Arrivals,
    Ask,
    Batch,
    Calls,
    Estimates,
    Past,
    Rows,
    Scan,
    Tree,
    serve,
)

LEAVES_THE_RUN = (
    "The replay leaves the run at update {update:,}. Pass the problem and the optimizer that the "
    "run had. A simulator must repeat its costs, and a run of method=auto may need the version "
    "that made it. Its result and history are unaffected."
)


def states(
    assignment: Assignment, state: Tree, record: Int[np.ndarray, "pieces 7"], updates: int
) -> Iterator[Tree]:
    """The state before the first update, and after each. A row of `record` is (update, *Source)."""
    method = assignment.method
    plan = assignment.plan
    runner = assignment.runner
    chunk = max(plan.chunk, int(record[record[:, 1] >= 0, 4].max(initial=1)))
    last_use = dict(record[:, [2, 0]].tolist())
    groups = np.split(record, np.searchsorted(record[:, 0], np.arange(1, updates) + 1))
    asks: dict[int, Estimates] = {}
    computed: dict[Order, Rows] = {}

    def answer(ask: Ask) -> Batch | Rows | Arrivals:
        nonlocal asks, computed
        if isinstance(ask, Calls):
            tickets = groups[version][:, 3].tolist()
            if not ask.by_ticket.keys() >= {*tickets}:
                raise InputError(LEAVES_THE_RUN.format(update=version + 1))
            jobs = (job_for_call(ask.by_ticket[at], Order(0, 0, at, 1)) for at in tickets)
            return Arrivals([(job.order.first, runner.run(job).result) for job in jobs])
        if not isinstance(ask, Estimates):
            return runner.answer(ask, chunk).rows
        asks = {old: kept for old, kept in asks.items() if last_use.get(old, 0) > version}
        asks[version] = ask
        pieces = []
        for _, *fields, offset, size in groups[version].tolist():
            order = Order(*fields)
            if order not in computed:
                computed = {order: runner.run(job_for(asks[order.version], order, chunk)).rows}
            pieces.append(Piece(order, offset, size, computed[order]))
        rows, weights = gather(pieces, version, plan.weight)
        if ask.keeps_failures or np.isfinite(rows).all():
            return Batch(rows, weights)
        return without_failures(
            rows, np.ones(len(rows), rows.dtype) if weights is None else weights
        )

    def scanned(ask: Scan, order: Order) -> Tree:
        """By the same machine code as in the run, since round-off would soon change a rank."""
        ask = ask._replace(updates=1, devices=scans.devices_of(order))
        found = runner.run(job_for(ask, order, chunk)).scanned
        assert found
        return found.state

    state = serve(method.prepare(state, Past()), answer)
    yield state
    for version in range(updates):
        orders = [Order(*row[1:5]) for row in groups[version][:1].tolist()]
        if orders and scans.devices_of(orders[0]) > 0 and (scan := method.scan(state)):
            state = method.scanned(state, scanned(scan, orders[0]))
        else:
            state = serve(method.step(state), answer)
        yield state
