"""A network and its traffic, defined once for real daemons and for the simulator."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from etxlab.measure import FlowSamples
from etxlab.result import Overhead
from etxlab.scenarios.model import Channel, LinkEvent, Scenario
from etxlab.scenarios.world import CUT

# In the simulator, what the veth medium is: no retries, no contention, and no shortage of airtime.
LIKE_VETH = Channel("802.11g", 1_000_000_000, retries=0, queue=1000)
CUT_RETRY_S = 0.5
BREAK_EVENT = "neighbor_lost"


class Question(NamedTuple):
    """One UDP packet."""

    at_s: float
    source: str
    destination: str  # a node's name; in the simulator, also an address that no node has


@dataclass(frozen=True)
class Workload:
    """The scenario's flows run beside the questions."""

    scenario: Scenario
    questions: Sequence[Question] = ()
    size: int = 64  # bytes of payload in a question, and in its echo
    echo: bool = True  # False: a question counts as answered when it arrives
    # How long each try waits for its answer. Only the simulator makes more than one.
    timeouts_s: tuple[float, ...] = (1.0,)
    idle_s: tuple[float, float] | None = None  # a span before all traffic
    cores: float = 0.0  # that it takes on ns-3, while its traffic lasts
    cuts_s: tuple[float, ...] = ()  # when the middle link of the first flow's path goes silent

    @property
    def start_s(self) -> float:
        times_s = [*(q.at_s for q in self.questions), *(f.start_s for f in self.scenario.flows)]
        return min(times_s)

    @property
    def counted_s(self) -> tuple[float, float]:
        """When bytes count: in the idle span, or else from the first packet to the end."""
        return self.idle_s or (self.start_s, self.scenario.duration_s)


def asking(scenario: Scenario, questions: Iterable[Question], until_s: float) -> Workload:
    """Questions and echoes on links like the veth medium's, with a second for the last echo."""
    return Workload(replace(scenario, duration_s=until_s + 1, channel=LIKE_VETH), sorted(questions))


def middle(path: Sequence[str]) -> tuple[str, str]:
    index = (len(path) - 1) // 2
    return path[index], path[index + 1]


@dataclass
class Cutter:
    """Makes a workload's cuts on any medium. One that finds no whole path waits for one."""

    at: Callable[[float, Callable[[], None]], object]
    path: Callable[[], Sequence[str]]
    apply: Callable[[LinkEvent], None]
    cuts: list[LinkEvent] = field(default_factory=list)

    def plan(self, *times_s: float) -> None:
        for at_s in times_s:
            self.at(at_s, partial(self._cut, at_s))

    def _cut(self, now_s: float) -> None:
        path, dead = self.path(), [{cut.a, cut.b} for cut in self.cuts]
        if path and not any(set(hop) in dead for hop in pairwise(path)):
            self.cuts.append(LinkEvent(now_s, *middle(path), CUT))
            self.apply(self.cuts[-1])
        else:
            self.plan(now_s + CUT_RETRY_S)


@dataclass(frozen=True)
class Tally:
    """What came of a workload."""

    workload: Workload
    answered: Sequence[bool]  # for each question
    flows: Sequence[FlowSamples]
    control: Mapping[str, Overhead]  # all but the workload's own packets, by type
    dropped: Mapping[str, int] = field(default_factory=dict)  # simulator only: packets, by cause
    segments: tuple[int, int] = (0, 0)  # simulator only: TCP's, sent and delivered
    control_airtime_s: float = 0.0
    cuts: Sequence[LinkEvent] = ()
    breaks: Mapping[str, int] | None = None  # etxd only: the neighbours that each node gave up
    airtime_s: float = 0.0  # of all frames, acknowledgements too

    @property
    def answered_percent(self) -> float:
        return 100 * sum(self.answered) / len(self.answered)

    @property
    def delivered_percent(self) -> float:
        """Of the UDP flows' packets and the questions together."""
        arrived = sum(self.answered) + sum(len(flow.arrivals) for flow in self.flows)
        return 100 * arrived / (len(self.answered) + sum(flow.sent for flow in self.flows))

    def costs(self) -> dict[str, float]:
        """Bytes for each node and second, in all and by type of message; and packets dropped."""
        from_s, to_s = self.workload.counted_s
        node_s = len(self.workload.scenario.nodes) * (to_s - from_s)
        by_type = {
            f"bytes: {name}": n.bytes / node_s for name, n in self.control.items() if n.bytes
        }
        dropped = {f"dropped: {cause}": count for cause, count in self.dropped.items()}
        return {"bytes_per_node_s": sum(by_type.values()), **by_type, **dropped}
