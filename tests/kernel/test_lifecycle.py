"""Starting, refusing to start, and leaving the host as it was."""

import os
import re
import signal
import subprocess
import sys

import pytest

from etxlab.live.namespace import locate
from tests.kernel.rig import eventually

pytestmark = pytest.mark.kernel

RIGHTS = ("net_admin", "net_raw", "net_bind_service")
READ_ONLY_SYSCTLS = [
    *("unshare", "--mount", "sh", "-c"),
    'mount --bind -o ro /proc/sys /proc/sys && exec "$@"',
    "sh",
]


def with_only(*rights):
    """A command prefix that leaves no privilege but these capabilities."""
    names = ",".join(["-all", *(f"+{right}" for right in rights)])
    limits = [f"--{kind}={names}" for kind in ("bounding-set", "inh-caps", "ambient-caps")]
    # Root's user ID without root's powers: another user might not be able to read the checkout.
    return ["setpriv", "--securebits=+noroot,+noroot_locked", *limits]


def make_hostile(box):
    box.sysctl(
        {
            f"ipv4/conf/{where}/{name}": value
            for where in ("all", "mesh0")
            for name, value in {
                "forwarding": 0,
                "rp_filter": 1,
                "send_redirects": 1,
                "accept_redirects": 1,
            }.items()
        }
    )


def test_hostile_sysctls_and_a_clean_exit(rig):
    a, b, c = boxes = rig.chain(3)
    router = rig.box(radio=False)
    rig.cable(a, "wan0", "192.0.2.2/24", router, "lan0", "192.0.2.1/24")
    a.ip("route add default via 192.0.2.1", "rule add pref 100 fwmark 7 table 7")
    a.nft("table ip mine { chain input { type filter hook input priority 0; }; }")
    for box in boxes:
        make_hostile(box)
    eventually(lambda: "state UP" in a.run("ip", "link", "show", "wan0"), "the uplink")
    before = [box.kernel_state() for box in boxes]

    rig.start(boxes)
    a.reaches(c.address)
    assert a.way_to("198.51.100.1") == ("192.0.2.1", "wan0")
    assert a.way_to("10.0.1.1") == ("192.0.2.1", "wan0")
    assert b.read_sysctl("conf/all/send_redirects") == 0
    assert b.read_sysctl("conf/mesh0/send_redirects") == 0

    assert [a.stop(signal.SIGTERM), b.stop(signal.SIGINT), c.stop()] == [0, 0, 0]
    assert [box.kernel_state() for box in boxes] == before


def test_a_killed_daemon_is_cleaned_up_after(rig):
    a, b, c = boxes = rig.chain(3)
    make_hostile(b)
    before = b.kernel_state()
    rig.start(boxes)
    a.reaches(c.address)
    running = b.kernel_state()

    b.stop(signal.SIGKILL)
    b.ip("route add 10.0.0.77 via 10.0.0.3 dev mesh0 table 654 proto 65")
    b.run("rm", "-rf", "/run/state")
    b.start()
    assert "10.0.0.77" not in b.mesh_routes()
    a.reaches(c.address)
    again = b.kernel_state()
    assert again["rules"] == running["rules"]
    assert again["nftables"].count("update @") == running["nftables"].count("update @")

    assert b.stop() == 0
    assert b.kernel_state() == before


def test_three_capabilities_and_read_only_sysctls(rig):
    a, b, c = boxes = rig.chain(3)
    restricted = [*READ_ONLY_SYSCTLS, *with_only(*RIGHTS)]
    before = b.kernel_state()
    assert "conf/mesh0/forwarding to 1: Read-only" in b.refusal(under=restricted)
    assert b.kernel_state() == before

    needed = {"mesh0/forwarding": 1, "mesh0/send_redirects": 0, "all/send_redirects": 0}
    b.sysctl({f"ipv4/conf/{key}": v for key, v in (needed | {"mesh0/accept_redirects": 0}).items()})
    b.launch(under=restricted)
    a.launch()
    c.launch()
    rig.settle(boxes)
    a.reaches(c.address)
    assert b.stop() == 0


@pytest.mark.parametrize("missing", RIGHTS)
def test_a_missing_right_is_named(rig, missing):
    line = rig.box().refusal(under=with_only(*(set(RIGHTS) - {missing})))
    assert [right for right in RIGHTS if f"CAP_{right.upper()}" in line] == [missing]
    assert "run as root" in line


def test_a_missing_program_is_named(rig):
    assert "install the nftables package" in rig.box().refusal(env={"PATH": "/nowhere"})


def test_a_missing_tun_device_is_named(rig):
    hidden = ["unshare", "--mount", "sh", "-c", 'mount -t tmpfs none /dev/net && exec "$@"', "sh"]
    assert "/dev/net/tun" in rig.box().refusal(under=hidden)


def test_a_port_in_use_is_named_and_nothing_is_left(rig):
    box = rig.box()
    before = box.kernel_state()
    with box.socket(bind=("", 654)):
        assert "UDP port 654 is in use on mesh0" in box.refusal()
    assert box.kernel_state() == before


def test_a_host_address_without_a_prefix_is_named(rig):
    assert "give --prefix" in rig.box(netmask=32).refusal()


def test_a_second_daemon_is_refused_and_harms_nothing(rig):
    box = rig.box()
    box.start()
    before = box.kernel_state()
    assert "already" in box.refusal()
    assert "already running" in box.refusal("mesh0", "--control", "/run/other.sock")
    assert box.kernel_state() == before
    assert box.ask("status")


def test_an_unwritable_state_directory_costs_one_warning(rig):
    a, b = boxes = rig.chain(2)
    a.write("state", "a file where the directory should be")
    rig.start(boxes)
    a.reaches(b.address)
    assert a.log.count("cannot save the sequence number") == 1


def test_a_stop_in_the_middle_of_a_repair_leaves_nothing(rig):
    box = rig.box()
    before = box.kernel_state()
    # An nft that stalls, once, when told to.
    stall = "if [ -e /run/stall ]; then mv /run/stall /run/stalled; exec sleep 40; fi"
    box.write("nft", f'#!/bin/sh\n{stall}\nexec {locate("nft")} "$@"\n')
    (box.directory / "nft").chmod(0o755)
    box.start(env={"PATH": f"/run:{os.defpath}"})
    box.write("stall", "")
    box.run("nft", "flush", "ruleset")
    eventually((box.directory / "stalled").exists, "the repair to begin")
    box.daemon.send_signal(signal.SIGINT)
    assert box.stop() == 0
    assert box.kernel_state() == before


@pytest.mark.parametrize("rights", ["", "setpriv --bounding-set -sys_ptrace"])
def test_each_named_namespace_has_a_control_socket_of_its_own(tmp_path, rights):
    """Without CAP_SYS_PTRACE, as in a container, not even root may look at process 1."""
    (tmp_path / "etxd.toml").write_text('interfaces = ["mesh0"]')
    check = f"{rights} {sys.executable} -m etxd check etxd.toml --json"
    script = f"""mount -t tmpfs run /run; {check}
        for name in a b; do ip netns add $name; ip netns exec $name {check}; done"""
    apart = ["unshare", "--net", "--pid", "--fork", "--mount-proc", "sh", "-ec", script]
    printed = subprocess.run(apart, cwd=tmp_path, capture_output=True, text=True, check=True).stdout
    sockets = re.findall(r'"control": "(.*?)"', printed)
    assert sockets[0] == "/run/etxd/etxd.sock"
    assert len(set(sockets)) == 3
