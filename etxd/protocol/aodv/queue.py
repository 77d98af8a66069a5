"""Generating RREQs (RFC 3561 §6.3). All wait in one queue, under RREQ_RATELIMIT.

The limit counts floods, and one flood asks for all the destinations that are waiting. Addresses
that nobody has heard of share a small budget, so a scan costs bounded airtime and delays no other.
"""

from dataclasses import dataclass
from math import inf

from etxd.protocol.addresses import Address
from etxd.protocol.aodv.flooding import Flooding
from etxd.protocol.limits import PerSecond
from etxd.protocol.link.features import MeshFeatures
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import lead, successor
from etxd.protocol.signals import Signal
from etxd.protocol.table.routes import RouteTable
from etxd.protocol.table.sequence import OwnSequence
from etxd.protocol.timers import IDLE
from etxd.protocol.wire.extensions import Attempt, Extension, Renewal, Target
from etxd.protocol.wire.messages import RouteRequest

MAX_DESTINATIONS = 100  # in one RREQ, which must fit a tunnel's MTU with its code
FIRST_GAP_S = 0.025  # between floods; it doubles while they keep coming
# Unknown destinations a second, and the seconds of that rate which may be saved up.
FIRST_TRY_BUDGET = (50.0, 10.0)
RETRY_BUDGET = (20.0, 5.0)
GAP_LAGS = 4  # an overloaded node gathers for longer
BUDGET_WAIT_S = 0.25


@dataclass(slots=True, eq=False)
class Wanted:
    """A destination to ask for. If it is this node, the RREQ only advertises the way here."""

    destination: Address
    source: Address = 0
    known: bool = True
    ipv6: bool = False
    ttl: int = 0
    renewal: Renewal | None = None
    tries: int = 0
    floods: int = 0  # those of the tries that covered the mesh
    packets: int = 1  # that have asked for it


class RreqQueue:
    def __init__(
        self,
        node: LocalNode,
        features: MeshFeatures,
        routes: RouteTable,
        own: OwnSequence,
        flooding: Flooding,
    ) -> None:
        self._node = node
        self._features = features
        self._routes = routes
        self._own = own
        self._flooding = flooding
        self._waiting: dict[Address, Wanted] = {}
        self._rate = PerSecond()
        self._timer = IDLE
        self._sent_at, self._gap_s = -inf, 0.0
        first_id = node.random.getrandbits(31)  # not 0: neighbours recall the last run's
        self.ids = (first_id, first_id)  # those of this node's RREQs lie after one, up to the other
        self.sent: Signal[[Wanted]] = Signal()

    def has_sent(self, request_id: int) -> bool:
        """However late its echo is, on an overloaded mesh."""
        return lead(request_id, self.ids[0]) > 0 >= lead(request_id, self.ids[1])

    def add(self, wanted: Wanted) -> None:
        self._waiting[wanted.destination] = wanted
        if not self._node.policy.uses.gathering:
            self._send_waiting()
        else:  # after this call, which may have more to add
            self._wake_in(self._sent_at + self._gap_s - self._node.now)

    def remove(self, wanted: Wanted) -> None:
        if self._waiting.get(wanted.destination) is wanted:
            del self._waiting[wanted.destination]

    def _wake_in(self, delay_s: float) -> None:
        due = self._node.now + max(delay_s, 0)
        if not self._timer.pending or due < self._timer.due:
            self._timer.cancel()
            self._timer = self._node.timers.at(due, self._send_waiting)

    def _send_waiting(self) -> None:
        node = self._node
        while self._waiting and node.address is not None:
            ranked = sorted(self._waiting.values(), key=_rank)
            rate = node.policy.settings.request_rate
            # A fifth is kept back, so that a scan starves no other discovery.
            limit = rate - rate // 5 if _is_doubtful(ranked[0]) else rate
            wait_s = node.ready_in_s or self._rate.wait_s(node.now, limit)
            batch = [] if wait_s else self._take_batch(ranked)
            if not batch:
                self._wake_in(max(wait_s or BUDGET_WAIT_S, 0.001))
                return
            self._rate.take(node.now, limit)
            self._send(
                batch, batch[0].source if batch[0].source in node.addresses else node.address
            )
            if node.policy.uses.gathering:
                busy = node.now < self._sent_at + 2 * self._gap_s + FIRST_GAP_S
                self._gap_s = min(2 * self._gap_s if busy else FIRST_GAP_S, 1.25 / rate)
                self._gap_s = max(self._gap_s, GAP_LAGS * node.lag_s)
                self._sent_at = node.now
                self._wake_in(self._gap_s)
                return

    def _take_batch(self, ranked: list[Wanted]) -> list[Wanted]:
        """An older node would strip the list, so beside one each RREQ names one destination."""
        if not self._node.policy.uses.gathering or self._features.older_node:
            return [self._waiting.pop(ranked[0].destination)]
        batch: list[Wanted] = []
        for wanted in ranked:
            first = batch[0] if batch else wanted
            fits = wanted.source in (first.source, 0) and wanted.ipv6 == first.ipv6
            if fits and len(batch) < MAX_DESTINATIONS and self._is_within_budget(wanted):
                batch.append(self._waiting.pop(wanted.destination))
        return batch

    def _is_within_budget(self, wanted: Wanted) -> bool:
        if wanted.known:
            return True
        allow, now = self._node.buckets.allow, self._node.now
        first = not wanted.tries and allow("first try", now, *FIRST_TRY_BUDGET)
        return first or allow("retry", now, *RETRY_BUDGET)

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
        route = self._routes.get(first.destination)
        extensions: list[Extension] = [Target(e.destination, self._number(e)) for e in others]
        if first.renewal and len(batch) == 1:
            extensions.append(first.renewal)
        if policy.uses.gathering and (first.ipv6 or not first.renewal):
            number = min(first.floods, 255) if ttl == policy.net_diameter else 0
            extensions.append(Attempt(number, first.ipv6))
        request = RouteRequest(
            gratuitous=policy.settings.gratuitous_replies,
            destination_only=policy.destination_only or bool(others) or first.destination == source,
            unknown_sequence=route is None,
            request_id=self.ids[1],
            destination=first.destination,
            destination_sequence=self._number(first),
            originator=source,
            originator_sequence=self._own.sequence,
            extensions=tuple(extensions),
        )
        self._flooding.originate(request, ttl)
        for wanted in batch:
            self.sent(wanted)

    def _number(self, wanted: Wanted) -> int:
        """A longer detour is not feasible at the stored number. Invalidation has added one."""
        route = self._routes.get(wanted.destination)
        return 0 if route is None else successor(route.sequence, route.valid)


def _is_doubtful(wanted: Wanted) -> bool:
    """What a scan makes: an address never heard of, and asked for once."""
    return not wanted.known and wanted.packets == 1


def _rank(wanted: Wanted) -> tuple[bool, int, int]:
    return not wanted.known, 0 if wanted.known else wanted.tries, -min(wanted.packets, 2)
