"""What the commands and the doctor make of a census."""

import re

import pytest

from etxd.capture.presentation.mesh_page import render
from etxd.config.file import load_config
from etxd.control import display, meshmap
from etxd.control.fleet import name_in
from etxd.doctor.mesh import Mesh
from etxd.errors import UserError
from etxd.protocol.addresses import Prefix
from etxd.protocol.wire.fleet import Claim

USUAL = {"relay": True, "ipv6": False, "default_route": False, "gateway": False, "gateway6": False}
USUAL |= {"accept": ["192.168.0.0/16", "fc00::/7"], "deny": []}


def census(links, **settings):
    """Nodes a, b, c… at 10.0.0.1, 2, 3…"""
    pairs = [tuple(each) for each in links.split()]

    def address(name):
        return f"10.0.0.{ord(name) - ord('a') + 1}"

    def link(other):
        figures = {"etx": 1.0, "cost": 1.0, "forward_delivery": 1.0, "reverse_delivery": 1.0}
        return {
            "address": address(other),
            "interface": "mesh0",
            "usable": True,
            "silent_s": 0,
        } | figures

    return [
        {"name": name, "address": address(name), "addresses": [address(name)], "version": "1"}
        | {"reachable": True, "hops": hops, "cost": hops, "carries": USUAL | settings.get(name, {})}
        | {"links": [link(b if a == name else a) for a, b in pairs if name in (a, b)]}
        for hops, name in enumerate(sorted(set(links) - {" "}))
    ]


def blamed(nodes, prefix=None):
    networks = [{"prefix": prefix, "owner": "10.0.0.1"}] * bool(prefix)
    return {
        f.subject: f.remedy for f in Mesh(nodes, networks, [Prefix.parse("10.0.0.0/24")]).faults()
    }


@pytest.mark.parametrize(
    ("prefix", "owner", "taker", "key"),
    [
        (None, {"gateway": True}, {"default_route": True}, "accept_default_route"),
        ("fd00:1::/64", {"ipv6": True}, {"ipv6": True}, "ipv6"),
        ("198.51.100.0/24", {}, {"accept": ["0.0.0.0/0"]}, "`accept`"),
    ],
)
def test_a_relay_on_its_defaults_is_named_only_if_it_is_in_the_way(prefix, owner, taker, key):
    found = blamed(census("ab bc cd be", a=owner, d=taker), prefix)
    assert found.keys() == {"10.0.0.2", "10.0.0.3"} and key in found["10.0.0.2"]
    assert not blamed(census("ab bc ad dc", a=owner, c=taker, d=taker), prefix)
    assert not blamed(census("ab bc", a=owner), prefix)


@pytest.mark.parametrize("relay", [{"relay": False}, {"deny": ["192.168.0.0/20"]}])
def test_a_relay_that_refuses_on_purpose_is_named_too(relay):
    assert blamed(census("ab bc", b=relay), "192.168.1.0/24").keys() == {"10.0.0.2"}


@pytest.mark.parametrize(
    "name", [b"\x1b[2J", b"a\n6.6.6.6 bank", b"<script>", b"www.bank.example", b"\xff\xfe", b"#-"]
)
def test_another_nodes_name_is_one_harmless_word(name):
    cleaned = name_in(Claim(1, 1, 3, 1, 0, 0, 1, b"", name))
    assert cleaned is None or re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9-]*", cleaned)


def test_a_hosts_file_gives_no_name_twice_and_none_that_software_trusts():
    nodes = census("ab bc cd de ef fg")
    names = ["pi", "Pi", "localhost", "barn", "barn", "pi-10-0-0-1", None]
    for node, name in zip(nodes, names, strict=True):
        node["name"] = name
    nodes[4]["reachable"] = False
    assert meshmap.hosts_file(nodes).split()[1::2] == [
        *("pi-10-0-0-1", "Pi-10-0-0-2", "localhost-10-0-0-3", "barn", "barn-10-0-0-5"),
        "pi-10-0-0-1-10-0-0-6",
    ]


def test_the_map_lists_each_link_once_and_the_worst_first():
    nodes = census("ab bc cd")
    nodes[2]["links"][1] |= {"etx": 3.0, "cost": 3.0}
    nodes[1]["links"][1] |= {"etx": None, "cost": None, "usable": False}
    nodes[0]["links"] += [nodes[2]["links"][1] | {"usable": False, "silent_s": 30}]  # d was here
    rows = [line.split() for line in display.links(meshmap.links(nodes)).splitlines()[1:]]
    assert [(row[1], row[3], row[5]) for row in rows] == [
        ("(b)", "(c)", "inf"),
        ("(c)", "(d)", "3.00"),
        ("(a)", "(b)", "1.00"),
    ]


def test_text_from_other_nodes_stays_text_on_the_page():
    nodes = census("ab")
    nodes[0]["name"] = nodes[0]["links"][0]["interface"] = "<script>"
    page = render(nodes, meshmap.links(nodes))
    assert "&lt;script&gt;" in page and "<script" not in page


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('address = "auto"', "needs the mesh's range"),
        ('address = "10.1.0.1"\nprefix = "10.0.0.0/24"', "is outside"),
        ('address = "auto"\nprefix = "10.0.0.0/24"\nmetric = "hops"', "cannot be auto"),
        ('address = "dhcp"', 'must be "auto"'),
        ('name = "the barn"', "letters, digits"),
    ],
)
def test_settings_that_cannot_work_are_refused(tmp_path, text, complaint):
    (tmp_path / "etxd.toml").write_text(text)
    with pytest.raises(UserError, match=complaint):
        load_config(tmp_path / "etxd.toml")
