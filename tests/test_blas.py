"""A run keeps BLAS's threads out of its workers' way, and leaves the caller's limit as it was."""

import pytest
import threadpoolctl

from azopg_jax.blas import serial_if_small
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
