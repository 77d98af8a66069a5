"""The link layer and the applications, with no routing."""

import itertools
import random
from collections import Counter
from statistics import fmean

import pytest

from etxlab.media.sim.air import Air
from etxlab.media.sim.clock import Clock
from etxlab.media.sim.contention import SharedAir
from etxlab.media.sim.frames import VOICE, Datagram, Frame, Packet
from etxlab.media.sim.tcp import TcpTraffic
from etxlab.scenarios import phy
from etxlab.scenarios.model import Channel, Flow, Link, Node, Scenario
from etxlab.scenarios.world import World

MANY = 4000


class Bench:
    def __init__(self, *links, **channel):
        channel = Channel(**{"queue": MANY, "queue_timeout_s": 0, **channel})
        world = World(Scenario("", 1, tuple(map(Node, "abc")), links, channel=channel))
        self.clock = Clock()
        self.arrived = []
        self.dropped = Counter()
        air = SharedAir if channel.shared else Air
        self.air = air(self.clock, world, channel, random.Random(1), self.deliver, self.drop)
        for name in "abc":
            self.air.switch_on(name)

    def deliver(self, name, frame):
        self.arrived.append((name, frame, self.clock.now))

    def drop(self, frame, reason):
        self.dropped[reason] += 1

    def send(self, sender, receiver, count=MANY, size=540):
        frames = [
            Frame(sender, receiver, Datagram(1, 2, b"\5", 1), size, access=VOICE)
            for _ in range(count)
        ]
        for frame in frames:
            self.air.send(frame)
        return frames

    def run(self):
        """How many frames each node got from each other."""
        self.clock.run_until(self.clock.now + 1e4)
        return Counter(frame.sender + name for name, frame, _ in self.arrived)


@pytest.mark.parametrize(
    ("qos", "to", "places"), [(False, "b", []), (True, "b", [1, 2]), (True, None, [])]
)
def test_with_qos_only_unicast_messages_pass_a_full_queue(qos, to, places):
    bench = Bench(Link("a", "b"), qos=qos, queue=10)
    for number in range(10):
        bench.air.send(Frame("a", "b", Packet(1, 2, 17, 9, 9, 540, number, 0), 540))
    messages = bench.send("a", to, 2)
    bench.run()
    order = [id(frame) for _, frame, _ in bench.arrived]
    assert [order.index(id(each)) for each in messages if id(each) in order] == places


def test_broadcasts_are_lost_by_direction_and_never_retried():
    bench = Bench(Link("a", "b", (0.1, 0.6)), Link("a", "c", (1, 0)))
    bench.send("a", None)
    bench.send("b", None)
    assert bench.run() == pytest.approx({"ab": 0.9 * MANY, "ba": 0.4 * MANY}, rel=0.05)


def test_unicast_takes_as_many_tries_as_the_links_etx_and_arrives_once():
    bench = Bench(Link("a", "b", (0.5, 0.2)), retries=100)
    frames = bench.send("a", "b")
    assert bench.run() == {"ab": MANY}
    assert sum(frame.tries for frame in frames) / MANY == pytest.approx(1 / (0.5 * 0.8), rel=0.05)


def test_retries_run_out():
    bench = Bench(Link("a", "b", (0.5, 0)), retries=1)
    bench.send("a", "b")
    assert bench.run()["ab"] == MANY - bench.dropped["lost on a link"]
    assert bench.dropped["lost on a link"] == pytest.approx(MANY / 4, rel=0.08)


def test_a_full_queue_drops():
    bench = Bench(Link("a", "b"), queue=10)
    bench.send("a", "b", 25)
    assert (bench.run(), bench.dropped) == ({"ab": 10}, {"queue full": 15})


def test_a_link_has_its_rate_and_its_delay():
    bench = Bench(Link("a", "b", delay_s=0.25, rate_bps=554 * 8))
    bench.send("a", "b", 2)
    bench.run()
    assert [at_s for *_, at_s in bench.arrived] == pytest.approx([1.25, 2.25])


def test_a_node_that_goes_off_sends_no_more():
    bench = Bench(Link("a", "b"))
    bench.send("a", "b", 5)
    bench.air.switch_off("a")
    bench.air.switch_on("a")
    assert (bench.run(), bench.dropped) == ({}, {"node off": 5})


@pytest.mark.parametrize("reorder", [0, 0.3])
def test_reordering(reorder):
    bench = Bench(Link("a", "b"), reorder=reorder)
    frames = bench.send("a", "b", 100)
    assert bench.run() == {"ab": 100}
    assert ([frame for _, frame, _ in bench.arrived] == frames) == (reorder == 0)


def test_duplication():
    bench = Bench(Link("a", "b"), duplicate=0.25)
    bench.send("a", "b")
    assert bench.run()["ab"] == pytest.approx(1.25 * MANY, rel=0.03)


def test_senders_in_range_take_turns_and_hidden_ones_collide():
    def broadcast_from_both_ends(*more_links, shared):
        bench = Bench(Link("a", "b"), Link("b", "c"), *more_links, shared=shared)
        bench.send("a", None, 200)
        bench.send("c", None, 200)
        heard = bench.run()
        return heard["ab"] + heard["cb"], max((at_s for *_, at_s in bench.arrived), default=0)

    alone, alone_s = broadcast_from_both_ends(shared=False)
    in_turns, in_turns_s = broadcast_from_both_ends(Link("a", "c"), shared=True)
    assert alone == 400
    assert 340 < in_turns < 400  # back-offs that end in the same slot collide
    assert in_turns_s == pytest.approx(2 * alone_s, rel=0.15)
    assert broadcast_from_both_ends(shared=True)[0] < 100


@pytest.mark.parametrize(("timeout_s", "last_s"), [(0.5, 0.5), (0, 3.1)])
def test_a_shared_channel_drops_what_has_waited_too_long(timeout_s, last_s):
    bench = Bench(Link("a", "b"), shared=True, queue_timeout_s=timeout_s)
    bench.send("a", "b", 1000)
    assert bench.run()["ab"] + bench.dropped["queue timeout"] == 1000
    assert bench.arrived[-1][2] == pytest.approx(last_s, rel=0.05)
    busy_ms = [bench.air.read_driver(name).survey_ms[1] for name in "abc"]
    assert busy_ms == pytest.approx([880 * last_s, 880 * last_s, 0], rel=0.05)


@pytest.mark.parametrize("shared", [False, True])
def test_a_link_can_lose_only_unicast_one_way(shared):
    bench = Bench(Link("a", "b", unicast_loss=(1, 0)), shared=shared)
    heard = []
    for sender, receiver in (("a", "b"), ("a", None), ("b", "a")):
        bench.arrived.clear()
        bench.send(sender, receiver, 20)
        heard.append(bench.run().total())
    assert heard == [0, 20, 20]
    report = bench.air.read_driver("a").stations["b"]
    assert (report.sent, report.retries, report.failed, report.signal_dbm) == (20, 120, 20, -50)


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize("fading", [0, 1])
def test_a_weak_signal_loses_more_long_frames_and_more_fast_ones(shared, fading):
    def loss(size, rate_bps):
        link = Link("a", "b", attenuation_db=109.5)
        bench = Bench(link, shared=shared, fading=fading, rate_bps=rate_bps)
        bench.send("a", None, 1000, size)
        lost = 1 - bench.run()["ab"] / 1000
        rate = phy.rate_of(phy.STANDARDS["802.11b"], rate_bps)
        foreseen = phy.frame_loss(bench.air.channel, 109.5, rate, size + phy.MAC_BYTES)
        assert lost == pytest.approx(foreseen, abs=0.05)
        return lost

    assert loss(50, 2_000_000) < loss(1500, 2_000_000) - 0.1
    assert loss(1500, 1_000_000) < loss(1500, 2_000_000) - 0.1


def test_bursts_keep_the_share_that_is_lost_and_gather_it():
    def losses(burst_s):
        bench = Bench(Link("a", "b", (0.3, 0)), burst_s=burst_s)
        frames = bench.send("a", None)
        assert bench.run()["ab"] == pytest.approx(0.7 * MANY, rel=0.1)
        heard = {id(frame) for _, frame, _ in bench.arrived}
        runs = itertools.groupby(id(frame) in heard for frame in frames)
        return fmean(len(list(run)) for arrived, run in runs if not arrived)

    assert losses(0) < 2 < 8 < losses(0.03)


@pytest.mark.parametrize(("attenuation_db", "mbit"), [(70, 65), (92, 39), (99, 19.5), (105, 6.5)])
def test_minstrel_finds_the_fastest_rate_that_the_signal_bears(attenuation_db, mbit):
    link = Link("a", "b", attenuation_db=attenuation_db)
    bench = Bench(link, standard="802.11n", rate_bps=6_000_000, shared=True)
    bench.send("a", "b", 2000, 1500)
    assert bench.run() == {"ab": 2000}
    assert bench.air.stations["a"]["b"].minstrel.chain[0].bps == mbit * 1e6


@pytest.mark.parametrize(
    ("rate_bps", "loss", "least_bps", "most_bps"),
    [(None, 0, 1.7e6, 2e6), (500_000, 0, 490e3, 510e3), (None, 0.2, 1e3, 500e3)],
)
def test_tcp_fills_a_link_keeps_to_its_rate_and_backs_off(rate_bps, loss, least_bps, most_bps):
    bench = Bench(Link("a", "b", (loss, 0), 0.01, 2_000_000), queue=30, retries=0)
    bench.air._deliver = lambda name, frame: frame.payload.on_arrival(frame.payload, name)

    def send(name, packet):
        bench.air.send(Frame(name, "b" if name == "a" else "a", packet, packet.size))

    flow = Flow("a", "b", rate_bps=rate_bps, size=1448, protocol="tcp")
    traffic = TcpTraffic(flow, (1, 2), 20, bench.clock, send)
    bench.run()
    assert least_bps < sum(size for _, size in traffic.samples.transfers) * 8 / 20 < most_bps
