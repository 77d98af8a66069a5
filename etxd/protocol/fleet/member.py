"""This node as a member of the fleet: all that the stack and the host use."""

from collections.abc import Iterable

from etxd.protocol.addresses import Interface
from etxd.protocol.fleet.claims import Claims, Lease
from etxd.protocol.fleet.rollcall import RollCalls
from etxd.protocol.fleet.roster import HOUR_S, Roster
from etxd.protocol.link.neighbour import Neighbour
from etxd.protocol.stack import RfcStack
from etxd.protocol.wire.extensions import Extension
from etxd.protocol.wire.fleet import Batch, Call, Claim, RosterBuckets, RosterDigest
from etxd.protocol.wire.messages import Message, Notice


class Fleet:
    """It sends nothing until the host has introduced the node."""

    def __init__(self, stack: RfcStack) -> None:
        self._stack = stack
        self._is_introduced = False
        self.roster = Roster(stack)
        self.claims = Claims(stack, self.roster)
        self.roll_calls = RollCalls(stack, self.roster)

    def introduce(self, name: str, release: str, lease: Lease | None = None) -> None:
        """Again whenever the node's addresses change. Any but the lease's was set by hand."""
        if not self._is_introduced:
            stack, self._is_introduced = self._stack, True
            stack.beacons.additions.append(self._for_probe)
            stack.beacons.heard.connect(self.receive)
            stack.neighbours.came_up.connect(lambda link: self.roster.greet())
            stack.inbox.doubted.connect(self.claims.hear_doubted)
            stack.node.after(HOUR_S, self.roster.age)
        self.claims.introduce(name, release, lease)

    def receive(self, message: Message, neighbour: Neighbour) -> None:
        for each in message.extensions if self._is_introduced else ():
            if type(each) is Claim:
                self.roster.hear(each, neighbour.link.address)
            elif type(each) is RosterDigest:
                self.roster.hear_digest(each.digest, neighbour)
            elif type(each) is RosterBuckets:
                self.roster.hear_buckets(each, neighbour)
            elif type(each) is Call:
                self.roll_calls.hear_call(each, neighbour)
            elif type(each) is Batch and isinstance(message, Notice):
                self.roll_calls.hear_batch(each, message, neighbour.link)
                return

    def _for_probe(self, interface: Interface, full: bool) -> Iterable[Extension]:
        return self.roster.for_probe(interface.name) if full else ()
