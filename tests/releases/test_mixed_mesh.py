"""Released and current daemons alternate in one mesh, on real kernels."""

import json

import pytest

from tests.kernel.groups import CARRY, Member, Sender
from tests.kernel.rig import Stream, eventually
from tests.kernel.world import CLIENT, SERVER, lan_of, outside_of
from tests.releases.daemons import alternate, answer, ask, launch
from tests.releases.versions import CURRENT

pytestmark = pytest.mark.kernel

FAR_SEQUENCE = 7_000_000  # no daemon would count so far by itself
MODES = {
    "etx": 'metric = "etx"',
    "hops": 'metric = "hops"',
    "ett": 'metric = "ett"\ncapacity = "10mbit"',
    "paper": 'behaviour = "paper"',
}


@pytest.fixture(params=["release first", "current first"])
def versions(request, last_release):
    return (last_release, CURRENT) if request.param == "release first" else (CURRENT, last_release)


def traced(box, address):
    report = answer(box, "trace", address)
    return [hop["address"] for hop in report["hops"]]


@pytest.mark.parametrize("mode", MODES)
def test_each_version_is_source_relay_and_destination(rig, last_release, mode):
    boxes = rig.chain(5)
    a, b, c, d, e = boxes
    alternate(boxes, (last_release, CURRENT), settings=MODES[mode])
    for source, destination in ((a, e), (d, a), (b, d), (e, b)):
        source.reaches(destination.address)
    assert traced(a, d.address) == [b.address, c.address, d.address]
    assert traced(d, a.address) == [c.address, b.address, a.address]
    for box in boxes:
        assert not any(ask(box, "status")["dropped"].values()), box.name


def test_a_released_node_routes_beside_nodes_that_carry_multicast(rig, last_release):
    a, b, old, d = rig.chain(4)
    launch(old, last_release)
    rig.start([a, b, d], settings=CARRY)
    Sender(a).reaches(member := Member(b))
    for source, destination in ((a, d), (d, a), (old, a), (a, old)):
        source.reaches(destination.address)
    Sender(a).delivers_once([member], b"once")


def test_a_flow_leaves_a_cut_link(rig, versions):
    a, b, c, d = ring = rig.chain(4)
    rig.link(d, a)
    alternate(ring, versions)
    a.reaches(c.address)
    with Stream(a, c) as there, Stream(c, a) as back:
        there.flows()
        relay, _ = a.way_to(c.address)
        rig.cut(b if relay == b.address else d, c)
        there.flows()
        back.flows()


def test_a_released_key_admits_both_versions_and_no_stranger(rig, last_release):
    *members, stranger = rig.chain(5)
    a, _, _, d = members
    rig.link(stranger, a)
    key = last_release.run("etxd", "keygen")
    for box in members:
        box.write("keys", key)
    alternate(members, (last_release, CURRENT), "--key-file", "/run/keys")
    launch(
        stranger, last_release, "--key-file", stranger.write("keys", CURRENT.run("etxd", "keygen"))
    )
    a.reaches(d.address)
    d.reaches(a.address)
    for box in (a, d):
        answer(box, "status", until=lambda status: status["dropped"].get("unauthenticated"))
        assert stranger.address not in [link["address"] for link in ask(box, "neighbors")]


def test_lans_and_a_default_route_cross_both_versions(rig, versions):
    a, b, c, d = rig.chain(4)
    near, far = lan_of(rig, a, "192.168.1"), lan_of(rig, d, "192.168.4")
    outside_of(rig, d)
    launch(a, versions[0], "--announce", "192.168.1.0/24", settings=CLIENT)
    alternate([b, c], versions[::-1], settings=CLIENT)
    launch(d, versions[1], "--announce", "192.168.4.0/24", "--announce", "0.0.0.0/0")
    near.reaches("192.168.4.2")
    far.reaches("192.168.1.2")
    for box in (a, b, c):
        box.reaches(SERVER)
        box.reaches("192.168.1.2")
        box.reaches("192.168.4.2")
    d.ip("link set lan0 down")
    for box in (a, b, c):
        answer(box, "routes", until=lambda rs: "192.168.4.0/24" not in str(rs))


def test_a_reservation_crosses_both_versions(rig, versions):
    boxes = rig.chain(4)
    a, _, _, d = boxes
    alternate(boxes, versions, settings=MODES["ett"])
    a.reaches(d.address)
    flow = ("--to", d.address, "--protocol", "udp", "--port", "5004", "--rate", "1mbit")
    made = answer(a, "reserve", "add", *flow)
    assert (made["state"], made["path"]) == ("confirmed", [box.address for box in boxes])
    for box in boxes[1:]:
        assert [each["port"] for each in ask(box, "reserve", "list")] == [5004]


def test_a_relay_is_upgraded_in_service_and_keeps_its_sequence_number(rig, last_release):
    a, b, c = boxes = rig.chain(3)
    alternate(boxes, [last_release])
    a.reaches(c.address)
    b.stop()
    (state,) = (b.directory / "state").glob("sequence-*")
    far = json.dumps(json.loads(state.read_text()) | {"sequence": FAR_SEQUENCE})
    state.write_text(far)
    launch(b, last_release)
    eventually(lambda: state.read_text() != far, "the release to write its own state")
    b.stop()
    launch(b, CURRENT)
    status = answer(b, "status", until=lambda status: status["state"] == "routing")
    assert FAR_SEQUENCE <= status["sequence"] < 2 * FAR_SEQUENCE
    eventually(lambda: a.pings(c.address) and c.pings(b.address), "the mesh to route again")
