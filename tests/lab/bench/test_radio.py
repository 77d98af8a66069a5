import math

import pytest

from etxlab.bench import radio
from etxlab.bench.booking import Bookings, Work
from etxlab.bench.trial import CONTENDERS, FROZEN, SIM, Conditions, Heat
from etxlab.measure import FlowSamples
from etxlab.result import PathSample

TRIALS = {trial.name: trial for trial in radio.TRIALS if SIM in trial.media}


def play(name, contender=FROZEN, length=0.2):
    chosen = next(each for each in CONTENDERS if each.name == contender)
    return TRIALS[name].measure(Heat(name, chosen, 1, Conditions(length=length), medium=SIM))


@pytest.mark.parametrize("name", TRIALS)
def test_each_trial_gives_each_of_its_figures(name):
    assert {figure.key for figure in TRIALS[name].figures} <= play(name).keys()


def test_the_loads_run_from_light_to_twice_what_the_channel_carries():
    light, double = play("still-light"), play("still-double")
    assert light["total_kbit_per_s"] == pytest.approx(125, rel=0.03)
    assert 150 < double["total_kbit_per_s"] < 550
    assert double["delay_ms"] > 10 * light["delay_ms"]
    assert double["airtime_percent"] == double["changes_per_minute"] == 0


def test_routes_that_never_move_fail_the_trials_of_faults():
    assert play("cut-tcp")["worst_gap_s"] == play("unicast")["left_100_s"] == math.inf


def test_routing_airtime_is_at_least_that_of_its_bytes():
    values = play("still-light", "etxd-paper")
    least_percent = 100 * 14 * values["bytes_per_node_s"] * 8 / 2e6
    assert least_percent < values["airtime_percent"] < 4 * least_percent


def test_a_path_that_comes_back_after_a_gap_has_not_changed():
    paths = [(0, "ac"), (0.5, "abc"), (10, ""), (11, "abc"), (20, "adc"), (25, "abc")]
    samples = FlowSamples(paths=[PathSample(at_s, tuple(path)) for at_s, path in paths])
    assert radio.changes_per_minute(samples, 1, 31) == 4


def test_work_is_put_off_until_the_machine_has_room():
    bookings = Bookings(cores=1)
    delays = [bookings.delay_s(Work(45, 75, cores)) for cores in (0.4, 0.4, 0.4, 2, 0.1)]
    assert delays == pytest.approx([0, 0, 30, 60, 0], abs=2)
