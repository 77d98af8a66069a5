"""Floods, sweeps and large tables. The figures come from benchmarks/limits.py."""

import pytest

from tests.kernel import loads
from tests.kernel.rig import Stream, eventually

pytestmark = pytest.mark.kernel

MAX_GROWTH_KB = 5000
MAX_FLOOD_GROWTH_KB = 8000  # for three loads in turn, with the table of discoveries full
MAX_LOG_LINES = 75  # one for each thousand packets of the three loads


def test_a_flow_outlasts_floods_and_a_sweep(rig):
    source, relay, sink, flooder = loads.flow_past_a_flooder(rig)
    with Stream(source, sink) as stream:
        stream.flows()
        resident_kb, lines = relay.resident_kb(), relay.log.count("\n")
        loads.send_as_neighbour(flooder, relay, loads.malformed(4000))
        loads.send_as_neighbour(flooder, relay, loads.made_up(6000))
        loads.sweep(relay, seconds=3)
        assert stream.lost() <= stream.sent / 100
    # Both loads reached it. What a busy machine gives it no time to read, the kernel drops.
    assert relay.counter("dropped") > 100
    assert relay.counter("packets_held") > 100
    assert relay.resident_kb() - resident_kb <= MAX_FLOOD_GROWTH_KB
    assert relay.log.count("\n") - lines <= MAX_LOG_LINES
    relay.reaches(flooder.address)


def test_held_packets_are_bounded(rig):
    box, _ = boxes = rig.chain(2)
    rig.start(boxes)
    resident_kb = box.resident_kb()
    with box.socket() as sock:

        def overflowing():
            for n in range(500):
                sock.sendto(bytes(1400), (f"10.0.0.{100 + n % 10}", 9))
            return box.counter("packets_dropped") > 3000

        eventually(overflowing, "the queue to overflow")
    assert box.resident_kb() - resident_kb <= MAX_GROWTH_KB


def test_ten_thousand_routes_are_installed_repaired_and_removed(rig):
    node, neighbour = loads.ready_for_many_routes(rig)
    loads.fill_table(node, neighbour, 10_000)
    with Stream(neighbour, node) as stream:
        stream.flows()
        node.ip("route flush table 654")
        eventually(lambda: len(node.mesh_routes()) >= 10_000, "the routes to be put back")
        assert stream.lost() == 0
    assert node.stop() == 0
    assert node.mesh_routes() == {}
