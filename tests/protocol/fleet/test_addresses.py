import random
from itertools import combinations
from math import inf

import pytest

from etxd.protocol.addresses import Prefix
from etxd.protocol.events import AddressKept, AddressMoved, DuplicateAddress
from etxd.protocol.wire.extensions import find
from etxd.protocol.wire.fleet import Claim
from etxd.protocol.wire.messages import Notice
from tests.protocol.fleet.boxes import Boxes, grid, names_in
from tests.protocol.mesh import MESH, line

CELL = " ".join(f"n{a}-n{b}" for a, b in combinations(range(12), 2))
KEYS = dict.fromkeys("ABCDE", (b"k" * 32,))


@pytest.mark.parametrize(
    "links", [grid(5), CELL, "A-B", line("ABCDE")], ids=["grid", "cell", "pair", "line"]
)
@pytest.mark.parametrize("key", [(), (b"k" * 32,)], ids=["open", "keyed"])
def test_clones_of_one_disk_part_and_their_original_stays(links, key):
    original, *clones = names_in(links)
    mesh = Boxes(
        links,
        {original: (7, inf)} | dict.fromkeys(clones, (7, 1)),
        keys=dict.fromkeys(names_in(links), key),
    )
    mesh.run_until(mesh.rosters_agree, 12)
    assert mesh.address[original] == MESH.address + 7


def test_nodes_that_nearly_fill_their_range_end_with_an_address_each():
    draw, links = random.Random(1), grid(5)
    addresses = {name: (draw.randrange(1, 31), 0) for name in names_in(links)}
    mesh = Boxes(links, addresses, Prefix(MESH.address, 27))
    mesh.run_until(mesh.rosters_agree, 30)
    assert all(0 < address - MESH.address < 31 for address in mesh.address.values())


@pytest.mark.parametrize("names", ["AE", "ABE", "ABCDE"])
@pytest.mark.parametrize("keys", [None, KEYS], ids=["open", "keyed"])
def test_one_of_two_moves_when_partitions_merge(names, keys):
    mesh = Boxes(line(names), {"A": (9, 0), "E": (9, 0)}, loss={f"A-{names[1]}": 1}, keys=keys)
    mesh.run(40)
    mesh.set_loss(f"A-{names[1]}", 0)
    mesh.run_until(mesh.rosters_agree, 20)
    mesh.run(40)
    (moved,), (kept,) = mesh.done(AddressMoved), mesh.done(AddressKept)
    assert kept.replacement == moved.replacement


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("holder", [9, (9, inf)], ids=["by hand", "settled"])
def test_a_newcomer_gives_way(seed, holder):
    mesh = Boxes(line("ABCD"), {"A": holder, "D": (9, 0)}, seed=seed)
    mesh.run_until(mesh.rosters_agree, 10)
    assert mesh.address["A"] == MESH.address + 9
    assert not mesh.done(DuplicateAddress)


def test_a_node_keeps_its_address_through_restarts():
    mesh = Boxes(line("ABC"), {"A": (9, inf)})
    for _ in range(4):
        mesh.run(8)
        mesh.stop("A")
        mesh.start("A")
    mesh.run(20)
    assert not mesh.done(AddressMoved) and not mesh.done(DuplicateAddress)


def test_replayed_claims_move_nobody():
    mesh = Boxes(line("AB"), {"A": (9, inf)}, keys=KEYS)
    for _ in range(3):
        mesh.run(8)
        mesh.stop("A")
        mesh.start("A")
    old = [s for s in mesh.messages(Notice, "A") if find(s.message.extensions, Claim)]
    assert old
    for sent in old:
        mesh.inject("A", "A", sent.data, unicast=False)
        mesh.run(0.5)
    assert not mesh.done(AddressMoved)


def test_addresses_set_by_hand_stay_and_both_nodes_name_the_other_while_it_lasts():
    mesh = Boxes(line("ABCDE"), {"A": 9, "E": 9})
    for _ in range(12):
        mesh.run(15)
        for name, other in ("AE", "EA"):
            (twin,) = mesh.fleet(name).claims.twins()
            assert twin.node_name.rstrip(b"\0") == other.encode()
    assert not mesh.done(AddressMoved)
    assert mesh.done(DuplicateAddress, "A") and mesh.done(DuplicateAddress, "E")
    mesh.stop("E")
    mesh.run(50)
    assert not mesh.fleet("A").claims.twins()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("loss", [0, 0.2])
@pytest.mark.parametrize(("original", "clone"), ["AC", "CA"])
def test_keyed_twins_part_though_their_relay_can_reach_only_one(original, clone, loss, seed):
    addresses, losses = {original: (9, inf), clone: (9, 1)}, {"A-B": loss, "B-C": loss}
    mesh = Boxes(line("ABC"), addresses, keys=KEYS, loss=losses, seed=seed)
    mesh.run_until(lambda: mesh.done(AddressMoved, clone), 15)


def test_a_one_way_link_in_a_keyed_mesh_draws_no_claims():
    mesh = Boxes(line("ABC"), keys=KEYS, loss={"B>A": 1}).warm()
    mesh.run(30)
    assert not [sent for sent in mesh.messages(Notice) if find(sent.message.extensions, Claim)]
