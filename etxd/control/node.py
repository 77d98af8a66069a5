"""What the control plane needs of the running daemon."""

from collections.abc import Mapping, Sequence
from ipaddress import IPv4Network
from typing import Any, NamedTuple, Protocol

from etxd.config.file import Config
from etxd.control.feed import Feed
from etxd.protocol.addresses import Address, Prefix
from etxd.protocol.router import Router


class InterfaceState(NamedTuple):
    name: str
    address: str | None
    state: str  # "up", or the rest of a sentence that says why not: "has no IPv4 address"


class RunningNode(Protocol):
    @property
    def router(self) -> Router | None:
        """None until an interface works."""

    @property
    def prefixes(self) -> Sequence[IPv4Network]: ...

    @property
    def counters(self) -> Mapping[str, int]:
        """Totals since the start, under snake-case names."""

    @property
    def problems(self) -> Sequence[str]:
        """What the daemon needs of the kernel and cannot get."""

    @property
    def offers(self) -> Mapping[Prefix, str | None]:
        """Each network to announce, with the reason why it is out of reach, or None."""

    @property
    def uplink_costs(self) -> Mapping[Prefix, float]:
        """Of each default route among them: `gateway_cost`, and what loss and failures add."""

    def now(self) -> float:
        """The time on the router's clock."""

    def interfaces(self) -> Sequence[InterfaceState]: ...

    def lans_of(self, group: Address) -> list[str]:
        """The interfaces of the LANs that have members of a multicast group."""

    def flush(self) -> None:
        """Carry out what the router asks for, after a call to it."""

    async def apply(self, config: Config) -> None: ...


class Plane(Protocol):
    """What a request on the control socket can use."""

    config: Config
    node: RunningNode
    feed: Feed

    def status(self) -> dict[str, Any]: ...

    async def reload_or_raise(self) -> list[str]: ...
