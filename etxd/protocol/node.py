"""What the parts of the protocol share: the clock, the node's identity, and each other."""

from collections.abc import Callable, Sequence
from random import Random

from etxd.protocol.actions import Action
from etxd.protocol.addresses import Address, Interface, Link, Prefix, is_unicast
from etxd.protocol.auth import Auth
from etxd.protocol.errors import Errors
from etxd.protocol.events import Cause, Dropped, Event, Fault
from etxd.protocol.floods import Floods
from etxd.protocol.inbox import Inbox
from etxd.protocol.limits import Buckets, Recent
from etxd.protocol.metrics import metric_named
from etxd.protocol.neighbours import Neighbours
from etxd.protocol.networks import Networks
from etxd.protocol.offers import Offers
from etxd.protocol.outbox import Outbox
from etxd.protocol.probes import Probes
from etxd.protocol.replies import Replies
from etxd.protocol.requests import Requests
from etxd.protocol.routes import Route, Routes
from etxd.protocol.rules import Rules
from etxd.protocol.searches import Searches
from etxd.protocol.sequence import OwnSequence
from etxd.protocol.settings import Settings
from etxd.protocol.timers import Timer, Timers
from etxd.protocol.tracer import Tracer
from etxd.protocol.upkeep import Upkeep
from etxd.protocol.watch import Watch

MAX_BUCKETS = 4096
MAX_WARNINGS = 256
WARNING_MEMORY_S = 3600.0


class Node:
    def __init__(
        self,
        now: float,
        settings: Settings,
        mesh: Sequence[Prefix],
        random: Random,
        sequence: int | None,
        keys: Sequence[bytes],
    ) -> None:
        self.now = self.started_at = now
        self.rules = Rules.of(settings)
        self.mesh = tuple(mesh)
        self.random = random
        self.interfaces: dict[str, Interface] = {}
        self.addresses: frozenset[Address] = frozenset()
        self.address: Address | None = None  # the one that this node's searches name
        self.actions: list[Action] = []
        self.emit = self.actions.append
        self.timers = Timers()
        self.buckets = Buckets(MAX_BUCKETS)
        self._broadcasts: frozenset[Address] = frozenset()
        self._given_up_at: dict[Address, float] = {}
        self._warnings: Recent[Event, bool] = Recent(MAX_WARNINGS)
        # RFC 3561 §6.13. With probes, the ages of offers do the same job in two seconds.
        self._ready_at = now if self.rules.probed else now + self.rules.delete_period_s

        self.own = OwnSequence(self, sequence)
        self.auth = Auth(self, keys)
        self.inbox = Inbox(self)
        self.outbox = Outbox(self)
        self.neighbours = Neighbours(self)
        self.probes = Probes(self)
        self.watch = Watch(self)
        self.metric = metric_named(settings.metric)(self)
        self.routes = Routes(self)
        self.offers = Offers(self)
        self.searches = Searches(self)
        self.requests = Requests(self)
        self.floods = Floods(self)
        self.replies = Replies(self)
        self.errors = Errors(self)
        self.upkeep = Upkeep(self)
        self.networks = Networks(self)
        self.tracer = Tracer(self)

    # Time

    def after(self, delay_s: float, callback: Callable[[], None]) -> Timer:
        return self.timers.at(self.now + delay_s, callback)

    @property
    def uptime_s(self) -> float:
        return self.now - self.started_at

    @property
    def ready_in_s(self) -> float:
        return max(self._ready_at - self.now, self._quiet_s, 0.0)

    @property
    def _quiet_s(self) -> float:
        """How much longer the node only measures its links, and takes no route."""
        return self.metric.START_S * self.rules.scale - self.uptime_s

    @property
    def waiting(self) -> bool:
        """The RFC lets a waiting node make routes, but the kernel would forward along them."""
        return self.now < self._ready_at

    def wait_longer(self) -> None:
        """RFC 3561 §6.13: a neighbour still routes through this node."""
        if self.waiting:
            self._ready_at = self.now + self.rules.delete_period_s

    def memory_s(self, destination: Address) -> float:
        """For how long past the route table has an entry for all that this node advertised."""
        if self._quiet_s > 0:
            return 0.0
        since = self._given_up_at.get(destination, self.started_at)
        return min(self.now - since, self.rules.delete_period_s)

    # Identity

    def in_mesh(self, address: Address) -> bool:
        for prefix in self.mesh:
            if prefix.holds(address):
                return is_unicast(address) and address not in self._broadcasts
        return False

    def originates(self, source: Address) -> bool:
        if source in self.addresses or self.in_mesh(source):
            return source in self.addresses
        entry = self.networks.match(source)
        return entry is not None and entry.own

    def address_on(self, interface: Interface) -> Address:
        """An interface whose address is outside the mesh borrows the node's."""
        if self.in_mesh(interface.address) or self.address is None:
            return interface.address
        return self.address

    def set_interfaces(self, interfaces: Sequence[Interface]) -> None:
        old, new = self.interfaces, {interface.name: interface for interface in interfaces}
        kept = {name for name in old if name in new and old[name].address == new[name].address}
        addresses = frozenset(interface.address for interface in interfaces)
        horizon = self.now - self.rules.delete_period_s
        self._given_up_at = {a: at for a, at in self._given_up_at.items() if at > horizon}
        self._given_up_at |= dict.fromkeys(self.addresses - addresses, self.now)
        self.interfaces, self.addresses = new, addresses
        self._broadcasts = frozenset(i.broadcast for i in interfaces if i.broadcast != i.address)
        self.address = next((i.address for i in interfaces if self.in_mesh(i.address)), None)
        for name in old.keys() - kept:
            self.probes.stop(name)
        for neighbour in self.neighbours:
            if neighbour.link.interface not in kept:
                self.neighbours.remove(neighbour, Cause.INTERFACE)
        for route in self.routes:
            if route.destination in addresses or not self.in_mesh(route.destination):
                self.routes.discard(route, Cause.SETTINGS)
        for name in new:
            if name not in kept:
                self.probes.start(name)

    # News that several parts act on

    def link_came_up(self) -> None:
        if self.rules.tuned:
            self.searches.hurry()

    def link_suspected(self, link: Link) -> None:
        self.upkeep.link_suspected(link)
        self.metric.link_suspected(link)

    def link_went_down(self, link: Link, cause: Cause) -> None:
        self.watch.forget(link)
        self.upkeep.link_went_down(link, cause)
        self.networks.link_went_down(link)
        self.metric.link_went_down(link)

    def route_was_taken(self, route: Route) -> None:
        self.upkeep.route_was_taken(route)
        self.searches.found(route)

    def search_ended(self, destination: Address) -> None:
        self.upkeep.search_ended(destination)
        self.tracer.search_ended(destination)

    # Refusals

    def allow_new_route(self, link: Link, *, active: bool) -> bool:
        """Nodes whose traffic passes here have a limit of their own, which no flood uses up."""
        rate = self.rules.settings.new_route_rate
        allowed = self.buckets.allow(("new route", link, active), self.now, rate)
        if not allowed:
            self.drop(link.address, Fault.RATE_LIMIT)
        return allowed

    def drop(self, source: Address, fault: Fault, detail: str = "") -> None:
        self.emit(Dropped(source, fault, detail))

    def warn_once(self, event: Event) -> None:
        """Say nothing more while the cause lasts."""
        if not self._warnings.get(event, self.now):
            self.emit(event)
        self._warnings.put(event, True, self.now, WARNING_MEMORY_S)
