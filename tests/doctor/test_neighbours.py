import pytest

from etxd.doctor import neighbours
from etxd.doctor.neighbours import NeighbourRecord
from etxd.protocol.addresses import Prefix
from etxd.protocol.events import Dropped, Fault
from tests.doctor.visit import doctor, found, logged
from tests.kernel.rig import eventually

KEYS = {"one": "1" * 64, "other": "2" * 64}


def settings(box, key=None, metric="etx", behaviour="default"):
    keys = f'key_file = "{box.write("keys", KEYS[key])}"\n' if key else ""
    return f'{keys}metric = "{metric}"\nbehaviour = "{behaviour}"'


@pytest.mark.kernel
@pytest.mark.parametrize(
    ("ours", "theirs", "address", "code", "words"),
    [
        ({"key": "one"}, {"key": "other"}, "10.0.0.2/24", "other-key", "no key in common"),
        ({"key": "one"}, {}, "10.0.0.2/24", "other-key", "no key in common"),
        ({}, {"metric": "hops"}, "10.0.0.2/24", "other-metric", "hops, and this node uses etx"),
        (
            {"key": "one"},
            {"key": "one", "metric": "ett"},
            "10.0.0.2/24",
            "other-metric",
            "ett, and this node uses etx",
        ),
        ({}, {"behaviour": "paper"}, "10.0.0.2/24", "other-behaviour", "another behaviour"),
        ({}, {}, "10.0.1.2/31", "other-prefix", "outside this node's mesh, 10.0.0.0/24"),
        ({}, {}, "10.0.0.1/24", "duplicate-address", "this node's address"),
    ],
)
def test_a_neighbour_that_differs_is_named_without_a_daemon_and_by_one(
    rig, ours, theirs, address, code, words
):
    a, b = rig.box(), rig.box(radio=False)
    rig.add_radio(b, address)
    rig.link(a, b)
    b.start(settings=settings(b, **theirs))
    (alone,) = eventually(lambda: doctor(a, settings=settings(a, **ours))["findings"], "a finding")
    assert (alone["code"], alone["subject"]) == (code, address.partition("/")[0])
    assert words in alone["problem"]

    a.start(settings=settings(a, **ours))
    assert logged(a, code) == alone
    assert doctor(a)["findings"] == [alone]


@pytest.mark.kernel
def test_a_node_without_a_key_learns_that_its_neighbour_has_one(rig):
    a, b = rig.chain(2)
    b.start(settings=settings(b, key="one"))
    assert eventually(lambda: found(a), "a finding") == [("other-key", b.address)]


@pytest.mark.kernel
def test_a_neighbour_with_another_mtu_until_it_is_mended(rig):
    a, b = rig.chain(2)
    b.ip("link set mesh0 mtu 1400")
    b.start()
    (alone,) = eventually(lambda: doctor(a)["findings"], "a finding")
    assert alone["problem"].startswith("10.0.0.2 has an MTU of 1400, and mesh0 has 1500")
    a.start()
    assert logged(a, "other-mtu") == alone
    assert logged(b, "other-mtu")["subject"] == a.address
    a.reaches(b.address)
    assert not a.pings(b.address, "-s", "1450")
    b.ip("link set mesh0 mtu 1500")
    eventually(lambda: found(a) == found(b) == [], "both to see the change")


@pytest.mark.kernel
def test_a_link_that_is_heard_one_way_until_it_is_mended(rig):
    a, b = rig.chain(2)
    rig.link(a, b, lose=f"ip saddr {a.address}")
    for box in (a, b):
        box.start()
    assert logged(a, "one-way")["problem"].startswith("this node hears 10.0.0.2 on mesh0, but")
    assert found(a) == [("one-way", b.address)]
    rig.link(a, b)
    eventually(lambda: "no longer so: this node hears" in a.log, "the link to heal")
    assert found(a) == []


def test_made_up_senders_take_little_room_and_lapse():
    record, mesh = NeighbourRecord(), [Prefix.parse("10.0.0.0/16")]
    for number in range(5000):
        record.note(0, Dropped(mesh[0].address + number, Fault.UNAUTHENTICATED))
    assert len(list(record.faults(1, [], [], mesh, "etx"))) == neighbours.MAX_SENDERS
    assert list(record.faults(neighbours.MEMORY_S, [], [], mesh, "etx")) == []
