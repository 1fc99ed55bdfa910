"""The waves in which a worker hands its sessions over."""

import pytest

from tenure.worker.pace import LARGEST, LONGEST_PAUSE, SMALLEST, STUCK_AFTER, Pace


def waves(takes, *, stuck=0, seconds=10):
    """The time and size of each, if a wave takes that long to leave."""
    pace, sent = Pace(), []
    for now in (tick / 1000 for tick in range(1000 * seconds)):
        leaving = sum(size for at, size in sent[-2:] if now < at + takes)
        if pace.is_due(now) and (room := pace.room(stuck + leaving, now)):
            sent.append((now, room))
    return sent


def test_next_to_the_database_waves_are_small_and_frequent():
    sent = waves(0.005)
    assert {size for _, size in sent} == {SMALLEST} and len(sent) > 300


def test_further_away_as_many_leave_in_fewer_waves():
    near, far = waves(0.005), waves(0.07)
    assert len(far) < len(near) / 4
    assert sum(size for _, size in far) == pytest.approx(sum(size for _, size in near), rel=0.1)


@pytest.mark.parametrize("takes", [0.07, 0.35, 3])
def test_a_slow_wave_gets_as_long_again_to_arrive_within_limits(takes):
    sent = waves(takes)
    assert sent[2][0] - sent[1][0] == pytest.approx(takes + min(takes, LONGEST_PAUSE) + 0.03, abs=0.035)
    assert max(size for _, size in sent) <= LARGEST


def test_a_few_sessions_that_cannot_leave_do_not_stop_the_rest():
    assert len(waves(0.005, stuck=SMALLEST - 1)) > 300


@pytest.mark.parametrize("stuck", [SMALLEST, 10 * LARGEST])
def test_more_of_them_hold_up_the_rest_only_for_a_while(stuck):
    sent = waves(0.005, stuck=stuck)
    assert STUCK_AFTER < sent[0][0] < STUCK_AFTER + LONGEST_PAUSE + 0.1 and len(sent) > 100
