"""Settings that name networks and interfaces: filters, patterns and both families."""

from math import inf

import pytest

from etxd.config.file import load_config
from etxd.config.filters import Candidate, permits
from etxd.errors import UserError
from etxd.protocol.addresses import Prefix
from etxd.protocol.settings import PRIVATE_RANGES
from tests.control.mesh import etxd


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "etxd.toml").write_text(text)
        return load_config(tmp_path / "etxd.toml")

    return load


FILTERS = """redistribute = [
  "DENY 192.168.1.0/24", "192.168.0.0/16  le 24", "10.0.0.0/8 ge 32", "FD00:0::/16 dev lan*",
]"""


@pytest.mark.parametrize(
    ("prefix", "interface", "passes"),
    [
        ("192.168.1.0/24", "lan0", False),
        ("192.168.2.0/24", "lan0", True),
        ("192.168.2.0/25", "lan0", False),
        ("192.168.0.0/15", "lan0", False),
        ("10.1.2.3/32", "lo", True),
        ("10.1.2.0/24", "lo", False),
        ("fd00:1::/64", "lan7", True),
        ("fd00:1::/64", "wan0", False),
    ],
)
def test_the_first_filter_that_matches_decides(load, prefix, interface, passes):
    assert permits(load(FILTERS).redistribute, Candidate(Prefix.parse(prefix), interface)) == passes


BY_ORIGIN = """redistribute = [
  "deny 10.9.0.0/16", "10.0.0.0/8 PROTO Bird", "10.1.0.0/16", "10.2.0.0/16 table 100",
  "10.3.0.0/16 table 101 proto 42", "10.4.0.0/16 table main",
]"""


@pytest.mark.parametrize(
    ("prefix", "protocol", "table", "passes"),
    [
        ("10.5.0.0/24", 12, 254, True),
        ("10.9.0.0/24", 12, 254, False),
        ("10.5.0.0/24", 12, 100, False),
        ("10.1.0.0/24", 4, 254, True),
        ("10.1.0.0/24", 42, 254, False),
        ("10.1.0.0/24", 4, 100, False),
        ("10.2.0.0/24", 188, 100, True),
        ("10.3.0.0/24", 42, 101, True),
        ("10.3.0.0/24", 4, 101, False),
        ("10.4.0.0/24", 16, 254, True),
    ],
)
def test_a_filter_takes_only_the_origins_that_it_names(
    load, tmp_path, prefix, protocol, table, passes
):
    filters = load(BY_ORIGIN).redistribute
    assert permits(filters, Candidate(Prefix.parse(prefix), "eth0", protocol, table)) == passes
    assert load(etxd("check", tmp_path / "etxd.toml").out).redistribute == filters


def test_refusals_and_neighbours_are_read_and_printed_back(load, tmp_path):
    sections = '[neighbor."10.0.0.2"]\ncost_factor = 2\n[neighbor."10.0.0.3"]\nignore = true'
    config = load(f'accept = "Deny 10.9.0.0/16"\ngateway_cost = 5\n{sections}')
    assert (config.deny, config.settings.accept) == ((Prefix.parse("10.9.0.0/16"),), PRIVATE_RANGES)
    assert list(config.neighbor_factors.values()) == [2, inf]
    assert config.settings.accept_default_route
    again = load(etxd("check", tmp_path / "etxd.toml").out)
    assert (again.deny, again.per_neighbor) == (config.deny, config.per_neighbor)
    assert again.settings.accept == PRIVATE_RANGES


def test_check_prints_filters_and_sections_as_it_reads_them(load, tmp_path):
    config = load(f'interfaces = "wg*"\n{FILTERS}\n[interface."wg*"]\ncost_factor = 2.5')
    again = load(etxd("check", tmp_path / "etxd.toml").out)
    assert (again.redistribute, again.per_interface) == (config.redistribute, config.per_interface)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ('redistribute = "connected"', "must be an IPv4 network"),
        ('redistribute = ""', "must be an IPv4 network"),
        ('redistribute = "10.0.0.0/8 le"', "must have the form"),
        ('redistribute = "10.0.0.0/8 le 24 le 25"', "must have the form"),
        ('redistribute = "10.0.0.0/8 le 7"', "needs le from 8 to 32"),
        ('redistribute = "10.0.0.0/8 ge 24 le 16"', "needs le from 24 to 32"),
        ('redistribute = "10.0.0.0/8 proto bord"', "after proto, or one of kernel"),
        ('redistribute = "10.0.0.0/8 table 0"', "from 1 to 4294967295 after table"),
        ('accept = ["10.0.0.0/8", "deny 10.9.0.0/16"]', "put it first"),
        ('accept = "10.0.0.0/8 le 24"', "must have the form"),
        ('accept = "deny"', "must have the form"),
        ("gateway_cost = -1", "gateway_cost"),
        ('[neighbor."10.0.0.2"]\nignor = true', "did you mean 'ignore'"),
        ('accept = "fd00::1/64"', "did you mean fd00::/64"),
        ('accept = "fd00::"', "such as /64"),
        ('accept = "fe80::/64"', "ordinary hosts"),
        ('accept = "fd00::%eth0/64"', "must be an IPv6 network"),
        ('prefix = "fd00::/16"', "must be IPv4"),
        ("[interface.mesh0]\ncost_factor = 0", "cost_factor"),
        ('interfaces = "wg*"\n[interface.mesh0]\ncost_factor = 2', "not among the interfaces"),
    ],
)
def test_a_mistake_is_named(load, text, complaint):
    with pytest.raises(UserError, match=complaint):
        load(text)


def test_an_interfaces_own_section_overrides_a_patterns(load):
    sections = (
        '[interface.wg1]\ncost_factor = 2\n[interface."wg*"]\ncost_factor = 3\nprobe_size = 9'
    )
    config = load(f'interfaces = ["wg*", "mesh0"]\n{sections}')
    found = [config.interface(name, 1) for name in ("wg1", "wg2", "mesh0")]
    assert [(each.cost_factor, each.probe_size) for each in found] == [(2, 9), (3, 9), (1, None)]


def test_an_interface_can_be_declared_a_radio(load):
    config = load('interfaces = ["eth0", "eth1"]\n[interface.eth1]\nradio = true')
    assert [config.interface(name, 1).retries for name in ("eth0", "eth1")] == [False, True]
