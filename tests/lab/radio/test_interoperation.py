"""etxd with `--metric hops` and ns-3's own AODV, alternating along two separate chains."""

import socket
from contextlib import suppress
from itertools import pairwise

import pytest

from etxd.control.client import ask
from etxlab.live.daemons import Daemon
from etxlab.live.routing import Etxd, control_socket
from etxlab.media import ns3
from etxlab.scenarios.model import Link
from tests.lab.radio.frames import scenario_of

pytestmark = pytest.mark.kernel

# A search leaves routes both ways, so each direction of search has a chain of its own.
ETXD_ASKS = ("etxd1", "ns1", "etxd2", "ns2")
NS3_ASKS = ("ns3", "etxd3", "ns4", "etxd4")
ECHO_PORT, PORT = 7, 5000
DEADLINE_S = 120  # plain AODV is silent for its first 15 s


@pytest.fixture(scope="module")
def mesh():
    scenario = scenario_of(
        *(Link(*hop) for chain in (ETXD_ASKS, NS3_ASKS) for hop in pairwise(chain))
    )
    stock = frozenset(name for name in scenario.addresses if name.startswith("ns"))
    with ns3.open_network(scenario, 1, stock) as (network, air):
        for name in scenario.addresses.keys() - stock:
            Daemon(network.nodes[name], Etxd(), {"metric": "hops"}, None).start()
        yield network.nodes, air


def udp_socket(node):
    handle = node.call(socket.socket, socket.AF_INET, socket.SOCK_DGRAM)
    handle.bind(("", PORT))
    handle.settimeout(1)
    return handle


def send_until_heard(send, listener):
    for _ in range(DEADLINE_S):
        with suppress(OSError):
            send()
        with suppress(OSError):
            return listener.recvfrom(100)
    raise TimeoutError


def route(node, destination):
    routes = {each["destination"]: each for each in ask(control_socket(node), "routes")}
    return routes[destination.address]["next_hop"], routes[destination.address]["hops"]


def test_each_finds_the_other_through_a_relay_of_each_kind(mesh):
    nodes, air = mesh
    first, relay, second, last = (nodes[name] for name in ETXD_ASKS)
    with udp_socket(first) as ours:
        echo = send_until_heard(lambda: ours.sendto(b"there", (last.address, ECHO_PORT)), ours)
    assert echo == (b"there", (last.address, ECHO_PORT))
    assert route(first, last) == (relay.address, 3)
    assert route(second, first) == (relay.address, 2)

    first, second, relay, last = (nodes[name] for name in NS3_ASKS)
    with udp_socket(last) as ours:
        word, (sender, _) = send_until_heard(
            lambda: air.send_from_stock(first.name, last.address, PORT, "back"), ours
        )
        assert (word, sender) == (b"back", first.address)
        assert route(second, last) == (relay.address, 2)
        ours.connect((first.address, ECHO_PORT))  # hears nothing but the echo from now on
        while send_until_heard(lambda: ours.send(b"again"), ours)[0] != b"again":
            pass
    assert route(last, first) == (relay.address, 3)
