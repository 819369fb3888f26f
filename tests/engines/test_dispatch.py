"""The dispatcher and the pool, each alone: no worker, thread or plant."""

import numpy as np
import pytest

import azopg_jax as az
from azopg_jax.engines.jobs import Delivery
from azopg_jax.engines.master.dispatch import Dispatcher, Plan, Tally, gather, sources
from azopg_jax.engines.master.pool import Pool
from azopg_jax.methods.base import Calls
from azopg_jax.rollouts.calls.caller import Arguments


def dispatcher(workers=2, batch_size=4, chunk=3, **options):
    plan = Plan(
        seed=0, batch_size=batch_size, chunk=chunk, waits=[0] * workers, stop=az.Stop(), **options
    )
    return Dispatcher(plan, 0, 0, Tally())


def rows_of(order):
    """Each estimate is its own identity."""
    return np.arange(order.first, order.first + order.size, dtype=float)[:, None]


def update(books):
    pieces = books.take_batch()
    batch = gather(pieces, books.version, books.plan.weight)
    books.advance(sources(pieces))
    return batch


def test_a_batch_is_the_first_to_arrive_and_the_rest_wait_for_the_next():
    books = dispatcher(weight=az.Threads(damp_after=0.5).weight())
    first, second = books.order(0), books.order(1)
    books.receive(second, rows_of(second))
    assert books.take_batch() is None
    books.receive(first, rows_of(first))
    assert update(books).rows.ravel().tolist() == [3, 4, 5, 0]
    assert books.tally() == Tally(received=6, used=4, left_over=2)
    books.receive(third := books.order(1), rows_of(third))
    rows, weights = update(books)
    assert (rows.ravel().tolist(), weights.tolist()) == ([1, 2, 6, 7], [0.5, 0.5, 1, 1])


def test_one_worker_is_never_asked_for_an_estimate_that_would_go_stale():
    books = dispatcher(workers=1)
    books.receive(first := books.order(0))
    assert (first.size, books.order(0).size) == (3, 1)


def test_a_budget_shortens_an_order_or_withholds_it():
    books = dispatcher()
    assert (books.order(0, most=2.5).size, books.order(1, most=0.5)) == (2, None)


def test_a_barrier_shares_a_batch_out_and_a_lost_share_is_passed_on():
    books = dispatcher(workers=3, batch_size=7, chunk=9, barrier=True)
    orders = [books.order(worker) for worker in range(3)]
    assert ([order.size for order in orders], books.order(0)) == ([3, 2, 2], None)
    books.receive(orders[0], rows_of(orders[0]), np.array([True, False, True]))
    books.retire(2, orders[2])
    assert (books.order(0).size, books.order(1)) == (1 + 2, None)


def test_only_what_a_batch_lacks_is_ordered_until_an_order_is_written_off():
    books = dispatcher(workers=3, just_enough=True)
    first, second = books.order(0), books.order(1)
    assert (first.size, second.size, books.order(2)) == (3, 1, None)
    books.write_off(first)
    assert books.order(2).size == 3


@pytest.mark.parametrize("seed", range(10))
def test_in_any_order_of_arrival_each_estimate_has_one_fate(seed):
    random = np.random.default_rng(seed)
    cap = [None, 0, 2][seed % 3]
    books = dispatcher(workers=5, max_staleness=cap)
    under_way = [books.order(worker) for worker in range(5)]
    versions, used, rejected = {}, [], 0
    for _ in range(200):
        order = under_way.pop(random.integers(5))
        finite = random.random(order.size) > 0.1
        rejected += int((~finite).sum())
        versions |= dict.fromkeys(rows_of(order)[finite, 0], order.version)
        books.receive(order, rows_of(order), None if finite.all() else finite)
        if books.held >= 4:
            batch = update(books).rows[:, 0].tolist()
            assert cap is None or max(books.version - 1 - versions[i] for i in batch) <= cap
            used += batch
        under_way.append(books.order(order.worker))
    waiting = sum(piece.size for piece in books.waiting)
    dropped = len(versions) - len(set(used)) - waiting
    assert books.tally() == Tally(600, len(used), rejected, dropped, waiting)
    assert (dropped > 0) == (cap is not None)


def calls(*tickets):
    return Calls({ticket: Arguments(np.zeros(1)) for ticket in tickets})


def deliver(pool, order):
    pool.receive(order, Delivery(np.zeros((1, 0)), 1, result=10.0 * order.first))


def test_the_pool_hands_out_each_call_once_and_gives_back_whichever_is_first():
    pool = Pool(dispatcher())
    pool.want(calls(0, 1))
    first, second = pool.order(0), pool.order(1)
    assert (first.first, second.first, pool.order(0), pool.take()) == (0, 1, None, ([], []))
    deliver(pool, second)
    pool.want(calls(0, 1, 2))  # One is under way, and one is back but has not been taken.
    assert (pool.order(1).first, pool.order(1)) == (2, None)
    assert pool.take() == ([(1, 10.0)], [(*second, 0, 1)])


def test_the_call_of_a_lost_worker_goes_first_to_another():
    pool = Pool(dispatcher())
    pool.want(calls(0, 1))
    pool.offer_again(pool.order(0))
    assert [pool.order(1).first for _ in range(2)] == [0, 1]


def test_a_call_that_is_far_overtaken_is_made_again_and_its_late_twin_dropped():
    pool = Pool(books := dispatcher())
    pool.want(calls(*range(100)))
    hung, tickets = pool.order(0), []
    while 0 not in tickets:
        deliver(pool, order := pool.order(1))
        tickets.append(order.first)
    assert tickets == [*range(1, 34), 0]
    deliver(pool, hung)
    assert [ticket for ticket, _ in pool.take()[0]] == tickets
    assert (books.received, books.dropped) == (35, 1)
