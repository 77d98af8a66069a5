"""The plain Mininet-WiFi scripts, and the one call with which they start etxd."""

import io
import json
import re
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from etxlab.live.network import INTERFACE, Network
from etxlab.media.veth import LossyLinks
from etxlab.media.wifi import installation
from etxlab.scenarios.model import Link
from etxlab.vm.machine import Machine, run_in_vm
from tests.lab.radio.frames import scenario_of

SCRIPTS = Path(__file__).parents[3] / "emulation" / "mininet-wifi"
running_etxd = runpy.run_path(str(SCRIPTS / "etxd_stations.py"))["running_etxd"]

pytestmark = pytest.mark.kernel


@pytest.mark.timeout(1200)
@pytest.mark.parametrize(
    ("script", "hosts"), [(["fig1.py"], [2, 3, 4, 5]), (["grid.py", "--side", "2"], [2, 1])]
)
def test_a_script_finds_the_clean_path_on_mininet_wifi(script, hosts):
    python = installation.python_with_mininet_wifi()
    if not python or installation.missing_programs():
        pytest.skip(f"Mininet-WiFi is not installed; see {installation.INSTRUCTIONS}")
    out, command = io.BytesIO(), [python, str(SCRIPTS / script[0]), *script[1:], "--metric", "etx"]
    assert run_in_vm(command, Machine(timeout_s=1100, steady=True), out, out) == 0, out.getvalue()
    hops = re.findall(r"^ +\d+ +10\.0\.0\.(\d+)", out.getvalue().decode(), re.MULTILINE)
    assert list(map(int, hops)) == hosts


class Station:
    """A real namespace, with as much of a Mininet-WiFi station as `running_etxd` uses."""

    def __init__(self, name, node):
        self.name, self._node, self.started = name, node, []
        self.wintfs = {0: SimpleNamespace(name=INTERFACE)}
        node.ip(f"link set {INTERFACE} up", f"address add {node.address}/16 dev {INTERFACE}")

    def cmd(self, _):
        """There is no shell whose PATH could be set."""

    def popen(self, command, **options):
        options = {"stdout": subprocess.PIPE} | options
        self.started.append(self._node.call(lambda: subprocess.Popen(command, **options)))
        return self.started[-1]


@pytest.fixture
def stations(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    links = [Link("A", "B"), Link("B", "C")]
    with Network(scenario_of(*links).nodes) as network:
        LossyLinks(network, links)
        yield [Station(name, node) for name, node in network.nodes.items()]


def test_one_call_starts_daemons_that_route_and_then_stops_them(stations):
    with running_etxd(stations):
        answer, _ = stations[0].popen(["etxd", "discover", "10.0.0.3", "--json"]).communicate()
        assert json.loads(answer)["next_hop"] == "10.0.0.2"
    assert [station.started[0].returncode for station in stations] == [0, 0, 0]


def test_a_daemon_that_does_not_start_ends_the_script_with_its_reason(stations):
    with pytest.raises(SystemExit, match=r"(?s)on A:.*--dance"), running_etxd(stations, "--dance"):
        pytest.fail("the block began")
