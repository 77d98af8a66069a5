"""Rebuilds what happened from a stream of records, in bounded memory."""

import math
from collections import Counter
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from etxd.capture.analysis.data.flows import Traffic
from etxd.capture.analysis.data.journeys import Journeys
from etxd.capture.analysis.diagnosis.causes import Causes
from etxd.capture.analysis.diagnosis.ends import Ends
from etxd.capture.analysis.diagnosis.floods import check_flood
from etxd.capture.analysis.diagnosis.losses import Losses
from etxd.capture.analysis.diagnosis.messages import QUEUE_S, SenderCheck, SequenceCheck, StormCheck
from etxd.capture.analysis.diagnosis.observations import sort_out
from etxd.capture.analysis.diagnosis.outages import find_loners, find_outages, find_shared_hardware
from etxd.capture.analysis.diagnosis.searches import Searches
from etxd.capture.analysis.findings import Finding, Findings
from etxd.capture.analysis.links.table import Links
from etxd.capture.analysis.places.addresses import Addresses, Span, is_multicast
from etxd.capture.analysis.places.series import Hearing, Overhead, Series
from etxd.capture.analysis.places.vantages import Vantages
from etxd.capture.analysis.requests import Requests
from etxd.capture.analysis.routing.breaks import Break, Breaks
from etxd.capture.analysis.routing.discoveries import Discoveries, Discovery
from etxd.capture.analysis.routing.outcomes import Outcomes
from etxd.capture.analysis.routing.ways import Ways
from etxd.capture.reading.bounded import Recent
from etxd.capture.reading.forms import HELLO, Authentication, Form
from etxd.capture.reading.packets import AODV, ARP, ICMPV6, Envelope, FrameRef, Packet
from etxd.capture.reading.records import ByType, read_messages
from etxd.protocol.addresses import Address, is_unicast
from etxd.protocol.wire.codec import EXTENSIONS
from etxd.protocol.wire.extensions import (
    Age,
    Code,
    Ett,
    Interval,
    Network,
    Network6,
    Opaque,
    Owned,
    Owned6,
    Owner,
    Renewal,
    Restarted,
    Target,
    Token,
    interval_ms,
)
from etxd.protocol.wire.messages import (
    Check,
    Dialect,
    Message,
    Probe,
    RouteError,
    RouteReply,
    RouteRequest,
)

_ABOUT_PREFIXES = frozenset((Network, Network6, Owner))
_NOTABLE = _ABOUT_PREFIXES | {Restarted, Token}
_ABOUT_INTERVALS = frozenset((Interval, Opaque))
# The analysis sees no other extension, since decoding them all would take a tenth of its time.
_READ = {*_NOTABLE, Age, Code, Ett, Interval, Owned, Owned6, Renewal, Target}
_SKIPPED = frozenset(number for number, kind in EXTENSIONS.items() if kind not in _READ)
_REPEAT_WITHIN_S = 5.0
_FORGED, _VERIFIED = Authentication.INVALID, Authentication.VALID
_REFUSED = (Authentication.INVALID, Authentication.MISSING)
_NEIGHBOUR_DISCOVERY = {bytes([n]) for n in range(130, 144)}  # ICMPv6 types, with MLD's
_PROBE = Probe.NAME


@lru_cache(maxsize=1 << 14)
def _is_routed(destination: Address, envelope: Envelope) -> bool:
    return is_unicast(destination) and not is_multicast(envelope.receiver)


class Start(NamedTuple):
    node: Address
    time_s: float
    frame: FrameRef


@dataclass(frozen=True)
class Analysis:
    start_s: float
    end_s: float
    findings: list[Finding]
    observations: list[Finding]  # worth saying, and no fault
    links: Links
    outcomes: Outcomes
    breaks: list[Break]
    restarts: list[Start]
    traffic: Traffic
    vantages: Vantages
    overhead: dict[Address, Overhead]
    retries: int
    duplicates: int
    verified: int
    has_unverified: bool
    has_plain_aodv: bool
    overflowed: bool


class Analyser:
    def __init__(self, keys: Sequence[bytes], unaligned: Container[int] = ()) -> None:
        """`unaligned` has the files whose clocks could not be set by the others'."""
        self._keys = keys
        self._findings = Findings()
        self._hearing = Hearing()
        self._links = Links()
        self._addresses = Addresses()
        self._ways = Ways(self._links)
        self._journeys = Journeys(self._hearing.merged)
        self._outcomes = Outcomes(self._links, self._findings)
        self._discoveries = Discoveries(self._end_discovery)
        self._breaks = Breaks()
        self._senders = SenderCheck(self._findings)
        self._sequences = SequenceCheck(self._findings, unaligned)
        requests = Requests(
            self._hearing,
            self._ways,
            self._discoveries,
            self._breaks,
            self._sequences,
            StormCheck(self._findings),
        )
        self._restarts: Recent[tuple[Address, int], Start] = Recent(1000)
        self._boot_ids: Recent[Address, int] = Recent()
        self._tokens_s: Recent[tuple[Address, Address, int, int], float] = Recent()
        self._retries = self._duplicates = self._verified = 0
        self._sweep_s = 0.0
        self._handlers: dict[str, Callable[[Packet, Any, ByType], None]] = {
            RouteRequest.NAME: requests.add,
            RouteReply.NAME: self._add_reply,
            RouteError.NAME: self._add_error,
            Probe.NAME: self._add_probe,
            Check.NAME: self._add_check,
            HELLO: self._add_hello,
        }

    def _add_data(self, packet: Packet) -> None:
        protocol, destination = packet.protocol, packet.destination
        if protocol == ARP:
            self._addresses.add_arp(packet)
        is_local = protocol == ARP or (
            protocol == ICMPV6 and packet.payload[:1] in _NEIGHBOUR_DISCOVERY
        )
        if is_local or destination == packet.source or not _is_routed(destination, packet.envelope):
            self._hearing.unfiltered.add(packet.envelope.place)
        else:
            self._journeys.add(packet)

    def add(self, packets: Sequence[Packet]) -> None:
        keys, handlers, hear = self._keys, self._handlers, self._hearing.add
        for packet, (message, form, found) in zip(
            packets, read_messages(packets, keys, _SKIPPED), strict=True
        ):
            if packet.protocol != AODV:
                self._add_data(packet)
                continue
            label = form.label
            series = hear(packet, label)
            if series is None:
                continue
            if form is not series.form:
                self._note_form(packet, message, form, series)
            if label == _PROBE and isinstance(message, Probe):
                series.add_probe(packet, message.probe_id, Restarted in found)
            if packet.copy_of is not None:
                self._retries += packet.retry
                self._duplicates += not packet.retry
                continue
            if not -1.0 < packet.time_s - self._sweep_s < 1.0:
                self._sweep_s = packet.time_s
                self._discoveries.sweep(packet.time_s)
            if message is None or (keys and not self._is_believed(form)):
                continue
            if found and not _NOTABLE.isdisjoint(found):
                self._note_extensions(packet, message, form, found, series)
                if Token in found and label in handlers and self._is_repeat(packet, found[Token]):
                    continue
            if label in handlers:
                handlers[label](packet, message, found)

    def _note_form(
        self, packet: Packet, message: Message | None, form: Form, series: Series
    ) -> None:
        """Trouble is noted each time. All else is noted once."""
        self._senders.add(packet, message, form)
        if message is not None and form.authentication not in _REFUSED:
            series.form = form

    def _is_believed(self, form: Form) -> bool:
        """A message that fails its check may be forged, and must not shape the story."""
        self._verified += form.authentication is _VERIFIED
        return form.authentication is not _FORGED

    def _note_extensions(
        self, packet: Packet, message: Message, form: Form, found: ByType, series: Series
    ) -> None:
        if not _ABOUT_PREFIXES.isdisjoint(found):
            self._ways.add_prefixes(message.extensions)
        if Restarted in found and self._note_restart(packet, found[Restarted], series):
            self._senders.add(packet, message, form)  # it may have come back with another metric

    def _is_repeat(self, packet: Packet, token: Token) -> bool:
        """etxd sends a unicast message again, with the same token, until it is acknowledged."""
        key = packet.source, packet.destination, packet.payload[0], token.token
        if packet.time_s - self._tokens_s.get(key, -math.inf) < _REPEAT_WITHIN_S:
            return True
        self._tokens_s.store(key, packet.time_s)
        return False

    def _note_restart(self, packet: Packet, mark: Restarted, series: Series) -> bool:
        """Notes a node's start. True if it had been heard before."""
        node = packet.source
        if self._boot_ids.get(node) == mark.boot_id:
            return False
        self._boot_ids.store(node, mark.boot_id)
        self._sequences.restarted(node, packet.time_s)
        if series.seen > 1:
            self._restarts.store((node, mark.boot_id), Start(node, packet.time_s, packet.frame))
        return series.seen > 1

    def _add_probe(self, packet: Packet, probe: Probe, found: ByType) -> None:
        self._sequences.compare(
            packet, packet.source, probe.originator, probe.originator_sequence, QUEUE_S
        )
        is_usual = not found or _ABOUT_INTERVALS.isdisjoint(found)
        interval_s = 1.0 if is_usual else interval_ms(probe.extensions) / 1000
        self._links.add_probe(packet, probe, interval_s)

    def _add_hello(self, packet: Packet, hello: RouteReply, found: ByType) -> None:
        self._sequences.add_reply(packet, hello, found)

    def _add_reply(self, packet: Packet, reply: RouteReply, found: ByType) -> None:
        self._sequences.add_reply(packet, reply, found)
        self._links.join(packet.source, packet.destination)
        self._ways.add_reply(packet, reply)
        self._breaks.add_reply(packet, reply)
        self._discoveries.add_reply(packet, reply, found)

    def _add_error(self, packet: Packet, error: RouteError, found: ByType) -> None:
        lost = () if error.no_delete else error.unreachable
        for destination, _ in lost:
            self._ways.add_lack(packet, destination)
        for begun in self._breaks.add_error(packet, lost):
            self._discoveries.route_lost(begun.destination, packet.time_s)

    def _add_check(self, packet: Packet, check: Check, found: ByType) -> None:
        self._links.add_check(packet, check)
        self._breaks.add_check(packet, check)

    def _end_discovery(self, discovery: Discovery) -> None:
        check_flood(discovery, self._links, self._findings)
        self._outcomes.add(discovery)

    def finish(self, start_s: float, end_s: float, files: Mapping[int, Span]) -> Analysis:
        """`files` says when each file's capture was running."""
        findings, links, ways = self._findings, self._links, self._ways
        self._discoveries.finish()
        self._senders.finish()
        links.read()
        trails = self._journeys.finish()
        data_frames: Counter[Envelope] = Counter()
        for trail, tally in trails:
            for _, envelope in trail.sightings:
                data_frames[envelope] += tally.packets
        spans = {file: (max(a, start_s), min(b, end_s)) for file, (a, b) in files.items()}
        vantages = Vantages(self._hearing, links, self._addresses, data_frames, spans)
        traffic = Traffic(trails, vantages, ways)
        causes = Causes(links, vantages, findings)
        ends = Ends(traffic, self._journeys.answers, vantages, ways, findings)
        Losses(traffic, causes, ends, ways, findings).diagnose()
        ends.diagnose()
        find_outages(links, causes, traffic, findings)
        find_loners(self._hearing, links, vantages, findings)
        find_shared_hardware(self._addresses, findings)
        self._outcomes.finish(self._breaks.all)
        Searches(links, vantages, causes).diagnose(self._outcomes.kept, end_s, traffic, findings)
        tables = findings, links, self._breaks, self._hearing, self._journeys, traffic
        return Analysis(
            start_s,
            max(start_s, end_s),
            *sort_out(findings.in_order(), links, causes, traffic),
            links,
            self._outcomes,
            self._breaks.all,
            list(self._restarts.values()),
            traffic,
            vantages,
            self._hearing.overhead(),
            self._retries,
            self._duplicates,
            self._verified,
            self._senders.shows(Authentication.UNCHECKED),
            self._senders.shows(Dialect.RFC),
            any(table.overflowed for table in tables),
        )
