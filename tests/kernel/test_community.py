"""The manual's worked example, run from the page itself."""

import re
from itertools import permutations

import pytest

from tests.helpers import REPOSITORY
from tests.kernel.rig import ETXD, connection, eventually, transfer
from tests.kernel.world import SERVER, SERVER6, enable_ipv6, outside_of

pytestmark = pytest.mark.kernel


def blocks(language):
    page = (REPOSITORY / "docs/community.md").read_text()
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page)


def client_of(rig, router, n):
    """With the addresses and routes that DHCP and router advertisements would give it."""
    client = rig.box(radio=False)
    enable_ipv6(client)
    rig.cable(client, "eth0", f"10.78.{n}.2/24", router, "lan0", None)
    client.ip(
        f"addr add fd77:0:0:{n}::2/64 dev eth0",
        f"route add default via 10.78.{n}.1",
        f"route add ::/0 via fd77:0:0:{n}::1",
    )
    return client, (f"10.78.{n}.2", f"fd77:0:0:{n}::2")


def test_clients_reach_each_other_and_the_outside_in_both_families(rig):
    (addresses,), (common, gateway), (firewall,) = map(blocks, ("sh", "toml", "nft"))
    library, _, farm = routers = [rig.box(radio=False) for _ in range(3)]
    enable_ipv6(*routers)
    rig.link(*routers)
    outside = outside_of(rig, library, ipv6=True)
    library.nft(f"flush ruleset\n{firewall}")
    key, clients = library.run(*ETXD, "keygen"), []
    for n, router in enumerate(routers, 1):
        rig.add_radio(router, address=None)
        clients.append(client_of(rig, router, n))
        router.run("sh", "-ec", f"N={n}\n{addresses}")
        router.write("keys", key)
        router.launch(settings=common + gateway * (router is library), interfaces=False)

    for (one, _), (_, others) in permutations(clients, 2):
        for address in others:
            one.reaches(address)
    for client, _ in clients:
        for server in (SERVER, SERVER6):
            client.reaches(server)
            with connection(client, outside, server) as (near, far):
                transfer(far, near)
    outside.ip("route add 10.78.0.0/16 via 100.64.0.2")
    assert not outside.pings("10.78.3.2")

    def owners(table):
        return [line.split()[:2] for line in table.splitlines()]

    shown = blocks("console")[0].partition("\n")[2]
    eventually(lambda: owners(farm.etxd("networks")) == owners(shown), "the page's table")
    assert [router.ask("status")["findings"] for router in routers] == [[], [], []]
