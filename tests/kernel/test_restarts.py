"""Daemons that stall, stop and start again, while packets flow."""

import json
import signal
import sys

import pytest

from tests.kernel.rig import Stream, eventually
from tests.kernel.world import CLIENT, GATEWAY, SERVER, outside_of

pytestmark = pytest.mark.kernel

PER_SECOND = 50  # a stream's packets, which these tests use as their clock


def wait(stream, seconds):
    end = stream.sent + seconds * PER_SECOND
    eventually(lambda: stream.sent >= end, "time to pass", deadline_s=45 + 2 * seconds)


def test_traffic_flows_on_while_the_only_relays_daemon_is_stopped(rig):
    a, relay, c = boxes = rig.chain(3)
    rig.start(boxes)
    with Stream(a, c) as forth, Stream(c, a) as back:
        forth.flows(100)
        for pause_s in (3, 8):
            relay.daemon.send_signal(signal.SIGSTOP)
            wait(forth, pause_s)
            relay.daemon.send_signal(signal.SIGCONT)
            wait(forth, 3)
        assert (forth.lost(), back.lost()) == (0, 0)
    assert "lost the link" not in a.log + c.log  # or the packets were only held until it woke


def test_a_request_that_waited_through_a_long_stall_makes_no_loop_and_no_storm(rig):
    a, b, stalled, d = boxes = rig.chain(4)
    rig.link(a, stalled)
    rig.start(boxes)
    stalled.daemon.send_signal(signal.SIGSTOP)
    with Stream(a, d) as stream:
        wait(stream, 41)
        sent = [box.counter("bytes_sent") for box in (a, b, d)]
        stalled.daemon.send_signal(signal.SIGCONT)
        stream.flows(150)
    assert stalled.ask("status")["dropped"]["stale"] > 0
    assert stalled.way_to(d.address)[0] == d.address
    assert all(
        box.counter("bytes_sent") - n < 15_000 for box, n in zip((a, b, d), sent, strict=True)
    )


# The daemon stands still, once, before it carries out a batch with a route and a datagram in it.
STALLING = """
import runpy, sys, time
from etxd.daemon.effects import Effects
from etxd.protocol.actions import InstallRoute, Send
real = Effects.carry_out
def stalling(effects, batch, *more):
    if {InstallRoute, Send} <= set(map(type, batch)):
        Effects.carry_out = real
        time.sleep(1)
    real(effects, batch, *more)
Effects.carry_out = stalling
sys.argv = sys.argv[3:]
runpy.run_module("etxd", run_name="__main__")
"""


def test_a_stall_in_mid_batch_drops_its_datagrams_and_keeps_its_routes(rig):
    a, b, c = rig.chain(3)
    a.launch()
    b.launch(under=[sys.executable, "-c", STALLING])
    c.launch()
    a.reaches(c.address)
    assert b.counter("sends_too_late") > 0
    assert b.mesh_routes() == {route["destination"]: route["next_hop"] for route in b.ask("routes")}


@pytest.mark.parametrize("packets_before", [5, 500])
def test_a_relay_that_stops_loses_no_packet_where_there_is_a_detour(rig, packets_before):
    a, b, d = rig.chain(3)
    c = rig.box()
    rig.link(a, c, d)
    rig.start([a, b, c, d])
    with Stream(a, d, per_second=200) as forth, Stream(d, a, per_second=200) as back:
        forth.flows(packets_before)
        relay = b if a.way_to(d.address)[0] == b.address else c
        assert relay.stop() == 0
        assert (forth.lost(), back.lost()) == (0, 0)


@pytest.mark.parametrize("role", ["client", "relay", "gateway"])
def test_a_node_that_restarts_has_forgotten_nothing(rig, role):
    """A cold start would have no routes yet. The gap itself is a benchmark's figure."""
    boxes = dict(zip(("client", "relay", "gateway"), rig.chain(3), strict=True))
    client, _, gateway = boxes.values()
    outside = outside_of(rig, gateway)
    gateway.ip("addr add 192.168.5.1/24 dev lo")

    def launch(box):
        offers = f'uplink_probes = "{SERVER}"\nredistribute = "192.168.0.0/16"'
        more = offers if box is gateway else ""
        box.launch(
            *(GATEWAY if box is gateway else ["mesh0"]),
            "--key-file",
            "/run/keys",
            settings=f"{CLIENT}\n{more}",
        )

    for box in boxes.values():
        box.write("keys", "k" * 32)
        launch(box)
    client.reaches(SERVER)
    box = boxes[role]
    with Stream(client, outside, SERVER) as uplink, Stream(client, gateway, "192.168.5.1") as lan:
        lan.flows(100)
        routes, networks = box.mesh_routes(), len(box.ask("networks"))
        assert box.stop() == 0
        (snapshot,) = box.directory.glob("state/snapshot-*")
        launch(box)
        box.wait_until_ready()
        assert not snapshot.exists()
        # A LAN's route follows as soon as the next hop confirms what it knows.
        assert box.mesh_routes().items() >= {e for e in routes.items() if "/" not in e[0]}
        assert len(box.ask("networks")) == networks
        uplink.flows()
        lan.flows()
    assert "not announcing" not in gateway.log


def test_a_slow_restart_keeps_an_idle_route_and_the_rating_of_its_link(rig):
    """The neighbour must not count the probes that a stopped daemon never sent as lost."""
    a, b, c = boxes = rig.chain(3)
    rig.start(boxes, settings="probe_interval = 0.5")
    with Stream(b, c) as clock:
        a.ask("discover", address=c.address)
        assert a.stop() == 0
        wait(clock, 3)
        a.start(settings="probe_interval = 0.5")
        wait(clock, 3)
    assert a.mesh_routes().get(c.address) == b.address
    assert a.ask("neighbors")[0]["forward_delivery"] > 0.8


# The kernel abandons a listing if its list changes meanwhile, as when IPv6 addresses settle.
INTERRUPTED = """
import runpy, sys
from etxd.linux import datapath
from etxd.linux.system import netlink
real, failures = datapath.read_host, [netlink.DumpInterrupted()] * 3
def read_host():
    if failures:
        raise failures.pop()
    return real()
datapath.read_host = read_host
sys.argv = sys.argv[3:]
runpy.run_module("etxd", run_name="__main__")
"""


def test_a_restart_is_not_ready_before_it_has_read_the_host(rig):
    a, b = boxes = rig.chain(2)
    rig.start(boxes)
    a.reaches(b.address)
    assert a.stop() == 0
    a.start(under=[sys.executable, "-c", INTERRUPTED])
    last_life = a.log.rpartition(" started: ")[0].rpartition(" started: ")[2]
    assert "routing on mesh0" in last_life
    assert b.address in a.mesh_routes()


@pytest.mark.parametrize("change", [{"boot": "another"}, {"version": 2}, {"sequence": 7}, None])
def test_a_snapshot_of_another_boot_or_a_damaged_one_gives_a_cold_start(rig, change):
    a, b = boxes = rig.chain(2)
    rig.start(boxes)
    a.reaches(b.address)
    rig.cut(a, b)
    assert a.stop() == 0
    (snapshot,) = a.directory.glob("state/snapshot-*")
    text = snapshot.read_text()
    snapshot.write_text(json.dumps(json.loads(text) | change) if change else text[:-9])
    a.start()
    assert a.ask("neighbors") == a.ask("routes") == []
    assert not snapshot.exists()
    rig.link(a, b)
    a.reaches(b.address)
