"""etxd's tries for a route: near the break first, then soon again, as a lost flood is common."""

from collections.abc import Iterator

from etxd.protocol.aodv.discovery import RetryPlan, Try
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.node import LocalNode
from etxd.protocol.table.routes import Route
from etxd.protocol.transport.budget import Budget

QUICK_WAIT_S = 0.12  # plus half the node traversal time for each hop
UNKNOWN_HOPS = 12
LOCAL_TTL, DENSE_NEIGHBOURS = 2, 5  # with fewer, a way round one link often takes three hops
REPAIR_FLOODS = 3
LAG_HOPS = 20  # of a RREQ and its RREP, on overloaded processors


class EtxdRetryPlan(RetryPlan):
    def __init__(self, node: LocalNode, neighbours: Neighbours, budget: Budget) -> None:
        super().__init__(node)
        self._neighbours = neighbours
        self._budget = budget

    def for_source(self, last: Route | None, failed_before: bool) -> Iterator[Try]:
        """The waits double, up to half of NET_TRAVERSAL_TIME: a partition may end at any time."""
        policy = self._node.policy
        yield from self._local(last)
        yield from self._rings(last)
        wait_s, most_s = self._first_wait_s(last), policy.net_traversal_s / 2
        if failed_before:
            yield from [Try(policy.net_diameter, max(wait_s, most_s * (1 if last else 2)))] * 2
            return
        for n in range(policy.settings.request_retries + (7 if last else 4)):
            yield Try(policy.net_diameter, max(min(wait_s * 2**n, most_s), wait_s))

    def for_relay(self, last: Route | None) -> Iterator[Try]:
        """Whatever the entry's age, as sources keep routes for minutes. But they are soon told."""
        yield from self._local(last)
        for n in range(REPAIR_FLOODS):
            yield Try(self._node.policy.net_diameter, self._first_wait_s(last) * 2**n)

    def _local(self, last: Route | None) -> Iterator[Try]:
        """A RREQ need only reach the rest of a route in use."""
        node = self._node
        if last and node.now < last.used_until:
            dense = sum(each.up for each in self._neighbours) >= DENSE_NEIGHBOURS
            ttl = min(LOCAL_TTL if dense else LOCAL_TTL + 1, node.policy.net_diameter)
            yield Try(ttl, self._first_wait_s(last))

    def _first_wait_s(self, last: Route | None) -> float:
        """Queues and slow links make it longer: there a retry only adds to them."""
        node, hops = self._node, last.hops + 2 if last else UNKNOWN_HOPS
        frame_s = max(map(self._budget.frame_s, node.interfaces), default=0.0)
        wait_s = QUICK_WAIT_S + hops * node.policy.node_traversal_s / 2
        return max(
            wait_s * (1 + 2 * self._budget.most_load), LAG_HOPS * node.lag_s, 2 * hops * frame_s
        )
