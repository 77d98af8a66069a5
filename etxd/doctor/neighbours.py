"""Neighbours that are heard but cannot be used, from a router's events and views."""

from collections.abc import Iterator, Sequence
from typing import TypeVar

from etxd.doctor.diagnosis import Diagnosis
from etxd.linux.host.devices import Device
from etxd.protocol.addresses import Address, Link, Prefix, format_address
from etxd.protocol.events import Dropped, Fault, OtherMetricHeard, UnsignedHeard
from etxd.protocol.views import NeighbourView

#: Anyone in range can send from any address, so only the latest few senders are kept.
MAX_SENDERS = 16
#: A finding lapses this long after the last datagram that showed it.
MEMORY_S = 60.0
UNSIGNED_MEMORY_S = 10.0  # shorter, since an operator waits for it to lapse
#: A link counts as one-way after this long, which a new neighbour needs to report this node.
ONE_WAY_AFTER_S = 10.0
#: Below this, the neighbour is merely at the edge of range.
WELL_HEARD = 0.5
LARGEST_TOLD_MTU = 0xFFFF

T = TypeVar("T")
_FAULTS = (Fault.UNAUTHENTICATED, Fault.OTHER_METRIC, Fault.OTHER_BEHAVIOUR, Fault.BAD_ADDRESS)


class NeighbourRecord:
    def __init__(self) -> None:
        self._dropped: dict[Fault, dict[Address, float]] = {fault: {} for fault in _FAULTS}
        self._metrics: dict[Address, str] = {}
        self._unsigned: dict[Address, float] = {}
        self._one_way_since: dict[Link, float] = {}

    def note(self, now: float, event: object) -> None:
        if isinstance(event, Dropped) and event.fault in self._dropped:
            _remember(self._dropped[event.fault], event.source, now)
        elif isinstance(event, OtherMetricHeard):
            _remember(self._metrics, event.neighbour.address, event.theirs)
        elif isinstance(event, UnsignedHeard):
            _remember(self._unsigned, event.neighbour.address, now)

    def faults(
        self,
        now: float,
        views: Sequence[NeighbourView],
        addresses: Sequence[Address],
        mesh: Sequence[Prefix],
        metric: str,
    ) -> Iterator[Diagnosis]:
        """`addresses` are this node's own."""
        working = {view.link.address for view in views if view.usable}

        def senders(fault: Fault) -> Iterator[tuple[Address, str]]:
            for sender, at in sorted(self._dropped[fault].items()):
                if now - at < MEMORY_S and sender not in working:
                    yield sender, format_address(sender)

        for _, name in senders(Fault.UNAUTHENTICATED):
            problem = f"{name} has no key in common with this node"
            yield Diagnosis("other-key", name, problem, "give both the same key file")
        for sender, name in senders(Fault.OTHER_METRIC):
            theirs = f"the metric {self._metrics[sender]}" if sender in self._metrics else None
            problem = f"{name} uses {theirs or 'another metric'}, and this node uses {metric}"
            yield Diagnosis("other-metric", name, problem, "give every node the same `metric`")
        for _, name in senders(Fault.OTHER_BEHAVIOUR):
            problem, cure = f"{name} has another behaviour", "give every node the same `behaviour`"
            yield Diagnosis("other-behaviour", name, problem, cure)
        for sender, name in senders(Fault.BAD_ADDRESS):
            if sender in addresses:
                problem = f"another node in range has this node's address, {name}"
                yield Diagnosis("duplicate-address", name, problem, "give one of them another")
            elif not any(prefix.holds(sender) for prefix in mesh):
                problem = f"{name} is outside this node's mesh, {', '.join(map(str, mesh))}"
                remedy = "give it an address inside, or give every node a `prefix` that holds both"
                yield Diagnosis("other-prefix", name, problem, remedy)

    def unsigned(self, now: float) -> Iterator[Diagnosis]:
        for sender, at in sorted(self._unsigned.items()):
            if now - at < UNSIGNED_MEMORY_S:
                name = format_address(sender)
                problem = f"{name} is heard only because of `accept_unsigned`"
                yield Diagnosis("unsigned", name, problem, "give it this node's key file")

    def one_way(
        self, now: float, views: Sequence[NeighbourView], patience_s: float
    ) -> Iterator[Diagnosis]:
        """Call it every few seconds, while this node sends probes."""
        self._one_way_since = {
            view.link: self._one_way_since.get(view.link, now)
            for view in views
            if view.forward_delivery == 0 and (view.reverse_delivery or 0) >= WELL_HEARD
        }
        for link, since in self._one_way_since.items():
            if now - since >= patience_s:
                name = format_address(link.address)
                yield Diagnosis(
                    "one-way",
                    name,
                    f"this node hears {name} on {link.interface}, but is not heard by it",
                    "run `etxd doctor` there, for its firewall and its key; if that finds "
                    "nothing, look at this radio's power and antenna",
                )


def other_mtus(views: Sequence[NeighbourView], links: Sequence[Device]) -> Iterator[Diagnosis]:
    """Older nodes, and those that use `hops`, do not tell theirs."""
    ours = {link.name: min(link.mtu, LARGEST_TOLD_MTU) for link in links}
    for view in views:
        interface, name = view.link.interface, format_address(view.link.address)
        if view.mtu and view.mtu != ours.get(interface, view.mtu):
            problem = (
                f"{name} has an MTU of {view.mtu}, and {interface} has {ours[interface]}, so large "
                "packets between them may be lost"
            )
            yield Diagnosis("other-mtu", name, problem, "give both the same MTU")


def _remember(latest: dict[Address, T], sender: Address, value: T) -> None:
    latest.pop(sender, None)
    latest[sender] = value
    if len(latest) > MAX_SENDERS:
        del latest[next(iter(latest))]
