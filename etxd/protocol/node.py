"""This node as every layer sees it: its clock, addresses and policy. It holds no layer."""

from collections.abc import Callable, Hashable, Sequence
from math import floor
from random import Random

from etxd.protocol.actions import Action
from etxd.protocol.addresses import Address, Interface, Link, Prefix, is_anycast, is_unicast
from etxd.protocol.events import Dropped, Event, Fault
from etxd.protocol.limits import BURST_S, Buckets, Recent
from etxd.protocol.policy import Policy
from etxd.protocol.settings import Settings
from etxd.protocol.timers import Timer, Timers

MAX_BUCKETS = 4096
MAX_WARNINGS = 256
WARNING_MEMORY_S = 3600.0
LEAST_LAG_S, MOST_LAG_S, LAG_HALF_LIFE_S = 0.02, 0.5, 1.5


class LocalNode:
    def __init__(
        self,
        now: float,
        settings: Settings,
        mesh: Sequence[Prefix],
        random: Random,
    ) -> None:
        self.now = self.started_at = now
        self.policy = Policy.of(settings)
        self.mesh = tuple(mesh)
        self.random = random
        self.interfaces: dict[str, Interface] = {}
        self.addresses: frozenset[Address] = frozenset()
        self.address: Address | None = None  # the one that this node's RREQs name
        self.clock_origin = random.getrandbits(32)  # so that no two starts share a clock
        self.waited_s = 0.0  # how long the datagram in hand waited in this host
        self._lag = (0.0, now)
        self.actions: list[Action] = []
        self.emit = self.actions.append
        self.timers = Timers()
        self.buckets = Buckets(MAX_BUCKETS)
        self._broadcasts: frozenset[Address] = frozenset()
        self._given_up_at: dict[Address, float] = {}
        self._warnings: Recent[Hashable, bool] = Recent(MAX_WARNINGS)
        # RFC 3561 §6.13. With probes, the dates of offers do the same job in two seconds.
        self._ready_at = now if self.policy.probes else now + self.policy.delete_period_s

    # Time

    def after(self, delay_s: float, callback: Callable[[], None]) -> Timer:
        return self.timers.at(self.now + delay_s, callback)

    @property
    def stretch(self) -> float:
        """Real seconds in one of the core's: for times that leave it, on the wire or in a view."""
        return self.policy.settings.time_scale

    def clock_ms(self, at: float) -> int:
        """A time as this node's messages give it."""
        return (self.clock_origin + floor(1000 * self.stretch * at)) & 0xFFFFFFFF

    @property
    def arrived_at(self) -> float:
        """Of the datagram in hand."""
        return self.now - self.waited_s

    def note_wait(self, waited_s: float) -> None:
        """A datagram has come, after so long in this host."""
        self.waited_s = waited_s
        if waited_s > LEAST_LAG_S and waited_s > self.lag_s:
            self._lag = (min(waited_s, MOST_LAG_S), self.now)

    @property
    def lag_s(self) -> float:
        """How long datagrams have lately waited for the processor. Neighbours may be as busy."""
        lag_s, since = self._lag
        return lag_s * 0.5 ** ((self.now - since) / LAG_HALF_LIFE_S) if lag_s else 0.0

    @property
    def uptime_s(self) -> float:
        return self.now - self.started_at

    @property
    def ready_in_s(self) -> float:
        return max(self._ready_at - self.now, self._quiet_s, 0.0)

    @property
    def _quiet_s(self) -> float:
        """How much longer the node only measures its links, and takes no route."""
        return self.policy.start_s - self.uptime_s

    @property
    def waiting(self) -> bool:
        """The RFC lets a waiting node make routes, but the kernel would forward along them."""
        return self.now < self._ready_at

    def wait_longer(self) -> None:
        """RFC 3561 §6.13: a neighbour still routes through this node."""
        if self.waiting:
            self._ready_at = self.now + self.policy.delete_period_s

    @property
    def complete_since(self) -> float:
        """Since when the route table has seen all that this node advertised, for any address."""
        return max([self.started_at, *self._given_up_at.values()])

    def memory_s(self, destination: Address) -> float:
        """For how long past the route table has an entry for all that this node advertised."""
        if self._quiet_s > 0:
            return 0.0
        since = self._given_up_at.get(destination, self.started_at)
        return min(self.now - since, self.policy.delete_period_s)

    # Identity

    def in_mesh(self, address: Address) -> bool:
        for prefix in self.mesh:
            if prefix.holds(address):
                return is_unicast(address) and address not in self._broadcasts
        return False

    def is_destination(self, address: Address) -> bool:
        """Whether a route may lead to it: a node, or an anycast address."""
        return self.in_mesh(address) or is_anycast(address)

    def address_on(self, interface: Interface) -> Address:
        """An interface whose address is outside the mesh borrows the node's."""
        if self.in_mesh(interface.address) or self.address is None:
            return interface.address
        return self.address

    def set_interfaces(self, interfaces: Sequence[Interface]) -> set[str]:
        """Return the names of those that have not changed."""
        old, new = (
            self.interfaces,
            {each.name: each for each in sorted(interfaces, key=lambda each: not each.wired)},
        )
        kept = {name for name in old if name in new and old[name].address == new[name].address}
        addresses = frozenset(interface.address for interface in interfaces)
        horizon = self.now - self.policy.delete_period_s
        self._given_up_at = {a: at for a, at in self._given_up_at.items() if at > horizon}
        self._given_up_at |= dict.fromkeys(self.addresses - addresses, self.now)
        self.interfaces, self.addresses = new, addresses
        self._broadcasts = frozenset(i.broadcast for i in interfaces if i.broadcast != i.address)
        self.address = next((i.address for i in interfaces if self.in_mesh(i.address)), None)
        return kept

    # Refusals

    def allow_new_route(self, link: Link, *, active: bool, burst_s: float = BURST_S) -> bool:
        """Nodes whose traffic passes here have a limit of their own, which no flood uses up."""
        rate = self.policy.settings.new_route_rate
        allowed = self.buckets.allow(("new route", link, active, burst_s), self.now, rate, burst_s)
        if not allowed:
            self.drop(link.address, Fault.RATE_LIMIT)
        return allowed

    def drop(self, source: Address, fault: Fault, detail: str = "") -> None:
        self.emit(Dropped(source, fault, detail))

    def warn_once(self, event: Event, key: Hashable = None) -> None:
        """Say nothing more while the cause lasts."""
        if not self._warnings.get(key or event, self.now):
            self.emit(event)
        self._warnings.put(key or event, True, self.now, WARNING_MEMORY_S)
