"""Debian's own Avahi and Cyclone DDS, three hops apart, as the manual's page has them."""

import re
import subprocess

import pytest

from tests.kernel.rig import eventually

pytestmark = pytest.mark.kernel

CARRY = 'multicast = ["239.0.0.0/8", "224.0.0.251"]'
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
BUS = """<busconfig><listen>unix:path=/run/bus</listen><policy context="default">
<allow user="*"/><allow own="*"/><allow send_destination="*"/><allow receive_sender="*"/>
</policy></busconfig>"""
ON_BUS = ("env", "DBUS_SYSTEM_BUS_ADDRESS=unix:path=/run/bus")
AVAHI = "avahi-daemon --no-drop-root --no-chroot --no-rlimits --file"


@pytest.fixture
def ends(rig):
    first, *_, last = boxes = rig.chain(4)
    rig.start(boxes, settings=CARRY)
    return first, last


def output_of(box, *command):
    process = box.spawn(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    return process.communicate()[0].decode()


def test_avahi_resolves_a_name(ends):
    for box in ends:
        box.spawn(["dbus-daemon", "--nofork", "--config-file", box.write("bus.conf", BUS)], **QUIET)
        eventually((box.directory / "bus").exists, "the bus")
        settings = box.write("avahi.conf", f"[server]\nhost-name=box-{box.name}\nuse-ipv6=no\n")
        box.spawn([*ON_BUS, *AVAHI.split(), settings], **QUIET)
    for box, other in (ends, ends[::-1]):
        ask = (*ON_BUS, "avahi-resolve", "-4", "--name", f"box-{other.name}.local")
        eventually(lambda b=box, a=ask, o=other: o.address in output_of(b, *a), "the name")


def test_cyclone_dds_finds_its_peer_and_exchanges_samples(ends):
    first, last = ends
    last.spawn(["ddsperf", "-D", "60", "pong"], **QUIET)

    def round_trips():
        output = output_of(first, "ddsperf", "-D", "4", "ping", "50Hz")
        return sum(map(int, re.findall(r" cnt (\d+)", output)))

    eventually(lambda: round_trips() >= 50, "DDS's samples")
    assert any(each["group"] == "239.255.0.1" for each in first.ask("groups"))
