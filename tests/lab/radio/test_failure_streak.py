import asyncio
import random

from etxd.linux.radio import FAILURES_FOR_BREAK, FailureStreak, RadioWatch


def verdicts(polls, sent=1000, failed=50):
    """For each poll's (newly sent, newly failed), whether the link is reported broken."""
    streak, answers = FailureStreak(sent, failed), []
    for new_sent, new_failed in polls:
        sent, failed = sent + new_sent, failed + new_failed
        answers.append(streak.is_broken(sent, failed))
    return answers


def test_a_burst_of_failures_is_a_break_at_the_first_poll():
    assert verdicts([(40, 0), (21, 20)]) == [False, True]


def test_failures_add_up_over_polls_and_over_idle_time():
    polls = [(1, 1), (0, 0)] * FAILURES_FOR_BREAK
    assert verdicts(polls).index(True) == len(polls) - 2


def test_frames_that_get_through_end_a_streak():
    almost = (FAILURES_FOR_BREAK - 1,) * 2
    assert not any(verdicts([almost, (3, 0), almost, (3, 0), almost]))


def test_an_hour_of_losing_a_fifth_after_all_retries_is_no_break():
    rng = random.Random(1)
    polls = [(4, sum(rng.random() < 0.2 for _ in range(4))) for _ in range(5 * 3600)]
    assert not any(verdicts(polls))


def test_counters_that_start_again_are_no_break():
    assert verdicts([(-990, 20), (20, 20)]) == [False, True]


def test_an_interface_that_is_no_radio_costs_no_timer():
    async def watch_loopback():
        watch = RadioWatch(print)
        watch.set_interfaces({"lo": 1})
        return watch._timer, watch._monitor

    assert asyncio.run(watch_loopback()) == (None, None)
