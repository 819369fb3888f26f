"""A run keeps BLAS's threads out of its workers' way, and leaves the caller's limit as it was."""

import threading

import pytest
import threadpoolctl

from azopg_jax.system.blas import serial_if_small
from tests.support import learn_bowl, learn_small


@pytest.fixture
def limits():
    libraries = threadpoolctl.ThreadpoolController().select(user_api="blas")
    with libraries.limit(limits=2):
        yield lambda: {library["num_threads"] for library in libraries.info()}


@pytest.mark.parametrize(("learn", "threads"), [(learn_small, 1), (learn_bowl, 2)])
def test_only_a_compiled_plant_is_limited_and_only_while_it_runs(learn, threads, limits):
    seen = set()
    learn(updates=2, callback=lambda now: seen.update(limits()))
    assert (seen, limits()) == ({threads}, {2})


def test_runs_that_overlap_restore_the_limit_when_the_last_ends(limits):
    first, second = serial_if_small(8), serial_if_small(8)
    first.__enter__()
    with second:
        first.__exit__(None, None, None)
        assert limits() == {1}
    with serial_if_small(5000):
        assert limits() == {2}


def test_so_do_runs_on_two_threads_if_the_first_to_start_ends_first():
    def second():
        with serial_if_small(8):
            inside.set()
            first_over.wait()

    def limits():
        return [library["num_threads"] for library in threadpoolctl.threadpool_info()]

    # As the environment would, which leaves no thread in control of the limit.
    def set_to(count):
        threadpoolctl.threadpool_limits(count, "blas")
        getattr(threadpoolctl.OpenBLASController, "clear_controlling_thread", lambda: None)()

    usual, inside, first_over = max(limits()), threading.Event(), threading.Event()
    set_to(2)
    before, thread = limits(), threading.Thread(target=second)
    with serial_if_small(8):
        thread.start()
        inside.wait()
    first_over.set()
    thread.join()
    after = limits()
    set_to(usual)
    assert after == before
