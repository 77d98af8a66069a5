"""Sends the directory's updates: gathered into NOTICEs, and paced."""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence

from etxd.protocol.addresses import Link
from etxd.protocol.aodv.audience import may_have_missed
from etxd.protocol.link.features import MeshFeatures
from etxd.protocol.link.neighbours import Neighbours
from etxd.protocol.link.unicast import Unicast
from etxd.protocol.networks.directory import Change, Directory, Record
from etxd.protocol.node import LocalNode
from etxd.protocol.timers import IDLE
from etxd.protocol.transport.outbox import Outbox
from etxd.protocol.wire.codec import extension_bytes
from etxd.protocol.wire.extensions import Extension, Owner, owned
from etxd.protocol.wire.messages import Notice

NOTICE_BYTES = 1100  # with headers and a code, it fits IPv6's least MTU
PIECE_PREFIXES = 50
POOR_DELIVERY = 0.2  # a poorer link is seldom a next hop, so it is left to the digests
GATHER_S = (0.02, 0.05)
NOTICES_AT_ONCE = 6  # to one receiver, which keeps under its `message_rate`
MAX_WAITING = 8192  # pieces for one receiver; what is dropped, the digests bring back

Piece = Sequence[Extension]  # must travel in one NOTICE


class Updates:
    def __init__(
        self,
        node: LocalNode,
        outbox: Outbox,
        neighbours: Neighbours,
        features: MeshFeatures,
        unicast: Unicast,
        directory: Directory,
    ) -> None:
        self._node = node
        self._outbox = outbox
        self._neighbours = neighbours
        self._features = features
        self._unicast = unicast
        self._directory = directory
        self._waiting: dict[Link | None, deque[Piece]] = {}  # None: for all
        self._timer = IDLE

    def send(self, link: Link | None, *pieces: Piece) -> None:
        """With no pieces, the NOTICE carries only the digest."""
        self._waiting.setdefault(link, deque(maxlen=MAX_WAITING)).extend(pieces)
        self._wake()

    def is_sending_to(self, link: Link) -> bool:
        return link in self._waiting

    def summary(self, record: Record) -> Piece:
        return (self._header(record, record.version),)

    def whole(self, record: Record) -> Iterator[Piece]:
        prefixes = sorted(record.prefixes)
        for start in range(0, len(prefixes) or 1, PIECE_PREFIXES):
            yield (self._header(record, 0), *map(owned, prefixes[start : start + PIECE_PREFIXES]))

    def news(self, change: Change) -> Piece:
        """A large change is only named, and those who lack it ask."""
        if len(change.added) + len(change.removed) > PIECE_PREFIXES:
            return self.summary(change.record)
        removed = (owned(prefix, withdrawn=True) for prefix in sorted(change.removed))
        return (
            self._header(change.record, change.base),
            *map(owned, sorted(change.added)),
            *removed,
        )

    def _header(self, record: Record, base: int) -> Owner:
        left_ms = max(int(1000 * (record.expires_at - self._directory.now)), 0)
        return Owner(
            record.owner, record.version, record.checksum, base, len(record.prefixes), left_ms
        )

    def _wake(self) -> None:
        if not self._timer.pending:
            self._timer = self._node.after(self._node.random.uniform(*GATHER_S), self._flush)

    def _flush(self) -> None:
        for link, pieces in list(self._waiting.items()):
            for _ in range(NOTICES_AT_ONCE):
                self._send_notice(link, _take(pieces))
                if not pieces:
                    del self._waiting[link]
                    break
        if self._waiting:
            self._wake()

    def _send_notice(self, link: Link | None, body: Iterable[Extension]) -> None:
        body = tuple(body)
        peers = [each for each in self._neighbours if each.up and each.features]
        for name, interface in self._node.interfaces.items():
            notice = Notice(extensions=(*body, self._features.own(interface)))
            here = [each for each in peers if each.link.interface == name]
            if link is None and here:
                self._outbox.broadcast(notice, (name,))
            for each in here:
                lossy = link is None and each.delivery > POOR_DELIVERY and may_have_missed(each, 1)
                if each.link == link or lossy:
                    self._unicast.send(notice, each.link)


def _take(pieces: deque[Piece]) -> list[Extension]:
    body: list[Extension] = []
    size = 0
    while pieces and (size := size + sum(map(extension_bytes, pieces[0]))) <= NOTICE_BYTES:
        body += pieces.popleft()
    return body
