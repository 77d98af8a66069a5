"""Real daemons on a shared Ethernet that loses frames by link and by direction.

Each node's veth ends in the hub, where an nftables chain copies a frame to the neighbours that
hear it. A bridge would copy every broadcast to every port, only for most copies to be dropped,
and would charge that work to the daemon that sent it.
"""

import contextlib
import itertools
import threading
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from etxlab.live import runner
from etxlab.live.hub import Hub
from etxlab.live.network import Network, Node, require
from etxlab.live.routing import Routing
from etxlab.live.session import Session
from etxlab.measure import unmodelled
from etxlab.options import RunOptions
from etxlab.result import Result
from etxlab.scenarios import phy
from etxlab.scenarios.model import Channel, Link, Scenario
from etxlab.scenarios.world import World

USUAL = Channel()
LOSS_STEPS = 10_000
QUEUE_FRAMES = 50  # on a link that has a rate
BURST_BYTES = 1600  # one frame...
BURST_S = 0.00025  # ...or, on a fast link, what is due while the shaper's timer fires late
SIZE_CLASSES = (0, 80, 130, 200, 320, 480, 640, 900, 1280, 1600)  # of packets, in bytes
GROUP_BIT = "01:00:00:00:00:00"
NEIGHBOUR_LIMIT = Path("/proc/sys/net/ipv4/neigh/default/gc_thresh3")


def run(scenario: Scenario, options: RunOptions) -> Result:
    with Network(scenario.nodes) as network:
        links = LossyLinks(network, World(scenario, options.seed).links(), scenario.channel)
        result = runner.run(scenario, options, network, links, "veth")
    warnings = [
        *unmodelled(scenario, "veth", ["rate", "movement", "reservation", "unicast_loss"]),
        *neighbour_table_warnings(len(scenario.nodes)),
    ]
    return replace(result, warnings=(*result.warnings, *warnings))


@contextlib.contextmanager
def open_session(
    scenario: Scenario, options: RunOptions, routing: Routing, cancel: threading.Event | None = None
) -> Iterator[Session]:
    """The network, with its daemons not yet started, for a caller that steers the run itself."""
    with Network(scenario.nodes) as network:
        links = LossyLinks(network, World(scenario, options.seed).links(), scenario.channel)
        with Session(scenario, options, network, links, routing, cancel) as session:
            yield session


def neighbour_table_warnings(nodes: int) -> list[str]:
    """All namespaces share one ARP table, whose size is the host's setting and not ours to set."""
    needed = 8 * nodes  # a node's neighbours and its broadcast addresses
    with contextlib.suppress(OSError):
        if int(NEIGHBOUR_LIMIT.read_text()) < needed:
            return [
                f"the host's neighbour table may be too small for {nodes} nodes; raise it with "
                f"`sysctl net.ipv4.neigh.default.gc_thresh2={2 * needed} "
                f"net.ipv4.neigh.default.gc_thresh3={4 * needed}`, and the same for ipv6"
            ]
    return []


class LossyLinks:
    def __init__(self, network: Network, links: list[Link], channel: Channel = USUAL) -> None:
        self._channel = channel
        self._nodes = network.nodes
        self._hub = Hub(network)
        self._links: dict[str, dict[str, Link]] = {name: {} for name in self._nodes}
        self._shaped: set[tuple[str, str]] = set()
        self._changed: set[str] = set()
        chains = "".join(
            f"chain {port} {{ type filter hook ingress device {port} priority 0; policy drop; }}\n"
            for port in map(Hub.port, self._nodes.values())
        )
        self._hub.nft(f"table netdev medium {{\n{chains}}}\n")
        self._shape([link for link in links if link.rate_bps])
        for link in links:
            self.change(link)
        self.commit()

    def change(self, link: Link) -> None:
        """Set a link's loss, from the next `commit` on."""
        self._links[link.a][link.b], self._links[link.b][link.a] = link, link.reversed()
        self._changed |= {link.a, link.b}

    def commit(self) -> None:
        """One transaction, so that no frame meets half a chain."""
        if rules := [rule for name in self._changed for rule in self._rules(self._nodes[name])]:
            self._hub.nft("\n".join(rules) + "\n")
        self._changed.clear()

    def _rules(self, sender: Node) -> Iterator[str]:
        chain = f"netdev medium {Hub.port(sender)}"
        yield f"flush chain {chain}"
        for name, link in self._links[sender.name].items():
            hearer, action = self._nodes[name], ""
            if self._shaped:  # HTB takes a frame's class from its priority
                shaped = (sender.name, name) in self._shaped
                action = f"meta priority set {_class_of(sender) if shaped else 'none'} "
            action += f"dup to {Hub.port(hearer)}"
            group = f"& {GROUP_BIT} == {GROUP_BIT}"
            for sizes, loss in self._losses(link):
                for to, more in ((hearer.mac, link.unicast_loss[0]), (group, 0.0)):
                    if (lost := round((loss + (1 - loss) * more) * LOSS_STEPS)) < LOSS_STEPS:
                        dice = f"numgen random mod {LOSS_STEPS} >= {lost} " if lost else ""
                        yield f"add rule {chain} ether daddr {to} {sizes}{dice}{action}"

    def _losses(self, link: Link) -> list[tuple[str, float]]:
        """Each class of sizes, as nftables matches it, and its loss."""
        if (attenuation_db := link.attenuation_db) is None or link.loss[0] == 0:
            return [("", link.loss[0])]
        rate = phy.unicast_rates(self._channel, link)[0]
        return [
            (
                f"meta length {low + 1}-{high} ",
                phy.frame_loss(
                    self._channel, attenuation_db, rate, (low + high) // 2 + phy.MAC_BYTES
                ),
            )
            for low, high in itertools.pairwise(SIZE_CLASSES)
        ]

    def _shape(self, links: list[Link]) -> None:
        """Each direction of a link is a queue of its own, on the port of the node that hears."""
        if not links:
            return
        require("tc")
        commands: list[str] = []
        for link in links:
            assert link.rate_bps
            burst = max(BURST_BYTES, round(link.rate_bps / 8 * BURST_S))
            for sender, hearer in ((link.a, link.b), (link.b, link.a)):
                self._shaped.add((sender, hearer))
                port, queue = Hub.port(self._nodes[hearer]), _class_of(self._nodes[sender])
                commands += [
                    f"qdisc add dev {port} root handle 1: htb",
                    f"class add dev {port} parent 1: classid {queue} htb rate {link.rate_bps}bit "
                    f"burst {burst} cburst {burst} quantum {BURST_BYTES}",
                    f"qdisc add dev {port} parent {queue} pfifo limit {QUEUE_FRAMES}",
                ]
        self._hub.run("tc", "-batch", "-", stdin="\n".join(dict.fromkeys(commands)) + "\n")


def _class_of(sender: Node) -> str:
    return f"1:{sender.index + 1:x}"
