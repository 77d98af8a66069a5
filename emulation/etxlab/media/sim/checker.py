"""Watches every node's forwarding table for loops, and its sequence numbers for a step back."""

from bisect import bisect_left, bisect_right, insort
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

from etxd.protocol.actions import InstallFlow, InstallRoute, RemoveFlow, RemoveRoute, TrapRoute
from etxd.protocol.addresses import Address, Flow, Prefix
from etxd.protocol.numbers import as_decimal, lead
from etxd.protocol.router import Router
from etxd.protocol.wire.codec import decode
from etxd.protocol.wire.messages import RouteError, RouteReply, RouteRequest
from etxlab.media.sim.clock import Clock
from etxlab.media.sim.forwarding import ForwardingTable, RouteAction, follow
from etxlab.media.sim.frames import Datagram

REMEMBERED_CHANGES = 20_000
SHOWN_CHANGES = 40
KEPT_VIOLATIONS = 20  # more are only counted

Kind = Literal["loop", "sequence", "stuck", "frozen", "copy"]


@dataclass(frozen=True)
class Violation:
    kind: Kind
    at_s: float
    problem: str
    history: tuple[str, ...]

    def describe(self, seed: int) -> str:
        title = f"seed {seed}, at {self.at_s:.4f} s: {self.problem}. What led to it:"
        return "\n  ".join((title, *self.history))


class _Change(NamedTuple):
    at_s: float
    node: Address | None  # None: something that happened to the network, told by `cause`
    cause: Datagram | str
    action: RouteAction | None


class Checker:
    """A new loop must pass through the table that changed, so each check is one walk from it."""

    def __init__(
        self, clock: Clock, tables: dict[Address, ForwardingTable], name: Callable[[Address], str]
    ) -> None:
        self.loops = 0
        self.steps_back = 0
        self.checks = 0
        self.violations: list[Violation] = []
        self._clock = clock
        self._tables = tables
        self._name = name
        self._changes: deque[_Change] = deque(maxlen=REMEMBERED_CHANGES)
        self._networks: dict[Prefix, None] = {}
        self._edges: list[Address] = []  # in order: where each of them begins, and ends
        self._flows: dict[Address, dict[Flow, None]] = defaultdict(dict)  # by destination
        self._sequences: dict[Address, dict[Prefix, int]] = defaultdict(dict)
        self._nodes: set[Address] = set()  # to which there has been a route
        self.lost_state: set[Address] = set()  # their numbers begin again from lower ones

    def note(self, happening: str) -> None:
        self._changes.append(_Change(self._clock.now, None, happening, None))

    def forget(self, node: Address) -> None:
        """A node that restarts may begin again from lower numbers."""
        self._sequences.pop(node, None)

    def route_changed(
        self, node: Address, router: Router, action: RouteAction, cause: Datagram | str
    ) -> None:
        self.checks += 1
        self._changes.append(_Change(self._clock.now, node, cause, action))
        if isinstance(action, TrapRoute):  # it ends a packet's way, so it closes no ring
            self._learn_network(action.destination)
            return
        for destination, flow in self._affected(action):
            path, end = follow(self._tables, node, destination, flow)
            if end is None and path[-1] == node:  # otherwise it is an older loop, counted then
                self.loops += 1
                kind = "a reserved flow to" if flow else "packets for"
                ring = " > ".join(map(self._name, path))
                self.report("loop", f"{kind} {self._name(destination)} loop: {ring}", destination)
                break
        if isinstance(action, InstallRoute | RemoveRoute):
            self._compare(node, action.destination, router.stored_sequence(action.destination))

    def entry_dropped(self, node: Address, destination: Prefix) -> None:
        """Its number may begin again lower."""
        self._sequences[node].pop(destination, None)

    def audit(self, node: Address, router: Router) -> None:
        """Compare all of a node's numbers, its own too, since some change with no route."""
        stored = router.stored_sequences() | {Prefix(node, 32): router.sequence}
        known = self._sequences[node]
        if stored != known:
            for destination, sequence in stored.items():
                if known.get(destination, sequence) != sequence:
                    self._compare(node, destination, sequence)
            self._sequences[node] = stored

    def _compare(self, node: Address, destination: Prefix, sequence: int | None) -> None:
        known = self._sequences[node]
        before = known.pop(destination, None)
        if sequence is None:
            return
        known[destination] = sequence
        may_fall = destination.address in self.lost_state
        if before is not None and lead(sequence, before) < 0 and not may_fall:
            self.steps_back += 1
            whose = f"{self._name(node)}'s sequence number for {self._prefix(destination)}"
            self.report(
                "sequence", f"{whose} fell from {before} to {sequence}", destination.address
            )

    def _affected(self, action: RouteAction) -> Iterator[tuple[Address, Flow | None]]:
        """One packet of each kind whose way the action may have changed."""
        if isinstance(action, InstallFlow | RemoveFlow):
            self._learn(action.flow)
            addresses: Iterable[Address] = [action.flow.destination]
        elif action.destination.is_host:
            addresses = [action.destination.address]
            self._nodes.add(action.destination.address)
            if action.destination.address not in self._tables:
                self._learn_network(action.destination)
        else:
            addresses = self._samples_of(action.destination)
        for address in addresses:
            yield address, None
            for flow in self._flows.get(address, ()):
                yield address, flow

    def _learn(self, flow: Flow) -> None:
        """Try this flow's packets from now on, and those that it shares with another flow."""
        known = self._flows[flow.destination]
        for other in [flow, *known] if flow not in known else ():
            if (other.source, other.protocol) == (flow.source, flow.protocol):
                source_port = flow.source_port or other.source_port
                port = flow.destination_port or other.destination_port
                known[flow._replace(source_port=source_port, destination_port=port)] = None

    def _samples_of(self, network: Prefix) -> list[Address]:
        """The first address of each stretch into which routes cut a network."""
        self._learn_network(network)
        edges = self._edges
        inside = edges[bisect_left(edges, network.address) : bisect_right(edges, network.last)]
        nodes = self._nodes if network.length else ()
        hosts = (edge for host in (*self._flows, *nodes) for edge in (host, host + 1))
        return sorted({*inside, *filter(network.holds, hosts)})

    def _learn_network(self, network: Prefix) -> None:
        if network not in self._networks:
            self._networks[network] = None
            insort(self._edges, network.address)
            insort(self._edges, network.last + 1)

    def report(self, kind: Kind, problem: str, about: Address) -> None:
        if len(self.violations) < KEPT_VIOLATIONS:
            changes = [change for change in self._changes if _concerns(change.action, about)]
            history = tuple(map(self._describe, changes[-SHOWN_CHANGES:]))
            self.violations.append(Violation(kind, self._clock.now, problem, history))

    def _describe(self, change: _Change) -> str:
        cause = change.cause if isinstance(change.cause, str) else self._message(change.cause)
        if change.node is None or change.action is None:
            return f"{change.at_s:9.4f}  {cause}"
        return f"{change.at_s:9.4f}  {self._name(change.node)} {self._act(change.action)}: {cause}"

    def _act(self, action: RouteAction) -> str:
        if isinstance(action, InstallFlow | RemoveFlow):
            what = (
                f"the flow {self._name(action.flow.source)} > {self._name(action.flow.destination)}"
            )
        else:
            what = self._prefix(action.destination)
        if isinstance(action, RemoveRoute | RemoveFlow):
            return f"drops its route for {what}"
        if isinstance(action, TrapRoute):
            return f"traps {what}"
        hop = action.next_hop
        return f"routes {what} by {self._name(hop.address)}" if hop else f"refuses {what}"

    def _prefix(self, prefix: Prefix) -> str:
        return self._name(prefix.address) if prefix.length == 32 else str(prefix)

    def _message(self, datagram: Datagram) -> str:
        message = decode(datagram.data)
        text = f"{message.NAME} from {self._name(datagram.source)}"
        if isinstance(message, RouteError):
            return text + "".join(f", {self._name(a)} #{n}" for a, n in message.unreachable)
        if isinstance(message, RouteRequest):
            text += f", {self._name(message.originator)} #{message.originator_sequence} seeks"
        elif not isinstance(message, RouteReply):
            return text
        text += f" for {self._name(message.destination)} #{message.destination_sequence}"
        cost = "" if message.etx is None else f", cost {as_decimal(message.etx)}"
        return f"{text}, {message.hop_count} hops{cost}"


def _concerns(action: RouteAction | None, address: Address) -> bool:
    if isinstance(action, InstallFlow | RemoveFlow):
        return action.flow.destination == address
    return action is None or action.destination.holds(address)
