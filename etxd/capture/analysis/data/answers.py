"""What comes back about data packets: echo replies, TCP's answers, and ICMP errors."""

from collections import deque
from enum import Enum, auto
from typing import NamedTuple

from etxd.capture.analysis.findings import Trouble
from etxd.capture.analysis.places.addresses import Run
from etxd.capture.reading.bounded import Recent
from etxd.capture.reading.packets import ICMP, ICMPV6, TCP, Packet
from etxd.protocol.addresses import IPV6, Address
from etxd.protocol.numbers import lead

ECHO_REQUEST, ECHO_REPLY = -10, -11  # in place of the protocol
ECHOES = {
    (ICMP, b"\x08"): ECHO_REQUEST,
    (ICMP, b"\x00"): ECHO_REPLY,
    (ICMPV6, b"\x80"): ECHO_REQUEST,
    (ICMPV6, b"\x81"): ECHO_REPLY,
}
SLOW_S = 1.0  # for a round trip, or a wait in one relay
_PATIENCE_S = 3
_SYN, _RST = 0x02, 0x04
_SAME_RUN_S, _MAX_RUNS = 10.0, 64
# By ICMP type and code. RFC 792, RFC 1812 §5.2.7.1, RFC 4443.
_ERRORS = {
    (protocol, bytes(number)): (kind, text)
    for kind, text, *numbers in (
        (Trouble.NO_ROUTE, "network unreachable", [(3, 0)], [(1, 0)]),
        (Trouble.NO_ROUTE, "host unreachable", [(3, 1)], [(1, 3)]),
        (Trouble.REJECTED, "protocol unreachable", [(3, 2)], [(4, 1)]),
        (Trouble.REJECTED, "port unreachable", [(3, 3)], [(1, 4)]),
        (Trouble.REJECTED, "prohibited", [(3, 9), (3, 10), (3, 13)], [(1, 1), (1, 5), (1, 6)]),
        (Trouble.SIZE_LIMIT, "packet too big", [(3, 4)], [(2, 0)]),
        (Trouble.EXPIRED_TTL, "time exceeded", [(11, 0)], [(3, 0)]),
        (Trouble.NO_ANSWER, "fragments missing", [(11, 1)], [(3, 1)]),
    )
    for protocol, family in zip((ICMP, ICMPV6), numbers, strict=True)
    for number in family
}


class Answer(Enum):
    NOT_DUE = auto()  # or none shows whether this very packet arrived
    NONE = auto()
    CAME = auto()
    LATE = auto()
    RESET = auto()  # of a new TCP connection


class Error(NamedTuple):
    """An ICMP error, and the packets that it is about."""

    kind: Trouble
    text: str
    speaker: Address
    destination: Address
    protocol: int


class Answers:
    def __init__(self) -> None:
        self.errors: Recent[Error, deque[Run]] = Recent(2000)
        self._latest: Recent[tuple[object, ...], Packet] = Recent(50_000)

    def add(self, packet: Packet) -> None:
        head, protocol = packet.payload, packet.protocol
        if protocol == TCP and len(head) >= 14:
            stream = packet.destination, head[2:4], head[:2]
            self._latest.store(stream, packet)
            self._latest.store((*stream, int(packet.time_s)), packet)
        elif ECHOES.get((protocol, head[:1])) == ECHO_REPLY:
            self._latest.store((packet.destination, head[4:8]), packet)
        elif meaning := _ERRORS.get((protocol, head[:2])):
            at, size, quoted = (24, 4, 17) if protocol == ICMP else (32, 16, 14)
            if len(head) >= at + size:
                destination = int.from_bytes(head[at : at + size]) | IPV6 * (size == 16)
                error = Error(*meaning, packet.source, destination, head[quoted])
                runs = self.errors.store(error, self.errors.get(error) or deque(maxlen=_MAX_RUNS))
                goes_on = runs and packet.time_s - runs[-1].last.time_s < _SAME_RUN_S
                runs.append(Run(runs.pop().first if goes_on else packet, packet))

    def to_ping(self, request: Packet) -> tuple[Answer, float]:
        """With the round trip."""
        reply = self._latest.get((request.source, request.payload[4:8]))
        if reply is None:
            return Answer.NONE, 0.0
        waited_s = reply.time_s - request.time_s
        is_same = reply.payload[8:] == request.payload[8 : len(reply.payload)]
        if not is_same or waited_s > 60:  # a later ping has the same number
            return Answer.NOT_DUE, 0.0
        return Answer.LATE if waited_s >= SLOW_S else Answer.CAME, waited_s

    def to_segment(self, segment: Packet) -> Answer:
        """Only a prompt acknowledgement counts: a later one may be for a retransmission."""
        head = segment.payload
        headers = (20 if segment.source < IPV6 else 40) + 4 * (head[12] >> 4 if head[13:] else 0)
        if not head[13:] or not (head[13] & _SYN or segment.ip_bytes > headers):
            return Answer.NOT_DUE
        stream, second = (segment.source, head[:2], head[2:4]), int(segment.time_s)
        back = self._latest.get((*stream, second + 1)) or self._latest.get((*stream, second))
        if back and _acknowledges(back, segment):
            return Answer.RESET if head[13] & _SYN and _is_refusal(back) else Answer.CAME
        last = self._latest.get(stream)
        is_heard = any((*stream, second + n) in self._latest for n in range(_PATIENCE_S))
        if last and last.time_s >= segment.time_s and (is_heard or _acknowledges(last, segment)):
            return Answer.NOT_DUE
        return Answer.NONE


def _acknowledges(back: Packet, segment: Packet) -> bool:
    return lead(int.from_bytes(back.payload[8:12]), int.from_bytes(segment.payload[4:8])) > 0


def _is_refusal(back: Packet) -> bool:
    """RFC 9293 §3.10.7.1: a closed port's reset has sequence number 0."""
    return bool(back.payload[13] & _RST) and not any(back.payload[4:8])
