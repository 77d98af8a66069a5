"""Rebuilds what happened from a stream of records, in bounded memory."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

from etxd.capture.analysis.breaks import Breaks
from etxd.capture.analysis.checks import SenderCheck, SequenceCheck, StormCheck
from etxd.capture.analysis.discoveries import Discoveries
from etxd.capture.analysis.findings import Findings
from etxd.capture.analysis.links import Links
from etxd.capture.analysis.outcomes import Outcomes
from etxd.capture.analysis.traffic import Traffic
from etxd.capture.reading.bounded import Recent
from etxd.capture.reading.packets import FrameRef, Packet
from etxd.capture.reading.records import Authentication, Record
from etxd.protocol.addresses import Address, is_unicast
from etxd.protocol.wire.extensions import Restarted, Token, find
from etxd.protocol.wire.messages import Check, Message, Probe, RouteError, RouteReply, RouteRequest

MAX_NODES = 5000
_REPEAT_WITHIN_S = 5.0


@dataclass(slots=True)
class Overhead:
    """What one node sent, by type. Bytes are those of the IP packets."""

    messages: Counter[str] = field(default_factory=Counter)
    bytes: Counter[str] = field(default_factory=Counter)


class Start(NamedTuple):
    node: Address
    time_s: float
    frame: FrameRef


class Analysis:
    def __init__(self) -> None:
        self.findings = Findings()
        self.links = Links(self.findings)
        self.outcomes = Outcomes(self.links, self.findings)
        self.breaks = Breaks()
        self.traffic = Traffic()
        self.senders = SenderCheck(self.findings)
        self.overhead: dict[Address, Overhead] = {}
        self.authentication: Counter[Authentication | None] = Counter()
        self.restarts: Recent[tuple[Address, int], Start] = Recent(1000)
        self.retries = self.duplicates = 0
        self.start_s = self.end_s = 0.0
        self._discoveries = Discoveries(self.outcomes.add)
        self._sequences = SequenceCheck(self.findings)
        self._storms = StormCheck(self.findings)
        self._last_heard: dict[Address, tuple[float, FrameRef]] = {}
        self._boot_ids: Recent[Address, int] = Recent()
        self._tokens_s: Recent[tuple[Address, Address, int, int], float] = Recent()
        self._broadcast_addresses: Recent[Address, None] = Recent()

    @property
    def overflowed(self) -> bool:
        tables = self.findings, self.links, self.breaks, self.traffic
        return any(table.overflowed for table in tables) or len(self.overhead) == MAX_NODES

    def add_data(self, packet: Packet) -> None:
        if packet.copy_of is None:
            self.traffic.add_data(packet)

    def add(self, record: Record) -> None:
        packet = record.packet
        # Even a copy: it may come from a file that has link-layer addresses, unlike the first.
        self.traffic.add_control(packet)
        if packet.copy_of:
            self.retries += packet.link.retry
            self.duplicates += not packet.link.retry
            return
        if packet.source not in self.overhead and len(self.overhead) == MAX_NODES:
            return
        overhead = self.overhead.get(packet.source) or Overhead()
        self.overhead[packet.source] = overhead
        overhead.messages[record.label] += 1
        overhead.bytes[record.label] += packet.ip_bytes
        self.authentication[record.authentication] += 1
        self.senders.add(record)
        self._discoveries.advance(packet.time_s)
        # A message that fails its check may be forged, and must not shape the story.
        trusted = record.authentication is not Authentication.INVALID
        if record.message and trusted and not self._is_repeat(packet, record.message):
            self._note_start(packet, record.message)
            self._sequences.add(packet, record.message)
            self._follow(packet, record.message)
        self._last_heard[packet.source] = packet.time_s, packet.frame

    def _is_repeat(self, packet: Packet, message: Message) -> bool:
        """etxd sends a unicast message again, with the same token, until it is acknowledged."""
        token = find(message.extensions, Token)
        if token is None:
            return False
        key = packet.source, packet.destination, message.TYPE, token.token
        if packet.time_s - self._tokens_s.get(key, -math.inf) < _REPEAT_WITHIN_S:
            return True
        self._tokens_s.store(key, packet.time_s)
        return False

    def _note_start(self, packet: Packet, message: Message) -> None:
        mark, node = find(message.extensions, Restarted), packet.source
        if mark is None or self._boot_ids.get(node) == mark.boot_id:
            return
        self._boot_ids.store(node, mark.boot_id)
        self._sequences.restarted(node, packet.time_s)
        if node in self._last_heard and self._was_running(node):
            self.restarts.store((node, mark.boot_id), Start(node, packet.time_s, packet.frame))

    def _was_running(self, node: Address) -> bool:
        return self.overhead[node].messages["LPP"] > 1

    def _follow(self, packet: Packet, message: Message) -> None:
        match message:
            case Probe():
                self._broadcast_addresses.store(packet.destination, None)
                self.links.add_probe(packet, message)
            case RouteReply(is_hello=True):
                self._broadcast_addresses.store(packet.destination, None)
            case RouteRequest():
                self._storms.add(packet, message)
                self.breaks.add_request(packet, message)
                self._discoveries.add_request(packet, message, self._is_broadcast(packet, message))
            case RouteReply():
                self.links.join(packet.source, packet.destination)
                self.breaks.add_reply(packet, message)
                self._discoveries.add_reply(packet, message)
            case RouteError():
                for begun in self.breaks.add_error(packet, message):
                    self._discoveries.route_lost(begun.destination, packet.time_s)
            case Check():
                self.links.add_check(packet, message)
                self.breaks.add_check(packet, message)

    def _is_broadcast(self, packet: Packet, request: RouteRequest) -> bool:
        """The subnet is not known, but only etxd sends a request to one node, with a token."""
        if packet.destination in self._broadcast_addresses or not is_unicast(packet.destination):
            return True
        return find(request.extensions, Token) is None and packet.destination not in self.overhead

    def finish(self, start_s: float, end_s: float) -> None:
        self.start_s, self.end_s = start_s, max(start_s, end_s)
        self._discoveries.finish()
        self.senders.finish()
        self.outcomes.finish(end_s, self.breaks.all, self._last_heard)
        for flow in self.traffic.flows.values():
            for stations in flow.hops:
                sender, receiver = map(self.traffic.node_at, stations)
                if sender is not None and receiver is not None:
                    self.links.join(sender, receiver)
