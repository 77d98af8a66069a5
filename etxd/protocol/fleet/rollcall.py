"""A roll call: one flood makes a tree, and every node's answer comes back along it, in batches.

It needs no route, and makes none. A node sends a neighbour answers only after that neighbour has
shown, by a receipt for an empty batch, that it asked: a forged call draws nothing large.
"""

from collections import deque
from collections.abc import Callable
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
from etxd.protocol.wire.fleet import Answer, Batch, Call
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


@dataclass(slots=True, eq=False)
class _Branch:
    """This node's part in one call."""

    call: Call  # with this node's distance, once it has joined
    joined: bool = False
    distances: dict[Link, int] = field(default_factory=dict)  # of the neighbours that called
    serials: dict[Link, int] = field(default_factory=dict)  # of the last batch from each child
    queue: deque[Part] = field(default_factory=deque)
    parent: Link | None = None  # one that has given a receipt
    sent: tuple[Link, int, int] | None = None  # the batch under way: to whom, serial, parts
    timer: Timer = IDLE
    tally: "_Tally | None" = None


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
        if not isinstance(head, Answer) or len(self.parts) >= MAX_CLAIMS:
            return
        parts = self.parts.setdefault(head.node, {})
        parts[head.part] = part
        if len(parts) == head.parts:
            reply = self.replies[head.node] = answers.read(parts[each] for each in sorted(parts))
            self.answered.update(own := [head.node, *(port.address for port in reply.ports)])
            named = {a.address for _, a in reply.links if a.answers and a.cost != INFINITY}
            self.awaited |= named - self.answered
            self.awaited.difference_update(own)


class RollCalls:
    def __init__(self, stack: RfcStack, roster: Roster) -> None:
        self._stack, self._node, self._roster = stack, stack.node, roster
        self._branches: Recent[int, _Branch] = Recent(MAX_CALLS)

    def start(self, done: Callable[[Replies], object], target: Address = 0) -> None:
        """`done` gets the answers, by each node's main address. This node's own comes first."""
        node = self._node
        call = Call(node.random.getrandbits(32), node.address or 0, target, 0)
        branch = _Branch(call, tally=_Tally(done, awaited={target} - {0}))
        self._branches.put(call.call_id, branch, node.now, LIFETIME_S)
        self._join(branch)

    def hear_call(self, call: Call, neighbour: Neighbour) -> None:
        node, branch = self._node, self._branches.get(call.call_id, self._node.now)
        if not neighbour.up:
            return
        if branch is None:
            limits = ((("call", call.originator), CALLER_RATE), ("call", ALL_RATE))
            if not all(node.buckets.allow(key, node.now, rate, BURST_S) for key, rate in limits):
                node.drop(neighbour.link.address, Fault.RATE_LIMIT)
                return
            branch = _Branch(replace(call, distance=INFINITY))
            self._branches.put(call.call_id, branch, node.now, LIFETIME_S)
        branch.distances[neighbour.link] = call.distance
        if branch.joined:
            self._wake(branch)
            return
        distance = min(branch.call.distance, call.distance + _length(neighbour))
        branch.call = replace(branch.call, distance=distance)
        delay_s = node.random.uniform(*HOP_S) * min(_length(neighbour) / 10, MOST_WEIGHT)
        branch.timer = node.timers.by(branch.timer, node.now + delay_s, partial(self._join, branch))

    def hear_batch(self, batch: Batch, notice: Notice, link: Link) -> None:
        branch = self._branches.get(batch.call_id, self._node.now)
        if branch is None or not branch.joined:
            return
        if not batch.receipt and batch.distance > branch.call.distance:
            self._stack.outbox.unicast(Notice(extensions=(replace(batch, receipt=True),)), link)
            if branch.serials.get(link) != batch.serial:
                branch.serials[link] = batch.serial
                self._take(branch, list(answers.split(notice.extensions)))
        elif batch.receipt and branch.sent and branch.sent[:2] == (link, batch.serial):
            for _ in range(branch.sent[2]):
                branch.queue.popleft()
            is_first, branch.parent, branch.sent = branch.parent is None, link, None
            branch.timer.cancel()
            self._wake(branch, 0 if is_first else GATHER_S / (1 + len(branch.queue)))

    def _join(self, branch: _Branch) -> None:
        stack, node, call = self._stack, self._node, branch.call
        branch.joined = True
        is_target = call.target in node.addresses
        if not is_target:
            stack.outbox.broadcast(Notice(extensions=(call,)))
            node.after(CHASE_S, partial(self._chase, branch))
        asked = is_target or not call.target
        self._take(branch, answers.write(stack, self._roster.peers) if asked else [])

    def _chase(self, branch: _Branch) -> None:
        for each in self._stack.neighbours:
            heard = each.link in branch.distances or each.link in branch.serials
            if each.up and each in self._roster.peers and not heard:
                self._stack.unicast.send(Notice(extensions=(branch.call,)), each.link)

    def _take(self, branch: _Branch, parts: list[Part]) -> None:
        if (tally := branch.tally) is None:
            if branch.call.distance and len(branch.queue) < MAX_CLAIMS:
                branch.queue += parts
                self._wake(branch, GATHER_S if branch.parent else 0)
            return
        for part in parts:
            tally.add(part)
        branch.timer.cancel()
        waits = tally.awaited and not (branch.call.target and tally.replies)
        branch.timer = self._node.after(
            QUIET_S if waits else 0, partial(self._finish, branch, tally)
        )

    def _finish(self, branch: _Branch, tally: _Tally) -> None:
        branch.tally = None
        tally.done(tally.replies)

    def _wake(self, branch: _Branch, delay_s: float = GATHER_S) -> None:
        if branch.queue and not branch.timer.pending:
            branch.timer = self._node.after(delay_s, partial(self._send, branch))

    def _send(self, branch: _Branch) -> None:
        """Only to a neighbour that is nearer to the caller, so that no batch goes in a circle."""
        ways = {
            each: (link != branch.parent, distance + _length(each))
            for link, distance in branch.distances.items()
            if distance < branch.call.distance and (each := self._stack.neighbours.get(link))
        }
        if not ways:
            return
        neighbour, size, parts = min(ways, key=ways.__getitem__), 0, list[Part]()
        for part in branch.queue if neighbour.link == branch.parent else ():
            if (size := size + sum(map(extension_bytes, part))) > BATCH_BYTES and parts:
                break
            parts.append(part)
        serial = self._node.random.getrandbits(32)
        batch = Batch(branch.call.call_id, serial, branch.call.distance, receipt=False)
        branch.sent = (neighbour.link, batch.serial, len(parts))
        notice = Notice(extensions=(batch, *(each for part in parts for each in part)))
        tries = tries_needed(0.8 * neighbour.delivery, LOSS_RISK, MOST_TRIES)
        wait_s = neighbour.clock.timeout_s + neighbour.clock.trip_s * size / 100
        self._try(branch, notice, neighbour.link, max(tries, LEAST_TRIES), wait_s)

    def _try(self, branch: _Branch, notice: Notice, link: Link, tries: int, wait_s: float) -> None:
        if not tries:
            branch.distances.pop(link, None)
            branch.parent = branch.sent = None
            self._send(branch)
            return
        self._stack.outbox.unicast(notice, link)
        again = partial(self._try, branch, notice, link, tries - 1, wait_s * BACKOFF)
        branch.timer = self._node.after(wait_s, again)


def _length(neighbour: Neighbour) -> int:
    """In tenths. Squared, since each batch waits for its receipt."""
    return round(10 * max(neighbour.etx / UNIT, 1) ** 2)
