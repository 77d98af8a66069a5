"""Receiving: every datagram is screened here before a handler sees it."""

from collections.abc import Callable

from etxd.protocol.addresses import Address, Link, format_address, is_unicast
from etxd.protocol.events import (
    Dropped,
    DuplicateAddress,
    Fault,
    OtherBehaviourHeard,
    OtherMetricHeard,
    UnsignedHeard,
)
from etxd.protocol.limits import Recent
from etxd.protocol.node import LocalNode
from etxd.protocol.signals import Signal
from etxd.protocol.transport.auth import Verifier
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.codec import DecodeError, UnknownType, decode
from etxd.protocol.wire.codes import verifying_key
from etxd.protocol.wire.messages import (
    Challenge,
    Message,
    Probe,
    RouteError,
    RouteReply,
    RouteRequest,
    behaviour_of,
    metric_of,
)

MAX_WAIT_S = 1.0  # in the socket: a node that falls further behind must catch up
MAX_STRANGERS, STRANGER_MEMORY_S = 256, 300.0
NEW_NEIGHBOUR_LIMIT = (20.0, 10.0)  # a second on each interface, and the burst in seconds
UNSIGNED_NOTICE_S = 2.0


class Inbox:
    def __init__(
        self,
        node: LocalNode,
        verifier: Verifier,
        outbox: Outbox,
        is_neighbour: Callable[[Link], object],
    ) -> None:
        self._node = node
        self._verifier = verifier
        self._outbox = outbox
        self._is_neighbour = is_neighbour
        self._behaviours: Recent[Link, str] = Recent(MAX_STRANGERS)  # where it differs
        # From this node's address, or from a sender that has yet to pass its challenge.
        self.doubted: Signal[[Message, Link]] = Signal()

    def screen(self, data: bytes, link: Link, destination: Address) -> Message | None:
        """The message in a datagram, if it is for the layers above."""
        node = self._node
        if link.interface not in node.interfaces:
            return None
        if link.address in node.addresses and data in self._outbox.own_broadcasts:
            return None
        found = self._screen(data, link, destination)
        if isinstance(found, Dropped):
            node.emit(found)
        return None if isinstance(found, (Dropped, Challenge)) else found

    def _screen(self, data: bytes, link: Link, to: Address) -> Message | Dropped:
        node, source, keys = self._node, link.address, self._outbox.keys
        if node.waited_s > MAX_WAIT_S:
            return Dropped(source, Fault.STALE)
        # Before the datagram is parsed, so that a stranger's leaves no state.
        signed = bool(keys) and verifying_key(keys, source, to, data) is not None
        if keys and not signed and not node.policy.settings.accept_unsigned:
            return Dropped(source, Fault.UNAUTHENTICATED)
        try:
            message = decode(data)
        except DecodeError as error:
            kind = Fault.UNKNOWN_TYPE if isinstance(error, UnknownType) else Fault.MALFORMED
            return Dropped(source, kind, str(error))
        if source in node.addresses:
            node.warn_once(DuplicateAddress(source))
            self.doubted(message, link)
        if (address := self._bad_address(message, link)) is not None:
            return Dropped(source, Fault.BAD_ADDRESS, format_address(address))
        fault = self._key_fault(message, link, to, signed) if keys else None
        fault = fault or self._objection(message, link)
        return Dropped(source, fault) if fault else message

    def _key_fault(self, message: Message, link: Link, to: Address, signed: bool) -> Fault | None:
        """Asked before the rate limits, which replays must not use up.

        With `accept_unsigned` the challenges go on, so that nothing is lost when it is unset
        (RFC 8967 §5).
        """
        node = self._node
        if not signed:
            key, rate = ("unsigned", link), 1 / UNSIGNED_NOTICE_S
            if node.buckets.allow(key, node.now, rate, UNSIGNED_NOTICE_S):
                node.emit(UnsignedHeard(link))
            return None
        fault = self._verifier.objection(message, link, unicast=to in node.addresses)
        if fault is Fault.UNCHALLENGED:
            self.doubted(message, link)
        return None if node.policy.settings.accept_unsigned else fault

    def _objection(self, message: Message, link: Link) -> Fault | None:
        node = self._node
        theirs = metric_of(message)
        if theirs is not None and theirs != node.policy.settings.metric:
            node.warn_once(OtherMetricHeard(link, theirs, node.policy.settings.metric))
            return Fault.OTHER_METRIC
        if node.policy.probes and self._has_other_behaviour(message, link):
            return Fault.OTHER_BEHAVIOUR
        if self._is_neighbour(link):
            # By type, so that a flood of one kind starves neither probes nor checks.
            key, rate = (link, message.TYPE), node.policy.settings.message_rate
            allowed = node.buckets.allow(key, node.now, rate)
        elif node.policy.probes and not isinstance(message, Probe):
            return None  # only a probe makes a neighbour
        else:
            allowed = node.buckets.allow(link.interface, node.now, *NEW_NEIGHBOUR_LIMIT)
        return None if allowed else Fault.RATE_LIMIT

    def _has_other_behaviour(self, message: Message, link: Link) -> bool:
        """Only some messages show it, so it is remembered."""
        node, ours = self._node, self._node.policy.settings.behaviour
        theirs = behaviour_of(message)
        if theirs == ours:
            self._behaviours.discard(link)
        elif theirs:
            self._behaviours.put(link, theirs, node.now, STRANGER_MEMORY_S)
            node.warn_once(OtherBehaviourHeard(link, theirs, ours))
        return self._behaviours.get(link, node.now) is not None

    def _bad_address(self, message: Message, link: Link) -> Address | None:
        node = self._node
        if not is_unicast(link.address) or link.address in node.addresses:
            return link.address
        named: tuple[Address, ...] = ()
        advertised = sought = None
        if isinstance(message, RouteRequest):
            named, sought = (message.originator,), message.destination
        elif isinstance(message, RouteReply):
            advertised = sought = message.destination
            # RFC 3561 §6.9 leaves a HELLO's originator open, and some software sends zero.
            named = (message.originator or advertised,)
        elif isinstance(message, Probe):
            advertised, named = message.originator, (message.originator,)
        elif isinstance(message, RouteError):
            lost = [address for address, _ in message.unreachable]
            named = () if any(map(node.is_destination, lost)) else (lost[0],)
        if advertised in node.addresses:
            return advertised
        if sought is not None and not node.is_destination(sought):
            return sought
        for address in named:
            if not node.in_mesh(address):
                return address
        return None
