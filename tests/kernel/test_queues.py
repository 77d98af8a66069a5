"""Slow links behind a deep queue of the kernel's, which the daemon's own messages must share."""

import json
import socket
import time
from contextlib import suppress

import pytest

from tests.kernel import loads
from tests.kernel.rig import Stream, eventually

pytestmark = pytest.mark.kernel

DATAGRAM_BYTES = 1000


def shape(box, rate_bps, queue_s):
    shaper = f"tbf rate {rate_bps} burst 1600 limit {rate_bps * queue_s // 8}"
    box.run("tc", "qdisc", "add", "dev", "mesh0", "root", *shaper.split())


def queue_of(box):
    return json.loads(box.run("tc", "-j", "-s", "qdisc", "show", "dev", "mesh0"))[0]


def overload(source, sink, rate_bps, seconds):
    with source.socket() as sock, sink.socket(bind=("", 9)):
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1 << 20)
        sock.setblocking(False)
        start, gap_s = time.monotonic(), 8 * DATAGRAM_BYTES / rate_bps
        for n in range(round(seconds / gap_s)):
            time.sleep(max(0, start + n * gap_s - time.monotonic()))
            with suppress(OSError):
                sock.sendto(bytes(DATAGRAM_BYTES), (sink.address, 9))


def test_a_node_joins_1000_lans_over_20_kbit_without_filling_the_queue(rig):
    rate_bps, within_s, most_queue_s = 20_000, 20, 3
    *owners, relay, newcomer = boxes = [rig.box() for _ in range(4)]
    lans = loads.networks(2000)[::2]
    for n, owner in enumerate(owners):
        rig.link(owner, relay)
        loads.attach(owner, lans[n :: len(owners)])
    owners[0].ip("addr add 10.64.0.1/32 dev lo")
    rig.start(boxes, settings=loads.REDISTRIBUTE)
    eventually(lambda: loads.routed_networks(relay) == set(lans), "the relay to know the LANs")
    for box in (relay, newcomer):
        shape(box, rate_bps, queue_s=60)

    backlogs = []

    def knows_all():
        backlogs.append(queue_of(relay)["backlog"])
        return loads.routed_networks(newcomer) == set(lans)

    rig.link(relay, newcomer)
    with Stream(newcomer, owners[0], per_second=2) as stream:
        eventually(knows_all, "the newcomer to know the LANs")
        stream.flows(1)
    # In bytes, which a busy machine does not stretch as it does seconds.
    assert queue_of(relay)["bytes"] < rate_bps * within_s / 8
    assert max(backlogs) < rate_bps * most_queue_s / 8
    newcomer.reaches("10.64.0.1")


def test_no_link_is_lost_while_a_relays_queue_holds_8_s_of_an_overload(rig):
    rate_bps, queue_s = 200_000, 8
    source, relay, sink, other = boxes = [*rig.chain(3), rig.box()]
    rig.link(other, relay)
    rig.start(boxes)
    source.reaches(sink.address)
    shape(relay, rate_bps, queue_s)
    overload(source, sink, 4 * rate_bps, seconds=3)
    assert queue_of(relay)["backlog"] > 0.8 * rate_bps * queue_s / 8
    with Stream(other, sink, per_second=5) as stream:
        overload(source, sink, 2 * rate_bps, seconds=20)  # for longer than a silent link is kept
        stream.flows(1)
    assert [box.counter("neighbor_lost") for box in boxes] == [0] * len(boxes)
    assert relay.counter("neighbor_up") == 3
