"""Golden traces of hop count and the paper's behaviour, each line worked out from RFC 3561.

A line is the time in tenths of a second, the sender and the receiver, then the message. Jitter is
under a tenth. A trace holds every message but the beacons, so none of etxd's own can hide.
"""

import pytest

from etxd.protocol.wire.extensions import Age, Issued
from etxd.protocol.wire.messages import Probe, RouteError, RouteReply, RouteRequest
from tests.protocol.mesh import Mesh, line

BASELINES = {"hops": {"metric": "hops"}, "paper": {"behaviour": "paper"}}


def trace(mesh, since_s, senders=None):
    lines = []
    for sent in mesh.sent:
        message = sent.message
        if isinstance(message, Probe) or (isinstance(message, RouteReply) and message.is_hello):
            continue
        assert all(isinstance(each, Age | Issued) for each in message.extensions)
        if senders is None or sent.sender in senders:
            tenths = int(10 * (sent.at - since_s) + 0.01)
            head = f"{tenths / 10} {sent.sender}>{sent.receiver or '*'} {message.NAME}"
            lines.append(" ".join([head, *fields(mesh, sent)]))
    return lines


def fields(mesh, sent):
    message = sent.message
    if isinstance(message, RouteError):
        return [f"{mesh.name[address]}#{number}" for address, number in message.unreachable]
    if not isinstance(message, RouteRequest | RouteReply):
        return []
    unknown = isinstance(message, RouteRequest) and message.unknown_sequence
    destination = mesh.name.get(message.destination, str(message.destination & 255))
    words = [f"{destination}#{'?' if unknown else message.destination_sequence}"]
    if isinstance(message, RouteRequest):
        words += [f"from #{message.originator_sequence} ttl {sent.ttl}"]
    etx = [] if message.etx is None else [f"etx {message.etx / 10_000:g}"]
    return [*words, f"hops {message.hop_count}", *etx]


@pytest.mark.parametrize("name", BASELINES)
def test_two_discoveries_each_back_off_as_section_6_3_says(name):
    """NET_TRAVERSAL_TIME is 2.8 s and doubles, and there are RREQ_RETRIES = 2 more tries."""
    mesh = Mesh("S-A", expanding_ring=False, **BASELINES[name]).warm()
    for absent in ("10.0.9.8", "10.0.9.9"):
        mesh.send("S", absent)
    mesh.run(30)
    tail = " hops 0" + " etx 0" * (name == "paper")
    assert trace(mesh, 20, "S") == [
        "0.0 S>* RREQ 8#? from #1 ttl 35" + tail,
        "0.0 S>* RREQ 9#? from #2 ttl 35" + tail,
        "2.8 S>* RREQ 8#? from #3 ttl 35" + tail,
        "2.8 S>* RREQ 9#? from #4 ttl 35" + tail,
        "8.4 S>* RREQ 8#? from #5 ttl 35" + tail,
        "8.4 S>* RREQ 9#? from #6 ttl 35" + tail,
    ]


def found_and_broken(settings):
    mesh = Mesh(line("SABD"), destination_only=True, **settings).warm()
    mesh.flow("S", "D")
    mesh.run(5)
    found = trace(mesh, 20)
    mesh.forget().set_loss("B-D", 1)
    mesh.run_until(lambda: mesh.route("S", "D") is None, 3)
    first_s = mesh.messages(RouteError, "B")[0].at
    return found, [each for each in trace(mesh, first_s, "AB") if "RERR" in each]


def test_hop_count_finds_a_route_and_reports_its_loss():
    found, broken = found_and_broken(BASELINES["hops"])
    assert found == [
        "0.0 S>* RREQ D#? from #1 ttl 1 hops 0",  # §6.4: TTL_START; §6.1: the number goes up first
        "0.2 S>* RREQ D#? from #2 ttl 3 hops 0",  # after RING_TRAVERSAL_TIME, 0.24 s
        "0.2 A>* RREQ D#? from #2 ttl 2 hops 1",  # §6.5
        "0.2 B>* RREQ D#0 from #2 ttl 1 hops 2",  # §6.5: it has D's number from a HELLO
        "0.2 D>B RREP D#0 hops 0",  # §6.6.1: no greater number was asked for
        "0.2 B>D RREP-ACK",  # §6.7
        "0.2 B>A RREP D#0 hops 1",
        "0.2 A>B RREP-ACK",
        "0.2 A>S RREP D#0 hops 2",
        "0.2 S>A RREP-ACK",
    ]
    # §6.11: the number goes up by one, and one precursor is told by unicast.
    assert broken == ["0.0 B>A RERR D#1", "0.0 A>S RERR D#1"]


def test_the_papers_behaviour_does_the_same_with_etx():
    found, broken = found_and_broken(BASELINES["paper"])
    assert found == [
        "0.0 S>* RREQ D#? from #1 ttl 1 hops 0 etx 0",
        "0.2 S>* RREQ D#? from #2 ttl 3 hops 0 etx 0",
        "0.2 A>* RREQ D#? from #2 ttl 2 hops 1 etx 1",  # the paper's §III.C: each adds its link
        "0.2 B>* RREQ D#? from #2 ttl 1 hops 2 etx 2",
        "0.2 D>B RREP D#1 hops 0 etx 0",  # a new number, for the loop argument
        "0.2 B>A RREP D#1 hops 1 etx 1",
        "0.2 A>S RREP D#1 hops 2 etx 2",
    ]
    assert broken == ["0.0 B>A RERR D#2", "0.0 A>S RERR D#2"]
