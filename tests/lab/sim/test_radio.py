"""Links from signals and heights, Gauss-Markov movement, and frozen routes."""

import itertools
import math
from statistics import fmean, stdev

import pytest

from etxd.errors import UserError
from etxlab.media import run_on
from etxlab.options import RunOptions
from etxlab.routers import load_router
from etxlab.scenarios.load import scenario_from_text
from etxlab.scenarios.world import World
from etxlab.scenarios.write import scenario_to_toml

EVERY_KEY = """
area = 500
radio = { exponent = 2.7, loss_at_1m = 46, shadowing = 4 }
channel = { standard = "802.11n", qos = false, power = 9, fading = 2, burst = 1, queue_timeout = 0 }
nodes = [
  { name = "A", position = [0, 0, 30], track = [[5, 10, 0], [9, 10, 0, 80]] },
  { name = "B", position = [9, 9], movement = { model = "gauss-markov", speed = 3, memory = 0.5 } },
]
links = [{ between = ["A", "C"], attenuation = 90, unicast_loss = [0.5, 0] }]
events = [
  { at = 1, between = ["A", "C"], attenuation = 100 },
  { at = 2, between = ["B", "C"], unicast_loss = 1 },
  { at = 3, node = "B", position = [1, 2, 0] },
]
"""


def load(text):
    return scenario_from_text(text, "test.toml")


def test_every_key_is_written_back():
    assert load(scenario_to_toml(load(EVERY_KEY))) == load(EVERY_KEY)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("shadowing = 4", "range = 100", "does not go with `exponent`"),
        ("attenuation = 90", "attenuation = 90, loss = 0.1", "from which it follows"),
        ("attenuation = 90", 'rate = "6mbit"', "cannot have a `rate` on 802.11n"),
        ("fading = 2", "fading = 0.1", "1 is Rayleigh"),
        ('"gauss-markov"', '"bounce"', "memory needs model"),
        (", attenuation = 100", "", "loss is missing"),
    ],
)
def test_keys_that_contradict_are_refused(old, new, message):
    with pytest.raises(UserError, match=message):
        load(EVERY_KEY.replace(old, new))


def test_the_signal_falls_with_distance_in_three_dimensions():
    world = World(
        load("""
        radio = { exponent = 3 }
        nodes = [
          { name = "A", position = [0, 0] },
          { name = "B", position = [60, 0, 80], track = [[1, 60, 0, 80], [2, 60, 0, 2000]] },
        ]""")
    )
    assert (world.near["A"]["B"].attenuation_db, world.link_etx("A", "B")) == (100, 1)
    for _ in range(8):
        world.step_movers()
    assert world.links() == []


def test_shadowing_has_its_deviation_and_follows_the_seed():
    nodes = ", ".join(f"{{ name = {n}, position = [0, 0] }}" for n in range(30))
    scenario = load(f"radio.shadowing = 6\nnodes = [{nodes}]")
    one, again, other = ([k.attenuation_db for k in World(scenario, s).links()] for s in (1, 1, 2))
    assert one == again != other
    assert (fmean(one), stdev(one)) == pytest.approx((40, 6), abs=1)


def test_gauss_markov_stays_in_the_area_and_turns_less_with_more_memory():
    def mean_turn(memory):
        movement = f'{{ model = "gauss-markov", speed = [2, 6], memory = {memory} }}'
        node = f'{{ name = "A", position = [50, 50], movement = {movement} }}'
        world, places = World(load(f"area = 300\nradio.range = 9\nnodes = [{node}]")), []
        for _ in range(4000):
            world.step_movers()
            places.append(complex(*world.positions["A"]))
        assert all(0 <= at <= 300 for place in places for at in (place.real, place.imag))
        steps = [b - a for a, b in itertools.pairwise(places)]
        assert 4 * fmean(map(abs, steps)) == pytest.approx(4, rel=0.1)
        turns = (b / a for a, b in itertools.pairwise(steps))
        return fmean(abs(math.atan2(turn.imag, turn.real)) for turn in turns)

    assert 0 < mean_turn(0.95) < mean_turn(0.3) / 2


@pytest.mark.parametrize("medium", ["sim", pytest.param("veth", marks=pytest.mark.kernel)])
def test_frozen_routes_take_least_airtime_reach_lans_and_outlast_a_restart(medium):
    scenario = load("""
        duration = 4
        channel = { standard = "802.11g", rate = "54mbit" }
        nodes = ["S", { name = "D", lans = ["192.168.1.0/24", "fd00:1::/64"] },
                 { name = "A", lans = ["fd00:2::/64"] }]
        links = [{ between = ["S", "D"], rate = "6mbit" }, { between = ["S", "A"] },
                 { between = ["A", "D"] }]
        events = [{ at = 0.2, node = "A", action = "restart" }]
        flows = [{ source = "S", destination = "192.168.1.9", start = 2 },
                 { source = "fd00:2::9", destination = "fd00:1::9", start = 2 }]
        """)
    result = run_on(medium, scenario, RunOptions(router=load_router("frozen")))
    assert [flow.path for flow in result.flows] == [("S", "A", "D"), ("A", "D")]
    assert all(flow.delivered for flow in result.flows)
    assert (result.control_bytes, result.router) == (0, "frozen")


@pytest.mark.parametrize("medium", ["sim", pytest.param("veth", marks=pytest.mark.kernel)])
def test_a_weak_link_loses_long_packets_more_than_short_ones(medium):
    scenario = load("""
        duration = 4
        channel.retries = 0
        links = [{ between = ["S", "D"], attenuation = 109.5 }]
        flows = [{ source = "S", destination = "D", start = 1, size = 30, rate = "24kbit" },
                 { source = "S", destination = "D", start = 1, size = 1400, rate = "1mbit" }]
        """)
    short, long = run_on(medium, scenario, RunOptions(router=load_router("frozen"))).flows
    assert short.delivery > long.delivery + 0.2
    assert 0.1 < long.delivery < 0.55
