"""Bounded loads on a daemon, for the tests of its limits and for benchmarks/limits.py."""

import random
import socket
import time
from contextlib import suppress

from etxd.protocol.addresses import format_address, parse_address
from etxd.protocol.settings import MAX_MESH_NETWORKS
from etxd.protocol.wire import codec
from etxd.protocol.wire.extensions import Kept
from etxd.protocol.wire.messages import PORT, Probe, RouteError, RouteReply, RouteRequest
from tests.kernel.rig import eventually

MESH = parse_address("10.0.0.0")  # a /16, in which the boxes have the first few addresses
FIRST_UNUSED = MESH + 256
BURST = 20
REDISTRIBUTE = 'ipv6 = true\nredistribute = ["10.64.0.0/10 le 24", "fd00::/16"]'
UNLIMITED = """message_rate = 100_000
new_route_rate = 100_000
route_timeout = 3600
max_routes = 30_000"""  # routes are kept for long only while the table is under half full
FILL_STEP = 250  # replies sent before the daemon is waited for: it drops those that get old


def send_as_neighbour(box, target, datagrams, per_second=2000, ttl=30):
    """Send from port 654, beside the box's own daemon, so that they come from a real neighbour."""
    with box.socket(socket.SOCK_RAW, socket.IPPROTO_UDP) as raw:
        raw.setsockopt(socket.SOL_SOCKET, socket.SO_DONTROUTE, 1)
        raw.setsockopt(socket.IPPROTO_IP, socket.IP_TTL, ttl)
        start = time.monotonic()
        for n, data in enumerate(datagrams):
            header = b"".join(field.to_bytes(2) for field in (PORT, PORT, 8 + len(data), 0))
            raw.sendto(header + data, (target.address, 0))
            if n % BURST == 0:
                time.sleep(max(0, start + n / per_second - time.monotonic()))


def malformed(total):
    chance = random.Random(1)
    for _ in range(total):
        yield bytes([chance.randint(0, 10)]) + chance.randbytes(chance.choice([0, 3, 21, 29, 900]))


def made_up(total):
    """Well-formed messages of each kind about nodes that do not exist."""
    chance = random.Random(2)
    for n in range(total):
        one, other = (FIRST_UNUSED + chance.randrange(65_000) for _ in range(2))
        route = {"destination": one, "destination_sequence": n, "originator": other, "etx": 10_000}
        choices = [
            RouteRequest(request_id=n, originator_sequence=n, **route),
            RouteReply(lifetime_ms=10_000, **route),
            RouteError(unreachable=((one, n), (other, n))),
            Probe(probe_id=n % 256, originator=one, originator_sequence=n),
        ]
        yield codec.encode(choices[n % len(choices)])


def replies_from(numbers, asker, sequence=1):
    """A reply from each made-up node, which gives the receiver a lasting route to it."""
    for number in numbers:
        yield codec.encode(
            RouteReply(
                destination=FIRST_UNUSED + number,
                destination_sequence=sequence,
                originator=parse_address(asker.address),
                lifetime_ms=7_200_000,
                hop_count=1,
                etx=10_000,
                extensions=(Kept(ipv6=False, period_s=0),),
            )
        )


def sweep(box, seconds):
    """Send one datagram to every unused address of the /16, spread over this time."""
    with box.socket() as sock:
        sock.setblocking(False)
        start = time.monotonic()
        for n, address in enumerate(range(FIRST_UNUSED, MESH + 0xFFFF)):
            with suppress(OSError):
                sock.sendto(b"anyone there?", (format_address(address), 9))
            if n % 100 == 0:
                time.sleep(max(0, start + seconds * n / 0xFFFF - time.monotonic()))


def flow_past_a_flooder(rig):
    """A source, a relay, a sink, and one more neighbour of the relay."""
    boxes = [*rig.chain(3, netmask=16), rig.box(netmask=16)]
    rig.link(boxes[1], boxes[3])
    rig.start(boxes)
    return boxes


def ready_for_many_routes(rig):
    boxes = rig.chain(2, netmask=16)
    rig.start(boxes, settings=UNLIMITED)
    return boxes


def fill_table(node, neighbour, routes):
    def full():
        present = {parse_address(address) - FIRST_UNUSED for address in node.mesh_routes()}
        missing = sorted(set(range(routes)) - present)
        for start in range(0, len(missing), FILL_STEP):
            replies = replies_from(missing[start : start + FILL_STEP], node)
            send_as_neighbour(neighbour, node, replies, per_second=5000)
            node.ask("neighbors")
        return not missing

    eventually(full, f"{routes} routes", deadline_s=120)


def networks(count):
    """Every second one is IPv6."""
    pairs = ((f"10.{64 + n // 256}.{n % 256}.0/24", f"fd00:{n + 1:x}::/64") for n in range(count))
    return [prefix for pair in pairs for prefix in pair][:count]


def attach(box, prefixes):
    """As static routes, for `REDISTRIBUTE` to announce."""
    box.ip(*(f"route add blackhole {prefix}" for prefix in prefixes))


def routed_networks(box):
    """The learned networks in the kernel's table."""
    lines = box.run("ip", "route", "show", "table", "all", "proto", "65").splitlines()
    return {line.split()[0] for line in lines if line.startswith(("10.", "fd00"))} & NETWORKS


NETWORKS = set(networks(MAX_MESH_NETWORKS))
