"""Beside babeld and BIRD: moving in one node at a time, and exchanging routes."""

import re
import signal
import subprocess
from contextlib import ExitStack
from textwrap import dedent

import pytest

from tests.helpers import REPOSITORY
from tests.kernel.rig import DEADLINE_S, Stream, eventually
from tests.kernel.world import QUICK, SERVER, counting, enable_ipv6, lan_of, outside_of

pytestmark = pytest.mark.kernel

QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
BIRD_BABEL = """
protocol direct { ipv4; interface "mesh0", "lan0"; }
protocol kernel { learn; ipv4 { preference 200; import all; export where source = RTS_BABEL; }; }
protocol babel {
    ipv4 { import all; export all; };
    interface "mesh0" { type wireless; hello interval 500 ms; };
}
"""


def babeld(box):
    filters = ["redistribute ip 10.78.0.0/16 allow", "redistribute ip 0.0.0.0/0 eq 0 proto 3 allow"]
    options = [word for each in filters for word in ("-C", each)]
    command = ["babeld", "-w", "-h", "0.5", "-c", "/dev/null", "-I", "", "-S", "/run/babel"]
    return box.spawn([*command, *options, "mesh0"], **QUIET)


def bird(box, protocols=BIRD_BABEL):
    config = box.write("bird.conf", f"router id {box.address};\nprotocol device {{}}\n{protocols}")
    return box.spawn(["bird", "-f", "-c", config, "-s", "/run/bird.ctl"], **QUIET)


def line_of_routers(rig, length):
    routers = [rig.box(radio=False) for _ in range(length)]
    enable_ipv6(*routers)
    rig.link(*routers)
    for n, router in enumerate(routers, 1):
        router.address = f"10.77.0.{n}"
        rig.add_radio(router, f"{router.address}/32")
    return routers


@pytest.mark.parametrize("other", [babeld, bird])
def test_the_manuals_move_from_babel_loses_no_packet(rig, other):
    page = (REPOSITORY / "docs/babeld.md").read_text()
    settings = f"{QUICK}\n" + dedent(re.search(r"(?s)```toml\n(.*?) *```", page)[1])
    gateway, _, third, last = routers = line_of_routers(rig, 4)
    outside = outside_of(rig, gateway)
    near, far = lan_of(rig, gateway, "10.78.1"), lan_of(rig, last, "10.78.4")
    for router in routers:
        router.sysctl({"ipv4/ip_forward": 1})
    others = {router: other(router) for router in routers}
    flows = [
        (far, near, "10.78.1.2"),
        (near, last, "10.78.4.1"),
        (gateway, last, last.address),
        (last, gateway, gateway.address),
        (far, outside, SERVER),
    ]
    for source, _, address in flows:
        source.reaches(address)
    with ExitStack() as stack:
        streams = [stack.enter_context(Stream(*flow)) for flow in flows]

        def lost():
            streams[0].flows(25)
            return [stream.lost() for stream in streams]

        for router in (third, gateway, last, routers[1]):
            shared = 'announce = ["0.0.0.0/0"]' * (router is gateway)
            router.start(settings=settings + shared, interfaces=False)
            assert lost() == [0] * len(flows), f"when {router.name} starts etxd"
        for router in routers:
            eventually(lambda r=router: len(r.ask("networks")) == 3, "every network")
        for router in routers[1:]:
            eventually(lambda r=router: "default" in r.mesh_routes(), "the default route")
        for router in (third, gateway, last, routers[1]):
            others[router].terminate()
            others[router].wait(DEADLINE_S)
            assert lost() == [0] * len(flows), f"when {router.name} stops the other"
        assert far.pings(SERVER) and far.pings("10.78.1.2")
    assert [router.ask("status")["findings"] for router in routers] == [[]] * 4


def test_forwarding_that_babeld_turns_off_as_it_stops_is_turned_on_again(rig):
    first, relay, last = routers = line_of_routers(rig, 3)
    others = [babeld(router) for router in routers]
    first.reaches(last.address)
    rig.start(routers, "mesh0", "--prefix", "10.77.0.0/16")
    others[1].terminate()
    others[1].wait(DEADLINE_S)
    assert relay.read_sysctl("ip_forward") == 0
    first.reaches(last.address)
    assert (relay.stop(), relay.read_sysctl("conf/mesh0/forwarding")) == (0, 0)


def test_a_longer_route_of_the_hosts_wins_inside_the_meshs_range(rig):
    a, b = boxes = rig.chain(2, netmask=8)
    provider = lan_of(rig, a, "192.0.2", name="wan0")
    provider.ip("addr add 10.9.9.9/32 dev lo", "addr add 10.8.0.1/32 dev lo")
    a.ip("route add 10.9.9.9 via 192.0.2.2")
    rig.start(boxes)
    assert a.pings("10.9.9.9")
    a.reaches(b.address)
    a.ip("route add 10.8.0.0/16 via 192.0.2.2 proto dhcp")
    a.reaches("10.8.0.1")
    a.ip("route del 10.9.9.9")
    eventually(lambda: a.way_to("10.9.9.9")[1] == "etxd0", "the trap")


def test_redistribute_takes_routes_by_their_protocol_or_their_table(rig):
    a, b = boxes = rig.chain(2)
    lan_of(rig, a, "192.0.2").ip("route add local 172.16.0.0/12 dev lo")
    a.ip(
        "route add 172.16.1.0/24 via 192.0.2.2 proto bird",
        "route add 172.16.2.0/24 via 192.0.2.2 proto ospf",
        "route add 172.16.3.0/24 via 192.0.2.2 proto static",
        "route add 172.16.9.0/24 via 192.0.2.2 proto bird",
        "route add unreachable 172.16.4.0/24 proto bird",
        "route add 172.17.1.0/24 via 192.0.2.2 proto ospf table 100",
        "route add 172.17.2.0/24 via 192.0.2.2 proto bird table 101",
        "rule add pref 1000 table 100",
    )
    filters = '["deny 172.16.9.0/24", "172.16.0.0/12 proto bird", "172.16.0.0/12 table 100"]'
    a.launch(settings=f"redistribute = {filters}")
    b.launch()
    rig.settle(boxes)

    def knows(*networks):
        wanted = {f"{network}.0/24" for network in networks}
        eventually(lambda: {each["prefix"] for each in b.ask("networks")} == wanted, wanted)

    knows("172.16.1", "172.17.1")
    a.ip("route add 172.17.3.0/24 via 192.0.2.2 table 100", "route del 172.17.1.0/24 table 100")
    knows("172.16.1", "172.17.3")
    b.reaches("172.16.1.1")
    b.reaches("172.17.3.1")


def ospf(box, protocols):
    interfaces = 'interface "eth*" { type ptp; hello 1; dead 3; }; interface "lan*" { stub; };'
    channel = "ipv4 { import all; export where source = RTS_INHERIT; };"
    return bird(box, f"{protocols}\nprotocol ospf {{ {channel} area 0 {{ {interfaces} }}; }}")


def test_two_borders_exchange_routes_with_ospf_and_withdraw_what_has_died(rig):
    """The second border's way to the mesh's LAN is short by OSPF, and the first's leads past it."""
    first, second, owner, member = rig.chain(4)
    core = rig.box(radio=False)
    core.sysctl({"ipv4/ip_forward": 1})
    for n, border in enumerate((first, second)):
        rig.cable(
            border, "eth0", f"192.0.2.{4 * n + 1}/30", core, f"eth{n}", f"192.0.2.{4 * n + 2}/30"
        )
    office, farm = lan_of(rig, core, "172.16.1"), lan_of(rig, owner, "192.168.5")
    rig.link(second, member)
    page = (REPOSITORY / "docs/gateways.md").read_text()
    protocols = re.search(r"(?s)```bird\n(.*?)```", page)[1]
    ospf(core, "protocol kernel { ipv4 { export all; }; }")
    for border in (first, second):
        ospf(border, protocols)
        border.launch(settings=f'{QUICK}\nredistribute = "0.0.0.0/0 proto bird"')
    owner.launch(settings=f'{QUICK}\nannounce = "192.168.5.0/24"')
    member.launch(settings=QUICK)
    office.reaches("192.168.5.2")
    farm.reaches("172.16.1.2")
    office.reaches(member.address)

    def owners(network):
        return {each["owner"] for each in member.ask("networks") if each["prefix"] == network}

    def known_to_ospf(network):
        return network in core.run("ip", "route")

    assert owners("192.168.5.0/24") == {owner.address}
    eventually(lambda: owners("172.16.1.0/24") == {first.address, second.address}, "both borders")
    # Packets that have crossed more routers than there are.
    looped = [counting(box, "ip ttl 2-50 icmp type echo-request") for box in (first, second)]

    owner.stop(signal.SIGKILL)
    eventually(lambda: not known_to_ospf("192.168.5.0/24"), "the dead owner's network to go")
    assert owners("192.168.5.0/24") <= {owner.address}
    assert not office.pings("192.168.5.2") and not member.pings("192.168.5.2")
    owner.start(settings=f'{QUICK}\nannounce = "192.168.5.0/24"')
    office.reaches("192.168.5.2")

    core.ip("link set lan0 down")
    eventually(
        lambda: not (farm.pings("172.16.1.2") or owners("172.16.1.0/24")), "the office to go"
    )
    assert not known_to_ospf("172.16.1.0/24")
    assert [count() for count in looped] == [0, 0]
