"""Boxes that take their own addresses, and show the whole mesh."""

import json
import shutil
import signal
import subprocess

import pytest

from etxlab.scenarios.load import load_scenario
from tests.kernel.rig import CONTROL, ETXD, eventually

pytestmark = pytest.mark.kernel

AUTO = 'address = "auto"\nprefix = "10.0.0.0/24"\n'


def bare_chain(rig, length):
    boxes = [rig.box(radio=False) for _ in range(length)]
    for box in boxes:
        rig.add_radio(box, None)
    rig.link(*boxes)
    return boxes


def start_named(rig, boxes, **settings):
    for box in boxes:
        box.launch(settings=f'name = "box-{box.name}"\n{settings.get(box.name, "")}')
    rig.settle(boxes)
    for box in boxes:
        eventually(lambda b=box: len(b.ask("names")) == len(boxes), f"{box.name}'s roster")


def addresses(box):
    (link,) = json.loads(box.run("ip", "-j", "address", "show", "dev", "mesh0"))
    return [each["local"] for each in link["addr_info"] if each["family"] == "inet"]


def findings(box):
    command = [*ETXD, "doctor", "--json", "--control", CONTROL]
    output, _ = box.spawn(command, stdout=subprocess.PIPE).communicate()
    return {each["code"]: each for each in json.loads(output)["findings"]}


def test_clones_take_addresses_of_their_own_and_keep_them(rig):
    first, *clones = boxes = bare_chain(rig, 4)
    first.write("keys", "k" * 32 + "\n")
    settings = AUTO + 'key_file = "/run/keys"'
    first.start(settings=settings)
    original = addresses(first)
    first.stop()
    first.start(settings=settings)
    for box in clones:
        box.write("keys", "k" * 32 + "\n")
        shutil.copytree(first.directory / "state", box.directory / "state")
        box.launch(settings=settings)
    eventually(lambda: len(first.ask("names")) == 4, "an address each")
    taken = [addresses(box) for box in boxes]
    assert taken[0] == original and len({address for (address,) in taken}) == 4
    first.reaches(taken[-1][0])
    assert all(f"moves from {original[0]} to " in box.log for box in clones)

    last = boxes[-1]
    for how in (signal.SIGKILL, signal.SIGTERM):
        last.stop(how)
        last.start(settings=settings)
        assert addresses(last) == taken[-1]
    last.stop()
    assert addresses(last) == []


def test_an_address_set_by_hand_replaces_the_nodes_own_and_is_never_removed(rig):
    (box,) = bare_chain(rig, 1)
    box.start(settings='address = "10.0.0.9"\nprefix = "10.0.0.0/24"')
    assert addresses(box) == ["10.0.0.9"]
    box.ip("address add 10.0.0.77/24 dev mesh0")
    eventually(lambda: addresses(box) == ["10.0.0.77"], "the operator's address alone")
    box.stop()
    assert addresses(box) == ["10.0.0.77"]


def test_far_boxes_with_one_address_both_name_it(rig):
    a, _, _, d = boxes = rig.chain(4)
    d.ip("address flush dev mesh0", f"address add {a.address}/24 dev mesh0")
    for box in boxes:
        box.launch(settings=f'name = "box-{box.name}"\n{AUTO}')
    for box, other in ((a, d), (d, a)):
        line = f"another node, box-{other.name}, has this node's address, {a.address}"
        eventually(lambda b=box, text=line: text in b.log, f"{box.name} to name it")
        assert "duplicate-address" in findings(box)
        assert addresses(box) == [a.address]


def test_any_node_shows_the_mesh_by_name_and_a_dead_one_as_down(rig, tmp_path):
    a, b, c = boxes = rig.chain(3)
    c.ip("link add lan up type veth peer name port", "link set port up")
    c.ip("address add 192.168.3.1/24 dev lan")
    start_named(rig, boxes, c='announce = ["192.168.3.0/24"]')
    nodes = json.loads(a.etxd("nodes", "--json"))
    assert [(n["name"], n["address"], n["reachable"], n["hops"]) for n in nodes] == [
        (f"box-{box.name}", box.address, True, hops) for hops, box in enumerate(boxes)
    ]
    assert a.etxd("nodes", "--hosts").splitlines()[2] == f"{c.address}\tbox-c"
    assert f"{b.address} (box-b)" in a.etxd("trace", "box-c")
    there = json.loads(a.etxd("neighbors", "--at", "BOX-B", "--json"))
    assert {each["address"] for each in there} == {a.address, c.address}
    assert there[0].keys() == a.ask("neighbors")[0].keys()
    assert len(a.etxd("map").splitlines()) == 3
    (tmp_path / "mesh.json").write_text(a.etxd("map", "--netjson"))
    assert len(load_scenario(str(tmp_path / "mesh.json")).links) == 2

    a.reaches("192.168.3.1")
    assert json.loads(a.etxd("networks", "--json"))[0]["state"] == "routed"
    c.stop(signal.SIGKILL)
    assert a.etxd("nodes").splitlines()[3].split()[::5] == ["box-c", "down"]
    assert json.loads(a.etxd("networks", "--json"))[0]["state"] == "down"


def test_the_doctor_names_the_relay_in_the_way_and_the_owners_of_one_prefix(rig):
    a, b, c = boxes = rig.chain(3)
    for box, public in ((a, "198.51.100.1"), (c, "203.0.113.1")):
        box.ip("link add lan up type veth peer name port", "link set port up")
        box.ip("address add 192.168.3.1/24 dev lan", f"address add {public}/24 dev lan")
    shared = 'announce = ["192.168.3.0/24"'
    start_named(
        rig, boxes, a=shared + ', "198.51.100.0/24"]', c=shared + ']\naccept = ["0.0.0.0/0"]'
    )
    for box in (a, c):
        eventually(lambda each=box: len(each.ask("networks")) == 3, "the directory")
        found = findings(box)
        assert found["blocking-relay"]["subject"] == b.address
        assert "198.51.100.0/24" in found["blocking-relay"]["problem"]
        assert "(box-a) and 10.0.0.3 (box-c)" in found["shared-prefix"]["problem"]
