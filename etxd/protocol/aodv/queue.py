"""Generating RREQs (RFC 3561 §6.3). All wait in one queue, under RREQ_RATELIMIT."""

from dataclasses import dataclass

from etxd.protocol.addresses import Address, Prefix
from etxd.protocol.aodv.flooding import Flooding
from etxd.protocol.limits import PerSecond
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import lead, successor
from etxd.protocol.signals import Signal
from etxd.protocol.table.routes import RouteTable
from etxd.protocol.table.sequence import OwnSequence
from etxd.protocol.timers import IDLE
from etxd.protocol.wire.extensions import Extension
from etxd.protocol.wire.messages import RouteRequest

LEAST_WAIT_S = 0.001
NO_ROOM_WAIT_S = 0.25


@dataclass(slots=True, eq=False)
class Wanted:
    """A destination to ask for. If it is this node, the RREQ only advertises the way here."""

    destination: Address
    source: Address = 0
    ttl: int = 0
    known: bool = True
    carry: Prefix | None = None  # that every node on the route must carry
    to_beat: int = 0  # in a renewal: the rank that a path must stay under
    tries: int = 0
    floods: int = 0  # those of the tries that covered the mesh
    packets: int = 1  # that have asked for it


class RreqQueue:
    """RFC 3561's. The default behaviour's is in `extras/gathering.py`."""

    def __init__(
        self, node: LocalNode, routes: RouteTable, own: OwnSequence, flooding: Flooding
    ) -> None:
        self._node = node
        self._routes = routes
        self._own = own
        self._flooding = flooding
        self._waiting: dict[Address, Wanted] = {}
        self._rate = PerSecond()
        self._timer = IDLE
        first_id = node.random.getrandbits(31)  # not 0: neighbours recall the last run's
        self.ids = (first_id, first_id)  # those of this node's RREQs lie after one, up to the other
        self.sent: Signal[[Wanted]] = Signal()

    def has_sent(self, request_id: int) -> bool:
        """However late its echo is, on an overloaded mesh."""
        return lead(request_id, self.ids[0]) > 0 >= lead(request_id, self.ids[1])

    def add(self, wanted: Wanted) -> None:
        self._waiting[wanted.destination] = wanted
        self._send_next()

    def remove(self, wanted: Wanted) -> None:
        if self._waiting.get(wanted.destination) is wanted:
            del self._waiting[wanted.destination]

    def _wake_in(self, delay_s: float) -> None:
        self._timer = self._node.timers.by(self._timer, self._node.now + delay_s, self._send_next)

    def _send_next(self) -> None:
        node = self._node
        if not self._waiting or node.address is None:
            return
        rate = node.policy.settings.request_rate
        wait_s = node.ready_in_s or self._rate.wait_s(node.now, rate)
        batch = [] if wait_s else self._take_batch()
        if batch:
            self._rate.take(node.now, rate)
            source = batch[0].source
            self._send(batch, source if source in node.addresses else node.address)
        self._wake_in(max(self._gap_s() if batch else wait_s or NO_ROOM_WAIT_S, LEAST_WAIT_S))

    def _gap_s(self) -> float:
        return 0.0

    def _take_batch(self) -> list[Wanted]:
        """What a scan makes goes last, so that it starves no other discovery."""
        return [self._waiting.pop(min(self._waiting.values(), key=urgency).destination)]

    def _extensions(self, first: Wanted, others: list[Wanted], ttl: int) -> list[Extension]:
        return []

    def _send(self, batch: list[Wanted], source: Address) -> None:
        policy = self._node.policy
        self._own.advance()
        self.ids = (self.ids[0], successor(self.ids[1]))
        ttl = max(each.ttl for each in batch)
        for wanted in batch:
            wanted.tries += 1
            wanted.floods += ttl == policy.net_diameter
        # Any flood advertises its originator.
        first, *others = [each for each in batch if each.destination != source] or batch
        plain = not others and first.destination != source and not first.carry
        # A relay's route may be older than this node's memory, and would be refused every time.
        young = policy.probes and self._node.uptime_s < policy.delete_period_s
        request = RouteRequest(
            gratuitous=policy.settings.gratuitous_replies,
            destination_only=policy.destination_only or not plain or (young and first.floods > 1),
            unknown_sequence=self._routes.get(first.destination) is None,
            request_id=self.ids[1],
            destination=first.destination,
            destination_sequence=self._number(first),
            originator=source,
            originator_sequence=self._own.sequence,
            extensions=tuple(self._extensions(first, others, ttl)),
        )
        self._flooding.originate(request, ttl)
        for wanted in batch:
            self.sent(wanted)

    def _number(self, wanted: Wanted) -> int:
        """A longer detour is not feasible at the stored number. Invalidation has added one."""
        route = self._routes.get(wanted.destination)
        if route is None:
            return 0
        return successor(route.sequence) if route.valid else route.sequence


def urgency(wanted: Wanted) -> tuple[bool, int, int]:
    """Less is sooner. A scan makes addresses that were never heard of, each asked for once."""
    return not wanted.known, -min(wanted.packets, 2), 0 if wanted.known else wanted.tries
