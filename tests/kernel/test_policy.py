"""What a node will not carry, and how the mesh goes round it."""

import pytest

from tests.kernel.rig import Stream, eventually
from tests.kernel.world import QUICK, counting, lan_of

pytestmark = pytest.mark.kernel

LAN, HOST = "192.168.5.0/24", "192.168.5.2"


def short_way_and_detour(rig):
    """From the source, the owner is two hops away by the relay, and three by the detour."""
    source, relay, owner = rig.chain(3)
    detour = rig.box()
    rig.link(source, detour, rig.box(), owner)
    return source, relay, owner, detour


def reload(box, settings):
    box.write("etxd.toml", f"{QUICK}\n{settings}")
    box.ask("reload")


def test_a_node_is_drained_and_stopped_without_a_lost_packet(rig):
    source, relay, owner, detour = short_way_and_detour(rig)
    rig.start(rig.boxes, settings=QUICK)
    with Stream(source, owner) as there, Stream(owner, source) as back:
        eventually(lambda: source.way_to(owner.address)[0] == relay.address, "the short way")
        there.flows(100)
        reload(relay, "relay = false")
        relayed = ("nft", "list", "set", "ip", "etxd", "relayed")
        eventually(lambda: "elements" not in relay.run(*relayed), "the node to drain")
        assert source.way_to(owner.address)[0] == detour.address
        relay.reaches(owner.address)
        assert relay.stop() == 0
        assert (there.lost(), back.lost()) == (0, 0)


def test_a_node_that_is_no_relay_carries_nothing_even_as_the_only_way(rig):
    a, phone, c = boxes = rig.chain(3)
    for box in boxes:
        box.launch(settings=f"{QUICK}\nrelay = {str(box is not phone).lower()}")
    rig.settle(boxes)
    for end in (a, c):
        end.reaches(phone.address)
    with pytest.raises(Exception, match="found no route"):
        a.ask("discover", address=c.address)


@pytest.mark.parametrize("reason", ["deny", "its own network", "the same, and it forwards"])
def test_a_network_is_reached_round_a_relay_that_will_not_carry_it(rig, reason):
    source, relay, owner, detour = short_way_and_detour(rig)
    boxes = list(rig.boxes)
    lan_of(rig, owner, "192.168.5")
    home = lan_of(rig, relay, "192.168.6" if reason == "deny" else "192.168.5")
    leaked = counting(home, "icmp type echo-request")
    relay.sysctl({"ipv4/ip_forward": int("forwards" in reason)})
    own = {
        owner: f'announce = "{LAN}"',
        relay: 'accept = "deny 192.168.4.0/23"' * (reason == "deny"),
    }
    for box in boxes:
        box.launch(settings=f"{QUICK}\n{own.get(box, '')}")
    rig.settle(boxes)
    source.reaches(HOST)
    assert source.way_to(HOST)[0] == detour.address

    # As a node of an older release would, which knows nothing of the refusal.
    source.ip(f"route add {HOST} via {relay.address}")
    eventually(lambda: source.way_to(HOST)[0] == relay.address, "the static route")
    assert not source.pings(HOST) and not source.pings(HOST)
    assert leaked() == 0


def test_one_neighbour_can_be_made_dear_or_ignored(rig):
    source, relay, owner, detour = short_way_and_detour(rig)
    rig.start(rig.boxes, settings=f"{QUICK}\nrenewal_interval = 1")
    section = f'renewal_interval = 1\n[neighbor."{relay.address}"]'
    with Stream(source, owner) as stream:
        for setting, hop in (("", relay), ("cost_factor = 5", detour), ("cost_factor = 1", relay)):
            reload(source, f"{section}\n{setting}")
            eventually(lambda h=hop: source.way_to(owner.address)[0] == h.address, hop.name)
        reload(source, f"{section}\nignore = true")
        eventually(lambda: source.way_to(owner.address)[0] == detour.address, "the detour")
        stream.flows(50)
    assert source.neighbours() == {detour.address}
