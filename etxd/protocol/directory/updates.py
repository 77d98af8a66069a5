"""Sends the directory's updates: gathered into NOTICEs, and no faster than a link takes them."""

from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from math import inf

from etxd.protocol.addresses import Link
from etxd.protocol.directory.records import Change, Directory, Record
from etxd.protocol.extras.pruning import may_have_missed
from etxd.protocol.link.features import NodeFeatures
from etxd.protocol.link.unicast import EtxdUnicast
from etxd.protocol.networks.parts import Parts
from etxd.protocol.timers import IDLE
from etxd.protocol.wire.codec import extension_bytes
from etxd.protocol.wire.extensions import Extension, Owner, owned
from etxd.protocol.wire.messages import Notice

NOTICE_BYTES = 1100  # with headers and a code, it fits IPv6's least MTU
PIECE_PREFIXES, FEW_PIECES = 50, 3
POOR_DELIVERY = 0.2  # a poorer link is seldom a next hop, so it is left to the digests
GATHER_S = (0.02, 0.05)
WINDOW = 2  # NOTICEs on their way over one link: a lost one must not hold up the rest
SLOW_BPS = 8 * NOTICE_BYTES  # there a second would only wait in a queue, for over a second
NEXT_NOTICE_S = 0.008  # after an acknowledgement, which keeps under the receiver's `message_rate`
MAX_WAITING = 8192  # pieces for one receiver; what is dropped, the digests bring back

Piece = Sequence[Extension]  # must travel in one NOTICE


class Updates:
    def __init__(
        self, parts: Parts, directory: Directory, features: NodeFeatures, unicast: EtxdUnicast
    ) -> None:
        self._node, self._outbox, self._neighbours = parts.node, parts.outbox, parts.neighbours
        self._directory, self._features, self._unicast = directory, features, unicast
        self._news: deque[Piece] = deque(maxlen=MAX_WAITING)
        self._waiting: dict[Link, deque[Piece]] = {}
        self._on_way = Counter[Link]()
        self._timer = IDLE

    def flood(self, piece: Piece) -> None:
        self._news.append(piece)
        self._wake()

    def send(self, link: Link, *pieces: Piece) -> None:
        """With no pieces, the NOTICE carries only the digest."""
        self._waiting.setdefault(link, deque(maxlen=MAX_WAITING)).extend(pieces or [()])
        capacity_bps = self._node.interfaces[link.interface].capacity_bps or inf
        if self._on_way[link] < (1 if capacity_bps < SLOW_BPS else WINDOW):
            self._on_way[link] += 1
            self._node.after(self._node.random.uniform(*GATHER_S), partial(self._send_next, link))

    def has_backlog(self, link: Link) -> bool:
        return len(self._waiting.get(link, ())) > FEW_PIECES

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
        added = map(owned, sorted(change.added))
        return (self._header(change.record, change.base), *added, *removed)

    def _header(self, record: Record, base: int) -> Owner:
        left_ms = max(int(1000 * (record.expires_at - self._directory.now)), 0)
        size = len(record.prefixes)
        return Owner(record.owner, record.version, record.checksum, base, size, left_ms)

    def _wake(self) -> None:
        """On a slow link a full NOTICE takes about ten round trips."""
        if not self._timer.pending:
            node, trips_s = self._node, (each.clock.trip_s for each in self._neighbours if each.up)
            delay_s = node.random.uniform(*GATHER_S) + len(self._news) * min(trips_s, default=0) / 4
            self._timer = node.after(min(delay_s, 1.0), self._broadcast)

    def _broadcast(self) -> None:
        body = _take(self._news)
        for name, interface in self._node.interfaces.items():
            here = [each for each in self._neighbours if each.up and each.link.interface == name]
            if here:
                notice = Notice(extensions=(*body, self._features.own(interface)))
                self._outbox.broadcast(notice, (name,))
            for each in here:
                lossy = each.delivery > POOR_DELIVERY and may_have_missed(each, 1)
                if lossy and not interface.retries:
                    self.send(each.link, tuple(body))
        if self._news:
            self._wake()

    def _send_next(self, link: Link) -> None:
        node, neighbour, pieces = self._node, self._neighbours.get(link), self._waiting.get(link)
        if not pieces or neighbour is None or not neighbour.up:
            self._waiting.pop(link, None)
            self._on_way -= Counter([link])
            return
        notice = Notice(extensions=(*_take(pieces), self._features.own(neighbour.interface)))
        then = partial(node.after, NEXT_NOTICE_S, partial(self._send_next, link))
        self._unicast.send_surely(notice, neighbour, 1, then)


def _take(pieces: deque[Piece]) -> Iterable[Extension]:
    body: list[Extension] = []
    size = 0
    while pieces and (size := size + sum(map(extension_bytes, pieces[0]))) <= NOTICE_BYTES:
        body += pieces.popleft()
    return body
