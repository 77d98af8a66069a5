"""`etxd trace`: a message that follows a route and collects each hop with its link's ETX."""

from collections.abc import Callable
from dataclasses import replace

from etxd.protocol.addresses import Address, Link
from etxd.protocol.events import TraceFinished
from etxd.protocol.limits import Recent
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.node import LocalNode
from etxd.protocol.numbers import INFINITY
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.wire.messages import Trace

MAX_HOPS = 160  # what fits a 1,500-byte frame
MAX_TRACES = 256
TRIES = 4
WAIT_S = 1.0
TRACE_RATE = 10.0  # a second from each neighbour


class Tracer:
    """`find` looks for a route as a packet would, and calls back once there is one or none."""

    def __init__(
        self,
        node: LocalNode,
        unicast: Unicast,
        next_hop: Callable[[Address], Link | None],
        ends_here: Callable[[Address], bool],
        find: Callable[[Address, Address, Callable[[], None]], None],
    ) -> None:
        self._node = node
        self._unicast = unicast
        self._next_hop = next_hop
        self._ends_here = ends_here
        self._find = find
        self._trace_id = node.random.getrandbits(16)
        self._timers: dict[Address, Timer] = {}
        # The answer retraces the steps, since there may be no route back.
        self._came_from: Recent[tuple[Address, int], Link] = Recent(MAX_TRACES)

    def start(self, destination: Address) -> None:
        if destination not in self._timers:
            self._timers[destination] = IDLE
            self._find(self._node.address or 0, destination, lambda: self._send(destination, TRIES))

    def receive(self, trace: Trace, neighbour: Neighbour) -> None:
        node, key = self._node, (trace.originator, trace.trace_id)
        if not node.buckets.allow(("trace", neighbour.link), node.now, TRACE_RATE):
            return
        if not trace.reply:
            self._came_from.put(key, neighbour.link, node.now, TRIES * WAIT_S)
            self._find(trace.originator, trace.destination, lambda: self._pass_on(trace, neighbour))
        elif trace.originator in node.addresses:
            if trace.destination in self._timers:
                self._finish(TraceFinished(trace.destination, trace.hops, trace.complete))
        elif link := self._came_from.get(key, node.now):
            self._came_from.put(key, link, node.now, 0)  # one answer only
            self._unicast.send(replace(trace, extensions=()), link)

    def _send(self, destination: Address, tries: int) -> None:
        node = self._node
        link = self._next_hop(destination)
        if link is None or node.address is None or tries == 0:
            self._finish(TraceFinished(destination, (), self._ends_here(destination)))
            return
        self._trace_id = (self._trace_id + 1) & 0xFFFF
        trace = Trace(trace_id=self._trace_id, destination=destination, originator=node.address)
        self._unicast.send(trace, link)
        self._timers[destination] = node.after(WAIT_S, lambda: self._send(destination, tries - 1))

    def _pass_on(self, trace: Trace, neighbour: Neighbour) -> None:
        node = self._node
        here = node.address_on(neighbour.interface)
        if trace.destination in node.addresses:
            here = trace.destination
        hop = (here, neighbour.etx if node.policy.probes else INFINITY)
        trace = replace(trace, hops=(*trace.hops[: MAX_HOPS - 1], hop), extensions=())
        link = self._next_hop(trace.destination)
        if link is None or len(trace.hops) == MAX_HOPS:
            link = neighbour.link
            trace = replace(trace, reply=True, complete=self._ends_here(trace.destination))
        self._unicast.send(trace, link)

    def _finish(self, result: TraceFinished) -> None:
        if timer := self._timers.pop(result.destination, None):
            timer.cancel()
        self._node.emit(result)
