"""LANs behind a scenario's nodes, in its file and in the simulator."""

import pytest

from etxd.errors import UserError
from etxlab.media import run_on
from etxlab.options import RunOptions
from etxlab.scenarios.load import scenario_from_text
from etxlab.scenarios.write import scenario_to_toml


def mesh(source, destination, near='"192.168.1.0/24"', far='"192.168.3.0/24"'):
    text = f"""
        duration = 30
        nodes = [{{ name = "A", lans = [{near}] }}, {{ name = "C", lans = [{far}] }}]
        links = [{{ between = ["A", "B"] }}, {{ between = ["B", "C"] }}]
        flows = [{{ source = "{source}", destination = "{destination}", start = 20 }}]
    """
    return scenario_from_text(text, "lans.toml")


@pytest.mark.parametrize(
    ("source", "destination", "far"),
    [
        ("192.168.1.10", "192.168.3.10", "192.168.3.0/24"),
        ("192.168.1.10", "C", "192.168.3.0/24"),
        ("A", "192.168.3.10", "192.168.3.10/32"),
        ("192.168.1.10", "198.51.100.7", "198.51.100.0/24"),
        ("192.168.1.10", "10.0.9.10", "10.0.9.0/24"),
        ("fd00:1::10", "fd00:3::10", "fd00:3::/64"),
        ("fd00:1::10", "2001:db8::7", "2001:db8::7/128"),
    ],
)
def test_a_flow_runs_between_lans(source, destination, far):
    scenario = mesh(source, destination, '"192.168.1.0/24", "fd00:1::/64"', f'"{far}"')
    assert scenario_from_text(scenario_to_toml(scenario), "lans.toml") == scenario
    (flow,) = run_on("sim", scenario, RunOptions()).flows
    assert (flow.source, flow.delivery, flow.path) == (source, 1, ("A", "B", "C"))
    assert flow.best_path == flow.path


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("192.168.9.1", "C"), "source is neither a node's name nor a client"),
        (("192.168.1.1", "192.168.1.2"), "is the source itself"),
        (("A", "fd00:3::1", '"fd00:1::/64"', '"fd00:3::/64"'), "must be an IPv6 address"),
        (("fd00:1::1", "C", '"fd00:1::/64"'), "must be an IPv4 address"),
        (("192.168.3.1", "B", '"192.168.3.0/24"'), "a LAN of both 'A' and 'C'"),
        (("A", "C", '"192.168.1.1/24"'), "did you mean 192.168.1.0/24"),
        (("A", "C", '"192.168.1.0"'), "must be a network"),
        (("A", "C", '"fe80::/64"'), "ordinary hosts"),
        (("A", "C", '"0.0.0.0/0"'), "for an uplink"),
    ],
)
def test_mistakes_are_named(arguments, message):
    with pytest.raises(UserError, match=message):
        mesh(*arguments)
