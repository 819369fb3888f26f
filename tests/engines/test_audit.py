"""The checks of a simulator, each given the costs that it would see."""

import itertools
import math

import numpy as np
import pytest

from azopg_jax.engines.calls import CallLog, Finished, digest
from azopg_jax.engines.master.audit import TRIES, Audit, AuditResult
from azopg_jax.rollouts.calls.caller import Arguments
from azopg_jax.rollouts.calls.results import Failure


def arguments(gain):
    return Arguments(np.full(1, float(gain)), np.ones(1), 1.0, 0)


def go_through(audit, costs):
    """The finding, and the calls that it took."""
    finding, count = None, 0
    while audit.wanted:
        finding, count = audit.tell(next(costs)), count + 1
    return finding, count


@pytest.mark.parametrize(
    ("costs", "converged", "expected"),
    [
        ([2], False, (None, 1)),
        ([2 + 1e-12], True, (None, 3)),
        ([math.nan, 2], False, (None, 2)),
        ([math.nan], False, (AuditResult.BROKEN, TRIES)),
        ([2.001], False, (AuditResult.EDITED, 2)),
        ([math.inf], False, (AuditResult.EDITED, 1)),
        ([2, 2, 3, 3], True, (AuditResult.EDITED, 4)),
        ([2.1, 1.9, 2.2, 1.95], False, (None, 4)),
        ([5.1, 4.9, 5.2, 4.95], False, (AuditResult.EDITED, 4)),
        ([2.1, 1.9], True, (AuditResult.UNSURE, 2)),
    ],
)
def test_whether_the_plant_is_the_same(costs, converged, expected):
    audit = Audit(CallLog({}, [Finished(arguments(k), 2.0) for k in range(3)], converged))
    assert not audit.verified
    assert go_through(audit, itertools.cycle(costs)) == expected
    assert audit.verified == (expected[0] is not AuditResult.BROKEN)


def test_errors_are_looked_into_only_once_a_method_would_act_on_them():
    audit = Audit(log := CallLog())
    log.note(0, arguments(0), 1.0)
    for identity in range(1, 4):
        audit.begin_check(round_over=True)
        assert audit.wanted is None
        log.note(identity, arguments(1), Failure("it raised"))
    audit.begin_check(round_over=False)
    assert audit.wanted is None
    audit.begin_check(round_over=True)
    assert go_through(audit, iter([math.nan, math.nan, 1.0])) == (None, 3)


@pytest.mark.parametrize(
    ("alone", "finding", "most_calls"),
    [
        ([1], None, 4),
        ([2], AuditResult.DISTURBED, 6),
        ([2, 3], None, 2),
        ([2] * 3 + [1] * 99, None, 9),
    ],
    ids=["harmless", "disturbed", "noisy", "odd once"],
)
def test_overlapping_calls(alone, finding, most_calls):
    audit, costs, found, calls = Audit(log := CallLog()), itertools.cycle(alone), None, 0
    for identity in range(2000):
        log.begin(own := arguments(0))
        log.begin(arguments(1))
        log.note(identity, own, 1.0)
        audit.begin_check(round_over=False)
        found, count = go_through(audit, costs)
        calls += count
        if found:
            break
    assert (found, 0 < calls <= most_calls) == (finding, True)


def test_the_log_keeps_what_would_be_asked_for_again_and_no_errors():
    log = CallLog()
    for identity, result in enumerate([1.0, 2.0, Failure("it raised"), -math.inf]):
        log.note(identity, arguments(identity), result)
    log.forget_before(1)
    assert log.since(0) == {(1, digest(arguments(1))): 2, (3, digest(arguments(3))): math.inf}
    assert [call.fingerprint for call in log.samples()] == [2]
