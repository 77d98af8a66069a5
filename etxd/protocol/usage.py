"""Takes the host's report of data packets to the routes and links that carried them."""

from collections.abc import Iterable, Mapping
from math import inf

from etxd.protocol.addresses import Address, Link
from etxd.protocol.etxd_stack import EtxdStack
from etxd.protocol.stack import RfcStack


def note(
    stack: RfcStack,
    sent_to: Iterable[Address],
    relayed_to: Iterable[Address],
    heard_from: Iterable[Address],
    delivered_from: Iterable[Address],
) -> None:
    way_to, load = stack.forwarding.way, dict[Link, float]()
    for addresses, sent in ((sent_to, True), (relayed_to, False)):
        counts = addresses if isinstance(addresses, Mapping) else dict.fromkeys(addresses, inf)
        for address, packets in counts.items():
            if way := way_to(address):
                prefix, route = way
                load[route.link] = load.get(route.link, 0) + packets
                route.carries = None if prefix.address == route.destination else prefix
                stack.traffic.note_use(route, packets, sent=sent)
    for link, packets in load.items():
        stack.neighbours.use(link, packets)
    for way in filter(None, map(way_to, heard_from)):
        stack.traffic.note_source(way.route)
    if isinstance(stack, EtxdStack):
        stack.self_adverts.note_peers(filter(None, map(stack.forwarding.node_of, delivered_from)))
