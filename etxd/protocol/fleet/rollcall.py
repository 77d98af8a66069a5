"""A roll call: one flood makes a tree, and every node's answer comes back along it, in batches.

It needs no route, and makes none. A node sends a neighbour answers only after that neighbour has
shown, by a receipt for an empty batch, that it asked: a forged call draws nothing large.
"""

from collections import deque
from collections.abc import Callable, Container
from dataclasses import dataclass, field, replace
from functools import partial

from etxd.protocol.addresses import Address, Link
from etxd.protocol.events import Fault
from etxd.protocol.fleet import answers
from etxd.protocol.fleet.answers import Part, Reply
from etxd.protocol.fleet.roster import MAX_CLAIMS, Roster
from etxd.protocol.limits import Recent
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.numbers import INFINITY, UNIT, tries_needed
from etxd.protocol.stack import RfcStack
from etxd.protocol.timers import IDLE, Timer
from etxd.protocol.wire.codec import extension_bytes
from etxd.protocol.wire.fleet import Batch, Call
from etxd.protocol.wire.messages import Notice

CALLER_RATE, ALL_RATE, BURST_S = 2.0, 8.0, 4.0  # calls a second: from one node, and from all
MAX_CALLS, LIFETIME_S = 64, 60.0
HOP_S = (0.01, 0.03)  # times the link's ETX squared, so that the tree takes good links
MOST_WEIGHT = 25.0
CHASE_S = 0.3  # then a neighbour that has not passed the call on is asked by unicast
GATHER_S = 0.03
BATCH_BYTES = 1100
LOSS_RISK, LEAST_TRIES, MOST_TRIES, BACKOFF = 0.001, 8, 32, 1.15
QUIET_S = 4.0  # with no news for so long, the caller gives up on the rest

Replies = dict[Address, Reply]


@dataclass(slots=True)
class _Tally:
    """The caller's count. It is complete when no node that has answered names one that has not."""

    done: Callable[[Replies], object]
    replies: Replies = field(default_factory=dict)
    parts: dict[Address, dict[int, Part]] = field(default_factory=dict)
    answered: set[Address] = field(default_factory=set)
    awaited: set[Address] = field(default_factory=set)

    def add(self, part: Part) -> None:
        head = part[0]
        if len(self.parts) >= MAX_CLAIMS:
            return
        parts = self.parts.setdefault(head.node, {})
        parts[head.part] = part
        if len(parts) == head.parts:
            reply = self.replies[head.node] = answers.read(parts[each] for each in sorted(parts))
            self.answered.update(own := [head.node, *(port.address for port in reply.ports)])
            named = {a.address for _, a in reply.links if a.answers and a.cost != INFINITY}
            self.awaited |= named - self.answered
            self.awaited.difference_update(own)


@dataclass(slots=True, eq=False)
class _Branch:
    """This node's part in one call."""

    stack: RfcStack
    peers: Container[Neighbour]  # those that take part in roll calls
    call: Call  # with this node's distance, once it has joined
    tally: _Tally | None = None  # at the caller
    joined: bool = False
    distances: dict[Link, int] = field(default_factory=dict)  # of the neighbours that called
    serials: dict[Link, int] = field(default_factory=dict)  # of the last batch from each child
    queue: deque[Part] = field(default_factory=deque)
    parent: Link | None = None  # one that has given a receipt
    sent: tuple[Link, int, int] | None = None  # the batch under way: to whom, serial, parts
    timer: Timer = IDLE

    def hear_call(self, call: Call, neighbour: Neighbour) -> None:
        node, length = self.stack.node, _length(neighbour)
        self.distances[neighbour.link] = call.distance
        if self.joined:
            self._wake()
            return
        self.call = replace(self.call, distance=min(self.call.distance, call.distance + length))
        delay_s = node.random.uniform(*HOP_S) * min(length / 10, MOST_WEIGHT)
        self.timer = node.timers.by(self.timer, node.now + delay_s, self.join)

    def hear_batch(self, batch: Batch, notice: Notice, link: Link) -> None:
        if not self.joined:
            return
        if not batch.receipt and batch.distance > self.call.distance:
            self.stack.outbox.unicast(Notice(extensions=(replace(batch, receipt=True),)), link)
            if self.serials.get(link) != batch.serial:
                self.serials[link] = batch.serial
                self._take(answers.split(notice.extensions))
        elif batch.receipt and self.sent and self.sent[:2] == (link, batch.serial):
            for _ in range(self.sent[2]):
                self.queue.popleft()
            is_first, self.parent, self.sent = self.parent is None, link, None
            self.timer.cancel()
            self._wake(0 if is_first else GATHER_S / (1 + len(self.queue)))

    def join(self) -> None:
        stack, node, call = self.stack, self.stack.node, self.call
        self.joined = True
        is_target = call.target in node.addresses
        if not is_target:
            stack.outbox.broadcast(Notice(extensions=(call,)))
            node.after(CHASE_S, self._chase)
        asked = is_target or not call.target
        self._take(answers.write(stack, self.peers) if asked else [])

    def _chase(self) -> None:
        for each in self.stack.neighbours:
            heard = each.link in self.distances or each.link in self.serials
            if each.up and each in self.peers and not heard:
                self.stack.unicast.send(Notice(extensions=(self.call,)), each.link)

    def _take(self, parts: list[Part]) -> None:
        if (tally := self.tally) is None:
            if self.call.distance and len(self.queue) < MAX_CLAIMS:
                self.queue += parts
                self._wake(GATHER_S if self.parent else 0)
            return
        for part in parts:
            tally.add(part)
        self.timer.cancel()
        waits = tally.awaited and not (self.call.target and tally.replies)
        self.timer = self.stack.node.after(QUIET_S if waits else 0, partial(self._finish, tally))

    def _finish(self, tally: _Tally) -> None:
        self.tally = None
        tally.done(tally.replies)

    def _wake(self, delay_s: float = GATHER_S) -> None:
        if self.queue and not self.timer.pending:
            self.timer = self.stack.node.after(delay_s, self._send)

    def _send(self) -> None:
        """Only to a neighbour that is nearer to the caller, so that no batch goes in a circle."""
        ways = {
            each: (link != self.parent, distance + _length(each))
            for link, distance in self.distances.items()
            if distance < self.call.distance and (each := self.stack.neighbours.get(link))
        }
        if not ways:
            return
        neighbour, size, parts = min(ways, key=ways.__getitem__), 0, list[Part]()
        for part in self.queue if neighbour.link == self.parent else ():
            if (size := size + sum(map(extension_bytes, part))) > BATCH_BYTES and parts:
                break
            parts.append(part)
        serial = self.stack.node.random.getrandbits(32)
        batch = Batch(self.call.call_id, serial, self.call.distance, receipt=False)
        self.sent = (neighbour.link, batch.serial, len(parts))
        notice = Notice(extensions=(batch, *(each for part in parts for each in part)))
        tries = tries_needed(0.8 * neighbour.delivery, LOSS_RISK, MOST_TRIES)
        wait_s = neighbour.clock.timeout_s + neighbour.clock.trip_s * size / 100
        self._try(notice, neighbour.link, max(tries, LEAST_TRIES), wait_s)

    def _try(self, notice: Notice, link: Link, tries: int, wait_s: float) -> None:
        if not tries:
            self.distances.pop(link, None)
            self.parent = self.sent = None
            self._send()
            return
        self.stack.outbox.unicast(notice, link)
        again = partial(self._try, notice, link, tries - 1, wait_s * BACKOFF)
        self.timer = self.stack.node.after(wait_s, again)


class RollCalls:
    def __init__(self, stack: RfcStack, roster: Roster) -> None:
        self._stack, self._node, self._peers = stack, stack.node, roster.peers
        self._branches: Recent[int, _Branch] = Recent(MAX_CALLS)

    def start(self, done: Callable[[Replies], object], target: Address = 0) -> None:
        """`done` gets the answers, by each node's main address. This node's own comes first."""
        call = Call(self._node.random.getrandbits(32), self._node.address or 0, target, 0)
        self._open(call, _Tally(done, awaited={target} - {0})).join()

    def hear_call(self, call: Call, neighbour: Neighbour) -> None:
        node, branch = self._node, self._branches.get(call.call_id, self._node.now)
        limits = ((("call", call.originator), CALLER_RATE), ("call", ALL_RATE))
        if not neighbour.up:
            return
        if branch or all(node.buckets.allow(key, node.now, rate, BURST_S) for key, rate in limits):
            (branch or self._open(replace(call, distance=INFINITY))).hear_call(call, neighbour)
        else:
            node.drop(neighbour.link.address, Fault.RATE_LIMIT)

    def hear_batch(self, batch: Batch, notice: Notice, link: Link) -> None:
        if branch := self._branches.get(batch.call_id, self._node.now):
            branch.hear_batch(batch, notice, link)

    def _open(self, call: Call, tally: _Tally | None = None) -> _Branch:
        branch = _Branch(self._stack, self._peers, call, tally)
        self._branches.put(call.call_id, branch, self._node.now, LIFETIME_S)
        return branch


def _length(neighbour: Neighbour) -> int:
    """In tenths. Squared, since each batch waits for its receipt."""
    return round(10 * max(neighbour.etx / UNIT, 1) ** 2)
