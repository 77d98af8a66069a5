"""Writes each node's own capture of a line of nodes. Node 3 is 10.0.0.3."""

import ipaddress
import struct
from collections import defaultdict
from itertools import count, pairwise

from etxd.protocol.wire.codec import encode
from etxd.protocol.wire.messages import Check, Probe, RouteRequest
from tests.capture import frames
from tests.capture.story import address, dotted, summary

ICMP, TCP, UDP = 1, 6, 17


def mac(node):
    return b"\x02\0\0\0\0" + bytes([node])


def ip(source, destination, protocol, body, ttl, ip_id):
    ends = ipaddress.ip_address(source).packed + ipaddress.ip_address(destination).packed
    if ":" in source:
        return struct.pack("!IHBB", 6 << 28, len(body), protocol, ttl) + ends + body
    return struct.pack("!BxHH2xBB2x", 0x45, 20 + len(body), ip_id, ttl, protocol) + ends + body


def datagram(size=100, port=5001):
    return UDP, struct.pack("!4H", 50_000, port, size + 8, 0) + bytes(size)


def echo(number, size=56, reply=False):
    return ICMP, struct.pack("!BxHHH", 0 if reply else 8, 0, 1, number) + bytes(size)


def segment(offset, size, ack=1, flags=0x10, reply=False):
    ports = (80, 5000) if reply else (5000, 80)
    return TCP, struct.pack("!2HII2H4x", *ports, offset, ack, 0x5000 | flags, 512) + bytes(size)


def search(origin, target, number):
    return RouteRequest(
        request_id=number,
        originator=address(origin),
        originator_sequence=number,
        destination=address(target),
        destination_sequence=0,
        etx=0,
    )


class Line:
    """Probes and checks pass between neighbours for `seconds`. `heard` in ten probes arrive.

    `pairs` names the neighbours, where they are not those of a line.
    """

    def __init__(
        self, folder, nodes=4, seconds=30, announce=None, heard=lambda *ends: 10, pairs=None
    ):
        self.nodes = list(range(1, nodes + 1))
        links = set(map(frozenset, pairs or pairwise(self.nodes)))
        self.frames = defaultdict(list)
        self._folder, self._ids = folder, count(1)
        for second in range(seconds):
            for node in self.nodes:
                near = [n for n in self.nodes if {n, node} in links]
                probe = Probe(
                    probe_id=second % 256,
                    originator=address(node),
                    originator_sequence=0,
                    neighbours=tuple((address(n), heard(node, n)) for n in near),
                    extensions=(announce or {}).get(node, ()),
                )
                hearers = [n for n in near if second * 3 % 10 < heard(n, node)]
                self.message(second + node / 50, node, None, probe, hearers)
                for other in near:
                    self.message(second + 0.5, node, other, Check(check_id=0, reply=True), [other])
        for node in self.nodes:
            arp = struct.pack("!HHBBH6sI6xI", 1, 0x800, 6, 4, 1, mac(node), *[address(node)] * 2)
            self.frames[node].append((0.0, frames.MAC_ALL + mac(node) + b"\x08\x06" + arp))

    def message(self, time_s, sender, to, message, hearers):
        packet = frames.udp(encode(message), *dotted(sender, to or 255), ip_id=next(self._ids))
        self.hop(time_s, sender, to, packet, hearers)

    def hop(self, time_s, sender, to, packet, hearers):
        ethertype = b"\x08\x00" if packet[0] >> 4 == 4 else b"\x86\xdd"
        frame = (mac(to) if to else frames.MAC_ALL) + mac(sender) + ethertype + packet
        self.frames[sender].append((time_s, frame))
        for node in hearers:
            self.frames[node].append((time_s + 0.0005, frame))

    def send(self, time_s, path, content, ends=None, last_arrives=True):
        """Along `path`, from its first node to the line's last unless `ends` says otherwise."""
        ends, ip_id = ends or dotted(path[0], self.nodes[-1]), next(self._ids)
        hops = list(pairwise(path))
        for index, (sender, to) in enumerate(hops):
            arrives = last_arrives or index < len(hops) - 1
            packet = ip(*ends, *content, 64 - index, ip_id)
            self.hop(time_s + index / 1000, sender, to, packet, [to] * arrives)

    def write(self, nodes=None, clock=lambda node, time_s: time_s, keep=lambda *_: True):
        paths = []
        for node in nodes or self.nodes:
            kept = [(clock(node, t), f) for t, f in sorted(self.frames[node]) if keep(node, t, f)]
            paths.append(self._folder / f"node{node}.pcap")
            paths[-1].write_bytes(frames.pcap(kept))
        return paths

    def summary(self, *arguments, **keywords):
        return summary(*self.write(*arguments, **keywords))


def faults(result):
    """Each line of the verdict as its kind and the last bytes of the addresses that it blames."""
    return [
        (fault["kind"], *(int(node.rpartition(".")[2]) for spot in fault["at"] for node in spot))
        for fault in result["verdict"]["faults"]
    ]
