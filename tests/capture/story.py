"""Writes a capture message by message, and runs `etxd inspect` on it. Node 3 is 10.0.0.3."""

import contextlib
import io
import json

from etxd.cli import main
from etxd.protocol.numbers import UNIT
from etxd.protocol.wire.codec import encode
from etxd.protocol.wire.codes import sign
from etxd.protocol.wire.messages import Probe, RouteError, RouteReply, RouteRequest
from tests.capture import frames

ALL = 255


def address(node):
    return 0x0A000000 + node


def dotted(*nodes):
    return [None if node is None else f"10.0.0.{node}" for node in nodes]


def inspect(*arguments):
    """The exit status, standard output and standard error."""
    out, errors = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(errors):
        status = main(["inspect", *map(str, arguments)])
    return status, out.getvalue(), errors.getvalue()


def listed(*arguments):
    status, out, errors = inspect("--json", *arguments)
    assert status == 0, errors
    return [json.loads(line) for line in out.splitlines()]


def summary(*arguments):
    (result,) = listed("--summary", *arguments)
    return result


def kinds(result):
    return sorted(finding["kind"] for finding in result["trouble"])


class Story:
    def __init__(self, path):
        self.path = path
        self._frames = []

    def send(self, time_s, sender, to, message, *, ttl=1, key=None):
        data = message if isinstance(message, bytes) else encode(message)
        if key:
            data = sign(key, address(sender), address(to), data)
        packet = frames.udp(data, *dotted(sender, to), ttl=ttl, ip_id=len(self._frames) + 1)
        self._frames.append((time_s, packet))

    def probe(self, time_s, node, heard, *, sequence=0, extensions=(), key=None):
        probe = Probe(
            probe_id=int(time_s) % 256,
            originator=address(node),
            originator_sequence=sequence,
            neighbours=tuple((address(n), count) for n, count in heard.items() if count),
            extensions=extensions,
        )
        self.send(time_s, node, ALL, probe, key=key)

    def probes(self, seconds, links):
        """`links` gives, for each pair of nodes, the probes out of ten that arrive each way."""
        heard = {}
        for (a, b), (there, back) in links.items():
            heard.setdefault(b, {})[a] = there
            heard.setdefault(a, {})[b] = back
        for second in seconds:
            for node, counts in heard.items():
                self.probe(second + node / 100, node, counts)

    def request(self, time_s, sender, origin, target, number, hops=0, *, ttl=35, **fields):
        request = RouteRequest(
            request_id=number,
            originator=address(origin),
            destination=address(target),
            destination_sequence=0,
            hop_count=hops,
            **{"originator_sequence": 0, "etx": hops * UNIT, **fields},
        )
        self.send(time_s, sender, ALL, request, ttl=ttl - hops)

    def reply(self, time_s, path, number=0, costs=None, extensions=lambda hops: ()):
        """Back along `path`, a millisecond a hop. `costs` are its links' ETX, from its start."""
        costs = [1] * (len(path) - 1) if costs is None else costs
        for hops in range(len(path) - 1):
            reply = RouteReply(
                originator=address(path[0]),
                destination=address(path[-1]),
                destination_sequence=number,
                hop_count=hops,
                lifetime_ms=5000,
                etx=round(UNIT * sum(costs[len(costs) - hops :])) if costs else None,
                extensions=extensions(hops),
            )
            self.send(time_s + hops / 1000, path[-1 - hops], path[-2 - hops], reply, ttl=35)

    def error(self, time_s, sender, lost, number=1, **fields):
        error = RouteError(unreachable=((address(lost), number),), **fields)
        self.send(time_s, sender, ALL, error)

    def write(self):
        in_order = sorted(self._frames, key=lambda frame: frame[0])
        self.path.write_bytes(frames.pcap(in_order, frames.RAW_IP))
        return self.path

    def summary(self, *arguments):
        return summary(self.write(), *arguments)
