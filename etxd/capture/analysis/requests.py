"""Hands each RREQ to those who follow it. Most are copies in a flood, and get little work."""

from dataclasses import dataclass, field

from etxd.capture.analysis.diagnosis.messages import STORM_COPIES, SequenceCheck, StormCheck
from etxd.capture.analysis.places.series import Hearing
from etxd.capture.analysis.routing.breaks import Breaks
from etxd.capture.analysis.routing.discoveries import Discoveries, Role, new_step
from etxd.capture.analysis.routing.ways import Ways
from etxd.capture.reading.bounded import Recent
from etxd.capture.reading.packets import Packet
from etxd.capture.reading.records import ByType
from etxd.protocol.addresses import Address
from etxd.protocol.wire.extensions import Age, Renewal, Target, Token
from etxd.protocol.wire.messages import RouteRequest

MAX_FLOODS = 2000
_FLOOD_S = 5.0  # after this, the same ID is another request
_REQUEST = Role.REQUEST  # members are slow to look up


@dataclass(slots=True)
class _Wave:
    """The copies of one request."""

    origin: Address
    request_id: int
    first: Packet
    renewal: bool
    until_s: float
    hop_counts: dict[Address, int]  # of the routes to its originator, by advertiser
    copies: dict[Address, int] = field(default_factory=dict)  # by sender


class Requests:
    def __init__(
        self,
        hearing: Hearing,
        ways: Ways,
        discoveries: Discoveries,
        breaks: Breaks,
        sequences: SequenceCheck,
        storms: StormCheck,
    ) -> None:
        self._hearing, self._ways, self._discoveries = hearing, ways, discoveries
        self._breaks, self._sequences, self._storms = breaks, sequences, storms
        self._waves: Recent[tuple[Address, int], _Wave] = Recent(MAX_FLOODS)
        self._wave: _Wave | None = None  # copies come in runs

    def add(self, packet: Packet, request: RouteRequest, found: ByType) -> None:
        origin, request_id, sender = request.originator, request.request_id, packet.source
        wave = self._wave
        if wave is None or wave.request_id != request_id or wave.origin != origin:
            wave = self._wave = self._waves.get((origin, request_id))
        if wave is None or packet.time_s > wave.until_s:
            wave = self._wave = self._begin(packet, request, found)
        wave.hop_counts[sender] = request.hop_count
        copies = wave.copies[sender] = wave.copies.get(sender, 0) + 1
        if copies == STORM_COPIES:
            self._storms.add_repeats(wave.first, packet, origin)
        if request.destination == origin and Target not in found:
            return  # it only advertises its originator
        # The subnet is not known, but only etxd sends a request to one node, with a token.
        is_direct = Token in found or packet.destination in self._hearing.senders
        receiver = packet.destination if is_direct else None
        step = new_step(_REQUEST, packet, receiver, request, request_id, found)
        if Target not in found:
            self._discoveries.add_request((origin, request.destination), step, wave.renewal)
            return
        for target in _targets(request):
            self._discoveries.add_request((origin, target), step, wave.renewal)

    def _begin(self, packet: Packet, request: RouteRequest, found: ByType) -> _Wave:
        origin = request.originator
        # A refresh goes along a route that exists, one hop at a time.
        is_hop = packet.ttl == 1 and packet.destination in self._hearing.senders
        renewal = Renewal in found or (is_hop and Age in found)
        if request.hop_count:
            self._hearing.relays.add(packet.source)
        self._storms.add(packet, request, renewal)
        self._sequences.add_request(packet, request)
        for target in _targets(request):
            self._breaks.add_request(packet, request, target)
            if not request.hop_count and not renewal:
                self._ways.add_lack(packet, target)
        until_s, hop_counts = packet.time_s + _FLOOD_S, self._ways.hop_counts(origin)
        wave = _Wave(origin, request.request_id, packet, renewal, until_s, hop_counts)
        return self._waves.store((origin, request.request_id), wave)


def _targets(request: RouteRequest) -> list[Address]:
    more = [each.address for each in request.extensions if isinstance(each, Target)]
    return more if request.destination == request.originator else [request.destination, *more]
