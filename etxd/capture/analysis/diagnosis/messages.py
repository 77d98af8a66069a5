"""Trouble that shows in a message, or in a few of them, without following a discovery."""

from collections import defaultdict, deque
from collections.abc import Container
from dataclasses import dataclass

from etxd.capture.analysis.findings import MAX_NODES_NAMED, Findings, Trouble, some_of
from etxd.capture.reading.bounded import Recent
from etxd.capture.reading.forms import PAPER, UNKNOWN, Authentication, Form
from etxd.capture.reading.names import name
from etxd.capture.reading.packets import FrameRef, Packet
from etxd.capture.reading.records import ByType
from etxd.protocol.addresses import Address
from etxd.protocol.numbers import lead
from etxd.protocol.wire.extensions import Age, Ett, Token, find
from etxd.protocol.wire.messages import Dialect, Message, Probe, RouteReply, RouteRequest

# A number a little behind the newest, a little after it, has only been overtaken in a queue.
_OVERTAKEN_STEPS = 64
QUEUE_S, _RETRIES_S, _FLOOD_S = 0.1, 2.0, 5.0
_DELETE_PERIOD_S = 15.0  # RFC 3561 §10: after this, a relay may have forgotten a number

# (requests, within seconds). RFC 3561 §10 allows a node ten a second, and etxd at its most eager
# asks for one destination every 0.4 s.
_STORMS_FROM_A_NODE = ((12, 0.9), (60, 10.0))
_STORMS_FOR_A_DESTINATION = ((16, 5.0),)
STORM_COPIES = 16  # of one request, from one relay
_LONGEST_STORM = 60

_MAX_NODES_COMPARED = 1000


@dataclass(slots=True)
class _Number:
    value: int
    frame_id: int
    first_s: float
    last_s: float


class SequenceCheck:
    """A sequence number must never go down (RFC 3561 §6.1)."""

    def __init__(self, findings: Findings, unaligned: Container[int]) -> None:
        self._findings, self._unaligned = findings, unaligned
        # By who said it, and whose it is. A request may be said by anyone: 0.
        self._newest: Recent[tuple[Address, Address], _Number] = Recent(20_000)
        self._restarted_s: Recent[Address, float] = Recent()

    def restarted(self, node: Address, time_s: float) -> None:
        self._restarted_s.store(node, time_s)

    def add_request(self, packet: Packet, request: RouteRequest) -> None:
        late_s = _DELETE_PERIOD_S if request.hop_count else _FLOOD_S  # each relay has a queue
        self.compare(packet, 0, request.originator, request.originator_sequence, late_s)

    def add_reply(self, packet: Packet, reply: RouteReply, found: ByType) -> None:
        late_s = _RETRIES_S if Token in found else QUEUE_S
        if Age in found:  # a reply may repeat a number that was issued earlier
            late_s += found[Age].age_ms / 1000
        self.compare(packet, packet.source, reply.destination, reply.destination_sequence, late_s)

    def compare(
        self, packet: Packet, speaker: Address, owner: Address, value: int, late_s: float
    ) -> None:
        now_s = packet.time_s
        newest = self._newest.get((speaker, owner))
        if newest and newest.value == value:
            newest.frame_id, newest.last_s = packet.frame_id, now_s
            return
        behind = lead(newest.value, value) if newest else 0
        if newest and behind > 0 and self._still_binds(newest, speaker, owner, now_s):
            if behind <= _OVERTAKEN_STEPS and now_s - newest.first_s < late_s:
                return
            self._report(packet, speaker or owner, owner, newest, value)
        if newest is None:
            self._newest.store((speaker, owner), _Number(value, packet.frame_id, now_s, now_s))
        else:
            newest.value, newest.frame_id = value, packet.frame_id
            newest.first_s = newest.last_s = now_s

    def _still_binds(self, number: _Number, speaker: Address, owner: Address, now_s: float) -> bool:
        if any(self._restarted_s.get(node, -1.0) > number.last_s for node in (speaker, owner)):
            return False
        return speaker in (0, owner) or now_s - number.last_s < _DELETE_PERIOD_S

    def _report(
        self, packet: Packet, speaker: Address, owner: Address, newest: _Number, value: int
    ) -> None:
        frames = [FrameRef(newest.frame_id), packet.frame]
        files = {frame.file for frame in frames}
        if len(files) > 1 and any(file in self._unaligned for file in files):
            return  # nothing says which of the two came first
        fall = f"from {newest.value} to {value}"
        text = (
            f"{name(owner)}'s own sequence number went down {fall}. It restarted without its "
            "state, two nodes have this address, or a frame was damaged."
            if speaker == owner
            else f"{name(speaker)}'s replies for {name(owner)} went down in sequence number {fall}."
            " It passed on a stale route, which can make a loop."
        )
        self._findings.add(Trouble.SEQUENCE_DECREASE, (speaker, owner), packet.time_s, frames, text)


class StormCheck:
    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._recent: Recent[tuple[int, ...], deque[tuple[float, int]]] = Recent(2000)

    def add_repeats(self, first: Packet, packet: Packet, origin: Address) -> None:
        what = f"{name(packet.source)} sent one request of {name(origin)}'s {STORM_COPIES} times"
        self._report(packet.source, what, (first.time_s, first.frame_id), packet)

    def add(self, packet: Packet, request: RouteRequest, renewal: bool) -> None:
        """For the first copy of each request."""
        origin, target = request.originator, request.destination
        what = "{0} began {count} requests for {1}"
        self._count(packet, (origin, target), (origin, target), _STORMS_FOR_A_DESTINATION, what)
        if not renewal:
            what = "{0} began {count} requests"
            self._count(packet, (origin,), (origin,), _STORMS_FROM_A_NODE, what)

    def _count(
        self,
        packet: Packet,
        key: tuple[int, ...],
        nodes: tuple[Address, ...],
        limits: tuple[tuple[int, float], ...],
        what: str,
    ) -> None:
        times = self._recent.store(key, self._recent.get(key) or deque(maxlen=_LONGEST_STORM))
        times.append((packet.time_s, packet.frame_id))
        for count, within_s in limits:
            if len(times) >= count and packet.time_s - times[-count][0] <= within_s:
                self._report(
                    nodes[0], what.format(*map(name, nodes), count=count), times[-count], packet
                )
                times.clear()

    def _report(self, node: Address, what: str, start: tuple[float, int], last: Packet) -> None:
        text = (
            f"{what} in {last.time_s - start[0]:.2f} s, and each floods the mesh. Look there for "
            "an address scan, or a program that retries without a pause."
        )
        frames = FrameRef(start[1]), last.frame
        self._findings.add(Trouble.REQUEST_STORM, (node,), start[0], frames, text)


class SenderCheck:
    """Senders that cannot understand or will not trust one another."""

    def __init__(self, findings: Findings) -> None:
        self._findings = findings
        self._first: defaultdict[object, dict[Address, Packet]] = defaultdict(dict)

    def shows(self, trait: Dialect | Authentication) -> bool:
        return bool(self._first[trait])

    def add(self, packet: Packet, message: Message | None, form: Form) -> None:
        sender = packet.source
        if message is None:
            if not packet.missing:
                remedy = "It runs other software" if form.type == UNKNOWN else "etxd drops these"
                text = f"{name(sender)} sent what does not decode: {form.error}. {remedy}."
                self._add(Trouble.MALFORMED, packet, text)
            return
        if form.dialect and isinstance(message, RouteRequest | RouteReply | Probe):
            self._note(Dialect(form.dialect), packet)
            if form.dialect == PAPER and not packet.missing:
                self._note("ett" if find(message.extensions, Ett) else "etx", packet)
        if form.authentication is Authentication.INVALID:
            text = (
                f"None of the keys given verifies {name(sender)}'s messages. It has another key, "
                "or they were altered on the way."
            )
            self._add(Trouble.AUTHENTICATION, packet, text)
        elif form.authentication is Authentication.MISSING:
            text = f"{name(sender)} does not sign, so nodes with a key ignore it. Give it the key."
            self._add(Trouble.AUTHENTICATION, packet, text)
        else:
            self._note(form.authentication, packet)

    def _add(self, kind: Trouble, packet: Packet, text: str) -> None:
        if packet.copy_of:
            return
        self._findings.add(
            kind, (packet.source,), packet.time_s, [packet.frame], text, at=[(packet.source,)]
        )

    def _note(self, trait: object, packet: Packet) -> None:
        if len(self._first[trait]) < _MAX_NODES_COMPARED:
            self._first[trait].setdefault(packet.source, packet)

    def finish(self) -> None:
        self._contrast(
            Trouble.MIXED_DIALECTS,
            Dialect.RFC,
            Dialect.PAPER,
            "Plain RFC 3561 messages come from {0}, and messages with ETX from {1}. The two do "
            "not mix: give every node the same --metric.",
        )
        self._contrast(
            Trouble.MIXED_DIALECTS,
            "etx",
            "ett",
            "The metric is ETX at {0}, and ETT at {1}. The two do not mix: give every node the "
            "same --metric.",
        )
        self._contrast(
            Trouble.AUTHENTICATION,
            Authentication.NONE,
            Authentication.UNCHECKED,
            "Unsigned messages come from {0}, and signed ones from {1}. A node with a key ignores "
            "those without: give every node the same --key-file.",
        )

    def _contrast(self, kind: Trouble, one: object, other: object, text: str) -> None:
        groups = self._first[one], self._first[other]
        if not all(groups):
            return
        cited = [packet for group in groups for packet in list(group.values())[:MAX_NODES_NAMED]]
        self._findings.add(
            kind,
            tuple(sorted(groups[0].keys() | groups[1].keys())),
            max(min(packet.time_s for packet in group.values()) for group in groups),
            [packet.frame for packet in cited],
            text.format(*(some_of(sorted(group)) for group in groups)),
            variant=str(one),
        )
