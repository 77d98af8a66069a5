"""How long a datagram waited, whatever happened to the date meanwhile."""

import pytest

from etxd.linux.system.clock import Arrivals

YEAR_S = 365 * 86400


class Clocks:
    def __init__(self):
        self.since_boot, self.offset = 100.0, 1.8e9
        self.arrivals = Arrivals(lambda: self.since_boot, self.wall)

    def wall(self):
        return self.since_boot + self.offset

    def waited_s(self, stamp):
        self.arrivals.start_reading()
        return self.since_boot - self.arrivals.time_of(stamp)


@pytest.mark.parametrize("jump_s", [0, YEAR_S, -YEAR_S])
@pytest.mark.parametrize("wait_s", [0, 41])
@pytest.mark.parametrize("jump_first", [True, False])
def test_setting_the_date_neither_ages_a_datagram_nor_hides_its_age(jump_s, wait_s, jump_first):
    clocks = Clocks()
    clocks.since_boot += 5
    clocks.offset += jump_s * jump_first
    stamp = clocks.wall()
    clocks.offset += jump_s * (not jump_first)
    clocks.since_boot += wait_s
    assert clocks.waited_s(stamp) == pytest.approx(wait_s, abs=1e-3)


def test_a_small_step_back_counts_against_the_datagram_until_the_socket_is_empty():
    clocks = Clocks()
    clocks.since_boot += 1
    stamp = clocks.wall()
    clocks.since_boot += 10
    clocks.offset -= 8
    assert clocks.waited_s(stamp) == pytest.approx(10)
    clocks.arrivals.found_empty()
    clocks.since_boot += 20
    assert clocks.waited_s(clocks.wall()) == pytest.approx(0)


@pytest.mark.parametrize("jump_s", [YEAR_S, -YEAR_S])
def test_a_date_that_was_set_and_set_back_gives_the_longest_wait_possible(jump_s):
    clocks = Clocks()
    stamp = clocks.wall() + jump_s
    clocks.since_boot += 41
    assert clocks.waited_s(stamp) == pytest.approx(41, abs=0.02)
