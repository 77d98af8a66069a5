"""One node's protocol: the only class that a host needs."""

from collections.abc import Iterable, Sequence
from random import Random

from etxd.protocol.actions import Action
from etxd.protocol.addresses import Address, Interface, Link, Prefix
from etxd.protocol.settings import Settings
from etxd.protocol.views import NeighbourView, RouteView


class Router:
    """Feed it with the methods that take `now`, then carry out `take_actions()` in order.

    `now` is in seconds on any clock that never goes back. `mesh` holds the prefixes whose hosts
    are searched for. `sequence` is the last `SaveSequence`, if one was kept. With `keys`, `random`
    must be unpredictable.
    """

    def __init__(
        self,
        now: float,
        settings: Settings,
        mesh: Sequence[Prefix],
        random: Random,
        *,
        sequence: int | None = None,
        keys: Sequence[bytes] = (),
    ) -> None:
        raise NotImplementedError

    def reconfigure(
        self, now: float, settings: Settings, mesh: Sequence[Prefix], keys: Sequence[bytes] = ()
    ) -> None:
        """Change settings and keep the routes. The metric cannot change: make a new Router."""

    def set_interfaces(self, now: float, interfaces: Sequence[Interface]) -> None:
        """Name all interfaces that work now. Their addresses are this node's own."""

    def set_attached(self, now: float, alive: Iterable[Prefix], local: Iterable[Prefix]) -> None:
        """`alive`: those of `settings.announce` that the host can reach now (at first, all).

        `local`: the host's own networks, which no announced prefix but a default route may overlap.
        """

    def receive(
        self,
        now: float,
        data: bytes,
        *,
        interface: str,
        source: Address,
        destination: Address,
        ttl: int,
    ) -> None:
        """A datagram arrived. The node's own broadcasts may be passed in too."""

    def need_route(self, now: float, source: Address, destination: Address) -> None:
        """The host holds a packet that has no route. A `Release` or a `Refuse` will follow."""

    def discover(self, now: float, destination: Address) -> None:
        """Find a route as if for a packet of this node's: a `Release` or a `Refuse` will follow."""

    def trace(self, now: float, destination: Address) -> None:
        """Follow the route, after finding one if need be. A `TraceFinished` will follow."""

    def note_traffic(
        self,
        now: float,
        *,
        sent_to: Iterable[Address] = (),
        relayed_to: Iterable[Address] = (),
        heard_from: Iterable[Address] = (),
    ) -> None:
        """Report about once a second, while there are routes, the addresses in data packets.

        `sent_to`: destinations of packets that entered the mesh here. `relayed_to`: of those passed
        on. For an announced network, one address in it will do. `heard_from`: sources.
        """

    def link_failed(self, now: float, link: Link) -> None:
        """The link layer knows that a neighbour has gone."""

    def handle_timer(self, now: float) -> None:
        """Call at or after `next_deadline()`."""

    def next_deadline(self) -> float | None:
        """Ask again after each call that takes `now`."""

    def take_actions(self) -> list[Action]:
        raise NotImplementedError

    def originates(self, source: Address) -> bool:
        """Whether packets from `source` enter the mesh at this node."""
        raise NotImplementedError

    def in_mesh(self, address: Address) -> bool:
        """Whether `address` can be a node of the mesh."""
        raise NotImplementedError

    @property
    def sequence(self) -> int:
        raise NotImplementedError

    def ready_in_s(self, now: float) -> float:
        """What is left of the wait after a start, in which the node routes nothing."""
        raise NotImplementedError

    def neighbours(self, now: float) -> list[NeighbourView]:
        raise NotImplementedError

    def routes(self, now: float) -> list[RouteView]:
        """The valid routes."""
        raise NotImplementedError

    def stored_sequences(self) -> dict[Prefix, int]:
        """Every number held for another node or a network, in invalid entries too."""
        raise NotImplementedError

    def stored_sequence(self, destination: Prefix) -> int | None:
        raise NotImplementedError
