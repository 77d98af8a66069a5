"""The flood of a RREQ as RFC 3561 §6.5 has it: each node rebroadcasts, after a little jitter."""

from collections.abc import Callable
from dataclasses import replace

from etxd.protocol.addresses import Address
from etxd.protocol.aodv.entries import MAX_PASSES, RreqEntry
from etxd.protocol.limits import Recent
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import newest, successor
from etxd.protocol.table.adverts import Advert, Adverts
from etxd.protocol.table.offers import Offer
from etxd.protocol.table.routes import Move, RouteTable
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.extensions import Extension
from etxd.protocol.wire.messages import RouteRequest

MAX_ENTRIES = 4096
JITTER_S = 0.010  # neighbours that rebroadcast together would collide
FIRST_MEMORY_S = 15.0


class Flooding:
    """RFC 3561's. The default behaviour's is in `extras/floods.py`."""

    def __init__(
        self, node: LocalNode, outbox: Outbox, routes: RouteTable, adverts: Adverts
    ) -> None:
        self._node = node
        self._outbox = outbox
        self._routes = routes
        self._adverts = adverts
        self._entries: Recent[tuple[Address, int], RreqEntry] = Recent(MAX_ENTRIES)

    def get(self, request: RouteRequest) -> RreqEntry | None:
        return self._entries.get((request.originator, request.request_id), self._node.now)

    def open(self, request: RouteRequest) -> RreqEntry:
        node, entry = self._node, RreqEntry(request)
        key = (request.originator, request.request_id)
        self._entries.put(key, entry, node.now, node.policy.path_discovery_s)
        return entry

    def originate(self, request: RouteRequest, ttl: int) -> None:
        entry = self.open(request)
        entry.ttl = ttl
        self._broadcast(entry)

    def admit(self, entry: RreqEntry, offer: Offer, process: Callable[[Move], None]) -> None:
        """Decide when a copy is processed, and how readily its route displaces another."""
        process(Move.IF_NEWER)

    def reply(self, entry: RreqEntry, send: Callable[[], object]) -> None:
        """Decide when a destination answers."""
        send()

    def pass_on(self, entry: RreqEntry, offer: Offer) -> None:
        """A RREQ that has been answered goes no further."""
        if not entry.own_destinations:
            self._rebroadcast_in(entry, self._node.random.uniform(0, JITTER_S))

    def _rebroadcast_in(self, entry: RreqEntry, delay_s: float) -> None:
        if entry.ttl > 0 and entry.passes < MAX_PASSES:
            due = self._node.now + delay_s
            entry.timer = self._node.timers.by(entry.timer, due, lambda: self._broadcast(entry))

    def _broadcast(self, entry: RreqEntry) -> None:
        if advert := self._adverts.advertise(entry.request.originator):
            entry.passes += 1
            self._outbox.broadcast(self._copy(entry, advert), None, entry.ttl)

    def _copy(self, entry: RreqEntry, advert: Advert, *more: Extension) -> RouteRequest:
        """The RREQ as it leaves, with this node's own route to the originator."""
        node, request = self._node, entry.request
        asked = None if request.unknown_sequence else request.destination_sequence
        wanted = self._number_to_ask(request.destination, asked)
        etx, extensions = self._adverts.on_wire(request.originator, advert)
        # A node that has just started takes only a fresh number, which only the destination issues.
        starting = node.policy.probes and node.uptime_s < FIRST_MEMORY_S
        return replace(
            request,
            destination_only=request.destination_only or starting,
            unknown_sequence=wanted is None,
            destination_sequence=wanted or 0,
            originator_sequence=advert.sequence,
            hop_count=advert.hops,
            etx=etx,
            extensions=(*extensions, *more),
        )

    def _number_to_ask(self, destination: Address, asked: int | None) -> int | None:
        """RFC 3561 §6.5: the greater of the RREQ's number and the one stored here."""
        route = self._routes.get(destination)
        if route is None:
            return asked
        # A RREP at the stored number would get no further than a route too old to pass on.
        fresh = self._adverts.is_fresh_enough_to_advertise(route.offer.issued_at)
        needed = successor(route.sequence) if route.valid and not fresh else route.sequence
        return needed if asked is None else newest(asked, needed)
