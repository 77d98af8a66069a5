"""What a multicast flow's members get, counted alike on every medium."""

from etxlab.measure import FlowSamples
from etxlab.scenarios.model import Flow


class GroupTally:
    """A packet is due to each node that is a member when it is sent. `samples` sums them all."""

    def __init__(self, flow: Flow, samples: FlowSamples) -> None:
        self.sent_s: list[float] = []
        self._members = {member.node: member for member in flow.members}
        self._samples = samples
        self._arrived = set[tuple[str, int]]()
        samples.members = {member.node: FlowSamples() for member in flow.members}

    def send(self, now_s: float) -> int:
        """Return the packet's number."""
        self.sent_s.append(now_s)
        for name, member in self._members.items():
            self._samples.sent += member.is_in(now_s)
            self._samples.members[name].sent += member.is_in(now_s)
        return len(self.sent_s) - 1

    def arrive(self, node: str, number: int, now_s: float) -> None:
        if node not in self._members or number >= len(self.sent_s):
            return
        if (node, number) in self._arrived:
            self._samples.copies += 1
            self._samples.members[node].copies += 1
        elif self._members[node].is_in(sent_s := self.sent_s[number]):
            self._samples.arrivals.append((sent_s, now_s))
            self._samples.members[node].arrivals.append((sent_s, now_s))
        self._arrived.add((node, number))
