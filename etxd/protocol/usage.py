"""Takes the host's report of data packets to the routes and links that carried them."""

from collections.abc import Iterable, Mapping
from math import inf

from etxd.protocol.addresses import IPV6, Address, Link
from etxd.protocol.stack import Stack


def note(
    stack: Stack,
    sent_to: Iterable[Address],
    relayed_to: Iterable[Address],
    heard_from: Iterable[Address],
    delivered_from: Iterable[Address],
) -> None:
    way_to, load, peers = stack.prefixes.way, dict[Link, float](), []
    for addresses, sent in ((sent_to, True), (relayed_to, False)):
        counts = addresses if isinstance(addresses, Mapping) else dict.fromkeys(addresses, inf)
        for address, packets in counts.items():
            way = way_to(address)
            if way is None:
                continue
            load[way.link] = load.get(way.link, 0) + packets
            if way.route:
                stack.traffic.note_use(way.route, packets, sent=sent, ipv6=address >= IPV6)
                peers += [way.end] * sent
            elif prefix := stack.prefixes.match(address):
                stack.gateways.note_use(prefix)
    for link, packets in load.items():
        stack.watch.use(link, packets)
    for address in heard_from:
        if (way := way_to(address)) and way.route:
            stack.traffic.note_source(way.route)
    stack.demand.note_peers(peers, filter(None, map(stack.prefixes.node_of, delivered_from)))
