import io
import json
import os
import pty
import subprocess
import sys

import pytest

from etxd.errors import UserError
from etxlab.live.network import INTERFACE, Network
from etxlab.media.veth import LossyLinks
from etxlab.media.wifi import installation, range_check
from etxlab.media.wifi.stations import station_names
from etxlab.scenarios.model import Link, Node, Scenario
from etxlab.vm.machine import Machine, run_in_vm
from tests.lab.radio.frames import scenario_of

LINE = (Link("A", "B"), Link("B", "C"))


@pytest.fixture
def _mininet_wifi():
    if not installation.python_with_mininet_wifi() or installation.missing_programs():
        pytest.skip(f"Mininet-WiFi is not installed; see {installation.INSTRUCTIONS}")


@pytest.mark.kernel
@pytest.mark.timeout(1200)
@pytest.mark.usefixtures("_mininet_wifi")
def test_fig_1_on_mininet_wifi_takes_the_clean_detour():
    out, errors = io.BytesIO(), io.BytesIO()
    command = ["etxlab", "run", "paper-fig1", "--medium", "wifi", "--json"]
    assert run_in_vm(command, Machine(timeout_s=1100, steady=True), out, errors) == 0, (
        errors.getvalue()
    )
    result = json.loads(out.getvalue())
    assert result["flows"][0]["path"] == list("SABCD")
    assert result["details"]["out_of_range_checked"] == 10


@pytest.mark.kernel
@pytest.mark.timeout(1200)
@pytest.mark.usefixtures("_mininet_wifi")
def test_each_station_reaches_its_own_daemon_from_mininet_wifis_prompt(tmp_path):
    (tmp_path / "pair.toml").write_text('duration = 10\nlinks = [{ between = ["A", "B"] }]')
    ours, theirs = pty.openpty()
    vm = [sys.executable, "-m", "etxlab", "vm", "--steady", "--timeout", "1100", "--"]
    command = [*vm, "etxlab", "run", "pair.toml", "--medium", "wifi", "--keep"]
    lab = subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs, cwd=tmp_path)
    os.close(theirs)

    def answer(typed):
        os.write(ours, typed)
        said = b""
        while b"mininet-wifi>" not in said:
            said += os.read(ours, 4096)
        return said

    try:
        answer(b"")
        assert b" 0% packet loss" in answer(b"A ping -c 1 -W 30 B\r")
        assert b"10.0.0.2" in answer(b"A etxd neighbors\r")
        assert b"10.0.0.1" in answer(b"B etxd neighbors\r")
        os.write(ours, b"\x04")
        assert lab.wait() == 0
    finally:
        lab.kill()
        os.close(ours)


def check_on(real_links, monkeypatch):
    """The range check for LINE, on a medium that really has `real_links`."""
    monkeypatch.setattr(range_check, "ROUND_S", 0.05)
    monkeypatch.setattr(range_check, "MAX_ROUNDS", 20)
    with Network(scenario_of(*LINE).nodes) as network:
        LossyLinks(network, list(real_links))
        for node in network.nodes.values():
            node.ip(f"link set {INTERFACE} up")
        return range_check.check_range(network, LINE)


@pytest.mark.kernel
def test_the_range_check_passes_a_medium_that_is_right(monkeypatch):
    assert check_on(LINE, monkeypatch) == 2


@pytest.mark.kernel
def test_the_range_check_catches_a_medium_that_lets_too_much_through(monkeypatch):
    with pytest.raises(UserError, match="station A hears C, which is out of its range"):
        check_on((*LINE, Link("A", "C", (1.0, 0.0))), monkeypatch)


@pytest.mark.kernel
def test_the_range_check_catches_a_medium_that_lets_nothing_through(monkeypatch):
    with pytest.raises(UserError, match="station C does not hear B"):
        check_on(LINE[:1], monkeypatch)


def test_all_that_is_missing_is_named_with_the_instructions(monkeypatch):
    monkeypatch.setattr(installation, "_succeeds", lambda *_: False)
    monkeypatch.setattr(installation, "PATH", "/nowhere")
    with pytest.raises(UserError, match=r"cannot find Mininet-WiFi, .*wmediumd.*https://github"):
        installation.find_python()


@pytest.mark.parametrize(
    ("names", "stations"),
    [
        (["S", "A"], ["S", "A"]),
        (["0", "24"], ["sta0", "sta24"]),
        (["S", "x; reboot"], ["sta1", "sta2"]),
        (["exit", "A"], ["sta1", "sta2"]),  # a command of Mininet's prompt
        (["sta7", "7"], ["sta1", "sta2"]),
    ],
)
def test_stations_keep_their_names_only_if_a_shell_can_take_them(names, stations):
    assert station_names(Scenario("test", 1, tuple(map(Node, names)))) == stations
